"""Figures for checking and choosing a fit: coverage, traces, the table over k, and residuals."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from otsos._checks import as_choice
from otsos._geometry.coordinates import compass
from otsos._posterior.diagnose.label_free import noise_series
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.metrics import angle_between, mean_direction, normalized
from otsos._posterior.thinning import pool
from otsos._selection.selection import Selection
from otsos.plot import _legend, _style
from otsos.plot._inputs import check_fit, check_posterior, pairs_or_training
from otsos.plot._shapes import Planar, Points, heading, on_circle
from otsos.plot._style import GUIDE, PREDICTION, RESPONSE

_COVERAGE_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
_CONTOUR_LEVELS = {0.5: "solid", 0.9: "dashed", 0.99: "dotted"}
_CELL_LEVEL = 0.9
_MIN_CELL_PAIRS = 10


def coverage(
    posterior: Posterior,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    sets: Literal["caps", "regions"] = "caps",
    sigma: ArrayLike | None = None,
    features: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of responses inside their predictive sets against the sets' level.

    A calibrated fit stays, at each level, within the band at least 19 times in 20.

    Parameters
    ----------
    posterior
        A fit in any dimension.
    x, y
        Held-out pairs. The default, the training pairs, flatters the fit.
    sets
        Whether to check `Posterior.caps` or `Posterior.regions`.
    sigma, features
        The known errors of `y` and the features, as in `fit`. The training pairs have their own.
    ax
        Where to draw; a new figure by default.
    """
    from scipy.stats import beta

    check_fit(posterior)
    predictive = getattr(posterior, as_choice("sets", sets, ("caps", "regions")))
    label = sets.capitalize() + (", training pairs" if x is None else "")
    x, y, _, _ = rows = pairs_or_training(posterior, x, y, features)
    known = rows.known if sigma is None else rows.known | {"sigma": sigma}
    observed = [predictive(x, level, **known).contains(y).mean() for level in _COVERAGE_LEVELS]
    ax = _style.axes(ax, (4.8, 5.0))
    layer = sum(line.get_gid() == "coverage" for line in ax.lines)
    n, band = len(x), f"95% band, {len(x)} pairs"
    if band not in ax.get_legend_handles_labels()[1]:
        # The levels that each count of covered responses does not reject (Clopper and Pearson).
        counts = np.linspace(0, n, 201)
        low = np.r_[0, beta.ppf(0.025, counts[1:], n - counts[1:] + 1)]
        ax.fill_betweenx(counts / n, low, 1 - low[::-1], color=GUIDE, alpha=0.2, lw=0, label=band)
    ax.plot([0, 1], [0, 1], color=GUIDE, linewidth=0.8)
    style = {"color": _style.line_color(layer), "marker": "os^D"[layer % 4], "markersize": 4}
    ax.plot(_COVERAGE_LEVELS, observed, label=label, gid="coverage", clip_on=False, **style)  # type: ignore[arg-type]
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect=1, xlabel="Nominal level", ylabel="Responses covered")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _legend.legend(ax, columns=2)
    return ax


def trace(
    posterior: Posterior,
    quantity: Literal["log_likelihood", "kappa", "k", "largest_weight"] = "log_likelihood",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw each chain's draws of a quantity that does not depend on the cells' labels.

    Parameters
    ----------
    posterior
        A fit in any dimension.
    quantity
        With noise per cell, ``"kappa"`` is the geometric mean under the cells' weights.
    ax
        Where to draw; a new figure by default.
    """
    check_fit(posterior)
    draws = posterior.draws
    quantities = {
        "log_likelihood": ("Log-likelihood", posterior.stats.log_likelihood),
        "kappa": (r"Concentration $\kappa$", noise_series(posterior)["kappa"]),
        "k": ("Number of cells $k$", draws.active.sum(axis=-1)),
        "largest_weight": ("Largest weight", draws.weights.max(axis=-1)),
    }
    label, chains = quantities[as_choice("quantity", quantity, quantities)]
    ax = _style.axes(ax, (6.5, 3.2))
    for index, chain in enumerate(chains):
        ax.plot(chain, color=_style.line_color(index), lw=0.8, alpha=0.85, label=f"Chain {index}")
    if quantity == "k":
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Draw after warm-up", ylabel=label, xmargin=0)
    _legend.legend(ax, columns=4)
    return ax


def selection(table: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw the expected log predictive density of each k; higher is better.

    Grey bars are one standard error of each score. Black bars are one standard error of its
    paired difference from the highest: they are the ones that say whether two values of k differ.

    Parameters
    ----------
    table
        The result of `otsos.select_k`.
    ax
        Where to draw; a new figure by default.
    """
    if not isinstance(table, Selection):
        raise TypeError(f"table must be the result of otsos.select_k, not {type(table)}")
    k, elpd, best = table.k, table.elpd, table.best_k
    ax = _style.axes(ax)
    ax.axhline(elpd.max(), color=GUIDE, linewidth=0.8, linestyle="dashed")
    ax.errorbar(k, elpd, table.se, fmt="none", color="#d5d5d5", lw=5, label="± SE of score")
    label = "± SE of difference"
    ax.errorbar(k, elpd, table.difference_se, fmt="o-", color=PREDICTION, ms=4, lw=1, label=label)
    ax.plot(best, elpd[k == best], "D", color=RESPONSE, zorder=3, label=f"Chosen: k = {best}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlabel("Number of cells $k$")
    ax.set_ylabel(f"Expected log predictive density ({table.criterion.upper()})")
    _legend.legend(ax)
    return ax


def residuals(
    posterior: Posterior,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    features: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each response relative to its prediction, in degrees.

    On the sphere, residuals are carried along great circles to one tangent plane, and contours
    hold 50%, 90% and 99% of them. The contours are circles, or for elliptical noise have the fitted
    shape; if that differs by cell, each cell has its own at 90%. On the circle the residuals form a
    histogram.

    Parameters
    ----------
    posterior
        A fit on the circle or the ordinary sphere.
    x, y, features
        Pairs to predict; the training pairs by default.
    ax
        Where to draw; a new figure by default.
    """
    posterior = check_posterior("residuals", posterior, 2, 3)
    x, y, _, features = pairs_or_training(posterior, x, y, features)
    assert y is not None
    predicted = posterior.predict(x, features=features)
    if x.shape[1] == 2:
        turns = np.angle((y @ [1, 1j]) / (predicted @ [1, 1j]), deg=True)
        ax = _style.axes(ax)
        ax.hist(turns, bins=int(np.clip(np.sqrt(len(x)), 5, 60)), color=RESPONSE, ec="white")
        ax.axvline(0, color=GUIDE, linewidth=0.8)
        units = _style.degrees(posterior._clockwise)
        ax.set(xlabel=f"Response minus prediction ({units})", ylabel="Pairs")
        return ax
    ellipses = _fitted_ellipses(posterior)
    # Elliptical noise carries its axes from the frame's first row, so they line up only there.
    base = posterior._frame[0] if ellipses else mean_direction(predicted)
    plane, colors = _common_plane(predicted, y, base), [RESPONSE]
    ax = _style.axes(ax, (5.0, 5.2))
    ax.axhline(0, color="#cccccc", linewidth=0.6, zorder=0)
    ax.axvline(0, color="#cccccc", linewidth=0.6, zorder=0)
    if len(ellipses) > 1:
        cells = posterior.cells(x, features=features)
        colors = [_style.color(cell) for cell in cells]
        for cell in np.flatnonzero(np.bincount(cells) >= _MIN_CELL_PAIRS).tolist():
            own, color = plane[cells == cell], _style.color(cell)
            _contour(ax, own, ellipses[cell], _CELL_LEVEL, f"Cell {cell}: ", color=color, lw=1.2)
    else:
        shape = ellipses[0] if ellipses else np.eye(2)
        for level, dashes in _CONTOUR_LEVELS.items():
            _contour(ax, plane, shape, level, "", color="k", ls=dashes, lw=0.9)
    east, north = np.degrees(plane).T
    ax.scatter(east, north, s=9, color=colors, alpha=0.6, linewidths=0)
    ax.set(xlabel="Eastward residual (degrees)", ylabel="Northward residual (degrees)")
    ax.locator_params(nbins=6)  # Small residuals have long labels.
    ax.set_aspect(1, adjustable="datalim" if ellipses else "box")
    _legend.legend(ax, columns=2 if ellipses else 3)
    return ax


def _fitted_ellipses(posterior: Posterior) -> list[Float[np.ndarray, "2 2"]]:
    """The noise's long and short axis, as east and north: shared, or by label; none if round."""
    shapes, law = posterior.draws.noise_shape, posterior._noise
    if posterior.settings.local_noise:
        chosen = posterior._representative
        matched = shapes[chosen.chains[:, None], chosen.draws[:, None], chosen.matches]
        means = matched.mean(axis=0, where=chosen.matches[..., None] >= 0)
    else:
        means = pool(posterior, shapes).mean(axis=0)[None]
    noise = law.describe(means, posterior._frame)
    if "axis_ratio" not in noise:
        return []
    return [
        np.array([[np.sin(turn), np.cos(turn)], [ratio * np.cos(turn), -ratio * np.sin(turn)]])
        for ratio, turn in zip(noise["axis_ratio"], np.radians(noise["axis_bearing"]), strict=True)
    ]


def _contour(
    ax: Axes, plane: Planar, axes: Float[np.ndarray, "2 2"], level: float, prefix: str, **style: Any
) -> None:
    """The contour with these axes that holds a share `level` of the residuals."""
    # The noise is stretched in stereographic coordinates, where an angle a has length tan(a / 2).
    flat = normalized(plane) * np.tan(np.linalg.norm(plane, axis=1, keepdims=True) / 2)
    size = np.quantile(np.linalg.norm(flat @ np.linalg.inv(axes), axis=1), level)
    rim = size * on_circle(np.linspace(0, 2 * np.pi, 181)) @ axes
    reach = np.degrees(2 * np.arctan(np.linalg.norm(rim, axis=1, keepdims=True)))
    widths = dict.fromkeys(f"{width:.3g}°" for width in (reach.max(), reach.min()))
    label = f"{prefix}{_style.percent(level)} within {' by '.join(widths)}"
    ax.plot(*(reach * normalized(rim)).T, label=label, gid="contour", **style)


def _common_plane(predicted: Points, y: Points, base: Points) -> Planar:
    """Residuals after parallel transport to `base`, as east and north there."""
    tangents = angle_between(predicted, y)[:, None] * heading(predicted, y)
    # Transport keeps the components along the great circle and across it.
    leaving = heading(predicted, base)
    across = np.cross(predicted, leaving)
    carried = np.vecdot(tangents, leaving)[:, None] * np.cross(across, base)
    carried += np.vecdot(tangents, across)[:, None] * across
    return carried @ compass(base).T
