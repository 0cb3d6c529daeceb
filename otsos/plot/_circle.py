"""A fit on the circle, unrolled: the response's angle against the covariate's."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MultipleLocator

from otsos._checks import as_number
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.evaluator import typical_inputs
from otsos.plot import _legend, _style
from otsos.plot._cells import draw_wash
from otsos.plot._inputs import check_posterior, fitted_rows
from otsos.plot._membership import Support, pair_labels, shares_near_data
from otsos.plot._shapes import on_circle
from otsos.plot._style import PREDICTION, RESPONSE

_NUM_ANGLES = 361
_STRIP = 26  # The height of the strip of cells, in degrees of the response.
_JUMP = 30.0  # Degrees between neighbouring predictions beyond which the curve is broken.
# Degrees from the prediction at which the density is taken: closely near it, for narrow noise.
_OFFSETS = 180 * np.linspace(-1, 1, 511) ** 3


def circle(posterior: Posterior, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """Draw the pairs, the predicted angle and its predictive regions, below the cells.

    Both axes wrap: what leaves at one edge comes back at the opposite one.

    Parameters
    ----------
    posterior
        A fit on the circle.
    level
        The probability of the outer region. The inner one holds 50%, if that is less.
    ax
        Where to draw; a new figure by default.
    """
    posterior = check_posterior("circle", posterior, 2)
    levels = _style.nested_levels(as_number("level", level, 0, 1))
    left, bottom = _origin(posterior.x), _origin(posterior.y)
    angles = left + np.linspace(0, 360, _NUM_ANGLES)
    x = on_circle(np.radians(angles))
    mean = np.unwrap(_degrees(posterior.predict(x), bottom), period=360)
    titled, ax = ax is None, _style.axes(ax, (5.8, 6.6))
    data = _degrees(posterior.x, left), _degrees(posterior.y, bottom)
    ax.scatter(*data, s=7, color=RESPONSE, linewidths=0, zorder=2, label="Fitted pair")
    turns = np.floor((np.r_[mean - 180, mean + 180] - bottom) / 360)
    shifts = 360 * np.arange(turns.min(), turns.max() + 1)
    breaks = np.flatnonzero(np.abs(np.diff(mean)) > _JUMP) + 1
    copies = (np.column_stack([angles, mean - shift]) for shift in shifts)
    curves = [piece for copy in copies for piece in np.split(copy, breaks)]
    lines = LineCollection(curves, color=PREDICTION, lw=1.8, zorder=3, label="Prediction")
    ax.add_collection(lines).set_gid("prediction")
    _draw_regions(ax, posterior, angles[::2], mean[::2], shifts, levels)
    ax.set(xlim=(left, left + 360), ylim=(bottom, bottom + 360), aspect=1)
    count = _draw_cells(ax, posterior, left, bottom)
    units = _style.degrees(posterior._clockwise)
    ax.set(xlabel=f"Covariate ({units})", ylabel=f"Response ({units})")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MultipleLocator(90))
        if posterior._clockwise:  # Bearings are never negative.
            axis.set_major_formatter(lambda angle, _: f"{angle % 360:g}")
    if titled:
        _style.headline(ax, *fitted_rows(posterior).move_and_miss(posterior), pad=33)
    _legend.legend(ax, columns=2, cells=count)
    return ax


def _draw_regions(
    ax: Axes,
    posterior: Posterior,
    angles: Float[np.ndarray, " m"],
    mean: Float[np.ndarray, " m"],
    shifts: Float[np.ndarray, " turn"],
    levels: list[float],
) -> None:
    """Contour the density on a mesh that follows the prediction, once for each turn in view."""
    responses = mean + _OFFSETS[:, None]
    x, y = on_circle(np.radians(angles)), on_circle(np.radians(responses))
    batches = posterior._thinned().at(typical_inputs(posterior, x))
    logs = np.hstack([b.log_predictive(y[:, b.rows]) for b in batches])
    across = np.broadcast_to(angles, responses.shape)
    for level, (fill, line) in zip(levels, _style.NESTED_REGIONS, strict=False):
        if (excess := logs - _log_thresholds(logs, level)).max() > 0:
            for shift in shifts:
                mesh = across, responses - shift, excess
                ax.contourf(*mesh, [0, np.inf], colors=[fill]).set_gid(f"region {level:g}")
                ax.contour(*mesh, [0], colors=PREDICTION).set(**line)
    _legend.key_regions(ax, levels, "chance to lie inside")


def _log_thresholds(logs: Float[np.ndarray, "offset m"], level: float) -> Float[np.ndarray, " m"]:
    """The height above which each column holds `level`. On a circle, summing beats simulating."""
    order = np.argsort(-logs, axis=0)
    heights = np.take_along_axis(logs, order, axis=0)
    masses = np.cumsum(np.exp(heights - heights[0]) * np.gradient(_OFFSETS)[order], axis=0)
    columns = zip(masses.T, heights.T, strict=True)
    return np.array([np.interp(level * mass[-1], mass, height) for mass, height in columns])


def _draw_cells(ax: Axes, posterior: Posterior, left: float, bottom: float) -> int:
    """Show the cells in a strip above the axes. Returns how many have a colour."""
    x = on_circle(np.radians(left + np.arange(0.25, 360, 0.5)))
    near = Support(posterior.x)(x)
    shares = shares_near_data(posterior, x, near)
    pixels, middles = shares[None], np.full(shares.shape, 0.5)
    if posterior.settings.soft:
        # Stacked shares show a cell even if it is never the largest.
        tops, heights = shares.cumsum(axis=1), np.linspace(0.01, 0.99, 50)[:, None, None]
        pixels, middles = 1.0 * ((tops - shares <= heights) & (heights < tops)), tops - shares / 2
    corners = np.array([[left, bottom + 362], [left + 360, bottom + 362 + _STRIP]])
    draw_wash(ax, corners, pixels, near[None], mixing=False).set_clip_on(False)
    covariates, labels = _degrees(posterior.x, left), pair_labels(posterior)
    for cell in np.unique(labels[(labels >= 0) & (labels < shares.shape[1])]).tolist():
        middle = float(np.quantile(covariates[labels == cell], 0.5, method="nearest"))
        height = middles[min(int(2 * (middle - left)), len(x) - 1), cell]
        _style.number(ax, middle, bottom + 362 + _STRIP * height, cell).set_clip_on(False)
    return shares.shape[1]


def _origin(points: Float[np.ndarray, "n 2"]) -> float:
    """Start an axis at 0 or -180 degrees, whichever cuts through fewer of the points."""
    return -180.0 if np.sum(points[:, 0] > 0.8) > np.sum(points[:, 0] < -0.8) else 0.0


def _degrees(points: Float[np.ndarray, "n 2"], origin: float) -> Float[np.ndarray, " n"]:
    return (np.angle(points @ [1, 1j], deg=True) - origin) % 360 + origin
