"""Carry a partition that was searched on a subsample over to all the data."""

import numpy as np

from otsos._mcmc.search.gates import Gates
from otsos._mcmc.search.layout import patch_radius, unit
from otsos._mcmc.search.polish import polish_gates
from otsos._mcmc.search.scoring import score
from otsos._mcmc.search.settle import Partition
from otsos._model.logdensity import LogDensity

_GROWTH = 4


def refine(
    rng: np.random.Generator, found: Partition, sample: LogDensity, model: LogDensity
) -> tuple[np.ndarray, np.ndarray]:
    """Atoms and potentials polished on ever more pairs, with the boundaries ever sharper.

    A subsample leaves a sliver of pairs on the wrong side of each boundary, and a chain, which
    moves one cell at a time, is slow to put them right.
    """
    x, y, seen = np.asarray(model.x_columns).T, np.asarray(model.y_columns).T, len(found.labels)
    members = found.labels == np.c_[: len(found.atoms)]
    anchors = unit(members @ np.asarray(sample.x_columns).T)
    gates = Gates(found.atoms, found.potentials, anchors, np.ones(len(anchors), bool))
    order, radius = rng.permutation(len(x)), max(patch_radius(x), 1e-9)
    while seen < len(x):
        seen = min(_GROWTH * seen, len(x))
        some_x, some_y = x[order[:seen]], y[order[:seen]]
        errors = np.array([np.sum((unit(some_x @ m.T) - some_y) ** 2, axis=1) for m in found.maps])
        scores = score(errors, found.variance, model)
        likelihoods = np.exp(np.maximum(scores - scores.max(axis=0), -12), dtype=float)
        for softness in (30 / seen, 6 / seen):
            gates, _ = polish_gates(gates, some_x, likelihoods, radius, softness, np.ones(seen))
    return gates.atoms, gates.potentials
