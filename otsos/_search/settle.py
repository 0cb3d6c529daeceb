"""Turn groups of pairs into cells with maps, and score the result."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from otsos._backend.compile import tuned_jit
from otsos._geometry.sphere import patch_radius
from otsos._model.logdensity import LogDensity
from otsos._model.problem import pad_pairs
from otsos._search.gates import fit_gates
from otsos._search.layout import extend_gates, voronoi_gates
from otsos._search.polish import polish_gates
from otsos._search.scoring import fit_maps, penalty, precision, score

# Softness and learning rate of each stage of the gates' fit.
_STAGES = ((0.1, 0.06), (0.05, 0.05), (0.02, 0.035), (0.008, 0.015), (0.003, 0.005))
# More polish, only while a few pairs lie in a cell that is clearly not theirs.
_EXTRA_STAGES = ((0.008, 0.0), (0.003, 0.0), (0.001, 0.0))
_POLISH_BELOW = 0.03


class Arrangement(NamedTuple):
    """Cells that each hold at least one point."""

    atoms: Float[np.ndarray, "k d"]
    potentials: Float[np.ndarray, " k"]
    maps: Float[np.ndarray, "k d d"]
    errors: Float[np.ndarray, "k n"]
    labels: Int[np.ndarray, " n"]
    variance: float
    merit: float


class Search(NamedTuple):
    """What stays fixed through one search."""

    rng: np.random.Generator
    model: LogDensity
    k: int
    capacity: int
    single_variance: float  # Left by one map for all pairs.

    def contrast(self, variance: float) -> float:
        """From near 0, where cells differ by less than the noise, to 1, where by far more."""
        return float(np.clip(np.log(self.single_variance / variance) / 3, 0.03, 1))


def assess(
    errors: Float[np.ndarray, "k n"], labels: np.ndarray, variance: float, model: LogDensity
) -> tuple[float, float]:
    """The best variance near this one, and the penalised score that it gives."""
    own, sizes = errors[labels, np.arange(len(labels))], np.bincount(labels)

    def merit(variance: float) -> float:
        return score(own, variance, model).sum(dtype=float) - penalty(sizes, variance, model).sum()

    for factor in (3.0, 1.7, 1.3, 1.15, 1.07, 1.03):
        variance = max(
            np.clip([variance, variance * factor, variance / factor], 1e-12, 1), key=merit
        )
    return float(variance), merit(variance)


def settle(
    search: Search,
    groups: Float[np.ndarray, "cells n"],
    variance: float,
    kept: tuple[np.ndarray, np.ndarray] | None = None,
) -> Arrangement:
    """Alternate between maps and gates as the gates harden. `kept` are the first groups' gates."""
    rng, model, _, capacity, _ = search
    x = np.asarray(model.x_columns).T
    radius = max(patch_radius(x), 1e-9)
    members = np.pad(groups.astype(float), ((0, capacity - len(groups)), (0, 0)))
    gates = extend_gates(rng, x, members, *kept) if kept else voronoi_gates(rng, x, members)
    maps, errors = fit_maps(model, members / variance)
    emphasis, astray = np.ones(len(x)), np.zeros(len(x), bool)
    for softness, rate in _STAGES[rng.integers(1, 3) if kept else 0 :] + _EXTRA_STAGES:
        if rate == 0 and not 0 < astray.sum() <= len(x) / 50:
            break
        scores = np.where(gates.used[:, None], score(errors, variance, model), -np.inf)
        # At low contrast a mixture would blur the gates to mimic heavy tails, unless flattened.
        logs = search.contrast(variance) * (scores - scores.max(axis=0))
        likelihoods = np.exp(np.maximum(logs, -12), dtype=float)
        if rate == 0 or (softness < _POLISH_BELOW and search.contrast(variance) > 0.5):
            gates, gaps = polish_gates(gates, x, likelihoods, radius, softness, emphasis)
            astray = likelihoods[gaps.argmin(axis=0), np.arange(len(x))] < 1e-3
            emphasis = np.where(astray, 4 * emphasis, emphasis)
        else:
            # Padding is as likely in every cell, so it pulls on no boundary.
            arguments = gates, pad_pairs(x.T), pad_pairs(likelihoods, 1), radius, softness, rate
            gates, gaps = jax.device_get(tuned_jit(fit_gates)(*arguments))
            gaps = gaps[:, : len(x)]
        logits = np.maximum((gaps.min(axis=0) - gaps) / (softness * radius), -60)
        joint = likelihoods * np.exp(logits)
        maps, errors = fit_maps(
            model, joint / joint.sum(axis=0) * precision(errors, variance, model)
        )
        variance, _ = assess(errors, joint.argmax(axis=0), variance, model)
    rows, labels = np.unique(gaps.argmin(axis=0), return_inverse=True)
    atoms, potentials = gates.atoms[rows], gates.potentials[rows]
    variance, merit = assess(errors[rows], labels, variance, model)
    return Arrangement(atoms, potentials, maps[rows], errors[rows], labels, variance, merit)
