"""Curves on the ordinary sphere, in NumPy: eager JAX would compile for every new shape."""

import numpy as np
from jaxtyping import Float, Int

from otsos._geometry.coordinates import compass
from otsos._posterior.predict.metrics import angle_between, mean_direction, normalized

Points = Float[np.ndarray, "*batch 3"]
Planar = Float[np.ndarray, "*batch 2"]


def from_degrees(lon: np.ndarray | float, lat: np.ndarray | float) -> Points:
    """Unit vectors, with none of the range checks of `from_lonlat`."""
    east, north = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def on_circle(radians: np.ndarray) -> Planar:
    """The unit vectors at these angles."""
    return np.stack([np.cos(radians), np.sin(radians)], axis=-1)


def between(corners: Planar, count: int) -> Planar:
    """Evenly spaced places from one corner to the other."""
    return np.linspace(corners[0], corners[1], count)


def lattice(*knots: Float[np.ndarray, " _"]) -> Planar:
    """All pairings of two coordinates' knots, with a row for each of the second's."""
    return np.stack(np.meshgrid(*knots), axis=-1)


def heading(start: Points, end: Points) -> Points:
    """The unit tangent at `start` towards `end`: east where every way is as short."""
    tangent = np.cross(np.cross(start, end - start), start)
    defined = np.linalg.norm(tangent, axis=-1, keepdims=True) > 1e-14
    return np.where(defined, normalized(tangent), compass(start)[..., 0, :])


def travel(start: Points, direction: Points, angle: np.ndarray) -> Points:
    """Follow a unit tangent for `angle` radians."""
    return np.cos(angle)[..., None] * start + np.sin(angle)[..., None] * direction


def stretch(starts: Points, ends: Points, scale: float) -> Points:
    """Where each move would end if it were `scale` times as long."""
    if scale == 1:
        return ends
    starts = np.broadcast_to(starts, ends.shape)
    lengths = np.minimum(scale * angle_between(starts, ends), 0.999 * np.pi)
    return travel(starts, heading(starts, ends), lengths)


def arcs(start: Points, end: Points) -> Float[np.ndarray, "m step 3"]:
    """The shortest path between each pair, in steps of two degrees or less."""
    lengths = angle_between(start, end)
    fractions = np.linspace(0, 1, 2 + int(np.degrees(lengths.max()) / 2))
    return travel(start[:, None], heading(start, end)[:, None], lengths[:, None] * fractions)


def rings(centers: Points, radii: np.ndarray, steps: int = 180) -> Float[np.ndarray, "m step 3"]:
    """The closed rim of each cap."""
    directions = on_circle(np.linspace(0, 2 * np.pi, steps + 1)) @ compass(centers)
    return travel(centers[:, None], directions, radii[:, None])


def discs(centers: Points, radii: np.ndarray) -> Points:
    """Places throughout each cap, for a view to hold. A wide cap's rim only circles its opposite.

    They crowd the centre, so that their mean lies there and a globe faces it.
    """
    return np.vstack([rings(centers, share**2 * radii, 60) for share in np.linspace(0, 1, 13)])


def cap_polygon(lon: float, lat: float, radius: float, lowest: float) -> Planar:
    """Longitudes and latitudes around the part of a cap north of `lowest`, all in degrees.

    A cap meets each parallel in one interval around `lon`, so this is one simple polygon even
    if the cap holds a pole, or both.
    """
    south, north = max(lat - radius, lowest), min(lat + radius, 90.0)
    if south >= north:
        return np.empty((0, 2))
    # The width changes fastest where the rim turns, so the parallels crowd there.
    turns = np.unique(np.clip([south, north, 180 - lat - radius, radius - lat - 180], south, north))
    crowded = (1 - np.cos(np.linspace(0, np.pi, 120))) / 2
    parallels = (turns[:-1, None] + np.diff(turns)[:, None] * crowded).ravel()
    own, other, reach = np.radians(lat), np.radians(parallels), np.radians(radius)
    haversine = np.sin(reach / 2) ** 2 - np.sin((other - own) / 2) ** 2
    haversine = np.clip(haversine / (np.cos(own) * np.cos(other)), 0, 1)
    widths = np.degrees(2 * np.arcsin(np.sqrt(haversine)))
    outline = np.column_stack([np.r_[widths, -widths[::-1]], np.r_[parallels, parallels[::-1]]])
    return _subdivide(np.vstack([outline, outline[:1]])) + np.array([lon, 0])


def _subdivide(outline: Planar) -> Planar:
    """Add vertices until no edge spans over two degrees of longitude, as a globe bends them."""
    pieces = np.maximum(np.ceil(np.abs(np.diff(outline[:, 0])) / 2), 1)
    knots = np.r_[0, np.cumsum(pieces)]
    return np.column_stack([np.interp(np.arange(knots[-1] + 1), knots, c) for c in outline.T])


def spread_out(points: Points, count: int) -> Int[np.ndarray, " count"]:
    """Rows that are far apart yet typical: the first is central, and outliers are passed over."""
    distances = np.linalg.norm(points - mean_direction(points), axis=1)
    typical = np.flatnonzero(distances <= np.quantile(distances, 0.95, method="higher"))
    chosen, gaps = [np.argmin(distances)], np.full(len(typical), np.inf)
    for _ in range(count - 1):
        gaps = np.minimum(gaps, np.linalg.norm(points[typical] - points[chosen[-1]], axis=1))
        chosen.append(typical[np.argmax(gaps)])
    return np.unique(chosen)
