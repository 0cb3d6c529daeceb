"""Propose each cell's map from the Gaussian approximation of its posterior.

Target: the maps given the partition and the noise. They are then independent, so each is accepted
on its own. In the chart around the present map f, let G be the gradient of the cell's
log-likelihood, and H its Fisher information plus the prior's curvature.

Proposal: the coordinates t ~ N(h H^-1 G, h (2 - h) H^-1). With h = 1 this is a fresh draw from the
approximation. The length h in (0, 1] is drawn afresh, whatever the state.

Let t' be the coordinates of f in the chart around the proposal f', where G' and H' are taken, and
let pi_f be the prior's density in the chart around f. The ratio is

    L(f') pi_f(t) N(t'; h H'^-1 G', h (2 - h) H'^-1)
    / (L(f) pi_f'(t') N(t; h H^-1 G, h (2 - h) H^-1)).

Here pi is the family's proper prior. Under another, L is multiplied by that prior over the proper
one. The centred prior also adds its gradient to G and its curvature to H.

Reference: Gamerman (1997), Statistics and Computing 7, 57, for h = 1.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from otsos._geometry.linalg import cholesky, log_det_factor, solve_factor
from otsos._mcmc.metropolis import Draws, draw, normal, select, uniform
from otsos._mcmc.move import Info, as_algorithm, move, report
from otsos._model.chart import expand_centred_prior
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, cell_noise

_NUM_STEPS = 2


class _Expansion(NamedTuple):
    """Each cell's log-likelihood to second order, in the chart around its map."""

    maps: Float[Array, "k e e"]
    log_likelihood: Float[Array, " k"]
    factor: Float[Array, "k m m"]  # The Cholesky factor of H.
    drift: Float[Array, "k m"]  # The Newton step H^-1 G, whitened by the factor.


def _sum_by_cell(
    model: LogDensity, cells: Int[Array, " n"], *, params: Params
) -> tuple[Float[Array, " k"], Float[Array, "k e e"], Float[Array, "k m m"]]:
    """Each cell's log-likelihood, its gradient in the matrix, and its information at kappa 1."""
    maps = params.maps
    members = model.members(cells, len(maps))

    def log_kernel(own_maps: Array) -> Array:
        mean = model.local.apply(own_maps, model.x)
        return model.log_kernel(params, mean, cells)

    pointwise, pull_back = jax.vjp(log_kernel, maps[cells])
    slopes = jnp.tensordot(members, pull_back(jnp.ones_like(pointwise))[0], 1, precision="highest")
    information = model.local.information(maps, members * model.worth(params, cells), model.x)
    return jnp.matmul(members, pointwise, precision="highest"), slopes, information


def _expand(params: Params, model: LogDensity, cells: Int[Array, " n"]) -> _Expansion:
    local, maps, dim = model.local, params.maps, len(model.frame)
    add_up = functools.partial(_sum_by_cell, params=params)
    log_likelihood, slopes, information = model.sum_over_pairs(add_up, cells)
    tangents = jax.vmap(lambda matrix: local.tangents(matrix, dim))(maps)
    gradient = jnp.sum(tangents * slopes[:, None], axis=(-2, -1))
    information *= model.noise.information(*cell_noise(params), dim)[..., None, None]
    if model.chart is not None:
        pull, curvature = expand_centred_prior(local, model.chart, maps, tangents)
        gradient, information = gradient + pull, information + curvature
    factor = cholesky(information + local.ridge(dim, maps.dtype))
    log_likelihood += model.log_tilt(maps)
    return _Expansion(maps, log_likelihood, factor, solve_factor(factor, gradient))


@move("maps")
def gauss_newton_maps(logdensity: LogDensity) -> SamplingAlgorithm:
    """Metropolis-Hastings for each cell's map, proposing from its data. It needs no tuning."""
    local = logdensity.local

    def update(rng_key: PRNGKeyArray, params: Params) -> tuple[Params, Info]:
        (k, dim), dtype, cells = params.atoms.shape, params.atoms.dtype, logdensity.cells(params)

        def step(old: _Expansion, draws: Draws) -> tuple[_Expansion, Array]:
            # Mostly long steps, with enough short ones for a posterior that is far from Gaussian.
            length = jnp.exp(-1.5 * draws["length"] ** 2)[:, None]
            spread = jnp.sqrt(length * (2 - length))
            whitened = length * old.drift + spread * draws["noise"]
            there = solve_factor(old.factor, whitened, transpose=True)
            maps = local.from_chart(old.maps, there)
            usable = params.active & jnp.isfinite(maps).all(axis=(-2, -1))
            new = _expand(params._replace(maps=select(usable, maps, old.maps)), logdensity, cells)
            back = local.to_chart(new.maps, old.maps)
            back_noise = (jnp.sum(new.factor * back[..., None], -2) - length * new.drift) / spread
            log_ratio = (
                (new.log_likelihood - old.log_likelihood)
                + (local.log_chart_prior(old.maps, there) - local.log_chart_prior(new.maps, back))
                + (log_det_factor(new.factor) - log_det_factor(old.factor))
                + jnp.sum(draws["noise"] ** 2 - back_noise**2, axis=-1) / 2
            )
            accept = usable & (jnp.log(draws["accept"]) < log_ratio)
            return select(accept, new, old), accept

        size = local.num_coordinates(dim)
        laws = {"length": normal(), "noise": normal(size), "accept": uniform()}
        draws = draw(rng_key, dtype, (_NUM_STEPS, k), **laws)
        last, accepted = jax.lax.scan(step, _expand(params, logdensity, cells), draws)
        rate = jnp.mean(accepted, dtype=dtype, where=params.active)
        return params._replace(maps=last.maps), report(rate)

    return as_algorithm(logdensity, update)
