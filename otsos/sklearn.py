"""`fit` and `autofit` as a scikit-learn estimator. It needs the extra ``otsos[sklearn]``."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

import otsos
from otsos._checks import check_lengths

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "otsos.sklearn needs scikit-learn 1.6 or later; pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["SphereRegressor"]


# scikit-learn finds the parameters in the constructor's signature, and wants each stored untouched.
@dataclasses.dataclass(eq=False, repr=False)
class SphereRegressor(RegressorMixin, BaseEstimator):
    """Regression of unit vectors on unit vectors, for pipelines and searches.

    The parameters are the keywords of `otsos.fit`. One that is None is left to the function
    that fits.

    Parameters
    ----------
    k
        ``"auto"`` calls `otsos.autofit`, which chooses k and whichever of `partition`, `smooth`,
        `local`, `noise` and `local_noise` are None. Any other value calls `otsos.fit` with it.
    features
        The columns of `X` that are features, by name or by place; the others are the covariate.
        Pipelines and searches need this. Elsewhere each method takes a table as ``features=``.

    Attributes
    ----------
    posterior_
        The `otsos.Posterior`, with its regions, cells and diagnostics.
    n_features_in_, feature_names_in_
        The number of coordinates and, if `X` was a data frame, their names.
    """

    k: int | str | None = "auto"
    _: dataclasses.KW_ONLY
    partition: str | tuple[str, ...] | None = None
    smooth: bool | None = None
    features: Sequence[str | int] | None = None
    response: str | None = None
    local: str | tuple[str, ...] | None = None
    noise: str | tuple[str, ...] | None = None
    local_noise: bool | None = None
    outliers: bool | None = None
    omega: float | str | None = None
    prior: "otsos.Prior | None" = None
    sampler: Any = None
    effort: str | None = None
    num_chains: int | None = None
    num_warmup: int | None = None
    num_draws: int | None = None
    thin: int | None = None
    init: Any = None
    prior_only: bool | None = None
    max_k: int | None = None
    patience: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    device: Any = None
    key: int | PRNGKeyArray = 0
    progress: bool = False

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sigma: ArrayLike | None = None,
        cells: ArrayLike | None = None,
        features: Any = None,
    ) -> Self:
        """Fit unit vectors of shape (n, d). The other arguments are as in `otsos.fit`."""
        validate_data(self, X, y, skip_check_array=True)
        X, features = self._split(X, features)
        given = self.get_params(deep=False) | {"sigma": sigma, "cells": cells, "features": features}
        options = {name: value for name, value in given.items() if value is not None}
        if self.k != "auto":
            self.posterior_ = otsos.fit(X, y, **options)
            return self
        del options["k"]
        try:
            self.posterior_ = otsos.autofit(X, y, **options)
        except TypeError as error:
            error.add_note("SphereRegressor calls otsos.autofit, or otsos.fit once you give k.")
            raise
        return self

    def predict(self, X: ArrayLike, features: Any = None) -> Float[np.ndarray, "m d"]:
        """The posterior mean direction at each covariate."""
        posterior, (X, features) = self._posterior_for(X), self._split(X, features)
        return posterior.predict(X, features=features)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        features: Any = None,
    ) -> float:
        """Minus the mean angle between responses and predictions, in radians; higher is better.

        The usual R squared would depend on the axes, and be near 1 for any small motion. For a
        Euclidean response it is minus the mean distance.
        """
        predicted, space = self.predict(X, features), self.posterior_._space
        errors = space.distance(*check_lengths(space.check("X", predicted), space.check("y", y)))
        weights = None if sample_weight is None else np.asarray(sample_weight, float)
        return -float(np.average(errors, weights=weights))

    def log_score(
        self, X: ArrayLike, y: ArrayLike, sigma: ArrayLike | None = None, features: Any = None
    ) -> float:
        """The mean log predictive density of the responses, which judges the noise law too.

        As ``scoring=SphereRegressor.log_score`` it also takes a pipeline that ends in this
        estimator, or a fitted search over either.
        """
        estimator: Any = self
        while not isinstance(estimator, SphereRegressor):
            if isinstance(estimator, Pipeline):
                X = estimator[:-1].transform(X) if len(estimator) > 1 else X
                estimator = estimator[-1]
            elif hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            else:
                raise TypeError(f"log_score needs a SphereRegressor, not {estimator!r}")
        posterior, (X, features) = estimator._posterior_for(X), estimator._split(X, features)
        return float(posterior.log_predictive(X, y, sigma=sigma, features=features).mean())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = self.response == "euclidean"
        return tags

    def _split(self, X: Any, features: Any) -> tuple[Any, Any]:
        """The covariates and the features."""
        if self.features is None:
            return X, features
        if features is not None or not isinstance(self.features, list | tuple):
            raise TypeError("features must list columns of X here, or be a table passed to fit")
        table = pd.DataFrame(X)
        names = [table.columns[c] if isinstance(c, int) else c for c in self.features]
        return np.real(table.drop(columns=names).to_numpy().tolist()), table[names]

    def _posterior_for(self, X: ArrayLike) -> "otsos.Posterior":
        check_is_fitted(self, "posterior_")
        validate_data(self, X, skip_check_array=True, reset=False)
        return self.posterior_
