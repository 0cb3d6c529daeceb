"""The readers' entry points."""

import logging
import os
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from otsos._readers.columns import is_wanted
from otsos._readers.delimited import read_delimited
from otsos._readers.files import decode, read_bytes
from otsos._readers.forms import Coordinates
from otsos._readers.frames import read_frame
from otsos._readers.hurdat2 import is_hurdat2, parse_hurdat2
from otsos._readers.interpret import interpret
from otsos._readers.options import ColumnNames, Options
from otsos._readers.table import Table
from otsos._readers.workbook import is_workbook, read_workbook

if TYPE_CHECKING:
    import pandas as pd

_logger = logging.getLogger("otsos")


@dataclass(frozen=True, eq=False, repr=False)
class Covariates:
    """Directions read from a table that need not hold responses; see `Pairs`."""

    x: Float[np.ndarray, "n d"]
    coordinates: Coordinates
    identifiers: dict[str, np.ndarray]
    description: str

    def __repr__(self) -> str:
        return f"<{type(self).__name__}. {self.description}>"


@dataclass(frozen=True, eq=False, repr=False)
class Pairs(Covariates):
    """Paired directions, as read from a table.

    Attributes
    ----------
    x, y
        Covariates and responses as unit vectors of shape (n, d), in the table's order.
    coordinates
        The table's form: ``.kind`` ("vectors", "lonlat" or "angle"), ``.units``, and ``.signed``,
        which is False where longitudes or angles run from 0 to 360 degrees.
    identifiers
        The other columns by name, each an array of its original text.
    description
        Which columns and units were read, and anything that was guessed or skipped.
    """

    y: Float[np.ndarray, "n d"]


def read_pairs(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    x: ColumnNames | None = None,
    y: ColumnNames | None = None,
    units: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Pairs:
    """Read paired directions from CSV, TSV, xlsx or HURDAT2 text, or from a data frame.

    Columns may hold unit vectors, longitude and latitude, or one angle on the circle. What was
    read is reported in the result's description, and to the ``otsos`` logger at level INFO.

    Parameters
    ----------
    source
        The path of a file of at most 50 MB, or a pandas data frame.
    x, y
        The columns of the covariate and of the response, as a list or a comma-separated string.
        Not needed for common names such as ``x1``, ``start_lat`` or ``Longitude2``. One name is
        an angle, or the stem of numbered components; ``"lon=A,lat=B"`` is a position; other
        lists are the components of a vector.
    units
        "degrees" or "radians". Needed where neither the table nor its numbers show which.
    sheet
        The sheet of a workbook. Needed where several could hold the data.
    encoding
        The encoding of a text file. Unicode is detected; a legacy code page is guessed.

    Returns
    -------
    Pairs
        The unit vectors ``x`` and ``y``, with ``identifiers``, ``coordinates`` and ``description``.

    Raises
    ------
    ValueError
        If the table is ambiguous or a cell is missing or wrong. No row of data is ever dropped.
    OSError
        If the file cannot be opened.
    """
    options = Options(x=x, y=y, units=units, sheet=sheet, encoding=encoding)
    return _pairs(_read_table(source, options), options)


def read_hurdat2(path: str | os.PathLike[str]) -> Pairs:
    """Read each storm's first fix as the covariate and its last as the response.

    Parameters
    ----------
    path
        A best-track file in the National Hurricane Center's HURDAT2 format.

    Returns
    -------
    Pairs
        One pair a storm, in file order. The identifiers are ``storm_id``, ``name``, ``year``,
        ``n_fixes``, ``start_time`` and ``end_time``.

    Raises
    ------
    ValueError
        If a storm is cut off or a fix is malformed, naming the storm and the line.
    OSError
        If the file cannot be opened.
    """
    name = str(path)
    return _pairs(parse_hurdat2(name, *decode(name, read_bytes(path), None)), Options())


def read_covariates(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    x: ColumnNames | None = None,
    units: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Covariates:
    """Read covariates alone, as `read_pairs` would; any responses count as identifiers."""
    options = Options(x=x, units=units, sheet=sheet, encoding=encoding)
    found = interpret(_read_table(source, options), options, "x")
    _logger.info("%s", found.description)
    return Covariates(found.sides[0], found.coordinates, found.identifiers, found.description)


def _pairs(table: Table, options: Options) -> Pairs:
    (x, y), coordinates, identifiers, description = interpret(table, options, "xy")
    _logger.info("%s", description)
    return Pairs(x, coordinates, identifiers, description, y)


def _read_table(source: object, options: Options) -> Table:
    """Tell formats apart by content, since file extensions are often wrong."""
    if not isinstance(source, str | os.PathLike):
        return read_frame(source)
    name, content, wanted = os.fspath(source), read_bytes(source), partial(is_wanted, options)
    if is_workbook(content):
        return read_workbook(name, content, wanted, options.sheet)
    text, notes = decode(name, content, options.encoding)
    if is_hurdat2(text):
        return parse_hurdat2(name, text, notes)
    return read_delimited(name, text, wanted, notes)
