"""The files that commands read: tables, saved fits and checkpoints."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import otsos
from otsos._cli.console import tell
from otsos._cli.flags import as_flags
from otsos._cli.options import LAST, PATH, READING, SAVED_FIT, Option, Values, given, nearest

if TYPE_CHECKING:
    import numpy as np

    from otsos._readers.options import Reading
    from otsos._readers.pairs.read import Covariates, Pairs

_Rows = TypeVar("_Rows", bound="Covariates")
_MISSING_CODES = (-99, -999, -9999, -99999)


def fit_and_table(purpose: str, *, required: bool = False) -> tuple[Option, ...]:
    """The options of a command that opens a fit, and then rows of a table."""
    return SAVED_FIT, Option("data", PATH, "FILE", purpose, True, required), LAST, *READING


def open_fit(values: Values) -> "otsos.Posterior":
    """Load a fit that has draws. Advice on fitting will now name the command that made it."""
    posterior = otsos.load(values["fit"])
    if not posterior.draws.kappa.size:
        raise ValueError(
            f"{values['fit']} is a checkpoint from warm-up, with no draws yet; "
            "run the command that made it again, to finish the fit"
        )
    note_fitter(values, posterior)
    return posterior


def note_fitter(values: Values, posterior: "otsos.Posterior") -> None:
    values["fitter"] = "blocks" if "blocks" in posterior._reading else "fit"


def check_checkpoint(values: Values, x: "np.ndarray") -> None:
    """Refuse a checkpoint that is not a fit at these covariates, before models are searched."""
    import numpy as np

    path = Path(values.get("checkpoint", "")).expanduser()
    if path.is_file() and path.stat().st_size:
        try:
            saved = otsos.load(path).x
        except ValueError as error:
            raise ValueError(f"--checkpoint cannot be resumed, and is kept: {error}") from None
        if saved.shape != x.shape or not np.allclose(saved, x, rtol=0, atol=1e-12):
            raise ValueError(f"--checkpoint {path} holds a fit of other rows; choose another name")


@contextlib.contextmanager
def resumable(values: Values) -> Iterator[None]:
    """If a fit is interrupted, say what is left of it."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            f"run the same command again to resume from {values['checkpoint']}"
            if "checkpoint" in values
            else "nothing was saved; add --checkpoint FILE to make a fit resumable"
        )
        raise


def read_pairs(values: Values, *more: Option) -> "Pairs":
    """Read the data argument, and say what was read."""
    pairs = otsos.read_pairs(values["data"], **given(values, *READING, *more))
    tell(as_flags(pairs.description, values))
    return pairs


def column(rows: "Covariates", name: str, as_text: bool = False) -> "np.ndarray":
    """One of the table's other columns: as numbers if it holds only those, and else as text."""
    import numpy as np

    from otsos._readers.tables.cells import parse_column

    if name not in rows.identifiers and f"start_{name}" in rows.identifiers:  # Of a track.
        name = f"start_{name}"
    if name not in rows.identifiers:
        known = f"; its other columns are {', '.join(rows.identifiers) or 'none'}"
        raise ValueError(
            f"the table has no column {name!r}{nearest(name, rows.identifiers) or known}"
        )
    texts = rows.identifiers[name]
    numbers = parse_column(list(texts))
    codes = np.isin(numbers, _MISSING_CODES)
    if not as_text and codes.any() and not (numbers[~codes] < 0).any():
        raise ValueError(
            f"{name} is {texts[codes.argmax()]} in row {codes.argmax()}, which looks like a code "
            "for a missing value; mend or remove that row"
        )
    # The library reads digits itself, since they may be a date.
    is_text = as_text or np.isnan(numbers).any() or all(map(str.isdecimal, texts))
    return texts if is_text else numbers


def named_features(listed: str | list[str], rows: "Covariates") -> dict[str, Any]:
    """The columns that --features names."""
    features: dict[str, Any] = {}
    for entry in map(str.strip, listed.split(",") if isinstance(listed, str) else listed):
        name, _, period = entry.rpartition(":")
        if entry in rows.identifiers or not period.replace(".", "", 1).isdecimal() or not name:
            features[entry] = column(rows, entry)
        else:
            from otsos._model.features import Feature

            features[name] = otsos.cycle(Feature(name).numbers(column(rows, name)), float(period))
    return features


def fitted_features(posterior: "otsos.Posterior", rows: "Covariates") -> dict[str, Any] | None:
    """The columns that a fit needs."""
    known = posterior.settings.features
    return {one.name: column(rows, one.name, as_text=bool(one.levels)) for one in known} or None


def read_new_rows(
    values: Values, posterior: "otsos.Posterior", *, need_responses: bool = False
) -> "Covariates":
    """Read rows as the fit's own were read: `Pairs` if there are responses, else covariates.

    Unless responses are needed, a row that lacks one has NaN for y.
    """
    from otsos._readers.options import Options
    from otsos._readers.pairs.read import Pairs, read_rows

    if posterior.settings.response_shape is not None:
        raise ValueError(
            f"{values['fit']} has responses in {posterior._space.name}, which a table of pairs "
            "cannot hold; use it from Python"
        )
    fitted, dim = cast("Reading", posterior._reading), posterior.x.shape[1]
    options = Options(**given(values, *READING), fitted=fitted)
    rows = read_rows(values["data"], options, need_responses=need_responses)
    tell(as_flags(rows.description, values))
    if rows.x.shape[1] != dim:
        raise ValueError(
            f"{values['data']} holds directions in {rows.x.shape[1]} dimensions, but "
            f"{values['fit']} was fitted in {dim}; name other columns with --x"
        )
    count = values.get("last", len(rows.x))
    if count > len(rows.x):
        raise ValueError(f"--last is {count}, but {values['data']} has only {len(rows.x)} rows")
    rows = take(rows, slice(-count, None))
    if isinstance(rows, Pairs) and values.get("align_signs", fitted.get("align_signs")):
        # The signs must agree with the fit, and not merely with each other.
        predicted = posterior.predict(rows.x, features=fitted_features(posterior, rows))
        rows.y[(rows.y * predicted).sum(axis=1) < 0] *= -1
    return rows


def rows_to_show(
    values: Values, posterior: "otsos.Posterior", *, need_responses: bool = False
) -> "Covariates | None":
    """The rows of the table named after the fit, if there is one."""
    if "data" in values:
        return read_new_rows(values, posterior, need_responses=need_responses)
    if stray := [option.flag for option in (LAST, *READING) if option.name in values]:
        raise ValueError(f"{stray[0]} applies to a table; name one after the fit")
    return None


def take(rows: _Rows, part: slice) -> _Rows:
    names = [name for name in ("x", "y", "sigma") if getattr(rows, name, None) is not None]
    arrays = {side: getattr(rows, side)[part] for side in names}
    identifiers = {name: texts[part] for name, texts in rows.identifiers.items()}
    return dataclasses.replace(rows, identifiers=identifiers, **arrays)
