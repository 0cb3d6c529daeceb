"""Visit the cells in turn, changing one atom z_j and its potential psi_j. No transport is solved.

The potentials determine the weights p in closed form, so the sampler moves them and not p. Their
prior is Dirichlet(p; alpha) |dp / dpsi|, which takes a pass over all cells and points. A visit
therefore uses a rough prior that treats the m other cells as one. With s_i their soft minimum
score at x_i, the cell's share of x_i and its weight are

    q_i = sigmoid((psi_j - c(x_i, z_j) + s_i) / omega),    p_j = mean(q_i).

The rough prior makes z_j uniform and p_j Beta(alpha, m alpha). As a density of psi_j it has the
further factor dp_j / dpsi_j = B / (n omega), where B = sum(q_i (1 - q_i)) is the size of the band
of points along the cell's boundary.

A visit takes several Metropolis-Hastings steps with one kind of proposal, whose target is the rough
prior times the likelihood. Together they are reversible for that target. So their end point is
kept with probability min(1, r(end) / r(start)), r = exact prior / rough prior, which restores the
exact target. This is the surrogate transition of Liu (2001), Monte Carlo Strategies in Scientific
Computing, section 9.4.3.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, ScalarLike

from otsos._backend.compile import as_one_kernel
from otsos._geometry.sums import softmin
from otsos._mcmc.metropolis import Draws, Law, draw, select, uniform
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, Partition, partition_of
from otsos._model.prior import log_prior_slots
from otsos._transport.cost import cell_scores, cost_matrix, lowest
from otsos._transport.weights import center


class Cell(NamedTuple):
    """The visited cell."""

    atom: Float[Array, " d"]
    potential: Float[Array, ""]
    costs: Float[Array, " n"]  # c(x_i, z_j)
    active: Bool[Array, ""]


class Rivals(NamedTuple):
    """The other cells, which a visit holds fixed."""

    number: Float[Array, ""]  # m
    soft_minimum: Float[Array, " n"]  # s_i
    minimum: Float[Array, " n"]  # The cell takes the points where its score is below this,
    nearest: Int[Array, " n"]  # and leaves the others to these cells.


class Portion(NamedTuple):
    """What the entropic plan gives the visited cell."""

    weight: Float[Array, ""]  # p_j
    rest: Float[Array, ""]  # 1 - p_j, without cancellation.
    band: Float[Array, " n"]  # q_i (1 - q_i)
    band_size: Float[Array, ""]  # B


class Proposal(NamedTuple):
    """A way to change the visited cell.

    `propose(draws, cell, shares, rivals)` gives the new cell. `log_hastings(draws, old, new,
    rivals)` gives log q(old | new) - log q(new | old) from the two (cell, shares) pairs, for
    densities over the uniform law of the atom and the cell's *weight*.
    """

    laws: dict[str, Law]  # Of the random numbers that one proposal uses.
    propose: Callable[[Draws, Cell, Portion, Rivals], Cell]
    log_hastings: Callable[[Draws, tuple[Cell, Portion], tuple[Cell, Portion], Rivals], Array]
    changes_k: bool = False  # Whether it may add or remove the cell.


class Likelihood(NamedTuple):
    """A log-likelihood of the labels that can be updated as one cell changes.

    `start(cells)` gives a tally, and `value(tally)` the log-likelihood, up to a constant.
    `updater(j, rivals)` gives a function from (tally, old cells, new cells) to the new tally.
    """

    start: Callable[[Array], Any]
    updater: Callable[[Array, Rivals], Callable[[Any, Array, Array], Any]]
    value: Callable[[Any], Array]
    plain: bool = False  # Whether its arithmetic suits `as_one_kernel`.


class _Point(NamedTuple):
    cell: Cell
    shares: Portion
    log_prior: Float[Array, ""]  # The rough one, over the weight.
    cells: Int[Array, " n"]
    tally: Any
    log_likelihood: Float[Array, ""]


def _shares(cell: Cell, rivals: Rivals, model: LogDensity, n: ScalarLike) -> Portion:
    log_odds = (cell.potential - cell.costs + rivals.soft_minimum) * (1 / model.omega)
    odds = jnp.exp(-jnp.abs(log_odds))
    major = model.counted / (1 + odds)
    share = jnp.where(log_odds > 0, major, odds * major)
    rest = jnp.where(log_odds > 0, odds * major, major)
    band = odds * major * major
    return Portion(share.sum() / n, rest.sum() / n, band, band.sum())


def _walk(
    draws: Draws,
    start: tuple[Cell, Int[Array, " n"], Any],
    j: Int[Array, ""],
    rivals: Rivals,
    model: LogDensity,
    likelihood: Likelihood,
    proposal: Proposal,
) -> tuple[_Point, Float[Array, ""], Float[Array, ""]]:
    """The steps of one visit: their end, the rough prior's log ratio, and the share accepted."""
    alpha, others = model.prior.concentration, rivals.number.astype(jnp.int32)
    beta, update = alpha * rivals.number, likelihood.updater(j, rivals)
    n = model.counted.sum()
    absent = present = jnp.zeros_like(alpha)
    if proposal.changes_k:
        absent = log_prior_slots(others, model.prior)
        present = log_prior_slots(others + 1, model.prior)
        present += gammaln(alpha + beta) - gammaln(alpha) - gammaln(beta)

    def locate(cell: Cell, cells: Array, tally: Any) -> _Point:
        shares = _shares(cell, rivals, model, n)
        log_beta = (alpha - 1) * jnp.log(shares.weight) + (beta - 1) * jnp.log(shares.rest)
        log_prior = jnp.where(cell.active, present + log_beta, absent)
        return _Point(cell, shares, log_prior, cells, tally, likelihood.value(tally))

    def step(old: _Point, draws: Draws) -> tuple[_Point, Array]:
        cell = proposal.propose(draws, old.cell, old.shares, rivals)
        inside = cell.active & (cell.costs - cell.potential < rivals.minimum)
        cells = jnp.where(inside, j, rivals.nearest)
        new = locate(cell, cells, update(old.tally, old.cells, cells))
        log_ratio = new.log_likelihood - old.log_likelihood + new.log_prior - old.log_prior
        log_ratio += proposal.log_hastings(draws, old[:2], new[:2], rivals)
        # A weight that has underflowed has no density.
        accept = jnp.isfinite(new.log_prior) & (jnp.log(draws["accept"]) < log_ratio)
        return select(accept, new, old), accept & (old.cell.active | cell.active)

    def over_potential(point: _Point) -> Array:
        slope = point.shares.band_size / (n * model.omega)
        return point.log_prior + jnp.where(point.cell.active, jnp.log(slope), 0)

    first = locate(*start)
    last, accepted = jax.lax.scan(step, first, draws)
    return last, over_potential(last) - over_potential(first), accepted.mean(dtype=alpha.dtype)


def visit_cells(
    rng_key: PRNGKeyArray,
    partition: Partition,
    model: LogDensity,
    likelihood: Likelihood,
    proposal: Proposal,
    num_steps: int,
    due: Bool[Array, " k"],
    extra: Draws | None = None,
) -> tuple[Partition, Any, Float[Array, " k"]]:
    """Visit the cells that are `due`, where they have a rival.

    Returns the partition, its tally, and the share of each cell's proposals that took effect,
    which is NaN if it had no visit. `extra` holds one further input to the proposal for each cell.
    """
    k, dtype = len(due), partition.atoms.dtype
    slots = jnp.arange(k, dtype=jnp.int32)
    draws = draw(rng_key, dtype, (k, num_steps), accept=uniform(), keep=uniform(), **proposal.laws)
    draws |= {name: jnp.tile(values[:, None], num_steps) for name, values in (extra or {}).items()}

    def exact(partition: Partition, costs: Array) -> tuple[Partition, Array]:
        scores = cell_scores(costs, partition.potentials, partition.active)
        return model.weigh(partition, scores, same_k=not proposal.changes_k)

    def visit(state: tuple, costs: Array, j: Array, draws: Draws) -> tuple[tuple, Array, Array]:
        partition, log_prior, cells, tally = state
        others = partition.active & (slots != j)
        scores = cell_scores(costs, partition.potentials, others)
        rivals = Rivals(others.sum(dtype=dtype), softmin(scores, model.omega)[2], *lowest(scores))
        cell = Cell(partition.atoms[j], partition.potentials[j], costs[j], partition.active[j])
        end, rough_ratio, rate = _walk(
            draws, (cell, cells, tally), j, rivals, model, likelihood, proposal
        )

        def correct() -> tuple[tuple, Array, Array]:
            mine = slots == j
            moved = partition._replace(
                atoms=jnp.where(mine[:, None], end.cell.atom, partition.atoms),
                potentials=jnp.where(mine, end.cell.potential, partition.potentials),
                active=jnp.where(mine, end.cell.active, partition.active),
            )
            moved, new_log_prior = exact(moved, jnp.where(mine[:, None], end.cell.costs, costs))
            keep = jnp.log(draws["keep"][0]) < new_log_prior - log_prior - rough_ratio
            new = moved, new_log_prior, end.cells, end.tally
            return select(keep, (new, end.cell.costs, rate), (state, cell.costs, 0 * rate))

        return jax.lax.cond(rate > 0, correct, lambda: (state, cell.costs, rate))

    def turn(carry: tuple[tuple, Array], inputs: tuple[Array, Draws]) -> tuple[tuple, Array]:
        (state, costs), (j, draws) = carry, inputs
        state, row, rate = jax.lax.cond(
            due[j] & jnp.any(state[0].active & (slots != j)),
            lambda: visit(state, costs, j, draws),
            lambda: (state, costs[j], jnp.asarray(jnp.nan, dtype)),
        )
        return (state, jax.lax.dynamic_update_index_in_dim(costs, row, j, 0)), rate

    costs = cost_matrix(model.x, partition.atoms)
    cells = lowest(cell_scores(costs, partition.potentials, partition.active))[1]
    start = *exact(partition, costs), cells, likelihood.start(cells)
    loop = functools.partial(jax.lax.scan, turn, (start, costs), (slots, draws))
    visited = as_one_kernel(loop, known_plain=True) if likelihood.plain else loop()
    ((partition, _, _, tally), _), rates = visited
    partition = partition._replace(potentials=center(partition.potentials, partition.active))
    return partition, tally, rates


def visit_with_maps_held(
    rng_key: PRNGKeyArray,
    params: Params,
    model: LogDensity,
    proposal: Proposal,
    num_steps: int,
    due: Bool[Array, " k"],
) -> tuple[Params, Float[Array, " k"]]:
    """`visit_cells` under the exact likelihood, given the maps and the noise."""

    def updater(j: Array, rivals: Rivals) -> Callable[[Array, Array, Array], Array]:
        gain = model.pointwise(params, j[None]) - model.pointwise(params, rivals.nearest)

        def update(total: Array, old: Array, new: Array) -> Array:
            return total + jnp.sum(jnp.where(new == j, gain, -gain), where=new != old)

        return update

    zero = jnp.zeros_like(model.power)
    likelihood = Likelihood(lambda _: zero, updater, lambda total: model.power * total)
    partition, _, rates = visit_cells(
        rng_key, partition_of(params), model, likelihood, proposal, num_steps, due
    )
    return params._replace(**partition._asdict()), rates
