"""Maps of a block model: blocks and slip, residuals, and strain rates."""

import importlib.util
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle
from matplotlib.quiver import Quiver
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from otsos._geometry.coordinates import to_lonlat
from otsos._posterior.predict.metrics import normalized
from otsos.geodesy._boundaries import runs
from otsos.geodesy._figures.labels import ALERT, INK, Labels, warn_if_unconverged
from otsos.geodesy._network import as_region
from otsos.geodesy._tangent import EastNorth, Points, kilometres, move
from otsos.geodesy._velocities import Velocities
from otsos.plot._maps import Map, open_map, project
from otsos.plot._shapes import Planar, between, from_degrees
from otsos.plot._style import color, colorbar, ink

_SURE = 0.9  # Ground is hatched where no block is this probable.
# A plain grey would pass for the tint of a dark block.
_DOUBT: dict[str, Any] = {"facecolor": "none", "edgecolor": "#d0d0d0", "linewidth": 0}
_HATCH = "////"
_GRADES = (("under 50%", ":"), ("50 to 90%", "--"), ("over 90%", "-"))
_ARROW = 0.05  # The length of a fast station's arrow, over the map's width.
_BARS = {"pivot": "middle", "headwidth": 1, "headlength": 0, "headaxislength": 0}
_ELLIPSE = np.sqrt(-2 * np.log(0.05))  # Standard errors that hold 95% in the plane.
_LABELS = 14  # About how many stretches of boundary are offered a label.
_PIXELS, _STRAIN_PIXELS = 150, 72
_INCHES = np.array([10.0, 7.5])
_LEGEND: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 2.2}
_LEGEND |= {"ncols": 4, "frameon": False, "fontsize": 8, "title_fontsize": 8}
_NOTES = {
    "blocks": "Slip in mm/yr, with half its 95% interval: "
    "R right-lateral, L left-lateral, O opening, C closing. White ground has no station near.",
    "residuals": "Observed less fitted velocities",
    "strain": "Extension in blue, shortening in black. Slip on the boundaries is not included.",
}


def draw(
    model: Any,
    frame: int | str | None,
    show: str,
    region: ArrayLike | None,
    slip_rates: bool,
    coastlines: bool,
    ax: Axes | None,
) -> Axes:
    """Draw the map that `BlockModel.plot` describes."""
    field = model._residuals if show == "residuals" else model._in_frame(model.field, frame)
    coasts = _fine_coasts() if coastlines else []
    view = model._network.region() if region is None else as_region(region)
    chart, seen = open_region(ax, view, field._points, coastlines and not coasts)
    if coasts := [coast for coast in coasts if _in_view(chart, coast).any()]:
        chart.lines(coasts, color="#8a8a8a", linewidth=0.4, zorder=1.6, gid="coastlines")
    if ax is None:
        width, height = chart.sides * np.min(_INCHES / chart.sides)
        chart.ax.figure.set_size_inches(max(width, 7.5) + 0.7, height + 1.4)  # type: ignore[union-attr]
    ax, field, blocks = chart.ax, field[seen], model._grouping.labels[seen]
    _draw_boundaries(chart, model)
    if show == "blocks":
        _draw_ground(chart, model)
    if len(x := field._points[model._suspects[seen]]):
        chart.dots(x, s=60, fc="none", ec=ALERT, linewidths=0.9, zorder=4, label="Suspect station")
    note = _NOTES[show] if show != "blocks" or (slip_rates and model._lines) else None
    ax.legend(*ax.get_legend_handles_labels(), title=note, **_LEGEND)
    warn_if_unconverged(model, ax)
    ax.set_title(ax.get_title() or " ")  # The layout leaves room for a title, but not for a key.
    ax.figure.figure.draw_without_rendering()  # Keys and labels need the final layout.
    if show == "strain":
        chart.dots(field._points, s=2, c="#555555", gid="stations")
        _draw_strain(chart, model)
        return ax
    relative = f", relative to block {frame}" * (frame is not None and show == "blocks")
    stations, marks = _draw_stations(chart, field, blocks, relative)
    lines = [line.points for line in model._lines]
    dense = (normalized(np.linspace(x[:-1], x[1:], 8).reshape(-1, 3)) for x in lines)
    marks = np.vstack([marks, *(ax.transData.transform(project(x, ax)) for x in dense)])
    labels = Labels(ax, stations, marks)
    for block in np.unique(blocks):
        own, name = field._points[blocks == block], str(model._names[block])
        central = own[[np.argmax(own @ own.sum(axis=0))]]
        labels.write(central, name, ink(block), c=ink(block), size=9, weight="bold", gid="name")
    length = sum(kilometres(x[:-1], x[1:]) @ _in_view(chart, x[1:]) for x in lines)
    if show == "blocks" and slip_rates and length:
        labels.slip(model.slip_rates(spacing=length / _LABELS))
    return ax


def open_region(
    ax: Axes | None, edges: Float[np.ndarray, " 4"], x: Points, coastlines: bool = False
) -> tuple[Map, Bool[np.ndarray, " n"]]:
    """The map of a region, and which stations it shows. It needs no fit."""
    places = from_degrees(*np.meshgrid(*np.linspace(edges[::2], edges[1::2], 25).T))
    chart = open_map(ax, places, "auto", None, coastlines)
    if not (seen := _in_view(chart, x)).any():
        raise ValueError("region must hold a station; give west, east, south and north")
    return chart, seen


def _in_view(chart: Map, x: Points) -> Bool[np.ndarray, " m"]:
    plane = chart.projection.project(x)
    return ((plane >= chart.limits[0]) & (plane <= chart.limits[1])).all(axis=1)


def _fine_coasts() -> list[Points]:
    """The finest of Natural Earth's coasts that cartopy already has. Nothing is downloaded."""
    if importlib.util.find_spec("cartopy"):
        from cartopy import config
        from cartopy.io.shapereader import Reader
        from shapely import get_parts

        for scale, folder in itertools.product((10, 50), ("pre_existing_data_dir", "data_dir")):
            name = f"shapefiles/natural_earth/physical/ne_{scale}m_coastline.shp"
            if (path := Path(config[folder], name)).exists():
                return [from_degrees(*line.xy) for line in get_parts([*Reader(path).geometries()])]
    return []


def _draw_boundaries(chart: Map, model: Any) -> None:
    """Dash each stretch by its probability."""
    pieces: dict[int, list[Points]] = {}
    for line in model._lines:
        chances = gaussian_filter(model._grouping.chance(*line), 2)
        for grade, run in runs(np.digitize(chances, [0.5, _SURE])):
            pieces.setdefault(grade, []).append(line.points[run[0] : run[-1] + 2])
    for grade, own in sorted(pieces.items()):
        name, dashes = _GRADES[grade]
        given = "Midway between stations" if model._by_station else "Given boundary"
        label = given if model.posterior.settings.cell_names else f"Boundary, {name} probable"
        chart.lines(own, ls=dashes, lw=1.4, color=INK, zorder=2.5, label=label, gid="boundaries")


def _draw_ground(chart: Map, model: Any) -> None:
    """Where stations are near, tint each block where it is sure, and hatch the doubt."""
    plane, places = chart.mesh(between(chart.limits, _PIXELS))
    shares, stations = model._grouping.probabilities(places), model._grouping.labels
    near = np.array([model._network.constrains(stations == b, places) for b in np.unique(stations)])
    layers = np.vstack([shares.T * near, np.where(near.any(axis=0), shares.max(axis=1), 1)])
    *tints, surest = gaussian_filter(layers.reshape(-1, *plane.shape[:2]), (0, 0.6, 0.6))
    if inferred := not model.posterior.settings.cell_names:
        doubt = chart.contour(plane, surest, [-1, _SURE], hatches=[_HATCH])
        doubt.set(zorder=0.5, gid="doubt", **_DOUBT)
        label = f"No block is {_SURE:.0%} probable"
        chart.ax.add_artist(Rectangle((0, 0), 0, 0, hatch=_HATCH, label=label, **_DOUBT))
    levels = [_SURE if inferred else 0.5, 2]
    for block, own in enumerate(tints):
        tint = chart.contour(plane, own, levels, colors=[to_rgba(color(block), 0.2)])
        tint.set(zorder=0.5, gid=f"block {block}")


def _draw_stations(
    chart: Map, field: Velocities, blocks: Int[np.ndarray, " n"], relative: str
) -> tuple[Planar, Planar]:
    """Dots, arrows and ellipses. Returns the pixels of the dots, and some along the arrows."""
    ax, x, inks = chart.ax, field._points, list(map(ink, blocks))
    size = np.clip(7000 / len(x), 3, 20)
    chart.dots(x, s=size, c=list(map(color, blocks)), ec=INK, linewidths=0.25, gid="stations")
    errors = 0 * field._vectors if field._sigma is None else 2 * _ELLIPSE * field._sigma
    fast = max(np.quantile(np.hypot(field.east, field.north), 0.95), 2 * np.median(errors)) or 1.0
    unit = f"mm/yr{relative}{', with 95% ellipses' * bool(errors.any())}"
    arrows = _arrows(ax, x, field._vectors, fast, unit, color=inks, headwidth=4, gid="velocities")
    pixels = ax.transData.transform(arrows.XY)
    tips = pixels + np.column_stack([arrows.U, arrows.V]) * ax.bbox.width * _ARROW / fast
    if errors.any():
        east = np.angle(_on_page(ax, x, np.array([1, 0])), deg=True)
        widths, heights = errors.T * _ARROW / fast
        ellipses = EllipseCollection(widths, heights, east, units="width", gid="errors")
        ellipses.set(offsets=ax.transAxes.inverted().transform(tips), offset_transform=ax.transAxes)
        ellipses.set(facecolor="none", edgecolor="#66666690", linewidth=0.3, zorder=2.8)
        ax.add_collection(ellipses, autolim=False)
    return pixels, np.vstack([tips, (pixels + tips) / 2])


def _draw_strain(chart: Map, model: Any) -> None:
    """Shade the greatest shear, and draw the principal axes, where stations are near."""
    square = np.array([chart.limits[0], chart.limits[0] + chart.extent / chart.stretch])
    plane, places = chart.mesh(np.minimum(between(square, _STRAIN_PIXELS), chart.limits[1]))
    distances = model._network.distances(places)
    near = distances <= max(model._network.reach / 2, distances.min())
    table = model.strain_rates(**to_lonlat(places[near])._asdict())
    shear = np.full(len(places), np.nan)
    shear[near], large = table.max_shear, max(table.max_shear.quantile(0.98), 1)
    levels = MaxNLocator(10).tick_values(0, large)
    shading = chart.contour(plane, shear, levels, cmap="YlOrRd", extend="max")
    shading.set(alpha=0.75, zorder=0.5)
    colorbar(chart.ax, shading, "Greatest shear, nanostrain/yr")
    some = (np.indices(plane.shape[:2]) % 3 == 1).all(axis=0).ravel()
    x, table = np.tile(places[near & some], (2, 1)), table[some[near]]
    rates, turns = np.r_[table.e1, table.e2], np.radians(np.r_[table.azimuth, table.azimuth + 90])
    bars = rates[:, None] * np.column_stack([np.sin(turns), np.cos(turns)])
    inks = np.where(rates > 0, "#0072B2", INK)
    longest = np.quantile(np.abs(np.append(rates, 0)).clip(large), 0.98)  # Dilatation counts too.
    _arrows(chart.ax, x, bars, longest, "nanostrain/yr", color=inks, gid="axes", **_BARS)


def _arrows(ax: Axes, x: Points, vectors: EastNorth, large: float, unit: str, **own: Any) -> Quiver:
    """Draw vectors to the scale that suits a `large` one, with a key above the map."""
    turned = _on_page(ax, x, vectors)
    own |= {"scale": large / _ARROW, "scale_units": "width", "width": 0.0017, "zorder": 2.9}
    arrows = Axes.quiver(ax, *project(x, ax).T, turned.real, turned.imag, **own)
    size = MaxNLocator(2, steps=[1, 2, 5, 10]).tick_values(0, large)[1]
    place = _ARROW * size / large, 1 + 10 * ax.figure.dpi / 72 / ax.bbox.height
    key = ax.quiverkey(arrows, *place, size, f"{size:g} {unit}", labelpos="E", color=INK)
    key.text.set(fontsize=9, parse_math=False)
    return arrows


def _on_page(ax: Axes, x: Points, vectors: EastNorth) -> np.ndarray:
    """Vectors as complex numbers on the page. The projection turns them, but keeps their sizes."""
    ahead = project(move(x, 1e-7 * normalized(vectors)), ax) - project(x, ax)
    angles = np.angle(ahead * np.diag(ax.transData.get_affine().get_matrix())[:2] @ [1, 1j])
    return np.linalg.norm(vectors, axis=-1) * np.exp(1j * angles)
