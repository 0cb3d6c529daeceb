"""Rigid rotations that stand for velocities, in radians a year, and their Euler poles."""

from typing import Any

import numpy as np
from jaxtyping import Float

from otsos._geometry.coordinates import compass, to_lonlat
from otsos._posterior.predict.metrics import angle_between, normalized
from otsos.geodesy._tangent import EARTH_RADIUS_MM, Points

Design = Float[np.ndarray, "n 2 3"]
MAS_PER_RADIAN = 3.6e6 * 180 / np.pi
_WGS84 = 6378137e3, 1 / 298.257223563  # The equator's radius in mm, and the flattening.
_REWEIGHTINGS = 20
# Of the least information to the greatest: stations within some metres of one another.
_SINGULAR = 1e-13
_COMPONENTS = ("wx", "wy", "wz")
POLE_COLUMNS = (
    *("lon", "lat", "radius", "rate", "rate_low", "rate_high"),
    *_COMPONENTS,
    *(f"sigma_{name}" for name in _COMPONENTS),
    *("sigma_lon", "sigma_lat", "sigma_rate"),
    *("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz"),
)


def design(x: Points, ellipsoid: bool = True) -> Design:
    """The matrices that turn an angular velocity into mm/yr east and north at each point.

    Latitudes are geodetic, so x is the ellipsoid's normal, and not the way from its centre.
    """
    radius, flattening = _WGS84 if ellipsoid else (EARTH_RADIUS_MM, 0)
    stretched = x * [1, 1, (1 - flattening) ** 2]
    position = radius * stretched / np.sqrt(np.sum(x * stretched, axis=-1, keepdims=True))
    return np.cross(position[..., None, :], compass(x))


def best_rotation(
    rows: Design, velocities: Float[np.ndarray, "*draw n 2"], weights: Float[np.ndarray, "*draw n"]
) -> Float[np.ndarray, "*draw 3"]:
    """Weighted least squares. A lone station gets the slowest rotation that fits it."""
    information = np.tensordot(weights, rows.mT @ rows, 1)
    pull = np.tensordot(weights[..., None] * velocities, rows, 2)
    return (np.linalg.pinv(information, _SINGULAR, hermitian=True) @ pull[..., None])[..., 0]


def block_rotations(
    rows: Design,
    velocities: Float[np.ndarray, "draw n 2"],
    weights: Float[np.ndarray, "draw n"],
    fields: Float[np.ndarray, "draw n 2"],
) -> Float[np.ndarray, "draw 3"]:
    """Each draw's best rotation, plus the doubt that correlated misfit leaves.

    A smooth misfit has a rigid part, which no station can tell from the block's own motion. So each
    draw adds the rigid part of a new field, scaled so that the rest of it is as large as the misfit
    that is seen. That is a pivot like Student's t; its divisor is kept above half of its mean.
    """
    both = np.stack([velocities, fields])
    found, spurious = turns = best_rotation(rows, both, weights)
    seen, rest = np.median(np.linalg.norm(both - np.inner(turns, rows), axis=-1), axis=-1)
    if rest.any():
        spurious = spurious * (seen / np.maximum(rest, rest.mean() / 2))[:, None]
    return found + spurious - spurious.mean(axis=0)


def is_determined(rows: Design) -> bool:
    """Whether these stations fix all three components of a rotation."""
    least, *_, greatest = np.linalg.eigvalsh((rows.mT @ rows).sum(axis=0))
    return bool(least > _SINGULAR * greatest)


def rigid_core(
    rows: Design, velocities: Float[np.ndarray, "n 2"], tolerance: float
) -> Float[np.ndarray, " n"]:
    """Weights that are near 1 where stations share a rotation, and fade in a shear zone.

    They are those of a Cauchy law with the scale `tolerance`, by iterated reweighting.
    """
    weights = np.ones(len(rows))
    for _ in range(_REWEIGHTINGS):
        misfit = velocities - rows @ best_rotation(rows, velocities, weights)
        weights = 1 / (1 + np.sum(misfit**2, axis=-1) / tolerance**2)
    return weights


def pole_row(rotations: Float[np.ndarray, "draw 3"], level: float) -> dict[str, Any]:
    """One block's row of `BlockModel.poles`. What the draws leave undefined is absent."""
    if np.isnan(rotations).any():
        return {}
    mean = rotations.mean(axis=0)
    row = dict(zip(_COMPONENTS, MAS_PER_RADIAN * mean, strict=True))
    covariance = np.cov(MAS_PER_RADIAN * rotations.T, bias=True)
    row |= {f"sigma_{name}": covariance[i, i] ** 0.5 for i, name in enumerate(_COMPONENTS)}
    row |= dict(zip(POLE_COLUMNS[-6:], covariance[np.triu_indices(3)], strict=True))
    if not mean.any():
        return row | dict.fromkeys(("rate", "rate_low", "rate_high"), 0.0)
    axis = normalized(mean)
    # The rate about the mean axis, unlike the draws' own speeds, can show that 0 is credible.
    rates = np.degrees(rotations @ axis) * 1e6
    low, high = np.quantile(rates, [(1 - level) / 2, (1 + level) / 2])
    axes = normalized(rotations[rotations.any(axis=1)])
    radius = np.degrees(np.quantile(angle_between(axes, axis), level))
    (lon, lat), (lons, lats) = to_lonlat(axis), to_lonlat(axes)
    own = {"lon": lon, "lat": lat, "radius": radius, "sigma_rate": rates.std()}
    own |= {"sigma_lon": np.std((lons - lon + 180) % 360), "sigma_lat": np.std(lats)}
    return row | own | {"rate": rates.mean(), "rate_low": low, "rate_high": high}
