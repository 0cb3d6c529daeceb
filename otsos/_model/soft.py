"""The log posterior of a soft partition, as a smooth function of unconstrained parameters.

Atoms and weights have the hard model's prior, and so does the noise. An inferred omega is
log-normal around a quarter of the covariates' radius. The maps have the centred prior
(`chart.py`). Under a uniform one a cell with no pairs would hold a wild map, and the least share in
it would spoil a prediction.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, ScalarLike
from scipy.special import logit

from otsos._geometry import sphere
from otsos._geometry.arrays import Leaf
from otsos._geometry.sums import gram
from otsos._model.chart import MAP_SPREAD, Chart, to_coordinates, to_maps
from otsos._model.params import Params
from otsos._model.partitions.base import OMEGA_RADII, Draw, PartitionLaw
from otsos._model.prior import log_dirichlet, log_prior_noise
from otsos._model.problem import PaddedProblem
from otsos._transport.cost import cost, host_costs, lowest
from otsos._transport.weights import center, log_det_jacobian

ATOM_SPREAD = 0.2  # Of the log length of an atom's vector, which only the sampler sees.
_BLOCK = 2048  # Pairs whose working arrays fit in a processor's cache.


class Position(NamedTuple):
    """The parameters of a soft partition, free to take any real values.

    Zeros are a fair start for all but the atoms.

    Attributes
    ----------
    atoms
        Vectors whose directions are the atoms.
    levels
        Each cell's log share at the covariates' centre, up to a constant.
    omega
        Log of omega over its prior median. It is ignored if omega is given.
    maps
        Each map's coordinates around the one best rotation, in that rotation's residuals.
    kappa
        About the log of kappa over that rotation's. It is ignored if kappa is known.
    noise_shape, noise_offsets
        As in `Params`.
    """

    atoms: Float[Leaf, "k d"]
    levels: Float[Leaf, " k"]
    omega: Float[Leaf, ""]
    maps: Float[Leaf, "k m"]
    kappa: Float[Leaf, ""]
    noise_shape: Float[Leaf, " s"]
    noise_offsets: Float[Leaf, "k o"]


class _Overlap(NamedTuple):
    """The sum over pairs of q_i q_j is exp(peak_i + peak_j) products_ij, which cannot underflow."""

    peaks: Float[Array, "*block k"]  # The log of each cell's largest share.
    products: Float[Array, "*block k k"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SoftLogDensity(PaddedProblem):
    """The log posterior as a function of a `Position`; `build_logdensity` makes one.

    It is a pytree. Calling it, `log_likelihood`, `init`, `constrain` and `unconstrain` are public.
    """

    has_divergences = True

    chart: Chart
    partition: PartitionLaw = dataclasses.field(metadata={"static": True})
    # Only this many cells are in use, so that one compilation serves many k. None for all.
    num_cells: Leaf | None = None
    # Whether to take many pairs a block at a time, as suits one CPU but not an accelerator.
    in_blocks: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, position: Position) -> Float[Array, ""]:
        """Log posterior density up to a constant, with respect to Lebesgue measure."""
        log_prior, pointwise = self.terms(position)
        return log_prior + self.power * pointwise.sum()

    def log_likelihood(self, position: Position) -> Float[Array, ""]:
        """Log-likelihood of all pairs."""
        return self.terms(position)[1].sum()

    def init(self, rng_key: PRNGKeyArray, k: int, *, local_noise: bool = False) -> Position:
        """A random start: k broad cells, with maps near the one best rotation."""
        (dim, dtype), keys = (len(self.x_columns), self.omega.dtype), jax.random.split(rng_key)
        num_shape = self.noise.num_shape(len(self.frame))
        return Position(
            atoms=sphere.sample_uniform(keys[0], (k, dim), dtype),
            levels=jnp.zeros(k, dtype),
            omega=jnp.ones((), dtype),
            maps=jax.random.normal(keys[1], (k, len(self.chart.basis)), dtype) / 4,
            kappa=jnp.zeros((), dtype),
            noise_shape=jnp.zeros(num_shape, dtype),
            noise_offsets=jnp.zeros((k, (1 + num_shape) * local_noise), dtype),
        )

    def constrain(self, position: Position) -> tuple[Params, Float[Array, ""]]:
        """The parameters that a position stands for, and omega."""
        return self._unfold(position)[:2]

    def record(self, position: Position) -> tuple[Params, Float[Array, ""], Any]:
        return *self.constrain(position), None

    def unconstrain(self, params: Params, omega: ScalarLike) -> Position:
        """A position that stands for these parameters, as NumPy arrays. It cannot be traced."""
        chart, max_kappa = jax.device_get(self.chart), float(self.prior.max_kappa)
        atoms, omega = np.asarray(params.atoms), np.asarray(float(self.omega) or omega)
        at_anchor = host_costs(chart.anchor[None], atoms)[:, 0]
        levels = (np.asarray(params.potentials) - at_anchor) / omega
        log_omega = np.log(omega / (OMEGA_RADII * chart.radius))
        fraction = np.minimum(np.asarray(params.kappa) / max_kappa, 1 - 1e-9)
        kappa = logit(fraction) + np.log(max_kappa * chart.variance)
        return Position(
            atoms=atoms,
            levels=np.asarray(levels - levels.mean()),
            omega=np.asarray(log_omega * (not float(self.omega))),
            maps=to_coordinates(self.local, chart, np.asarray(params.maps)),
            kappa=np.asarray(kappa * (not float(self.prior.known_kappa))),
            noise_shape=np.asarray(params.noise_shape),
            noise_offsets=np.asarray(params.noise_offsets),
        )

    def active(self, position: Position) -> Bool[Array, " k"]:
        """Marks the cells in use."""
        k = len(position.atoms)
        return jnp.arange(k) < (k if self.num_cells is None else self.num_cells)

    def effects(self, position: Position) -> Float[Array, "k c 1+t"] | None:
        """Those of the features, which `effects.py` adds."""
        return None

    def check(self, position: Position) -> None:
        """Assert that `position` suits this model."""
        if not isinstance(position, Position):
            raise TypeError(
                f"a {self.partition.name}'s log-density takes a Position, not "
                f"{type(position).__name__}; make one with its init or unconstrain"
            )
        k, dim = len(position.atoms), len(self.x_columns)
        num_shape = self.noise.num_shape(len(self.frame))
        shapes = (k, dim), (k,), (), (k, len(self.chart.basis)), (), (num_shape,)
        for leaf, shape in zip(position, (*shapes, (k, {0, 1 + num_shape})), strict=True):
            chex.assert_shape(leaf, shape)

    @jax.jit  # A sampler calls it in several places, and this way it is traced once.
    def terms(self, position: Position) -> tuple[Float[Array, ""], Float[Array, " n"]]:
        """The log prior density, and each pair's log-likelihood."""
        (params, _, log_det, pointwise), prior = self._unfold(position), self.prior
        active, dim = params.active, len(self.x_columns)
        # The levels' differences determine the weights; their mean is given a normal law.
        weights = log_dirichlet(
            jnp.where(active, params.log_weights, 0), prior.concentration, active
        )
        weights += log_det - jnp.mean(position.levels, where=active) ** 2 / 2
        log_lengths = jnp.log(sphere.norm(position.atoms))
        atoms = -jnp.sum((log_lengths / ATOM_SPREAD) ** 2 / 2 + dim * log_lengths, where=active)
        excess = position.kappa - jnp.log(prior.max_kappa * self.chart.variance)
        log_jacobian = jax.nn.log_sigmoid(excess) + jax.nn.log_sigmoid(-excess)
        noise = log_prior_noise(params, prior)
        noise += jnp.where(prior.known_kappa > 0, -(position.kappa**2) / 2, log_jacobian)
        normals = position.omega**2
        normals += jnp.sum(position.maps**2, where=active[:, None]) / MAP_SPREAD**2
        return weights + atoms + noise - normals / 2, pointwise

    def _unfold(self, position: Position) -> tuple[Params, Array, Array, Array]:
        """The parameters, omega, log |d weights / d levels|, and each pair's log-likelihood."""
        self.check(position)
        chart, prior, active = self.chart, self.prior, self.active(position)
        atoms = sphere.normalize(position.atoms)
        omega = median_omega(self) * jnp.where(self.omega > 0, 1, jnp.exp(position.omega))
        kappa = prior.max_kappa * jax.nn.sigmoid(
            position.kappa - jnp.log(prior.max_kappa * chart.variance)
        )
        params = Params(
            atoms=atoms,
            log_weights=position.levels,
            potentials=center(omega * position.levels + cost(chart.anchor, atoms), active),
            maps=to_maps(self.local, chart, position.maps),
            kappa=jnp.where(prior.known_kappa > 0, prior.known_kappa, kappa),
            noise_shape=position.noise_shape,
            noise_offsets=position.noise_offsets,
            active=active,
        )
        draw = Draw(params, omega, self.effects(position))
        many = self.in_blocks and self.x_columns.shape[1] > 2 * _BLOCK
        overlap, pointwise = self._by_blocks(draw) if many else self._on_pairs(draw)
        log_weights, log_det = _log_weights(overlap, self.counted.sum().astype(omega.dtype), active)
        return params._replace(log_weights=log_weights), omega, log_det, pointwise

    def _on_pairs(self, draw: Draw) -> tuple[_Overlap, Float[Array, " n"]]:
        """The overlap, and each pair's log-likelihood."""
        # Work on the pairs is done in their dtype, which may be shorter than the parameters'.
        short, long = self.x_columns.dtype, draw.omega.dtype
        rounded = draw.astype(short)
        shares = rounded.shares(self.partition, self.x, self.z)
        law = rounded.components(self.partition, self.local, self.x, self.z, shares)
        pointwise = law.log_density(self.noise, self.y, self.frame.astype(short), self.sigma)
        peaks = jax.lax.stop_gradient(shares.logs.max(axis=1))
        scaled = jnp.exp(shares.logs - peaks[:, None])
        if self.counted_columns is not None:
            scaled, pointwise = scaled * self.counted, pointwise * self.counted
        return _Overlap(peaks.astype(long), gram(scaled).astype(long)), pointwise.astype(long)

    def _by_blocks(self, draw: Draw) -> tuple[_Overlap, Float[Array, " n"]]:
        """`_on_pairs` for equal blocks in turn. A gradient recomputes each, to store little."""
        n = self.x_columns.shape[1]
        size = math.ceil(n / math.ceil(n / _BLOCK))
        starts = np.arange(0, n, size)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def one(start: Array) -> tuple[_Overlap, Array]:
            first = jnp.minimum(start, n - size)  # The last block may overlap the one before.
            block = self.map_pairs(lambda a: jax.lax.dynamic_slice_in_dim(a, first, size, 1))
            counted = block.counted.astype(block.x.dtype) * (first + jnp.arange(size) >= start)
            return dataclasses.replace(block, counted_columns=counted[None])._on_pairs(draw)

        parts, rows = jax.lax.map(one, starts)
        peaks = parts.peaks.max(axis=0)
        scales = jnp.exp(parts.peaks - peaks)
        products = jnp.sum(scales[:, :, None] * scales[:, None] * parts.products, axis=0)
        pointwise = jnp.concatenate([rows[:-1].ravel(), rows[-1, starts[-1] - n :]])
        return _Overlap(peaks, products), pointwise


SmoothLogDensity = SoftLogDensity  # Its public name.


def median_omega(model: SoftLogDensity) -> Float[Array, ""]:
    """Omega if it is given, and otherwise its prior median."""
    return jnp.where(model.omega > 0, model.omega, OMEGA_RADII * model.chart.radius)


def _log_weights(
    overlap: _Overlap, n: ScalarLike, active: Bool[Array, " k"]
) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """The log weights, and the log Jacobian of the weights in the levels, with one pinned.

    The Jacobian is the Laplacian of the graph whose edges are the means of q_i q_j, and a row of
    those sums to a weight. Each row is divided by its cell's largest share, which is put back in
    logs. So both keep falling as a cell empties, as a proper posterior needs.
    """
    peaks, products = overlap
    # The speck keeps the gradient finite at a boundary so sharp that no pair shares its two sides.
    edges = (products / n + jnp.finfo(peaks.dtype).eps ** 2) * jnp.exp(peaks)
    pinned = jnp.arange(len(peaks)) == lowest(-peaks[:, None])[1]
    log_det = log_det_jacobian(edges, active, pinned) + jnp.sum(peaks, where=active & ~pinned)
    return jnp.where(active, peaks + jnp.log(edges.sum(axis=1)), -jnp.inf), log_det
