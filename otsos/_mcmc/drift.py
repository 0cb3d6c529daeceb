"""Shift and spread all atoms together, which on regional data hardly moves a boundary.

On a plane, cells do not change when the atoms are translated, or scaled along with the scores. On
a patch of the sphere only the boundaries' curvature does. Visits to single cells take thousands of
sweeps to explore those directions, and this move takes a few.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, ScalarLike

from otsos._geometry import sphere
from otsos._mcmc.metropolis import log_uniform, normals, select
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._model.prior import log_prior_partition
from otsos._transport.cost import cell_scores, cost_matrix, lowest
from otsos._transport.weights import center

_NUM_STEPS = 3


def _log_area(tangents: Float[Array, "k d"]) -> Float[Array, " k"]:
    """How the exponential map changes area; minus infinity past the antipode."""
    angle = sphere.norm(tangents)
    log_ratio = (tangents.shape[-1] - 2) * jnp.log(jnp.abs(jnp.sin(angle)) / angle)
    return jnp.where(angle < jnp.pi, log_ratio, -jnp.inf)


def drift_atoms(
    rng_key: PRNGKeyArray, params: Params, model: LogDensity, step_size: ScalarLike
) -> tuple[Params, Float[Array, ""]]:
    """Take a few Metropolis steps; return the share accepted too."""
    (k, dim), dtype, active = params.atoms.shape, params.atoms.dtype, params.active
    if k == 1:
        return params, jnp.full((), jnp.nan, dtype)
    # Scores are held where the covariates are dense, since that is where boundaries pass most.
    offsets = sphere.squared_chord(model.x, model.x.mean(axis=0))
    density = jax.nn.softmax(-2 * offsets / (offsets.mean() + jnp.finfo(dtype).tiny))
    # The speck picks a pole for covariates that balance exactly.
    pole = sphere.normalize(jnp.sum(model.x_columns * density, axis=1) + 1e-6 * model.x[0])

    def step(carry: tuple[Params, Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, Array]:
        (current, mean_costs, log_density), (first, noise) = carry, inputs
        # The first pass only evaluates the start, so the density is compiled once.
        length = jnp.where(first, 0, step_size * jnp.exp(noise[0]))
        log_scale, shift = length * noise[1] / 2, length * sphere.project(pole, noise[4:])
        tangents = sphere.log_map(pole, current.atoms)
        middle = jnp.mean(tangents, axis=0, where=active[:, None])
        moved = middle + shift + jnp.exp(log_scale) * (tangents - middle)
        atoms = select(active & ~first, sphere.exp_map(pole, moved), current.atoms)
        costs = cost_matrix(model.x, atoms)
        new_means = jnp.sum(costs * density, axis=1)
        potentials = new_means - jnp.exp(log_scale) * (mean_costs - current.potentials)
        potentials = jnp.where(first, current.potentials, center(potentials, active))

        scores = cell_scores(costs, potentials, active)
        trial, log_jacobian = model.derive_weights(
            current._replace(atoms=atoms, potentials=potentials), scores
        )
        log_likelihood = model.power * model.pointwise(trial, lowest(scores)[1]).sum()
        new = log_likelihood + log_prior_partition(trial, model.prior) + log_jacobian
        # Each cell but one scales d - 1 coordinates of its atom, and its potential.
        log_volume = (active.sum(dtype=dtype) - 1) * dim * log_scale
        log_volume += jnp.sum(_log_area(moved) - _log_area(tangents), where=active)
        accept = first | (log_uniform(noise[2:4]) < new - log_density + log_volume)
        return select(accept, (trial, new_means, new), carry), accept

    inputs = jnp.arange(_NUM_STEPS + 1) == 0, *normals(rng_key, dtype, (_NUM_STEPS + 1, dim + 4))
    start = params, jnp.zeros(k, dtype), jnp.zeros((), dtype)
    (params, _, _), accepted = jax.lax.scan(step, start, inputs)
    return params, accepted[1:].mean(dtype=dtype)
