"""The map from potentials to the weights that they solve for, and its Jacobian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, ScalarLike

from otsos._geometry.arrays import Leaf
from otsos._geometry.sums import gram, softmin, sum_in_blocks


class Plan(NamedTuple):
    """What sampling and solving need from the entropic plan of some potentials."""

    weights: Float[Array, " k"]
    edges: Float[Array, "k k"]  # The Jacobian of the weights is this graph's Laplacian.
    soft_minimum: Float[Array, " n"]


def plan(
    scores: Float[Array, "k n"], omega: ScalarLike, counted: Float[Leaf, "1 n"] | None = None
) -> Plan:
    """Share each point among the cells by a softmax of its scores, and sum up those `counted`."""

    def part(scores: Array, counted: Array | int = 1) -> Array:
        return gram(softmin(scores, omega)[1] * counted)

    n = scores.shape[1] if counted is None else counted.sum()
    overlap = sum_in_blocks(part, scores, *jax.tree.leaves(counted)) / n
    off_diagonal = 1 - jnp.eye(len(scores), dtype=scores.dtype)
    # A point's shares sum to one, so the rows of the overlap sum to the weights.
    return Plan(overlap.sum(axis=1), overlap * off_diagonal / omega, softmin(scores, omega)[2])


@jax.jit  # To trace it once, though a sweep holds it many times.
def log_det_jacobian(
    edges: Float[Array, "k k"], active: Bool[Array, " k"], pinned: Bool[Array, " k"] | None = None
) -> Float[Array, ""]:
    """Log-determinant of the Laplacian of the active cells, with one potential pinned.

    Which is pinned matters only if the rows of `edges` have been scaled, each by its own factor.
    Nodes are eliminated one at a time, each pivot being the sum of the edges that remain.
    Nothing is subtracted, so an edge of 1e-100 keeps its precision beside an edge of 1; with
    Cholesky's method, rounding inflates the density of empty cells and traps the chain there.
    """
    index = jnp.arange(len(edges))
    tiny = jnp.finfo(edges.dtype).tiny
    pinned = index == jnp.argmax(active) if pinned is None else pinned
    free = active & ~pinned

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        graph, log_det = carry
        remaining = jnp.where(free[j] & (pinned | free & (index > j)), graph[j], 0)
        pivot = jnp.where(free[j], jnp.maximum(remaining.sum(), tiny), 1)
        return graph + jnp.outer(graph[:, j], remaining / pivot), log_det + jnp.log(pivot)

    return jax.lax.fori_loop(0, len(edges), eliminate, (edges, jnp.zeros((), edges.dtype)))[1]


def center(potentials: Float[Array, " k"], active: Bool[Array, " k"]) -> Float[Array, " k"]:
    """Fix the free constant: the active potentials get mean zero, and the others zero."""
    return jnp.where(active, potentials - jnp.mean(potentials, where=active), 0)
