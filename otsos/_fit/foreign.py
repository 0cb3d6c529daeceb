"""`as_posterior`: a fit made of draws from another sampler."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from otsos._fit.draws import recorded
from otsos._geometry.sphere import unit
from otsos._mcmc.sweep import Record
from otsos._model.build import centred_chart
from otsos._model.logdensity import LogDensity
from otsos._model.noise.outliers import WithOutliers
from otsos._model.params import Params
from otsos._model.prior import Prior, prior_of
from otsos._model.soft import Position, SoftLogDensity, median_omega
from otsos._posterior.posterior import Posterior
from otsos._posterior.records import Settings
from otsos._posterior.space import as_data

_NEEDED = ("atoms", "potentials", "maps", "kappa")


def as_posterior(
    logdensity: LogDensity | SoftLogDensity, positions: Params | Position | Mapping[str, Any]
) -> Posterior:
    """Give draws from any sampler the predictions, regions, diagnostics and plots of a fit.

    Parameters
    ----------
    logdensity
        From `build_logdensity`. It gives the data and the likelihood; the draws may have come from
        another prior.
    positions
        What the log-density takes, `Params` or a `Position`, with leading axes (chain, draw).
        Or a dict of such arrays, as from NumPyro's ``get_samples(group_by_chain=True)``, with
        ``"atoms"``, ``"potentials"``, ``"maps"`` and ``"kappa"``, any other fields of `Params` that
        the model has, and for soft cells ``"omega"`` unless that is given.
    """
    if not isinstance(logdensity, LogDensity | SoftLogDensity):
        raise TypeError(f"logdensity must come from build_logdensity, not be {type(logdensity)}")
    if not isinstance(positions, Params | Position | Mapping):
        raise TypeError(f"positions must be Params, a Position or a dict, not {type(positions)}")
    with jax.enable_x64():
        model, draws = jax.tree.map(_in_double, (logdensity, positions))
        if isinstance(draws, Mapping) and (missing := [n for n in _NEEDED if n not in draws]):
            raise ValueError(f"positions lacks {missing[0]!r}; it needs {', '.join(_NEEDED)}")
        fields = draws if isinstance(draws, Mapping) else draws._asdict()
        if len(shape := np.shape(fields["atoms"])) != 4:
            raise ValueError(
                f"positions must have the leading axes (chain, draw), but atoms has shape {shape}; "
                "for one chain, add an axis"
            )
        if isinstance(draws, Mapping):
            draws = _from_names(draws, model)
            if not isinstance(model, SoftLogDensity):  # The potentials then cut the cells.
                model = dataclasses.replace(model, solver=None)
        flat = jax.tree.map(lambda leaf: leaf.reshape(shape[0] * shape[1], *leaf.shape[2:]), draws)
        if isinstance(model, SoftLogDensity) and not isinstance(flat, Position):
            flat = _unconstrained(model, flat, fields.get("omega"))
        records = jax.tree.map(
            lambda leaf: leaf.reshape(*shape[:2], *leaf.shape[1:]),
            jax.device_get(_record(model, flat)),
        )
        settings = _settings(model, records.params)
    x, y, _ = as_data(model.x, model.y, "direction")
    sigma = None if model.sigma is None else np.asarray(model.sigma)
    fitted = recorded(records, settings.k)
    return Posterior(**fitted, x=x, y=y, sigma=sigma, settings=settings, _frame=model.frame)


def _in_double(leaf: Any) -> np.ndarray:
    return np.asarray(leaf, float if np.asarray(leaf).dtype.kind == "f" else None)


def _from_names(draws: Mapping[str, np.ndarray], model: Any) -> Params:
    cells = draws["potentials"].shape
    if model.noise.num_shape(len(model.frame)) and "noise_shape" not in draws:
        raise ValueError("positions lacks 'noise_shape', which this log-density's noise needs")
    defaults = {"log_weights": np.zeros(cells), "active": np.ones(cells, bool)}
    defaults |= {"noise_shape": np.zeros((*cells[:2], 0)), "noise_offsets": np.zeros((*cells, 0))}
    fields = defaults | dict(draws) | {"atoms": unit(draws["atoms"])}
    return Params._make(fields[name] for name in Params._fields)


def _unconstrained(model: SoftLogDensity, draws: Params, omega: np.ndarray | None) -> Position:
    if omega is None and not model.omega:
        raise ValueError("this log-density infers omega, so pass a dict that holds its draws")
    omegas = np.ravel(model.omega if omega is None else omega) * np.ones(len(draws.atoms))
    each = [model.unconstrain(Params(*one), w) for *one, w in zip(*draws, omegas, strict=True)]
    return Position(*map(np.array, zip(*each, strict=True)))


@jax.jit
def _record(model: Any, positions: Any) -> Record:
    def one(position: Any) -> Record:
        position = model.begin(position)
        params, omega, _ = model.record(position)
        return Record(params, model.log_likelihood(position), {}, 0 * params.kappa, omega=omega)

    return jax.lax.map(one, positions)


def _settings(model: Any, params: Params) -> Settings:
    soft, outliers = isinstance(model, SoftLogDensity), isinstance(model.noise, WithOutliers)
    prior = prior_of(model.prior)
    if (chart := model.chart) is not None:
        usual, dim = centred_chart(model.local, model.x, model.y, Prior()), len(model.frame)
        prior = prior if soft else dataclasses.replace(prior, maps="centred")
        if not np.isclose(usual.variance, chart.variance, rtol=1e-3, atol=0):
            centre = None if model.local.additive else chart.rotation[-dim:, -dim:]
            scale = float(chart.variance**0.5)
            prior = dataclasses.replace(prior, maps="centred", map_centre=centre, map_scale=scale)
    return Settings(
        k=params.active.shape[-1],
        infer_k=model.prior.log_prob_k is not None,
        partition=model.partition.name if soft else Settings.partition,
        local=model.local.name,
        noise=(model.noise.inliers if outliers else model.noise).name,
        local_noise=bool(params.noise_offsets.size),
        outliers=outliers,
        omega=float(median_omega(model) if soft else model.omega),
        infer_omega=not model.omega,
        prior=prior,
        prior_only=not model.power,
        response_shape=(len(model.frame),) if model.local.additive else None,
        sampler="external",
        num_warmup=0,
        thin=1,
        key=(0, 0),
    )
