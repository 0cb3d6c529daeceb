"""Moves of the partition in potential space, one cell at a time, which solve no transport.

A visit holds the other cells fixed and runs cheap proposals against an approximate prior. One
evaluation of the exact prior then accepts or undoes them all (delayed acceptance).

Empty and tiny cells sit just at the surface of the others' scores, where they would block every
move. So a visit carries them along at the same height, which is a shear with unit Jacobian.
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

_MEAN_CARRIED_SIZE = 4.0


class Acceptance(NamedTuple):
    """Shares of proposals accepted; NaN if there were none."""

    walks: Float[Array, ""]
    weighted_walks: Float[Array, ""]  # By the cells' weights, since large cells mix slowest.
    reseeds: Float[Array, ""]


class _Exact(NamedTuple):
    """Parameters, with what takes a pass over all cells and points to know."""

    params: Params
    cells: Int[Array, " n"]
    sizes: Int[Array, " k"]
    log_prior: Float[Array, ""]


def _carried(exact: _Exact, visited: Bool[Array, " k"], limit: Array) -> Bool[Array, " k"]:
    """The other cells with at most `limit` points, unless that would leave no rival."""
    others = exact.params.active & ~visited
    return others & (exact.sizes <= limit) & jnp.any(others & (exact.sizes > limit))


def _heights(params: Params, costs: Float[Array, "k n"], carried: Array) -> Float[Array, " k"]:
    """The least excess of each cell's score over the best of the cells that are not carried."""
    envelope = jnp.min(cell_scores(costs, params.potentials, params.active & ~carried), axis=0)
    return jnp.min(cell_scores(costs, params.potentials) - envelope, axis=1)


def _evaluate(params: Params, costs: Float[Array, "k n"], model: LogDensity) -> _Exact:
    scores = cell_scores(costs, params.potentials, params.active)
    params, log_jacobian = model.derive_weights(params, scores)
    cells = lowest(scores)[1]
    sizes = jnp.sum(cells == jnp.arange(len(costs))[:, None], axis=1, dtype=jnp.int32)
    return _Exact(params, cells, sizes, log_prior_partition(params, model.prior) + log_jacobian)


def _read(params: Params, costs: Float[Array, "k n"], j: Int[Array, ""]) -> Cell:
    fields = params.atoms, params.potentials, params.maps, params.noise_offsets, params.active
    return Cell(*(field[j] for field in (*fields, costs)))


def _write(params: Params, cell: Cell, visited: Bool[Array, " k"]) -> Params:
    old = params.atoms, params.potentials, params.maps, params.noise_offsets, params.active
    new = tuple(jnp.broadcast_to(a, b.shape) for a, b in zip(cell, old, strict=False))
    atoms, potentials, maps, offsets, active = select(visited, new, old)
    return params._replace(
        atoms=atoms, potentials=potentials, maps=maps, noise_offsets=offsets, active=active
    )


def _site(exact: _Exact, costs: Float[Array, "k n"], visited: Array, carried: Array) -> Site:
    params, others = exact.params, exact.params.active & ~visited
    envelope, rival = lowest(cell_scores(costs, params.potentials, others & ~carried))
    return Site(envelope, rival, ~carried[exact.cells], others.sum(dtype=envelope.dtype))


def visit_cells(
    rng_key: PRNGKeyArray,
    params: Params,
    model: LogDensity,
    step_size: ScalarLike,
    *,
    walks: bool = True,
    reseed_share: float = 0.0,
) -> tuple[Params, Acceptance]:
    """Walk every cell, and reseed each with some probability."""
    (k, dim), dtype = params.atoms.shape, params.atoms.dtype
    kinds = [False] * walks + [True] * (reseed_share > 0)
    walk_noise, coins, pairs, limits, lone_atom, *reseed_noise = normals(
        rng_key,
        dtype,
        (k, *walk.noise_shape(dim)),
        (k, 2),
        (k * len(kinds) + 1, 2),
        (k * len(kinds) + 1,),
        (dim,),
        *((k, *shape) for shape in reseed.noise_shapes(params, model)),
    )
    # A single cell takes every point wherever its atom is, so the atom follows its prior.
    alone = params.active & (params.active.sum() == 1)
    atoms = jnp.where(alone[:, None], sphere.normalize(lone_atom), params.atoms)
    params, zero, index = params._replace(atoms=atoms), jnp.zeros((), dtype), jnp.arange(k)
    if k == 1:
        return params, Acceptance(*[zero + jnp.nan] * 3)
    due = jnp.exp(log_uniform(coins)) < reseed_share

    def propose(exact: _Exact, costs: Array, j: Array, jump: Array, carried: Array) -> Outcome:
        site, cell = _site(exact, costs, index == j, carried), _read(exact.params, costs, j)
        draws = [part[j] for part in reseed_noise]
        moves = {
            False: lambda: walk.walk(walk_noise[j], cell, site, model, exact.params, step_size),
            True: lambda: reseed.reseed(draws, cell, site, model, exact.params),
        }
        return jax.lax.switch(jump.astype(jnp.int32), [moves[kind] for kind in kinds])

    def visit(carry: tuple[_Exact, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (exact, costs), (first, j, jump, pair, limit) = carry, inputs
        params, visited = exact.params, index == j
        present = params.active[j]
        wanted = jnp.where(jump, due[j] & (present | (model.prior.log_prob_k is not None)), present)
        tried = wanted & ~first & jnp.any(params.active & ~visited)
        old, carried = _read(params, costs, j), _carried(exact, visited, limit)
        outcome = jax.lax.cond(
            tried,
            lambda: propose(exact, costs, j, jump, carried),
            lambda: Outcome(old, params.maps, zero, zero),
        )

        def correct() -> tuple[_Exact, Array]:
            new_costs = jnp.where(visited[:, None], outcome.cell.costs, costs)
            moved = _write(params._replace(maps=outcome.maps), outcome.cell, visited)
            lift = jax.lax.cond(
                carried.any(),
                lambda: _heights(moved, new_costs, carried) - _heights(params, costs, carried),
                lambda: jnp.zeros(k, dtype),
            )
            potentials = moved.potentials + jnp.where(carried, lift, 0)
            trial = _evaluate(moved._replace(potentials=potentials), new_costs, model)
            # The proposals took the carried cells' points as settled, and so must the way back.
            free = ~carried[exact.cells] & ~carried[trial.cells]
            reversible = jnp.all(free | (trial.cells == exact.cells))
            reversible &= jnp.all(_carried(trial, visited, limit) == carried)
            log_ratio = trial.log_prior - exact.log_prior - outcome.log_prior_change
            accept = first | (reversible & (log_uniform(pair) < log_ratio))
            return select(accept, trial, exact), accept

        # The first pass only evaluates the start, so the exact prior is compiled once.
        exact, accept = jax.lax.cond(
            first | (outcome.acceptance > 0), correct, lambda: (exact, jnp.asarray(False))
        )
        costs = costs.at[j].set(jnp.where(accept, outcome.cell.costs, old.costs))
        return (exact, costs), (tried, accept * outcome.acceptance, jnp.exp(params.log_weights[j]))

    costs = cost_matrix(model.x, params.atoms)
    order = jnp.append(0, jnp.repeat(index, len(kinds)))
    jumps = jnp.array([False, *kinds * k])
    # The limit varies, because carrying a cell fails if that changes which points it holds.
    inputs = jnp.arange(len(order)) == 0, order, jumps, pairs, _MEAN_CARRIED_SIZE * limits**2
    blank = _Exact(params, jnp.zeros(len(model.x), jnp.int32), jnp.zeros(k, jnp.int32), zero)
    (exact, _), (tried, accepted, weights) = jax.lax.scan(visit, (blank, costs), inputs)
    counts = jnp.stack([~jumps, ~jumps * weights, jumps]) * tried
    params = exact.params._replace(potentials=center(exact.params.potentials, exact.params.active))
    return params, Acceptance(*(jnp.sum(counts * accepted, axis=1) / counts.sum(axis=1)))
