"""Which cell each place, pair and arrow belongs to, whatever the partition."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from otsos._model.partitions import PARTITIONS
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.evaluator import typical_inputs
from otsos._posterior.predict.metrics import normalized
from otsos._posterior.summarise.tessellation import Tessellation
from otsos._posterior.thinning import at_most
from otsos.plot._inputs import fitted_rows

_Rows = Float[np.ndarray, "m d"]
_FAIR_SHARE = 0.25
_NEIGHBOURS = 12
_INVISIBLE = 0.01


class Support:
    """How near places are to the covariates: 1 among them, and 0 from about `2 * reach` away."""

    def __init__(self, x: Float[np.ndarray, "n d"]) -> None:
        x = np.unique(x, axis=0)
        self._tree = KDTree(x)
        gaps = self._tree.query(x[at_most(len(x), 2000)], [min(4, len(x))])[0]
        spread = np.linalg.norm(x.std(axis=0)) if len(x) > 1 else 0.1
        self.reach = float(np.clip(1.3 * np.quantile(gaps, 0.7), 0.13 * spread, 0.3 * spread))

    def __call__(self, places: _Rows) -> Float[np.ndarray, " m"]:
        distances = self._tree.query(places, _NEIGHBOURS, distance_upper_bound=3 * self.reach)[0]
        return -np.expm1(-1.5 * np.exp(-1.5 * (distances / self.reach) ** 2).sum(axis=1))

    def nearest(self, places: _Rows) -> _Rows:
        """The covariate that is nearest to each place."""
        return self._tree.data[self._tree.query(places)[1]]


class Numbering(NamedTuple):
    """Cells, how many of them get a number, and how near places are to the data, if any."""

    cells: Tessellation
    named: int
    support: Support | None = None


def shares_near_data(
    posterior: Posterior, places: _Rows, support: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "m label"]:
    """The shares of the cells that hold a covariate; zeros where they would not show."""
    count = posterior._representative.num_occupied
    shares = np.zeros((len(places), count))
    if (shown := support > _INVISIBLE).any():
        shares[shown] = posterior.shares(places[shown])[:, :count]
    return shares


def pair_labels(posterior: Posterior) -> Int[np.ndarray, " n"]:
    """The cell of each fitted pair; -1 for an outlier."""
    x, y, rows = posterior.x, posterior.y, fitted_rows(posterior)
    if overlapping(posterior):
        return posterior.classify(x, y, **rows.known)
    labels = posterior.cells(x, features=rows.features)
    if posterior.settings.outliers:
        labels[posterior.outlier_probability(x, y, **rows.known) > 0.5] = -1
    return labels


def cell_moves(
    posterior: Posterior, x: _Rows, owners: Int[np.ndarray, " m"]
) -> dict[int, tuple[_Rows, _Rows]]:
    """For each cell, those of `x` that it acts on, and where it sends them.

    In a mixture, a cell acts on the pairs that it owns and wherever it has a fair share.
    """
    shares = posterior.shares(x)[:, : posterior._representative.num_occupied]
    cells = np.arange(shares.shape[1])
    if overlapping(posterior):
        acts, ends = (shares >= _FAIR_SHARE) | (owners[:, None] == cells), _own_ends(posterior, x)
    else:
        acts = np.where(shares.any(axis=1), shares.argmax(axis=1), owners)[:, None] == cells
        ends = np.repeat(posterior.predict(x)[None], len(cells), axis=0)
    return {cell: (x[rows], ends[cell][rows]) for cell, rows in enumerate(acts.T) if rows.any()}


def overlapping(posterior: Posterior) -> bool:
    """Whether pairs at one covariate can follow different cells."""
    return PARTITIONS[posterior.settings.partition].overlapping


def _own_ends(posterior: Posterior, x: _Rows) -> Float[np.ndarray, "label m d"]:
    """The mean direction under each label's own map, over the draws that have a match for it."""
    matches, parts = posterior._representative.matches, []
    for batch in posterior._thinned().at(typical_inputs(posterior, x)):
        (laws,) = batch.laws()
        means = np.asarray(laws.means)[np.arange(len(matches))[:, None], matches, : batch.size]
        parts.append(means.sum(axis=0, where=matches[..., None, None] >= 0))
    return normalized(np.concatenate(parts, axis=1))
