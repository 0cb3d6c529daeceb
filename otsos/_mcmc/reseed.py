"""Plant a cell anew, or remove it: the jump between modes, and between values of k.

Each scouted place gets maps drawn around the fit to the points that it takes. One rival, the host,
keeps its map's standard coordinates, and so is refitted to the points that it is left with: a birth
splits it, and a death merges into it. A candidate, the present cell, or no cell is then chosen by
importance weight. That is a Gibbs step on an enlarged space, so it is reversible.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from otsos._geometry import sphere
from otsos._mcmc import scout
from otsos._mcmc.fits import Fits, fit_maps, place, standardize
from otsos._mcmc.metropolis import log_uniform, select
from otsos._mcmc.site import Cell, Outcome, Site, approximate_log_prior, soften
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._model.prior import log_prior_slots

_NUM_PLACES, _MAPS_PER_PLACE = 5, 6
_REFIT_SHARE = 0.9  # Otherwise the host keeps its map, in case outliers mislead its fits.


def noise_shapes(params: Params, model: LogDensity) -> list[tuple[int, ...]]:
    """Shapes of the standard normals that `reseed` uses."""
    (k, num_offsets), dim = params.noise_offsets.shape, len(model.frame)
    return [
        (k + 1, 2),
        (_NUM_PLACES, num_offsets),
        (_NUM_PLACES * _MAPS_PER_PLACE, 2 + model.local.num_coordinates(dim)),
        (_NUM_PLACES * _MAPS_PER_PLACE + 1, 2),
        *scout.noise_shapes(model, _NUM_PLACES),
    ]


def _choose_host(
    draws: Float[Array, "k 2"], site: Site, model: LogDensity, params: Params
) -> tuple[Int[Array, ""], scout.Host]:
    territories = (site.rival == jnp.arange(len(draws))[:, None]) & site.open
    # Large rivals hide the rarest splits, but small ones need a turn too.
    index = jnp.argmax(jnp.sqrt(territories.sum(axis=1, dtype=draws.dtype)) / -log_uniform(draws))
    territory = (site.rival == index) & site.open
    precision = model.noise.information(params.kappa, params.noise_shape, len(model.frame))
    center = model.local.estimate(model.local.moments(territory * precision, model.x, model.y))
    return index, scout.Host(territory, center)


def _draw_standard(draws: Float[Array, "c m+2"]) -> Float[Array, "c m"]:
    """Half normal, like a well-fitted map's law, and half Cauchy, like the prior."""
    return draws[:, 2:] / jnp.where(draws[:, :1] > 0, jnp.abs(draws[:, 1:2]), 1)


def _log_standard_density(standard: Float[Array, "c m"]) -> Float[Array, " c"]:
    size, squares = standard.shape[1], jnp.sum(standard**2, axis=1)
    normal = -(squares + size * math.log(2 * math.pi)) / 2
    cauchy = math.log(2) - sphere.log_area(size + 1) - (size + 1) / 2 * jnp.log1p(squares)
    return jnp.logaddexp(normal, cauchy) - math.log(2)


def _weigh_maps(
    draws: Float[Array, "c m+2"],
    members: Bool[Array, "2*r+1 n"],
    present: Params,
    refit: Bool[Array, ""],
    fallback: Float[Array, " n"],
    model: LogDensity,
) -> tuple[Float[Array, "c+r+1 d d"], Float[Array, " c+r+1"]]:
    """The candidates' maps and then the host's, with the log of posterior over proposal for each.

    The rows of `members` are the points that each place takes, those that it leaves to the host,
    and all of the host's. `present` has the same rows, and holds the cell's and the host's maps.
    """
    in_use, count = present.active[0], len(draws)
    fits = fit_maps(members, present, model)
    standard = standardize(fits, present.maps, model)
    rows = np.append(np.arange(count) // _MAPS_PER_PLACE, np.arange(_NUM_PLACES, len(members)))
    index, of_host = jnp.arange(len(rows)), rows >= _NUM_PLACES
    own = jnp.where((index[:count, None] == 0) & in_use, standard[0], _draw_standard(draws))
    hosts = jnp.tile(jnp.where(in_use, standard[_NUM_PLACES], standard[-1]), (_NUM_PLACES + 1, 1))
    fits = Fits(*(field[rows] for field in fits))
    maps, log_priors = place(fits, jnp.concatenate([own, hosts]), model)

    # Maps that stay are copied, since a round trip through the chart would round them.
    fixed = ~refit & of_host
    stays = fixed | jnp.where(in_use, (index == 0) | (index == count), index == len(rows) - 1)
    maps = select(stays, present.maps[rows], maps)
    trial = present._replace(maps=maps, noise_offsets=present.noise_offsets[rows])

    def sum_gains(pairs: LogDensity, members: Array, fallback: Array) -> Array:
        gains = pairs.pointwise(trial, index[:, None]) - fallback
        return jnp.where(members[rows], gains, 0).sum(axis=1)

    log_weights = model.power * model.sum_over_pairs(sum_gains, members, fallback)
    log_weights += jnp.where(fixed, 0, log_priors)
    log_weights -= jnp.pad(_log_standard_density(own), (0, _NUM_PLACES + 1))
    return maps, jnp.where(jnp.isfinite(maps).all(axis=(1, 2)), log_weights, jnp.nan)


def reseed(
    noise: list[Array], cell: Cell, site: Site, model: LogDensity, params: Params
) -> Outcome:
    """Choose among the present cell, new candidates and, if k is inferred, no cell at all."""
    host_draws, offset_draws, map_draws, choice_draws, *scout_noise = noise
    dtype, count = cell.atom.dtype, len(map_draws)
    host_index, host = _choose_host(host_draws[1:], site, model, params)
    places = scout.propose_places(scout_noise, cell, site, host, model, params)
    gap = places.costs - site.envelope - places.potentials[:, None]
    taken = (gap < 0) & site.open

    kept = (jnp.arange(_NUM_PLACES) == 0) & cell.active
    offsets = select(kept, cell.noise_offsets[None], model.prior.noise_spread * offset_draws)
    of_host = jnp.full(_NUM_PLACES + 1, host_index)
    present = params._replace(
        maps=jnp.concatenate([jnp.tile(cell.map, (_NUM_PLACES, 1, 1)), params.maps[of_host]]),
        noise_offsets=jnp.concatenate([offsets, params.noise_offsets[of_host]]),
        active=kept,
    )
    maps, log_map_weights = _weigh_maps(
        map_draws,
        jnp.concatenate([taken, host.territory & ~taken, host.territory[None]]),
        present,
        log_uniform(host_draws[0]) < math.log(_REFIT_SHARE),
        jnp.where(host.territory, 0, model.pointwise(params, site.rival)),
        model,
    )

    # From here on, having no cell is one more place, and one more candidate.
    share, band = soften(gap, model)
    log_priors = approximate_log_prior(share.mean(axis=1), band.mean(axis=1), site, model)
    log_priors = jnp.append(log_priors, _log_prior_absent(site, model))
    log_proposals = jnp.pad(places.log_proposal + math.log(count), (0, 1))
    place_of = np.arange(count + 1) // _MAPS_PER_PLACE
    log_weights = (log_priors - log_proposals + log_map_weights[count:])[place_of]
    log_weights += jnp.pad(log_map_weights[:count], (0, 1))
    # A present state that could not have been proposed stays; a failed candidate is never chosen.
    before = jnp.where(cell.active, 0, count)
    stand_in = jnp.where(jnp.arange(count + 1) == before, jnp.inf, -jnp.inf)
    log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, stand_in)
    choice = jnp.argmax(log_weights - jnp.log(-log_uniform(choice_draws)))

    old, new = before // _MAPS_PER_PLACE, choice // _MAPS_PER_PLACE
    atom, potential, costs, offsets = (field[new] for field in (*places[:3], offsets))
    planted = Cell(atom, potential, maps[choice], offsets, jnp.asarray(True), costs)
    # A cell that is removed keeps its parameters, which are finite.
    chosen = select(choice < count, planted, cell._replace(active=jnp.asarray(False)))
    rivals = params.maps.at[host_index].set(maps[count + new])
    moved = (choice != before).astype(dtype)
    return Outcome(chosen, rivals, log_priors[new] - log_priors[old], moved)


def _log_prior_absent(site: Site, model: LogDensity) -> Float[Array, ""]:
    """The prior of having no cell here, on the scale of `approximate_log_prior`."""
    prior, others = model.prior, site.num_others.astype(jnp.int32)
    if prior.log_prob_k is None:
        return jnp.full_like(site.num_others, -jnp.inf)
    terms = gammaln(prior.concentration * jnp.stack([1, site.num_others, site.num_others + 1]))
    log_beta = terms[0] + terms[1] - terms[2]
    return log_beta + log_prior_slots(others, prior) - log_prior_slots(others + 1, prior)
