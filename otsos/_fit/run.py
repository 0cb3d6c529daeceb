"""A fit in progress: its state, and its form as a `Posterior`."""

import dataclasses
import enum
import json
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from otsos._fit.draws import lengthened
from otsos._fit.families import family_of
from otsos._fit.migration import migrated
from otsos._fit.request import Lengths
from otsos._geometry.arrays import Leaf
from otsos._mcmc.chains import Engine, blank_memory
from otsos._mcmc.sweep import Chain, Record
from otsos._posterior.diagnose.diagnostics import Diagnostics
from otsos._posterior.posterior import Posterior


class Phase(enum.StrEnum):
    """What the chains do next. Taking up tempering leads back to warm-up."""

    WARM_UP = "warm-up"  # Moves adapt, and the thinning is not yet known.
    SAMPLING = "sampling"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """Everything needed to go on as if never interrupted."""

    posterior: Posterior  # With the draws up to the last call of `collect`.
    records: tuple[Record, ...] = ()  # Draws since then.
    chains: Chain
    # The names of the arrays in each move's memory. Without them, those are in today's order.
    memory_fields: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    lengths: Lengths
    phase: Phase
    pilot: Float[np.ndarray, "chain draw series"]  # The current round of warm-up.
    tempered: bool
    single_precision: bool  # For the pairs. A resumed fit must round as it began.
    init_digest: UInt8[np.ndarray, " 32"]
    diagnostics: Diagnostics | None = None  # Of exactly these draws, if at hand. It is not saved.

    @property
    def num_draws(self) -> int:
        kept = self.posterior.stats.log_likelihood.shape[1]
        return kept + sum(record.log_likelihood.shape[1] for record in self.records)

    @property
    def num_sweeps(self) -> int:
        return int(self.chains.num_sweeps[0])


def _under(folder: str, values: dict[str, Any]) -> dict[str, Any]:
    return {f"{folder}/{name}": value for name, value in values.items() if value is not None}


def _within(folder: str, state: dict[str, Any]) -> dict[str, Any]:
    start = f"{folder}/"
    return {name[len(start) :]: value for name, value in state.items() if name.startswith(start)}


def collect(run: Run) -> Posterior:
    """The draws so far, with the state from which `restore` goes on."""
    chains = run.chains
    state = {
        **_under("position", chains.params._asdict()),
        **_under("log_step", chains.log_steps),
        **_under("given", run.lengths._asdict()),
        "key": chains.key,
        "num_sweeps": chains.num_sweeps,
        "phase": run.phase.value,
        "pilot": run.pilot,
        "tempered": run.tempered,
        "single_precision": run.single_precision,
        "init_digest": run.init_digest,
    }
    for move, values in chains.memory.items():
        fields = run.memory_fields.get(move, range(len(values)))
        for field, value in zip(fields, values, strict=True):
            state[f"memory/{json.dumps([move, field])}"] = value  # Names may hold any character.
    arrays = {name: np.asarray(value) for name, value in state.items()}
    return dataclasses.replace(lengthened(run.posterior, run.records), _sampler_state=arrays)


def restore(posterior: Posterior) -> Run:
    """Inverse of `collect`."""
    state = migrated(posterior._sampler_state, posterior.settings.sampler)
    if "phase" not in state:
        raise ValueError("this posterior holds no sampler state; only a result of fit can go on")
    fields = _within("position", state)
    memory: dict[str, Any] = {}
    memory_fields: dict[str, list[str]] = {}
    for name, value in _within("memory", state).items():
        move, field = json.loads(name)
        memory.setdefault(move, []).append(value)
        if isinstance(field, str):
            memory_fields.setdefault(move, []).append(field)
    kind = family_of(posterior.settings).position
    position = kind._make(fields.get(name) for name in kind._fields)
    steps = _within("log_step", state)
    return Run(
        posterior=posterior,
        chains=Chain(position, steps, memory, state["key"], state["num_sweeps"]),
        memory_fields=memory_fields,
        lengths=Lengths(**{name: int(value) for name, value in _within("given", state).items()}),
        phase=Phase(str(state["phase"])),
        pilot=state["pilot"],
        tempered=bool(state["tempered"]),
        single_precision=bool(state["single_precision"]),
        init_digest=state["init_digest"],
    )


def _padded_as(saved: Leaf, blank: np.ndarray) -> Leaf:
    """An array with a row for each pair may have been saved with less padding than today's."""
    return saved if saved.ndim < 2 else saved[:, np.arange(blank.shape[1]) % saved.shape[1]]


def with_moves(run: Run, engine: Engine) -> Run:
    """The run, ready for the engine's moves as they are today, whichever release began it.

    A new move starts at its first step size, and a new field of a move's memory at zero.
    """
    chains, stats = run.chains, run.posterior.stats
    steps: dict[str, Any] = {
        move.name: np.full(len(chains.key), np.log(move.tuning.initial))
        for move in engine.sampler
        if move.tuning and move.name not in chains.log_steps
    }
    untried = dict.fromkeys(steps, np.full(stats.log_likelihood.shape, np.nan))
    stats = dataclasses.replace(stats, acceptance=stats.acceptance | untried)
    blanks = blank_memory(chains, engine)
    memory: dict[str, Any] = {}
    for move, blank in blanks.items():
        saved = dict(zip(run.memory_fields.get(move, blank), chains.memory[move], strict=False))
        memory[move] = [_padded_as(saved.get(name, zeros), zeros) for name, zeros in blank.items()]
    return dataclasses.replace(
        run,
        posterior=dataclasses.replace(run.posterior, stats=stats),
        chains=chains._replace(log_steps=chains.log_steps | steps, memory=memory),
        memory_fields={move: list(blank) for move, blank in blanks.items()},
    )
