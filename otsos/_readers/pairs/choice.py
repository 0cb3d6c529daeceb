"""The ways in which a table could hold directions, given both its names and its cells."""

import re
from itertools import product

import numpy as np

from otsos._readers.names import is_second_angle, squash, words
from otsos._readers.options import Options, option
from otsos._readers.pairs.columns import Columns, find_columns, spell
from otsos._readers.pairs.quaternions import scalar_part, with_scalar_part
from otsos._readers.pairs.values import Values, hemisphere_column, read_values
from otsos._readers.tables.cells import parse_column
from otsos._readers.tables.table import Table
from otsos._readers.tracks.times import TIME_WORDS

_SIDES = {"x": "covariate", "y": "response"}
_VELOCITY = re.compile(
    r".*vel(?:ocity|o)?(?:[enxy]|east|north|mm.*)?|v(?:[en]|east|north)(?:mm.*)?"
)
_WHOLE_UNIT = re.compile(r"degrees|degree|deg|hours|hour|(?:d|h)(?=\d?$)")
_SUBUNIT = re.compile(r"minutes|minute|mins|min|m(?=\d?$)")
_HEMISPHERES = {word: word[:1] for word in (*"nsew", "north", "south", "east", "west", "")}


class NoResponsesError(ValueError):
    """A table has no columns of responses, as opposed to faulty ones."""


def find_ways(table: Table, options: Options, sides: str) -> list[list[Values]]:
    """List every way to read the `sides`, "x" or "xy", from the table."""
    found = find_columns(table, options, sides)
    if not all(found.values()):
        raise _not_found(table, found)
    ways = list(product(*([with_scalar_part(table, c) for c in found[side]] for side in sides)))
    halves = {c: _second_angle(table, side, c) for side in sides for c in found[side]}
    if not (whole := [way for way in ways if not any(map(halves.get, way))]):
        raise table.error("; ".join(filter(None, map(halves.get, ways[0]))))
    if sides == "x":
        # A heading beside a position describes that position; it is no rival to it.
        ways = [way for way in whole if way[0].kind != "angle"] or whole
    else:
        ways = [way for way in whole if way[0].kind == way[1].kind] or whole
    for way in ways:
        if way[0].dim != way[-1].dim:
            raise table.error(
                f"x = ({table.names(way[0].indices)}) and y = ({table.names(way[1].indices)}) lie "
                "on different spheres; add any missing column, or name others with "
                f"{option('x')} and {option('y')}"
            )
    sets = dict.fromkeys(pair for way in ways for pair in zip(sides, way, strict=True))
    values = {pair: _read(table, *pair, options) for pair in sets}
    read = [[values[pair] for pair in zip(sides, way, strict=True)] for way in ways]
    # Columns with no number in them, such as points of the compass, are no rivals either.
    return [way for way in read if not any(is_blank(table, side) for side in way)] or read


def is_blank(table: Table, values: Values) -> bool:
    return sum(fault.is_gap for fault in values.faults.values()) == len(table.rows)


def _read(table: Table, side: str, columns: Columns, options: Options) -> Values:
    values = read_values(table, side, columns, options)
    if unread := _unread_part(table, side, columns):
        if not columns.listed:
            raise table.error(f"{unread}; to ignore it, set {option(side)}")
        table.cautions.append(unread)
    if options.track and columns.kind == "angle" and not columns.listed:
        name = table.names(columns.indices)
        table.cautions.append(
            f"found no position, so the tracks are those of the angle {name}; confirm that with "
            f"{option('x', name)}, or name a position, as in {option('x', 'lon=A,lat=B')}"
        )
    if side in options.fitted.get("named", []) and not (columns.listed or getattr(options, side)):
        fitted = ", ".join(options.fitted["columns"][side][0]["names"])
        table.cautions.append(
            f"the fit's {_SIDES[side]} was ({fitted}), which this table lacks, so "
            f"({table.names(columns.indices)}) was read; confirm or change that with {option(side)}"
        )
    return values


def _second_angle(table: Table, side: str, columns: Columns) -> str:
    """Say why an angle that was found by name may be half of a direction on the sphere."""
    name = table.header[columns.indices[0]]
    if columns.kind != "angle" or columns.listed:
        return ""
    for index, other in enumerate(table.header):
        if is_second_angle(other, name):
            sizes = np.abs(parse_column(table.column(index)))
            # Heights, which have the same names, are mostly too large to be angles.
            if np.sum(sizes <= (360 if "phi" in table.keys[index] else 180)) > len(sizes) / 2:
                sphere = option(side, spell(table, Columns("lonlat", (*columns.indices, index))))
                return (
                    f"{other} may be the second angle of a direction with {name}; if it is "
                    f"measured up from the horizon, set {sphere}; for the circle, set "
                    f"{option(side, name)}"
                )
    return ""


def _unread_part(table: Table, side: str, columns: Columns) -> str:
    """Name a column of minutes, hemispheres or scalar parts that this set would ignore."""
    if columns.kind == "vectors":
        if (index := scalar_part(table, columns)) is None:
            return ""
        whole = spell(table, Columns("vectors", (index, *columns.indices)))
        return (
            f"{table.header[index]} completes ({table.names(columns.indices)}) to a unit "
            f"quaternion; to read it, set {option(side, whole)}"
        )
    for axis, index in enumerate(columns.indices):
        stem, name = _WHOLE_UNIT.sub("", table.keys[index]), table.header[index]
        joined = hemisphere_column(table, columns, axis)
        for other, key in enumerate(table.keys):
            if not stem or other in columns.indices or other == joined:
                continue
            if key != stem and _SUBUNIT.sub("", key) == stem:
                degrees, minutes = (parse_column(table.column(i)) for i in (index, other))
                plausible = (degrees % 1 == 0) & (np.abs(minutes) <= 60)
                if plausible.mean() > 0.5 and minutes[plausible].any():
                    remedy = "join them in one column, as in 12:30:15"
                    return f"{table.header[other]} looks like the minutes of {name}; {remedy}"
            if columns.kind == "lonlat" and joined is None and key.startswith(stem):
                marks = {_HEMISPHERES.get(mark.lower()) for mark in table.column(other)}
                if None not in marks and "ws"[axis] in marks:
                    remedy = "put its letters in the next column, named hemisphere, or use signs"
                    return f"{table.header[other]} looks like the hemisphere of {name}; {remedy}"
    return ""


def _not_found(table: Table, found: dict[str, list[Columns]]) -> ValueError:
    lacking = [side for side, sets in found.items() if not sets]
    message = (
        f"{table.name}: found no columns for the {' or '.join(_SIDES[s] for s in lacking)} "
        f"among {table.listing()}; name them with {' and '.join(map(option, lacking))}, "
        'each as in "Start lon,Start lat", '
        "or use names such as x1,x2,x3,y1,y2,y3 or lon1,lat1,lon2,lat2"
    )
    if lacking != ["y"]:
        return ValueError(message)
    velocities = [name for name in table.header if _VELOCITY.fullmatch(squash(name))]
    if len(velocities) >= 2:
        message = (
            f"{table.name} holds velocities ({', '.join(velocities[:2])}), not pairs of "
            "positions; read it with otsos.geodesy.read_velocities, or run `otsos blocks` on it"
        )
    elif track := _likely_track(table, set(found["x"][0].indices)):
        message += f"; if each row is one fix of a track, set {option('track', track)}"
    return NoResponsesError(message)


def _likely_track(table: Table, used: set[int]) -> str | None:
    """Name a column whose labels repeat as those of tracks do."""
    repeating = [
        name
        for index, name in enumerate(table.header)
        if name and index not in used and TIME_WORDS.isdisjoint(words(name))
        if "" not in (labels := set(table.column(index))) and len(labels) <= len(table.rows) / 2
    ]
    named = (name for name in repeating if re.search(r"id\b|track|storm|name", name, re.IGNORECASE))
    return next(named, next(iter(repeating), None))
