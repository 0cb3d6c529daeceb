"""How a prediction and its region move with one feature."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from otsos._checks import as_choice, as_directions, as_number
from otsos._model.features import YEAR, Encoded, Feature, grouping
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.evaluator import typical_inputs
from otsos._posterior.predict.metrics import mean_direction
from otsos.plot import _legend, _style
from otsos.plot._inputs import Rows, check_fit
from otsos.plot._maps import open_map
from otsos.plot._predictions import cap_radius, density_on_map
from otsos.plot._projections import View
from otsos.plot._shapes import arcs, discs
from otsos.plot._style import COVARIATE, OUTLINED, PREDICTION

_QUANTILES = [0.05, 0.35, 0.65, 0.95]
_CURVE_POINTS = 60


def effect(
    posterior: Posterior,
    feature: str,
    x: ArrayLike | None = None,
    *,
    level: float = 0.5,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw how the prediction at one covariate moves with a feature, the others being typical.

    On the ordinary sphere a map shows the mean and the region at each category, or at four of the
    feature's quantiles. A heading or a number is drawn against the feature, inside its cap.

    Parameters
    ----------
    posterior
        A fit with features.
    feature
        The name of one.
    x
        One covariate; by default the most central of those fitted.
    level
        The probability of each region or cap.
    view, center, coastlines, ax
        As in `basemap`.
    """
    check_fit(posterior)
    known, space, z = posterior.settings.features, posterior._space, posterior._features
    if z is None:
        raise ValueError("this fit has no features; pass them to fit as features=")
    on_map = space.is_sphere and space.dim == 3 == posterior.x.shape[1]
    if not on_map and space.dim - space.is_sphere > 1:
        raise ValueError(f"plot.effect cannot draw responses in {space.name}; see effects()")
    central = posterior.x[np.argmax(posterior.x @ mean_direction(posterior.x))]
    if len(x := as_directions("x", central if x is None else x, len(central))) > 1:
        raise ValueError(f"x must be one covariate, not {len(x)}")
    names, level = [one.name for one in known], as_number("level", level, 0, 1)
    index = names.index(as_choice("feature", feature, names))
    one, own = known[index], grouping(known)[index] > 0
    shares = _QUANTILES if on_map else np.linspace(0.01, 0.99, _CURVE_POINTS)
    values = np.unique(np.quantile(one.decode(z[:, own]), shares))
    values = np.arange(len(one.levels)) if one.levels else values
    x, _, columns = map(np.array, typical_inputs(posterior, x.repeat(len(values), axis=0)))
    columns[:, own] = one.columns(values)
    rows = Rows(x, features=Encoded(columns))
    if not on_map:
        return _curve(posterior, rows, one, values, level, _style.axes(ax))

    found = posterior.regions(x, level, features=rows.features)
    means, radii = posterior.predict(x, features=rows.features), cap_radius(found.area)
    shown = np.vstack([x, discs(means, radii).reshape(-1, 3)])
    chart = open_map(ax, shown, view, center, coastlines)
    for row, color in enumerate(colormaps["plasma"](np.linspace(0, 0.8, len(values)))):
        plane, places, logs = density_on_map(chart, posterior, rows, row, radii[row])
        if (excess := logs - found.log_threshold[row]).max() > 0:
            chart.include(places[excess > 0])
            chart.contour(plane, excess, [0], colors=[color], linewidths=1.4)
        chart.lines(arcs(x[:1], means[[row]]), color=color, linewidth=0.8, linestyle="dashed")
        label = _label(one, values[row])
        chart.dots(means[[row]], s=50, color=color, marker="^", label=label, **OUTLINED)
    chart.dots(x[:1], s=36, color=COVARIATE, label="Covariate", zorder=3.2, **OUTLINED)
    title = f"The mean response and its {_style.percent(level)} region, by {feature}"
    chart.ax.set_title(title, size="medium", parse_math=False)
    return chart.finish()


def _label(feature: Feature, value: float) -> str:
    """Text that matplotlib shows as it is."""
    if feature.levels:
        return " " + feature.levels[int(value)].replace("$", r"\$")
    value = value % feature.period if feature.period else value
    return f"Day {value:.4g}" if feature.period == YEAR else f"{value:.4g}"


def _curve(
    posterior: Posterior,
    rows: Rows,
    feature: Feature,
    values: Float[np.ndarray, " m"],
    level: float,
    ax: Axes,
) -> Axes:
    caps, label = posterior.caps(rows.x, level, features=rows.features), "Response"
    mean, radius = caps.center.ravel(), caps.radius
    if posterior._space.is_sphere:
        mean, radius = np.degrees([np.unwrap(np.angle(caps.center @ [1, 1j])), radius])
        label += " (degrees)"
    band: dict[str, Any] = {"color": PREDICTION, "label": f"{_style.percent(level)} of responses"}
    if feature.levels:
        ax.vlines(values, mean - radius, mean + radius, **band)
        ax.set_xticks(values, [_label(feature, value) for value in values])
    else:
        ax.fill_between(values, mean - radius, mean + radius, alpha=0.12, lw=0, **band)
    ax.plot(values, mean, "o" if feature.levels else "-", color=PREDICTION, label="Prediction")
    ax.set_xlabel(feature.name, parse_math=False)
    ax.set_ylabel(label)
    _legend.legend(ax)
    return ax
