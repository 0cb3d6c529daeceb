"""The paper's credible caps, and the simulated responses that set the size of caps and regions.

Every row uses the same random numbers. A row's cap or region then depends on that row alone, and
varies smoothly with it. But all rows share one simulation error, which would bias their coverage
together, so the seeds are stratified.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32
from numpy.typing import ArrayLike

from otsos._backend.keys import key_words, keys_of, new_seeds
from otsos._geometry.sphere import log_area, squared_chord
from otsos._model.partitions.base import Components
from otsos._posterior.predict.ensemble import DRAW_BATCH, ROW_BATCH, Batch, Ensemble, compiled, pad
from otsos._posterior.predict.evaluator import Inputs, Noise
from otsos._posterior.records import Fit
from otsos._posterior.space import Space
from otsos._posterior.thinning import at_most, chunks, count_draws, evenly, pooled

_MIN_SAMPLES, _MAX_SAMPLES = 1024, 20_480
_SAMPLES_OUTSIDE = 20
_NUM_CANDIDATES = 2**16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Caps:
    """One spherical cap for each covariate; `Posterior.caps` makes them.

    Attributes
    ----------
    center
        Unit vectors: the posterior mean directions. For a Euclidean response, its means.
    radius
        Half-angles, in radians. For a Euclidean response a cap is an interval or a ball.
    level
        The posterior probability that each cap holds.
    """

    center: Float[np.ndarray, "m d"]
    radius: Float[np.ndarray, " m"]
    level: float
    _is_sphere: bool = True

    @property
    def _space(self) -> Space:
        return Space(self.center.shape[1:], self._is_sphere)

    @property
    def area(self) -> Float[np.ndarray, " m"]:
        """Surface area of each cap: steradians on the ordinary sphere, radians on the circle."""
        from scipy.special import betainc

        dim = self._space.dim
        half, whole = (dim - 1) / 2, math.exp(log_area(dim))
        if not self._is_sphere:
            return whole / dim * self.radius**dim
        return whole * betainc(half, half, np.sin(self.radius / 2) ** 2)

    def contains(self, y: ArrayLike) -> Bool[np.ndarray, " m"]:
        """Whether each row of `y` lies in its cap. A single cap or row is broadcast."""
        y = responses_for(len(self.center), y, self._space)
        return self._space.distance(self.center.reshape(len(self.center), -1), y) <= self.radius

    def __repr__(self) -> str:
        radius = f"{np.median(self.radius):.3g}" + " rad" * self._is_sphere
        return f"Caps(m={len(self.radius)}, level={self.level:g}, median radius {radius})"


def responses_for(count: int, y: ArrayLike, space: Space) -> Float[np.ndarray, "m q"]:
    """Check the argument of `contains` for `count` sets, and give each of them a row."""
    responses = space.check("y", y)
    if len(responses) != count and 1 not in (len(responses), count):
        raise ValueError(
            f"y has {len(responses)} rows for {count} covariates; pass one response for "
            "each covariate, or a single one for all"
        )
    return np.broadcast_to(responses, (max(count, len(responses)), space.dim))


def samples_needed(level: float) -> int:
    """Enough simulated responses that a fair number fall outside a set of this probability."""
    return int(np.clip(_SAMPLES_OUTSIDE / (1 - level), _MIN_SAMPLES, _MAX_SAMPLES))


def quantile(
    values: Float[np.ndarray, "sample point"], level: float
) -> Float[np.ndarray, " point"]:
    """The quantile at rank level (S + 1), below which a new value falls with that probability."""
    return np.quantile(values, level, axis=0, method="weibull")


def credible_caps(
    fit: Fit,
    inputs: Inputs,
    potentials: Float[np.ndarray, "draw k"],
    level: float,
    rng_key: PRNGKeyArray | None,
) -> Caps:
    """Caps for a response, or without a key for the mean. `potentials` are the pooled draws'."""
    total = count_draws(fit)
    repeats = 1 if rng_key is None else math.ceil(samples_needed(level) / total)
    indices = np.tile(np.arange(total), repeats)
    space = fit._space
    center, radius = np.empty((len(inputs.x), space.dim)), np.empty(len(inputs.x))
    ensemble = Ensemble(fit, pooled(fit)[indices], potentials[indices])
    seeds = None if rng_key is None else choose_seeds(ensemble, rng_key)
    for batch in ensemble.at(inputs):
        means = batch.means()
        center[batch.rows] = space.mean(means[:total])
        directions = means if seeds is None else seeded_responses(batch, seeds)
        radius[batch.rows] = quantile(space.distance(directions, center[batch.rows]), level)
    return Caps(space.shaped(center), radius, level, space.is_sphere)


def choose_seeds(ensemble: Ensemble, rng_key: PRNGKeyArray) -> UInt32[np.ndarray, "draw 2"]:
    """A seed for each draw. Together they give evenly spaced quantiles of the noise's size.

    They are shuffled, so that each alone is as good as a random one, whatever its draw's noise.
    """
    # The noise is the first draw's, where kappa takes its median over the fitted rows.
    first = Ensemble(ensemble.fit, ensemble.indices[:1])
    (batch,) = first.at_fitted(at_most(len(first.fit.x), ROW_BATCH))
    (kappa,), (shape,) = batch.leading_noise()
    row = np.argsort(kappa)[batch.size // 2]
    rng = np.random.default_rng(key_words(rng_key))
    seeds = new_seeds(rng, _NUM_CANDIDATES)
    sizes = _noise_sizes(batch.noise, kappa[row], shape[row], seeds)
    return rng.permutation(seeds[np.argsort(np.asarray(sizes))[evenly(len(seeds), ensemble.size)]])


def seeded_responses(
    batch: Batch, seeds: UInt32[np.ndarray, "draw 2"]
) -> Float[np.ndarray, "draw row d"]:
    """One response from each draw at each row."""
    parts = zip(batch.laws(), chunks(len(seeds), DRAW_BATCH), strict=True)
    return batch.join(
        _responses(batch.noise, laws, batch.sigma, pad(seeds[draws], DRAW_BATCH))
        for laws, draws in parts
    )


@compiled
def _noise_sizes(
    noise: Noise, kappa: Float[Array, ""], shape: Float[Array, " s"], seeds: UInt32[Array, "seed 2"]
) -> Float[Array, " seed"]:
    """How far each seed throws a response."""
    frame = jnp.asarray(noise.frame)
    throw = jax.vmap(lambda seed: noise.law.sample(keys_of(seed), frame[:1], kappa, shape, frame))
    return squared_chord(throw(seeds)[:, 0], frame[0])


@compiled
def _responses(
    noise: Noise,
    laws: Components,
    sigma: Float[Array, "rows a"] | None,
    seeds: UInt32[Array, "draws 2"],
) -> Float[Array, "draws rows d"]:
    def at_row(law: Components, sigma: Array | None, seed: Array) -> Array:
        one_row = Components._make(part[:, None] for part in law)
        return noise.sample(keys_of(seed), one_row, sigma)[0]

    size = laws.means.shape[2]
    laws = Components._make(jnp.repeat(part, size // part.shape[2], axis=2) for part in laws)
    return jax.vmap(jax.vmap(at_row, (1, 0, None)), (0, None, 0))(laws, sigma, seeds)
