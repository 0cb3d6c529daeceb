"""The log posterior density of the hard partition, as a pure function that is also a pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from otsos._geometry.sums import Sums, sum_in_blocks
from otsos._model.chart import Chart, log_centred_prior
from otsos._model.noise import known_errors
from otsos._model.params import Params, Partition, cell_noise, has_local_noise, point_noise
from otsos._model.prior import log_prior_noise, log_prior_partition
from otsos._model.problem import PaddedProblem
from otsos._transport.cost import cell_scores, cost_matrix, lowest
from otsos._transport.sinkhorn import Solver, sinkhorn
from otsos._transport.weights import center, log_det_jacobian, plan

Cut = TypeVar("Cut", Params, Partition)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LogDensity(PaddedProblem):
    """The log posterior as a function of `Params`; `build_logdensity` makes one.

    It is a pytree, so it can be an argument of a jitted function, and new data of the same shape
    then compile nothing. Only calling it and `log_likelihood` are public.
    """

    solver: Solver | None = dataclasses.field(metadata={"static": True})
    chart: Chart | None = None  # Of the prior on maps, if that is the centred one.

    def __call__(self, params: Params) -> Float[Array, ""]:
        """Log posterior density up to a constant; minus infinity if a transport solve fails."""
        self.check(params)
        if self.solver is None:
            params, log_jacobian = self.derive_weights(params, self.scores(params))
            return self.solved(params) + log_jacobian
        params, converged = self.solve(params)
        return jnp.where(converged, self.solved(params), -jnp.inf)

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        """Log-likelihood of all pairs, with cells cut by `params.potentials`."""
        return self.pointwise(params, self.cells(params)).sum()

    def begin(self, position: Params) -> Params:
        """The solver, or its absence, says which of weights and potentials follows the other."""
        params = Params(*map(jnp.asarray, position))
        self.check(params)
        if self.solver is None:
            return self.derive_weights(params, self.scores(params))[0]
        return self.solve(params)[0]

    def record(self, position: Params) -> tuple[Params, None, None]:
        return position, None, None

    def log_prior_maps(self, maps: Float[Array, "*batch e e"]) -> Float[Array, "*batch"]:
        """Each map's prior with respect to Haar measure, up to `local.log_prior`'s constant."""
        if self.chart is not None:
            return log_centred_prior(self.local, self.chart, maps)
        return jnp.where(self.prior.flat_maps, 0, self.local.log_prior(maps))

    def log_tilt(self, maps: Float[Array, "*batch e e"]) -> Float[Array, "*batch"]:
        """Each map's prior over the family's proper one, which `local.log_chart_prior` gives."""
        return self.log_prior_maps(maps) - self.local.log_prior(maps)

    def check(self, params: Params) -> None:
        """Assert that `params` suit this model."""
        k, dim = len(params.atoms), len(self.frame)
        num_shape = self.noise.num_shape(dim)
        chex.assert_shape(params.atoms, (k, dim))
        chex.assert_shape([params.log_weights, params.potentials, params.active], (k,))
        chex.assert_shape(params.maps, (k, *self.local.shape(dim)))
        chex.assert_shape(params.kappa, ())
        chex.assert_shape(params.noise_shape, (num_shape,))
        chex.assert_shape(params.noise_offsets, (k, {0, 1 + num_shape}))
        chex.assert_type(list(params[:-1]), float)
        chex.assert_type(params.active, bool)
        if self.prior.log_prob_k is not None:
            chex.assert_equal_shape([params.active, self.prior.log_prob_k])

    def scores(self, params: Params | Partition) -> Float[Array, "k n"]:
        """Cost less potential, for each cell and covariate."""
        return cell_scores(cost_matrix(self.x, params.atoms), params.potentials, params.active)

    def cells(self, params: Params | Partition) -> Int[Array, " n"]:
        """The cell of each covariate."""
        return lowest(self.scores(params))[1]

    def means(self, params: Params, cells: Int[Array, "*batch n"]) -> Float[Array, "*batch n d"]:
        """Where the map of the given cell sends each covariate."""
        x, maps = self.x, params.maps[cells]
        return self.local.apply(maps, x)

    def pointwise(self, params: Params, cells: Int[Array, "*#batch n"]) -> Float[Array, "*batch n"]:
        """Log-likelihood of each pair, were it in the given cell."""
        return self.log_density(params, self.means(params, cells), cells)

    def log_density(
        self, params: Params, mean: Float[Array, "*#batch n d"], cells: Int[Array, "*#batch n"]
    ) -> Float[Array, "*batch n"]:
        """Log-density of each response around its mean, under its cell's noise; 0 for padding."""
        if self.sigma is not None:
            return self.counted * self.log_kernel(params, mean, cells)
        # The normaliser can be costly, so it is computed for each cell and not for each point.
        peak = self.noise.log_peak(*cell_noise(params), len(self.frame))
        peak = jnp.asarray(peak)[cells] if has_local_noise(params) else peak
        return self.counted * (peak + self.log_kernel(params, mean, cells))

    def log_kernel(
        self, params: Params, mean: Float[Array, "*#batch n d"], cells: Int[Array, "*#batch n"]
    ) -> Float[Array, "*batch n"]:
        """`log_density` up to terms that do not depend on the mean."""
        arguments = self.y, mean, *point_noise(params, cells), self.frame
        if self.sigma is None:
            return self.noise.log_kernel(*arguments)
        return self.noise.log_measured(*arguments, self.sigma)

    def members(self, cells: Int[Array, " n"], k: int) -> Float[Array, "k n"]:
        """The power of each pair's likelihood in each cell: 0 in all but its own."""
        return (cells == jnp.arange(k)[:, None]) * (self.power * self.counted)

    def worth(self, params: Params, cells: Int[Array, " n"]) -> Float[Array, "*#n"]:
        """Each pair's precision, as a share of what it would be without known errors."""
        if self.sigma is None:
            return jnp.ones_like(self.power)
        kappa = point_noise(params, cells)[0]
        return known_errors.combine(kappa, self.sigma)[0] / kappa

    def sum_over_pairs(self, function: Callable[..., Sums], *columns: Array) -> Sums:
        """`function(self, *columns)`, for a function that sums over the pairs, in blocks."""
        own = {name: v for name, v in vars(self).items() if "_columns" in name and v is not None}

        def part(*blocks: Array) -> Sums:
            some: dict[str, Any] = dict(zip(own, blocks, strict=False))
            return function(dataclasses.replace(self, **some), *blocks[len(own) :])

        return sum_in_blocks(part, *own.values(), *columns)

    def solve(self, params: Params) -> tuple[Params, Bool[Array, ""]]:
        """Set the potentials that solve for the weights, and say whether the solve converged."""
        solver, weights = self.solver or sinkhorn, jnp.exp(params.log_weights)
        solution = solver(self.x, params.atoms, weights, self.omega, params.potentials)
        potentials = center(solution.potentials, params.active)
        return params._replace(potentials=potentials), jnp.asarray(solution.converged)

    def solved(self, params: Params) -> Float[Array, ""]:
        """Log posterior density over weights, for potentials that already solve for them."""
        return (
            self.power * self.log_likelihood(params)
            + log_prior_partition(params, self.prior)
            + log_prior_noise(params, self.prior)
            + jnp.sum(self.log_prior_maps(params.maps), where=params.active)
        )

    def derive_weights(
        self, params: Cut, scores: Float[Array, "k n"]
    ) -> tuple[Cut, Float[Array, ""]]:
        """Set the weights that the potentials solve for, and give that map's log Jacobian."""
        weights, edges, _ = plan(scores, self.omega, self.counted_columns)
        return params._replace(log_weights=jnp.log(weights)), log_det_jacobian(edges, params.active)

    def weigh(
        self, params: Cut, scores: Float[Array, "k n"], same_k: bool
    ) -> tuple[Cut, Float[Array, ""]]:
        """`derive_weights`, but give the partition's log prior as a density of the potentials.

        With `same_k`, it is only for comparing partitions that have as many cells in use.
        """
        params, log_jacobian = self.derive_weights(params, scores)
        return params, log_prior_partition(params, self.prior, same_k) + log_jacobian
