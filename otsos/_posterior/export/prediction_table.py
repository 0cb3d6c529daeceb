"""The table of predictions that `Posterior.to_frame` returns and `otsos predict` writes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from otsos._checks import as_choice, as_directions, check_lengths
from otsos._geometry.forms import Coordinates, Kind, tabulate
from otsos._posterior.records import Fit

_ANGULAR_KINDS: dict[int, Kind] = {2: "angle", 3: "lonlat"}


class NewRows(NamedTuple):
    """What is to be predicted. The readers' results have the same attributes."""

    x: Float[np.ndarray, "m d"]
    y: Float[np.ndarray, "m d"] | None  # NaN in a row that has no response.
    sigma: ArrayLike | None
    coordinates: Coordinates
    identifiers: Mapping[str, np.ndarray]


def as_rows(
    fit: Fit, x: Any, y: ArrayLike | None, sigma: ArrayLike | None, form: str | None
) -> NewRows:
    """Check the arguments of `Posterior.to_frame`."""
    dim = fit.x.shape[1]
    if isinstance(getattr(x, "coordinates", None), Coordinates):
        if y is not None:
            raise TypeError("x is a table of pairs, which has its own responses; leave out y")
        coordinates = x.coordinates if form is None else _coordinates(dim, form)
        return NewRows(x.x, x.y, x.sigma if sigma is None else sigma, coordinates, x.identifiers)
    x = as_directions("x", x, dim)
    y = None if y is None else check_lengths(x, fit._space.check("y", y))[1]
    if form is None:
        # A fitted table of vectors has no units.
        fitted = fit._reading.get("units", "degrees") if dim in _ANGULAR_KINDS else None
        form = {None: "vectors", "hours": "degrees"}.get(fitted, fitted)
    return NewRows(x, y, sigma, _coordinates(dim, form), {})


def prediction_table(
    posterior: Any,
    rows: Any,
    *,
    features: Any = None,
    statistic: str = "mean",
    level: float = 0.99,
    of: str = "response",
    assignment: str = "scaling",
    key: int | PRNGKeyArray = 0,
) -> dict[str, list]:
    """The columns for a `Posterior` at some `NewRows`, made by its public methods."""
    x, y, space = rows.x, getattr(rows, "y", None), posterior._space
    if features is None and posterior.settings.features:
        features = rows.identifiers
    given = {"assignment": assignment, "features": features}
    caps = posterior.caps(x, level, of=of, sigma=rows.sigma, key=key, **given)
    responses = {"predicted": caps.center}
    if statistic != "mean":
        predicted = posterior.predict(x, statistic=statistic, **given)
        responses = {"predicted": predicted, "cap": caps.center}
    responses = {name: values.reshape(len(x), -1) for name, values in responses.items()}
    distances = {"cap_radius": caps.radius}
    if y is not None:
        responses = {"y": y} | responses
        distances["error"] = space.distance(y, responses["predicted"])
    numbers = {
        "cell": posterior.cells(x, **given),
        "cell_certainty": posterior.cell_certainty(x, **given),
    }
    if rows.coordinates.units == "degrees" and space.is_sphere:
        numbers |= {f"{name}_deg": np.degrees(values) for name, values in distances.items()}
    else:
        numbers |= {name + "_rad" * space.is_sphere: values for name, values in distances.items()}
    if y is not None:
        numbers |= _judge_responses(posterior, rows, responses["predicted"], features)
    if posterior.settings.response_shape is not None:  # They need a form of their own.
        angular = space.is_sphere and space.dim in _ANGULAR_KINDS and rows.coordinates.units
        own = tabulate(
            responses, _coordinates(space.dim, angular or "vectors"), numbers={}, identifiers={}
        )
        responses, numbers = {}, own | numbers
    return tabulate(
        {"x": x} | responses, rows.coordinates, numbers=numbers, identifiers=rows.identifiers
    )


def _judge_responses(
    posterior: Any, rows: Any, predicted: Float[np.ndarray, "m d"], features: Any
) -> dict[str, np.ndarray]:
    """What explains each response, and how well, where its cell and its error do not say so."""
    settings, given = posterior.settings, {"sigma": rows.sigma, "features": features}
    if not (settings.soft or settings.outliers) and rows.sigma is None:
        return {}
    lacking = np.isnan(rows.y[:, 0])
    x, y = rows.x, np.where(lacking[:, None], predicted, rows.y)
    labels = posterior.classify(x, y, **given).astype(object)
    labels[lacking] = None
    scores = {"log_score": posterior.log_predictive(x, y, **given)}
    if settings.outliers:
        scores = {"outlier_probability": posterior.outlier_probability(x, y, **given), **scores}
    return {"class": labels} | {name: np.where(lacking, np.nan, v) for name, v in scores.items()}


def _coordinates(dim: int, form: object) -> Coordinates:
    form = as_choice("form", form, ("degrees", "radians", "vectors"))
    if form == "vectors":
        return Coordinates("vectors")
    if dim not in _ANGULAR_KINDS:
        raise ValueError(f'directions with {dim} components have no angles; use form="vectors"')
    return Coordinates(_ANGULAR_KINDS[dim], form, signed=dim == 3)
