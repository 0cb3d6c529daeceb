"""Projective maps.

Only the direction of a matrix matters, and the proper prior is uniform over the directions with
a positive determinant. So charts are gnomonic projections of the sphere of matrices, which stay
well conditioned where a map is nearly singular, as it often is on regional data. In odd
dimensions exactly one of P and -P is in the group, so a single chart reaches all of it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from otsos._backend.fast_log import fast_log
from otsos._geometry import groups, sphere
from otsos._geometry.arrays import Maps, Rows, Scalars, Vectors
from otsos._geometry.linalg import eliminate, matmul, pack, solve_positive, unpack
from otsos._geometry.sums import log_sum_exp, outer_sum, sum_in_blocks
from otsos._model.local.base import Coordinates, Gaussian, LocalMap, Precisions

# In a chart the prior is Cauchy's: normal, with a precision that is chi-squared on one degree of
# freedom. These precisions stand for all. One alone would rule out a map that stretches much.
_RIDGES = np.array([4, 1, 1 / 4, 1 / 16])
_RIDGE_SHARES = softmax(np.log(_RIDGES) / 2 - _RIDGES / 2)


def _flatten(matrix: Maps) -> Float[Array, "*batch d*d"]:
    return matrix.reshape(*matrix.shape[:-2], -1)


def _square_forms(
    weights: Precisions, x: Rows, y: Rows
) -> tuple[Float[Array, "k d*d d*d"], Float[Array, "k d*d d*d"]]:
    """The quadratic forms in vec(P) that sum the squared parts of P x across y, and along it."""
    dim, shape = x.shape[1], (len(weights), x.shape[1] ** 2, -1)

    def part(weights: Array, a: Array, b: Array) -> Array:
        return outer_sum(weights, pack(a[:, None] * a).T, pack(b[:, None] * b).T)

    along = jax.vmap(lambda sums: unpack(unpack(sums).T))(sum_in_blocks(part, weights, y.T, x.T))
    along = along.transpose(0, 4, 1, 3, 2)
    scatter = jnp.trace(along, axis1=1, axis2=3)
    whole = jnp.eye(dim, dtype=x.dtype)[:, None, :, None] * scatter[:, None, :, None, :]
    return (whole - along).reshape(shape), along.reshape(shape)


def _normal_equations(sums: Float[Array, "s *k"]) -> tuple[Array, Array, Array, Array]:
    """F, g and b for the log-likelihood b.p - p.F p / 2 of p = vec(P), scaled so that g.p = 1.

    It takes each |P x| as 1, which g.p = 1 makes true on average. The total precision comes last.
    """
    table = unpack(sums)
    mass = table[-2, -2]
    # The speck gives a direction to a cell with no pairs.
    return table[:-2, :-2], (table[-2, :-2] + 1e-3) / (mass + 1e-3), table[-1, :-2], mass


def _log_evidences(sums: Float[Array, "s k"]) -> Float[Array, "ridge k"]:
    """Each cell's log marginal likelihood under each ridge, with that ridge's share."""
    k, dtype = sums.shape[1], sums.dtype
    form, scale, pull, mass = _normal_equations(jnp.tile(sums, len(_RIDGES)))
    ridges, log_shares = np.repeat([_RIDGES, np.log(_RIDGE_SHARES)], k, axis=1).astype(dtype)
    length = jnp.sum(scale**2, axis=0)
    # Bordering the normal equations with g imposes g.p = 1, as a Lagrange multiplier does.
    top = form / (ridges * length) + jnp.eye(len(form), dtype=dtype)[..., None]
    border = jnp.stack([scale, pull / (ridges * length)])
    corner = (1 - jnp.eye(2, dtype=dtype))[..., None] * jnp.ones_like(mass)
    rows = jnp.concatenate([top, border.swapaxes(0, 1)], 1), jnp.concatenate([border, corner], 1)
    determinant, residual = eliminate(jnp.concatenate(rows))
    evidences = (ridges * (1 - length * residual) - fast_log(-determinant / length)) / 2
    return (log_shares + evidences).reshape(-1, k)


class Projective(LocalMap):
    """x -> P x / |P x| with P in SL(d)."""

    name = "projective"
    chart_precision = 1.0

    def num_coordinates(self, dim: int) -> int:
        return dim * dim - 1

    def apply(self, matrix: Maps, x: Vectors) -> Vectors:
        return sphere.normalize(sphere.matvec(matrix, x))

    def image(self, matrix: Maps, x: Vectors) -> Vectors:
        return sphere.matvec(matrix, x)

    def balance(
        self, x: Rows, mass: Float[Array, " n"], radius: Float[Array, ""]
    ) -> Float[Array, "d d"]:
        scatter = outer_sum(mass, x, x)
        floor = (radius / 10) ** 2 * jnp.eye(x.shape[1], dtype=x.dtype)
        return groups.positive_power(scatter + floor, -0.5)

    def from_normal(self, normals: Maps) -> Maps:
        return groups.unit_determinant(groups.orient(normals))

    def log_prior(self, matrix: Maps) -> Scalars:
        return -(matrix.shape[-1] ** 2) * jnp.log(sphere.norm(_flatten(matrix)))

    def from_chart(self, center: Maps, coordinates: Coordinates) -> Maps:
        dim = center.shape[-1]
        step = jnp.sum(coordinates[..., None, None] * self.tangents(center, dim), axis=-3)
        return groups.unit_determinant(center + step, either_sign=bool(dim % 2))

    def to_chart(self, center: Maps, matrix: Maps) -> Coordinates:
        dim, along = center.shape[-1], jnp.sum(center * matrix, axis=(-2, -1))[..., None]
        across = jnp.sum(self.tangents(center, dim) * matrix[..., None, :, :], axis=(-2, -1))
        return jnp.where((along > 0) | bool(dim % 2), across / along, jnp.nan)

    def log_chart_prior(self, center: Maps, coordinates: Coordinates) -> Scalars:
        size = center.shape[-1] ** 2
        log_volume = sphere.log_area(size) - math.log(2)
        return -size / 2 * jnp.log(1 + jnp.sum(coordinates**2, axis=-1)) - log_volume

    def tangents(self, center: Maps, dim: int) -> Float[Array, "*batch m d d"]:
        length = sphere.norm(_flatten(center))[..., None]
        basis = sphere.tangent_basis(_flatten(center) / length) * length[..., None]
        return basis.reshape(*basis.shape[:-1], dim, dim)

    def fit(self, weights: Precisions, x: Rows, y: Rows) -> Float[Array, "k d d"]:
        dim, dtype, tiny = x.shape[1], x.dtype, jnp.finfo(x.dtype).tiny
        across, along = _square_forms(weights, x, y)
        mass = weights.sum(axis=1)[:, None, None]
        ridge = (dim + 64 * jnp.finfo(dtype).eps * mass) * jnp.eye(dim * dim, dtype=dtype)
        # The speck of identity is the answer for a cell with no points.
        pull = _flatten(outer_sum(weights, y, x) + 1e-12 * jnp.eye(dim, dtype=dtype))

        def solve(form: Array) -> Array:
            return sphere.normalize(solve_positive(form + ridge, pull))

        def total(form: Array, vector: Array) -> Array:
            return jnp.sum(form * vector[..., None] * vector[..., None, :], axis=(-2, -1))

        # Minimising the part of P x across y is exact without noise, but biased once the noise is
        # as wide as the covariates' patch. There, plain regression of y on x is nearly the best.
        first = solve(across)
        noise = total(across, first) / (total(across + along, first) + tiny)
        spread = (1 - jnp.sum((outer_sum(weights, x, x) / (mass + tiny)) ** 2, axis=(-2, -1))) / 2
        blend = (noise**2 / (noise**2 + spread**2 + tiny))[..., None, None]
        return groups.nearest_special_linear(solve(across + blend * along).reshape(-1, dim, dim))

    def information(
        self, maps: Float[Array, "k d d"], weights: Precisions, x: Rows
    ) -> Float[Array, "k m m"]:
        # Each pair has weight in at most one row, so one image of it serves all rows.
        image = sphere.matvec(maps[jnp.argmax(weights, axis=0)], x)
        form, _ = _square_forms(weights / sphere.dot(image, image), x, sphere.normalize(image))
        basis = _flatten(self.tangents(maps, x.shape[1]))
        return jnp.einsum("kai,kij,kbj->kab", basis, form, basis, precision="highest")

    # Residuals are taken in the tangent plane at each pair's image, where they are linear in P.

    def statistics(
        self, center: Float[Array, "d d"], x: Rows, y: Rows, images: Rows
    ) -> Float[Array, "n s"]:
        def one(x: Array, y: Array, image: Array) -> Array:
            guess, x = sphere.normalize(image), x / sphere.norm(image)
            across = jnp.eye(len(x), dtype=x.dtype) - jnp.outer(guess, guess)
            border = jnp.stack([jnp.kron(guess, x), jnp.kron(sphere.chord_toward(guess, y), x)])
            corner = jnp.eye(2, dtype=x.dtype)
            return pack(
                jnp.block([[jnp.kron(across, jnp.outer(x, x)), border.T], [border, corner]])
            )

        return jax.vmap(one)(x, y, images)

    def log_evidence(self, sums: Float[Array, "s k"], dim: int) -> Float[Array, " k"]:
        return log_sum_exp(_log_evidences(sums))

    def approximate(
        self, center: Float[Array, "d d"], sums: Float[Array, " s"], dim: int
    ) -> Gaussian:
        form, scale, pull, _ = _normal_equations(sums)
        middle = scale / jnp.sum(scale**2)
        basis = _flatten(self.tangents(middle.reshape(dim, dim), dim))
        precision = matmul(matmul(basis, form), basis.T)
        ridge = jax.nn.softmax(_log_evidences(sums[:, None])[:, 0]) @ _RIDGES.astype(sums.dtype)
        precision += ridge * jnp.eye(len(basis), dtype=sums.dtype)
        mean = solve_positive(precision, sphere.matvec(basis, pull - sphere.matvec(form, middle)))
        mode = middle + sphere.matvec(basis.T, mean)
        return Gaussian(middle.reshape(dim, dim), mean, precision, mode.reshape(dim, dim))
