"""The result of a fit."""

import dataclasses
import functools
import os
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from otsos._backend.keys import as_key
from otsos._checks import as_choice, as_count, as_directions, as_number, as_sigma, check_lengths
from otsos._model.features import encode
from otsos._model.params import Params
from otsos._model.soft import Position
from otsos._posterior.density import parameters
from otsos._posterior.diagnose import criteria
from otsos._posterior.diagnose.diagnostics import Diagnostics, diagnose
from otsos._posterior.diagnose.label_free import noise_series
from otsos._posterior.export import geojson
from otsos._posterior.export.plain import as_frame
from otsos._posterior.export.prediction_table import as_rows, prediction_table
from otsos._posterior.predict import prediction
from otsos._posterior.predict.assignment import potentials_for
from otsos._posterior.predict.caps import Caps, credible_caps
from otsos._posterior.predict.ensemble import Batch, Ensemble, over_rows
from otsos._posterior.predict.evaluator import (
    Inputs,
    evaluator_of,
    gather,
    typical_inputs,
    with_field_drawn,
    without_field,
)
from otsos._posterior.predict.predictor import Predictor
from otsos._posterior.predict.regions import Regions
from otsos._posterior.records import Fit, Settings
from otsos._posterior.summarise import representative
from otsos._posterior.summarise.scales import describe_effects
from otsos._posterior.summarise.summary import Summary, summarize
from otsos._posterior.thinning import pooled, thinned

if TYPE_CHECKING:
    import pandas as pd
    import xarray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Fit):
    """Draws from the posterior, and what follows from them. `fit` and `load` make one.

    Methods take unit vectors, one a row, and return NumPy arrays. None depends on how the draws
    label their cells. If the fit has features, each method that takes `x` needs `features` too,
    as in `fit`; a single value serves all rows. For a Euclidean response, read "response" for
    "direction", and its own units for radians.

    Attributes
    ----------
    draws
        The parameters, with leading axes (chain, draw).
    x, y
        The fitted covariates and responses.
    settings
        The arguments of `fit`, with every automatic choice resolved.
    stats
        The log-likelihood, acceptance rates and failed solves at each draw.
    cautions
        The warnings raised while fitting. The summary repeats them.
    sigma
        The responses' known standard errors, with one column or two; or None.
    chain_weights
        The chains' weights in every result that pools them, if an earlier release's `autofit`
        stacked them; or None, for equal weights. Results with a chain axis are not weighted.
    """

    _typical: bool = False  # Whether features that are not given take typical values, for maps.

    @property
    def outlier_share(self) -> Float[np.ndarray, "chain draw"]:
        """The share of outliers at each draw: zero, unless the fit allowed for them."""
        return noise_series(self).get("outlier_share", np.zeros_like(self.omega))

    def predict(
        self,
        x: ArrayLike,
        *,
        assignment: str = "scaling",
        statistic: str = "mean",
        part: str = "whole",
        features: Any = None,
    ) -> Float[np.ndarray, "m d"]:
        """One predicted direction for each covariate.

        Parameters
        ----------
        x
            Covariates.
        assignment
            How each draw puts a covariate in a cell. ``"scaling"`` uses the fitted potentials.
            ``"augmented"`` solves the draw's transport again with `x` added to the fitted
            covariates, so it is slower, and each prediction depends on all of `x`.
        statistic
            ``"mean"`` is the normalised average of the draws' mean directions. ``"median"``
            minimises the average geodesic distance to them. ``"mode"`` is the peak of the
            predictive density of a response, averaged over at most 256 evenly spaced draws.
            Near a boundary the mean falls between two cells' answers, and the others pick one.
        part
            ``"cells"`` leaves out a smooth field and any features, and gives what the cells' maps
            alone predict.
        """
        inputs = self._inputs(x, features)
        as_choice("statistic", statistic, ("mean", "median", "mode"))
        kept = thinned(self) if statistic == "mode" else pooled(self)
        whole = as_choice("part", part, ("whole", "cells")) == "whole"
        fit = self if whole else without_field(self)
        batches = Ensemble(fit, kept, potentials_for(self, inputs, assignment, kept)).at(inputs)
        space = self._space
        median: Any = prediction.median_direction if space.is_sphere else lambda m: np.median(m, 0)
        statistics = {
            "mean": lambda batch: space.mean(batch.means()),
            "median": lambda batch: median(batch.means()),
            "mode": prediction.mode_direction,
        }
        return space.shaped(np.concatenate([statistics[statistic](batch) for batch in batches]))

    def predict_draws(
        self, x: ArrayLike, *, assignment: str = "scaling", features: Any = None
    ) -> Float[np.ndarray, "chain draw m d"]:
        """Every draw's mean direction at every covariate; `assignment` is as in `predict`."""
        inputs = self._inputs(x, features)
        potentials = potentials_for(self, inputs, assignment)
        batches = Ensemble(with_field_drawn(self), potentials=potentials).at(inputs)
        shape = *self.omega.shape, len(inputs.x), *self._space.shape
        return over_rows(Batch.means, batches).reshape(shape)

    def caps(
        self,
        x: ArrayLike,
        level: float = 0.99,
        *,
        of: str = "response",
        assignment: str = "scaling",
        sigma: ArrayLike | None = None,
        features: Any = None,
        key: int | PRNGKeyArray = 0,
    ) -> Caps:
        """Credible caps around the posterior mean directions.

        Parameters
        ----------
        x, assignment
            As in `predict`.
        level
            The probability that each cap holds, between 0 and 1.
        of
            ``"response"`` covers a new response, noise included. ``"mean"`` covers the mean
            direction, and shrinks as data grow.
        sigma
            The new responses' known standard errors, as in `fit`. By default they have none.
        key
            A seed or a JAX key, for simulating responses. Every row uses the same random numbers.
        """
        inputs, level = self._inputs(x, features, sigma), as_number("level", level, 0, 1)
        rng_key = as_key(key)
        noisy = as_choice("of", of, ("response", "mean")) == "response"
        potentials = potentials_for(self, inputs, assignment, pooled(self))
        fit, seed = (self, rng_key) if noisy else (with_field_drawn(self), None)
        return credible_caps(fit, inputs, potentials, level, seed)

    def regions(
        self,
        x: ArrayLike,
        level: float = 0.99,
        *,
        sigma: ArrayLike | None = None,
        features: Any = None,
        key: int | PRNGKeyArray = 0,
    ) -> Regions:
        """The smallest sets that hold a new response with probability `level`.

        Unlike a cap, a region follows elliptical noise, and splits into pieces near a boundary
        between cells. The arguments are as in `caps`.
        """
        inputs = self._inputs(x, features, sigma)
        return Regions(self, inputs, as_number("level", level, 0, 1), as_key(key))

    def log_predictive(
        self, x: ArrayLike, y: ArrayLike, *, sigma: ArrayLike | None = None, features: Any = None
    ) -> Float[np.ndarray, " m"]:
        """Log posterior predictive density of each response, with respect to surface area.

        `sigma` is as in `caps`.
        """
        batches = Ensemble(self, pooled(self)).at(*self._pairs(x, y, features, sigma))
        return prediction.log_predictive(batches)

    def classify(
        self, x: ArrayLike, y: ArrayLike, *, sigma: ArrayLike | None = None, features: Any = None
    ) -> Int[np.ndarray, " m"]:
        """The cell that best explains each pair, or -1 if it is probably an outlier.

        Labels are those of `cells`, which sees only the covariate. `sigma` is as in `caps`.
        """
        memberships = self._memberships(x, y, features, sigma)
        return np.where(memberships[:, -1] > 0.5, -1, memberships[:, :-1].argmax(axis=1))

    def outlier_probability(
        self, x: ArrayLike, y: ArrayLike, *, sigma: ArrayLike | None = None, features: Any = None
    ) -> Float[np.ndarray, " m"]:
        """The probability that each pair is an outlier: zero, unless the fit allowed for them."""
        return self._memberships(x, y, features, sigma)[:, -1]

    def cells(
        self, x: ArrayLike, *, assignment: str = "scaling", features: Any = None
    ) -> Int[np.ndarray, " m"]:
        """The cell of each covariate in one representative partition.

        That is the draw which agrees best with the others on which fitted covariates share a
        cell. Label 0 holds the most fitted pairs, label 1 the next most, and so on. In a soft
        partition a covariate's cell is the one in which it has the largest share.
        `assignment` is as in `predict`.
        """
        inputs = self._inputs(x, features)
        potentials = potentials_for(self, inputs, assignment, thinned(self))
        return representative.locate(self._representative, self._thinned(potentials).at(inputs))[0]

    def cell_certainty(
        self, x: ArrayLike, *, assignment: str = "scaling", features: Any = None
    ) -> Float[np.ndarray, " m"]:
        """The posterior probability that each covariate lies in the cell that `cells` gives it.

        The cells of at most 256 evenly spaced draws are matched to the representative ones, one
        to one, so that they share as many fitted covariates as possible. `assignment` is as in
        `predict`.
        """
        inputs = self._inputs(x, features)
        potentials = potentials_for(self, inputs, assignment, thinned(self))
        return representative.locate(self._representative, self._thinned(potentials).at(inputs))[1]

    def shares(self, x: ArrayLike, *, features: Any = None) -> Float[np.ndarray, "m label"]:
        """Each covariate's posterior mean share in each cell of `cells`.

        With hard cells that is the probability of lying in it. A row sums to less than 1 where
        some draws have a cell that matches none of the labelled ones.
        """
        batches = self._thinned().at(self._inputs(x, features))
        return representative.shares(self._representative, batches)

    def params(self, chain: int, draw: int) -> Params | Position:
        """One draw, as `build_logdensity` takes it: `Params`, or for soft cells a `Position`.

        Negative numbers count from the end. A smooth field and features are left out.
        """
        num_chains, num_draws = self.omega.shape
        for name, index, size in ("chain", chain, num_chains), ("draw", draw, num_draws):
            if as_count(name, index, -size) >= size:
                raise IndexError(f"{name} is {index}, but the fit has {size}, counted from 0")
        return parameters(self, int(chain) % num_chains * num_draws + int(draw) % num_draws)

    def predictor(self, num_draws: int | None = None) -> Predictor:
        """The predictions as a pytree, to call under `jit`, `vmap`, `grad` or `scan`.

        It averages all the draws, as `predict` does, or for speed `num_draws` evenly spaced ones.
        """
        count = None if num_draws is None else as_count("num_draws", num_draws)
        draws = gather(self, pooled(self, count))
        return Predictor(evaluator_of(self), draws, self._space, self.settings.features)

    def effects(self) -> "pd.DataFrame":
        """How far each feature moves the prediction: a row for each, by name.

        ``effect`` is the root mean square change in a draw's prediction when that feature is
        shuffled among the fitted pairs, over the root of 2. For a straight line, that is the slope
        times the feature's standard deviation. It is in radians, with ``lower`` and ``upper`` for
        95%, and ``relative`` is it over the root mean square residual. A feature is ``idle`` if
        its effect may be under a twentieth of that residual.
        """
        if not self.settings.features:
            raise ValueError("this fit has no features; pass them to fit as features=")
        return as_frame(describe_effects(self), "feature")

    def waic(self) -> criteria.Criterion:
        """The widely applicable information criterion."""
        return criteria.waic(self)

    def loo(self) -> criteria.Criterion:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling, with no refit.

        Warns if some pair sways the posterior too much for its estimate to be trusted: if its
        Pareto shape is over 0.7, or over 1 - 1 / log10(draws).
        """
        return criteria.loo(self)

    def diagnostics(self) -> Diagnostics:
        """Whether the chains agree, judged on quantities that ignore cell labels."""
        return diagnose(self)

    def summary(self) -> Summary:
        """The cells, their maps, the noise and the diagnostics, ready to print."""
        return summarize(self, self._representative)

    def to_frame(
        self,
        x: Any,
        y: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        form: str | None = None,
        **options: Any,
    ) -> "pd.DataFrame":
        """The table that ``otsos predict`` writes: each row's prediction, cell and cap.

        Parameters
        ----------
        x
            Covariates, or the result of `read_pairs`, whose other columns are carried along.
        y
            Responses, which add each prediction's error. With a soft partition, outliers or
            `sigma` they add each pair's class and log score too.
        sigma
            Known standard errors of the responses, in radians.
        form
            How directions are written: ``"degrees"``, ``"radians"`` or ``"vectors"``. By default as
            in the table that was read, or else in degrees on the circle and the ordinary sphere.
        **options
            `features`, `statistic` and `assignment` as in `predict`; `level`, `of` and `key` as in
            `caps`. A table's features are by default its own columns.
        """
        import pandas as pd  # Slow to import.

        return pd.DataFrame(prediction_table(self, as_rows(self, x, y, sigma, form), **options))

    def to_datatree(
        self,
        *,
        log_likelihood: bool | None = None,
        posterior_predictive: bool | None = None,
        cells: bool = False,
        key: int | PRNGKeyArray = 0,
    ) -> "xarray.DataTree":
        """The fit in ArviZ's standard groups, with cells relabelled to match `cells`.

        Parameters
        ----------
        log_likelihood, posterior_predictive
            Whether to include these groups, which hold values for every draw and pair. By default
            each is included if it takes under 200 MB.
        cells
            Let ArviZ show every cell's atom, potential and map too. Otherwise these are
            coordinates of the group ``posterior``: there by name, but left out of its tables.
        key
            Seeds the posterior predictive draws.
        """
        from otsos._posterior.export import datatree  # Importing xarray is slow.

        return datatree.to_datatree(
            self, self._representative, log_likelihood, posterior_predictive, as_key(key), cells
        )

    def to_geojson(self) -> geojson.GeoJSON:
        """The cells of `cells` as a GeoJSON FeatureCollection, on the ordinary sphere only.

        Polygons are cut at the date line and closed at the poles. Each feature has the properties
        ``cell``, ``size``, ``support``, ``determined``, ``local`` and ``matrix``, and for a
        rotation ``pole_lon``, ``pole_lat`` and ``angle``: the estimates of `summary`.
        """
        return geojson.cell_features(self, self._representative)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a netCDF file, which `load` reads."""
        from otsos._posterior.export import storage  # Importing HDF5 is slow.

        storage.save(self, path)

    def __repr__(self) -> str:
        (n, dim), settings = self.x.shape, self.settings
        chains, draws = self.draws.weights.shape[:2]
        k = f"k inferred up to {settings.k}" if settings.infer_k else f"k={settings.k}"
        k += f", partition={settings.partition!r}" * (settings.partition != Settings.partition)
        flags = [f", {name}=True" for name in settings.flags]
        if settings.features:
            flags.append(f", features={[feature.name for feature in settings.features]}")
        flags += [f", responses in {self._space.name}"] * (settings.response_shape is not None)
        return (
            f"Posterior(n={n}, dim={dim}, {k}, local={settings.local!r}, noise={settings.noise!r}"
            f"{''.join(flags)}, {chains} x {draws} draws)"
        )

    @functools.cached_property
    def _representative(self) -> representative.Representative:
        return representative.find_representative(self)

    def _thinned(self, potentials: Float[np.ndarray, "thinned k"] | None = None) -> Ensemble:
        return Ensemble(self, thinned(self), potentials)

    def _memberships(
        self, x: ArrayLike, y: ArrayLike, features: Any, sigma: ArrayLike | None
    ) -> np.ndarray:
        batches = self._thinned().at(*self._pairs(x, y, features, sigma))
        return representative.memberships(self._representative, batches)

    def _inputs(self, x: ArrayLike, features: Any, sigma: ArrayLike | None = None) -> Inputs:
        """Check what a method is told about new rows."""
        x, space = as_directions("x", x, self.x.shape[1]), self._space
        known = as_sigma(sigma, len(x), space.dim, space.is_sphere)
        if features is None and self._typical:
            return typical_inputs(self, x)._replace(sigma=known)
        return Inputs(x, known, encode(self.settings.features, features, len(x)))

    def _pairs(
        self, x: ArrayLike, y: ArrayLike, features: Any, sigma: ArrayLike | None
    ) -> tuple[Inputs, Float[np.ndarray, "m d"]]:
        x, y = check_lengths(as_directions("x", x, self.x.shape[1]), self._space.check("y", y))
        return self._inputs(x, features, sigma), y


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read a fit that `Posterior.save` wrote."""
    from otsos._posterior.export import storage

    return Posterior(**storage.read(path))
