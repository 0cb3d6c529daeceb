"""One rotation, or one projective map, for the whole sphere."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize

from otsos._checks import as_directions, as_pairs
from otsos._posterior.predict.metrics import normalized
from otsos._selection.baselines.plug_in import PlugIn, estimate_kappa

Matrix = Float[np.ndarray, "d d"]
Points = Float[np.ndarray, "n d"]

_MAX_ROUNDS = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GlobalMap(PlugIn):
    """The map x -> M x / |M x|, with von Mises-Fisher noise.

    Attributes
    ----------
    matrix
        M, with determinant 1.
    kappa
        The maximum-likelihood concentration.
    local
        ``"rotation"`` or ``"projective"``.
    """

    matrix: Matrix
    kappa: float
    local: str

    def predict(self, x: ArrayLike) -> Float[np.ndarray, "m d"]:
        """Mean directions at new covariates."""
        return _apply(self.matrix, as_directions("x", x, len(self.matrix)))

    def __repr__(self) -> str:
        return f"GlobalMap(local={self.local!r}, dim={len(self.matrix)}, kappa={self.kappa:.4g})"


def fit_rotation(x: ArrayLike, y: ArrayLike) -> GlobalMap:
    """The rotation with the least squared chord error, which is also the most likely one.

    `x` and `y` are the covariates and responses: unit vectors of shape (n, d).
    """
    x, y = as_pairs(x, y)
    return _with_noise(best_rotation(y.T @ x), x, y, "rotation")


def fit_projective(x: ArrayLike, y: ArrayLike) -> GlobalMap:
    """The maximum-likelihood projective map (Rosenthal et al., 2014).

    The likelihood is climbed from the best rotation and from the linear regression of y on x,
    and the higher end is kept. Where the data ask for a mirror image, the result is nearly
    singular, since the determinant must stay positive. `x` and `y` are as in `fit_rotation`.
    """
    x, y = as_pairs(x, y)
    n, dim = x.shape
    if n <= dim + 1:
        warnings.warn(
            f"a projective map can pass through {dim + 1} pairs and there are only {n}, so the "
            "fit and its kappa mean little; add data or use fit_rotation",
            stacklevel=2,
        )
    # In whitened coordinates the problem is as well conditioned on a small patch as on the sphere.
    x_scale, y_scale = _root_scatter(x), _root_scatter(y)
    white_x, white_y = np.linalg.solve(x_scale, x.T).T, np.linalg.solve(y_scale, y.T).T
    rotation = best_rotation(y.T @ x)
    starts = np.linalg.solve(y_scale, rotation @ x_scale), _oriented(white_y.T @ white_x, 0.05)
    ends = [
        np.linalg.solve(x_scale, (y_scale @ _climb(s, white_x, y, y_scale)).T).T for s in starts
    ]
    candidates = [rotation, *(_oriented(end, 1e-10) for end in ends)]
    matrix = min(candidates, key=lambda candidate: _mean_error(candidate, x, y))
    return _with_noise(matrix, x, y, "projective")


def best_rotation(cross: Float[np.ndarray, "*batch d d"]) -> Float[np.ndarray, "*batch d d"]:
    """The rotation R that maximises trace(R^T cross); of several, the nearest to the identity."""
    size = np.linalg.norm(cross, axis=(-2, -1), keepdims=True)
    left, _, right = np.linalg.svd(cross + (1e-14 * size + 1e-300) * np.eye(cross.shape[-1]))
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def _apply(matrix: Matrix, x: Points) -> Points:
    return normalized(x @ matrix.T)


def _mean_error(matrix: Matrix, x: Points, y: Points) -> float:
    return float(np.sum((_apply(matrix, x) - y) ** 2) / len(x))


def _with_noise(matrix: Matrix, x: Points, y: Points, local: str) -> GlobalMap:
    return GlobalMap(matrix, estimate_kappa(_mean_error(matrix, x, y), len(matrix)), local)


def _root_scatter(points: Points) -> Matrix:
    values, vectors = np.linalg.eigh(points.T @ points / len(points))
    return (vectors * np.sqrt(np.maximum(values, 1e-10))) @ vectors.T


def _oriented(matrix: Matrix, floor: float) -> Matrix:
    """The nearest matrix of determinant 1 with no singular value below `floor` of the largest."""
    left, values, right = np.linalg.svd(matrix)
    sign = np.sign(np.linalg.det(left @ right))
    left[:, -1] *= sign
    values[-1] *= sign
    logs = np.log(np.maximum(values, floor * abs(values[0]) + 1e-300))
    return (left * np.exp(logs - logs.mean())) @ right


def _climb(matrix: Matrix, x: Points, y: Points, y_scale: Matrix) -> Matrix:
    """Minimise the error of `y_scale @ matrix` by steps expm(A) matrix expm(B).

    Such steps keep the determinant positive, and having two sides lets a nearly singular matrix
    turn both its null directions.
    """
    shape = (2, *matrix.shape)

    def log_error(flat: np.ndarray, center: Matrix) -> tuple[float, np.ndarray]:
        steps = flat.reshape(shape)
        left, right = expm(steps)
        images = x @ (y_scale @ left @ center @ right).T
        lengths = np.linalg.norm(images, axis=1, keepdims=True)
        mean = images / lengths
        residuals = mean - y
        error = np.vdot(residuals, residuals) + 1e-24
        across = residuals - mean * np.einsum("ij,ij->i", residuals, mean)[:, None]
        slope = y_scale.T @ (across / lengths).T @ x * (2 / error)
        slopes = slope @ (center @ right).T, (left @ center).T @ slope
        pairs = zip(steps, slopes, strict=True)
        return np.log(error), np.ravel([expm_frechet(a.T, b, compute_expm=False) for a, b in pairs])

    origin, reached = np.zeros(shape).ravel(), np.inf
    for _ in range(_MAX_ROUNDS):
        result = minimize(
            log_error,
            origin,
            args=(matrix,),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-1, 1)] * len(origin),
            options={"maxiter": 50, "ftol": 1e-13, "gtol": 1e-9},
        )
        left, right = expm(result.x.reshape(shape))
        matrix = _oriented(left @ matrix @ right, 1e-8)
        if result.fun > reached - 1e-10:
            break
        reached = result.fun
    return matrix
