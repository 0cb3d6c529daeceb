"""Plant a cell anew anywhere. If k is inferred, this also adds and removes cells.

Target: the posterior of (z_j, psi_j) and of whether cell j is in use, given all else. A cell that
is not in use first draws its map and its noise from their priors, which is a Gibbs step. `visit.py`
defines the m rivals' soft minimum s_i, the weight p_j and the rough prior under which these steps
are taken; it then corrects for that prior. L is the likelihood.

Proposal, whatever the state: with k inferred, half the time no cell. Otherwise z_j is uniform, and
psi_j is the least of m independent thresholds c(x_i, z_j) - s_i + omega l, with i uniform and l
standard logistic. One threshold's distribution function is exactly p_j, as a function of psi_j. So
p_j is the least of m uniform numbers: it is Beta(1, m), and has the prior's mean.

The ratio of this independence sampler is W' / W, where P(m) is the prior probability of one given
set of m cells being in use, and
    W = L P(m + 1) Beta(p_j; alpha, m alpha) / Beta(p_j; 1, m)    with the cell,
    W = L P(m)                                                    without it.

Reference: Carlin and Chib (1995), Journal of the Royal Statistical Society B 57, 473.
"""

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax.scipy.special import logit
from jaxtyping import Array, Bool, PRNGKeyArray

from otsos._geometry import sphere
from otsos._mcmc.metropolis import Draws, draw, normal, select, uniform
from otsos._mcmc.move import Info, as_algorithm, move, report
from otsos._mcmc.visit import Cell, Portion, Proposal, Rivals, visit_with_maps_held
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._model.simulation import prior_maps
from otsos._transport.cost import cost

_NUM_STEPS = 8
_CELLS_A_STEP = 4  # On average.


def replant(model: LogDensity, k: int) -> Proposal:
    """The proposal above, among `k` slots."""
    dim, n, fixed_k = len(model.x_columns), model.counted.sum(), model.prior.log_prob_k is None

    def propose(draws: Draws, cell: Cell, shares: Portion, rivals: Rivals) -> Cell:
        atom = sphere.normalize(draws["atom"])
        costs, points = cost(model.x, atom), (n * draws["points"]).astype(jnp.int32)
        thresholds = costs[points] - rivals.soft_minimum[points] + model.omega * logit(draws["l"])
        potential = jnp.min(thresholds, where=jnp.arange(k) < rivals.number, initial=jnp.inf)
        return Cell(atom, potential, costs, fixed_k | (draws["in_use"] < 0.5))

    def log_hastings(draws: Draws, old: tuple, new: tuple, rivals: Rivals) -> Array:
        def log_proposal(cell: Cell, shares: Portion) -> Array:
            log_beta = jnp.log(rivals.number) + (rivals.number - 1) * jnp.log(shares.rest)
            return jnp.where(cell.active, log_beta, 0)

        return log_proposal(*old) - log_proposal(*new)

    laws = {
        "atom": normal(dim),
        "points": uniform(k),
        "l": uniform(k),
        "in_use": uniform(),
    }
    return Proposal(laws, propose, log_hastings, changes_k=not fixed_k)


def choose_slots(
    uniforms: Array, active: Bool[Array, " k"], model: LogDensity
) -> Bool[Array, " k"]:
    """A few slots to replant, chosen without regard to anything that replanting changes."""
    if model.prior.log_prob_k is None:
        return active & (uniforms * active.sum() < _CELLS_A_STEP)
    return uniforms * len(active) < _CELLS_A_STEP


@move("reseed", proposals=_NUM_STEPS)
def reseed(logdensity: LogDensity) -> SamplingAlgorithm:
    """Try to plant a few cells anew, anywhere, without solving transport.

    If the log-density has a `max_k`, it also adds and removes cells.
    """

    def update(rng_key: PRNGKeyArray, params: Params) -> tuple[Params, Info]:
        (k, num_offsets), dtype = params.noise_offsets.shape, params.atoms.dtype
        if k == 1:
            return params, report(jnp.zeros((), dtype))
        spare_key, visit_key = jax.random.split(rng_key)
        laws = {"map": normal(*params.maps.shape[1:]), "offsets": normal(num_offsets)}
        draws = draw(spare_key, dtype, (k,), slot=uniform(), **laws)
        if logdensity.prior.log_prob_k is not None:
            maps = prior_maps(logdensity, draws["map"])
            offsets = logdensity.prior.noise_spread * draws["offsets"]
            maps, offsets = select(
                params.active, (params.maps, params.noise_offsets), (maps, offsets)
            )
            params = params._replace(maps=maps, noise_offsets=offsets)
        due = choose_slots(draws["slot"], params.active, logdensity)
        params, rates = visit_with_maps_held(
            visit_key, params, logdensity, replant(logdensity, k), _NUM_STEPS, due
        )
        return params, report(jnp.nanmean(rates))

    return as_algorithm(logdensity, update)
