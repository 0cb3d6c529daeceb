"""The evaluator over many draws and rows, in batches of one shape, so that it compiles once."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped, UInt32

from otsos._backend.compile import tuned_jit
from otsos._backend.keys import key_words, keys_of, new_seeds
from otsos._model.partitions.base import Components
from otsos._posterior.predict.evaluator import (
    Evaluator,
    FullDraw,
    Inputs,
    Noise,
    evaluator_of,
    fitted_inputs,
    gather,
)
from otsos._posterior.records import Fit
from otsos._posterior.thinning import NUM_THINNED, chunks, count_draws, require_draws

DRAW_BATCH = NUM_THINNED
ROW_BATCH = 128
_RESPONSE_BATCH = 512


def compiled(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """Compile a function for calls from Python, in float64 whatever the caller's setting.

    With XLA's default options a first summary takes about twice the CPU.
    """

    @functools.wraps(function)
    def run(*arguments: object) -> Any:
        with jax.enable_x64():
            return tuned_jit(function, *static, brief=True)(*arguments)

    return run


def pad(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeat the last row up to `size`, so that the padding is as valid as the rest."""
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


class Ensemble:
    """Some draws of a posterior, on the device.

    `indices` count through the chains laid end to end, and may repeat; all draws by default.
    `potentials`, with a row for each index, replace the stored ones.
    """

    def __init__(
        self,
        fit: Fit,
        indices: Int[np.ndarray, " draw"] | None = None,
        potentials: Float[np.ndarray, "draw k"] | None = None,
    ) -> None:
        require_draws(fit)
        indices = np.arange(count_draws(fit)) if indices is None else indices
        self.fit, self.indices, self.size = fit, indices, len(indices)
        padded = (pad(np.arange(self.size)[p], DRAW_BATCH) for p in chunks(self.size, DRAW_BATCH))
        draws = [
            gather(fit, indices[p], None if potentials is None else potentials[p]) for p in padded
        ]
        with jax.enable_x64():
            self.evaluator: Evaluator = jax.device_put(evaluator_of(fit))
            self.draws: list[FullDraw] = jax.device_put(draws)

    def at(self, inputs: Inputs, y: Float[np.ndarray, "m d"] | None = None) -> Iterator["Batch"]:
        """Go through the rows a batch at a time. Densities need their responses."""
        return (Batch(self, inputs, y, rows) for rows in chunks(len(inputs.x), ROW_BATCH))

    def at_fitted(self, rows: Int[np.ndarray, " row"] | slice = slice(None)) -> Iterator["Batch"]:
        """Go through the fitted pairs, or some of them."""
        return self.at(fitted_inputs(self.fit).take(rows), self.fit.y[rows])


class Batch:
    """All the draws of an ensemble at the few `rows` of some inputs. Results have no padding."""

    def __init__(
        self, ensemble: Ensemble, inputs: Inputs, y: Float[np.ndarray, "m d"] | None, rows: slice
    ) -> None:
        self.ensemble, self.noise = ensemble, ensemble.evaluator.noise
        self.rows, self.size, self.num_rows = rows, rows.stop - rows.start, len(inputs.x)
        places = pad(np.arange(rows.start, rows.stop), ROW_BATCH)
        padded = inputs.take(places)
        self.sigma = padded.sigma
        # Only the noise needs the errors, so one program serves rows with and without them.
        self._columns = jax.tree.map(_columns, padded._replace(sigma=None))
        self._responses = None if y is None else _columns(y[places]), self.sigma

    def laws(self) -> Iterator[Components]:
        """The responses' laws under each batch of draws, padded, with a leading axis of draws."""
        return (laws for laws, _ in self._each(_law_and_mean))

    def means(self) -> Float[np.ndarray, "draw row d"]:
        """Each draw's mean directions."""
        return self.join(means for _, means in self._each(_law_and_mean))

    def leading_noise(
        self,
    ) -> tuple[Float[np.ndarray, "draw row"], Float[np.ndarray, "draw row s"]]:
        """Each draw's kappa and shape at each row, in the component with the largest share."""
        kappa, shape = [], []
        for laws in map(jax.device_get, self.laws()):
            size, leading = laws.means.shape[:3], laws.log_shares.argmax(axis=1)
            where = np.arange(DRAW_BATCH)[:, None], leading, np.arange(ROW_BATCH)
            kappa.append(np.broadcast_to(laws.kappa, size)[where])
            shape.append(np.broadcast_to(laws.shape, size + laws.shape.shape[3:])[where])
        return self.join(kappa), self.join(shape)

    def cells(self) -> Int[np.ndarray, "draw row"]:
        """Each draw's own label of the cell in which each row has the largest share."""
        return self.join(self._each(Evaluator.cells))

    def shares(self) -> Float[np.ndarray, "draw row k"]:
        """Each draw's shares of each row, under its own labels."""
        return self.join(self._each(Evaluator.shares))

    def log_densities(self) -> Float[np.ndarray, "draw row"]:
        """Each draw's log-density of each row's response."""
        program = compiled(_log_densities)
        return self.join(program(self.noise, laws, *self._responses) for laws in self.laws())

    def log_joints(self) -> Float[np.ndarray, "draw row k+1"]:
        """The terms of each density: one for each of the draw's cells, then one for outliers."""
        parts = zip(self.laws(), self._each(Evaluator.shares), strict=True)
        return self.join(_log_joints(self.noise, *part, *self._responses) for part in parts)

    def owners(self) -> Int[np.ndarray, "draw row"]:
        """Each draw's cell for each pair, or k for an outlier. Mostly the covariate decides."""
        if self.ensemble.evaluator.partition.overlapping or self.ensemble.fit.settings.outliers:
            return self.log_joints().argmax(axis=-1)
        return self.cells()

    def sample(self, rng_key: PRNGKeyArray) -> Float[np.ndarray, "draw row d"]:
        """One response from each draw at each row, all independent."""
        # Splitting keys in the program would add to its time to compile.
        rng = np.random.default_rng([*key_words(rng_key), self.rows.start])
        parts = ((laws, new_seeds(rng, DRAW_BATCH)) for laws in self.laws())
        return self.join(_sample(self.noise, laws, self.sigma, seeds) for laws, seeds in parts)

    def log_predictive(
        self, y: Float[np.ndarray, "response row d"]
    ) -> Float[np.ndarray, "response row"]:
        """The log of the average density of one batch of draws, for many responses a row."""
        (laws,) = jax.device_get(list(self.laws()))
        counted, result = self.counted(), np.empty(y.shape[:2])
        for row in range(self.size):
            here = Components._make(part[:, :, [min(row, part.shape[2] - 1)]] for part in laws)
            sigma = None if self.sigma is None else self.sigma[[row]]
            for part in chunks(len(y), _RESPONSE_BATCH):
                columns = pad(y[part, row], _RESPONSE_BATCH).T
                logs = compiled(log_mean_density)(self.noise, here, sigma, counted, columns)
                result[part, row] = np.asarray(logs)[: part.stop - part.start]
        return result

    def counted(self) -> Bool[np.ndarray, " draws"]:
        """Marks the draws of the first batch that are no padding."""
        return np.arange(DRAW_BATCH) < self.ensemble.size

    def join(self, parts: Iterable[Array | np.ndarray]) -> np.ndarray:
        """One array without padding, from a result for each batch of draws."""
        joined = np.concatenate([np.asarray(part)[:, : self.size] for part in parts])
        return joined[: self.ensemble.size]

    def _each(self, method: Callable[[Evaluator, FullDraw, Inputs], Any]) -> Iterator[Any]:
        """A function of one draw, mapped over each batch of draws."""
        program, evaluator = compiled(_over_draws, "method"), self.ensemble.evaluator
        return (program(method, evaluator, draws, self._columns) for draws in self.ensemble.draws)


def over_rows(
    result: Callable[[Batch], Shaped[np.ndarray, "draw row ..."]], batches: Iterator[Batch]
) -> Shaped[np.ndarray, "draw m ..."]:
    """The batches' results side by side. They can fill the memory, so they are held only once."""
    for batch in batches:
        part = result(batch)
        if batch.rows.start == 0:
            whole = np.empty((len(part), batch.num_rows, *part.shape[2:]), part.dtype)
        whole[:, batch.rows] = part
    return whole


def _columns(rows: Float[np.ndarray, "rows d"]) -> Float[np.ndarray, "d rows"]:
    """Coordinates come first in memory, so that loops over the rows vectorise."""
    return np.ascontiguousarray(rows.T)


def _over_draws(
    method: Callable[..., Any], evaluator: Evaluator, draws: FullDraw, columns: Inputs
) -> Any:
    return jax.vmap(method, (None, 0, None))(evaluator, draws, jax.tree.map(jnp.transpose, columns))


def _law_and_mean(evaluator: Evaluator, draw: FullDraw, inputs: Inputs) -> tuple[Components, Array]:
    law = evaluator.law(draw, inputs)
    return law, evaluator.noise.mean(law)


def _log_densities(
    noise: Noise,
    laws: Components,
    y_columns: Float[Array, "d rows"],
    sigma: Float[Array, "#rows a"] | None,
) -> Float[Array, "draws rows"]:
    return jax.vmap(lambda law: noise.log_density(law, y_columns.T, sigma))(laws)


def log_mean_density(
    noise: Noise,
    laws: Components,
    sigma: Float[Array, "#rows a"] | None,
    counted: Bool[Array, " draws"],
    y_columns: Float[Array, "d rows"],
) -> Float[Array, " rows"]:
    """The log of the counted draws' average density of each response."""
    logs = jnp.where(counted[:, None], _log_densities(noise, laws, y_columns, sigma), -jnp.inf)
    return jax.nn.logsumexp(logs, axis=0) - jnp.log(counted.sum())


@compiled
def _log_joints(
    noise: Noise,
    laws: Components,
    shares: Float[Array, "draws rows k"],
    y_columns: Float[Array, "d rows"],
    sigma: Float[Array, "rows a"] | None,
) -> Float[Array, "draws rows k+1"]:
    def one(law: Components, shares: Array) -> Array:
        frame = jnp.asarray(noise.frame)
        inliers, outliers = noise.law.log_classes(y_columns.T, *law[1:], frame, sigma)
        log_shares = law.log_shares if len(law.means) > 1 else jnp.log(shares.T)
        outlier = jax.nn.logsumexp(law.log_shares + outliers, axis=0, keepdims=True)
        return jnp.concatenate([log_shares + inliers, outlier]).T

    return jax.vmap(one)(laws, shares)


@compiled
def _sample(
    noise: Noise,
    laws: Components,
    sigma: Float[Array, "rows a"] | None,
    seeds: UInt32[Array, "draws 2"],
) -> Float[Array, "draws rows d"]:
    return jax.vmap(noise.sample, (0, 0, None))(keys_of(seeds), laws, sigma)
