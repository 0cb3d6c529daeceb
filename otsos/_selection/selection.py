"""Choosing the number of cells by an information criterion."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from otsos._checks import as_choice, as_count
from otsos._fit import cautions
from otsos._fit.checkpoint import saved_run
from otsos._fit.families import family_of
from otsos._fit.fitting import run_request
from otsos._fit.request import Lengths, Request
from otsos._posterior.diagnose.criteria import Criterion
from otsos._posterior.export.plain import as_frame, as_html, plain
from otsos._posterior.posterior import Posterior
from otsos._selection.reporting import announce, format_table, held_warnings, is_tie, standard_error

if TYPE_CHECKING:
    import pandas as pd

_SMALL_CAPACITY, _LARGE_CAPACITY = 8, 20
_PILOT_LENGTHS, _PILOT_DRAWS = Lengths(num_warmup=24, thin=1), 40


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
    fits: dict[int, Posterior]
    criterion: str

    @property
    def best(self) -> Posterior:
        """The posterior for `best_k`."""
        return self.fits[self.best_k]

    def to_dict(self) -> dict[str, Any]:
        """The table, as values that JSON can hold."""
        names = ("criterion", "best_k", "k", "elpd", "se", "difference", "difference_se")
        return {name: plain(getattr(self, name)) for name in names}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each k, with the choice marked in the column ``chosen``."""
        names = ("elpd", "se", "difference", "difference_se")
        rows = {
            k: {name: getattr(self, name)[row] for name in names} | {"chosen": k == self.best_k}
            for row, k in enumerate(self.k.tolist())
        }
        return as_frame(rows, "k")

    def _repr_html_(self) -> str:
        return as_html(self.to_frame(), f"elpd is by {self.criterion}; higher is better.")

    def __repr__(self) -> str:
        numbers = np.column_stack([self.elpd, self.se, self.difference, self.difference_se])
        rows = [
            [str(k), *(f"{value:.1f}" for value in row), "<- chosen" if k == self.best_k else ""]
            for k, row in zip(self.k, numbers, strict=True)
        ]
        header = ["k", f"elpd ({self.criterion})", "se", "difference", "se", ""]
        return format_table([header, *rows])


class _Candidate(NamedTuple):
    posterior: Posterior
    score: Criterion
    warnings: list[warnings.WarningMessage]


def compare_k(request: Request, ks: Iterable[int], criterion: str) -> Selection:
    """Run the request in full for each k."""
    criterion = as_choice("criterion", criterion, ["waic", "loo"])
    if isinstance(ks, str) or not np.iterable(ks):
        raise TypeError(f"ks must list the numbers of cells to try, like range(1, 7), not {ks!r}")
    values = sorted({as_count("each of ks", k) for k in ks})
    if not values:
        raise ValueError("ks is empty; list the numbers of cells to try, like range(1, 7)")
    if values[-1] > (n := len(request.x)):
        raise ValueError(f"ks includes {values[-1]}, more cells than the {n} pairs; remove it")
    _check_checkpoints(request, values)
    return _conclude({k: _try(request, k, criterion) for k in values}, criterion)


def greedy_search(request: Request, max_k: int, patience: int) -> Selection:
    """Raise k from 1 until `patience` values in a row have brought no clear gain.

    If the length of the runs is left to us, each k first gets a short one. A k is run in full only
    when it leads, until the leader is such a k.
    """
    (n, dim), pilot = request.x.shape, request
    ks = range(1, min(max_k, len(np.unique(request.x, axis=0))) + 1)
    _check_checkpoints(request, ks)
    announce(request)
    if request.lengths.automatic and request.checkpoint is None:
        settings = dataclasses.replace(request.settings, effort="normal")
        pilot = dataclasses.replace(
            request, settings=settings, lengths=_PILOT_LENGTHS, num_draws=_PILOT_DRAWS
        )
    # With too few cells, points flip between maps that miss them badly, and WAIC's penalty can
    # hide a gain of thousands of nats. So a leap in likelihood, well above BIC's price for the
    # parameters of a cell, keeps the search going too.
    leap = dim**2 * np.log(n)
    candidates, last_leap, highest = {}, 1, -np.inf
    for k in ks:
        candidates[k] = _try(pilot, k, "waic")
        level = candidates[k].posterior.stats.log_likelihood.mean()
        if level > highest + leap:
            last_leap = k
        highest = max(highest, level)
        if k - max(_tabulate(candidates, "waic").best_k, last_leap) >= patience:
            break
    short = set() if pilot is request else set(candidates)
    while (leader := _tabulate(candidates, "waic").best_k) in short:
        candidates[leader] = _try(request, leader, "waic")
        short.remove(leader)
    selection = _conclude(candidates, "waic")
    if selection.best_k == max_k > 1:
        cautions.warn([f"WAIC was still improving at max_k={max_k}; raise max_k"])
    return selection


def _capacity(k: int) -> int:
    """Cells to compile for: few distinct sizes, so that most values of k compile nothing."""
    return _SMALL_CAPACITY if k <= _SMALL_CAPACITY else k + -k % _LARGE_CAPACITY


def _with_k(request: Request, k: int) -> Request:
    settings, path = dataclasses.replace(request.settings, k=k), request.checkpoint
    return dataclasses.replace(
        request,
        settings=settings,
        k_rule=None,
        capacity=_capacity(k) if family_of(settings).pads else k,
        checkpoint=path and _path_for(path, k),
    )


def _path_for(checkpoint: Path, k: int) -> Path:
    return checkpoint.with_stem(f"{checkpoint.stem}.k{k}")


def _check_checkpoints(request: Request, ks: Iterable[int]) -> None:
    """Refuse a file that holds another fit now, and not when the turn of its k has come."""
    for k in ks:
        if request.checkpoint and _path_for(request.checkpoint, k).exists():
            saved_run(_with_k(request, k))


def _try(request: Request, k: int, criterion: str) -> _Candidate:
    with held_warnings() as caught:
        posterior = run_request(_with_k(request, k))
        score = posterior.waic() if criterion == "waic" else posterior.loo()
    return _Candidate(posterior, score, caught)


def _tabulate(candidates: dict[int, _Candidate], criterion: str) -> Selection:
    ks = np.array(list(candidates))
    pointwise = np.array([candidate.score.pointwise for candidate in candidates.values()])
    elpd = pointwise.sum(axis=1)
    gaps = pointwise - pointwise[np.nanargmax(elpd)]
    difference = gaps.sum(axis=1)
    difference_se = np.array([len(gap) * standard_error(gap) for gap in gaps])
    return Selection(
        k=ks,
        elpd=elpd,
        se=np.array([candidate.score.se for candidate in candidates.values()]),
        difference=difference,
        difference_se=difference_se,
        best_k=int(ks[np.argmax(is_tie(-difference, difference_se))]),
        fits={k: candidate.posterior for k, candidate in candidates.items()},
        criterion=criterion,
    )


def _conclude(candidates: dict[int, _Candidate], criterion: str) -> Selection:
    selection = _tabulate(candidates, criterion)
    for warning in candidates[selection.best_k].warnings:
        cautions.warn([str(warning.message)], warning.category)
    return selection
