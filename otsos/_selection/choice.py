"""The one rule by which a model is chosen: the simplest within a standard error of the best."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from otsos._backend.devices import working_on
from otsos._backend.progress import Progress
from otsos._backend.threads import in_threads
from otsos._fit.request import Request
from otsos._fit.smooth import NOISES as SMOOTH_NOISES
from otsos._model.noise import NOISE_LAWS
from otsos._posterior.records import local_of
from otsos._selection.folds import Candidate, Scores, split
from otsos._selection.reporting import is_tie, rotation_miss, standard_error

_PATIENCE = 2
_HOPELESS_ERRORS = 4  # A model this far behind on the first fold is spared the others.
_SMALL_MOTION = 0.2  # In radians. Second-order terms are then under a tenth of the motion.
_FAILED = -1e9  # The score of a fit that gave NaN.
_FIRST_NOISE = "robust"  # Cells are compared under it, so that stray pairs do not decide.


class Choices(NamedTuple):
    """What may be chosen."""

    partitions: tuple[str, ...]  # Those without a field.
    field_ks: tuple[int, ...]  # The most cells to try with a smooth field; none for no field.
    locals: tuple[str, ...]
    noises: tuple[str, ...]
    local_noises: tuple[bool, ...]
    max_k: int


class Contest:
    """Each pair's held-out log score under the candidates so far, fold after fold."""

    def __init__(self, request: Request, choices: Choices, progress: Progress) -> None:
        self._request, self._choices, self._progress = request, choices, progress
        self.folds = split(request)
        self.scores: dict[Candidate, Scores] = {}

    def allowed(self) -> list[Candidate]:
        """Those that may be chosen. A mixture may have been scored only for hard cells' sake."""
        partitions = self._choices.partitions
        return [one for one in self.scores if one.smooth or one.partition in partitions]

    def begin(self, candidates: Iterable[Candidate], like: Candidate | None = None) -> None:
        """Score these on the first fold, where they compile side by side."""
        self._score([(one, 0) for one in dict.fromkeys(candidates) if one not in self.scores], like)

    def finish(self, candidates: Iterable[Candidate], like: Candidate | None = None) -> None:
        """Score these on all the folds, unless they are far behind on the first."""
        self.begin(candidates := list(dict.fromkeys(candidates)), like)
        begun = (one for one in candidates if len(self.scores[one]) == len(self.folds[0]))
        hopeful = [one for one in begun if not self.is_hopeless(one)]
        self._score([(one, fold) for one in hopeful for fold in range(1, len(self.folds))], like)

    def is_hopeless(self, candidate: Candidate) -> bool:
        """Whether one that has been begun is far behind the leader on the first fold."""
        leader = max(self.allowed(), key=lambda one: self._total(one, len(self.folds[0])))
        return not self._within(_HOPELESS_ERRORS, leader, candidate)

    def least_noise(self) -> float:
        """The standard deviation of normal noise that would give the best log score so far."""
        score = self.scores[self.best(self.allowed())].mean() / (self._request.y.shape[1] - 1)
        return float(np.exp(-score) / math.sqrt(2 * math.pi * math.e))

    def best(self, candidates: list[Candidate]) -> Candidate:
        """The one with the highest score, of those that were scored on the most folds."""
        return max(candidates, key=lambda one: (len(self.scores[one]), self._total(one)))

    def simplest(self, candidates: list[Candidate]) -> Candidate:
        """The least complex of those within one standard error of the best."""
        best = self.best(candidates)
        whole = (one for one in candidates if len(self.scores[one]) == len(self.scores[best]))
        return min((one for one in whole if self._within(1, best, one)), key=self.complexity)

    def complexity(self, candidate: Candidate) -> tuple[int, int]:
        """One map, hard cells, a smooth field, soft cells; then the number of parameters."""
        (partition, smooth, local, k, noise, local_noise), request = candidate, self._request
        settings, dim = dataclasses.replace(request.settings, local=local), request.x.shape[1]
        family = 2 if smooth else 0 if k == 1 else 1 if partition == "hard" else 3
        cells = k * local_of(settings, dim).num_coordinates(dim) + (k - 1) * dim
        return family, cells + (1 + NOISE_LAWS[noise].num_shape(request.y.shape[1])) * (
            k if local_noise else 1
        )

    def table(self, chosen: Candidate) -> list[dict[str, Any]]:
        """The candidates, the best first, in values that JSON allows."""
        best, rows = self.scores[self.best(self.allowed())], []
        for one in self.allowed():
            gaps = self.scores[one] - best[: len(self.scores[one])]
            row = {"log_score": best.mean() + gaps.mean(), "difference": gaps.mean()}
            row |= {"difference_se": standard_error(gaps), "pairs": len(gaps)}
            rows.append(one._asdict() | row | {"chosen": one == chosen})
        return sorted(rows, key=lambda row: -row["difference"])

    def _score(self, tasks: list[tuple[Candidate, int]], like: Candidate | None) -> None:
        def score(task: tuple[Candidate, int]) -> Scores:
            return self.folds[task[1]].score(task[0], self._choices.max_k, like)

        if tasks:
            self._progress.show("comparing models", detail=_describe(tasks[-1][0]))
        for (one, _), part in zip(tasks, in_threads(score, tasks, len(self.folds[0])), strict=True):
            self.scores[one] = np.append(self.scores.get(one, []), np.fmax(part, _FAILED))

    def _total(self, candidate: Candidate, count: int | None = None) -> float:
        """The score of the first pairs, with their part of the log prior probability of its k."""
        scores, settings = self.scores[candidate][:count], self._request.settings
        odds, n = settings.prior.k_probabilities, sum(map(len, self.folds))
        inferred = candidate.smooth and candidate.k > 1
        prior = math.log(odds[candidate.k - 1] / max(odds)) if odds and not inferred else 0
        # Outliers that happen to line up would earn a cell, so with them BIC's price is charged.
        price = settings.outliers * self.complexity(candidate)[1] * math.log(n) / 2
        return scores.sum() + (prior - price) * len(scores) / n

    def _within(self, errors: float, best: Candidate, other: Candidate) -> bool:
        """Whether the other is within this many standard errors, on the pairs that it has."""
        count = len(self.scores[other])
        error = count * standard_error(self.scores[best][:count] - self.scores[other])
        return bool(is_tie(self._total(best, count) - self._total(other), errors * error))


def _describe(candidate: Candidate) -> str:
    cells = "a smooth field" if candidate.smooth else candidate.partition
    return f"{cells}, {candidate.local} maps, k = {candidate.k}, {candidate.noise} noise"


def _raise_k(contest: Contest, families: list[Candidate], max_k: int, num_values: int) -> None:
    """Add cells to each family until that has failed to pay twice, or they have too few pairs."""
    ladder = [k for k in (2, 3, 4, 5, 6, 8, *range(12, max_k, 4)) if k < max_k] + [max_k]
    for step, k in enumerate(ladder, start=1):
        contest.finish(family._replace(k=k) for family in families)
        for family in list(families):
            tried = [family._replace(k=k) for k in ladder[:step]]
            crowded = 2 * contest.complexity(tried[-1])[1] > num_values
            if crowded or contest.best(tried) in tried[:-_PATIENCE]:
                families = [other for other in families if other != family]


def choose_model(request: Request, choices: Choices) -> tuple[Candidate, list[dict[str, Any]]]:
    """The model to sample, and the table of those tried. Cells come first, then the noise."""
    partitions, field_ks, locals_, noises, local_noises, max_k = choices
    noise, dim = _FIRST_NOISE if _FIRST_NOISE in noises else noises[0], request.y.shape[1]
    soft = dict.fromkeys("mixture" if name == "hard" else name for name in partitions)
    # With one cell the partitions are the same, and the hard sampler is the quickest.
    first = "hard" if "hard" in partitions or not partitions else partitions[0]
    single = Candidate(first, not partitions, locals_[0], 1, noise, all(local_noises))
    law = noise if noise in SMOOTH_NOISES else "vmf"
    fields = [Candidate("hard", True, locals_[0], k, law, False) for k in field_ks]
    singles = [single._replace(local=local) for local in locals_ if partitions]
    families = [
        Candidate(name, False, local, 0, noise, any(local_noises))
        for name in soft
        for local in locals_
    ]
    with working_on(request.placement), Progress(request.progress) as progress:
        contest = Contest(request, choices, progress)
        if not contest.folds:
            return single._replace(noise=noises[0]), []
        # The smooth model's cells cost the most to score. Unless motions are small, they wait.
        same_sphere = request.settings.response_shape is None
        motion = rotation_miss(request) if families and same_sphere else 0
        contest.begin([*fields[: None if motion < _SMALL_MOTION else 1], *singles])
        contest.finish(singles)
        if max_k > 1:
            _raise_k(contest, families, max_k, sum(map(len, contest.folds)) * (dim - 1))
        mixtures = [one for one in contest.scores if one.partition == "mixture" and one.k > 1]
        if mixtures and "hard" in partitions:
            leaders = contest.best(mixtures), contest.simplest(mixtures)
            contest.finish(one._replace(partition="hard") for one in leaders)
        # Those cells' maps are right to first order. Where the next order exceeds the noise that a
        # mixture leaves, they are tried only if the field alone comes near.
        coarse = motion >= _SMALL_MOTION and motion**2 / 2 > contest.least_noise()
        if not (fields and coarse and contest.is_hopeless(fields[0])):
            contest.finish(fields)
        chosen = contest.simplest(contest.allowed())
        if not chosen.smooth:  # Its heavy tails can turn light, and a rival would cost five chains.
            same = dim == 2 and "robust" in noises  # On the circle nothing can be stretched.
            laws = [name for name in noises if not (same and name == "elliptical")]
            flags = local_noises if chosen.k > 1 else [chosen.local_noise]
            rivals = [chosen._replace(noise=a, local_noise=b) for b in flags for a in laws]
            for flag in flags:  # These share what is compiled for each law.
                contest.finish((one for one in rivals if one.local_noise == flag), like=chosen)
            chosen = contest.simplest(rivals)
    return chosen, contest.table(chosen)


def choose_k(request: Request, max_k: int) -> Request:
    """The request for a soft partition, with the number of cells that the rule prefers."""
    old = request.settings
    parts = (old.partition,), (), (old.local,), (old.noise,), (old.local_noise,)
    most = min(max_k, len(old.prior.k_probabilities or range(max_k)))
    chosen, table = choose_model(request, Choices(*parts, most))
    settings = dataclasses.replace(old, k=chosen.k)
    request = dataclasses.replace(request, settings=settings, capacity=chosen.k, k_rule=None)
    return with_choice(request, table)


def with_choice(request: Request, table: list[dict[str, Any]]) -> Request:
    """The request, with a record of how it was chosen."""
    return dataclasses.replace(request, screening={"candidates": table, "call": request.as_call()})
