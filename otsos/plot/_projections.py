"""Projections that cut curves and caps at their own edges, so that nothing streaks across.

Each has the `bounds` of its whole map, as lower left and upper right corners, and says which places
in the plane it `holds`. It gives the visible `lines` of a finely sampled curve, and the polygons
that fill a `cap`. A hidden point is projected to NaN, which matplotlib leaves out.
"""

import dataclasses
from typing import Any, Literal

import contourpy
import numpy as np
from scipy.spatial import KDTree

from otsos._geometry.coordinates import compass, to_lonlat
from otsos._posterior.predict.metrics import angle_between, mean_direction, normalized
from otsos.plot._shapes import Planar, Points, between, cap_polygon, discs, from_degrees, lattice

View = Literal["auto", "map", "globe"]

_MAX_STEP = 3.0  # Degrees of longitude that one straight piece of a curve may span.
_POLAR_LATITUDE = 70.0


@dataclasses.dataclass(frozen=True)
class Flat:
    """Longitude against latitude, in degrees, cut opposite the meridian `middle`."""

    middle: float

    @property
    def bounds(self) -> Planar:
        return np.array([[self.middle - 180, -90], [self.middle + 180, 90]])

    def project(self, points: Points) -> Planar:
        lon, lat = to_lonlat(points)
        return np.stack([(lon - self.middle + 180) % 360 + self.middle - 180, lat], axis=-1)

    def unproject(self, plane: Planar) -> Points:
        return from_degrees(plane[..., 0], plane[..., 1])

    def holds(self, plane: Planar) -> np.ndarray:
        return np.abs(plane[..., 1]) <= 90

    def lines(self, curve: Points) -> list[Planar]:
        plane = self.project(curve)
        # Near a pole a short step spans many degrees of longitude, so halve such steps.
        for _ in range(16):
            if not len(wide := _wide_steps(plane)):
                break
            curve = np.insert(curve, wide + 1, normalized(curve[wide] + curve[wide + 1]), axis=0)
            plane = self.project(curve)
        # Any that remain pass through the pole: the curve leaves the map and comes back.
        pieces = []
        for piece in np.split(plane, _wide_steps(plane) + 1):
            piece[:, 0] = np.unwrap(piece[:, 0], period=360)
            pieces += self._copies(piece) if len(piece) > 1 else []
        return pieces

    def cap(self, center: Points, radius: float) -> list[Planar]:
        lon, lat = self.project(center)
        polygon = cap_polygon(lon, lat, np.degrees(radius), -90.0)
        return self._copies(polygon) if len(polygon) else []

    def _copies(self, shape: Planar) -> list[Planar]:
        """A shape once for each turn of the sphere that it reaches into; the axes clip them."""
        turns = np.round((shape[:, 0] - self.middle) / 360)
        return [shape - np.array([360 * turn, 0]) for turn in np.unique(turns)]


def _wide_steps(plane: Planar) -> np.ndarray:
    return np.flatnonzero(np.abs((np.diff(plane[:, 0]) + 180) % 360 - 180) > _MAX_STEP)


@dataclasses.dataclass(frozen=True)
class Globe:
    """The hemisphere around `center` seen from afar, north up, in the unit disc."""

    center: Points
    zoomed: bool = False

    @property
    def bounds(self) -> Planar:
        return np.array([[-1.0, -1.0], [1.0, 1.0]])

    def project(self, points: Points) -> Planar:
        visible = points @ self.center >= -1e-12
        return np.where(visible[..., None], points @ compass(self.center).T, np.nan)

    def unproject(self, plane: Planar) -> Points:
        """Places outside the disc go to the horizon, so that contours run up to it."""
        height = np.sqrt(np.maximum(1 - np.sum(plane**2, axis=-1, keepdims=True), 0))
        return normalized(plane @ compass(self.center) + height * self.center)

    def holds(self, plane: Planar) -> np.ndarray:
        return np.linalg.norm(plane, axis=-1) <= 1

    def lines(self, curve: Points) -> list[Planar]:
        """A piece that leaves the view ends on the horizon."""
        height = curve @ self.center
        before = np.flatnonzero((height[:-1] >= -1e-12) != (height[1:] >= -1e-12))
        share = (height[before] / (height[before] - height[before + 1]))[:, None]
        crossings = normalized((1 - share) * curve[before] + share * curve[before + 1])
        plane = self.project(np.insert(curve, before + 1, crossings, axis=0))
        runs = np.split(plane, np.flatnonzero(np.diff(np.isnan(plane[:, 0]))) + 1)
        return [run for run in runs if len(run) > 1 and not np.isnan(run[0, 0])]

    def cap(self, center: Points, radius: float) -> list[Planar]:
        # With the viewer above the pole of the coordinates, the horizon is their equator.
        lon, lat = to_lonlat(np.append(compass(self.center) @ center, self.center @ center))
        polygon = cap_polygon(float(lon), float(lat), np.degrees(radius), 0.0)
        return [from_degrees(*polygon.T)[:, :2]] if len(polygon) else []


@dataclasses.dataclass(frozen=True)
class Cartographic:
    """A cartopy projection, whose own longitudes and latitudes are taken to be the sphere's."""

    crs: Any

    @property
    def bounds(self) -> Planar:
        return np.transpose([self.crs.x_limits, self.crs.y_limits])

    def project(self, points: Points) -> Planar:
        lon, lat = to_lonlat(points)
        plane = _transform(np.stack([lon, lat], axis=-1), self.crs.as_geodetic(), self.crs)
        within = np.abs(plane - self.bounds.mean(axis=0)) <= 0.500001 * np.ptp(self.bounds, axis=0)
        return np.where(within.all(axis=-1, keepdims=True), plane, np.nan)

    def unproject(self, plane: Planar) -> Points:
        """Places off the map copy the nearest given one on it, so contours run up to its edge."""
        degrees, held = self._invert(plane)
        if not held.any():
            degrees[...] = 0
        elif not held.all():
            size = np.ptp(self.bounds, axis=0)
            degrees[~held] = degrees[held][KDTree(plane[held] / size).query(plane[~held] / size)[1]]
        return from_degrees(degrees[..., 0], degrees[..., 1])

    def holds(self, plane: Planar) -> np.ndarray:
        return self._invert(plane)[1]

    def lines(self, curve: Points) -> list[Planar]:
        from shapely import LineString  # Cartopy depends on it.

        line = LineString(np.column_stack(to_lonlat(curve)))
        pieces = self.crs.project_geometry(line, self.crs.as_geodetic()).geoms
        return [np.array(piece.coords) for piece in pieces if not piece.is_empty]

    def cap(self, center: Points, radius: float) -> list[Planar]:
        """Found by contouring, since projecting a cap's rim can turn it inside out."""
        inside = self.project(discs(center[None], np.array([1.05 * radius])).reshape(-1, 3))
        if not len(inside := inside[~np.isnan(inside[:, 0])]):
            return []
        own = between(np.array([inside.min(axis=0), inside.max(axis=0)]), 100)
        left, up = map(np.unique, np.vstack([own, between(self.bounds, 100)]).T)
        distances = angle_between(self.unproject(lattice(left, up)), center)
        mesh = contourpy.contour_generator(left, up, distances, fill_type="OuterOffset")
        polygons = []
        for points, offsets in zip(*mesh.filled(-1, radius), strict=True):
            # Going back to the start after each hole joins it by a seam of no area.
            polygons.append(np.insert(points, offsets[1:].tolist(), points[0], axis=0))
        return polygons

    def _invert(self, plane: Planar) -> tuple[Planar, np.ndarray]:
        """Longitudes and latitudes, and which are real: an inverse may wrap what is off the map."""
        degrees = _transform(plane, self.crs, self.crs.as_geodetic())
        again = _transform(np.nan_to_num(degrees, posinf=0), self.crs.as_geodetic(), self.crs)
        returns = np.abs(again - plane) < 1e-3 * np.ptp(self.bounds, axis=0)
        return degrees, (returns & np.isfinite(degrees)).all(axis=-1)


def _transform(places: Planar, source: Any, target: Any) -> Planar:
    first, second = places.reshape(-1, 2).T
    return target.transform_points(source, first, second)[:, :2].reshape(places.shape)


Projection = Flat | Globe | Cartographic


def choose_projection(points: Points, view: str, center: Points | None) -> Projection:
    """A flat map, unless the points lie around a pole, which a flat map would tear apart."""
    lon, lat = to_lonlat(points)
    mean = mean_direction(points)
    polar = np.mean(np.abs(lat) > _POLAR_LATITUDE) > 0.2 and np.min(points @ mean) > 0.1
    if view == "globe" or (view == "auto" and polar):
        return Globe(mean if center is None else center, zoomed=view == "auto")
    if center is not None:
        return Flat(float(to_lonlat(center).lon))
    lon = np.sort(lon)
    gaps = np.diff(lon, append=lon[0] + 360)
    if gaps.max() < 60:
        return Flat(0.0)
    # Cut the map in the middle of the widest band of longitude without data.
    return Flat(float((lon[np.argmax(gaps)] + gaps.max() / 2) % 360 - 180))
