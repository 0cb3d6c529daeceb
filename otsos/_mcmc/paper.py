"""The paper's Metropolis-Hastings moves, on BlackJAX. Each partition move solves transport."""

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.random_walk import RWState
from jaxtyping import Array, Float, Int, PRNGKeyArray, ScalarLike

from otsos._geometry import sphere
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, cell_noise
from otsos._model.prior import log_dirichlet
from otsos._model.regression import point_noise
from otsos._transport.sinkhorn import sinkhorn
from otsos._transport.weights import center


def update_maps_lie(
    rng_key: PRNGKeyArray,
    params: Params,
    model: LogDensity,
    cells: Int[Array, " n"],
    step_size: ScalarLike,
) -> tuple[Params, Float[Array, ""]]:
    """Multiply each map by the exponential of a Gaussian element of its Lie algebra."""
    local, (k, dim), dtype = model.local, params.atoms.shape, params.atoms.dtype
    members = (cells == jnp.arange(k)[:, None]).astype(dtype) * model.power
    information = model.noise.information(*cell_noise(params), dim) * members.sum(axis=1)

    def update(key: PRNGKeyArray, matrix: Array, weights: Array, scale: Array) -> tuple:
        def log_density(matrix: Array) -> Array:
            mean = local.apply(matrix, model.x)
            kernel = model.noise.log_kernel(model.y, mean, *point_noise(params, cells), model.frame)
            prior = jnp.where(model.prior.flat_maps, 0, local.log_prior(matrix))
            return jnp.sum(weights * kernel) + prior

        def propose(key: PRNGKeyArray, matrix: Array) -> Array:
            return local.lie_step(matrix, scale * jax.random.normal(key, matrix.shape, dtype))

        kernel = blackjax.rmh(log_density, propose)
        state, info = kernel.step(key, kernel.init(matrix))
        return state.position, info.acceptance_rate

    scales = jnp.minimum(step_size / jnp.sqrt(1 + information), 2)
    maps, rates = jax.vmap(update)(jax.random.split(rng_key, k), params.maps, members, scales)
    return params._replace(maps=maps), jnp.mean(rates, where=params.active)


def solve(params: Params, model: LogDensity) -> tuple[Params, Array]:
    """Set the potentials that solve for the weights, and say whether the solve converged."""
    solver = model.solver or sinkhorn
    weights = jnp.exp(params.log_weights)
    solution = solver(model.x, params.atoms, weights, model.omega, params.potentials)
    return params._replace(
        potentials=center(solution.potentials, params.active)
    ), solution.converged


def _proposal_concentration(params: Params, model: LogDensity, step_size: ScalarLike) -> Array:
    # Adding the prior's concentration lets a tiny weight grow again.
    return jnp.exp(params.log_weights) / step_size**2 + model.prior.concentration


def update_partition(
    rng_key: PRNGKeyArray,
    params: Params,
    model: LogDensity,
    targets: Int[Array, " step"],
    atom_step: ScalarLike,
    weight_step: ScalarLike,
) -> tuple[Params, Float[Array, " step"], Float[Array, ""]]:
    """One proposal for each target: an atom's index, or k for the weights.

    Returns each proposal's acceptance probability, and the number of solves that failed.
    """
    (k, dim), dtype = params.atoms.shape, params.atoms.dtype

    def update(state: RWState, inputs: tuple[Array, Array]) -> tuple:
        (atom_key, weight_key, accept_key), target = jax.random.split(inputs[0], 3), inputs[1]
        old: Params = state.position
        atoms = sphere.normalize(old.atoms + atom_step * jax.random.normal(atom_key, (dim,), dtype))
        concentration = _proposal_concentration(old, model, weight_step)
        log_gammas = jax.random.loggamma(weight_key, concentration, dtype=dtype)
        log_weights = jax.nn.log_softmax(jnp.where(old.active, log_gammas, -jnp.inf))
        moved = old._replace(
            atoms=jnp.where((jnp.arange(k) == target)[:, None], atoms, old.atoms),
            log_weights=jnp.where(target == k, log_weights, old.log_weights),
        )
        proposal, converged = solve(moved, model)

        def log_density(params: Params) -> Array:
            return jnp.where(converged, model.solved(params), -jnp.inf)

        def log_proposal(start: RWState, end: RWState) -> Array:
            concentration = _proposal_concentration(start.position, model, weight_step)
            density = log_dirichlet(end.position.log_weights, concentration, old.active)
            return jnp.where(target == k, density, 0)

        kernel = blackjax.rmh(log_density, lambda *_: proposal, log_proposal)
        state, info = kernel.step(accept_key, state)
        return state, (info.acceptance_rate, ~converged)

    inputs = jax.random.split(rng_key, len(targets)), targets
    outcomes: tuple[Array, Array]
    state, outcomes = jax.lax.scan(update, RWState(params, model.solved(params)), inputs)
    return state.position, outcomes[0], outcomes[1].sum(dtype=dtype)
