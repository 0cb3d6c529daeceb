"""The sampler's moves, wrapped as BlackJAX sampling algorithms."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray, ScalarLike

from otsos._mcmc import paper
from otsos._mcmc.drift import drift_atoms
from otsos._mcmc.maps import update_maps
from otsos._mcmc.noise import update_noise
from otsos._mcmc.sweep import cells_of
from otsos._mcmc.visit import visit_cells
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._transport.cost import cell_scores, cost_matrix


class State(NamedTuple):
    """The state of every kernel.

    Attributes
    ----------
    position
        Parameters whose potentials solve for their weights.
    log_likelihood
        Their log-likelihood.
    """

    position: Params
    log_likelihood: Float[Array, ""]


class Info(NamedTuple):
    """What happened in one step.

    Attributes
    ----------
    acceptance_rate
        The share of the step's proposals that were accepted.
    failed_solves
        The number of proposals rejected because transport did not converge.
    """

    acceptance_rate: Float[Array, ""]
    failed_solves: Float[Array, ""]


def _algorithm(
    model: LogDensity, move: Callable[[PRNGKeyArray, Params], tuple]
) -> SamplingAlgorithm:
    if not isinstance(model, LogDensity):
        raise TypeError(f"logdensity must come from otsos.build_logdensity, not be {type(model)}")

    def init(position: Params, rng_key: PRNGKeyArray | None = None) -> State:
        position = Params(*map(jnp.asarray, position))
        model.check(position)
        # The log-density says which of weights and potentials is given; the other follows.
        if model.solver is None:
            costs = cost_matrix(model.x, position.atoms)
            scores = cell_scores(costs, position.potentials, position.active)
            position, _ = model.derive_weights(position, scores)
        else:
            position, _ = paper.solve(position, model)
        return State(position, model.log_likelihood(position))

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        model.check(state.position)
        position, rate, *failed = move(rng_key, state.position)
        info = Info(jnp.nan_to_num(rate), failed[0] if failed else jnp.zeros_like(rate))
        return State(position, model.log_likelihood(position)), info

    return SamplingAlgorithm(init, step)


def lie_maps(logdensity: LogDensity, step_size: ScalarLike = 1.0) -> SamplingAlgorithm:
    """Lie-exponential Metropolis for each cell's map, on SO(d) or SL(d).

    `step_size` is in units of 1 / sqrt(kappa times the number of points in the cell).
    """

    def move(key: PRNGKeyArray, params: Params) -> tuple:
        return paper.update_maps_lie(
            key, params, logdensity, cells_of(params, logdensity), step_size
        )

    return _algorithm(logdensity, move)


def noise_walk(logdensity: LogDensity, step_size: ScalarLike = 2.0) -> SamplingAlgorithm:
    """Random walks for log kappa and the noise's other parameters, shared or per cell.

    `step_size` is in units of 1 / sqrt(n).
    """

    def move(key: PRNGKeyArray, params: Params) -> tuple:
        return update_noise(key, params, logdensity, cells_of(params, logdensity), step_size)

    return _algorithm(logdensity, move)


def atom_walk(logdensity: LogDensity, step_size: ScalarLike = 0.05) -> SamplingAlgorithm:
    """A random walk for each atom under fixed weights, with a transport solve for each.

    `step_size` is in radians.
    """

    def move(key: PRNGKeyArray, params: Params) -> tuple:
        targets, used = jnp.arange(len(params.atoms)), params.active
        params, rates, failed = paper.update_partition(
            key, params, logdensity, targets, step_size, 1.0
        )
        return params, jnp.mean(rates, where=used), failed

    return _algorithm(logdensity, move)


def dirichlet_weights(logdensity: LogDensity, step_size: ScalarLike = 0.02) -> SamplingAlgorithm:
    """Metropolis-Hastings for the weights p under fixed atoms, with one transport solve.

    The proposal is Dirichlet(p / step_size^2 + the prior's concentration).
    """

    def move(key: PRNGKeyArray, params: Params) -> tuple:
        targets = jnp.array([len(params.atoms)])
        params, rates, failed = paper.update_partition(
            key, params, logdensity, targets, 0.0, step_size
        )
        return params, rates[0], failed

    return _algorithm(logdensity, move)


def boundary_walk(logdensity: LogDensity, step_size: ScalarLike = 3.0) -> SamplingAlgorithm:
    """A random walk for each cell's atom and potential together, which solves no transport.

    `step_size` is about the number of points that a proposal moves across a boundary.
    """

    def move(key: PRNGKeyArray, params: Params) -> tuple:
        params, accepted = visit_cells(key, params, logdensity, step_size)
        return params, accepted.walks

    return _algorithm(logdensity, move)


def joint_drift(logdensity: LogDensity, step_size: ScalarLike = 0.1) -> SamplingAlgorithm:
    """Shift and spread all atoms together, with potentials that keep the cells nearly in place.

    It solves no transport, and pays on regional data. `step_size` is in radians.
    """
    return _algorithm(logdensity, lambda key, p: drift_atoms(key, p, logdensity, step_size))


def reseed(logdensity: LogDensity) -> SamplingAlgorithm:
    """Try to plant each cell anew with a map fitted to its points, without solving transport.

    One rival's map is refitted too, so the move can split and merge cells. If the log-density has
    a `max_k`, it also adds and removes them.
    """

    def move(key: PRNGKeyArray, params: Params) -> tuple:
        params, accepted = visit_cells(key, params, logdensity, 1.0, walks=False, reseed_share=1.0)
        return params, accepted.reseeds

    return _algorithm(logdensity, move)


def gauss_newton_maps(logdensity: LogDensity) -> SamplingAlgorithm:
    """Metropolis-Hastings for each cell's map, proposing from its data. It needs no tuning."""
    return _algorithm(
        logdensity, lambda key, p: update_maps(key, p, logdensity, cells_of(p, logdensity))
    )
