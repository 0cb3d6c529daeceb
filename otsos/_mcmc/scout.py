"""Propose places for a cell, by screening a pool of atoms and potentials with a linear model.

Each atom of the pool is uniform, and comes with a ladder of potentials that give it anything from
no point to all. One pass over the points sums the normal equations of every rung, so a place costs
about a microsecond to score. The present place is a member of the pool, which makes the choice
reversible however rough the scores are.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from otsos._geometry import sphere
from otsos._mcmc.ladders import Ladder, build_ladders, locate, potentials_at
from otsos._mcmc.metropolis import log_uniform
from otsos._mcmc.site import Cell, Site
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._transport.cost import cost_matrix

_NUM_RUNGS = 48
_MAX_ATOMS, _POOL_WORK = 16, 1 << 17  # Large data sets get fewer atoms.
_MAX_DIM = 4  # Beyond it the linear model has too many terms, and places are picked unscored.
_BLIND_SHARE = 0.2  # Of the picks, those that ignore the scores.


class Host(NamedTuple):
    """The rival whose map follows the change of its points."""

    territory: Bool[Array, " n"]  # Its points, were the visited cell absent.
    center: Float[Array, "d d"]  # The map that fits them.


class Places(NamedTuple):
    """Proposed places; the first is the present one, if the cell is in use."""

    atoms: Float[Array, "r d"]
    potentials: Float[Array, " r"]
    costs: Float[Array, "r n"]
    log_proposal: Float[Array, " r"]


def noise_shapes(model: LogDensity, count: int) -> list[tuple[int, int]]:
    """Shapes of the standard normals that `propose_places` uses."""
    dim, n = model.x_columns.shape
    num_atoms = int(np.clip(_POOL_WORK // n, count, _MAX_ATOMS))
    return [(num_atoms, dim), (num_atoms, 2), (count, 2)]


def _log_evidence(system: Float[Array, "a a+b *batch"]) -> Float[Array, "*batch"]:
    """Marginal likelihood of a linear model with a standard normal prior, by elimination."""
    # Residuals lie in a tangent plane, so several columns of them have one degree fewer.
    freedom, total = max(system.shape[1] - len(system) - 1, 1), jnp.zeros_like(system[0, 0])
    while len(system):
        pivot = jnp.maximum(system[0, 0], 0) + 1
        explained = jnp.sum(system[0, len(system) :] ** 2, axis=0) / pivot
        total += (explained - freedom * jnp.log(pivot)) / 2
        system = system[1:, 1:] - system[1:, :1] * system[:1, 1:] / pivot
    return total


def _sums_by_slot(
    model: LogDensity,
    slots: Int[Array, "a n"],
    rival: Int[Array, " n"],
    is_open: Bool[Array, " n"],
    territory: Bool[Array, " n"],
    *,
    center: Float[Array, "d d"],
    params: Params,
) -> Float[Array, "a slot term"]:
    """For each slot, its points' normal equations, the fit that they forfeit, and their number."""
    n, dim = model.x.shape
    precision = model.power * model.noise.information(params.kappa, params.noise_shape, dim)
    mean = model.local.apply(center, model.x)
    system = model.local.normal_equations(center, model.x, sphere.project(mean, model.y))
    # Other rivals keep their maps, so their points forfeit the fit that they have.
    rivals = sphere.squared_chord(model.y, model.local.apply(params.maps[rival], model.x))
    forfeit = jnp.where(territory, 0, rivals - sphere.squared_chord(model.y, mean)) / 2
    terms = jnp.concatenate([system.reshape(-1, n), forfeit[None]]) * precision
    terms = (jnp.concatenate([terms, jnp.ones_like(terms[:1])]) * is_open).astype(jnp.float32).T
    return jax.lax.map(
        lambda slot: jax.ops.segment_sum(terms, slot, 2 * _NUM_RUNGS + 2, mode="promise_in_bounds"),
        slots,
    )


def _scores(
    rungs: Int[Array, "a n"], site: Site, host: Host, model: LogDensity, params: Params
) -> Float[Array, "a rung"]:
    """Roughly each place's log importance weight, given the first rung to take each point."""
    n, slots = len(model.x), rungs + host.territory * (_NUM_RUNGS + 1)
    add_up = functools.partial(_sums_by_slot, center=host.center, params=params)
    by_slot = model.sum_over_pairs(add_up, slots, site.rival, site.open, host.territory)
    # One product gives the sums over the points taken, and over those left to the host.
    up_to = np.triu(np.ones((_NUM_RUNGS + 1, _NUM_RUNGS), np.float32))
    parts = np.block([[up_to, 0 * up_to], [up_to, 1 - up_to]])
    sums = jnp.matmul(jnp.moveaxis(by_slot, 2, 0), parts, precision="highest")
    system = jax.eval_shape(model.local.normal_equations, host.center, model.x, model.y)
    evidence = _log_evidence(sums[:-2].reshape(*system.shape[:2], *sums.shape[1:]))
    forfeits, size = sums[-2:, :, :_NUM_RUNGS]
    alpha = model.prior.concentration
    log_prior = jnp.maximum(alpha * site.num_others - 1, 0) * jnp.log(n + 1 - size)
    log_likelihood = evidence[:, :_NUM_RUNGS] + evidence[:, _NUM_RUNGS:] + forfeits
    return jnp.nan_to_num(log_likelihood + log_prior)


def propose_places(
    noise: list[Array], cell: Cell, site: Site, host: Host, model: LogDensity, params: Params
) -> Places:
    """Pick places from a fresh pool. The scores may depend on nothing that the move changes."""
    atom_draws, shift_draws, pick_draws = noise
    kept = (jnp.arange(len(atom_draws)) == 0) & cell.active
    atoms = jnp.where(kept[:, None], cell.atom, sphere.normalize(atom_draws))
    costs = cost_matrix(model.x, atoms)
    entry = costs - site.envelope
    masses = 1 / entry.shape[1] + host.territory / (1 + host.territory.sum(dtype=entry.dtype))
    ladders = build_ladders(entry, masses / masses.sum(), model)
    own = locate(Ladder(*(field[:1] for field in ladders)), cell.potential[None], model)[0]
    own_rung = _NUM_RUNGS * jnp.where(own[0] < 1, own[0], 0)
    shifts = jnp.where(kept, own_rung % 1, jnp.exp(log_uniform(shift_draws)))
    levels = potentials_at(ladders, (jnp.arange(_NUM_RUNGS) + shifts[:, None]) / _NUM_RUNGS, model)

    scores = jnp.zeros_like(levels)
    if len(cell.atom) <= _MAX_DIM:
        needed, offered = ((v - ladders.knots[:, :1]).astype(jnp.float32) for v in (entry, levels))
        rungs = jnp.sum(offered[..., None] <= needed[:, None], axis=1, dtype=jnp.int32)
        scores = _scores(rungs, site, host, model, params)
    favour = (1 - _BLIND_SHARE) * scores.size * jax.nn.softmax(scores.ravel()) + _BLIND_SHARE

    bars = scores.size * jnp.exp(log_uniform(pick_draws))
    picks = jnp.sum(jnp.cumsum(favour)[:-1] < bars[:, None], axis=1)
    kept = kept[: len(picks)]
    picks = jnp.where(kept, own_rung.astype(picks.dtype), picks)
    rows, potentials = picks // _NUM_RUNGS, jnp.where(kept, cell.potential, levels.ravel()[picks])
    log_density = locate(Ladder(*(field[rows] for field in ladders)), potentials, model)[1]
    return Places(atoms[rows], potentials, costs[rows], log_density + jnp.log(favour[picks]))
