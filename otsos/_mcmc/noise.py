"""Random walks for kappa, the noise's shape, and each cell's offsets from them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, ScalarLike

from otsos._mcmc.metropolis import log_uniform, normals, select
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, has_local_noise
from otsos._model.prior import log_prior_noise
from otsos._model.regression import log_response_density, mean_directions

_STEPS_PER_PARAMETER = 5


def update_noise(
    rng_key: PRNGKeyArray,
    params: Params,
    model: LogDensity,
    cells: Int[Array, " n"],
    step_size: ScalarLike,
) -> tuple[Params, Float[Array, ""]]:
    """Take several Metropolis steps in (log kappa, shape); return the share accepted too.

    With per-cell noise the steps take turns: all cells' noise together; each cell's alone; and
    the pooled values under fixed cells. The first mixes where data are few, the last where many.
    """
    k, dtype, prior = len(params.atoms), params.atoms.dtype, model.prior
    size, num_kinds = 1 + len(params.noise_shape), 3 if has_local_noise(params) else 1
    passes = 1 + _STEPS_PER_PARAMETER * size * num_kinds
    mean = mean_directions(model.local, params, model.x, cells)
    members = (cells == jnp.arange(k)[:, None]).astype(dtype) * model.power
    free = jnp.ones(size, dtype).at[0].set((prior.known_kappa == 0).astype(dtype))
    pooled_scale = step_size / jnp.sqrt(1 + members.sum())
    cell_scales = 2 / jnp.sqrt(size * (members.sum(axis=1, keepdims=True) + prior.noise_spread**-2))
    centred_scale = 2 * prior.noise_spread / jnp.sqrt(size * params.active.sum(dtype=dtype))

    def log_likelihoods(params: Params) -> Array:
        pointwise = log_response_density(model.noise, params, model.y, mean, cells, model.frame)
        if has_local_noise(params):
            return jnp.matmul(members, pointwise, precision="highest")
        return model.power * pointwise.sum(keepdims=True)

    def step(carry: tuple[Params, Array], inputs: tuple[Array, ...]) -> tuple[tuple, Array]:
        (current, old), (index, noise, pair, jitter) = carry, inputs
        kind, first = index % num_kinds, index == 0
        # The first pass only evaluates the start, so the likelihood is compiled once.
        # One step in six is up to a whole unit long, for when the residuals have just changed.
        length = pooled_scale ** jnp.clip(2 - jitter, 0, 1)
        scale = jnp.select([first, kind == 0, kind == 2], [0, length, centred_scale], 0)
        shift = scale * free * noise[0]
        trial = current._replace(
            kappa=current.kappa * jnp.exp(shift[0]), noise_shape=current.noise_shape + shift[1:]
        )
        if has_local_noise(params):
            moves = jnp.select([kind == 1, kind == 2], [cell_scales * noise, -shift[None]], 0)
            offsets = current.noise_offsets + jnp.where(params.active[:, None], moves, 0)
            trial = trial._replace(noise_offsets=offsets)
        new = log_likelihoods(trial)
        log_ratio = jnp.sum(new - old) + shift[0]
        log_ratio += log_prior_noise(trial, prior) - log_prior_noise(current, prior)
        accept = first | ((kind != 1) & (log_uniform(pair[0]) < log_ratio))
        kept, values = select(accept, (trial, new), (current, old))
        if has_local_noise(params):
            penalty = jnp.sum(offsets**2 - current.noise_offsets**2, axis=1) / prior.noise_spread**2
            each = (kind == 1) & (log_uniform(pair) < new - old - penalty / 2)
            offsets, values = select(each, (offsets, new), (kept.noise_offsets, values))
            kept = kept._replace(noise_offsets=offsets)
        return (kept, values), accept & (kind == 0) & ~first

    rows = k if has_local_noise(params) else 1
    shapes = (passes, rows, size), (passes, rows, 2), (passes,)
    inputs = jnp.arange(passes), *normals(rng_key, dtype, *shapes)
    (params, _), accepted = jax.lax.scan(step, (params, jnp.zeros(rows, dtype)), inputs)
    return params, accepted.sum(dtype=dtype) / (_STEPS_PER_PARAMETER * size)
