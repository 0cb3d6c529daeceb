"""Whether the chains agree, judged by quantities that do not depend on the cells' labels."""

import dataclasses
import math
import textwrap
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from otsos._posterior.diagnose import mixing, verdict
from otsos._posterior.diagnose.agreement import compare_chains
from otsos._posterior.diagnose.label_free import predicted_series, scalar_series
from otsos._posterior.export.plain import plain
from otsos._posterior.records import Fit
from otsos._posterior.thinning import at_most

_NUM_COORDINATES = 192
_MIN_POINTS = 10


class ConvergenceWarning(UserWarning):
    """The chains of a fit disagree, or hold too few independent draws to be trusted."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Diagnostics:
    """How well the chains mixed. Printing it gives a table and the verdict.

    Attributes
    ----------
    converged
        Whether R-hat is at most 1.05 for the log-likelihood and for 95% of the predicted
        coordinates, bulk ESS is at least 50 for the log-likelihood and the median coordinate,
        no two chains dispute a region or the noise, and every chain moves and is free of NaN.
    message
        The verdict in words: what failed, what can still be trusted, and what to try.
    disagreement
        The spread between the chains' mean predictions, over the residual spread. Up to 0.25 the
        choice of chain hardly matters to a prediction. A lone chain's halves are compared. It is
        NaN if the draws are too few, or hold NaN.
    rhat, ess_bulk, ess_tail
        Rank-normalised split R-hat and effective sample sizes, by name: ``"log_likelihood"``,
        ``"kappa"`` unless it is known, the noise's shape parameters, ``"k"`` if it is inferred,
        a smooth field's size and length, and ``"predictions"``: the 95th percentile of R-hat or the
        median ESS over the predicted coordinates. They are NaN with fewer than 8 draws a chain.
    rows
        The training rows at which predictions are followed.
    prediction_rhat, prediction_ess_bulk, prediction_ess_tail
        The same statistics for each predicted coordinate at those rows.
    disputed_rows
        Training rows at which one chain predicts in a separate place far more often than another.
    acceptance
        The mean acceptance rate of each kind of move; NaN for one that never ran.
    failed_solves
        How many transport solves failed after warm-up. Their proposals were rejected.
    divergences
        How many of NUTS's paths diverged after warm-up. Chains with over 2% have not converged.
    """

    converged: bool
    message: str
    disagreement: float
    rhat: dict[str, float]
    ess_bulk: dict[str, float]
    ess_tail: dict[str, float]
    rows: Int[np.ndarray, " m"]
    prediction_rhat: Float[np.ndarray, "m d"]
    prediction_ess_bulk: Float[np.ndarray, "m d"]
    prediction_ess_tail: Float[np.ndarray, "m d"]
    disputed_rows: Int[np.ndarray, " disputed"]
    acceptance: dict[str, float]
    failed_solves: int
    divergences: int = 0

    def to_dict(self) -> dict[str, Any]:
        """All but the arrays, ready for strict JSON: NaN and infinity become None."""
        fields = vars(self).items()
        return plain({name: value for name, value in fields if not isinstance(value, np.ndarray)})

    def __repr__(self) -> str:
        lines = [f"{'':20}{'R-hat':>9}{'bulk ESS':>10}{'tail ESS':>10}"]
        for name, rhat in self.rhat.items():
            sizes = (self.ess_bulk[name], self.ess_tail[name])
            row = f"{name:20}{verdict.show_rhat(rhat):>9}"
            row += "".join(f"{'-':>10}" if math.isnan(size) else f"{size:10.0f}" for size in sizes)
            lines.append(row + ("  (95th percentile, medians)" if name == "predictions" else ""))
        rates = [f"{move} {rate:.1%}" for move, rate in self.acceptance.items() if rate >= 0]
        prose = [f"Acceptance: {', '.join(rates)}"] if rates else []
        if not math.isnan(self.disagreement):
            prose.append(f"Disagreement between chains: {self.disagreement:.2f} residual spreads")
        solves = f"Failed transport solves: {self.failed_solves}"
        prose += [f"Divergences: {self.divergences}" if "nuts" in self.acceptance else solves]
        prose.append(self.message)
        return "\n".join(lines + [textwrap.fill(text, 96) for text in prose])


def diagnose(fit: Fit) -> Diagnostics:
    """Compute the diagnostics of a posterior and reach a verdict."""
    n, dim = fit.y.shape
    stats = fit.stats
    num_chains, num_draws = stats.log_likelihood.shape
    rows = at_most(n, max(_MIN_POINTS, _NUM_COORDINATES // dim))
    predicted = np.empty((num_chains, 0, len(rows), dim))
    if num_draws >= mixing.MIN_DRAWS:
        predicted = predicted_series(fit, rows)

    series = scalar_series(fit)
    fields: dict[str, Any] = {}
    for statistic, level in ((mixing.rhat, 0.95), (mixing.ess_bulk, 0.5), (mixing.ess_tail, 0.5)):
        by_coordinate = fields[f"prediction_{statistic.__name__}"] = statistic(predicted)
        fields[statistic.__name__] = {
            **{name: float(statistic(values)) for name, values in series.items()},
            "predictions": float(np.quantile(by_coordinate, level, method="inverted_cdf")),
        }
    failed_solves = round(float(np.nansum(stats.failed_solves)))

    converged, disagreement, disputed_rows = False, math.nan, np.empty(0, int)
    if num_draws < mixing.MIN_DRAWS:
        message = (
            f"Convergence cannot be judged from {num_draws} draws a chain (it takes "
            f"{mixing.MIN_DRAWS}). Try more draws, with otsos.extend."
        )
    elif broken := verdict.broken(fit):
        message = broken
    else:
        agreement = compare_chains(fit)
        disagreement, disputed_rows = agreement.disagreement, agreement.disputed_rows
        converged, message = verdict.judge(fit, fields["rhat"], fields["ess_bulk"], agreement)
    if failed_solves:
        message += (
            f" {failed_solves} transport solves failed, and their proposals were rejected; "
            "a larger omega makes them easier."
        )
    if fit.chain_weights is not None:
        weights = ", ".join(f"{weight:.2f}" for weight in fit.chain_weights)
        message += f" Predictions and estimates weigh the chains by stacking: {weights}."
    return Diagnostics(
        converged=converged,
        message=message,
        disagreement=disagreement,
        rows=rows,
        disputed_rows=disputed_rows,
        acceptance={move: _mean_rate(rates) for move, rates in stats.acceptance.items()},
        failed_solves=failed_solves,
        divergences=verdict.count_divergences(fit),
        **fields,
    )


def _mean_rate(rates: Float[np.ndarray, "chain draw"]) -> float:
    tried = rates[np.isfinite(rates)]
    return float(tried.mean()) if tried.size else math.nan
