"""Tables of directions as CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from otsos._readers.forms import Coordinates, to_columns
from otsos._readers.table import distinct_name

# Spreadsheets assume a legacy code page unless the file begins with a byte-order mark.
CSV_ENCODING = "utf-8-sig"

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CONVERTED_WORDS = re.compile(rf"(true|false)\s*$|({_MONTHS})[a-z]*[\W_]*\d", re.IGNORECASE)
# Where the list separator is a semicolon, a spreadsheet starts a new cell inside our text.
_INNER_FORMULA = re.compile(r'(?<=[;\t\r\n])(?=[ "]*[=+@-])')


def tabulate(
    directions: Mapping[str, Float[np.ndarray, "n d"]],
    coordinates: Coordinates,
    *,
    numbers: Mapping[str, np.ndarray],
    identifiers: Mapping[str, Sequence[str] | np.ndarray],
) -> dict[str, list]:
    """Return columns of identifiers, then directions, then numbers.

    Directions under the key "predicted" become the columns predicted_lon and predicted_lat,
    predicted_angle, or predicted_1 and so on. An identifier whose name is taken gets a number.
    """
    computed = {
        f"{name}_{part}": values
        for name, vectors in directions.items()
        for part, values in to_columns(vectors, coordinates).items()
    } | dict(numbers)
    columns: dict[str, list] = {}
    for name, texts in identifiers.items():
        columns[distinct_name(name, [*columns, *computed])] = list(texts)
    return columns | {name: np.asarray(values).tolist() for name, values in computed.items()}


def format_csv(columns: Mapping[str, Sequence[object]]) -> str:
    """Return CSV text in which text stays text; save it as `CSV_ENCODING`."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in (columns, *zip(*columns.values(), strict=True)):
        writer.writerow(map(_as_cell, row))
    return stream.getvalue()


def _as_cell(value: object) -> object:
    if isinstance(value, float):
        # Fourteen digits hide the rounding of a trip from degrees to vectors and back.
        return float(f"{value:.14g}")
    return _as_text(value) if isinstance(value, str) else value


def _as_text(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet could run, or turn into a number or date."""
    text = _INNER_FORMULA.sub("'", text)
    safe = not text or text[0] == "'" or (text[0].isalpha() and not _CONVERTED_WORDS.match(text))
    return text if safe else f"'{text}"
