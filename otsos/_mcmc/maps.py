"""Gauss-Newton proposals for all cells' maps at once.

Given the partition the maps are independent, so each is accepted on its own. A proposal is scaled
by the information in its cell's data, which spans twelve orders of magnitude on regional data.
With a full step, it is a fresh draw from the Gaussian approximation of the map's posterior.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from otsos._geometry import sphere
from otsos._geometry.linalg import cholesky, log_det_factor, solve_factor
from otsos._mcmc.metropolis import log_uniform, normals, select
from otsos._model.local.base import Moments, outer_sum
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, cell_noise
from otsos._model.regression import point_noise

_NUM_STEPS = 2


class _Expansion(NamedTuple):
    """Each cell's log-density to second order, in the chart around its map."""

    maps: Float[Array, "k d d"]
    log_density: Float[Array, " k"]
    factor: Float[Array, "k m m"]  # Of the precision.
    drift: Float[Array, "k m"]  # The Newton step, whitened by the factor.


def _sum_by_cell(
    model: LogDensity, cells: Int[Array, " n"], *, params: Params
) -> tuple[Float[Array, " k"], Float[Array, "k d d"], Moments]:
    """Each cell's log-likelihood, its gradient in the map, and the moments for its curvature."""
    maps = params.maps
    members = (cells == jnp.arange(len(maps))[:, None]).astype(maps.dtype) * model.power

    def log_kernel(image: Array) -> Array:
        mean = sphere.normalize(image)
        return model.noise.log_kernel(model.y, mean, *point_noise(params, cells), model.frame)

    image = sphere.matvec(maps[cells], model.x)
    pointwise, pull_back = jax.vjp(log_kernel, image)
    slope = outer_sum(members, pull_back(jnp.ones_like(pointwise))[0], model.x)
    weights = members * (1 / sphere.dot(image, image))
    moments = model.local.moments(weights, model.x, sphere.normalize(image))
    return jnp.matmul(members, pointwise, precision="highest"), slope, moments


def _expand(
    maps: Float[Array, "k d d"], params: Params, model: LogDensity, cells: Int[Array, " n"]
) -> _Expansion:
    local, dim = model.local, maps.shape[-1]
    add_up = functools.partial(_sum_by_cell, params=params._replace(maps=maps))
    log_likelihood, slope, moments = model.sum_over_pairs(add_up, cells)
    gradient = jnp.sum(local.tangents(maps) * slope[:, None], axis=(-2, -1))
    information = local.information(maps, moments)
    precision = model.noise.information(*cell_noise(params), dim)[..., None, None] * information
    size = local.num_coordinates(dim)
    factor = cholesky(
        precision + (size + 1) * local.chart_precision * jnp.eye(size, dtype=maps.dtype)
    )
    # Charts carry the proper prior, so only the flat one leaves a term.
    flat = jnp.where(model.prior.flat_maps, local.log_prior(maps), 0)
    return _Expansion(maps, log_likelihood - flat, factor, solve_factor(factor, gradient))


def update_maps(
    rng_key: PRNGKeyArray,
    params: Params,
    model: LogDensity,
    cells: Int[Array, " n"],
    settling: Bool[Array, ""] | bool = False,
) -> tuple[Params, Float[Array, ""]]:
    """Take a few Metropolis steps for each map; return the share accepted too.

    Far from the mode the Hastings term refuses long steps. With `settling`, which is not exact
    and belongs to warm-up, every large gain is accepted as well.
    """
    local, (k, dim), dtype = model.local, params.atoms.shape, params.atoms.dtype
    size, passes = local.num_coordinates(dim), _NUM_STEPS + 1
    noises, jitters, pairs = normals(
        rng_key, dtype, (passes, k, size), (passes, k, 1), (passes, k, 2)
    )

    def step(current: _Expansion, inputs: tuple[Array, ...]) -> tuple[_Expansion, Array]:
        first, noise, jitter, pair = inputs
        # Mostly long steps, with enough short ones for a posterior that is far from Gaussian.
        length = jnp.exp(-1.5 * jitter**2)
        spread = jnp.sqrt(length * (2 - length))
        step = solve_factor(current.factor, length * current.drift + spread * noise, transpose=True)
        maps = local.from_chart(current.maps, step)
        usable = jnp.isfinite(maps).all(axis=(-2, -1)) & ~first
        # The first pass only expands the start, so the expansion is compiled once and not twice.
        trial = _expand(select(usable, maps, current.maps), params, model, cells)
        back = jnp.sum(trial.factor * local.to_chart(trial.maps, current.maps)[..., None], axis=-2)
        back_noise = (back - length * trial.drift) / spread
        log_ratio = (
            trial.log_density
            - current.log_density
            + log_det_factor(trial.factor)
            - log_det_factor(current.factor)
            + jnp.sum(noise**2 - back_noise**2, axis=-1) / 2
        )
        leap = settling & (trial.log_density > current.log_density + size)
        accept = usable & params.active & (leap | (log_uniform(pair) < log_ratio))
        return select(accept | first, trial, current), accept

    identity = jnp.broadcast_to(jnp.eye(size, dtype=dtype), (k, size, size))
    blank = _Expansion(params.maps, jnp.zeros(k, dtype), identity, jnp.zeros((k, size), dtype))
    final, accepted = jax.lax.scan(step, blank, (jnp.arange(passes) == 0, noises, jitters, pairs))
    rate = accepted.sum(dtype=dtype) / (_NUM_STEPS * params.active.sum(dtype=dtype))
    return params._replace(maps=final.maps), rate
