"""Plant a cell anew, or remove it: the jump between modes, and between values of k.

Candidates get a uniform atom, a potential that gives them anything from no point to all, and a map
fitted to the points they take. One of them, the present cell, or no cell is then chosen by
importance weight. That is a Gibbs step on an enlarged space, so it is reversible.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from otsos._geometry import sphere
from otsos._geometry.linalg import cholesky, log_det_factor, matmul, solve_factor
from otsos._mcmc.metropolis import log_uniform
from otsos._mcmc.site import Cell, Outcome, Site, approximate_log_prior, soften
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, cell_noise
from otsos._model.prior import log_prior_slots
from otsos._transport.cost import cost_matrix

NUM_CANDIDATES = 8
_EMPTY_SHARE = 0.15  # Of the candidates, those that take no point.


def noise_shape(params: Params, model: LogDensity) -> tuple[int, int]:
    """Shape of the standard normals that `reseed` uses."""
    dim = len(model.frame)
    return NUM_CANDIDATES, 7 + dim + params.noise_offsets.shape[1] + model.local.num_coordinates(
        dim
    )


def _depth(draws: Float[Array, "r 3"], reach: Float[Array, " r"], model: LogDensity) -> Array:
    """How far, in units of omega, a potential is raised past the first point that it takes."""
    log_u = log_uniform(draws)
    empty = jax.lax.erf(draws[:, 2] / math.sqrt(2)) < 2 * _EMPTY_SHARE - 1
    return jnp.where(empty, log_u / model.prior.concentration, jnp.expm1(jnp.exp(log_u) * reach))


def _log_depth_density(depth: Array, reach: Array, model: LogDensity) -> Array:
    alpha, height = model.prior.concentration, jnp.log1p(jnp.abs(depth))
    above = jnp.where(height <= reach, jnp.log((1 - _EMPTY_SHARE) / reach) - height, -jnp.inf)
    below = jnp.log(_EMPTY_SHARE * alpha) + alpha * depth
    return jnp.where(depth < 0, below, above) - jnp.log(model.omega)


def _propose_maps(
    draws: Float[Array, "r m+1"],
    members: Float[Array, "r n"],
    candidates: Params,
    kept: Array,
    model: LogDensity,
) -> tuple[Float[Array, "r d d"], Float[Array, " r"]]:
    """Cauchy draws around each candidate's best map, with the log of prior over proposal."""
    local, dim = model.local, len(model.frame)
    size = local.num_coordinates(dim)
    precision = model.power * model.noise.information(*cell_noise(candidates), dim)
    moments = local.moments(members * precision[..., None], model.x, model.y)
    center = local.estimate(moments)
    # Information is about directions, so divide by the mean squared length of the images.
    mass = jnp.trace(moments.scatter, axis1=1, axis2=2)
    images = jnp.sum(matmul(center, moments.scatter) * center, axis=(1, 2))
    scaling = jnp.where(images > 0, mass / images, 0)[:, None, None]
    prior = local.chart_precision * jnp.eye(size, dtype=center.dtype)
    factor = cholesky(scaling * local.information(center, moments) + prior)

    drawn = solve_factor(factor, draws[:, 1:], transpose=True) / jnp.abs(draws[:, :1])
    coordinates = jnp.where(kept[:, None], local.to_chart(center, candidates.maps), drawn)
    maps = jnp.where(kept[:, None, None], candidates.maps, local.from_chart(center, drawn))
    radius_squared = jnp.sum(jnp.sum(factor * coordinates[..., None], axis=1) ** 2, axis=1)
    log_proposal = log_det_factor(factor) - (size + 1) / 2 * jnp.log1p(radius_squared)
    log_proposal += math.log(2) - sphere.log_area(size + 1)
    flat = jnp.where(model.prior.flat_maps, local.log_prior(maps), 0)
    return maps, local.log_chart_prior(coordinates, dim) - flat - log_proposal


def reseed(
    noise: Float[Array, "r _"], cell: Cell, site: Site, model: LogDensity, params: Params
) -> Outcome:
    """Choose among the present cell, new candidates and, if k is inferred, no cell at all."""
    dim, dtype, prior = len(cell.atom), cell.atom.dtype, model.prior
    ends = [3, 6, 6 + dim, 6 + dim + len(cell.noise_offsets)]
    depth_draws, choice_draws, atom_draws, offset_draws, map_draws = jnp.split(noise, ends, axis=1)
    index = jnp.arange(len(noise))
    kept = (index == 0) & cell.active

    atoms = jnp.where(kept[:, None], cell.atom, sphere.normalize(atom_draws))
    costs = cost_matrix(model.x, atoms)
    entry = costs - site.envelope
    lowest = entry.min(axis=1)
    reach = jnp.log1p(1 + (entry.max(axis=1) - lowest) / model.omega)
    drawn = lowest + model.omega * _depth(depth_draws, reach, model)
    potentials = jnp.where(kept, cell.potential, drawn)
    gap = entry - potentials[:, None]
    taken = (gap < 0) & site.open

    offsets = jnp.where(kept[:, None], cell.noise_offsets, prior.noise_spread * offset_draws)
    candidates = params._replace(
        maps=jnp.broadcast_to(cell.map, (len(index), dim, dim)), noise_offsets=offsets
    )
    maps, log_map_weight = _propose_maps(map_draws, taken.astype(dtype), candidates, kept, model)
    pointwise = model.pointwise(candidates._replace(maps=maps), index[:, None])
    log_likelihood = model.power * jnp.sum(jnp.where(taken, pointwise - site.fallback, 0), axis=1)

    share, band = soften(gap, model)
    log_prior = approximate_log_prior(share.mean(axis=1), band.mean(axis=1), site, model)
    log_absent = _log_prior_absent(site, model)
    log_proposal = _log_depth_density((potentials - lowest) / model.omega, reach, model)
    log_weights = log_likelihood + log_prior + log_map_weight - log_proposal - math.log(len(index))
    # A present cell that could not have been proposed stays; a failed candidate is never chosen.
    valid = jnp.isfinite(log_weights) & jnp.isfinite(maps).all(axis=(1, 2))
    log_weights = jnp.where(valid, log_weights, jnp.where(kept, jnp.inf, -jnp.inf))

    pairs = jnp.concatenate([choice_draws[:, :2], choice_draws[None, :2, 2]])
    choice = jnp.argmax(jnp.append(log_weights, log_absent) - jnp.log(-log_uniform(pairs)))
    present = choice < len(index)
    # A cell that is removed keeps its parameters, which are finite.
    chosen = jax.tree.map(
        lambda rows, old: jnp.where(present, rows[jnp.minimum(choice, len(index) - 1)], old),
        Cell(atoms, potentials, maps, offsets, jnp.ones(len(index), bool), costs, pointwise),
        cell._replace(active=jnp.asarray(False)),
    )
    log_priors, before = jnp.append(log_prior, log_absent), jnp.where(cell.active, 0, len(index))
    return Outcome(
        chosen, log_priors[choice] - log_priors[before], (choice != before).astype(dtype)
    )


def _log_prior_absent(site: Site, model: LogDensity) -> Float[Array, ""]:
    """The prior of having no cell here, on the scale of `approximate_log_prior`."""
    prior, others = model.prior, site.num_others.astype(jnp.int32)
    if prior.log_prob_k is None:
        return jnp.full_like(site.num_others, -jnp.inf)
    terms = gammaln(prior.concentration * jnp.stack([1, site.num_others, site.num_others + 1]))
    log_beta = terms[0] + terms[1] - terms[2]
    return log_beta + log_prior_slots(others, prior) - log_prior_slots(others + 1, prior)
