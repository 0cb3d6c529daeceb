"""Colours, axes and wording shared by all figures."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex, to_rgb, to_rgba
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patheffects import withStroke
from matplotlib.text import Text

# Okabe and Ito's and Paul Tol's colours for colour-blind readers, ordered so that the first tints
# differ most under each kind of colour blindness. Nobody tells twenty apart, so cells are also
# numbered. Black and vermilion are left out, since they stand for predictions and responses.
_PALETTE = (
    *("#56B4E9", "#E69F00", "#332288", "#117733", "#882255", "#DDCC77", "#009E73"),
    *("#99DDFF", "#999933", "#AA4499", "#FFAABB", "#CC79A7", "#BBCC33", "#CC6677"),
    *("#0072B2", "#EE8866", "#F0E442", "#44BB99", "#88CCEE", "#44AA99"),
)
_LINES = ("#000000", "#4477AA", "#EE6677", "#CCBB44", "#66CCEE", "#228833", "#AA3377", "#BBBBBB")
COVARIATE, RESPONSE, PREDICTION = "#555555", "#D55E00", "#000000"
GUIDE = "#666666"
TINT = 0.45  # The opacity of a cell's colour.
# The fill and the edge of an outer and an inner predictive region.
NESTED_REGIONS = (
    (to_rgba(PREDICTION, 0.06), {"linewidth": 0.9, "linestyle": "dashed"}),
    (to_rgba(PREDICTION, 0.11), {"linewidth": 1.1, "linestyle": "solid"}),
)
OUTLINED: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.6}
HALO = [withStroke(linewidth=2, foreground="white", alpha=0.8)]


def color(index: int) -> str:
    """The colour of a cell."""
    return _PALETTE[index % len(_PALETTE)]


def line_color(index: int) -> str:
    """The colour of a chain, or of a curve that is compared with others. No cell has it."""
    return _LINES[index % len(_LINES)]


def ink(cell: int) -> str:
    """A cell's colour, dark enough for thin marks on its own tint."""
    rgb = np.array(to_rgb(color(cell)))
    return to_hex(tuple(rgb * min(0.9, 0.38 / (rgb @ [0.3, 0.59, 0.11]))))


def number(ax: Axes, left: float, up: float, cell: int) -> Text:
    """Write a cell's number in a ring of its colour."""
    ring = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": ink(cell), "lw": 1.0}
    text = ax.text(left, up, str(cell), size="x-small", weight="bold", ha="center", va="center")
    text.set(bbox=ring, zorder=3.45, clip_on=True, gid="number")
    return text


def nested_levels(level: float) -> list[float]:
    """The levels of the outer region and, if it fits inside, the inner one."""
    return [level, 0.5] if level > 0.5 else [level]


def headline(ax: Axes, move: float, miss: float, pad: float = 6) -> None:
    """Title a figure with the median move and miss of the fitted pairs."""
    title = f"A typical pair moves {angle(move)}, and the fit misses it by {angle(miss)}"
    ax.set_title(title, size="medium", weight="bold", pad=pad)


def angle(radians: float) -> str:
    """An angle in degrees, to two digits."""
    return f"{np.format_float_positional(np.degrees(radians), 2, fractional=False, trim='-')}°"


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4.0)) -> Axes:
    """The given axes, or those of a new figure of `size` inches."""
    if ax is None:
        layout = ConstrainedLayoutEngine(compress=True, w_pad=0.1, h_pad=0.08)
        return plt.subplots(figsize=size, layout=layout)[1]
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise TypeError(
            f"ax must be one ordinary matplotlib Axes, as from plt.subplots(), not {type(ax)}"
        )
    return ax


def erase(ax: Axes, gid: str) -> None:
    """Remove the artists of one kind, which are about to be drawn anew."""
    for artist in ax.get_children():
        if artist.get_gid() == gid:
            artist.remove()


def colorbar(ax: Axes, mappable: ScalarMappable, label: str) -> None:
    """A colour scale as tall as the axes, whatever their aspect."""
    ax.figure.colorbar(mappable, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label=label)


def percent(level: float) -> str:
    """0.99 as '99%'."""
    return f"{100 * level:g}%"


def degrees(clockwise: bool) -> str:
    """The unit of an angle on the circle, in the sense of the fitted table."""
    return "degrees clockwise" if clockwise else "degrees"
