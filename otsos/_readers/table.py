"""A table of text cells, whatever it was read from, and the search for its header."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from otsos._readers.cells import parse_number
from otsos._readers.options import option

HEADER_SEARCH_ROWS = 100
_SUMMARY_LABELS = {"total", "totals", "grand total", "sum", "mean", "average", "median"}

# Says whether a cell is the name of a column that is being looked for.
IsWanted = Callable[[str], bool]


class Row(NamedTuple):
    """Cells, and their place as the user sees it, such as "line 7"."""

    place: str
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Rows as wide as the header, with notes on anything that was guessed or skipped."""

    name: str
    header: list[str]
    rows: list[Row]
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.rows:
            raise ValueError(f"{self.name} has no rows of data below a header")

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]

    def names(self, indices: Iterable[int]) -> str:
        return ", ".join(self.header[index] for index in indices)

    def error(self, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.name}, {self.rows[row].place}: {problem}")

    def other_columns(self, used: set[int]) -> dict[str, np.ndarray]:
        """Return the remaining columns as text, under names made distinct."""
        others: dict[str, np.ndarray] = {}
        for index, name in enumerate(self.header):
            if index not in used and (name or any(self.column(index))):
                key = distinct_name(name or f"column_{index + 1}", others)
                others[key] = np.array(self.column(index), dtype=object)
        return others


def distinct_name(name: str, taken: Iterable[str]) -> str:
    """Return `name`, numbered if it is taken."""
    taken, candidate, count = set(taken), name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name}_{count}"
    return candidate


def header_score(row: Row, is_wanted: IsWanted) -> tuple[int, int]:
    """Rank a row as a header: by the names wanted and, failing that, by its width."""
    return sum(map(is_wanted, row.cells)), sum(map(bool, row.cells))


def best_header_score(rows: Iterable[Row], is_wanted: IsWanted) -> tuple[int, int]:
    scores = (header_score(row, is_wanted) for row in islice(rows, HEADER_SEARCH_ROWS))
    return max(scores, default=(0, 0))


def build_table(
    name: str, rows: Sequence[Row], is_wanted: IsWanted, notes: tuple[str, ...] = ()
) -> Table:
    """Find the header among non-empty rows, and check that the rows below fit it."""
    if not rows:
        raise ValueError(f"{name} is empty; it needs a header and at least one row")
    scores = [header_score(row, is_wanted) for row in rows[:HEADER_SEARCH_ROWS]]
    start = scores.index(max(scores))
    header = rows[start]
    for row in rows[: start + 1]:
        if _looks_like_data(row, header, is_wanted):
            raise ValueError(
                f"{name}, {row.place}: numbers come before any header; "
                "put a row of column names, such as lon1,lat1,lon2,lat2, above the data"
            )
    if start:
        notes += (f"skipped the title above the header on {header.place}",)
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    body = [_fit(name, row, width, len(header.cells)) for row in rows[start + 1 :]]
    table = Table(name, header.cells, body, notes)
    if len(body) > 1 and not _has_numbers(body[0]) and _has_numbers(body[1]):
        raise table.error(
            0,
            "the row below the header has no numbers; if it gives units, remove it and set "
            f"{option('units')}",
        )
    if (label := body[-1].cells[0]).casefold().rstrip(":") in _SUMMARY_LABELS:
        raise table.error(-1, f"{label!r} marks a summary, not an observation; remove that row")
    return table


def _has_numbers(row: Row) -> bool:
    return any(parse_number(cell) is not None for cell in row.cells)


def _looks_like_data(row: Row, header: Row, is_wanted: IsWanted) -> bool:
    numbers = sum(parse_number(cell) is not None and not is_wanted(cell) for cell in row.cells)
    return numbers >= max(2, sum(map(bool, header.cells)) / 2) and not any(
        map(is_wanted, row.cells)
    )


def _fit(name: str, row: Row, named: int, width: int) -> Row:
    """Pad or trim empty cells; any other misfit could have shifted numbers between columns."""
    if len(row.cells) == width:
        return row
    if len(row.cells) < named or any(row.cells[width:]):
        remedy = (
            "fill in the missing cells or remove that row"
            if len(row.cells) < named
            else "name every column, and quote cells that hold the separator or a decimal comma"
        )
        raise ValueError(
            f"{name}, {row.place}: {len(row.cells)} cells where the header has {named} "
            f"(the row begins {row.cells[0][:30]!r}); {remedy}"
        )
    return Row(row.place, row.cells[:width] + [""] * (width - len(row.cells)))
