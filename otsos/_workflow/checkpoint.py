"""Save a fit as it goes, and resume it only if it is the same fit."""

import dataclasses
import os
import time
from pathlib import Path

import jax
import numpy as np

from otsos._posterior.posterior import Posterior, load
from otsos._workflow.run import Plan, Run, collect, restore

_SECONDS = 5.0
_WORK_PER_SAVE = 20  # Saving takes at most one part in this many of the time.


class Checkpoint:
    """Remembers the latest state, and writes it now and then. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._path = None if path is None else Path(path)
        self._unsaved: Run | None = None
        self._due = 0.0
        if self._path is not None and not self._path.parent.is_dir():
            raise ValueError(
                f"checkpoint is in {self._path.parent}, which is not a folder; make it"
            )

    def resume(self, blank: Posterior, plan: Plan, num_draws: int) -> Run | None:
        """The saved run, if there is one. `blank` is the fit that was asked for, with no draws."""
        if self._path is None or not self._path.exists():
            return None
        run = restore(load(self._path))
        saved, wanted = _identity(run.posterior, run.plan), _identity(blank, plan)
        if changed := [name for name in wanted if not np.array_equal(saved[name], wanted[name])]:
            raise ValueError(
                f"checkpoint {self._path} holds a fit that differs in {', '.join(changed)}; "
                "repeat its arguments to resume, or choose another path"
            )
        if run.num_draws > num_draws:
            raise ValueError(
                f"checkpoint {self._path} already holds {run.num_draws} draws, more than "
                f"num_draws={num_draws}; raise num_draws, or open it with otsos.load"
            )
        return run

    def observe(self, run: Run) -> None:
        """Note a new state, and save it if it is time."""
        self._unsaved = run
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Save the latest state now."""
        if self._path is None or self._unsaved is None or jax.process_index() > 0:
            return
        start = time.monotonic()
        collect(self._unsaved).save(self._path)
        self._unsaved, now = None, time.monotonic()
        self._due = now + max(_SECONDS, _WORK_PER_SAVE * (now - start))


def _identity(posterior: Posterior, plan: Plan) -> dict[str, object]:
    settings = {
        f.name: getattr(posterior.settings, f.name) for f in dataclasses.fields(posterior.settings)
    }
    return settings | {
        "x": posterior.x,
        "y": posterior.y,
        "num_warmup": plan.num_warmup,
        "thin": plan.thin,
        "num_chains": len(posterior.stats.log_likelihood),
        "init": posterior._sampler_state.get("init_digest"),
    }
