"""The numbers in the columns of one direction, and their conversion to unit vectors."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from otsos._checks import UNIT_TOLERANCE, as_directions
from otsos._geometry.coordinates import from_lonlat
from otsos._readers.cells import Number, parse_number, parse_plain
from otsos._readers.columns import Columns, words
from otsos._readers.options import option
from otsos._readers.table import Table

_HEMISPHERES = (("E", "W"), ("N", "S"))
_HEMISPHERE_COLUMN = re.compile(r"^$|hem|dir|ref|(?<![a-z])(n.?s|e.?w)$", re.IGNORECASE)
# A bare s is as likely to mean start or source as south.
_COUNTS_NEGATIVE = {
    "W": re.compile(r"\bw(est)?\b", re.IGNORECASE),
    "S": re.compile(r"\bsouth\b|(°|\bdeg(rees?)?|\()\s*s\b", re.IGNORECASE),
}
_UNIT_WORDS = {
    "degrees": {"°", "deg", "degree", "degrees", "dd"},
    "radians": {"rad", "radian", "radians"},
}
# In degrees. Angles may have been unwrapped a little, but not as far as a code like -999.
_LIMITS = {"lonlat": (360, 90), "angle": (720,)}


class Values(NamedTuple):
    """The numbers of one side, "x" or "y", and the units that the table states for them."""

    side: str
    columns: Columns
    numbers: Float[np.ndarray, "n columns"]
    units: str | None


def read_values(table: Table, side: str, columns: Columns) -> Values:
    """Parse the cells of one direction, refusing any that is missing or unclear."""
    parsed = [_read_column(table, side, columns, axis) for axis in range(len(columns.indices))]
    numbers = np.column_stack([column for column, _ in parsed])
    if columns.kind == "vectors":
        return Values(side, columns, numbers, None)
    said = {word for index in columns.indices for word in words(table.header[index])}
    stated = {units for units, marks in _UNIT_WORDS.items() if said & marks}
    if any(in_degrees for _, in_degrees in parsed):
        stated.add("degrees")
    if len(stated) > 1:
        raise ValueError(
            f"{table.name}: {table.names(columns.indices)} are marked as both degrees and "
            "radians; convert them to one"
        )
    return Values(side, columns, numbers, stated.pop() if stated else None)


def to_directions(table: Table, values: Values, units: str | None) -> Float[np.ndarray, "n d"]:
    """Convert to unit vectors, refusing any row that is out of range."""
    if values.columns.kind == "vectors":
        _check_lengths(table, values)
        return as_directions(values.side, values.numbers)
    degrees = np.degrees(values.numbers) if units == "radians" else values.numbers
    limits = np.array(_LIMITS[values.columns.kind])
    # The slack admits pi / 2 written as 1.571.
    slack = 0.3 if units == "radians" else 1e-5
    if (outside := np.abs(degrees) > limits + slack).any():
        raise _range_error(table, values, units, *np.argwhere(outside)[0])
    if values.columns.kind == "angle":
        angles = np.radians(degrees[:, 0])
        return np.column_stack([np.cos(angles), np.sin(angles)])
    lon, lat = np.clip(degrees, -limits, limits).T
    return from_lonlat(lon=lon, lat=lat)


def _read_column(
    table: Table, side: str, columns: Columns, axis: int
) -> tuple[Float[np.ndarray, " n"], bool]:
    """Return a column's numbers, and whether any cell is marked as degrees."""
    index = columns.indices[axis]
    name, texts = table.header[index], table.column(index)
    letters = _HEMISPHERES[axis] if columns.kind == "lonlat" else ()
    texts = _join_hemispheres(table, index, letters) or texts
    negative = letters[1] if letters else ""
    counts_negative = negative and _COUNTS_NEGATIVE[negative].search(name.replace("_", " "))
    if not counts_negative and (plain := parse_plain(texts)) is not None:
        return plain, False
    cells = []
    for row, text in enumerate(texts):
        if (cell := parse_number(text)) is None:
            problem = f"holds {text[:40]!r}, which is not a coordinate" if text else "is empty"
            raise table.error(
                row,
                f"{name} {problem}; mend or remove that row, "
                f"or name other columns with {option(side)}",
            )
        if cell.hemisphere and cell.hemisphere not in letters:
            remedy = _swap_remedy(table, side, columns) if letters else _lonlat_remedy(side)
            raise table.error(row, f"{name} holds {text!r}; {remedy}")
        cells.append(cell)
    if counts_negative or (negative and any(cell.hemisphere == negative for cell in cells)):
        _check_signs(table, name, cells, negative)
    return np.array([cell.value for cell in cells]), any(cell.in_degrees for cell in cells)


def _join_hemispheres(table: Table, index: int, letters: tuple[str, ...]) -> list[str]:
    """Append the next column's letters, where a table gives the hemisphere its own column."""
    if index + 1 == len(table.header) or not _HEMISPHERE_COLUMN.search(table.header[index + 1]):
        return []
    marks = table.column(index + 1)
    if not any(marks) or not {mark.upper() for mark in marks} <= {*letters, ""}:
        return []
    return [text and text + mark for text, mark in zip(table.column(index), marks, strict=True)]


def _check_signs(table: Table, name: str, cells: list[Number], negative: str) -> None:
    """Refuse bare positive numbers, in a column that elsewhere counts west or south."""
    for row, cell in enumerate(cells):
        if cell.value > 0 and not cell.hemisphere:
            raise table.error(
                row,
                f"{name} holds {cell.value:g} with no hemisphere, in a column that mentions "
                f"{negative}; give every cell its letter, or use signs with east and north "
                "positive",
            )


def _check_lengths(table: Table, values: Values) -> None:
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(values.numbers, axis=1)
    if (wrong := np.abs(lengths - 1) > UNIT_TOLERANCE).any():
        row, indices = int(np.argmax(wrong)), values.columns.indices
        remedy = f"divide each row by its length, or name other columns with {option(values.side)}"
        if lengths[row] == 0:
            remedy = "a zero vector has no direction, so remove that row"
        elif len(indices) == 2:
            remedy = f"divide each row by its length, or {_lonlat_remedy(values.side)}"
        raise table.error(
            row,
            f"({table.names(indices)}) has length {lengths[row]:.4g}, "
            f"so it is not a unit vector; {remedy}",
        )


def _range_error(
    table: Table, values: Values, units: str | None, row: int, axis: int
) -> ValueError:
    lonlat, numbers = values.columns.kind == "lonlat", values.numbers[row]
    what = ("a longitude", "a latitude")[axis] if lonlat else "an angle"
    size = np.abs(np.degrees(numbers) if units == "radians" else numbers)
    remedy = "mend it, or remove that row if it is a code for a missing value"
    if axis == 1 and size[0] <= 90 and size[1] <= 360:
        remedy = _swap_remedy(table, values.side, values.columns)
    elif units == "radians":
        remedy += f", or set {option('units', 'degrees')}"
    name = table.header[values.columns.indices[axis]]
    return table.error(
        row, f"{name} is {numbers[axis]:g}, which is not {what} in {units}; {remedy}"
    )


def _swap_remedy(table: Table, side: str, columns: Columns) -> str:
    lon, lat = (table.header[index] for index in columns.indices)
    swapped = option(side, f"lon={lat},lat={lon}")
    return f"latitude and longitude may be swapped; if so, set {swapped}"


def _lonlat_remedy(side: str) -> str:
    return f"for longitude and latitude, say which is which with {option(side, 'lon=A,lat=B')}"
