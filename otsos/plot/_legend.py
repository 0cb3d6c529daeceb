"""Legends below the axes, where they hide no data."""

import math
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.legend import Legend
from matplotlib.legend_handler import HandlerBase
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch, Rectangle
from matplotlib.transforms import offset_copy

from otsos.plot import _style

_ROW_POINTS = 13.5
_CELLS_IN_A_ROW = 8


class _Arrow(Line2D):
    """An empty line that the legend shows as an arrow."""


class _Fading(Line2D):
    """An empty line that the legend shows as a fading colour."""


class _Handler(HandlerBase):
    def create_artists(  # type: ignore[override]
        self,
        _legend: Legend,
        handle: Line2D,
        _x: float,
        _y: float,
        width: float,
        height: float,
        *_: Any,
    ) -> list[Artist]:
        color, line = handle.get_color(), handle.get_linewidth()
        if isinstance(handle, _Arrow):
            ends = (0, height / 2), (width, height / 2)
            style = {"shrinkA": 0, "shrinkB": 0, "mutation_scale": 4 + 5 * line}
            return [FancyArrowPatch(*ends, arrowstyle="-|>", color=color, lw=line, **style)]  # type: ignore[arg-type]
        tints = [to_rgba(color, _style.TINT * (1 - step / 8)) for step in range(8)]
        return [
            Rectangle((step * width / 8, 0), width / 8, height, fc=tint, lw=0)
            for step, tint in enumerate(tints)
        ]


def key_arrow(ax: Axes, color: str, width: float, label: str) -> None:
    """Explain a kind of arrow."""
    ax.add_line(_Arrow([], [], color=color, linewidth=width, label=label))


def scaled(name: str, scale: float) -> str:
    """A legend's entry for marks that are drawn at `scale` times their size."""
    size = "true size" if scale == 1 else f"drawn \N{MULTIPLICATION SIGN} {scale:g}"
    return f"{name} ({size})"


def key_regions(ax: Axes, levels: list[float], meaning: str) -> None:
    """Explain nested predictive regions."""
    for level, (fill, line) in reversed(list(zip(levels, _style.NESTED_REGIONS, strict=False))):
        label = f"{_style.percent(level)} {meaning}"
        ax.add_artist(Rectangle((0, 0), 0, 0, fc=fill, ec=_style.PREDICTION, label=label, **line))  # type: ignore[arg-type]


def key_fading(ax: Axes, label: str) -> None:
    """Explain the wash of the cells."""
    ax.add_line(_Fading([], [], color=_style.color(0), label=label))


def legend(ax: Axes, drop: float = 34, columns: int = 3, cells: int = 0) -> float:
    """List each label once, `drop` points below the axes, and then the colours of `cells` cells.

    Returns the height of both, in points.
    """
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    _style.erase(ax, "colours")
    height = math.ceil(len(entries) / columns) * _ROW_POINTS
    if entries:
        handlers = dict.fromkeys((_Arrow, _Fading), _Handler())
        placed = _below(ax, drop, len(entries), columns)
        ax.legend(list(entries.values()), list(entries), handler_map=handlers, **placed)
    if cells:
        swatches = [
            Patch(fc=to_rgba(_style.color(c), _style.TINT), ec=_style.ink(c)) for c in range(cells)
        ]
        placed = _below(ax, drop + height + 2, cells, _CELLS_IN_A_ROW)
        names = [f"Cell {cell}" for cell in range(cells)]
        colours = Legend(ax, swatches, names, handlelength=1.1, handletextpad=0.5, **placed)
        ax.add_artist(colours).set(gid="colours", clip_on=False)
    return height + math.ceil(cells / _CELLS_IN_A_ROW) * _ROW_POINTS


def _below(ax: Axes, drop: float, count: int, columns: int) -> dict[str, Any]:
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": offset_copy(ax.transAxes, ax.figure.figure, y=-drop, units="points"),
        "ncols": math.ceil(count / math.ceil(count / columns)),
        "frameon": False,
        "fontsize": "small",
        "columnspacing": 1.2,
    }
