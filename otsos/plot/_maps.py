"""Axes that show the sphere, and the drawing of spherical shapes on them."""

import functools
import sys
from collections.abc import Iterable
from importlib import resources
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle
from numpy.typing import ArrayLike
from scipy.ndimage import distance_transform_edt

from otsos._checks import as_choice
from otsos._posterior.predict.metrics import angle_between
from otsos.plot import _legend, _style
from otsos.plot._graticule import flat_graticule, globe_graticule
from otsos.plot._inputs import as_places
from otsos.plot._membership import Numbering
from otsos.plot._projections import Cartographic, Flat, Globe, Projection, View, choose_projection
from otsos.plot._shapes import Planar, Points, between, from_degrees, lattice

EQUATOR = from_degrees(np.arange(0.0, 360, 10), 0.0)  # A map that holds it shows the whole sphere.
_FOREGROUND = 2  # The z-order from which lines keep cell numbers away.
_NUMBER_STEPS = 140  # Places along each side of the view at which a cell's number may go.
_MARGIN = 0.06
_LARGEST_INCHES = np.array([7.6, 5.4])
_MAX_ELONGATION = 2.5


class Map(Artist):
    """A projection and what it must show. As an artist, it lives and is cleared with its axes."""

    def __init__(self, ax: Axes | None, projection: Projection, points: Points) -> None:
        super().__init__()
        self._owns_figure = ax is None
        self.ax = ax = _map_axes(ax)
        self.projection = projection
        self._shown = np.empty((0, 2))
        self.numbering: Numbering | None = None
        self._obstacles = [np.empty((0, 2))]
        self._fitted: Planar | None = None
        self.set_in_layout(False)
        ax.add_artist(self)
        if isinstance(projection, Cartographic) and not ax.get_autoscale_on():
            self._fitted = np.empty((0, 2))  # The user has set an extent, which stays.
        self.include(points)
        if isinstance(projection, Flat):
            flat_graticule(ax)
        elif isinstance(projection, Globe):
            ax.set(xticks=[], yticks=[], frame_on=projection.zoomed)
            ax.add_artist(Circle((0, 0), 1, fill=False, linewidth=0.8, zorder=4))

    @property
    def limits(self) -> Planar:
        """The lower left and upper right corners of the view."""
        return np.transpose([self.ax.get_xlim(), self.ax.get_ylim()])

    @property
    def stretch(self) -> Planar:
        """Factors that put both coordinates in the units of the first, as they look on the page."""
        aspect = self.ax.get_aspect()
        return np.array([1, 1 if aspect == "auto" else aspect])

    @property
    def sides(self) -> Planar:
        """The width and height of the view, in units of the first coordinate."""
        return np.ptp(self.limits, axis=0) * self.stretch

    @property
    def extent(self) -> float:
        """The longer of the `sides`."""
        return float(self.sides.max())

    def has(self, kind: str) -> bool:
        """Whether a layer of this kind, such as "cell" or "coastlines", has been drawn."""
        layers = [*self.ax.collections, *self.ax.images]
        return any((each.get_gid() or "").startswith(kind) for each in layers)

    def visible(self, points: Points) -> Planar:
        """The points in the map's plane, without those that the projection hides."""
        plane = self.projection.project(points)
        return plane[~np.isnan(plane[:, 0])]

    def include(self, points: Points) -> None:
        """Widen the view to show `points` too, unless the user has set its limits."""
        if self._fitted is not None and not np.array_equal(self._fitted, self.limits):
            return
        self._shown = np.vstack([self._shown, self.visible(points)])
        corners, aspect = _frame(self.projection, self._shown)
        self.ax.set(xlim=corners[:, 0], ylim=corners[:, 1], aspect=aspect)
        self._fitted = self.limits
        if isinstance(self.projection, Globe):
            globe_graticule(self.ax, self.projection, self.limits)
        if self._owns_figure:
            self._shape_figure()

    def lines(self, curves: Iterable[Points], **style: Any) -> None:
        """Draw finely sampled curves."""
        pieces = [piece for curve in curves for piece in self.projection.lines(curve)]
        self.ax.add_collection(LineCollection(pieces, **style), autolim=False)
        if style.get("zorder", _FOREGROUND) >= _FOREGROUND:
            self._obstacles += pieces

    def dots(self, points: Points, *, obstruct: bool = True, **style: Any) -> None:
        """Mark points. Cell numbers may cover those that do not `obstruct`."""
        left, up = self.projection.project(points).T
        if len(left) == 1 and np.isnan(left[0]):  # Cartopy warns of a lone hidden point.
            left, up = left[:0], up[:0]
        self.ax.scatter(left, up, **{"linewidths": 0, "zorder": 3, **style})
        if obstruct:
            self.avoid(np.column_stack([left, up]))

    def avoid(self, plane: Planar) -> None:
        """Keep cell numbers away from these places."""
        self._obstacles.append(plane)

    def grid(self, inside: int, outside: int) -> tuple[Planar, Points]:
        """A mesh, fine in the view and coarse beyond it, where a later layer may widen it."""
        bounds = self.projection.bounds
        fine, coarse = between(self.limits, inside), between(bounds, outside)
        return self.mesh(np.vstack([np.clip(fine, *bounds), coarse]))

    def mesh(self, knots: Planar) -> tuple[Planar, Points]:
        """All pairings of the knots' two coordinates, in the plane and on the sphere."""
        plane = lattice(*map(np.unique, knots.T))
        return plane, self.projection.unproject(plane).reshape(-1, 3)

    def contour(self, plane: Planar, values: np.ndarray, levels: ArrayLike, **style: Any) -> Any:
        """Outline one level of values on a mesh, or fill between several.

        Meshes lie in the map's plane, so none spans its cut.
        """
        draw = self.ax.contourf if np.size(levels) > 1 else self.ax.contour
        field = values.reshape(plane.shape[:2])
        contours = draw(plane[..., 0], plane[..., 1], field, levels=levels, **style)
        if isinstance(self.projection, Globe):
            contours.set_clip_path(Circle((0, 0), 1, transform=self.ax.transData))
        return contours

    def finish(self) -> Axes:
        """Bring the legend and the cell numbers up to date."""
        if self.numbering is not None:
            self._number_cells(self.numbering)
        colored = self.numbering.named if self.numbering and self.has("cell") else 0
        drop = 0 if isinstance(self.projection, Globe) else 18
        height = _legend.legend(self.ax, drop=drop, columns=3, cells=colored)
        if self._owns_figure:
            self._shape_figure(height / 72 + 0.5 * bool(self.ax.get_title()))
        return self.ax

    def _number_cells(self, numbering: Numbering) -> None:
        """Number cells in their roomiest visible parts among the data, replacing any numbers."""

        def distances(mask: np.ndarray) -> np.ndarray:
            spacing = self.sides[::-1] / self.extent
            return distance_transform_edt(np.pad(mask, 1), spacing)[1:-1, 1:-1]

        _style.erase(self.ax, "number")
        (cells, named, support), corners = numbering, self.limits
        plane = lattice(*between(corners, _NUMBER_STEPS).T)
        places = self.projection.unproject(plane)
        winners = np.where(self.projection.holds(plane), cells.labels(places), -1)
        near = np.ones(winners.shape)
        if support is not None:
            nearest = support.nearest(places.reshape(-1, 3)).reshape(places.shape)
            away = angle_between(places, nearest) / support.reach * 1.5
            near = np.where(cells.labels(nearest) == winners, 1, 0.1) / (1 + away**4)
        shares = (np.vstack(self._obstacles) - corners[0]) / (corners[1] - corners[0])
        nodes = np.round(shares * (_NUMBER_STEPS - 1))
        columns, rows = nodes[np.all((nodes >= 0) & (nodes < _NUMBER_STEPS), axis=1)].astype(int).T
        free = np.ones(winners.shape, bool)
        free[rows, columns] = False
        clearance = distances(free)
        for cell in np.unique(winners[(winners >= 0) & (winners < named)]).tolist():
            own = winners == cell
            depth = distances(own & (near >= 0.5 * near[own].max()))
            room = np.minimum(depth, clearance) + 0.1 * depth  # Depth decides in a crowded cell.
            left, up = plane.reshape(-1, 2)[room.argmax()]
            _style.number(self.ax, left, up, cell)

    def _shape_figure(self, inches_of_text: float = 0.3) -> None:
        """Shape the figure like the map, with room for labels and the legend."""
        width, height = self.sides * np.min(_LARGEST_INCHES / self.sides)
        self.ax.figure.set_size_inches(max(width + 0.7, 7.2), height + 0.5 + inches_of_text)  # type: ignore[union-attr]


def _frame(projection: Projection, shown: Planar) -> tuple[Planar, float]:
    """The corners of a view around `shown`, and the aspect that keeps its middle true to shape."""
    if isinstance(projection, Globe) and not (projection.zoomed and len(shown)):
        return 1.01 * projection.bounds, 1.0
    if not len(shown):
        return projection.bounds, 1.0
    bounds, size = projection.bounds, np.ptp(shown, axis=0)
    middle = shown.min(axis=0) + size / 2
    if not isinstance(projection, Globe) and size[0] > 5 / 6 * np.ptp(bounds[:, 0]):
        return bounds, 1.0
    aspect = 1 / max(np.cos(np.radians(middle[1])), 0.2) if isinstance(projection, Flat) else 1.0
    stretch = np.array([1, aspect])
    longest = np.max(size * stretch)
    if longest < 1e-9:  # A single place has no scale of its own.
        longest = np.ptp(bounds[:, 1]) / 10
    size = (np.maximum(size * stretch, longest / _MAX_ELONGATION) + 2 * _MARGIN * longest) / stretch
    return np.clip([middle - size / 2, middle + size / 2], *bounds), aspect


def _is_cartopy(ax: object) -> bool:
    """Cartopy is imported only by whoever made such an axis."""
    geoaxes = sys.modules.get("cartopy.mpl.geoaxes")
    return geoaxes is not None and isinstance(ax, geoaxes.GeoAxes)


def _map_axes(ax: Axes | None) -> Axes:
    return ax if ax is not None and _is_cartopy(ax) else _style.axes(ax)


def _find_map(ax: Axes | None) -> Map | None:
    artists = () if ax is None else _map_axes(ax).artists
    return next((artist for artist in artists if isinstance(artist, Map)), None)


def open_map(
    ax: Axes | None,
    points: Points,
    view: str,
    center: ArrayLike | None,
    coastlines: bool,
    *,
    widen: bool = True,
) -> Map:
    """The map on `ax`, made if there is none yet, and wide enough for `points`."""
    view, points = as_choice("view", view, ("auto", "map", "globe")), points.reshape(-1, 3)
    if center is not None and np.shape(center) != (3,):
        raise ValueError("center must be one unit vector, as from otsos.from_lonlat(lon=, lat=)")
    middle = None if center is None else as_places("basemap", "center", center)[0]
    chart = _find_map(ax)
    if _is_cartopy(ax) and (view != "auto" or middle is not None):
        raise ValueError("a cartopy axis has its own projection; omit view and center")
    if chart is None and _is_cartopy(ax):
        chart = Map(ax, Cartographic(ax.projection), points)  # type: ignore[union-attr]
    elif chart is None:
        chart = Map(ax, choose_projection(points, view, middle), points)
    elif view == ("globe" if isinstance(chart.projection, Flat) else "map"):
        raise ValueError(f"ax already holds another view than {view!r}; omit view, or use new axes")
    elif widen:
        chart.include(points)
    if coastlines and not chart.has("coastlines"):
        chart.lines(_coastlines(), color="#8a8a8a", linewidth=0.5, zorder=1.6, gid="coastlines")
    return chart


@functools.cache
def _coastlines() -> list[Points]:
    text = resources.files("otsos.plot").joinpath("coastlines.txt").read_text("ascii")
    rows = (line.split() for line in text.splitlines() if not line.startswith("#"))
    return [from_degrees(*np.array(row, float).reshape(-1, 2).T / 100) for row in rows]


def basemap(
    points: ArrayLike | None = None,
    *,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw an empty map with its graticule. Every other map takes the same options.

    Parameters
    ----------
    points
        Unit vectors that the map must show; the whole sphere by default.
    view
        ``"map"`` is flat and zoomed to the data. ``"globe"`` shows one hemisphere and hides the
        other. ``"auto"`` is the flat map, or a zoomed globe for data around a pole.
    center
        The unit vector that faces the viewer of a globe, or whose meridian lies opposite the
        cut of a flat map. By default it follows the data.
    coastlines
        Whether to draw the Earth's coasts, from Natural Earth at 1:110 million.
    ax
        Where to draw; a new figure by default. Axes that hold a map keep their projection and
        centre, and widen to show the new layer. A cartopy axis keeps its projection, and its
        extent if you have set one.
    """
    shown = as_places("basemap", "points", EQUATOR if points is None else points)
    return open_map(ax, shown, view, center, coastlines).ax


def project(points: ArrayLike, ax: Axes) -> Float[np.ndarray, "m 2"]:
    """Convert unit vectors to the data coordinates of the map on `ax`, for your own marks.

    Points on the far side of a globe give NaN.
    """
    if (chart := _find_map(ax)) is None:
        raise ValueError("ax holds no map; draw one first, for instance with plot.basemap")
    return chart.projection.project(as_places("project", "points", points))
