"""Random walks for the noise: v = (log kappa, shape), and each cell's offsets o_j from v.

Target: the noise given the partition and the maps. L_j is cell j's likelihood, L their product,
and e a standard normal vector. All proposals are symmetric in (v, o), and the prior of kappa gains
the Jacobian kappa as a density of log kappa. A known kappa is left alone; its offsets are not.

Together:  v' = v + h e, with ratio L' prior' kappa' / (L prior kappa).

With per-cell noise, two more follow. Where cells are large their data pin each v + o_j, so the walk
above cannot change their spread or move v far; these can.
Each:  o_j' = o_j + h_j e_j, accepted cell by cell with ratio L_j' N(o_j') / (L_j N(o_j)).
Pooled:  v' = v + h e and o_j' = o_j - h e, which changes no L_j. Its ratio is
prior' kappa' / (prior kappa).

The h are random, but never depend on the noise.

Reference: Yu and Meng (2011), Journal of Computational and Graphical Statistics 20, 531.
"""

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray, ScalarLike

from otsos._mcmc.metropolis import Draws, draw, normal, select, uniform
from otsos._mcmc.move import Info, Tuning, as_algorithm, move, report
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, has_local_noise
from otsos._model.prior import log_prior_noise

_STEPS_PER_PARAMETER = 5

# With each log L_j, or only log L if noise is shared.
_Point = tuple[Params, Float[Array, " cell"]]


def _shifted(params: Params, shift: Float[Array, " 1+s"]) -> Params:
    kappa, shape = params.kappa * jnp.exp(shift[0]), params.noise_shape + shift[1:]
    return params._replace(kappa=kappa, noise_shape=shape)


@move("noise", Tuning(2.0, 0.3, 1e3))
def noise_walk(logdensity: LogDensity, step_size: ScalarLike = 2.0) -> SamplingAlgorithm:
    """Random walks for log kappa and the noise's other parameters, shared or per cell.

    `step_size` is in units of 1 / sqrt(n).
    """
    model, prior = logdensity, logdensity.prior

    def update(rng_key: PRNGKeyArray, params: Params) -> tuple[Params, Info]:
        k, dtype, size = len(params.atoms), params.atoms.dtype, 1 + len(params.noise_shape)
        cells, in_use = model.cells(params), params.active[:, None]
        mean = model.means(params, cells)
        members = model.members(cells, k)
        free = jnp.ones(size, dtype).at[0].set((prior.known_kappa == 0).astype(dtype))

        def locate(params: Params) -> _Point:
            terms = model.log_density(params, mean, cells)
            if has_local_noise(params):
                return params, jnp.matmul(members, terms, precision="highest")
            return params, model.power * terms.sum(keepdims=True)

        def settle(new: _Point, old: _Point, coin: Array) -> tuple[_Point, Array]:
            log_ratio = jnp.sum(new[1] - old[1]) + jnp.log(new[0].kappa / old[0].kappa)
            log_ratio += log_prior_noise(new[0], prior) - log_prior_noise(old[0], prior)
            accept = jnp.log(coin) < log_ratio
            return select(accept, new, old), accept

        def together(old: _Point, draws: Draws) -> tuple[_Point, Array]:
            # One step in six is up to a whole unit long, for when the residuals have just changed.
            length = (step_size / jnp.sqrt(1 + members.sum())) ** jnp.clip(2 - draws["h"], 0, 1)
            new = locate(_shifted(old[0], free * length * draws["together"]))
            return settle(new, old, draws["accept_together"])

        def each(old: _Point, draws: Draws) -> _Point:
            lengths = 2 / jnp.sqrt(size * (members.sum(1, keepdims=True) + prior.noise_spread**-2))
            before = old[0].noise_offsets
            after = before + jnp.where(in_use, lengths * draws["each"], 0)
            _, values = locate(old[0]._replace(noise_offsets=after))
            penalty = jnp.sum(after**2 - before**2, axis=1) / (2 * prior.noise_spread**2)
            accept = jnp.log(draws["accept_each"]) < values - old[1] - penalty
            offsets, values = select(accept, (after, values), (before, old[1]))
            return old[0]._replace(noise_offsets=offsets), values

        def pooled(old: _Point, draws: Draws) -> _Point:
            length = 2 * prior.noise_spread / jnp.sqrt(size * in_use.sum(dtype=dtype))
            shift = length * free * draws["pooled"]
            offsets = old[0].noise_offsets - jnp.where(in_use, shift, 0)
            new = _shifted(old[0], shift)._replace(noise_offsets=offsets), old[1]
            return settle(new, old, draws["accept_pooled"])[0]

        def step(point: _Point, draws: Draws) -> tuple[_Point, Array]:
            point, accept = together(point, draws)
            return (pooled(each(point, draws), draws) if has_local_noise(params) else point), accept

        laws = {"h": normal(), "together": normal(size), "accept_together": uniform()}
        if has_local_noise(params):
            laws |= {"each": normal(k, size), "accept_each": uniform(k)}
            laws |= {"pooled": normal(size), "accept_pooled": uniform()}
        draws = draw(rng_key, dtype, (_STEPS_PER_PARAMETER * size,), **laws)
        (moved, _), accepted = jax.lax.scan(step, locate(params), draws)
        return moved, report(accepted.mean(dtype=dtype))

    return as_algorithm(logdensity, update)
