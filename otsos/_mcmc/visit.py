"""Moves of the partition in potential space, one cell at a time, which solve no transport.

A visit holds the other cells fixed and runs cheap proposals against an approximate prior. One
evaluation of the exact prior then accepts or undoes them all (delayed acceptance).

Empty cells hover just above the others' scores, where they would block every move. So a visit
carries them along at the same height, which is a shear with unit Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, ScalarLike

from otsos._geometry import sphere
from otsos._mcmc import reseed, walk
from otsos._mcmc.metropolis import log_uniform, normals, select
from otsos._mcmc.site import Cell, Outcome, Site
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._model.prior import log_prior_partition
from otsos._transport.cost import cell_scores, cost_matrix, lowest
from otsos._transport.weights import center


class _Exact(NamedTuple):
    """Parameters, with what takes a pass over all cells and points to know."""

    params: Params
    heights: Float[Array, " k"]  # Least excess of a cell's score over the best: 0 unless empty.
    log_prior: Float[Array, ""]


class _Tables(NamedTuple):
    costs: Float[Array, "k n"]
    pointwise: Float[Array, "k n"]


def _carried(exact: _Exact, visited: Bool[Array, " k"]) -> Bool[Array, " k"]:
    """The other cells that are empty, unless that would leave no rival."""
    others = exact.params.active & ~visited
    return others & (exact.heights > 0) & jnp.any(others & (exact.heights <= 0))


def _evaluate(
    params: Params,
    costs: Float[Array, "k n"],
    carried: Bool[Array, " k"],
    old_heights: Float[Array, " k"],
    model: LogDensity,
) -> _Exact:
    """Lift the carried cells back to their old heights, and evaluate the exact prior."""
    scores = cell_scores(costs, params.potentials, params.active)
    envelope = jnp.min(cell_scores(costs, params.potentials, params.active & ~carried), axis=0)
    heights = jnp.min(scores - envelope, axis=1)
    potentials = params.potentials + jnp.where(carried, heights - old_heights, 0)
    params, log_jacobian = model.derive_weights(
        params._replace(potentials=potentials), cell_scores(costs, potentials, params.active)
    )
    log_prior = log_prior_partition(params, model.prior) + log_jacobian
    return _Exact(params, jnp.where(carried, old_heights, heights), log_prior)


def _read(params: Params, tables: _Tables, j: Int[Array, ""]) -> Cell:
    fields = params.atoms, params.potentials, params.maps, params.noise_offsets, params.active
    return Cell(*(field[j] for field in (*fields, *tables)))


def _write(params: Params, cell: Cell, visited: Bool[Array, " k"]) -> Params:
    old = params.atoms, params.potentials, params.maps, params.noise_offsets, params.active
    new = tuple(jnp.broadcast_to(a, b.shape) for a, b in zip(cell, old, strict=False))
    atoms, potentials, maps, offsets, active = select(visited, new, old)
    return params._replace(
        atoms=atoms, potentials=potentials, maps=maps, noise_offsets=offsets, active=active
    )


def visit_cells(
    rng_key: PRNGKeyArray,
    params: Params,
    model: LogDensity,
    step_size: ScalarLike,
    *,
    walks: bool = True,
    reseed_share: float = 0.0,
) -> tuple[Params, Float[Array, ""], Float[Array, ""]]:
    """Walk every cell, and reseed each with some probability; return both acceptance rates too."""
    (k, dim), dtype = params.atoms.shape, params.atoms.dtype
    kinds = [False] * walks + [True] * (reseed_share > 0)
    walk_noise, reseed_noise, coins, pairs, lone_atom = normals(
        rng_key,
        dtype,
        (k, *walk.noise_shape(dim)),
        (k, *reseed.noise_shape(params, model)),
        (k, 2),
        (k * len(kinds) + 1, 2),
        (dim,),
    )
    # A single cell takes every point wherever its atom is, so the atom follows its prior.
    alone = params.active & (params.active.sum() == 1)
    atoms = jnp.where(alone[:, None], sphere.normalize(lone_atom), params.atoms)
    params, zero, index = params._replace(atoms=atoms), jnp.zeros((), dtype), jnp.arange(k)
    if k == 1:
        return params, zero + 1, zero + 1
    due = jnp.exp(log_uniform(coins)) < reseed_share

    def propose(exact: _Exact, tables: _Tables, j: Array, jump: Array) -> Outcome:
        params, others = exact.params, exact.params.active & (index != j)
        rivals = others & ~_carried(exact, index == j)
        envelope, best = lowest(cell_scores(tables.costs, params.potentials, rivals))
        fallback = jnp.sum(jnp.where(best == index[:, None], tables.pointwise, 0), axis=0)
        site, cell = Site(envelope, fallback, others.sum(dtype=dtype)), _read(params, tables, j)
        moves = {
            False: lambda: walk.walk(walk_noise[j], cell, site, model, step_size),
            True: lambda: reseed.reseed(reseed_noise[j], cell, site, model, params),
        }
        return jax.lax.switch(jump.astype(jnp.int32), [moves[kind] for kind in kinds])

    def visit(carry: tuple[_Exact, _Tables], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (exact, tables), (first, j, jump, pair) = carry, inputs
        params, visited = exact.params, index == j
        present = params.active[j]
        wanted = jnp.where(jump, due[j] & (present | (model.prior.log_prob_k is not None)), present)
        tried = wanted & ~first & jnp.any(params.active & ~visited)
        old = _read(params, tables, j)
        outcome = jax.lax.cond(
            tried, lambda: propose(exact, tables, j, jump), lambda: Outcome(old, zero, zero)
        )
        carried = _carried(exact, visited)

        def correct() -> tuple[_Exact, Array]:
            costs = jnp.where(visited[:, None], outcome.cell.costs, tables.costs)
            moved = _write(params, outcome.cell, visited)
            trial = _evaluate(moved, costs, carried, exact.heights, model)
            log_ratio = trial.log_prior - exact.log_prior - outcome.log_prior_change
            # The way back must carry the same cells.
            reversible = jnp.all(_carried(trial, visited) == carried)
            accept = first | (reversible & (log_uniform(pair) < log_ratio))
            return select(accept, trial, exact), accept

        # The first pass only evaluates the start, so the exact prior is compiled once.
        exact, accept = jax.lax.cond(
            first | (outcome.acceptance > 0), correct, lambda: (exact, jnp.asarray(False))
        )
        cell = select(accept, outcome.cell, old)
        tables = _Tables(
            tables.costs.at[j].set(cell.costs), tables.pointwise.at[j].set(cell.pointwise)
        )
        return (exact, tables), (tried, accept * outcome.acceptance)

    tables = _Tables(cost_matrix(model.x, params.atoms), model.pointwise(params, index[:, None]))
    order = jnp.append(0, jnp.repeat(index, len(kinds)))
    jumps = jnp.array([False, *kinds * k])
    inputs = jnp.arange(len(order)) == 0, order, jumps, pairs
    start = _Exact(params, jnp.zeros(k, dtype), zero), tables
    ((params, _, _), _), (tried, accepted) = jax.lax.scan(visit, start, inputs)
    walked, jumped = (jnp.mean(accepted, where=tried & kind) for kind in (~jumps, jumps))
    return params._replace(potentials=center(params.potentials, params.active)), walked, jumped
