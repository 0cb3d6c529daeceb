"""What a fit found, in terms that do not depend on the cells' labels."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from otsos._posterior.diagnose.diagnostics import Diagnostics, diagnose
from otsos._posterior.diagnose.label_free import noise_series
from otsos._posterior.diagnose.noise_check import noise_notes
from otsos._posterior.export.plain import plain
from otsos._posterior.predict.ensemble import DRAW_BATCH, Ensemble
from otsos._posterior.records import Fit
from otsos._posterior.summarise import estimates, summary_text
from otsos._posterior.summarise.representative import Representative
from otsos._posterior.summarise.scales import describe_boundaries, describe_effects, describe_field
from otsos._posterior.thinning import count_draws, pool, pooled, thinned

if TYPE_CHECKING:
    import pandas as pd

# Occupied cells are counted in every draw unless that takes more assignments than this.
_MAX_ASSIGNMENTS = 20_000_000
_MIN_MATCHES = 10  # Fewer draws of a cell say little about its spread.


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Summary:
    """A fit's cells, maps, noise and diagnostics. Print it, or read its plain records.

    An interval is a dict of ``"estimate"``, ``"lower"`` and ``"upper"``: the central 95%. A
    direction is a dict of ``"vector"``, ``"radius"`` (of its 95% cap), and ``"lon"`` and ``"lat"``
    on the ordinary sphere or ``"angle"`` on the circle. Those angles are in degrees.

    Attributes
    ----------
    model
        ``"n"``, ``"dim"``, ``"num_chains"``, ``"num_draws"``, the settings of the fit,
        ``"known_errors"``, and ``"clockwise"``: whether the fitted table's angles on the circle run
        clockwise, as bearings do. All angles on the circle are in that table's sense.
    noise
        Intervals for kappa and the shape parameters; if per cell, for their weighted average.
        A Euclidean response adds the noise's ``"scale"`` in its own units, or one for each column.
    cells
        A dict for each label of `Posterior.cells`, in order. It has ``"label"``, intervals for
        ``"size"``, ``"weight"`` and each entry of the ``"matrix"``, the direction ``"center"`` of
        its covariates (None if it has none), and ``"support"``, the share of draws with a matching
        cell. Rotations of the circle add an interval for the ``"angle"``. Rotations of the ordinary
        sphere add that, anticlockwise, the direction ``"euler_pole"`` (None for no rotation), and
        an interval with a ``"covariance"`` for the ``"rotation_vector"``, in radians. Per-cell
        noise adds ``"noise"``, and known cells their ``"name"``. ``"determined"`` is False if the
        cell has too few pairs, or is in too few draws, to fix its map, whose intervals are then
        infinite.
    k_probabilities, occupied_probabilities
        With k inferred, the posterior probability of each number of cells, and of each number of
        cells that hold a covariate. Otherwise None.
    diagnostics
        The result of `Posterior.diagnostics`.
    notes
        Advice, such as another noise law to try.
    cautions
        The warnings raised while fitting.
    boundaries
        For a soft partition, intervals for ``"omega"`` and for the ``"width"`` of a typical
        boundary, over which a share rises from 10% to 90%, in degrees. Otherwise None.
    field
        For a smooth field, intervals for its ``"size"``, the standard deviation along an axis, and
        its ``"length"``, at which the correlation has fallen to 0.48, both in degrees; its number
        of ``"knots"``; and ``"shares"``: how much of the motion that one rotation leaves is
        explained by the ``"cells"``, the ``"field"`` and the ``"noise"``. Otherwise None.
        For a Euclidean response the size is in its units. Features count as part of the field.
    effects
        By name, the rows of `Posterior.effects`; or None if there are no features.
    screening
        If the model was chosen, the ``"candidates"`` with their scores, the ``"call"`` that repeats
        the choice, and the ``"chain_weights"`` if the chains were stacked. Otherwise None.
    """

    model: dict[str, Any]
    noise: dict[str, dict[str, float]]
    cells: list[dict[str, Any]]
    k_probabilities: dict[int, float] | None
    occupied_probabilities: dict[int, float] | None
    diagnostics: Diagnostics
    notes: list[str]
    cautions: list[str]
    boundaries: dict[str, dict[str, float]] | None = None
    screening: dict[str, Any] | None = None
    field: dict[str, Any] | None = None
    effects: dict[str, dict[str, Any]] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, ready for strict JSON: NaN and infinity become None."""
        return plain(vars(self) | {"diagnostics": self.diagnostics.to_dict()})

    def to_frame(self) -> "pd.DataFrame":
        """A row for each cell. An interval gives columns such as ``angle`` and ``angle_lower``."""
        return summary_text.cells_frame(self.cells)

    def _repr_html_(self) -> str:
        return summary_text.summary_html(vars(self))

    def __repr__(self) -> str:
        return summary_text.format_summary(vars(self))


def summarize(fit: Fit, chosen: Representative) -> Summary:
    """Summarise a fit around its representative partition."""
    settings, draws, diagnostics = fit.settings, fit.draws, diagnose(fit)
    if not np.isfinite(draws.maps[draws.active]).all():
        raise ValueError(f"maps that hold NaN cannot be summarised. {diagnostics.message}")
    sizes = (*fit.x.shape, *draws.weights.shape[:2])
    model = dict(zip(("n", "dim", "num_chains", "num_draws"), sizes, strict=True))
    model |= dataclasses.asdict(settings) | {"features": [one.name for one in settings.features]}
    series = noise_series(fit)
    for axis, unit in enumerate([] if fit._space.is_sphere else np.diag(fit._frame), start=1):
        series[f"scale_{axis}" if fit._space.dim > 1 else "scale"] = unit * series["kappa"] ** -0.5
    noise = {name: estimates.interval(pool(fit, values)) for name, values in series.items()}
    counts = pool(fit, draws.active).sum(axis=-1)
    screening = fit._screening | {"chain_weights": fit.chain_weights}
    return Summary(
        model=plain(model | {"clockwise": fit._clockwise, "known_errors": fit.sigma is not None}),
        noise=plain(noise),
        cells=_describe_cells(fit, chosen),
        k_probabilities=_frequencies(counts) if settings.infer_k else None,
        occupied_probabilities=_frequencies(_occupied(fit)) if settings.infer_k else None,
        diagnostics=diagnostics,
        notes=[*noise_notes(fit), *_spare_cell_notes(fit)],
        cautions=list(fit.cautions),
        boundaries=plain(describe_boundaries(fit)),
        field=plain(describe_field(fit)),
        effects=plain(describe_effects(fit)) or None,
        screening=plain(screening) if fit._screening else None,
    )


def _spare_cell_notes(fit: Fit) -> list[str]:
    """Only fits saved in format 3 have such cells."""
    k, rows = fit.settings.k, fit._screening.get("candidates", [])
    if not fit.settings.soft or not any(row["chosen"] and row["k"] < k for row in rows):
        return []
    return [
        "No one arrangement of cells predicted as well as an average of several, so the fit has "
        f"{k} cells, more than the chosen model. Use its predictions, and do not read its cells."
    ]


def _describe_cells(fit: Fit, chosen: Representative) -> list[dict[str, Any]]:
    draws, x = fit.draws, fit.x
    sizes = np.zeros(chosen.matches.shape, int)
    sums = np.zeros((*chosen.matches.shape, x.shape[1]))
    for batch in Ensemble(fit, thinned(fit)).at_fitted():
        members = batch.owners()[:, None] == chosen.matches[..., None]
        sizes += members.sum(axis=-1)
        sums += members @ x[batch.rows]

    records = []
    for label, matches in enumerate(chosen.matches.T):
        found = matches >= 0
        where = chosen.chains[found], chosen.draws[found], matches[found]
        weights = np.where(found, draws.weights[chosen.chains, chosen.draws, matches], 0)
        record = {
            "label": label,
            "size": estimates.interval(sizes[:, label], chosen.sizes[label]),
            "weight": estimates.interval(weights),
            "support": found.mean(),
            "center": estimates.direction(sums[chosen.row, label], sums[:, label]),
        }
        if names := fit.settings.cell_names:
            record["name"] = names[chosen.order[label]]
        size = min(chosen.sizes[label], np.median(sizes[found, label]))
        enough_draws = bool(found.sum() >= min(_MIN_MATCHES, len(found)))
        records.append(plain(record) | _describe_cell(fit, where, size, enough_draws))
    return records


def _describe_cell(
    fit: Fit, where: tuple[Int[np.ndarray, " draw"], ...], size: float, enough_draws: bool
) -> dict[str, Any]:
    """The map and the noise of the cell at `where` in (chain, draw, cell), with `size` pairs."""
    local, draws, num_free = fit._local, fit.draws, fit._space.dim - fit._space.is_sphere
    # A map that can pass through all of its cell's pairs is tested by none of them.
    determined = enough_draws and bool(size * num_free > local.num_coordinates(fit.x.shape[1]))
    record = plain(estimates.local_map(local.describe(draws.maps[where])))
    record = {"determined": determined, **(record if determined else estimates.unbounded(record))}
    if fit.settings.local_noise:
        shape = fit._noise.describe(draws.noise_shape[where], fit._frame)
        series = {"kappa": draws.kappa[where], **shape}
        noise = plain({name: estimates.interval(values) for name, values in series.items()})
        record["noise"] = noise if enough_draws else estimates.unbounded(noise)
    return record


def _occupied(fit: Fit) -> Int[np.ndarray, " draw"]:
    """How many cells hold a covariate, in each draw."""
    count = min(count_draws(fit), max(DRAW_BATCH, _MAX_ASSIGNMENTS // len(fit.x)))
    occupied = np.zeros((count, fit.draws.weights.shape[-1]), bool)
    for batch in Ensemble(fit, pooled(fit, count)).at_fitted():
        np.put_along_axis(occupied, batch.cells(), True, axis=1)
    return occupied.sum(axis=1)


def _frequencies(numbers: Int[np.ndarray, "*batch"]) -> dict[int, float]:
    values, counts = np.unique(numbers, return_counts=True)
    return dict(zip(values.tolist(), (counts / numbers.size).tolist(), strict=True))
