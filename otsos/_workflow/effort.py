"""How long to warm up and how much to thin, judged from the chains themselves.

Warm-up runs in rounds of doubling length until it can estimate the thinning. If the chains then
disagree, their draws count as warm-up too, and sampling starts again with more thinning. If they
agree but say too little, they run for as long again. All of this stops at a budget, which counts
work and not time, so that a busy machine gives the same draws.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from otsos._mcmc.search.layout import costs
from otsos._mcmc.sweep import MAX_RESEEDS, Record
from otsos._posterior import mixing
from otsos._posterior.blocks import evenly
from otsos._posterior.posterior import Posterior
from otsos._posterior.records import Settings

DEFAULT_DRAWS = 300
SETTLING_SWEEPS = 64
ROUND_DRAWS = 128
_NUM_PROBES = 20
_TYPICAL_K = 10  # Stands in for an inferred k.
_BUDGET = 4e5  # For one draw with few cells, in the units of `_sweep_work`.
_FEW_CELLS, _MANY_CELLS = 3, 10
_MAX_THIN = 56
# Effective draws wanted from each chain: for the typical prediction, and for slow quantities.
_TYPICAL_ESS, _SLOW_ESS = 125, 45
_LEAST_ESS = 100  # For each chain and the typical prediction. With fewer, sampling goes on.
_TRUSTED_ESS = 8  # For each chain. With fewer, a round is too short to estimate ESS from.


class Revision(NamedTuple):
    """A larger thinning, and whether the draws so far must count as warm-up."""

    thin: int
    restart: bool


def _num_cells(settings: Settings) -> int:
    return min(settings.k, _TYPICAL_K) if settings.infer_k else settings.k


def _sweep_work(n: int, settings: Settings) -> float:
    """Roughly the microseconds of one sweep on a current core."""
    k = _num_cells(settings)
    if settings.sampler == "sinkhorn":
        return 1200 + k * (720 + n * (1.3 + 0.03 * k))
    visit = 180 + n * (0.1 + 0.005 * settings.k)
    reseed = (300 + n / 2) * (2.3 if settings.local == "projective" else 1)
    return 300 + k * visit + min(k, MAX_RESEEDS) * reseed


def largest_thin(n: int, settings: Settings) -> int:
    """The most sweeps for each draw that the budget allows."""
    # The more cells there are, the less likely it is that further sweeps will settle a dispute.
    budget = _BUDGET * (_FEW_CELLS / np.clip(_num_cells(settings), _FEW_CELLS, _MANY_CELLS)) ** 2
    return int(np.clip(budget / _sweep_work(n, settings), 1, _MAX_THIN))


def probe(records: Record, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "chain draw series"]:
    """The log-likelihood and some predicted coordinates, which do not depend on labels."""
    params, x = records.params, x[evenly(len(x), min(len(x), _NUM_PROBES))]
    scores = costs(x, params.atoms) - params.potentials[..., None]
    cells = np.where(params.active[..., None], scores, np.inf).argmin(axis=2)
    images = np.take_along_axis(params.maps, cells[..., None, None], axis=2) @ x[..., None]
    means = images / np.linalg.norm(images, axis=-2, keepdims=True)
    flat = means.reshape(*means.shape[:2], x.size)
    return np.concatenate([np.asarray(records.log_likelihood)[..., None], flat], axis=-1)


def choose_thin(
    series: Float[np.ndarray, "chain draw series"], round_thin: int, limit: int
) -> tuple[int, bool]:
    """The thinning that one round calls for, and whether that round is enough warm-up."""
    ess = np.nan_to_num(mixing.ess_bulk(series)) / len(series)
    typical, slow = np.median(ess[1:]), min(ess[0], np.quantile(ess[1:], 0.05))
    shortfall = max(_TYPICAL_ESS / max(typical, 1e-3), _SLOW_ESS / max(slow, 1e-3))
    thin = min(math.ceil(round_thin * series.shape[1] / DEFAULT_DRAWS * shortfall), limit)
    # A further round would make warm-up about half as long as the longest sampling allowed.
    return thin, bool(slow >= _TRUSTED_ESS) or 4 * round_thin > limit


def revise(posterior: Posterior) -> Revision | None:
    """What to do if these draws disagree or say too little, where the budget allows anything."""
    thin, limit = posterior.settings.thin, largest_thin(len(posterior.x), posterior.settings)
    if thin > limit:
        return None
    diagnostics, num_chains = posterior.diagnostics(), len(posterior.stats.log_likelihood)
    if diagnostics.converged:
        # Once the chains agree, further sweeps are sure to pay, so they may double the budget.
        too_few = diagnostics.ess_bulk["predictions"] < _LEAST_ESS * num_chains
        return Revision(2 * thin, restart=False) if too_few else None
    if 2 * thin > limit:
        return None
    return Revision(4 * thin if 8 * thin <= limit else limit, restart=True)
