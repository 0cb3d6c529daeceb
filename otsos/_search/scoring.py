"""Fit maps to weighted pairs, and score them in a way that stray pairs cannot dominate."""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from otsos._backend.compile import tuned_jit
from otsos._geometry import sphere
from otsos._model.local import LocalMap
from otsos._model.problem import Problem, pad_pairs

BATCH = 32  # Maps fitted in one call, whatever k is, so that the call is compiled once.
_DEGREES_OF_FREEDOM = 4.0
_DEPTH = 14.0  # With Gaussian tails, about how far below the peak the floor lies.
_OVERSTATEMENT = 50.0
_STRAY_SHARE = 0.02

Values = Float[np.ndarray, "*batch"]


def squared_errors(
    local: LocalMap, x_columns: Array, y_columns: Array, maps: Float[Array, "*batch e e"]
) -> Float[Array, "*batch n"]:
    """The squared chord from each response to each map's mean."""
    return sphere.squared_chord(local.apply(maps[..., None, :, :], x_columns.T), y_columns.T)


def _fit_batch(
    local: LocalMap, x_columns: Array, y_columns: Array, weights: Float[Array, "batch n"]
) -> tuple[Array, Array]:
    maps = local.fit(weights, x_columns.T, y_columns.T)
    return maps, squared_errors(local, x_columns, y_columns, maps)


def fit_maps(
    model: Problem, weights: Float[np.ndarray, "c n"]
) -> tuple[Float[np.ndarray, "c d d"], Float[np.ndarray, "c n"]]:
    """A map for each row of precisions, with its squared errors at all pairs."""
    # Overstating the data weakens the ridge, which would stop a small cell from stretching much.
    padded = np.pad(pad_pairs(_OVERSTATEMENT * weights, 0), ((0, -len(weights) % BATCH), (0, 0)))
    x, y = pad_pairs(model.x_columns), pad_pairs(model.y_columns)
    fit = tuned_jit(_fit_batch, "local")
    fits = [fit(model.local, x, y, rows) for rows in np.split(padded, len(padded) // BATCH)]
    maps, errors = (np.concatenate(parts)[: len(weights)] for parts in zip(*fits, strict=True))
    return maps, errors[:, : weights.shape[1]]


def has_heavy_tails(model: Problem) -> bool:
    """Whether the noise law has more than kappa with which to explain a distant response."""
    return model.noise.num_shape(len(model.frame)) > 0


def stray_score(dim: int) -> float:
    """The score of a pair that no map explains."""
    return float(np.log(_STRAY_SHARE)) - sphere.log_area(dim)


def score(errors: Values, variance: float, model: Problem) -> Values:
    """Log-density in the tangent plane, with a floor.

    The tails are like the model's own, because they decide the partition where cells differ little.
    """
    dim, nu = len(model.frame), _DEGREES_OF_FREEDOM
    peak = -(dim - 1) / 2 * math.log(2 * math.pi * variance)
    if not has_heavy_tails(model):
        return np.maximum(
            peak - errors * (0.5 / variance), min(stray_score(dim), peak - _DEPTH - dim)
        )
    spread = np.log((1 + errors * (1 / (nu * variance))).astype(np.float32))
    return np.maximum(peak - (nu + dim - 1) / 2 * spread, stray_score(dim))


def strays(errors: Values, variance: float, model: Problem) -> Bool[np.ndarray, "*batch"]:
    """Errors too large to be Gaussian noise."""
    return errors > 2 * (_DEPTH + len(model.frame)) * variance


def precision(errors: Values, variance: float, model: Problem) -> Values:
    """The weight of each pair in a refit, which falls off quickly for strays."""
    tails = has_heavy_tails(model) / _DEGREES_OF_FREEDOM
    return 1 / (variance + errors * np.where(strays(errors, variance, model), 1, tails))


def penalty(sizes: Values, variance: float, model: Problem) -> Values:
    """Less than the prior charges for a cell: chains shed cells more easily than they gain them."""
    dim = len(model.frame)
    coordinates = np.minimum(model.local.num_coordinates(dim), (dim - 1) * sizes)
    return np.where(sizes > 0, dim + 0.25 * coordinates * np.log1p(sizes / variance), 0)
