"""Checks of what the plotting functions are given, made before any figure is opened."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from otsos._checks import as_directions, as_pairs, as_sigma
from otsos._model.features import Encoded
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.metrics import angle_between
from otsos.plot._shapes import Points


def check_dimension(function: str, dim: int, supported: tuple[int, ...]) -> None:
    """Refuse a sphere that `function` cannot draw, and name the functions that can."""
    if dim not in supported:
        others = {2: "circle, residuals, ", 3: "partition, caps, residuals, "}.get(dim, "")
        raise ValueError(
            f"plot.{function} draws directions with {' or '.join(map(str, supported))} "
            f"coordinates, but these have {dim}; use {others}coverage or trace"
        )


def check_fit(posterior: object) -> Posterior:
    """Refuse anything but a fit. The result takes features at typical values, unless given."""
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior must be the result of otsos.fit or otsos.load, not {type(posterior)}"
        )
    lacking = posterior.settings.features and not posterior._typical
    return dataclasses.replace(posterior, _typical=True) if lacking else posterior


def check_posterior(function: str, posterior: object, *supported: int) -> Posterior:
    """`check_fit`, with covariates and responses on one sphere of the `supported` dimensions."""
    posterior = check_fit(posterior)
    if posterior.settings.response_shape is not None:
        raise ValueError(
            f"{function} needs x and y on the same sphere, but y lies in {posterior._space.name}; "
            "use plot.surface, coverage or trace"
        )
    if supported:
        check_dimension(function, posterior.x.shape[1], supported)
    return posterior


def own_features(posterior: Posterior, rows: Any = slice(None)) -> Encoded | None:
    """Those of some fitted pairs."""
    return None if posterior._features is None else Encoded(posterior._features[rows])


def as_places(function: str, name: str, value: ArrayLike) -> Points:
    """Rows of unit vectors that a map can show; a single vector counts as one row."""
    rows = as_directions(name, value, 3 if np.shape(value) == (3,) else None)
    check_dimension(function, rows.shape[1], (3,))
    return rows


class Rows(NamedTuple):
    """Covariates, with their responses, known errors and features if there are any."""

    x: Points
    y: Points | None = None
    sigma: Any = None
    features: Any = None

    @property
    def known(self) -> dict[str, Any]:
        """As the keywords of `Posterior.regions`."""
        return {"sigma": self.sigma, "features": self.features}

    def move_and_miss(self, posterior: Posterior) -> tuple[float, float]:
        """The median distance of the responses from the covariates, and from the predictions."""
        assert self.y is not None
        predicted = posterior.predict(self.x, features=self.features)
        return np.median(angle_between(self.x, self.y)), np.median(angle_between(predicted, self.y))


def fitted_rows(posterior: Posterior, rows: Any = slice(None)) -> Rows:
    """Some of the fitted pairs."""
    sigma = None if posterior.sigma is None else posterior.sigma[rows]
    return Rows(posterior.x[rows], posterior.y[rows], sigma, own_features(posterior, rows))


def given_rows(
    x: ArrayLike | None, y: ArrayLike | None, sigma: ArrayLike | None, features: Any
) -> Rows | None:
    """The rows to show on a map, if the user names any."""
    if x is not None:
        x, y = (as_directions("x", x, 3), None) if y is None else as_pairs(x, y, 3)
        return Rows(x, y, as_sigma(sigma, *x.shape), features)
    for name, value in {"y": y, "sigma": sigma, "features": features}.items():
        if value is not None:
            raise ValueError(f"{name} was given without x; pass the covariates too")
    return None


def pairs_or_training(
    posterior: Posterior, x: ArrayLike | None, y: ArrayLike | None, features: Any
) -> Rows:
    """The given pairs, or those of the fit if there are none."""
    if x is None and y is None and features is None:
        return fitted_rows(posterior)
    if x is None or y is None:
        raise ValueError("pass both x and y, or neither to use the training pairs")
    inputs, y = dataclasses.replace(posterior, _typical=False)._pairs(x, y, features, None)
    return Rows(np.asarray(inputs.x), y, None, features)
