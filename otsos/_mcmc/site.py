"""One cell against fixed rivals: the cheap approximate posterior that its proposals explore."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from otsos._model.logdensity import LogDensity

_MAX_LOG_ODDS = 60.0  # Keeps every sum positive in single precision.


class Site(NamedTuple):
    """All that the other cells mean to the visited one."""

    envelope: Float[Array, " n"]  # The rivals' lowest score.
    rival: Int[Array, " n"]  # The cell that has it.
    open: Bool[Array, " n"]  # False for points that stay with the cells carried along.
    num_others: Float[Array, ""]


class Cell(NamedTuple):
    """A cell's parameters, with its costs at every point."""

    atom: Float[Array, " d"]
    potential: Float[Array, ""]
    map: Float[Array, "d d"]
    noise_offsets: Float[Array, " o"]
    active: Bool[Array, ""]
    costs: Float[Array, " n"]


class Outcome(NamedTuple):
    """Where a run of proposals, reversible for the approximate posterior, has left the cell."""

    cell: Cell
    maps: Float[Array, "k d d"]  # Of the rivals, which a proposal may refit.
    log_prior_change: Float[Array, ""]  # Of the approximation, which the visit then corrects.
    acceptance: Float[Array, ""]


def soften(
    gap: Float[Array, "*batch n"], model: LogDensity
) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch n"]]:
    """The cell's share q of each point, and q (1 - q), which marks the band along its boundary.

    They only shape proposals, so single precision is enough, and it is three times as fast.
    """
    scaled = (gap * (1 / model.omega)).astype(jnp.float32)
    odds = jnp.exp(-jnp.minimum(jnp.abs(scaled), _MAX_LOG_ODDS))
    major = 1 / (1 + odds)
    return jnp.where(scaled < 0, major, odds * major), odds * major * major


def approximate_log_prior(
    share: Float[Array, "*batch"], band: Float[Array, "*batch"], site: Site, model: LogDensity
) -> Float[Array, "*batch"]:
    """Prior of a potential, from the means of `soften`, were the rivals a single cell.

    The cell's weight is then Beta, and band / omega is its derivative. Unnormalised.
    """
    alpha = model.prior.concentration
    share, band = share.astype(alpha.dtype), band.astype(alpha.dtype)
    return (
        (alpha - 1) * jnp.log(jnp.maximum(share, band))
        + (alpha * site.num_others - 1) * jnp.log(jnp.maximum(1 - share, band))
        + jnp.log(band / model.omega)
    )
