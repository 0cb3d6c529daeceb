"""Choosing the number of cells by an information criterion."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from otsos._checks import as_choice, as_count, as_pairs
from otsos._posterior.plain import plain
from otsos._workflow.reporting import format_table, held_warnings, standard_error

if TYPE_CHECKING:
    from otsos._posterior.posterior import Posterior

# An empty cell costs nothing in WAIC, so without a margin Monte Carlo noise would choose k.
_MARGIN = 4.0
_SMALL_CAPACITY, _LARGE_CAPACITY = 8, 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """Fits with different numbers of cells, and the one to prefer. It prints as a table.

    The choice is the smallest k whose `elpd` falls short of the highest by no more than 4, or by
    no more than the standard error of that difference.

    Attributes
    ----------
    k
        The values tried, in increasing order.
    elpd, se
        Estimated log predictive density summed over the data (higher is better), and its
        standard error.
    difference, difference_se
        `elpd` minus the highest, and the standard error of that paired difference.
    best_k
        The choice.
    fits
        The posterior for each k, as ``fits[k]``.
    criterion
        ``"waic"`` or ``"loo"``.
    """

    k: Int[np.ndarray, " m"]
    elpd: Float[np.ndarray, " m"]
    se: Float[np.ndarray, " m"]
    difference: Float[np.ndarray, " m"]
    difference_se: Float[np.ndarray, " m"]
    best_k: int
    fits: "dict[int, Posterior]"
    criterion: str

    @property
    def best(self) -> "Posterior":
        """The posterior for `best_k`."""
        return self.fits[self.best_k]

    def to_dict(self) -> dict[str, Any]:
        """The table, as values that JSON can hold."""
        names = ("criterion", "best_k", "k", "elpd", "se", "difference", "difference_se")
        return {name: plain(getattr(self, name)) for name in names}

    def __repr__(self) -> str:
        numbers = np.column_stack([self.elpd, self.se, self.difference, self.difference_se])
        rows = [
            [str(k), *(f"{value:.1f}" for value in row), "<- chosen" if k == self.best_k else ""]
            for k, row in zip(self.k, numbers, strict=True)
        ]
        return format_table(
            [["k", f"elpd ({self.criterion})", "se", "difference", "se", ""], *rows]
        )


class _Candidate(NamedTuple):
    posterior: "Posterior"
    pointwise: Float[np.ndarray, " n"]
    se: float
    warnings: list[warnings.WarningMessage]


def select_k(
    x: ArrayLike, y: ArrayLike, ks: Iterable[int], *, criterion: str = "waic", **fit_options: Any
) -> Selection:
    """Fit each given number of cells, and choose the smallest that no other clearly beats.

    Only the chosen fit's warnings are shown; ``fits[k].diagnostics()`` reports on the others.

    Parameters
    ----------
    x, y
        Covariates and responses: unit vectors of shape (n, d).
    ks
        The numbers of cells to try, such as ``range(1, 7)``.
    criterion
        ``"waic"``, or ``"loo"`` for Pareto-smoothed leave-one-out.
    **fit_options
        Passed to `fit`. A `checkpoint` such as ``run.nc`` becomes ``run.k3.nc`` for k = 3.
    """
    x, y = as_pairs(x, y)
    criterion = as_choice("criterion", criterion, ["waic", "loo"])
    if isinstance(ks, str) or not np.iterable(ks):
        raise TypeError(f"ks must list the numbers of cells to try, like range(1, 7), not {ks!r}")
    values = sorted({as_count("each of ks", k) for k in ks})
    if not values:
        raise ValueError("ks is empty; list the numbers of cells to try, like range(1, 7)")
    if values[-1] > len(x):
        raise ValueError(f"ks includes {values[-1]}, more cells than the {len(x)} pairs; remove it")
    return _conclude({k: _try(x, y, k, criterion, fit_options) for k in values}, criterion)


def greedy_search(
    x: ArrayLike, y: ArrayLike, *, max_k: int, patience: int, **fit_options: Any
) -> Selection:
    """Raise k from 1 until `patience` values in a row have brought no clear gain."""
    x, y = as_pairs(x, y)
    max_k, patience = as_count("max_k", max_k), as_count("patience", patience)
    # With too few cells, points flip between maps that miss them badly, and WAIC's penalty can
    # hide a gain of thousands of nats. So a leap in likelihood, well above BIC's price for the
    # parameters of a cell, keeps the search going too.
    leap = x.shape[1] ** 2 * np.log(len(x))
    candidates, last_leap, highest = {}, 1, -np.inf
    for k in range(1, min(max_k, len(x)) + 1):
        candidates[k] = _try(x, y, k, "waic", fit_options)
        level = candidates[k].posterior.stats.log_likelihood.mean()
        if level > highest + leap:
            last_leap = k
        highest = max(highest, level)
        if k - max(_tabulate(candidates, "waic").best_k, last_leap) >= patience:
            break
    selection = _conclude(candidates, "waic")
    if selection.best_k == max_k > 1:
        warnings.warn(f"WAIC was still improving at max_k={max_k}; raise max_k", stacklevel=3)
    return selection


def _capacity(k: int) -> int:
    """Cells to compile for: few distinct sizes, so that most values of k compile nothing."""
    return _SMALL_CAPACITY if k <= _SMALL_CAPACITY else k + -k % _LARGE_CAPACITY


def _try(
    x: np.ndarray, y: np.ndarray, k: int, criterion: str, options: dict[str, Any]
) -> _Candidate:
    from otsos._workflow.fit import fit_padded  # Here, because that module imports this one.

    if options.get("init") is not None:
        raise ValueError("init fixes the number of cells, so it cannot be used while choosing k")
    if options.get("prior_only"):
        raise ValueError("prior_only ignores the responses, so it cannot be used while choosing k")
    if options.get("checkpoint") is not None:
        path = Path(options["checkpoint"])
        options = {**options, "checkpoint": path.with_stem(f"{path.stem}.k{k}")}
    with held_warnings() as caught:
        posterior = fit_padded(x, y, k, _capacity(k), **options)
        score = posterior.waic() if criterion == "waic" else posterior.loo()
    return _Candidate(posterior, score.pointwise, score.se, caught)


def _tabulate(candidates: dict[int, _Candidate], criterion: str) -> Selection:
    ks = np.array(list(candidates))
    pointwise = np.array([candidate.pointwise for candidate in candidates.values()])
    elpd = pointwise.sum(axis=1)
    gaps = pointwise - pointwise[np.nanargmax(elpd)]
    difference = gaps.sum(axis=1)
    difference_se = np.array([len(gap) * standard_error(gap) for gap in gaps])
    return Selection(
        k=ks,
        elpd=elpd,
        se=np.array([candidate.se for candidate in candidates.values()]),
        difference=difference,
        difference_se=difference_se,
        best_k=int(ks[np.argmax(-difference <= np.fmax(_MARGIN, difference_se))]),
        fits={k: candidate.posterior for k, candidate in candidates.items()},
        criterion=criterion,
    )


def _conclude(candidates: dict[int, _Candidate], criterion: str) -> Selection:
    selection = _tabulate(candidates, criterion)
    for warning in candidates[selection.best_k].warnings:
        warnings.warn(warning.message, stacklevel=3)
    return selection
