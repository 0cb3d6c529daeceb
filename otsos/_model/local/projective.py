"""Projective maps.

Only the direction of a matrix matters, and the proper prior is uniform over the directions with
a positive determinant. So charts are gnomonic projections of the sphere of matrices, which stay
well conditioned where a map is nearly singular, as it often is on regional data. In odd
dimensions exactly one of P and -P is in the group, so a single chart reaches all of it.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from otsos._geometry import groups, sphere
from otsos._geometry.linalg import cholesky, matmul, solve_factor
from otsos._geometry.sums import sum_in_blocks
from otsos._model.local.base import LocalMap, Moments, outer_sum

_PRIOR_SLOPE = 0.63  # The prior's spread in the derivative of the mean direction.


def _flatten(matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch d*d"]:
    return matrix.reshape(*matrix.shape[:-2], -1)


def _quartic_sum(
    weights: Float[Array, "*batch n"], x: Float[Array, "n d"], y: Float[Array, "n d"]
) -> Float[Array, "*batch d*d d*d"]:
    dim = x.shape[1]
    rows, columns = np.triu_indices(dim)
    slot = np.zeros((dim, dim), int)
    slot[rows, columns] = slot[columns, rows] = np.arange(len(rows))

    def part(weights: Array, a: Array, b: Array) -> Array:
        return outer_sum(weights, (a[rows] * a[columns]).T, (b[rows] * b[columns]).T)

    total = sum_in_blocks(part, weights, y.T, x.T)
    square = total[..., slot[:, None, :, None], slot[None, :, None, :]]
    return square.reshape(*weights.shape[:-1], dim * dim, dim * dim)


def _residual_form(moments: Moments) -> Float[Array, "*batch d*d d*d"]:
    """The quadratic form in vec(P) that sums the squared parts of P x across y."""
    assert moments.quartic is not None
    identity = jnp.eye(moments.scatter.shape[-1], dtype=moments.scatter.dtype)
    blocks = identity[:, None, :, None] * moments.scatter[..., None, :, None, :]
    return blocks.reshape(moments.quartic.shape) - moments.quartic


class Projective(LocalMap):
    """x -> P x / |P x| with P in SL(d)."""

    name = "projective"
    chart_precision = 1.0
    exact_estimate = False

    def num_coordinates(self, dim: int) -> int:
        return dim * dim - 1

    def apply(
        self, matrix: Float[Array, "*#batch d d"], x: Float[Array, "*#batch d"]
    ) -> Float[Array, "*batch d"]:
        return sphere.normalize(sphere.matvec(matrix, x))

    def sample_prior(
        self, rng_key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike = float
    ) -> Float[Array, "*batch d d"]:
        return groups.unit_determinant(groups.sample_oriented(rng_key, shape, dtype))

    def log_prior(self, matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch"]:
        return -(matrix.shape[-1] ** 2) * jnp.log(sphere.norm(_flatten(matrix)))

    def lie_step(
        self, matrix: Float[Array, "d d"], direction: Float[Array, "d d"]
    ) -> Float[Array, "d d"]:
        return groups.unit_determinant(matmul(matrix, expm(groups.traceless_part(direction))))

    def nearest(self, matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
        return groups.nearest_special_linear(matrix)

    def moments(
        self, weights: Float[Array, "*batch n"], x: Float[Array, "n d"], y: Float[Array, "n d"]
    ) -> Moments:
        return Moments(
            outer_sum(weights, y, x), outer_sum(weights, x, x), _quartic_sum(weights, x, y)
        )

    def estimate(self, moments: Moments) -> Float[Array, "*batch d d"]:
        assert moments.quartic is not None
        form, dim = _residual_form(moments), moments.cross.shape[-1]
        dtype, tiny = form.dtype, jnp.finfo(form.dtype).tiny
        mass = jnp.trace(moments.scatter, axis1=-2, axis2=-1)[..., None, None]
        ridge = (dim + 64 * jnp.finfo(dtype).eps * mass) * jnp.eye(dim * dim, dtype=dtype)
        # The speck of identity is the answer for a cell with no points.
        pull = _flatten(moments.cross + 1e-12 * jnp.eye(dim, dtype=dtype))

        def solve(form: Array) -> Array:
            factor = cholesky(form + ridge)
            solution = solve_factor(factor, solve_factor(factor, pull), transpose=True)
            return sphere.normalize(solution)

        def total(form: Array, vector: Array) -> Array:
            return jnp.sum(form * vector[..., None] * vector[..., None, :], axis=(-2, -1))

        # Minimising the part of P x across y is exact without noise, but biased once the noise is
        # as wide as the covariates' patch. There, plain regression of y on x is nearly the best.
        first = solve(form)
        noise = total(form, first) / (total(form + moments.quartic, first) + tiny)
        spread = (1 - jnp.sum((moments.scatter / (mass + tiny)) ** 2, axis=(-2, -1))) / 2
        blend = (noise**2 / (noise**2 + spread**2 + tiny))[..., None, None]
        return solve(form + blend * moments.quartic).reshape(moments.cross.shape)

    def tangents(self, center: Float[Array, "*batch d d"]) -> Float[Array, "*batch m d d"]:
        length = sphere.norm(_flatten(center))[..., None]
        basis = sphere.tangent_basis(_flatten(center) / length) * length[..., None]
        return basis.reshape(*basis.shape[:-1], *center.shape[-2:])

    def information(
        self, center: Float[Array, "*batch d d"], moments: Moments
    ) -> Float[Array, "*batch m m"]:
        basis = _flatten(self.tangents(center))
        return jnp.einsum(
            "...ai,...ij,...bj->...ab", basis, _residual_form(moments), basis, precision="highest"
        )

    def normal_equations(
        self, center: Float[Array, "d d"], x: Float[Array, "n d"], residuals: Float[Array, "n d"]
    ) -> Float[Array, "a a+b n"]:
        design = _PRIOR_SLOPE * x.T
        return design[:, None] * jnp.concatenate([design, residuals.T])

    def from_chart(
        self, center: Float[Array, "*batch d d"], coordinates: Float[Array, "*batch m"]
    ) -> Float[Array, "*batch d d"]:
        step = jnp.sum(coordinates[..., None, None] * self.tangents(center), axis=-3)
        matrix = center + step
        if matrix.shape[-1] % 2:
            matrix *= jnp.sign(jnp.linalg.det(matrix))[..., None, None]
        return groups.unit_determinant(matrix)

    def to_chart(
        self, center: Float[Array, "*batch d d"], matrix: Float[Array, "*batch d d"]
    ) -> Float[Array, "*batch m"]:
        along = jnp.sum(center * matrix, axis=(-2, -1))[..., None]
        across = jnp.sum(self.tangents(center) * matrix[..., None, :, :], axis=(-2, -1))
        return jnp.where((along > 0) | bool(matrix.shape[-1] % 2), across / along, jnp.nan)

    def log_chart_prior(
        self, coordinates: Float[Array, "*batch m"], dim: int
    ) -> Float[Array, "*batch"]:
        log_volume = sphere.log_area(dim * dim) - math.log(2)
        return -dim * dim / 2 * jnp.log(1 + jnp.sum(coordinates**2, axis=-1)) - log_volume
