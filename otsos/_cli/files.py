"""The files that commands read and write."""

import dataclasses
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import otsos
from otsos._cli.console import tell
from otsos._cli.options import READING, Values, given

if TYPE_CHECKING:
    from otsos._readers.pairs import Covariates, Pairs

_Rows = TypeVar("_Rows", bound="Covariates")
_INPUTS = ("data", "config", "fit")
_OUTPUTS = ("out", "checkpoint")


def check_outputs(values: Values) -> None:
    """Refuse, before any long work, an output that is another of the files or is unwritable."""
    paths = {name: Path(values[name]).expanduser() for name in _INPUTS + _OUTPUTS if name in values}
    for name in filter(paths.__contains__, _OUTPUTS):
        path = paths[name]
        for other, used in paths.items():
            if other != name and _same_file(path, used):
                role = f"--{other}" if other in _OUTPUTS else "the input"
                raise ValueError(f"--{name} {path} would overwrite {role} {used}; use another name")
        if problem := _why_unwritable(path, values[name]):
            raise ValueError(f"cannot write --{name} {path}: {problem}")


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _why_unwritable(path: Path, typed: str) -> str:
    if path.is_dir() or typed.endswith(("/", os.sep)):
        return "it is a folder; give a file name"
    if path.exists() and not os.access(path, os.W_OK):
        return "it is read-only; choose another name"
    if path.exists() and not path.is_file():
        return ""  # A pipe or a device is written in place.
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        return f"the folder {folder} does not exist; create it first"
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return f"{error.strerror}; choose another folder"
    return ""


def read_pairs(values: Values) -> "Pairs":
    """Read the data argument, and say what was read."""
    pairs = otsos.read_pairs(values["data"], **given(values, *READING))
    tell(pairs.description)
    return pairs


def read_new_rows(values: Values, dim: int, *, need_responses: bool = False) -> "Covariates":
    """Read rows to apply a fit to: `Pairs` if every response is there, else covariates alone."""
    from otsos._readers.pairs import read_covariates

    rows: Covariates
    try:
        rows = read_pairs(values)
    except ValueError:
        if need_responses or "y" in values:
            raise
        rows = read_covariates(values["data"], **given(values, *READING))
        tell(rows.description)
    if rows.x.shape[1] != dim:
        raise ValueError(
            f"{values['data']} holds directions in {rows.x.shape[1]} dimensions, but "
            f"{values['fit']} was fitted in {dim}; name other columns with --x"
        )
    count = values.get("last", len(rows.x))
    if count > len(rows.x):
        raise ValueError(f"--last is {count}, but {values['data']} has only {len(rows.x)} rows")
    return take(rows, slice(-count, None))


def take(rows: _Rows, part: slice) -> _Rows:
    arrays = {side: getattr(rows, side)[part] for side in "xy" if hasattr(rows, side)}
    identifiers = {name: texts[part] for name, texts in rows.identifiers.items()}
    return dataclasses.replace(rows, identifiers=identifiers, **arrays)
