"""Which columns hold the covariate and the response, by their names alone."""

import difflib
import re
import unicodedata
from collections import defaultdict
from itertools import product
from typing import NamedTuple

from otsos._readers.forms import Kind
from otsos._readers.options import ColumnNames, Options, option
from otsos._readers.table import Table

_COVARIATE = "x|start|begin|initial|first|from|origin|orig|source|src|before|pre|covariate"
_RESPONSE = "y|end|stop|final|last|to|destination|dest|target|dst|after|post|response"
_WORD = f"{_COVARIATE}|{_RESPONSE}"
_QUANTITIES = {
    "lon": "longitude|long|lon|lng",
    "lat": "latitude|lat",
    "angle": "angle|theta|direction|dir|azimuth|bearing|heading",
    # Beside one of these, an angle is half of a point on the sphere, not a point on the circle.
    "second angle": "phi|elevation|elev|inclination|dip|plunge|colatitude|zenith",
}
_UNIT = r"(?:in)?(?:deg(?:rees?)?|rad(?:ians?)?|dd)?(?:east|north|e|n)?"
_PATTERNS = {
    part: re.compile(rf"(?P<a>{_WORD})?(?:{words})(?P<b>{_WORD}|\d)?{_UNIT}")
    for part, words in _QUANTITIES.items()
}
_COMPONENTS = (
    re.compile(rf"(?P<tag>{_WORD})(?P<part>\d{{1,4}})"),
    re.compile(rf"(?P<tag>{_WORD}|)(?P<part>[xyz])"),
    re.compile(rf"(?P<part>[xyz])(?P<tag>{_WORD})"),
)
_SIDES = {"x": "covariate", "y": "response"}


class Columns(NamedTuple):
    """The columns of one direction: its components, its longitude then latitude, or its angle."""

    kind: Kind
    indices: tuple[int, ...]


def is_wanted(options: Options, name: str) -> bool:
    """Say whether a cell names a column that `find_columns` could use."""
    given = [entry for names in (options.x, options.y) if names for entry in _entries(names)]
    key = _squash(name)
    stems = {key, re.sub(r"(\d+|[xyz])$", "", key)} - {""}
    return any(_squash(entry) in stems for _, entry in given) or _meaning(name) is not None


def find_columns(table: Table, options: Options, sides: str) -> list[tuple[Columns, ...]]:
    """List every way to read the `sides`, "x" or "xy", from the table."""
    recognised = _recognise(table.header)
    named = {
        side: _named(table, side, names) for side in sides if (names := getattr(options, side))
    }
    taken = {index for columns in named.values() for index in columns.indices}
    found = [
        [named[side]]
        if side in named
        else [columns for columns in recognised[side] if taken.isdisjoint(columns.indices)]
        for side in sides
    ]
    if missing := [side for side, sets in zip(sides, found, strict=True) if not sets]:
        raise ValueError(
            f"{table.name}: found no columns for the {' or '.join(_SIDES[s] for s in missing)} "
            f"among {_listing(table)}; name them with {' and '.join(map(option, missing))}, "
            "or use names such as x1,x2,x3,y1,y2,y3 or lon1,lat1,lon2,lat2"
        )
    ways = list(product(*found))
    if sides == "x":
        # A heading beside a position describes that position; it is no rival to it.
        return [way for way in ways if way[0].kind != "angle"] or ways
    return [way for way in ways if way[0].kind == way[1].kind] or ways


def spell(table: Table, columns: Columns) -> str:
    """Return the value of the x or y option that selects these columns."""
    return ",".join(table.header[index] for index in columns.indices)


def words(name: str) -> list[str]:
    """Split a column name into lower-case words."""
    return re.findall(r"[a-z]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _squash(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name.replace("º", "")).casefold())


def _meaning(name: str) -> tuple[str, str] | None:
    """Return the tag that says whose column this is, and the part of a direction it holds."""
    key = _squash(name)
    for part, pattern in _PATTERNS.items():
        if (match := pattern.fullmatch(key)) and not (match["a"] and match["b"]):
            return match["a"] or match["b"] or "", part
    for pattern in _COMPONENTS:
        if match := pattern.fullmatch(key):
            return match["tag"], match["part"]
    return None


def _recognise(header: list[str]) -> dict[str, list[Columns]]:
    keys = [_squash(name) for name in header]
    # In x1,y1,z1,x2,y2,z2 the letter is the axis and the digit is the point.
    by_axis = {"z1", "x1", "y1"} <= set(keys) and "x3" not in keys
    groups: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, key in enumerate(keys):
        swap = by_axis and re.fullmatch(r"[xyz]\d", key)
        if meaning := (key[1], key[0]) if swap else _meaning(header[index]):
            groups[meaning[0]][meaning[1]].append(index)
    sets = {tag: _complete_sets(parts) for tag, parts in groups.items()}
    first = "0" if sets.get("0") else "1"
    sides: dict[str, list[Columns]] = {"x": [], "y": []}
    for tag, complete in sets.items():
        sides["x" if tag in ("", first, *_COVARIATE.split("|")) else "y"] += complete
    return sides


def _complete_sets(parts: dict[str, list[int]]) -> list[Columns]:
    layouts: list[tuple[Kind, list[str]]] = [("lonlat", ["lon", "lat"]), ("vectors", list("xyz"))]
    if "second angle" not in parts:
        layouts.append(("angle", ["angle"]))
    numbers = sorted(int(part) for part in parts if part.isdigit())
    if len(numbers) >= 2:
        layouts.append(("vectors", [str(n) for n in range(min(numbers[0], 1), numbers[-1] + 1)]))
    # Repeated names give rival sets. The first and last of each are enough to expose that.
    sets = [
        Columns(kind, tuple(parts[part][which] for part in layout))
        for kind, layout in layouts
        if all(part in parts for part in layout)
        for which in (0, -1)
    ]
    return list(dict.fromkeys(sets))


def _entries(names: ColumnNames) -> list[tuple[str, str]]:
    """Split an option into (label, name), where the label is "lon", "lat" or empty."""
    entries = []
    for entry in names.split(",") if isinstance(names, str) else names:
        match = re.fullmatch(r"\s*(lon|lat)\s*=(.*)", entry)
        entries.append((match[1], match[2].strip()) if match else ("", entry.strip()))
    return entries


def _named(table: Table, side: str, names: ColumnNames) -> Columns:
    entries = _entries([names] if isinstance(names, str) and names in table.header else names)
    if len(entries) == 1 and (components := _with_stem(table, entries[0][1])):
        return Columns("vectors", components)
    indices = tuple(_index(table, side, name) for _, name in entries)
    if len(set(indices)) < len(indices):
        raise ValueError(f"{option(side)} names a column twice; name each once")
    axes = [label or _axis(name) for label, name in entries]
    if sorted(axes) == ["lat", "lon"]:
        return Columns("lonlat", (indices[axes.index("lon")], indices[axes.index("lat")]))
    if any(label for label, _ in entries) or (len(axes) > 1 and any(axes)):
        raise ValueError(
            f"{table.name}: cannot tell longitude from latitude in {table.names(indices)}; "
            f"label one of each, as in {option(side, 'lon=A,lat=B')}"
        )
    return Columns("angle" if len(indices) == 1 else "vectors", indices)


def _axis(name: str) -> str:
    """Return "lon" or "lat" if the name says so."""
    meaning = _meaning(name)
    said = {*words(name), meaning[1] if meaning else ""}
    axes = [axis for axis in ("lon", "lat") if said & set(_QUANTITIES[axis].split("|"))]
    return axes[0] if len(axes) == 1 else ""


def _with_stem(table: Table, stem: str) -> tuple[int, ...]:
    """Find stem1, stem2, ... or stem_x, stem_y, stem_z, unless the stem is itself a column."""
    keys, key = [_squash(name) for name in table.header], _squash(stem)
    if key in keys:
        return ()
    parts: dict[str, list[int]] = defaultdict(list)
    for index, name in enumerate(keys):
        if match := re.fullmatch(rf"{key}(\d{{1,4}}|[xyz])", name):
            parts[match[1]].append(index)
    sets = _complete_sets(parts)
    return sets[0].indices if len(sets) == 1 else ()


def _index(table: Table, side: str, name: str) -> int:
    matches = [i for i, column in enumerate(table.header) if column == name] or [
        i for i, column in enumerate(table.header) if _squash(column) == _squash(name)
    ]
    if len(matches) > 1:
        raise ValueError(f"{table.name} has {len(matches)} columns called {name!r}; rename one")
    if not matches:
        close = difflib.get_close_matches(name, table.header, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"{table.name}: {option(side)} names {name!r}, which is not among "
            f"{_listing(table)}{hint}"
        )
    return matches[0]


def _listing(table: Table, limit: int = 30) -> str:
    names = [repr(name[:40]) for name in table.header if name]
    return ", ".join(names[:limit]) + (", ..." if len(names) > limit else "")
