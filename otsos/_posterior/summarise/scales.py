"""The scales on which the map changes: in a smooth field, at soft boundaries and with features."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from otsos._model.features import grouping
from otsos._model.field.kernel import joined
from otsos._posterior.diagnose.label_free import field_series
from otsos._posterior.predict.ensemble import Batch, Ensemble, over_rows
from otsos._posterior.predict.evaluator import fitted_inputs, without_field
from otsos._posterior.records import Fit
from otsos._posterior.summarise import estimates
from otsos._posterior.thinning import at_most, pool, pooled, take, thinned
from otsos._transport.cost import host_costs

_FIELD_POINTS = 2048
_WIDTH_POINTS, _WIDTH_DRAWS = 1024, 128
_EFFECT_POINTS = 256
_NEGLIGIBLE = 0.05  # Of the residuals' size. Such an effect is 0.25% of the squared error.


def describe_field(fit: Fit) -> dict[str, Any] | None:
    """`Summary.field`."""
    if not (series := field_series(fit)):
        return None
    units = {"size": np.degrees(1) if fit._space.is_sphere else 1, "length": np.degrees(1)}
    scales = {
        name: estimates.interval(unit * pool(fit, series[f"field_{name}"]))
        for name, unit in units.items()
    }
    knots = min(len(fit._constants["knots"]), len(np.unique(joined(fit.x, fit._features), axis=0)))
    return scales | {"knots": knots, "shares": _shares(fit)}


def _shares(fit: Fit) -> dict[str, float]:
    """Each part's inner product with the whole motion, so that the parts add up to it."""
    rows, dim = at_most(len(fit.x), _FIELD_POINTS), fit.x.shape[1]
    cells, whole = (
        fit._space.mean(over_rows(Batch.means, Ensemble(part, thinned(fit)).at_fitted(rows)))
        for part in (without_field(fit), fit)
    )
    x, centre = fit.x[rows], fit._constants["rotation"]
    if fit._local.additive:
        one_map = fit._space.mean((x @ centre[:, :-1].T + centre[:, -1])[None])
    else:
        one_map = x @ centre[-dim:, -dim:].T
    parts = np.diff([one_map, cells, whole, fit.y[rows]], axis=0)
    products = np.maximum(np.sum(parts * parts.sum(axis=0), axis=(1, 2)), 1e-300)
    return dict(zip(("cells", "field", "noise"), products / products.sum(), strict=True))


def describe_boundaries(fit: Fit) -> dict[str, Any] | None:
    """`Summary.boundaries`."""
    if not fit.settings.soft or fit.settings.k == 1:
        return None
    omega, width = pool(fit, fit.omega), np.degrees(_widths(fit))
    return {"omega": estimates.interval(omega), "width": estimates.interval(width)}


def _widths(fit: Fit) -> Float[np.ndarray, " draw"]:
    """In some draws, the radians over which one cell's share against another's goes 10% to 90%.

    Their log odds change at the rate |grad c_i - grad c_j| / omega. Its mean square is taken over
    the covariates and the pairs of cells, weighted by q_i q_j.
    """
    x, indices = fit.x[at_most(len(fit.x), _WIDTH_POINTS)], pooled(fit, _WIDTH_DRAWS)
    draws, widths = take(fit.draws, indices), []
    for atoms, potentials, omega in zip(
        draws.atoms, draws.potentials, fit.omega.ravel()[indices], strict=True
    ):
        costs = host_costs(x, atoms)
        shares = softmax((potentials[:, None] - costs) / omega, axis=0)
        toward = atoms[:, None] - (atoms @ x.T)[..., None] * x
        slopes = toward / np.maximum(np.sinc(np.sqrt(2 * costs) / np.pi), 1e-8)[..., None]
        slopes -= np.einsum("kn,knd->nd", shares, slopes)
        spread = np.einsum("kn,knd,knd->", shares, slopes, slopes)
        overlap = np.sum(shares * (1 - shares)) / 2
        widths.append(2 * math.log(9) * omega * math.sqrt(overlap / (spread + 1e-300)))
    return np.array(widths)


def describe_effects(fit: Fit) -> dict[str, dict[str, Any]]:
    """By name, the rows of `Posterior.effects`."""
    if fit._features is None:
        return {}
    features, space, rows = fit.settings.features, fit._space, at_most(len(fit.x), _EFFECT_POINTS)
    ensemble, inputs = Ensemble(fit, thinned(fit)), fitted_inputs(fit).take(rows)
    means = over_rows(Batch.means, ensemble.at(inputs))
    residual = np.sqrt(np.mean(space.distance(space.mean(means), fit.y[rows]) ** 2))
    shuffled, records = np.random.default_rng(0).permutation(fit._features[rows]), {}
    for feature, own in zip(features, grouping(features), strict=True):
        changed = inputs._replace(z=np.where(own, shuffled, fit._features[rows]))
        moves = space.distance(means, over_rows(Batch.means, ensemble.at(changed)))
        effect, lower, upper = estimates.interval(np.sqrt(np.mean(moves**2, axis=1) / 2)).values()
        records[feature.name] = {
            "kind": feature.kind,
            "effect": effect,
            "lower": lower,
            "upper": upper,
            "relative": effect / residual,
            "idle": bool(lower < _NEGLIGIBLE * residual),
        }
    return records
