"""From a table to directions: settle the units, and choose between rival sets of columns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from otsos._checks import UNIT_TOLERANCE
from otsos._readers.columns import Columns, find_columns, spell
from otsos._readers.forms import Coordinates
from otsos._readers.options import UNITS, Options, option
from otsos._readers.table import Table
from otsos._readers.values import Values, read_values, to_directions

# Larger numbers cannot be radians: one turn for longitudes, two for angles, rounded up.
_LARGEST_RADIANS = {"lonlat": 6.3, "angle": 12.6}
_SINGLE_PRECISION = 1e-6


class Directions(NamedTuple):
    """What a table holds: unit vectors for each side, and how they were found."""

    sides: list[Float[np.ndarray, "n d"]]
    coordinates: Coordinates
    identifiers: dict[str, np.ndarray]
    description: str


class _Side(NamedTuple):
    values: Values
    units: str | None
    directions: Float[np.ndarray, "n d"]
    rounding: float


_Reading = list[_Side]


def interpret(table: Table, options: Options, sides: str) -> Directions:
    """Read the `sides`, "x" or "xy", provided that every way of doing so gives the same points."""
    ways = find_columns(table, options, sides)
    possible = [_readings(table, sides, way, options.units) for way in ways]
    certain = [readings[0] for readings, is_certain in possible if is_certain]
    if not certain:
        names = table.names(index for columns in ways[0] for index in columns.indices)
        raise ValueError(
            f"{table.name}: the numbers in {names} are small enough to be degrees or radians; "
            f"set {option('units', 'degrees')} or {option('units', 'radians')}"
        )
    best = min(certain, key=lambda reading: sum(side.rounding for side in reading))
    agreeing = [_agreeing(table, best, readings) for readings, _ in possible]
    # Results are easier to read as angles, so those set the form wherever the table has them.
    form = next((r for r in agreeing if r[0].units is not None), best)
    used = {index for way in ways for columns in way for index in columns.indices}
    notes = [f"the same directions are in {_describe(table, r)}" for r in agreeing if r is not best]
    count = f"{len(table.rows)} row{'s' * (len(table.rows) != 1)}"
    return Directions(
        sides=[side.directions for side in best],
        coordinates=_coordinates(form),
        identifiers=table.other_columns(used),
        description="; ".join(
            [f"Read {count} from {table.name}: {_describe(table, best)}", *notes, *table.notes]
        ),
    )


def _readings(
    table: Table, sides: str, way: tuple[Columns, ...], given: str | None
) -> tuple[list[_Reading], bool]:
    """Read one set of columns in each of the units it could be in; say if those are certain.

    Small numbers that are out of range as radians do not prove degrees: they may be swapped.
    """
    _check_same_sphere(table, way)
    values = [read_values(table, side, columns) for side, columns in zip(sides, way, strict=True)]
    candidates = _possible_units(table, values, given)
    readings = []
    for units in candidates:
        try:
            readings.append([_read_side(table, side, side.units or units) for side in values])
        except ValueError:
            if not readings:
                raise
    return readings, len(candidates) == 1


def _check_same_sphere(table: Table, way: tuple[Columns, ...]) -> None:
    # It takes one angle fewer than components to fix a direction.
    dims = [len(columns.indices) + (columns.kind != "vectors") for columns in way]
    if dims[0] != dims[-1]:
        raise ValueError(
            f"{table.name}: x = ({table.names(way[0].indices)}) and "
            f"y = ({table.names(way[1].indices)}) lie on different spheres; add any missing "
            f"column, or name others with {option('x')} and {option('y')}"
        )


def _possible_units(table: Table, values: list[Values], given: str | None) -> tuple[str, ...]:
    angular = [side for side in values if side.columns.kind != "vectors"]
    for side in angular:
        if given and side.units not in (None, given):
            raise ValueError(
                f"{table.name} marks {table.names(side.columns.indices)} as {side.units}, "
                f"which contradicts {option('units', given)}; leave that option out"
            )
    if stated := given or next((side.units for side in angular if side.units), None):
        return (stated,)
    small = [np.abs(s.numbers).max() <= _LARGEST_RADIANS[s.columns.kind] for s in angular]
    return UNITS if small and all(small) else ("degrees",)


def _read_side(table: Table, values: Values, units: str) -> _Side:
    step = next(
        (10.0**-n for n in range(7) if np.array_equal(values.numbers.round(n), values.numbers)), 0.0
    )
    vectors = values.columns.kind == "vectors"
    if not vectors and units == "degrees":
        step = np.radians(step)
    rounding = min(step / 2 * np.sqrt(values.numbers.shape[1]), UNIT_TOLERANCE)
    return _Side(values, None if vectors else units, to_directions(table, values, units), rounding)


def _agreeing(table: Table, best: _Reading, readings: list[_Reading]) -> _Reading:
    """Return the reading that equals `best` up to the rounding of both."""
    conflicts = [_first_conflict(best, reading) for reading in readings]
    if None in conflicts:
        return readings[conflicts.index(None)]
    choices = [
        " with ".join(option(s.values.side, spell(table, s.values.columns)) for s in reading)
        for reading in (best, readings[0])
    ]
    if choices[0] == choices[1]:
        remedy = "they have the same names, so rename one set"
    else:
        remedy = f"choose {choices[0]}, or {choices[1]}"
    raise table.error(
        max(row for row in conflicts if row is not None),
        f"two sets of columns could hold the directions, and they disagree; {remedy}",
    )


def _first_conflict(first: _Reading, second: _Reading) -> int | None:
    if first[0].directions.shape != second[0].directions.shape:
        return 0
    apart = np.any(
        [
            np.linalg.norm(a.directions - b.directions, axis=1)
            > a.rounding + b.rounding + _SINGLE_PRECISION
            for a, b in zip(first, second, strict=True)
        ],
        axis=0,
    )
    return int(np.argmax(apart)) if apart.any() else None


def _coordinates(reading: _Reading) -> Coordinates:
    kind, units = reading[0].values.columns.kind, reading[0].units
    if kind == "vectors":
        return Coordinates(kind)
    around = np.concatenate([s.values.numbers[:, 0] for s in reading if s.units == units])
    half_turn = 180 if units == "degrees" else 3.15
    # Where the numbers fit both ranges, longitudes are usually signed and angles are not.
    signed = around.min() < 0 or (kind == "lonlat" and around.max() <= half_turn)
    return Coordinates(kind, units, bool(signed))


def _describe(table: Table, reading: _Reading) -> str:
    forms = {"vectors": "unit vectors", "lonlat": "longitude, latitude", "angle": "an angle"}
    return " and ".join(
        f"{values.side} = ({table.names(values.columns.indices)}) as {forms[values.columns.kind]}"
        + (f" in {units}" if units else "")
        for values, units, *_ in reading
    )
