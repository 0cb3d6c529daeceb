"""The readers' options, and how messages name them."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from otsos._checks import as_choice

ColumnNames = str | Sequence[str]
UNITS = ("degrees", "radians")


@dataclass(frozen=True)
class Options:
    """What the user said about a table; see `read_pairs`."""

    x: ColumnNames | None = None
    y: ColumnNames | None = None
    units: str | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for side, names in (("x", self.x), ("y", self.y)):
            if names is None:
                continue
            if not isinstance(names, Sequence) or not all(isinstance(n, str) for n in names):
                raise TypeError(f"{side} must be a column name or a list of them, not {names!r}")
            if not names:
                raise ValueError(f"{side} is empty; name at least one column")
        if self.units is not None:
            as_choice("units", self.units, UNITS)


def option(name: str, value: str | None = None) -> str:
    """Spell an option as a Python keyword and as a flag, so that one message serves both."""
    if value is None:
        return f"{name}= (--{name})"
    return f'{name}="{value}" (--{name} {shlex.quote(value)})'
