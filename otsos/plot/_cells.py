"""Maps of cells: a given tessellation, a fit's partition, and its uncertainty."""

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike

from otsos._posterior.posterior import Posterior
from otsos._posterior.summarise.tessellation import Tessellation, representative_cells
from otsos.plot import _legend, _style
from otsos.plot._inputs import as_places, check_dimension, check_fit
from otsos.plot._maps import EQUATOR, Map, open_map
from otsos.plot._membership import Numbering, Support
from otsos.plot._projections import View
from otsos.plot._shapes import Planar, Points

BOUNDARY = "#333333"


def tessellation(
    atoms: ArrayLike,
    potentials: ArrayLike | None = None,
    *,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cells of given atoms over the whole sphere, numbered by row.

    Parameters
    ----------
    atoms
        Unit vectors, one a cell.
    potentials
        One number an atom, for Laguerre cells; a larger one widens its cell. Without them the
        cells are Voronoi cells.
    view, center, coastlines, ax
        As in `basemap`, but axes that already hold a map keep their limits.
    """
    atoms = as_places("tessellation", "atoms", atoms)
    values = np.zeros(len(atoms)) if potentials is None else np.asarray(potentials, float)
    if values.shape != (len(atoms),) or not np.isfinite(values).all():
        raise ValueError(f"potentials must be {len(atoms)} finite numbers, one for each atom")
    # The equator asks for the whole sphere without moving the atoms' mean, which a globe faces.
    chart = open_map(ax, np.vstack([atoms, EQUATOR]), view, center, coastlines, widen=False)
    _draw_cells(chart, Numbering(Tessellation(atoms, values), len(atoms)), filled=True)
    colors = [_style.color(cell) for cell in range(len(atoms))]
    chart.dots(atoms, s=40, color=colors, edgecolors="black", linewidths=0.8)
    chart.ax.plot([], [], "o", mfc="white", mec="black", label="Atom")
    return chart.finish()


def partition(
    posterior: Posterior,
    *,
    points: bool = True,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the representative partition, with cells numbered as by `Posterior.cells`.

    A cell that holds no training covariate is only outlined.

    Parameters
    ----------
    posterior
        A fit on the ordinary sphere.
    points
        Whether to mark the training covariates, in their cells' colours.
    view, center, coastlines, ax
        As in `basemap`.
    """
    posterior = check_fit(posterior)
    check_dimension("partition", posterior.x.shape[1], (3,))
    chart = open_map(ax, posterior.x, view, center, coastlines)
    _draw_cells(chart, _fitted_cells(posterior), filled=True)
    if points:
        colors = [_style.color(cell) for cell in posterior.cells(posterior.x)]
        size = np.clip(6000 / len(colors), 2, 16)
        chart.dots(posterior.x, s=size, color=colors, zorder=1.7, gid="covariates")
        chart.ax.plot([], [], ".", color=_style.GUIDE, label="Training covariate")
    return chart.finish()


def uncertainty(
    posterior: Posterior,
    *,
    points: bool = True,
    view: View = "auto",
    center: ArrayLike | None = None,
    coastlines: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Shade each place by the probability that it lies in another cell than the one drawn.

    That is one minus `Posterior.cell_certainty`. The arguments are as in `partition`.
    """
    posterior = check_fit(posterior)
    check_dimension("uncertainty", posterior.x.shape[1], (3,))
    chart = open_map(ax, posterior.x, view, center, coastlines)
    plane, places = chart.grid(130, 37)
    doubt = 1 - posterior.cell_certainty(places)
    # The darkest purples are left out, so that black marks stay visible.
    shades = colormaps["Purples"](np.linspace(0, 0.8, 10))
    levels = np.linspace(0, 1, 11)
    field = chart.contour(plane, doubt, levels, colors=shades, zorder=0.4)
    _style.colorbar(chart.ax, field, "Probability of another cell")
    _draw_cells(chart, _fitted_cells(posterior), filled=False)
    if points:
        size = np.clip(2500 / len(posterior.x), 1, 10)
        chart.dots(posterior.x, s=size, color=_style.COVARIATE, alpha=0.6, zorder=1.7)
        chart.ax.plot([], [], ".", color=_style.COVARIATE, label="Training covariate")
    return chart.finish()


def _fitted_cells(posterior: Posterior) -> Numbering:
    """The representative cells, of which those that hold a covariate are numbered."""
    chosen = posterior._representative
    cells = representative_cells(posterior, chosen)
    return Numbering(cells, chosen.num_occupied, Support(posterior.x))


def cell_margins(cells: Tessellation, places: Points) -> dict[int, Float[np.ndarray, " m"]]:
    """The margin by which each cell wins, whose zero is its smooth, exact boundary.

    Cells that win none of the places are left out.
    """
    scores = cells.scores(places)
    winners = scores.argmin(axis=0)
    # A last, losing row gives a lone cell a runner-up.
    best, second = np.partition(np.vstack([scores, scores.max(axis=0) + 1]), 1, axis=0)[:2]
    return {
        cell: np.where(winners == cell, second, best) - scores[cell]
        for cell in np.unique(winners).tolist()
    }


def _draw_cells(chart: Map, numbering: Numbering, *, filled: bool) -> None:
    """Outline every cell. Only the numbered ones get a colour."""
    plane, places = chart.grid(200, 121)
    margins = cell_margins(numbering.cells, places)
    for cell, margin in margins.items():
        if filled and cell < numbering.named:
            tint = [to_rgba(_style.color(cell), _style.TINT)]
            fill = chart.contour(plane, margin, [-1e-300, np.inf], colors=tint)
            fill.set(zorder=0.5, gid=f"cell {cell}")
        if margin.min() < 0 < margin.max():
            chart.contour(plane, margin, [0], colors=BOUNDARY, linewidths=0.7, zorder=1.65)
    if len(margins) > 1:
        chart.ax.plot([], [], color=BOUNDARY, linewidth=0.7, label="Cell boundary")
    chart.numbering = numbering


def draw_wash(
    ax: Axes,
    corners: Planar,
    shares: Float[np.ndarray, "row column label"],
    support: Float[np.ndarray, "row column"],
    mixing: bool,
) -> AxesImage:
    """Paint the box between `corners`, paler where there are no data or a cell is unsure."""
    # Cubes keep a sure cell at full strength and leave an even split at a quarter, so that a
    # blend of two colours is too pale to be taken for a third cell.
    weights = shares**3
    strength = weights.sum(axis=-1, keepdims=True)
    colors = to_rgba_array([_style.color(cell) for cell in range(shares.shape[-1])])[:, :3]
    blend = np.where(strength > 0, weights @ colors / np.maximum(strength, 1e-300), 1)
    if mixing:  # Cells that mix may do so everywhere, and must not vanish for that.
        strength = np.sqrt(strength)
    image = AxesImage(ax, extent=tuple(corners.T.ravel()), origin="lower", interpolation="bilinear")
    image.set_data(np.dstack([blend, _style.TINT * strength[..., 0] * support]).clip(0, 1))
    image.set(zorder=0.5, gid="cell wash")
    ax.add_image(image)
    _legend.key_fading(ax, f"Paler: {'cells mix' if mixing else 'cell unsure'}, or no data")
    return image
