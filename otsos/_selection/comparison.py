"""Several models cross-validated on the same folds."""

import dataclasses
import functools
import inspect
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from otsos._checks import as_choice
from otsos._model.local import LOCAL_MAPS
from otsos._posterior.export.plain import as_frame, as_html, plain
from otsos._posterior.space import Space
from otsos._selection.baselines.global_maps import fit_projective, fit_rotation
from otsos._selection.baselines.nonparametric import fit_nonparametric
from otsos._selection.reporting import format_table, scores_note, standard_error
from otsos._selection.validation import (
    MEASURES,
    CrossValidation,
    Model,
    as_dataset,
    as_levels,
    check_model,
    influence,
    score_folds,
    split_rows,
)

if TYPE_CHECKING:
    import pandas as pd

BASELINES: dict[str, Model] = {
    "one rotation": fit_rotation,
    "one projective map": fit_projective,
    "nonparametric rotation": fit_nonparametric,
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Held-out scores of several models on the same pairs. It prints as a table.

    The standard errors treat held-out pairs as independent. Folds share training data, so they
    run somewhat small.

    Attributes
    ----------
    results
        Each model's `CrossValidation`, by name.
    """

    results: dict[str, CrossValidation]

    def best(self, measure: str = "mae") -> str:
        """Name of the best model by ``"mae"``, ``"rmse"`` or ``"log_score"``."""
        values = self._values(measure)
        if not values:
            raise ValueError("no model has a log score; use measure='mae' or 'rmse'")
        return (max if measure == "log_score" else min)(values, key=values.__getitem__)

    def difference(self, first: str, second: str, measure: str = "mae") -> tuple[float, float]:
        """The first model's `measure` minus the second's, and the paired standard error."""
        values = self._values(measure)
        first, second = as_choice("first", first, values), as_choice("second", second, values)
        gaps = influence(self.results[first], measure) - influence(self.results[second], measure)
        return values[first] - values[second], standard_error(gaps)

    def to_dict(self) -> dict[str, Any]:
        """The table, as values that JSON can hold. Differences are from each measure's best."""
        best = {measure: self.best(measure) for measure in MEASURES if self._values(measure)}
        models = {name: result.to_dict() for name, result in self.results.items()}
        for name, entry in models.items():
            for measure in MEASURES:
                defined = name in self._values(measure)
                gap, se = self.difference(name, best[measure], measure) if defined else (None, None)
                entry[f"{measure}_difference"] = plain(gap)
                entry[f"{measure}_difference_se"] = plain(se)
        return {"best": best, "models": models}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each model, with the numbers of `to_dict` as columns."""
        models = self.to_dict()["models"]
        parts = ("", "_se", "_difference", "_difference_se")
        columns = [measure + part for measure in MEASURES for part in parts]
        rows = {
            name: {column: models[name][column] for column in columns}
            | {f"coverage_{level:g}": share for level, share in result.coverage.items()}
            for name, result in self.results.items()
        }
        return as_frame(rows, "model")

    def _repr_html_(self) -> str:
        shown = self.to_frame().drop(columns=[f"{measure}_se" for measure in MEASURES])
        return as_html(shown, f"{self._note()} Differences are from the best model.")

    def __repr__(self) -> str:
        columns = [["model", *self.results]]
        for measure, title in MEASURES.items():
            if values := self._values(measure):
                shown = (f"{values[name]:#.4g}" if name in values else "-" for name in self.results)
                columns.append([title, *shown])
                columns.append(["vs best (se)", *(self._gap(n, measure) for n in self.results)])
        coverages = [result.coverage for result in self.results.values()]
        for level in max(coverages, key=len):
            shown = (f"{shares[level]:.3f}" if shares else "-" for shares in coverages)
            columns.append([f"in {100 * level:g}%", *shown])
        return f"{format_table(list(zip(*columns, strict=True)))}\n{self._note()}"

    def _note(self) -> str:
        return scores_note(len(next(iter(self.results.values())).rows))

    def _values(self, measure: str) -> dict[str, float]:
        measure = as_choice("measure", measure, MEASURES)
        values = {name: getattr(result, measure) for name, result in self.results.items()}
        return {name: value for name, value in values.items() if value is not None}

    def _gap(self, name: str, measure: str) -> str:
        if name not in self._values(measure):
            return "-"
        if name == (best := self.best(measure)):
            return "best"
        return "{:+.2g} ({:.2g})".format(*self.difference(name, best, measure))


def compare(
    x: ArrayLike,
    y: ArrayLike,
    models: Mapping[str, Model] | None = None,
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
    **fit_options: Any,
) -> Comparison:
    """Cross-validate several models on the same folds.

    Parameters
    ----------
    x, y, folds, holdout, groups, levels, sigma, features, response, progress
        As in `cross_validate`.
    models
        Functions of ``(x, y)`` by name, as for `cross_validate`. By default: the three baselines,
        and `fit` with rotations and with projective maps. With features those fits have a smooth
        field, unless `partition` is given. Responses in another space have no baselines.
    key
        A seed or a JAX key, for the folds and the default models.
    **fit_options
        Passed to `fit` in the default models. `k` is ``"infer"`` unless given, and giving `local`
        keeps only that kind of map.
    """
    data = as_dataset(x, y, sigma, features, response)
    tests, levels = split_rows(len(data.x), folds, holdout, key, groups), as_levels(levels)
    if models is None:
        same_sphere = data.space == Space(data.x.shape[1:])
        needed: dict[str, Any] = {} if same_sphere else {"local": "projective"}
        if features is not None and "partition" not in fit_options:
            needed["smooth"] = True
        models = (BASELINES if same_sphere else {}) | _partition_models(key, needed | fit_options)
    elif fit_options:
        raise TypeError(
            f"{', '.join(fit_options)} cannot be combined with models; bind options to each model "
            "with functools.partial"
        )
    if not isinstance(models, Mapping):
        raise TypeError("models must be a dict from names to functions of (x, y)")
    if not models:
        raise ValueError("models is empty; name at least one, or omit it for the defaults")
    for name, model in models.items():
        check_model(f"models[{name!r}]", model)
    results = {}
    for name, model in models.items():
        results[str(name)] = score_folds(data, model, tests, levels, progress, str(name))
    return Comparison(results)


def _partition_models(key: int | PRNGKeyArray, fit_options: dict[str, Any]) -> dict[str, Model]:
    from otsos._selection.fit import fit  # Here, so that comparing baselines loads no sampler.

    for name in ("init", "checkpoint"):
        if fit_options.get(name) is not None:
            raise ValueError(f"{name} would carry one fold's data into another; omit it")
    options: dict[str, Any] = {"k": "infer", "key": key, "progress": False, **fit_options}
    inspect.signature(fit).bind_partial(**options)  # A misspelt option fails before any fit.
    kinds = [as_choice("local", options.pop("local"), LOCAL_MAPS)] if "local" in options else None
    return {
        f"otsos {local}, k={options['k']}": functools.partial(fit, local=local, **options)
        for local in kinds or LOCAL_MAPS
    }
