"""The National Hurricane Center's HURDAT2 best-track text."""

import re
from collections.abc import Iterator
from datetime import datetime

from otsos._readers.cells import parse_number
from otsos._readers.table import Row, Table

_STORM_ID = r"[A-Z]{2}\d{6}"
# A storm's header and its first fix; a CSV of storm identifiers has no such second line.
_OPENING = re.compile(
    rf'^\s{{0,9}}"?{_STORM_ID}"?\s*,[^,\n]*,[ "]*\d+[", \t]*(\s*\Z|\n\s*"?\d{{8}}"?\s*,)',
    re.IGNORECASE | re.MULTILINE,
)
_FIX_FIELDS = (20, 21)  # The radius of maximum wind was added to the format later.
_HEADER = [
    *("storm_id", "name", "year", "n_fixes"),
    *("start_time", "start_lat", "start_lon", "end_time", "end_lat", "end_lon"),
]


def is_hurdat2(text: str) -> bool:
    return _OPENING.search(text[:10_000]) is not None


def parse_hurdat2(name: str, text: str, notes: tuple[str, ...]) -> Table:
    """Tabulate the first and last fix of each storm."""
    lines = list(_lines(text))
    starts = [i for i, line in enumerate(lines) if re.fullmatch(_STORM_ID, line.cells[0], re.I)]
    if not starts:
        raise ValueError(
            f"{name} is not HURDAT2 text: it has no storm header such as 'EP011949, UNNAMED, 7,'; "
            "for a table of pairs use otsos.read_pairs"
        )
    for line in lines[: starts[0]]:
        if line.cells[0].isdigit():
            raise ValueError(
                f"{name}, {line.place}: a fix comes before any storm header; "
                "start the file at a header"
            )
    if starts[0]:
        notes += (f"skipped the title above {lines[starts[0]].place}",)
    ends = [*starts[1:], len(lines)]
    rows = [_storm(name, lines[a], lines[a + 1 : b]) for a, b in zip(starts, ends, strict=True)]
    return Table(name, _HEADER, rows, ("HURDAT2 text, first and last fix of each storm", *notes))


def _lines(text: str) -> Iterator[Row]:
    for number, line in enumerate(text.split("\n"), start=1):
        if trimmed := line.replace('"', "").strip().rstrip(", \t"):
            yield Row(f"line {number}", [cell.strip() for cell in trimmed.split(",")])


def _storm(name: str, header: Row, fixes: list[Row]) -> Row:
    storm = " ".join(header.cells[:2])

    def error(line: Row, problem: str) -> ValueError:
        return ValueError(
            f"{name}, {line.place}: storm {storm} {problem}; "
            "download the file again, or remove that storm"
        )

    if len(header.cells) != 3 or not header.cells[2].isdecimal() or int(header.cells[2]) < 1:
        raise error(header, "has no count of fixes in its header")
    count, parsed = int(header.cells[2]), []
    for fix in fixes:
        try:
            parsed.append(_fix(fix.cells))
        except ValueError as problem:
            raise error(fix, f"has a broken fix: {problem}") from None
    if len(fixes) != count:
        state = "is cut off" if len(fixes) < count else "runs on"
        raise error(
            (fixes or [header])[-1],
            f"{state}: {header.place} promises {count} fixes, but {len(fixes)} follow",
        )
    identifier, storm_name = header.cells[:2]
    cells = [identifier, storm_name, identifier[4:], str(count), *parsed[0], *parsed[-1]]
    return Row(f"{header.place} (storm {storm})", cells)


def _fix(cells: list[str]) -> tuple[str, str, str]:
    """Return the time, latitude and longitude."""
    if len(cells) not in _FIX_FIELDS:
        raise ValueError(f"it has {len(cells)} fields, not 20 or 21")
    # A spreadsheet drops the zeros that begin a time such as 0600.
    time = datetime.fromisoformat(f"{cells[0]}T{cells[1].zfill(4)}")
    for text, letters, limit in ((cells[4], ("N", "S"), 90), (cells[5], ("E", "W"), 360)):
        number = parse_number(text)
        if number is None or number.hemisphere not in letters or abs(number.value) > limit:
            raise ValueError(f"{text!r} is not up to {limit} degrees {' or '.join(letters)}")
    return time.isoformat(timespec="minutes"), cells[4], cells[5]
