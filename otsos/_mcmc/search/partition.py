"""Search for a partition: add, drop and refit cells, and keep each change that scores better."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from otsos._compile import tuned_jit
from otsos._mcmc.search.candidates import local_variance, propose_cells
from otsos._mcmc.search.gates import Gates, fit_gates
from otsos._mcmc.search.scoring import fit_maps, penalty, precision, score, stray_score
from otsos._model.logdensity import LogDensity

NUM_ROUNDS = 12
_PATIENCE = 4
# Softness and learning rate of each stage of the gates' fit.
_STAGES = ((0.1, 0.06), (0.05, 0.04), (0.025, 0.03), (0.012, 0.015), (0.006, 0.006))


class Partition(NamedTuple):
    """Cells that each hold at least one point."""

    atoms: Float[np.ndarray, "k d"]
    potentials: Float[np.ndarray, " k"]
    maps: Float[np.ndarray, "k d d"]
    errors: Float[np.ndarray, "k n"]
    labels: Int[np.ndarray, " n"]
    variance: float
    merit: float


def patch_radius(x: Float[np.ndarray, "n d"]) -> float:
    """Root mean square distance of the covariates from their mean: 1 if they fill the sphere."""
    return float(np.sqrt(x.var(axis=0).sum()))


def _unit(vectors: Float[np.ndarray, "*batch d"]) -> Float[np.ndarray, "*batch d"]:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _first_gates(
    rng: np.random.Generator, x: np.ndarray, members: Float[np.ndarray, "k n"], radius: float
) -> Gates:
    """The Voronoi cells of the groups' centres, from atoms spread as widely as the prior likes."""
    anchors = _unit(members @ x + 1e-9 * rng.normal(size=(len(members), x.shape[1])))
    used, stretch = members.any(axis=1), rng.uniform(0.5, 0.9) / radius
    if stretch <= 1:
        return Gates(anchors, np.zeros(len(anchors)), anchors, used)
    center = _unit(x.mean(axis=0))
    tangents = anchors - np.outer(anchors @ center, center)
    near = np.arctan2(np.linalg.norm(tangents, axis=1), anchors @ center)
    stretch = min(stretch, 2.0 / max(near[used].max(), 1e-12))
    far = stretch * near
    atoms = np.outer(np.cos(far), center) + np.sin(far)[:, None] * _unit(tangents)
    return Gates(atoms, far**2 / 2 * (1 - 1 / stretch), anchors, used)


def _assess(
    errors: Float[np.ndarray, "k n"], labels: np.ndarray, variance: float, model: LogDensity
) -> tuple[float, float]:
    """The best variance near this one, and the penalised score that it gives."""
    own, sizes = errors[labels, np.arange(len(labels))], np.bincount(labels)
    trials = np.clip(variance * 1.5 ** np.arange(-3, 4), 1e-12, 1)
    dim = len(model.frame)
    merits = [score(own, v, dim).sum(dtype=float) - penalty(sizes, v, model).sum() for v in trials]
    return float(trials[np.argmax(merits)]), float(max(merits))


def _settle(
    rng: np.random.Generator, model: LogDensity, groups: np.ndarray, variance: float, capacity: int
) -> Partition:
    """Alternate between maps and gates, starting from weighted groups, as the gates harden."""
    x = np.asarray(model.x_columns).T
    radius = max(patch_radius(x), 1e-9)
    members = np.pad(groups.astype(float), ((0, capacity - len(groups)), (0, 0)))
    gates = _first_gates(rng, x, members, radius)
    maps, errors = fit_maps(model, members / variance)
    for softness, rate in _STAGES:
        scores = np.where(gates.used[:, None], score(errors, variance, x.shape[1]), -np.inf)
        likelihoods = np.exp(np.maximum(scores - scores.max(axis=0), -12), dtype=float)
        gates, gaps = jax.device_get(
            tuned_jit(fit_gates)(gates, model.x_columns, likelihoods, radius, softness, rate)
        )
        joint = likelihoods * np.exp(
            np.maximum((gaps.min(axis=0) - gaps) / (softness * radius), -60)
        )
        labels = joint.argmax(axis=0)
        maps, errors = fit_maps(model, joint / joint.sum(axis=0) * precision(errors, variance))
        variance, _ = _assess(errors, labels, variance, model)
    kept, labels = np.unique(gaps.argmin(axis=0), return_inverse=True)
    cells = (field[kept] for field in (gates.atoms, gates.potentials, maps, errors))
    return Partition(*cells, labels, *_assess(errors[kept], labels, variance, model))


def _regroup(
    rng: np.random.Generator, model: LogDensity, best: Partition, k: int
) -> Float[np.ndarray, "cells n"]:
    """Groups for the next trial: merge twins, free a cell if none is spare, and add new ones."""
    scores = score(best.errors, best.variance, len(model.frame))
    labels, points = best.labels.copy(), np.arange(len(best.labels))
    must_free = len(scores) == k or rng.random() < 0.25
    while len(cells := np.unique(labels)) > 1:
        members = labels == cells[:, None]
        totals = members.astype(float) @ scores[cells].T
        losses = totals.diagonal()[:, None] - totals + np.diag(np.full(len(cells), np.inf))
        worth = losses.min(axis=1) - penalty(members.sum(axis=1), best.variance, model)
        weakest = worth.argmin()
        if worth[weakest] > 0:
            if not must_free:
                break
            weakest = np.argsort(worth)[min(rng.geometric(0.5), len(cells)) - 1]
        labels[members[weakest]] = cells[losses[weakest].argmin()]
        must_free = False
    current = scores[labels, points]
    # Pairs that another cell's map explains were cut off by a boundary: give them back.
    rival = cells[scores[cells].argmax(axis=0)]
    astray = (scores[rival, points] > current + 4) & (rng.random() < 0.5)
    labels = np.where(astray, rival, labels)
    current = scores[labels, points]
    new = propose_cells(rng, model, current, best.variance, k - len(cells))
    trust = best.variance * precision(best.errors[labels, points], best.variance)
    old = (labels == cells[:, None]) * trust * np.where(np.any(new, axis=0), 1e-3, 1)
    return np.vstack([old, *new])


def single_cell(model: LogDensity) -> Partition:
    """One map for all pairs, by least squares."""
    dim, n = model.x_columns.shape
    maps, errors = fit_maps(model, np.full((1, n), 1e8))
    variance = float(np.clip(errors.mean() / (dim - 1), 1e-12, 1))
    labels = np.zeros(n, int)
    atoms = np.asarray(model.x_columns)[None, :, 0]
    return Partition(
        atoms, np.zeros(1), maps, errors, labels, *_assess(errors, labels, variance, model)
    )


def search_partition(
    rng: np.random.Generator, model: LogDensity, k: int, capacity: int, num_rounds: int
) -> Partition:
    """The best partition into at most k cells that some rounds of trial and error find."""
    best = single_cell(model)
    if k == 1 or num_rounds == 0:
        return best
    dim, n = model.x_columns.shape
    variance = local_variance(rng, model)
    groups = propose_cells(rng, model, np.full(n, stray_score(dim)), variance, k)
    if groups:
        trial = _settle(rng, model, np.array(groups), variance, capacity)
        best = max(best, trial, key=lambda partition: partition.merit)
    idle = 0
    for _ in range(num_rounds - 1):
        trial = _settle(rng, model, _regroup(rng, model, best, k), best.variance, capacity)
        idle = 0 if trial.merit > best.merit + 2 else idle + 1
        best = max(best, trial, key=lambda partition: partition.merit)
        if idle == _PATIENCE:
            break
    return best
