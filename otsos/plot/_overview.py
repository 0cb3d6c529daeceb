"""The default map: the cells, how each moves, and how far off a prediction may be."""

from typing import Any

import contourpy
import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike
from scipy import ndimage

from otsos._checks import as_number
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.caps import Caps
from otsos._posterior.predict.metrics import angle_between, mean_direction
from otsos._posterior.summarise.tessellation import Tessellation, representative_cells
from otsos._posterior.thinning import at_most
from otsos.plot import _legend, _style
from otsos.plot._cells import BOUNDARY, cell_margins, draw_wash
from otsos.plot._inputs import Rows, check_posterior, fitted_rows, given_rows
from otsos.plot._maps import Map, open_map
from otsos.plot._membership import Numbering, Support, cell_moves, pair_labels, shares_near_data
from otsos.plot._predictions import Density, cap_radius, density_on_map
from otsos.plot._projections import Flat, Globe, View
from otsos.plot._shapes import Planar, Points, arcs, discs, lattice, spread_out, stretch
from otsos.plot._style import GUIDE, OUTLINED, PREDICTION, RESPONSE

_PIXELS = 260  # Along the longer side of the wash.
_ARROWS_ACROSS = 19
_MAX_EXAMPLES = 4
_MAX_POINTS = 3000  # From which arrows start, and typical sizes are taken.


def overview(
    posterior: Posterior,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    level: float = 0.9,
    sigma: ArrayLike | None = None,
    features: Any = None,
    scale: float | None = None,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw where things go and how sure that is: cells, their motion, and a few predictions.

    Each cell has a colour, which fades with its share and away from the data, and arrows in that
    colour. Black arrows lead to the most likely responses, inside their predictive regions.

    Parameters
    ----------
    posterior
        A fit on the ordinary sphere.
    x, y
        Covariates to predict at and, optionally, their responses. By default, a few typical
        training covariates whose regions do not overlap.
    level
        The probability of the outer region. The inner one holds 50%, if that is less.
    sigma, features
        Those of `x`, as in `Posterior.regions`. Elsewhere the features take typical values.
    scale
        How many times their true size to draw arrows and regions. By default the cells' arrows
        are about as long as they are far apart, and predictions are magnified alike, but never
        shrunk. The legend gives the scale.
    view, center, coastlines, ax
        As in `basemap`.
    """
    posterior = check_posterior("overview", posterior, 3)
    given = given_rows(x, y, sigma, features)
    levels = _style.nested_levels(as_number("level", level, 0, 1))
    scale = None if scale is None else as_number("scale", scale)
    rows = at_most(len(posterior.x), _MAX_POINTS)
    some, owners = posterior.x[rows], pair_labels(posterior)
    predicted, labels = posterior.predict(some), owners[rows]
    moves = angle_between(some, predicted)
    move = _typical(moves)
    shown = np.vstack([posterior.x, predicted[moves <= move]])
    chart = open_map(ax, shown, view, center, coastlines)
    candidates = some[np.r_[_central(some, labels), spread_out(some, 8)]]
    caps = posterior.caps(candidates, levels[0])
    # Where noise outweighs motion, the regions set the scale.
    magnified = scale or max(_round(_spacing(chart) / max(move, 0.7 * np.median(caps.radius))), 1)
    examples = given or Rows(_examples(chart, candidates, caps, magnified))
    _draw_predictions(chart, posterior, examples, levels, magnified)
    starts = _spaced(chart, some, labels, examples.x)
    _draw_motion(chart, posterior, some[starts], labels[starts], scale, magnified)
    _draw_starts(chart, posterior.x, owners)
    _draw_cells(chart, posterior)
    if ax is None:
        _style.headline(chart.ax, *fitted_rows(posterior, rows).move_and_miss(posterior))
    return chart.finish()


def _typical(lengths: Float[np.ndarray, " m"]) -> float:
    """A length that few exceed."""
    return max(float(np.quantile(lengths, 0.8)), 1e-12)


def _round(scale: float) -> float:
    return 1.0 if 0.7 < scale < 1.5 else float(f"{scale:.1g}")


def _spacing(chart: Map) -> float:
    """The distance between arrows, in radians."""
    middle, step = chart.limits.mean(axis=0), chart.extent / _ARROWS_ACROSS / chart.stretch[1]
    ends = chart.projection.unproject(middle + np.array([[0, -step / 2], [0, step / 2]]))
    return float(angle_between(*ends))


def _readable(chart: Map, places: Points) -> Bool[np.ndarray, " m"]:
    """Whether places show, away from a globe's edge and from the poles of a flat world map."""
    projection = chart.projection
    if isinstance(projection, Globe):
        return places @ projection.center > 0.25
    if isinstance(projection, Flat) and np.ptp(chart.limits[:, 0]) > 180:
        return np.abs(places[:, 2]) < 0.94
    return ~np.isnan(projection.project(places)[:, 0])


def _central(x: Points, labels: Int[np.ndarray, " n"]) -> list[int]:
    """The row nearest the middle of each cell's covariates."""
    members = (np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0]))
    return [rows[np.argmax(x[rows] @ mean_direction(x[rows]))] for rows in members]


def _examples(chart: Map, x: Points, caps: Caps, scale: float) -> Points:
    """The first few of `x` that are easy to follow, and whose regions keep clear of each other."""
    tips, radii = stretch(x, caps.center, scale), scale * caps.radius
    paths = arcs(x, tips)
    whole = [len(chart.projection.lines(a)) == 1 and _readable(chart, a).all() for a in paths]
    apart = angle_between(tips[:, None], tips) > 1.3 * (radii[:, None] + radii)
    apart &= angle_between(x[:, None], x) > 2.5 * _spacing(chart)
    outside = angle_between(x[:, None], tips) > 1.3 * radii
    apart &= outside & outside.T
    chosen: list[int] = []
    for row in np.flatnonzero(np.array(whole)).tolist() or [0]:
        if len(chosen) < _MAX_EXAMPLES and apart[row, chosen].all():
            chosen.append(row)
    return x[chosen]


def _draw_predictions(
    chart: Map, posterior: Posterior, rows: Rows, levels: list[float], scale: float
) -> None:
    x, y, _, features = rows
    found = [posterior.regions(x, level, **rows.known) for level in levels]
    radii = cap_radius(found[0].area)
    tips = stretch(x, posterior.predict(x, statistic="mode", features=features), scale)
    chart.include(np.vstack([x, tips, discs(tips, 0.7 * scale * radii).reshape(-1, 3)]))
    forks = []
    for row, start in enumerate(x):
        density = density_on_map(chart, posterior, rows, row, radii[row], scale)
        _draw_regions(chart, density, {each.level: each.log_threshold[row] for each in found})
        others = _peaks(density, found[-1].log_threshold[row])
        apart = angle_between(others, tips[row]) > 0.25 * scale * radii[row]
        forks += [(start, other) for other in others[apart]]
    _legend.key_arrow(chart.ax, PREDICTION, 1.6, _legend.scaled("Most likely move", scale))
    if forks:
        starts, ends = np.transpose(forks, (1, 0, 2))
        _draw_arrows(chart, starts, ends, color=PREDICTION, width=0.7, zorder=3.5, gid="fork")
        _legend.key_arrow(chart.ax, PREDICTION, 0.7, "Another likely move")
    tiny = " (too small to see)" * bool(scale * radii.max() < 0.04 * _spacing(chart))
    _legend.key_regions(chart.ax, levels, "chance to end inside" + tiny)
    if y is not None:
        chart.include(ends := stretch(x, y, scale))
        chart.lines(arcs(x, ends), color=RESPONSE, linewidth=1, zorder=3.3)
        label = _legend.scaled("Observed move", scale)
        chart.dots(ends, s=30, color=RESPONSE, marker="s", label=label, zorder=3.4, **OUTLINED)
    _draw_arrows(chart, x, tips, color=PREDICTION, width=1.6, zorder=3.5, gid="prediction")
    chart.dots(x, s=24, color="white", edgecolors=PREDICTION, linewidths=1.3, zorder=3.6)


def _peaks(density: Density, log_threshold: float) -> Points:
    """The highest place of each piece of a region, unless the map's edge has cut that off."""
    logs = density.logs.reshape(density.plane.shape[:2])
    pieces, count = ndimage.label(logs >= log_threshold, np.ones((3, 3)))
    found = np.array(ndimage.maximum_position(logs, pieces, range(1, count + 1)), int)
    found = found.reshape(-1, 2)
    found = found[((found > 0) & (found < np.array(logs.shape) - 1)).all(axis=1)]
    return density.places.reshape(*logs.shape, 3)[*found.T]


def _draw_regions(chart: Map, density: Density, log_thresholds: dict[float, float]) -> None:
    """Nested regions by level, outermost first. The first that are drawn say their levels."""
    (plane, places, logs), first = density, not chart.has("region")
    for level, (fill, line) in zip(log_thresholds, _style.NESTED_REGIONS, strict=False):
        least = log_thresholds[level]
        if not (inside := logs > least).any():
            continue
        chart.include(places[inside])
        area = chart.contour(plane, logs - least, [0, np.inf], colors=[fill])
        area.set(zorder=1.8, gid=f"region {level:g}")
        edge = chart.contour(plane, logs - least, [0], colors=PREDICTION)
        edge.set(zorder=2.8, **line)
        chart.avoid(edge.get_paths()[0].vertices)
        held = plane.reshape(-1, 2)[inside]
        if first and np.ptp(held[:, 0]) > 0.1 * chart.extent:
            left, up = held[held[:, 1] == held[:, 1].max()].mean(axis=0)
            text = chart.ax.text(left, up, _style.percent(level), ha="center", va="bottom")
            text.set(size="small", path_effects=_style.HALO, zorder=3.4, clip_on=True)


def _spaced(chart: Map, x: Points, labels: Int[np.ndarray, " n"], taken: Points) -> list[int]:
    """Evenly spaced rows: one from each cell, and more that keep clear of `taken`."""
    plane, spacing = chart.projection.project(x) * chart.stretch, _spacing(chart)

    def crowded_by(point: Points) -> np.ndarray:
        on_page = np.linalg.norm(plane - chart.projection.project(point) * chart.stretch, axis=1)
        near = angle_between(x, point) < 0.75 * spacing  # Maps stretch places, as at the poles.
        return near | (on_page < 0.75 * chart.extent / _ARROWS_ACROSS)

    free = ~np.isnan(plane[:, 0])
    chosen = [row for row in _central(x, labels) if free[row]]
    for point in [*x[chosen], *taken]:
        free &= ~crowded_by(point)
    free &= _readable(chart, x)
    for row in np.argsort(plane @ [1, 0.3]):
        if free[row]:
            chosen.append(row)
            free &= ~crowded_by(x[row])
    return chosen


def _draw_motion(
    chart: Map,
    posterior: Posterior,
    starts: Points,
    owners: Int[np.ndarray, " m"],
    scale: float | None,
    magnified: float,
) -> None:
    """Arrows at `scale`. By default they are `magnified` like the predictions, or else shrunk."""
    if not len(starts) or not (moves := cell_moves(posterior, starts, owners)):
        return
    lengths = np.concatenate([angle_between(*move) for move in moves.values()])
    fitting = min(_round(_spacing(chart) / _typical(lengths)), 1)
    scale = scale or (magnified if magnified > 1 else fitting)
    tips = {cell: stretch(*move, scale) for cell, move in moves.items()}
    chart.include(np.vstack(list(tips.values())))
    for cell, (own, _) in moves.items():
        style = {"color": _style.ink(cell), "gid": f"motion {cell}"}
        _draw_arrows(chart, own, tips[cell], width=1.0, zorder=2.6, **style)
    _legend.key_arrow(chart.ax, _style.ink(0), 1.0, _legend.scaled("Motion of each cell", scale))


def _draw_arrows(
    chart: Map, starts: Points, tips: Points, *, color: str, width: float, zorder: float, gid: str
) -> None:
    """Arrows whose heads keep their shape on the page, however the map stretches."""
    style = {"color": color, "linewidth": width, "zorder": zorder}
    halo = [withStroke(linewidth=width + 1.2, foreground="white", alpha=0.7)]
    shortest = 1e-3 * np.ptp(chart.limits, axis=0).max()
    for start, tip, end in zip(starts, tips, chart.projection.project(tips), strict=True):
        for piece in chart.projection.lines(arcs(start[None], tip[None])[0]):
            away = np.linalg.norm(piece - piece[-1], axis=1)
            if not (np.linalg.norm(piece[-1] - end) < shortest and away[0] > shortest):
                chart.ax.plot(*piece.T, scalex=False, scaley=False, **style)  # type: ignore[arg-type]
            else:
                # The head follows the last segment, which must be long enough to hold it.
                path = Path(np.vstack([piece[away >= min(away[0], 25 * shortest)], piece[-1]]))
                head = (4 + 5 * width) * np.clip(away[0] / (22 * shortest), 0.45, 1)
                arrow = FancyArrowPatch(
                    path=path, arrowstyle="-|>,head_width=0.17", mutation_scale=head
                )
                arrow.set(joinstyle="miter", path_effects=halo, gid=gid, **style)
                chart.ax.add_artist(arrow).set_in_layout(False)
            chart.avoid(np.vstack([piece, np.linspace(piece[0], piece[-1], 12)]))


def _draw_starts(chart: Map, x: Points, labels: Int[np.ndarray, " n"]) -> None:
    size = float(np.clip(3000 / len(labels), 1, 9))
    colors = [_style.ink(cell) for cell in labels[labels >= 0]]
    style = {"alpha": 0.55, "zorder": 1.7, "gid": "covariates"}
    chart.dots(x[labels >= 0], s=size, color=colors, obstruct=False, **style)
    chart.ax.plot([], [], ".", ms=4, color=_style.ink(0), label="Where a fitted pair starts")
    if (labels < 0).any():
        cross = {"marker": "x", "linewidths": 0.6, "zorder": 1.7, "label": "Outlier"}
        chart.dots(x[labels < 0], s=10, color=GUIDE, obstruct=False, **cross)


def _draw_cells(chart: Map, posterior: Posterior) -> None:
    support = Support(posterior.x)
    counts = np.maximum(_PIXELS * np.ptp(chart.limits, axis=0) * chart.stretch / chart.extent, 2)
    edges = map(np.linspace, *chart.limits, counts.astype(int) + 1)
    plane = lattice(*((edge[:-1] + edge[1:]) / 2 for edge in edges))
    places, shape = chart.projection.unproject(plane).reshape(-1, 3), plane.shape[:2]
    near = support(places) * chart.projection.holds(plane).ravel()
    shares = shares_near_data(posterior, places, near).reshape(*shape, -1)
    draw_wash(chart.ax, chart.limits, shares, near.reshape(shape), posterior.settings.soft)
    cells = representative_cells(posterior, posterior._representative)
    _draw_sharp_boundaries(chart, cells, plane, places, _sharpness(shares) * near.reshape(shape))
    chart.numbering = Numbering(cells, shares.shape[-1], support)


def _sharpness(shares: Float[np.ndarray, "row column label"]) -> Float[np.ndarray, "row column"]:
    """Near 1 where one cell gives way to another within a few pixels, and 0 where it is gradual."""
    peaks = ndimage.maximum_filter(shares, size=(5, 5, 1)).sum(axis=-1)
    return np.clip((peaks - 1.4) / 0.5, 0, 1)


def _draw_sharp_boundaries(
    chart: Map, cells: Tessellation, plane: Planar, places: Points, opacity: np.ndarray
) -> None:
    """The representative boundaries, fading wherever a line would claim too much."""
    pieces, left, up = [np.empty((0, 2, 2))], plane[..., 0], plane[..., 1]
    for margin in cell_margins(cells, places).values():
        mesh = contourpy.contour_generator(left, up, margin.reshape(opacity.shape))
        pieces += [np.stack([line[:-1], line[1:]], axis=1) for line in map(np.array, mesh.lines(0))]
    segments = np.concatenate(pieces)
    shares = (segments.mean(axis=1) - plane[0, 0]) / (plane[-1, -1] - plane[0, 0])
    columns, rows = np.rint(shares * (np.array(opacity.shape[::-1]) - 1)).astype(int).T
    alpha = 0.6 * opacity[rows, columns]  # Each boundary is drawn from both sides.
    if (shown := alpha > 0.03).any():
        colors = to_rgba_array([BOUNDARY] * shown.sum(), alpha[shown])
        lines = LineCollection(list(segments[shown]), colors=colors, linewidths=0.7)
        lines.set(capstyle="butt", zorder=1.65, gid="boundaries")
        chart.ax.add_collection(lines, autolim=False)
        chart.ax.plot([], [], color=BOUNDARY, linewidth=0.7, label="Sharp boundary")
