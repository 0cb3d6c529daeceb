"""For each of some atoms, a law for its potential that follows the points which it would take."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from otsos._geometry.sums import sum_in_blocks
from otsos._model.logdensity import LogDensity

_NUM_KNOTS = 24
_EMPTY_SHARE = 0.15  # Of the potentials, those that take no point.
_EVEN_SHARE = 0.1  # Of the rest, those spread evenly over the knots, points or none.


class Ladder(NamedTuple):
    """A law that is uniform between knots, and has the prior's exponential tail below them."""

    knots: Float[Array, "*atom knot"]
    quantiles: Float[Array, "*atom knot"]


def build_ladders(
    entry: Float[Array, "a n"], masses: Float[Array, " n"], model: LogDensity
) -> Ladder:
    """Laws under which the root of the mass taken is about uniform, as the prior has it.

    `entry` is the potential at which an atom takes a point, and `masses` sum to one.
    """
    floor, even = entry.min(axis=1, keepdims=True), np.linspace(0, 1, _NUM_KNOTS, dtype=entry.dtype)
    reach = jnp.log(2 + (entry.max(axis=1, keepdims=True) - floor) / model.omega)
    heights = model.omega * jnp.expm1(reach * even)
    # Any masses give a valid law, so they are summed in single precision, at twice the speed.
    needed, offered, masses = (v.astype(jnp.float32) for v in (entry - floor, heights, masses))

    def sum_taken(needed: Array, masses: Array) -> Array:
        return jnp.sum(jnp.where(needed[:, None] < offered[..., None], masses, 0), axis=2)

    taken = sum_in_blocks(sum_taken, needed, masses)
    spread = (1 - _EVEN_SHARE) * jnp.sqrt(taken.astype(entry.dtype)) + _EVEN_SHARE * even
    return Ladder(floor + heights, _EMPTY_SHARE + (1 - _EMPTY_SHARE) * spread / spread[:, -1:])


def _interpolate(at: Array, points: Array, values: Array) -> tuple[Array, Array]:
    """The value and the slope of a broken line."""
    left = jnp.clip(jnp.sum(points <= at[..., None], axis=-1) - 1, 0, _NUM_KNOTS - 2)
    slope = (jnp.diff(values) / jnp.diff(points))[left]
    return values[left] + slope * (at - points[left]), slope


def potentials_at(
    ladders: Ladder, quantiles: Float[Array, "a rung"], model: LogDensity
) -> Float[Array, "a rung"]:
    """Each law's quantile function."""
    tail = model.omega / model.prior.concentration * jnp.log(quantiles / _EMPTY_SHARE)
    body = jax.vmap(_interpolate)(quantiles, ladders.quantiles, ladders.knots)[0]
    return jnp.where(quantiles < _EMPTY_SHARE, ladders.knots[:, :1] + tail, body)


def locate(
    ladders: Ladder, potentials: Float[Array, " a"], model: LogDensity
) -> tuple[Float[Array, " a"], Float[Array, " a"]]:
    """The quantile and the log-density of a potential under each law."""
    rate, depth = model.prior.concentration / model.omega, potentials - ladders.knots[:, 0]
    log_tail = math.log(_EMPTY_SHARE) + rate * depth
    body, density = jax.vmap(_interpolate)(potentials, ladders.knots, ladders.quantiles)
    return (
        jnp.where(depth < 0, jnp.exp(log_tail), body),
        jnp.where(depth < 0, log_tail + jnp.log(rate), jnp.log(jnp.where(body < 1, density, 0))),
    )
