"""Maps of what a fit predicts: arcs, caps, regions and the displacement field."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from numpy.typing import ArrayLike

from otsos._backend.keys import as_key
from otsos._checks import as_directions, as_number, as_pairs
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.metrics import angle_between
from otsos.plot._inputs import Rows, as_places, check_posterior, fitted_rows, given_rows
from otsos.plot._maps import Map, open_map
from otsos.plot._projections import View
from otsos.plot._shapes import (
    Planar,
    Points,
    arcs,
    between,
    discs,
    heading,
    rings,
    spread_out,
    stretch,
    travel,
)
from otsos.plot._style import COVARIATE, OUTLINED, PREDICTION, RESPONSE, percent

_NUM_EXAMPLES = 3
_ARROWS_ACROSS = 22
_KNOTS = 90


def pairs(
    x: ArrayLike,
    y: ArrayLike,
    predicted: ArrayLike | None = None,
    *,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Join covariates to their responses by solid arcs, and to predictions by dashed ones.

    Parameters
    ----------
    x, y
        Covariates and responses. A few dozen pairs read best.
    predicted
        One prediction for each covariate, from a posterior or a baseline.
    view, center, coastlines, ax
        As in `basemap`.
    """
    x, y = as_pairs(as_places("pairs", "x", x), y, 3)
    if predicted is not None:
        predicted = as_directions("predicted", predicted, 3)
        if len(predicted) != len(x):
            raise ValueError(f"x has {len(x)} rows and predicted has {len(predicted)}")
    chart = open_map(ax, _extent(x, y, predicted), view, center, coastlines)
    _draw_pairs(chart, x, y, predicted)
    return chart.finish()


def caps(
    posterior: Posterior,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    level: float = 0.99,
    of: str = "response",
    assignment: str = "scaling",
    sigma: ArrayLike | None = None,
    features: Any = None,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the credible cap of each covariate, with an arc to its centre.

    Parameters
    ----------
    posterior
        A fit on the ordinary sphere.
    x, y
        Covariates and, optionally, their responses. By default, three well-spread training pairs,
        or a close-up of one if the moves are short.
    level, of, assignment, sigma, features
        As in `Posterior.caps`.
    view, center, coastlines, ax
        As in `basemap`.
    """
    posterior = check_posterior("caps", posterior, 3)
    x, y, *_ = rows = given_rows(x, y, sigma, features) or _examples(posterior)
    found = posterior.caps(x, level, of=of, assignment=assignment, **rows.known)
    rims = rings(found.center, found.radius)
    chart = open_map(ax, _extent(x, y, discs(found.center, found.radius)), view, center, coastlines)
    wide = found.radius > np.pi / 2
    for kind in np.unique(wide):
        sets = zip(found.center[wide == kind], found.radius[wide == kind], strict=True)
        polygons = [polygon for cap in sets for polygon in chart.projection.cap(*cap)]
        fills = PolyCollection(polygons, linewidth=0, zorder=1.8, gid="caps", **_fill(chart, kind))
        chart.ax.add_collection(fills, autolim=False)
    chart.lines(rims, color=PREDICTION, linewidth=1.1, gid="rims")
    _draw_pairs(chart, x, y, found.center)
    _name_area(chart, f"{percent(level)} cap of the {of}", any(wide))
    return chart.finish()


def regions(
    posterior: Posterior,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    level: float = 0.99,
    sigma: ArrayLike | None = None,
    features: Any = None,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the highest-density predictive region of each covariate, with an arc to its mode.

    The arguments are as in `caps`, and the regions are those of `Posterior.regions`.
    """
    posterior = check_posterior("regions", posterior, 3)
    x, y, _, features = rows = given_rows(x, y, sigma, features) or _examples(posterior)
    found = posterior.regions(x, level, **rows.known)
    modes = posterior.predict(x, statistic="mode", features=features)
    radii = cap_radius(found.area)
    chart = open_map(ax, _extent(x, y, discs(modes, radii)), view, center, coastlines)
    wide = radii > np.pi / 2
    for row, threshold in enumerate(found.log_threshold):
        plane, places, logs = density_on_map(chart, posterior, rows, row, radii[row])
        if (excess := logs - threshold).max() > 0:
            chart.include(places[excess > 0])
            style = _fill(chart, wide[row])
            paint = {"colors": [style["facecolor"]], "hatches": [style["hatch"]]}
            fill = chart.contour(plane, excess, [0, np.inf], **paint)
            fill.set(edgecolor=style["edgecolor"], linewidth=0, zorder=1.8, gid="region")
            chart.contour(plane, excess, [0], colors=PREDICTION, linewidths=1.1)
    _draw_pairs(chart, x, y, modes)
    _name_area(chart, f"{percent(level)} predictive region", any(wide))
    return chart.finish()


def displacement(
    posterior: Posterior,
    *,
    scale: float | None = None,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw arrows towards the predicted responses, from covariates spread evenly over the data.

    Parameters
    ----------
    posterior
        A fit on the ordinary sphere.
    scale
        An arrow's length as a multiple of the displacement: at 1 it ends on the prediction. By
        default arrows are about as long as they are far apart. The legend gives the scale.
    view, center, coastlines, ax
        As in `basemap`.
    """
    posterior = check_posterior("displacement", posterior, 3)
    scale = None if scale is None else as_number("scale", scale)
    chart = open_map(ax, posterior.x, view, center, coastlines)
    starts, spacing = _arrow_starts(chart, posterior.x)
    if len(starts) == 0:
        return chart.finish()
    ends = posterior.predict(starts)
    lengths, directions = angle_between(starts, ends), heading(starts, ends)
    if scale is None:
        scale = float(f"{1.3 * spacing / max(np.quantile(lengths, 0.9), 1e-12):.1g}")
    lengths = np.minimum(scale * lengths, 0.999 * np.pi)
    tips = travel(starts, directions, lengths)
    # Heads are drawn on the sphere like the shafts, so they too are cut at the map's edge.
    back = heading(tips, starts)
    side, barb = np.cross(tips, back), np.minimum(0.35 * lengths, 0.3 * spacing)
    barbs = [travel(tips, 0.92 * back + sign * 0.39192 * side, barb) for sign in (-1, 1)]
    chart.include(tips)
    style = {"color": PREDICTION, "linewidth": 1.0, "capstyle": "round", "zorder": 3}
    label = f"Predicted displacement \N{MULTIPLICATION SIGN} {scale:g}"
    chart.lines(arcs(starts, tips), label=label, gid="arrows", **style)
    chart.lines(arcs(np.vstack([tips, tips]), np.vstack(barbs)), **style)
    chart.dots(starts, s=5, color=COVARIATE, label="Covariate", zorder=3.1)
    return chart.finish()


def _arrow_starts(chart: Map, x: Points) -> tuple[Points, float]:
    """The middles of the lattice squares that hold data, and their spacing in radians."""
    corner, size = chart.limits[0], np.ptp(chart.limits, axis=0)
    step = chart.extent / _ARROWS_ACROSS / chart.stretch
    squares = np.unique(np.floor((chart.visible(x) - corner) / step), axis=0)
    middles = np.clip(corner + (squares + 0.5) * step, *chart.projection.bounds)
    rise = chart.projection.unproject(corner + size / 2 + np.array([[0, 0], [0, step[1]]]))
    return chart.projection.unproject(middles), float(np.linalg.norm(rise[1] - rise[0]))


def _examples(posterior: Posterior) -> Rows:
    rows = spread_out(posterior.x, _NUM_EXAMPLES)
    apart = angle_between(posterior.x[rows, None], posterior.x[rows]).max()
    if np.quantile(angle_between(posterior.x, posterior.y), 0.9) < apart / 20:
        rows = spread_out(posterior.x, 1)  # A view of all three would shrink each to a dot.
    return fitted_rows(posterior, rows)


def _extent(*places: Points | None) -> Points:
    return np.vstack([each.reshape(-1, 3) for each in places if each is not None])


def _draw_pairs(chart: Map, x: Points, y: Points | None, predicted: Points | None) -> None:
    weight = float(np.clip(np.sqrt(40 / len(x)), 0.25, 1))  # Lighter marks in a crowd.
    chart.dots(x, s=32 * weight, color=COVARIATE, label="Covariate", zorder=3.2, **OUTLINED)
    for ends, name, color, marker, dashes in (
        (y, "Response", RESPONSE, "s", "solid"),
        (predicted, "Prediction", PREDICTION, "^", "dashed"),
    ):
        if ends is not None:
            curves = arcs(x, ends)
            chart.include(curves.reshape(-1, 3))
            if chart.has("covariates"):  # A pale edge lifts the arcs off the training points.
                chart.lines(curves, color="white", linewidth=3 * weight, zorder=1.9)
            chart.lines(curves, color=color, linewidth=weight, linestyle=dashes, gid="arcs")
            chart.dots(ends, s=36 * weight, color=color, marker=marker, label=name, **OUTLINED)


def _fill(chart: Map, wide: bool) -> dict[str, Any]:
    """A light tint; none over coloured cells, where it would read as another cell.

    There a set wider than a hemisphere is hatched, since its bare rim would read as the opposite.
    """
    bare = chart.has("cell")
    return {
        "facecolor": to_rgba(PREDICTION, 0.0 if bare else 0.08),
        "edgecolor": to_rgba(PREDICTION, 0.5),
        "hatch": "//" if bare and wide else None,
    }


def _name_area(chart: Map, label: str, wide: bool) -> None:
    (patch,) = chart.ax.fill([], [], linewidth=1.1, label=label, **_fill(chart, wide))
    patch.set_edgecolor(PREDICTION)


class Density(NamedTuple):
    """A predictive log-density on a mesh of the map."""

    plane: Planar
    places: Points
    logs: Float[np.ndarray, " place"]


def cap_radius(area: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """The radius of a cap as large as each region."""
    return 2 * np.arcsin(np.sqrt(np.clip(area / (4 * np.pi), 0, 1)))


def density_on_map(
    chart: Map, posterior: Posterior, rows: Rows, row: int, radius: float, scale: float = 1
) -> Density:
    """The density at one of the rows, for a region of about `radius`, with moves times `scale`."""
    x, inputs = rows.x[row], posterior._inputs(rows.x, **rows.known).take([row])
    (batch,) = posterior._thinned().at(inputs)  # The regions' own draws.
    responses = np.vstack([batch.means()[:, 0], batch.sample(as_key(0))[:, 0]])
    plane, places = chart.mesh(_knots(chart, stretch(x, responses, scale), scale * radius))
    logs = batch.log_predictive(stretch(x, places, 1 / scale)[:, None])[:, 0]
    return Density(plane, places, logs)


def _knots(chart: Map, responses: Points, radius: float) -> Planar:
    """Mesh lines that crowd around likely responses, so that small, distant pieces are found."""
    reach = np.minimum(radius * np.linspace(0.2, 1.6, 4), np.pi)
    centers, radii = np.repeat(responses, len(reach), axis=0), np.tile(reach, len(responses))
    plane = chart.visible(rings(centers, radii, steps=11).reshape(-1, 3))
    coarse = between(chart.projection.bounds, 21)
    if len(plane) == 0:
        return coarse
    shares = (1 - np.cos(np.linspace(0, np.pi, _KNOTS))) / 2
    return np.vstack([coarse, np.quantile(plane, shares, axis=0)])
