"""A cheap approximation to the likelihood of a partition, with every cell's map integrated out.

It depends on the pairs only through sums over each cell, so moving a boundary costs no more than
the pairs that cross it. Nothing here needs to be exact: the sampler corrects for it. The centred
prior enters as further pairs (x, R x), which every cell holds.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from otsos._backend.marked import fold_marked
from otsos._geometry import sphere
from otsos._model.chart import pseudo_precision
from otsos._model.local.base import Gaussian, LocalMap
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params, point_noise

_MAX_PRECISION = 1e9  # Beyond this, rounding in the running sums would show in the evidence.
_MAX_MISFIT = 2.0  # In residual variances, for each coordinate.
_PRIOR_PAIRS = 256


class Expansion(NamedTuple):
    """Where the approximation is most accurate."""

    center: Float[Array, "e e"]  # The largest cell's map.
    images: Float[Array, "n d"]  # Of each covariate, under a map that suits it.
    precisions: Float[Array, " n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Marginal:
    """Each pair's term in its cell's sums. The last column counts pairs."""

    terms: Float[Array, "n s"]
    center: Float[Array, "e e"]
    prior_sums: Float[Array, " s-1"]
    prior_evidence: Float[Array, ""]
    local: LocalMap = dataclasses.field(metadata={"static": True})
    dim: int = dataclasses.field(metadata={"static": True})

    def sums(self, cells: Int[Array, " n"], k: int) -> Float[Array, "k s"]:
        """Add up the terms of each cell."""
        members = (cells == jnp.arange(k)[:, None]).astype(self.terms.dtype)
        return jnp.matmul(members, self.terms, precision="highest")

    def transfer(
        self, sums: Float[Array, "k s"], old: Int[Array, " n"], new: Int[Array, " n"]
    ) -> Float[Array, "k s"]:
        """The sums for the `new` cells, from those for the `old`."""
        return jax.lax.platform_dependent(
            cpu=lambda: _move_terms(self.terms, sums, old, new),
            default=lambda: self.sums(new, len(sums)),
        )

    def log_likelihood(self, sums: Float[Array, "k s"]) -> Float[Array, ""]:
        """The log marginal likelihood, up to a constant that is the same for all partitions."""
        evidence = self.local.log_evidence((sums[:, :-1] + self.prior_sums).T, self.dim)
        return jnp.sum(evidence - self.prior_evidence, where=sums[:, -1] > 0.5)


def _precisions(model: LogDensity, params: Params, cells: Int[Array, " n"]) -> Float[Array, " n"]:
    """The kappa of von Mises-Fisher noise with the same slope as the model's, at each residual."""
    mean, noise = model.means(params, cells), point_noise(params, cells)
    toward = sphere.project(mean, model.y - mean)
    _, slope = jax.jvp(lambda mean: model.log_kernel(params, mean, cells), (mean,), (toward,))
    speck = jnp.finfo(mean.dtype).eps ** 1.5  # A pair with no residual gets kappa itself.
    precision = (slope + speck * noise[0]) / (sphere.dot(toward, toward) + speck)
    return model.power * model.counted * jnp.clip(precision, 0, _MAX_PRECISION)


def _own_images(model: LogDensity, maps: Array, cells: Int[Array, " n"]) -> Float[Array, "n d"]:
    """Only lengths within a cell mean anything, so each cell's are scaled to average 1."""
    images = model.local.image(maps[cells], model.x)
    members = (cells == jnp.arange(len(maps))[:, None]).astype(images.dtype)
    # As a product of matrices. XLA would take a plain sum afresh for each pair that looks it up.
    terms = jnp.stack([model.counted, model.counted * sphere.norm(images)])
    sizes, lengths = jnp.matmul(terms, members.T, precision="highest")
    return images * (sizes[cells] / lengths[cells])[:, None]


def expansion_at(model: LogDensity, params: Params, cells: Int[Array, " n"]) -> Expansion:
    """The expansion around these maps and this noise."""
    center = params.maps[jnp.argmax(params.log_weights)]
    precisions = _precisions(model, params, cells)
    own, common = _own_images(model, params.maps, cells), model.local.image(center, model.x)
    # Jumps in the images at boundaries let the approximation flatter cells that span them. So where
    # one map fits all pairs roughly, it counts most. On the cyclones, either extreme halves the
    # acceptance of projective fits, or worse.
    misfit = precisions * sphere.squared_chord(sphere.normalize(own), sphere.normalize(common))
    blend = (own + 2 * common / sphere.norm(common).mean()) / 3
    alike = misfit.sum() < _MAX_MISFIT * len(model.frame) * model.counted.sum()
    images = jnp.where(alike, blend, own)
    return Expansion(center, images, precisions)


def approximate_marginal(model: LogDensity, expansion: Expansion) -> Marginal:
    """Each pair's terms, with von Mises-Fisher noise of the expansion's precisions."""
    center, images, precisions = expansion
    terms = precisions[:, None] * model.local.statistics(center, model.x, model.y, images)
    counted = jnp.column_stack([terms, model.counted])
    sums, evidence = jnp.zeros_like(terms[0]), jnp.zeros((), terms.dtype)
    if model.chart is not None:
        x = model.x[:: -(-len(terms) // _PRIOR_PAIRS)]
        y = model.local.apply(model.chart.rotation, x)
        precision = jnp.minimum(pseudo_precision(model.chart), _MAX_PRECISION)
        sums = precision * model.local.statistics(center, x, y, y).mean(axis=0)
        evidence = model.local.log_evidence(sums[:, None], len(model.frame))[0]
    return Marginal(counted, center, sums, evidence, model.local, len(model.frame))


def approximate_maps(
    model: LogDensity, marginal: Marginal, params: Params, cells: Int[Array, " n"]
) -> Gaussian:
    """The posterior of each cell's map: `marginal`'s own, then expanded again around its mode.

    Of `params`, only the shared noise matters.
    """
    local, k = model.local, len(params.maps)

    def refine(state: tuple[Marginal, Array], step: Array) -> tuple[tuple, Gaussian]:
        sums = state[0].sums(cells, k)[:, :-1] + state[0].prior_sums
        laws = jax.vmap(lambda row: local.approximate(marginal.center, row, marginal.dim))(sums)

        def expand() -> tuple[Marginal, Array]:
            fitted = params._replace(maps=laws.mode, noise_offsets=params.noise_offsets[:, :0])
            images = (1 - step) * state[1] + step * _own_images(model, laws.mode, cells)
            expansion = Expansion(marginal.center, images, _precisions(model, fitted, cells))
            return approximate_marginal(model, expansion), images

        return jax.lax.cond(step > 0, expand, lambda: state), laws

    # A second whole step would overshoot where a map stretches one end of its cell far more.
    start = marginal, model.local.image(marginal.center, model.x)
    laws = jax.lax.scan(refine, start, jnp.array([1, 0.5, 0], model.x.dtype))[1]
    return jax.tree.map(lambda rounds: rounds[-1], laws)


def _move_terms(
    terms: Float[Array, "n s"],
    sums: Float[Array, "k s"],
    old: Int[Array, " n"],
    new: Int[Array, " n"],
) -> Float[Array, "k s"]:
    """Visit only the pairs that changed cell.

    With 14 rotations on the cyclones, summing afresh makes a step 7 times as slow.
    """

    def row(array: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(
            array, index, keepdims=False, allow_negative_indices=False
        )

    def add(sums: Array, cell: Array, term: Array) -> Array:
        total = row(sums, cell) + term
        return jax.lax.dynamic_update_index_in_dim(
            sums, total, cell, 0, allow_negative_indices=False
        )

    def move_pair(i: Array, sums: Array) -> Array:
        return add(add(sums, row(old, i), -row(terms, i)), row(new, i), row(terms, i))

    return fold_marked(old != new, move_pair, sums)
