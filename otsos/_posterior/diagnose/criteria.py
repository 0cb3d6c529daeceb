"""WAIC and leave-one-out cross-validation by Pareto-smoothed importance sampling."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from otsos._backend.keys import keys_of, new_seeds
from otsos._model.field.build import first_copies, saved_plane
from otsos._model.field.density import FieldModel
from otsos._model.field.kernel import joined
from otsos._model.field.law import widened
from otsos._model.field.marginal import factorise
from otsos._model.field.plane import Plane
from otsos._model.noise.widened import widened_law
from otsos._posterior.density import field_model_of
from otsos._posterior.predict.ensemble import Batch, Ensemble, compiled
from otsos._posterior.predict.evaluator import FullDraw, gather
from otsos._posterior.predict.prediction import log_mean_exp
from otsos._posterior.records import Fit
from otsos._posterior.thinning import count_draws, pooled, thinned

# The largest fifth of the weights is the most that is smoothed, and a fit needs five of them.
_MIN_LOO_DRAWS = 25


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Criterion:
    """An estimate of how well a fit predicts new pairs, from `Posterior.waic` or `Posterior.loo`.

    Attributes
    ----------
    pointwise
        Each pair's expected log predictive density, in nats.
    effective_parameters
        How far `elpd` lies below the log predictive density of the fitted pairs.
    pareto_k
        For `loo`, the tail shape of each pair's importance weights; None for `waic`.
    """

    pointwise: Float[np.ndarray, " n"]
    effective_parameters: float
    pareto_k: Float[np.ndarray, " n"] | None = None

    @property
    def elpd(self) -> float:
        """Expected log predictive density, summed over the pairs. Higher is better."""
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """Standard error of `elpd`, from the spread of the pairs."""
        return float(np.sqrt(len(self.pointwise) * self.pointwise.var()))

    @property
    def deviance(self) -> float:
        """-2 `elpd`. Lower is better."""
        return -2 * self.elpd

    def __repr__(self) -> str:
        return (
            f"Criterion(elpd={self.elpd:.1f}, se={self.se:.1f}, "
            f"effective_parameters={self.effective_parameters:.1f})"
        )


def waic(fit: Fit) -> Criterion:
    """Penalise each pair's log predictive density by the variance of its log-likelihood."""
    parts = [(log_mean_exp(logs), logs.var(axis=0)) for logs in _log_likelihoods(fit)]
    fitted, penalty = np.hstack(parts)
    return Criterion(fitted - penalty, float(penalty.sum()))


def loo(fit: Fit) -> Criterion:
    """Reweight the draws to leave out each pair, and warn where that cannot be trusted."""
    total = count_draws(fit)
    if total < _MIN_LOO_DRAWS:
        raise ValueError(
            f"loo needs at least {_MIN_LOO_DRAWS} draws, but the posterior has {total}; "
            "add some with otsos.extend"
        )
    parts = [(log_mean_exp(logs), *_leave_out(logs)) for logs in _log_likelihoods(fit)]
    fitted, pointwise, pareto_k = np.hstack(parts)
    limit = min(1 - 1 / np.log10(total), 0.7)
    if count := int(np.sum(pareto_k > limit)):
        warnings.warn(
            f"Pareto k is above {limit:.2f} for {count} of {len(pareto_k)} pairs (the worst is row "
            f"{np.argmax(pareto_k)}), so loo is probably too hopeful about them: one pair can hold "
            "up a boundary or a small cell. Compare models with otsos.cross_validate, which "
            'refits; if those pairs are outliers, try noise="robust"',
            stacklevel=3,
        )
    return Criterion(pointwise, float(np.sum(fitted - pointwise)), pareto_k)


def _log_likelihoods(fit: Fit) -> Iterator[Float[np.ndarray, "draw point"]]:
    if fit.settings.prior_only:
        raise ValueError(
            "waic and loo need draws that have seen the responses; fit without prior_only=True"
        )
    if fit.settings.field:
        yield _given_the_others(fit)
    else:
        yield from map(Batch.log_densities, Ensemble(fit, pooled(fit)).at_fitted())


def _leave_out(
    logs: Float[np.ndarray, "draw point"],
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Each pair's log density under the draws reweighted to leave it out, and its Pareto k."""
    smoothed, pareto_k = zip(*map(_smooth_weights, logs.T), strict=True)
    log_weights = np.column_stack(smoothed)
    return log_mean_exp(log_weights + logs) - log_mean_exp(log_weights), np.array(pareto_k)


def _smooth_weights(logs: Float[np.ndarray, " draw"]) -> tuple[Float[np.ndarray, " draw"], float]:
    """One pair's log weights and Pareto k; raw weights and infinity if no tail can be fitted."""
    from arviz_stats.base import array_stats

    # ArviZ refuses a tail of equal weights, which a stuck chain gives, and a pair that some draw
    # puts in the wrong cell has weights that underflow beside that draw's.
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        log_weights, pareto_k = array_stats.psislw(logs)
        if np.isfinite(pareto_k) and np.isfinite(log_weights).all():
            return log_weights, float(pareto_k)
    return -logs, np.inf


def _given_the_others(fit: Fit) -> Float[np.ndarray, "draw n"]:
    """Each pair's log-density under a smooth fit, given the others, in some evenly spaced draws.

    A drawn field passes close to every pair, so reweighting draws could not leave one out. Given
    the rest of a draw the field is Gaussian, so it is integrated out in closed form. Reference:
    Vehtari, Mononen, Tolvanen, Sivula and Winther (2016), Journal of Machine Learning Research 17,
    103.
    """
    indices = thinned(fit)
    with jax.enable_x64():
        model = field_model_of(fit)
    seeds = new_seeds(np.random.default_rng(0), len(indices))
    logs = _without_each_pair(model, saved_plane(fit._constants), gather(fit, indices), seeds)
    return np.asarray(logs)[:, first_copies(joined(fit.x, fit._features), fit.y)]


@compiled
def _without_each_pair(
    model: FieldModel, plane: Plane, draws: FullDraw, seeds: UInt32[Array, "draw 2"]
) -> Float[Array, "draw n"]:
    def one(draw: FullDraw, seed: Array) -> Array:
        position = model.position_at(draw.base.params, draw.extras)
        factor = factorise(model, position.scales, model.draw_weights(keys_of(seed), position))
        residuals = model.less_maps(position.cells, position.theta)
        plain, sign, loadings = factor.precision()
        precisions = jnp.where(model.counted, factor.precisions, 1)
        diagonal = jnp.where(model.counted, plain + sign * jnp.sum(loadings**2, axis=0), 1)
        misses = (plain * residuals + sign * residuals @ loadings.T @ loadings) / diagonal
        means = plane.direction(model.local, model.x, (model.responses - misses).T)
        law = widened(draw.base.params, means, (1 / diagonal - 1 / precisions) * plane.scale**2)
        return law.log_density(widened_law(model.noise), model.y, model.frame, model.sigma)

    return jax.lax.map(lambda both: one(*both), (draws, seeds))
