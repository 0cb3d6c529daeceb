"""Fit maps to weighted pairs, and score them in a way that stray pairs cannot dominate."""

import numpy as np
from jaxtyping import Array, Float

from otsos._compile import tuned_jit
from otsos._geometry import sphere
from otsos._model.logdensity import LogDensity

BATCH = 32  # Maps fitted in one call, whatever k is, so that the call is compiled once.
_DEGREES_OF_FREEDOM = 5.0
_STRAY_SHARE = 0.02


def _fit_batch(model: LogDensity, weights: Float[Array, "batch n"]) -> tuple[Array, Array]:
    local = model.local
    maps = local.nearest(local.estimate(local.moments(weights, model.x, model.y)))
    return maps, sphere.squared_chord(local.apply(maps[:, None], model.x), model.y)


def fit_maps(
    model: LogDensity, weights: Float[np.ndarray, "c n"]
) -> tuple[Float[np.ndarray, "c d d"], Float[np.ndarray, "c n"]]:
    """A map for each row of precisions, with its squared errors at all pairs."""
    padded = np.pad(weights, ((0, -len(weights) % BATCH), (0, 0)))
    fits = [tuned_jit(_fit_batch)(model, rows) for rows in np.split(padded, len(padded) // BATCH)]
    maps, errors = (np.concatenate(parts)[: len(weights)] for parts in zip(*fits, strict=True))
    return maps, errors


def precision(errors: Float[np.ndarray, "*batch"], variance: float) -> Float[np.ndarray, "*batch"]:
    """The weight of each pair in a refit under Student's t."""
    return 1 / (variance + errors / _DEGREES_OF_FREEDOM)


def stray_score(dim: int) -> float:
    """The score of a pair that no map explains."""
    return float(np.log(_STRAY_SHARE)) - sphere.log_area(dim)


def score(
    errors: Float[np.ndarray, "*batch"], variance: float, dim: int
) -> Float[np.ndarray, "*batch"]:
    """Log-density of Student's t in the tangent plane, but never less than a stray's."""
    spread = np.log((1 + errors / (_DEGREES_OF_FREEDOM * variance)).astype(np.float32))
    peak = -(dim - 1) / 2 * np.log(2 * np.pi * variance)
    return np.maximum(peak - (_DEGREES_OF_FREEDOM + dim - 1) / 2 * spread, stray_score(dim))


def penalty(
    sizes: Float[np.ndarray, "*batch"], variance: float, model: LogDensity
) -> Float[np.ndarray, "*batch"]:
    """About what the prior charges for a cell of this size: its map, and a place for it."""
    dim = len(model.frame)
    coordinates = np.minimum(model.local.num_coordinates(dim), (dim - 1) * sizes)
    return np.where(sizes > 0, dim + 0.4 * coordinates * np.log1p(sizes / variance), 0)
