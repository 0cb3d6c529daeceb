"""Labelled meridians and parallels."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from otsos._geometry.coordinates import to_lonlat
from otsos.plot._projections import Globe
from otsos.plot._shapes import Planar, Points, between, from_degrees, lattice
from otsos.plot._style import HALO, erase

_LINE = {"color": "#000000", "alpha": 0.09, "linewidth": 0.5, "zorder": 1.5}


class DegreeLocator(MaxNLocator):
    """Ticks at multiples of 15 degrees on wide views, and at round numbers on narrow ones."""

    def __init__(self) -> None:
        super().__init__(nbins=6, steps=[1, 2, 5, 10])

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        if (span := abs(vmax - vmin)) <= 60:
            return list(super().tick_values(vmin, vmax))
        step = 15 if span <= 90 else 30 if span <= 200 else 60
        low, high = sorted([vmin, vmax])
        return list(step * np.arange(np.ceil(low / step), np.floor(high / step) + 1))


def longitude(degrees: float, _position: object = None) -> str:
    degrees = round((degrees + 180) % 360 - 180, 7)
    return f"{abs(degrees):.9g}°{'' if degrees % 180 == 0 else 'E' if degrees > 0 else 'W'}"


def latitude(degrees: float, _position: object = None) -> str:
    degrees = round(degrees, 7)
    return f"{abs(degrees):.9g}°{'' if degrees == 0 else 'N' if degrees > 0 else 'S'}"


def flat_graticule(ax: Axes) -> None:
    """Ticks and grid lines, which follow any later change of limits."""
    for axis, formatter in ((ax.xaxis, longitude), (ax.yaxis, latitude)):
        axis.set_major_locator(DegreeLocator())
        axis.set_major_formatter(formatter)
    ax.tick_params(labelsize="small")
    ax.set_axisbelow("line")
    ax.grid(True, **_LINE)  # type: ignore[arg-type]


def globe_graticule(ax: Axes, globe: Globe, corners: Planar) -> None:
    """Curves and labels for the view between `corners`, which replace any earlier ones."""
    erase(ax, "graticule")
    lon, lat = to_lonlat(globe.unproject(lattice(*between(corners, 41).T)))
    middle = to_lonlat(globe.center)
    lon = (lon - middle.lon + 180) % 360 + middle.lon - 180
    meridians, parallels = np.arange(-180.0, 180, 30), np.arange(-60.0, 90, 30)
    if globe.zoomed:
        parallels = np.array(DegreeLocator().tick_values(lat.min(), lat.max()))
        parallels = parallels[np.abs(parallels) < 90]
        if np.ptp(lon) < 180:
            meridians = np.array(DegreeLocator().tick_values(lon.min(), lon.max()))
    curves = [from_degrees(each, np.linspace(-90, 90, 181)) for each in meridians]
    curves += [from_degrees(np.linspace(-180, 180, 721), each) for each in parallels]
    lines = [line for curve in curves for line in globe.lines(curve)]
    ax.add_collection(LineCollection(lines, gid="graticule", **_LINE), autolim=False)  # type: ignore[arg-type]

    def readable(places: Points) -> np.ndarray:
        inside = np.abs(globe.project(places) - corners.mean(0)) < 0.46 * np.ptp(corners, axis=0)
        return inside.all(axis=-1) & (places @ globe.center > 0.4)

    # Meridians are labelled between two parallels, where many show and are far apart, and
    # parallels between two meridians, so that the two sets of labels never meet.
    rows = (parallels[:-1] + parallels[1:]) / 2
    crossings = from_degrees(meridians, rows[:, None])
    row = np.argmax(readable(crossings).sum(axis=1) * np.cos(np.radians(rows)))
    columns = (meridians[:-1] + meridians[1:]) / 2
    column = columns[np.argmax(from_degrees(columns, middle.lat) @ globe.center)]
    places = np.vstack([crossings[row], from_degrees(column, parallels)])
    texts = [*map(longitude, meridians), *map(latitude, parallels)]
    for place, text in zip(places, texts, strict=True):
        if readable(place):
            left, up = globe.project(place)
            label = ax.text(left, up, text, size="x-small", ha="center", va="center")
            label.set(color="#444444", path_effects=HALO, zorder=2.4, clip_on=True, gid="graticule")
