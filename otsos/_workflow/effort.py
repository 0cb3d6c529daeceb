"""How long to warm up and how much to thin, judged from the warm-up itself.

Warm-up runs in rounds of doubling length until the chains agree or the budget is spent. The budget
counts work and not time, so that the same key gives the same draws on a slow or a busy machine.
"""

import math

import numpy as np
from jaxtyping import Float

from otsos._mcmc.sweep import Record
from otsos._posterior import mixing
from otsos._posterior.blocks import evenly
from otsos._posterior.records import Settings

DEFAULT_DRAWS = 300
SETTLING_SWEEPS = 64
ROUND_DRAWS = 128
_NUM_PROBES = 20
_BUDGET = 20e6  # For the default number of draws, in the units of `_sweep_work`.
_MAX_THIN = 30
# Effective draws wanted from each chain: for the typical prediction, and for slow quantities.
_TYPICAL_ESS, _SLOW_ESS = 125, 45
_TRUSTED_ESS = 8  # For each chain. With fewer, a round is too short to estimate ESS from.


def _sweep_work(n: int, settings: Settings) -> float:
    """Roughly the microseconds of one sweep on a current core."""
    k = min(settings.k, 12) if settings.infer_k else settings.k
    work = 300 + k * (180 + n * (0.33 + 0.007 * settings.k))
    work *= 1.2 if settings.local == "projective" else 1
    return work * (4 if settings.sampler == "sinkhorn" else 1)


def largest_thin(n: int, settings: Settings) -> int:
    """The most sweeps for each draw that the budget allows."""
    return int(np.clip(_BUDGET / DEFAULT_DRAWS / _sweep_work(n, settings), 1, _MAX_THIN))


def probe(records: Record, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "chain draw series"]:
    """The log-likelihood and some predicted coordinates, which do not depend on labels."""
    params, x = records.params, x[evenly(len(x), min(len(x), _NUM_PROBES))]
    scores = np.arccos(np.clip(params.atoms @ x.T, -1, 1)) ** 2 / 2 - params.potentials[..., None]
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
    # A further round would make warm-up longer than the longest sampling allowed.
    return thin, bool(slow >= _TRUSTED_ESS) or 3 * round_thin > limit
