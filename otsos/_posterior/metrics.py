"""Errors between directions, in radians. NumPy only."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from otsos._checks import as_directions


def angle_between(
    a: Float[np.ndarray, "*#batch d"], b: Float[np.ndarray, "*#batch d"]
) -> Float[np.ndarray, "*batch"]:
    """Geodesic distance with no checks, accurate for nearly equal and nearly opposite points."""
    apart, along = a - b, a + b
    return 2 * np.arctan2(np.sqrt(np.vecdot(apart, apart)), np.sqrt(np.vecdot(along, along)))


def as_stacked_directions(name: str, value: ArrayLike) -> Float[np.ndarray, "*batch d"]:
    """Return unit vectors along the last axis, with any leading axes."""
    try:
        shape = np.shape(value)
    except ValueError:
        shape = ()  # Ragged rows, which the check below refuses by name.
    if len(shape) in (0, 2) or 0 in shape:
        return as_directions(name, value)
    return as_directions(name, np.ma.asarray(value).reshape(-1, shape[-1])).reshape(shape)


def geodesic_distance(a: ArrayLike, b: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """The angle between directions, from 0 to pi.

    Parameters
    ----------
    a, b
        Unit vectors along the last axis. Leading axes broadcast.
    """
    first, second = as_stacked_directions("a", a), as_stacked_directions("b", b)
    try:
        np.broadcast_shapes(first.shape, second.shape)
    except ValueError:
        raise ValueError(
            f"a has shape {first.shape} and b has shape {second.shape}; pass directions on the "
            "same sphere, with leading axes that broadcast"
        ) from None
    return angle_between(first, second)


def mae(y: ArrayLike, predicted: ArrayLike) -> float:
    """Mean geodesic distance between responses and their predictions, both of shape (m, d)."""
    return float(_errors(y, predicted).mean())


def rmse(y: ArrayLike, predicted: ArrayLike) -> float:
    """Root mean squared geodesic distance between responses and predictions, both (m, d)."""
    return float(np.sqrt(np.mean(_errors(y, predicted) ** 2)))


def integrated_distance(f: ArrayLike, g: ArrayLike) -> float | Float[np.ndarray, "*batch"]:
    """The paper's distance d~ between two regression maps, from their values at uniform points.

    It is the root of the mean squared geodesic distance between f(x) and g(x), for x uniform on
    the sphere.

    Parameters
    ----------
    f, g
        The two maps' directions at the same m uniform points, with shape (..., m, d). Leading
        axes broadcast and are kept, so `Posterior.predict_draws` gives one distance a draw.
    """
    first, second = as_stacked_directions("f", f), as_stacked_directions("g", g)
    if first.ndim < 2 or first.shape[-2:] != second.shape[-2:]:
        raise ValueError(
            f"f has shape {first.shape} and g has shape {second.shape}; pass both maps' values "
            "at the same points, with shape (..., m, d)"
        )
    return np.sqrt(np.mean(angle_between(first, second) ** 2, axis=-1))


def _errors(y: ArrayLike, predicted: ArrayLike) -> Float[np.ndarray, " m"]:
    responses = as_directions("y", y)
    predictions = as_directions("predicted", predicted, responses.shape[1])
    if len(responses) != len(predictions):
        raise ValueError(
            f"y has {len(responses)} rows and predicted has {len(predictions)}; pass one "
            "prediction for each response"
        )
    return angle_between(responses, predictions)
