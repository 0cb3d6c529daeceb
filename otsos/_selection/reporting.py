"""What the tools that fit and compare share: a first answer, tables and held-back warnings."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from otsos._backend.progress import Progress
from otsos._fit.request import Request
from otsos._posterior.predict.metrics import angle_between
from otsos._selection.baselines.global_maps import best_rotation


def rotation_miss(request: Request) -> float:
    """The mean angle between the responses and the best single rotation's predictions."""
    x, y = request.x, request.y
    return float(angle_between(x @ best_rotation(y.T @ x).T, y).mean())


def announce(request: Request) -> None:
    """Give a new fit's first answer while the rest compiles."""
    resumed = request.checkpoint is not None and request.checkpoint.exists()
    if request.progress and not resumed and request.settings.response_shape is None:
        move = np.degrees(angle_between(request.x, request.y).mean())
        miss = np.degrees(rotation_miss(request))
        Progress(True).say(
            f"pairs move {move:.3g} degrees on average; one rotation misses by {miss:.3g}"
        )


def standard_error(values: Float[np.ndarray, " n"]) -> float:
    """Standard error of the mean; NaN for a single value."""
    return float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.nan


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Align the first column left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def scores_note(count: int) -> str:
    """How to read a table of held-out scores."""
    return f"{count} held-out pairs. Errors are in radians; a higher log score is better."


@contextlib.contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings, so that many fits need not each repeat the same one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield caught


def is_tie(shortfall: ArrayLike, error: ArrayLike) -> Bool[np.ndarray, "*batch"]:
    """Whether a total log score is within one standard error of the best, or within 4.

    An empty cell costs nothing, so without that margin Monte Carlo noise would choose.
    """
    return np.less_equal(shortfall, np.fmax(4.0, error))
