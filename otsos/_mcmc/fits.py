"""Closed-form Gaussian fits of maps to sets of pairs, and the coordinates that they standardise.

A fit depends on the pairs and the noise but on no present map, so a move and its reverse share it.
A map that keeps its standard coordinates while its cell changes stays as plausible as it was.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from otsos._geometry import sphere
from otsos._geometry.linalg import cholesky, log_det_factor, solve_factor
from otsos._model.local.base import Moments, outer_sum
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, cell_noise

_FEW_PAIRS = 4  # With fewer, a fit widens to the scale of the prior's heavy tails.


class Fits(NamedTuple):
    """Gaussian laws, each in the chart around its centre."""

    center: Float[Array, "r d d"]
    factor: Float[Array, "r m m"]  # Of the precision.
    drift: Float[Array, "r m"]  # The mean, whitened by the factor.


def _linearize(
    center: Float[Array, "d d"], weights: Float[Array, " n"], model: LogDensity
) -> tuple[Float[Array, " m"], Moments]:
    """The gradient of the weighted fit at a map, and the moments that give its curvature."""
    image = sphere.matvec(center, model.x)
    inverse = 1 / sphere.norm(image)
    mean = image * inverse[:, None]
    slope = outer_sum(weights * inverse, sphere.project(mean, model.y), model.x)
    gradient = jnp.sum(model.local.tangents(center) * slope, axis=(-2, -1))
    return gradient, model.local.moments(weights * inverse**2, model.x, mean)


def fit_maps(members: Bool[Array, "r n"], params: Params, model: LogDensity) -> Fits:
    """Fit a map to each set of pairs, under the noise in the same row of `params`."""
    local, dim, dtype = model.local, len(model.frame), model.frame.dtype
    size = local.num_coordinates(dim)
    precision = model.power * model.noise.information(*cell_noise(params), dim)
    weights = members * precision[..., None]
    moments = local.moments(weights, model.x, model.y)
    center, gradient = local.estimate(moments), jnp.zeros((len(members), size), dtype)
    if not local.exact_estimate:
        gradient, moments = jax.vmap(_linearize, (0, 0, None))(center, weights, model)
    count = model.power * members.sum(axis=1, dtype=dtype)[:, None, None]
    prior = local.chart_precision * (1 + size * count / (count + _FEW_PAIRS))
    factor = cholesky(local.information(center, moments) + prior * jnp.eye(size, dtype=dtype))
    return Fits(center, factor, solve_factor(factor, gradient))


def standardize(fits: Fits, maps: Float[Array, "r d d"], model: LogDensity) -> Float[Array, "r m"]:
    """Standard coordinates of maps; NaN where the chart does not reach them."""
    coordinates = model.local.to_chart(fits.center, maps)
    return jnp.sum(fits.factor * coordinates[..., None], axis=-2) - fits.drift


def place(
    fits: Fits, standard: Float[Array, "r m"], model: LogDensity
) -> tuple[Float[Array, "r d d"], Float[Array, " r"]]:
    """Inverse of `standardize`, with the log prior density in those coordinates."""
    local = model.local
    coordinates = solve_factor(fits.factor, standard + fits.drift, transpose=True)
    maps = local.from_chart(fits.center, coordinates)
    # Charts carry the proper prior, so only the flat one leaves a term.
    flat = jnp.where(model.prior.flat_maps, local.log_prior(maps), 0)
    log_prior = local.log_chart_prior(coordinates, len(model.frame)) - flat
    return maps, log_prior - log_det_factor(fits.factor)
