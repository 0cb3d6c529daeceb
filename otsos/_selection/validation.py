"""Cross-validation by refitting."""

import collections
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike
from tqdm import tqdm

from otsos._backend.keys import key_words
from otsos._checks import as_choice, as_count, as_labels, as_number, as_sigma
from otsos._model.features import as_table
from otsos._posterior.export.plain import as_frame, as_html, plain
from otsos._posterior.space import Space, as_data
from otsos._selection.reporting import format_table, held_warnings, scores_note, standard_error

if TYPE_CHECKING:
    import pandas as pd

Model = Callable[..., Any]  # Of x and y, and perhaps sigma and features.
Rows = Int[np.ndarray, " m"]
MEASURES = {"mae": "MAE", "rmse": "RMSE", "log_score": "log score"}
_USUAL_FOLDS = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """How a model predicted pairs that it had not seen. It prints as a table.

    Attributes
    ----------
    rows, fold
        The rows that were held out, in increasing order, and the fold of each.
    predicted, errors
        Their predictions, and the distances from these to the responses, in radians.
    log_scores
        Log predictive density of each response; None if the model has none.
    levels, covered
        Whether each response lay in the model's region (or else its cap) of each level; None if
        the model has neither.
    """

    rows: Rows
    fold: Rows
    predicted: Float[np.ndarray, "m d"]
    errors: Float[np.ndarray, " m"]
    log_scores: Float[np.ndarray, " m"] | None
    levels: tuple[float, ...]
    covered: Bool[np.ndarray, "m levels"] | None

    @property
    def mae(self) -> float:
        """Mean error, in radians."""
        return float(np.mean(self.errors))

    @property
    def rmse(self) -> float:
        """Root mean squared error, in radians."""
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def log_score(self) -> float | None:
        """Mean log predictive density; higher is better."""
        return None if self.log_scores is None else float(np.mean(self.log_scores))

    @property
    def coverage(self) -> dict[float, float]:
        """The share of responses covered at each level; empty if the model has no regions."""
        if self.covered is None:
            return {}
        return dict(zip(self.levels, self.covered.mean(axis=0).tolist(), strict=True))

    def to_dict(self) -> dict[str, Any]:
        """The averages and their standard errors, as values that JSON can hold."""
        result: dict[str, Any] = {"n": len(self.rows), "folds": int(self.fold.max()) + 1}
        for measure in MEASURES:
            value, se = plain(self._estimates().get(measure, (None, None)))
            result |= {measure: value, f"{measure}_se": se}
        return result | {"coverage": {str(level): share for level, share in self.coverage.items()}}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each measure and level of coverage, with its ``value`` and its ``se``."""
        rows = {name: {"value": value, "se": se} for name, (value, se) in self._estimates().items()}
        for level, share in self.coverage.items():
            rows[f"coverage_{level:g}"] = {"value": share, "se": self._share_error(share)}
        return as_frame(rows, "measure")

    def _repr_html_(self) -> str:
        return as_html(self.to_frame(), scores_note(len(self.rows)))

    def _estimates(self) -> dict[str, tuple[float, float]]:
        """The value and the standard error of each measure that the model has."""
        known = (measure for measure in MEASURES if getattr(self, measure) is not None)
        return {m: (getattr(self, m), standard_error(influence(self, m))) for m in known}

    def _share_error(self, share: float) -> float:
        return float(np.sqrt(share * (1 - share) / len(self.rows)))

    def __repr__(self) -> str:
        rows = [[f"{len(self.rows)} held-out pairs", "value", "se"]]
        for measure, (value, se) in self._estimates().items():
            rows.append([MEASURES[measure], f"{value:#.4g}", f"{se:#.2g}"])
        for level, share in self.coverage.items():
            se = self._share_error(share)
            rows.append([f"{100 * level:g}% coverage", f"{share:.3f}", f"{se:.3f}"])
        return format_table(rows)


def influence(result: CrossValidation, measure: str) -> Float[np.ndarray, " m"]:
    """Pointwise terms whose mean varies as `measure` does; for the RMSE, to first order."""
    if measure == "rmse":
        return result.errors**2 / (2 * result.rmse or 1.0)
    values = result.errors if measure == "mae" else result.log_scores
    assert values is not None
    return values


def cross_validate(
    x: ArrayLike,
    y: ArrayLike,
    model: Model,
    *,
    folds: int | str | None = None,
    holdout: int | float | None = None,
    groups: ArrayLike | None = None,
    key: int | PRNGKeyArray = 0,
    levels: Iterable[float] = (0.5, 0.9, 0.99),
    sigma: ArrayLike | None = None,
    features: Any = None,
    response: str = "direction",
    progress: bool = True,
) -> CrossValidation:
    """Refit a model without each fold, and score its predictions of that fold.

    The model is given only the training rows, so its start and tuning see nothing else. Folds
    come in at most two sizes, and fits of one size share a compilation.

    Parameters
    ----------
    x, y
        Covariates and responses: as in `fit`.
    model
        A function of ``(x, y)`` that returns an object with ``predict(x)``, such as
        ``functools.partial(otsos.fit, k=3)`` or ``otsos.baselines.fit_rotation``. Its
        `log_predictive`, and its `regions` or else its `caps`, are used if it has them.
    folds
        The number of random folds, or ``"loo"`` to leave out each pair in turn. By default 10.
    holdout
        In place of folds, fit once and score the last rows: this many, or this fraction. Use it
        for data in time order.
    groups
        A name or a number for each pair, such as its season or its track. A group is held out
        whole, so ``"loo"`` leaves out each group, as does the default if there are under 10. The
        standard errors still treat the pairs as independent.
    key
        A seed or a JAX key, which decides the folds and nothing else.
    levels
        Levels at which to measure coverage. Pass ``()`` to save that work.
    sigma, features, response
        As in `fit`. A model that takes one of these keywords gets its training rows' values, and is
        scored with those of the held-out rows. Other models ignore them.
    progress
        Show a bar over the folds, if the output is a terminal.
    """
    data = as_dataset(x, y, sigma, features, response)
    check_model("model", model)
    tests = split_rows(len(data.x), folds, holdout, key, groups)
    return score_folds(data, model, tests, as_levels(levels), progress)


class Dataset(NamedTuple):
    """Checked pairs, and by keyword what else is known of each."""

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n q"]
    space: Space
    known: dict[str, Any]

    def take(self, rows: Rows, model: Model) -> "Dataset":
        """These rows, with only what the model takes."""
        known = {n: v.take(rows, axis=0) for n, v in self.known.items() if _takes(model, n)}
        return Dataset(self.x[rows], self.y[rows], self.space, known)


def as_dataset(
    x: ArrayLike, y: ArrayLike, sigma: ArrayLike | None, features: Any, response: str
) -> Dataset:
    """Check the data of `cross_validate`."""
    x, y, space = as_data(x, y, response)
    known: dict[str, Any] = {"sigma": as_sigma(sigma, len(y), space.dim, space.is_sphere)}
    known["features"] = None if features is None else as_table(features, len(x))
    return Dataset(x, y, space, {name: v for name, v in known.items() if v is not None})


def check_model(name: str, model: object) -> None:
    """Refuse what cannot be refitted, such as a fit that has already seen all the data."""
    if not callable(model):
        raise TypeError(
            f"{name} must be a function of (x, y) that makes a fit, such as "
            f"functools.partial(otsos.fit, k=3), not a {type(model).__name__}"
        )


def as_levels(levels: Iterable[float]) -> tuple[float, ...]:
    """Return distinct probabilities; a single number counts as one."""
    values: Iterable[object] = levels if np.iterable(levels) else [levels]
    return tuple(dict.fromkeys(as_number("each of levels", level, 0, 1) for level in values))


def split_rows(
    n: int,
    folds: int | str | None,
    holdout: int | float | None,
    key: object,
    groups: ArrayLike | None = None,
) -> list[Rows]:
    """The held-out rows of each fold."""
    if n < 2:
        raise ValueError("x and y need at least 2 rows, so that one can be held out")
    codes = np.arange(n) if groups is None else as_labels("groups", groups, n)[0]
    total, kind = codes.max() + 1, "pairs" if groups is None else "groups"
    if total < 2:
        raise ValueError(
            "groups names only one group; name at least 2, so that one can be held out"
        )
    if holdout is not None:
        if isinstance(holdout, float | np.floating):
            holdout = max(1, round(n * as_number("holdout, as a fraction,", holdout, 0, 1)))
        rows = np.flatnonzero(np.isin(codes, codes[-as_count("holdout", holdout) :]))
        if (count := max(len(rows), int(holdout))) >= n:
            raise ValueError(f"holdout takes {count} of {n} rows and leaves none to fit; lower it")
        return [rows]
    if folds is None:
        folds = _USUAL_FOLDS if groups is None else min(_USUAL_FOLDS, total)
    if isinstance(folds, str):
        as_choice("folds, if not a number,", folds, ["loo"])
        parts = list(np.arange(total))
    elif (count := as_count("folds", folds, minimum=2)) > total:
        raise ValueError(f"folds is {count} but there are only {total} {kind}; pass folds='loo'")
    else:
        parts = np.array_split(np.random.default_rng(key_words(key)).permutation(total), count)
    return [np.flatnonzero(np.isin(codes, part)) for part in parts]


def score_folds(
    data: Dataset,
    model: Model,
    tests: Sequence[Rows],
    levels: tuple[float, ...],
    progress: bool,
    name: str = "the model",
) -> CrossValidation:
    """Cross-validate checked input, and give each kind of warning once."""
    scores, complaints, space = [], collections.defaultdict(list), data.space
    flat = {"response": "euclidean"} if not space.is_sphere and _takes(model, "response") else {}
    for rows in tqdm(tests, name, unit="fold", leave=False, disable=None if progress else True):
        with held_warnings() as caught:
            x, y, _, known = data.take(np.delete(np.arange(len(data.x)), rows), model)
            fitted = model(x, space.shaped(y), **known, **flat)
            scores.append(_score(fitted, data.take(rows, model), levels))
        for category, warning in {w.category: w for w in reversed(caught)}.items():
            complaints[category].append(warning.message)
    for category, messages in complaints.items():
        preface = f"{name} warned in {len(messages)} of {len(tests)} folds, first with"
        warnings.warn(f"{preface}: {messages[0]}", category, stacklevel=3)

    rows = np.concatenate(tests)
    order = np.argsort(rows)
    predicted, log_scores, covered = (
        None if any(part is None for part in parts) else np.concatenate(parts)[order]
        for parts in zip(*scores, strict=True)
    )
    assert predicted is not None
    return CrossValidation(
        rows=rows[order],
        fold=np.repeat(np.arange(len(tests)), [len(test) for test in tests])[order],
        predicted=space.shaped(predicted),
        errors=space.distance(data.y[rows[order]], predicted),
        log_scores=log_scores,
        levels=levels,
        covered=covered,
    )


def _takes(model: Model, keyword: str) -> bool:
    parameters = inspect.signature(model).parameters
    return keyword in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _score(
    fitted: Any, held_out: Dataset, levels: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    x, y, space, known = held_out
    if not hasattr(fitted, "predict"):
        raise TypeError(
            f"model must return an object with a predict method, not a {type(fitted).__name__}"
        )
    features = {name: values for name, values in known.items() if name == "features"}
    predicted = space.check("the model's prediction", fitted.predict(x, **features))
    if len(predicted) != len(x):
        raise ValueError(f"the model made {len(predicted)} predictions for {len(x)} covariates")
    log_scores = fitted.log_predictive(x, y, **known) if hasattr(fitted, "log_predictive") else None
    sets = getattr(fitted, "regions", None) or getattr(fitted, "caps", None)
    if sets is None or not levels:
        return predicted, log_scores, None
    covered = [sets(x, level, **known).contains(y) for level in levels]
    return predicted, log_scores, np.column_stack(covered)
