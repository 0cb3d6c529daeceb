"""A posterior as an `xarray.DataTree` in ArviZ's standard groups."""

import dataclasses
from collections.abc import Callable

import numpy as np
import xarray
from jaxtyping import Float, Int, PRNGKeyArray
from scipy.optimize import linear_sum_assignment

from otsos._posterior.diagnose.label_free import field_series, noise_series
from otsos._posterior.export.variables import (
    SAMPLE,
    Variable,
    provenance,
    response_axis,
    sizes,
    to_groups,
)
from otsos._posterior.predict.ensemble import Batch, Ensemble, over_rows
from otsos._posterior.records import Draws, Fit
from otsos._posterior.summarise.representative import Representative, locate
from otsos._posterior.thinning import at_most, count_draws, thinned

_MAX_AUTOMATIC_VALUES = 25_000_000  # 200 MB
_MATCHING_POINTS = 1024
_MOST_WEIGHTS_SHOWN = 20  # ArviZ 1 refuses a figure of more than 40 panels.


def to_datatree(
    fit: Fit,
    chosen: Representative,
    log_likelihood: bool | None,
    posterior_predictive: bool | None,
    rng_key: PRNGKeyArray,
    cells: bool,
) -> xarray.DataTree:
    """The tree of `Posterior.to_datatree`, which describes the options.

    ArviZ shows every data variable and no coordinate. So unless `cells`, the arrays with a number
    for each cell become coordinates, which keeps them under their names.
    """
    total, settings = count_draws(fit), fit.settings
    groups = to_groups(dataclasses.replace(fit, draws=_relabel(fit, chosen)))
    groups["posterior"] |= {name: Variable(SAMPLE, v) for name, v in _series(fit).items()}
    if fit.stats.divergences is not None:
        groups["sample_stats"]["diverging"] = Variable(SAMPLE, fit.stats.divergences > 0)
    for group in groups.values():  # Editing the tree must not change the posterior.
        group |= {name: Variable(dims, values.copy()) for name, (dims, values) in group.items()}

    def for_each_pair(result: Callable[[Batch], np.ndarray], *dims: str) -> dict[str, Variable]:
        values = over_rows(result, Ensemble(fit).at_fitted())
        values = values.reshape(*fit.omega.shape, *values.shape[1:])
        return {"y": Variable((*SAMPLE, "pair", *dims), values)}

    if log_likelihood is None:
        log_likelihood = total * len(fit.y) <= _MAX_AUTOMATIC_VALUES
    if posterior_predictive is None:
        posterior_predictive = total * fit.y.size <= _MAX_AUTOMATIC_VALUES
    if log_likelihood:
        groups["log_likelihood"] = for_each_pair(Batch.log_densities)
    if posterior_predictive:
        groups["posterior_predictive"] = for_each_pair(
            lambda b: b.sample(rng_key), response_axis(fit)
        )

    attributes = provenance(settings)
    datasets = {
        name: xarray.Dataset(
            {label: tuple(variable) for label, variable in variables.items()},
            {dim: np.arange(size) for dim, size in sizes(variables).items()},
            attributes,
        )
        for name, variables in groups.items()
    }
    if not cells:
        datasets["posterior"] = datasets["posterior"].set_coords(_unshown(fit, groups["posterior"]))
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **datasets})


def _series(fit: Fit) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The single numbers that ArviZ is to show beside the draws."""
    prefix = "average_" * fit.settings.local_noise
    noise = {n if n == "outlier_share" else prefix + n: v for n, v in noise_series(fit).items()}
    k = {"k": fit.draws.active.sum(axis=-1)} if fit.settings.infer_k else {}
    return noise | field_series(fit) | k | {"total_log_likelihood": fit.stats.log_likelihood}


def _unshown(fit: Fit, variables: dict[str, Variable]) -> list[str]:
    """All but single numbers and, where every draw has the same few hard cells, their weights."""
    settings = fit.settings
    few = not settings.infer_k and not settings.soft and 1 < settings.k <= _MOST_WEIGHTS_SHOWN
    return [
        name
        for name, variable in variables.items()
        if variable.dims != SAMPLE and not (few and name == "weights")
    ]


def _relabel(fit: Fit, chosen: Representative) -> Draws:
    """The draws, with each one's cells in the order of the representative partition."""
    order = _orders(fit, chosen).reshape(fit.draws.weights.shape)
    chain, draw = np.indices(order.shape[:2])[..., None]
    shared = () if fit.settings.local_noise else ("kappa", "noise_shape")
    fields = fit.draws._asdict().items()
    return Draws._make(v if name in shared else v[chain, draw, order] for name, v in fields)


def _orders(fit: Fit, chosen: Representative) -> Int[np.ndarray, "draw k"]:
    """For every draw, the permutation of its cells that overlaps the labels most."""
    n, (k, dim) = len(fit.x), fit.draws.atoms.shape[2:]
    rows = at_most(n, _MATCHING_POINTS)
    labels, _ = locate(chosen, Ensemble(fit, thinned(fit)).at_fitted(rows))
    scores = np.zeros((count_draws(fit), k, k))
    for batch in Ensemble(fit).at_fitted(rows):
        np.add.at(scores, (np.arange(len(scores))[:, None], labels[batch.rows], batch.cells()), 1)
    # Cells that share no covariate go by their atoms, and those not in use go last.
    reference = fit.draws.atoms[chosen.chain, chosen.draw, chosen.order]
    closeness = reference @ fit.draws.atoms.reshape(-1, k, dim).mT
    active = fit.draws.active.reshape(-1, 1, k)
    scores[:, : len(reference)] += np.where(active, 2 + closeness, 0) / (4 * k)
    scores -= 1e-6 * active * np.arange(k)[:, None] / k**2
    return np.array([linear_sum_assignment(score, maximize=True)[1] for score in scores])
