"""From the cells of a posterior to blocks: neighbouring cells that move alike become one."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from otsos._geometry.coordinates import compass
from otsos._model.field.kernel import matern
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.ensemble import ROW_BATCH, Ensemble, compiled, pad
from otsos._posterior.predict.evaluator import Inputs
from otsos._posterior.records import Draws
from otsos._posterior.thinning import take, thinned
from otsos._transport.cost import host_costs
from otsos.geodesy._known import Polygons, inside
from otsos.geodesy._merging import Ground, Labels
from otsos.geodesy._network import Network
from otsos.geodesy._rigid import Design, block_rotations, is_determined, rigid_core
from otsos.geodesy._tangent import EARTH_RADIUS_MM, Points, step_between

# The weight of a station in a draw that gives it to another block. It matters only if that draw
# does so with all of the block's stations.
_STRAY = 1e-9
_WITNESSES = 4  # The stations on each side that say whether a draw has a boundary.


class Grouping(NamedTuple):
    """The blocks of a posterior, in each of its thinned draws."""

    ensemble: Ensemble
    draws: Draws
    labels: Int[np.ndarray, " n"]  # Each station's most probable block.
    of_cells: Int[np.ndarray, "draw k"]  # Each cell's block, from `_carry`.
    drawn: Int[np.ndarray, "draw n"]  # Each station's block.
    rotations: Float[np.ndarray, "draw block 3"]  # NaN where the stations do not fix one.
    design: Callable[[np.ndarray], Design]  # Turns those into velocities.
    polygons: Polygons | None  # Those of known blocks, in the order of their labels.

    def probabilities(self, x: Float[np.ndarray, "m 3"]) -> Float[np.ndarray, "m block"]:
        """The share of the draws that put each point in each block."""
        count = self.rotations.shape[1]
        if self.ensemble.fit.settings.cell_names:
            return np.eye(count)[self._known(x)]
        shares = np.empty((len(x), count))
        for part in self.ensemble.at(Inputs(x)):
            blocks = np.take_along_axis(self.of_cells, part.cells(), axis=1)
            codes = (blocks + count * np.arange(part.size)).ravel()
            votes = np.bincount(codes, minlength=count * part.size).reshape(-1, count)
            shares[part.rows] = votes / self.ensemble.size
        return shares

    def chance(self, first: int, second: int, x: Points) -> Float[np.ndarray, " m"]:
        """The share of the draws in which these two blocks meet among the stations nearest to x."""
        near = []
        for own in (np.flatnonzero(self.labels == block) for block in (first, second)):
            ranks = np.arange(min(_WITNESSES, len(own))) + 1
            near.append(own[KDTree(self.ensemble.fit.x[own]).query(x, ranks)[1]])
        drawn = self.drawn[:, np.hstack(near)]
        return np.mean((drawn == first).any(axis=-1) & (drawn == second).any(axis=-1), axis=0)

    def placed(self, ensemble: Ensemble, x: Float[np.ndarray, "m 3"]) -> Ensemble:
        """For one batch of points: these draws, with each point in the polygon that holds it."""
        if self.polygons:
            ensemble, x = copy.copy(ensemble), pad(x, ROW_BATCH)
            ensemble.evaluator = dataclasses.replace(ensemble.evaluator, known=(x, self._known(x)))
        return ensemble

    def _known(self, x: Float[np.ndarray, "m 3"]) -> Int[np.ndarray, " m"]:
        nearest = self.labels[KDTree(self.ensemble.fit.x).query(x)[1]]
        if not self.polygons:
            return nearest
        held = inside(self.polygons, x)
        return np.where(held.sum(axis=1) == 1, held.argmax(axis=1), nearest)


def velocity_draws(ensemble: Ensemble, x: Points, years: float) -> Float[np.ndarray, "draw m 2"]:
    """Each draw's velocity at each point, in mm/yr."""
    steps = [step_between(x[part.rows], part.means()) for part in ensemble.at(Inputs(x))]
    return np.concatenate(steps, axis=1) * (EARTH_RADIUS_MM / years)


def without_lone_cells(posterior: Posterior) -> tuple[Posterior, Bool[np.ndarray, " n"]]:
    """Give the ground of cells with one site or none to their neighbours, and mark the stations
    that most draws put in such a cell. One site cannot tell a block from a bad monument.
    """
    x, active = posterior.x, posterior.draws.active
    # A blend's cells are not places, and known blocks are the user's word.
    if posterior.settings.soft or posterior.settings.cell_names:
        return posterior, np.zeros(len(x), bool)
    cells = np.hstack([part.cells() for part in Ensemble(posterior).at(Inputs(x))])
    sites = np.unique(x.round(5), axis=0, return_index=True)[1]  # To about 60 m.
    counts = np.array([np.bincount(own, minlength=active.shape[-1]) for own in cells[:, sites]])
    kept = counts >= np.minimum(2, counts.max(axis=1, keepdims=True))
    draws = posterior.draws._replace(active=kept.reshape(active.shape))
    lone = np.take_along_axis(kept, cells, axis=1).mean(axis=0) < 0.5
    return dataclasses.replace(posterior, draws=draws), lone


def find_blocks(
    posterior: Posterior,
    network: Network,
    years: float,
    tolerance: float,
    design: Callable[[np.ndarray], Design],
    polygons: Polygons | None,
) -> Grouping:
    """Merge the representative cells, and carry the blocks to every draw by their stations.

    Only the draws' velocities at the stations enter, and never the cells' own maps. Those differ
    by the sharp part of a break alone, which over a locked fault is a fraction of the slip.
    """
    x, ensemble = posterior.x, posterior._thinned()
    draws = take(posterior.draws, thinned(posterior))
    rows, velocities = design(x), velocity_draws(ensemble, x, years)
    typical = np.median(velocities, axis=0)
    if (labels := posterior._known_cells) is None:
        cells = np.hstack([part.cells() for part in ensemble.at(Inputs(x))])
        ground, bare = Ground(network.edges(), rows, typical, tolerance), None
        if posterior.settings.field:
            bare = step_between(x, posterior.predict(x, part="cells")) * (EARTH_RADIUS_MM / years)
        labels = ground.merge_cells(posterior.cells(x), bare)
        labels = ground.dissolve_shear_zones(labels, slivers=bare is not None)
    else:
        cells = np.tile(labels, (ensemble.size, 1))
    of_cells = _carry(labels, cells, draws, x)
    # The draws' vote overrules the representative one, and may leave a block without stations.
    while True:
        drawn = np.take_along_axis(of_cells, cells, axis=1)
        voted = np.array([np.bincount(votes).argmax() for votes in drawn.T])
        if set(voted.tolist()) >= set(of_cells.ravel().tolist()):
            break
        of_cells = _carry(voted, cells, draws, x)
    renumbered = np.argsort(np.argsort(-np.bincount(voted), kind="stable"))  # The largest first.
    of_cells, drawn, labels = renumbered[of_cells], renumbered[drawn], renumbered[voted]

    rotations, unseen = np.full((ensemble.size, labels.max() + 1, 3), np.nan), _new_fields(ensemble)
    for block in range(labels.max() + 1):
        if is_determined(here := rows[own := labels == block]):
            weights = rigid_core(here, typical[own], tolerance)
            weights = weights * np.where(drawn[:, own] == block, 1, _STRAY)
            rotations[:, block] = block_rotations(here, velocities[:, own], weights, unseen[:, own])
    polygons = polygons and {name: polygons[name] for name in posterior.settings.cell_names}
    return Grouping(ensemble, draws, labels, of_cells, drawn, rotations, design, polygons)


def _new_fields(ensemble: Ensemble) -> Float[np.ndarray, "draw n 2"]:
    """Fields at the stations from the prior, with the fitted length. Zero if there is no field."""
    x, field = ensemble.fit.x, ensemble.evaluator.field
    if field is None:
        return np.zeros((ensemble.size, len(x), 2))
    correlations = np.asarray(compiled(matern)(field.knots, x, field.length))
    normals = np.random.default_rng(0).normal(size=(ensemble.size, 3, len(correlations)))
    fields = np.tensordot(normals, np.asarray(field.whitening) @ correlations, 1)
    return np.einsum("sdn,ncd->snc", fields, compass(x))


def _carry(
    labels: Labels, cells: Int[np.ndarray, "draw n"], draws: Draws, x: Points
) -> Int[np.ndarray, "draw k"]:
    """Give each cell the commonest label of its stations, or of the one nearest to joining it."""
    votes = np.zeros((*draws.potentials.shape, labels.max() + 1), int)
    np.add.at(votes, (np.arange(len(cells))[:, None], cells, labels), 1)
    carried = votes.argmax(axis=-1)
    for draw, empty in enumerate(draws.active & ~votes.any(axis=-1)):
        if empty.any():
            scores = host_costs(x, draws.atoms[draw]) - draws.potentials[draw, :, None]
            lead = scores[empty] - scores[cells[draw], np.arange(len(labels))]
            carried[draw, empty] = carried[draw, cells[draw, lead.argmin(axis=1)]]
    # Cells that are not in use hold no ground, so any block will do.
    return np.where(draws.active, carried, np.take_along_axis(carried, cells[:, :1], axis=1))
