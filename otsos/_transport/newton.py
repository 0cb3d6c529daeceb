"""Damped Newton's method on the k potentials of the semi-dual transport problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, ScalarLike

from otsos._geometry.linalg import cholesky, solve_factor
from otsos._transport.cost import cell_scores
from otsos._transport.weights import plan

_MAX_STEPS = 60
_COOLING = 4.0


class Iterate(NamedTuple):
    """Potentials, with what they give."""

    potentials: Float[Array, " k"]
    weights: Float[Array, " k"]
    edges: Float[Array, "k k"]
    dual: Float[Array, ""]
    error: Float[Array, ""]


def floor_weights(weights: Float[Array, " k"]) -> Float[Array, " k"]:
    """Raise zero weights just enough to keep their potentials finite."""
    return jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.5)


def _newton_step(
    current: Iterate, target: Float[Array, " k"], omega: ScalarLike, damping: Float[Array, ""]
) -> Float[Array, " k"]:
    weights = floor_weights(current.weights)
    log_ratio = jnp.log(target / weights)
    log_mean = jnp.where(jnp.abs(log_ratio) > 1e-3, (target - weights) / log_ratio, weights)
    # A starved cell's weight is exponential in its potential. This secant curvature gives it
    # Sinkhorn's step, where the tangent's would overshoot without bound.
    extra = (jnp.maximum(log_mean - weights, 0) + damping * log_mean) / omega
    factor = cholesky(jnp.diag(current.edges.sum(axis=1) + extra) - current.edges)
    return solve_factor(factor, solve_factor(factor, target - weights), transpose=True)


def newton(
    costs: Float[Array, "k n"],
    target: Float[Array, " k"],
    omega: ScalarLike,
    start: Float[Array, " k"],
    tolerance: ScalarLike,
) -> tuple[Iterate, Int[Array, ""]]:
    """Move `start` until the weights are within `tolerance` of `target` in total."""
    eps = jnp.finfo(costs.dtype).eps

    def step(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        current, damping, count = carry
        # The first pass only evaluates the start, so the plan is compiled once and not twice.
        potentials = jnp.where(
            count == 0, start, current.potentials + _newton_step(current, target, omega, damping)
        )
        weights, edges, soft_minimum = plan(cell_scores(costs, potentials), omega)
        dual = jnp.sum(target * potentials) + soft_minimum.mean()
        trial = Iterate(potentials, weights, edges, dual, jnp.abs(weights - target).sum())
        better = dual >= current.dual - 16 * eps * (1 + jnp.abs(dual))
        kept = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, current)
        return kept, jnp.where(better, jnp.maximum(damping / 6, 64 * eps), damping * 10), count + 1

    def unfinished(carry: tuple[Iterate, Array, Array]) -> Array:
        return (carry[0].error > tolerance) & (carry[2] < _MAX_STEPS)

    infinity = jnp.asarray(jnp.inf, costs.dtype)
    blank = Iterate(start, target, jnp.zeros(2 * target.shape, costs.dtype), -infinity, infinity)
    damping = jnp.asarray(0.01, costs.dtype)
    result, _, count = jax.lax.while_loop(unfinished, step, (blank, damping, jnp.int32(0)))
    return result, count


def annealed_newton(
    costs: Float[Array, "k n"],
    target: Float[Array, " k"],
    omega: ScalarLike,
    start: Float[Array, " k"] | None,
    tolerance: ScalarLike,
) -> tuple[Float[Array, " k"], Int[Array, ""]]:
    """Solve from `start`; without one, or if that fails, lower omega from a blur by stages."""
    mean_costs = costs.mean(axis=1)
    blur = jnp.maximum(jnp.std(costs - mean_costs[:, None]), omega)

    def stage(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        potentials, level, warm, _, total = carry
        last = level <= omega
        result, count = newton(costs, target, level, potentials, jnp.where(last, tolerance, 1e-3))
        restart = warm & ~(result.error <= tolerance)
        return (
            jnp.where(restart, mean_costs, result.potentials),
            jnp.where(restart, blur, jnp.maximum(level / _COOLING, omega)),
            jnp.asarray(False),
            (last & ~restart) | ~jnp.isfinite(blur),
            total + count,
        )

    first = (mean_costs, blur) if start is None else (start, jnp.asarray(omega, costs.dtype))
    flags = jnp.asarray(start is not None), jnp.asarray(False), jnp.int32(0)
    initial: tuple[Array, ...] = (*first, *flags)
    potentials, *_, total = jax.lax.while_loop(lambda carry: ~carry[3], stage, initial)
    return potentials, total
