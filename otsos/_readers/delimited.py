"""CSV, TSV and their relatives."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from otsos._readers.cells import parse_number
from otsos._readers.table import (
    HEADER_SEARCH_ROWS,
    IsWanted,
    Row,
    Table,
    best_header_score,
    build_table,
)

# Ties go to the first, so that a single column may hold decimal commas.
_DELIMITERS = "\t;,|"


def read_delimited(name: str, text: str, is_wanted: IsWanted, notes: tuple[str, ...]) -> Table:
    """Split text into a table, with the delimiter that gives the best header."""
    scores = {mark: _score(name, text, mark, is_wanted) for mark in _DELIMITERS}
    delimiter = max(scores, key=lambda mark: scores[mark])
    # Spaces also occur within names and titles, so they are the last resort.
    if scores[delimiter][0] < 2 and _score(name, text, " ", is_wanted)[0] >= 2:
        delimiter = " "
    return build_table(name, list(_rows(name, text, delimiter)), is_wanted, notes)


def _score(name: str, text: str, delimiter: str, is_wanted: IsWanted) -> tuple[int, int]:
    rows = []
    # Quotes look broken under a wrong delimiter, so judge by the rows before that.
    with suppress(ValueError):
        for row in islice(_rows(name, text, delimiter), HEADER_SEARCH_ROWS):
            rows.append(row)
    return best_header_score(rows, is_wanted)


def _rows(name: str, text: str, delimiter: str) -> Iterator[Row]:
    # Without strict, an unclosed quote would swallow the rows after it.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                _holds_a_row(c, delimiter, len(cells)) for c in cells
            ):
                raise csv.Error("a quoted cell runs over what looks like another row")
            if any(stripped := [cell.strip() for cell in cells]):
                yield Row(f"line {line}", stripped)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {line}: not valid CSV ({error}); check the quotation marks there"
        ) from None


def _holds_a_row(cell: str, delimiter: str, width: int) -> bool:
    """Detect two stray quotes, such as ditto marks, that pair up across lines."""
    pieces = cell.replace("\n", delimiter).split(delimiter)
    numbers = sum(parse_number(piece) is not None for piece in pieces)
    return "\n" in cell and len(pieces) > width and numbers >= 2
