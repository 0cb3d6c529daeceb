"""The relative motion of two blocks, resolved along and across their boundary."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from otsos._geometry.coordinates import to_lonlat
from otsos._posterior.predict.metrics import normalized
from otsos._transport.cost import host_costs
from otsos.geodesy._boundaries import Boundary
from otsos.geodesy._grouping import Grouping
from otsos.geodesy._network import Network
from otsos.geodesy._tangent import Points, kilometres, move, step_between

COLUMNS = (
    *("first", "second", "lon", "lat", "length_km", "strike"),
    *("right_lateral", "right_lateral_low", "right_lateral_high"),
    *("opening", "opening_low", "opening_high"),
    "probability",
)
_SAMPLES = 24  # Places at which a row's rates are averaged.
_NEARBY = 12  # A trace takes a boundary that is nearer than so many stations are.
_PROBES = 8


def slip_rows(
    grouping: Grouping,
    boundaries: list[Boundary],
    level: float,
    spacing: float | None,
    zigzag: float = 0,
) -> Iterator[dict[str, Any]]:
    """A row for each pair of neighbours, or for each stretch of about `spacing` km.

    A line that zigzags between stations has its strike taken over `zigzag` km either way.
    """
    for pair, group in itertools.groupby(boundaries, key=lambda boundary: boundary[:2]):
        lines = [boundary.points for boundary in group]
        for stretch in [lines] if spacing is None else [[line] for line in lines]:
            for x, headings, length in _stretches(stretch, spacing, zigzag):
                across = _normals(grouping, pair, x, _turned_right(headings))
                yield _row(grouping, pair, x, headings, across, level) | {"length_km": length}


def trace_rows(
    grouping: Grouping, network: Network, points: np.ndarray, level: float, spacing: float | None
) -> Iterator[dict[str, Any]]:
    """For each stretch of a given trace, a row for each pair of blocks that it parts."""
    for x, headings, length in _stretches([points], spacing):
        across = _turned_right(headings)
        reach = network.distances(x, _NEARBY).clip(0, network.reach)
        # An inferred boundary may miss the trace, or come as a flight of steps. So look from afar,
        # but for known blocks step out only until the sides differ.
        nearest = 0.01 if grouping.ensemble.fit.settings.cell_names else 1
        steps = np.outer([-1, 1], np.geomspace(nearest, 1, _PROBES))[..., None, None]
        probes = move(x, steps * reach[:, None] * across)
        found = grouping.probabilities(probes.reshape(-1, 3)).argmax(axis=1).reshape(2, _PROBES, -1)
        sides = found[:, np.argmax(found[0] != found[1], axis=0), np.arange(len(x))].T
        for pair in dict.fromkeys(map(tuple, sides.tolist())):
            own = (sides == pair).all(axis=1)
            row = _row(grouping, pair, x[own], headings[own], across[None, own], level)
            near = [network.constrains(grouping.labels == block, x[own]).mean() for block in pair]
            # Within one block the difference of rotations is 0, whatever the stations do.
            if min(near) < 0.5 or pair[0] == pair[1]:
                row |= dict.fromkeys(COLUMNS[6:], np.nan)
            yield row | {"length_km": length * own.mean()}


def _stretches(
    lines: list[Points], spacing: float | None, zigzag: float = 0
) -> Iterator[tuple[Float[np.ndarray, "m 3"], Float[np.ndarray, "m 2"], float]]:
    """The places, headings and length of equal parts of the lines, laid end to end."""
    starts, ends = np.vstack([line[:-1] for line in lines]), np.vstack([line[1:] for line in lines])
    reached = np.cumsum(lengths := kilometres(starts, ends))
    chords = np.vstack([_chords(line, zigzag) for line in lines]) if zigzag else None
    parts = 1 if spacing is None else max(1, round(reached[-1] / spacing))
    every = reached[-1] / (parts * _SAMPLES)
    for marks in np.split((np.arange(parts * _SAMPLES) + 0.5) * every, parts):
        piece = np.searchsorted(reached, marks)
        steps = step_between(starts[piece], ends[piece])
        share = 1 - (reached[piece] - marks) / lengths[piece]
        headings = normalized(steps if chords is None else chords[piece])
        yield move(starts[piece], share[:, None] * steps), headings, reached[-1] / parts


def _chords(line: Points, reach: float) -> Float[np.ndarray, "m-1 2"]:
    """For each segment, the step from `reach` km back along the line to as far ahead."""
    along = np.append(0, np.cumsum(kilometres(line[:-1], line[1:])))
    reach = min(reach, along[-1] / 4)  # A closed line's ends meet.
    back = np.searchsorted(along, along[:-1] - reach)
    ahead = np.searchsorted(along, along[1:] + reach, "right") - 1
    return step_between(line[:-1], line[ahead]) - step_between(line[:-1], line[back])


def _row(
    grouping: Grouping,
    pair: tuple[int, int],
    x: Float[np.ndarray, "m 3"],
    headings: Float[np.ndarray, "m 2"],
    across: Float[np.ndarray, "#draw m 2"],
    level: float,
) -> dict[str, Any]:
    first, second = pair
    relative = grouping.rotations[:, second] - grouping.rotations[:, first]
    motion = np.einsum("mcd,sd->smc", grouping.design(x), relative)
    lon, lat = to_lonlat(x[len(x) // 2])
    # A strike has no sense, so average twice the angle.
    strike = np.angle(np.sum((headings[:, 1] + 1j * headings[:, 0]) ** 2), deg=True) / 2 % 180
    row = {"first": first, "second": second, "lon": float(lon), "lat": float(lat), "strike": strike}
    # Facing the other block, its motion to the right is right-lateral, and away is opening.
    for name, direction in (("right_lateral", _turned_right(across)), ("opening", across)):
        rates = np.sum(motion * direction, axis=-1).mean(axis=-1)
        quantiles = np.quantile(rates, [0.5, (1 - level) / 2, (1 + level) / 2])
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), quantiles, strict=True))
    return row | {"probability": grouping.chance(first, second, x).mean()}


def _normals(
    grouping: Grouping, pair: tuple[int, int], x: Points, traced: Float[np.ndarray, "m 2"]
) -> Float[np.ndarray, "draw m 2"]:
    """Each draw's own direction to the second block, so that doubt about the strike counts.

    It is the gradient of the difference in cost between the two blocks' nearest cells. A draw
    that lacks one of the blocks takes the `traced` direction, as all do if the blocks are known.
    """
    draws, towards, present = grouping.draws, [], not grouping.ensemble.fit.settings.cell_names
    costs = host_costs(x, draws.atoms.reshape(-1, 3)).reshape(*draws.potentials.shape, -1)
    scores = costs - draws.potentials[..., None]
    for block in pair:
        own = draws.active & (grouping.of_cells == block)
        nearest = np.where(own[..., None], scores, np.inf).argmin(axis=1)
        towards.append(step_between(x, np.take_along_axis(draws.atoms, nearest[..., None], 1)))
        present &= own.any(axis=1)
    return normalized(np.where(np.reshape(present, (-1, 1, 1)), towards[1] - towards[0], traced))


def _turned_right(vectors: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 2"]:
    return vectors[..., ::-1] * [1, -1]
