"""One number of the response, over the covariates: a heading, or a coordinate."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import ArrayLike

from otsos._checks import as_count
from otsos._posterior.posterior import Posterior
from otsos.plot import _legend, _style
from otsos.plot._inputs import check_dimension, check_fit
from otsos.plot._maps import open_map
from otsos.plot._membership import Support
from otsos.plot._projections import View
from otsos.plot._shapes import between, on_circle
from otsos.plot._style import PREDICTION, RESPONSE

_PIXELS = 110


def surface(
    posterior: Posterior,
    coordinate: int = 0,
    *,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predicted heading or number over the covariates, with the fitted responses.

    On the ordinary sphere both are colours, and the prediction fades away from the data. On the
    circle they are drawn against the covariate's angle.

    Parameters
    ----------
    posterior
        A fit whose covariates lie on the circle or the ordinary sphere.
    coordinate
        Which of the response's to draw, from 0. A response on the circle is drawn as its angle.
    view, center, coastlines, ax
        As in `basemap`.
    """
    posterior = check_fit(posterior)
    check_dimension("surface", posterior.x.shape[1], (2, 3))
    x, space = posterior.x, posterior._space
    if as_count("coordinate", coordinate, 0) >= space.dim:
        raise ValueError(f"coordinate is {coordinate}, but a response has {space.dim}, from 0")
    is_angle = space.is_sphere and space.dim == 2
    which = f", coordinate {coordinate}" if space.dim > 1 else ""
    label = "Response (degrees)" if is_angle else f"Response{which}"

    def number(y: Float[np.ndarray, "m *q"]) -> Float[np.ndarray, " m"]:
        y = y.reshape(len(y), -1)
        return np.angle(y @ [1, 1j], deg=True) if is_angle else y[:, coordinate]

    observed = number(posterior.y)
    if x.shape[1] == 2:
        ax, angles = _style.axes(ax), np.linspace(-np.pi, np.pi, 721)
        curve = number(posterior.predict(on_circle(angles)))
        covariates = np.angle(x @ [1, 1j], deg=True)
        ax.scatter(covariates, observed, 7, RESPONSE, lw=0, label="Fitted pair")
        ax.plot(np.degrees(angles), curve, color=PREDICTION, label="Prediction")
        ax.set(xlabel="Covariate (degrees)", ylabel=label, xmargin=0)
        _legend.legend(ax)
        return ax
    limits = (-180, 180) if is_angle else np.quantile(observed, [0.01, 0.99])
    colors = ScalarMappable(Normalize(*limits), "twilight" if is_angle else "viridis")
    chart = open_map(ax, x, view, center, coastlines)
    plane, places = chart.mesh(between(chart.limits, _PIXELS))
    near = Support(x)(places) * chart.projection.holds(plane).ravel()
    pixels = np.zeros((len(places), 4))
    pixels[near > 0] = colors.to_rgba(number(posterior.predict(places[near > 0])))
    pixels[:, 3] = near
    edges: Any = {"extent": tuple(chart.limits.T.ravel()), "aspect": chart.ax.get_aspect()}
    image = pixels.reshape(*plane.shape[:2], 4)
    chart.ax.imshow(image, origin="lower", interpolation="bilinear", zorder=0.5, **edges)
    size, fills = np.clip(6000 / len(x), 4, 24), colors.to_rgba(observed)
    chart.dots(x, s=size, color=fills, edgecolors="black", linewidths=0.3, label="Fitted response")
    _style.colorbar(chart.ax, colors, label)
    return chart.finish()
