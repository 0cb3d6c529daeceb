"""The progress bar."""

import sys
from typing import Any

from tqdm.auto import tqdm


class Progress:
    """A bar on a terminal or in a notebook; where output goes to a file, a plain line a stage."""

    def __init__(self, enabled: bool) -> None:
        self._enabled, self._bar, self._stage = enabled, None, ""
        self._live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

    def show(self, stage: str, done: int = 0, total: int | None = None) -> None:
        """Report that `done` of a stage's `total` sweeps are behind each chain."""
        if not self._enabled:
            return
        if stage != self._stage:
            self.close()
            self._stage = stage
            if self._live:
                layout = None if total else "{desc}"
                self._bar = tqdm(
                    desc=stage,
                    initial=done,
                    total=total,
                    unit="sweep",
                    leave=False,
                    bar_format=layout,
                )
            else:
                print(f"otsos: {stage}", file=sys.stderr, flush=True)
        bar: Any = self._bar
        if bar is not None and total:
            bar.total = total
            bar.update(done - bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
