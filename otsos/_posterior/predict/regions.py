"""Highest-density predictive regions."""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from otsos._posterior.export import geojson
from otsos._posterior.predict import caps
from otsos._posterior.predict.ensemble import Ensemble
from otsos._posterior.predict.evaluator import Inputs
from otsos._posterior.predict.prediction import log_predictive
from otsos._posterior.records import Fit
from otsos._posterior.thinning import pooled, thinned


class Regions:
    """For each covariate, the responses of highest predictive density; see `Posterior.regions`.

    A region may have several pieces. Its density is the average over at most 256 evenly spaced
    draws. Its threshold is set on responses simulated from the whole posterior, so thinning can
    cost a little area but no coverage.

    Attributes
    ----------
    log_threshold
        The log-density on each region's edge, with respect to surface area.
    level
        The posterior probability that each region holds.
    """

    def __init__(self, fit: Fit, inputs: Inputs, level: float, rng_key: PRNGKeyArray) -> None:
        self.level = level
        self._fit, self._inputs, self._x = fit, inputs, np.asarray(inputs.x)
        threshold_key, self._area_key = jax.random.split(rng_key)
        sources = pooled(fit, caps.samples_needed(level))
        self.log_threshold: Float[np.ndarray, " m"] = np.concatenate(
            [caps.quantile(logs, 1 - level) for _, logs in self._simulate(sources, threshold_key)]
        )

    @functools.cached_property
    def area(self) -> Float[np.ndarray, " m"]:
        """Surface area of each region: steradians on the ordinary sphere, radians on the circle.

        It is estimated on first use, by importance sampling from the region's own density.
        """
        kept = thinned(self._fit)
        sources = np.tile(kept, math.ceil(caps.samples_needed(self.level) / len(kept)))
        areas = [
            np.exp(np.where(logs >= self.log_threshold[rows], -logs, -np.inf)).mean(axis=0)
            for rows, logs in self._simulate(sources, self._area_key)
        ]
        return np.minimum(np.concatenate(areas), math.exp(self._fit._space.log_volume))

    def contains(self, y: ArrayLike) -> Bool[np.ndarray, " m"]:
        """Whether each row of `y` lies in its region. A single region or row is broadcast."""
        y = caps.responses_for(len(self._x), y, self._fit._space)
        inputs = self._inputs.take(np.arange(len(y)) % len(self._x))
        return log_predictive(self._thinned().at(inputs, y)) >= self.log_threshold

    def to_geojson(self) -> geojson.GeoJSON:
        """The regions as a GeoJSON FeatureCollection, on the ordinary sphere only.

        Each feature has the properties ``row``, ``level``, and ``x_lon`` and ``x_lat`` of its
        covariate.
        """
        return geojson.region_features(
            self._thinned(), self._inputs, self.log_threshold, self.level
        )

    def __repr__(self) -> str:
        return f"Regions(m={len(self._x)}, level={self.level:g})"

    def _thinned(self) -> Ensemble:
        return Ensemble(self._fit, thinned(self._fit))

    def _simulate(
        self, sources: Int[np.ndarray, " sample"], rng_key: PRNGKeyArray
    ) -> Iterator[tuple[slice, Float[np.ndarray, "sample point"]]]:
        """Log-densities of responses simulated from these draws, a batch of rows at a time."""
        ensemble = Ensemble(self._fit, sources)
        seeds = caps.choose_seeds(ensemble, rng_key)
        for batch, simulator in zip(
            self._thinned().at(self._inputs), ensemble.at(self._inputs), strict=True
        ):
            yield batch.rows, batch.log_predictive(caps.seeded_responses(simulator, seeds))
