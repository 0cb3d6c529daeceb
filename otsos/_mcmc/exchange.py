"""Carry the exact chain to another partition, drawing new maps to suit it.

Write A for a partition, f_j for cell j's map and noise offsets, and L_j(f) for the likelihood of
that cell's pairs. The shared noise is held. Each cell in use has a proposal g_j(f | A): Student's t
around the map's approximate posterior, and the prior for the offsets. A draw has the weight
w = L_j(f) prior(f) / g_j(f | A).

For the new partition each cell takes M draws, and keeps one with probability proportional to w. For
the old one each cell takes M - 1 draws, and its present f_j is the M-th. Let Z be the product over
cells of the mean of their M weights. Then Z' / Z may stand for the ratio of the two partitions'
exact marginal likelihoods in a Metropolis-Hastings ratio, and the chain stays exact for any M.

A cell with the same pairs in both partitions keeps its f_j, and adds no factor. The same cells do
so on the way back. A draw outside the group has w = 0. A present map outside the chart has w
infinite, and the move is rejected. Slots not in use get arbitrary maps, which `reseed` replaces
before it reads them.

Reference: Andrieu, Doucet and Holenstein (2010), Journal of the Royal Statistical Society B 72,
269, section 4.4, for a single time step.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from otsos._geometry.linalg import cholesky, log_det_factor
from otsos._mcmc.metropolis import Draws, draw, normal, select, uniform
from otsos._model.logdensity import LogDensity
from otsos._model.marginal import Marginal, approximate_maps
from otsos._model.params import Params, Partition, partition_of

_NUM_DRAWS = 32  # M
_MAX_FREEDOM = 8


def _log_student(squares: Array, freedom: Array, size: int) -> Array:
    constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2)
    constant -= size / 2 * jnp.log(freedom * math.pi)
    return constant - (freedom + size) / 2 * jnp.log1p(squares / freedom)


def _weigh(
    draws: Draws, cells: Array, is_old: Array, params: Params, model: LogDensity, marginal: Marginal
) -> tuple[Float[Array, "k M e e"], Float[Array, "k M o"], Float[Array, "k M"]]:
    """Each cell's candidate maps and offsets, and their log weights."""
    local, (k, count, size) = model.local, draws["normal"].shape
    law = approximate_maps(model, marginal, params, cells)
    factor, center = cholesky(law.precision), law.center[:, None]
    members = model.members(cells, k)
    # A cell with no pairs follows the prior, whose tails in a chart are Cauchy's.
    freedom = jnp.minimum(1 + members.sum(axis=1, keepdims=True), _MAX_FREEDOM)
    counted = jnp.arange(_MAX_FREEDOM) < freedom[..., None]
    chi_square = jnp.sum(draws["spread"] ** 2, axis=-1, where=counted)
    student = draws["normal"] * jnp.sqrt(freedom / chi_square)[..., None]
    steps = jax.lax.linalg.triangular_solve(factor, student, lower=True)
    coordinates = law.mean[:, None] + steps

    present = jnp.broadcast_to(is_old & (jnp.arange(count) == 0), (k, count))
    coordinates = select(present, local.to_chart(center, params.maps[:, None]), coordinates)
    maps = select(present, params.maps[:, None], local.from_chart(center, coordinates))
    offsets = model.prior.noise_spread * draws["offsets"]
    offsets = select(present, params.noise_offsets[:, None], offsets)
    whitened = jnp.matmul(coordinates - law.mean[:, None], factor, precision="highest")
    log_proposal = (
        _log_student(jnp.sum(whitened**2, axis=-1), freedom, size) + log_det_factor(factor)[:, None]
    )

    def pointwise(maps: Array, offsets: Array) -> Array:
        return model.pointwise(params._replace(maps=maps, noise_offsets=offsets), cells)

    in_group = jnp.isfinite(maps).all(axis=(-2, -1))
    usable = select(in_group, maps, params.maps[:, None])
    terms = jax.vmap(pointwise, 1, 1)(usable, offsets)
    log_weights = jnp.matmul(members, terms, precision="highest")
    log_weights += local.log_chart_prior(center, coordinates) - log_proposal
    log_weights += model.log_tilt(usable)
    return usable, offsets, jnp.where(in_group, log_weights, -jnp.inf)


def carry_over(
    rng_key: PRNGKeyArray,
    params: Params,
    partition: Partition,
    model: LogDensity,
    marginal: Marginal,
) -> tuple[Params, Float[Array, ""]]:
    """Parameters with the new `partition`, and log(Z' / Z)."""
    (k, dim), dtype = params.atoms.shape, params.atoms.dtype
    draws = draw(
        rng_key,
        dtype,
        (2, k, _NUM_DRAWS),
        normal=normal(model.local.num_coordinates(dim)),
        spread=normal(_MAX_FREEDOM),
        offsets=normal(*params.noise_offsets.shape[1:]),
        choice=uniform(),
    )

    def weigh(inputs: tuple[Draws, Partition, Array]) -> tuple[Array, ...]:
        draws, partition, is_old = inputs
        cells = model.cells(partition)
        return cells, *_weigh(draws, cells, is_old, params, model, marginal)

    both = jax.tree.map(lambda *pair: jnp.stack(pair), partition_of(params), partition)
    inputs = draws, both, jnp.array([True, False])
    cells, maps, offsets, log_weights = jax.lax.map(weigh, inputs)
    members = cells[:, None] == jnp.arange(k)[:, None]
    unchanged = both.active.all(axis=0) & jnp.all(members[0] == members[1], axis=1)
    log_means = jax.nn.logsumexp(log_weights, axis=2) - math.log(_NUM_DRAWS)
    log_z = jnp.sum(log_means, axis=1, where=both.active & ~unchanged)

    gumbel = -jnp.log(-jnp.log(draws["choice"][1]))
    chosen = 1, jnp.arange(k), jnp.argmax(log_weights[1] + gumbel, axis=1)
    kept = params.maps, params.noise_offsets
    maps, offsets = select(unchanged, kept, (maps[chosen], offsets[chosen]))
    carried = params._replace(maps=maps, noise_offsets=offsets, **partition._asdict())
    return carried, log_z[1] - log_z[0]
