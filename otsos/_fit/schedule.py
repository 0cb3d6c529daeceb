"""Warm up, sample, and go on for as long as `effort.py` advises."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from otsos._backend.devices import is_distributed
from otsos._backend.keys import derived_words
from otsos._backend.progress import Progress
from otsos._fit import draws, effort
from otsos._fit.families import family_of
from otsos._fit.run import Phase, Run, collect, with_moves
from otsos._mcmc.chains import Engine, compile_sampler, run_chains, start_chains
from otsos._mcmc.sweep import BUFFER
from otsos._posterior.diagnose import mixing

_CHUNK_SECONDS = 1.0  # Between chances to show progress or stop. It does not change the draws.
_FIRST_ROUND_END = effort.SETTLING_SWEEPS + effort.ROUND_DRAWS
_FEWEST_TRIAL_DRAWS = 48  # Fewer could not show that chains agree, however long they ran.


class _Round(NamedTuple):
    """A stretch of warm-up."""

    end: int  # The sweep.
    thin: int = 1
    probed: bool = False  # Whether its draws are looked at, to judge the chains.


def _current_round(run: Run, may_temper: bool) -> _Round:
    length, given_thin = run.lengths
    # A long warm-up of a given length begins as an automatic one, to see if tempering is needed.
    if length is None or (may_temper and length >= 2 * _FIRST_ROUND_END > 2 * run.num_sweeps):
        start, thin, count = effort.SETTLING_SWEEPS, 1, effort.ROUND_DRAWS
        while run.num_sweeps >= start + thin * count:
            start, thin = start + thin * count, 2 * thin
    else:
        # One round, over the second half, serves to choose the thinning.
        count = min(length // 2, effort.ROUND_DRAWS) if given_thin is None else 0
        thin = max(length // 2 // effort.ROUND_DRAWS, 1)
        start = length - count * thin
    if run.num_sweeps < start or not count:
        return _Round(start)
    return _Round(start + thin * count, thin, probed=True)


def _start_tempering(run: Run, tempered: Engine) -> Run:
    """Add the ladder, drop any draws, and go back to the first round of warm-up with new keys."""
    old = run.chains
    chains = start_chains(old.params, np.array([derived_words(key) for key in old.key]), tempered)
    chains = chains._replace(
        log_steps=old.log_steps, num_sweeps=chains.num_sweeps + effort.SETTLING_SWEEPS
    )
    run = dataclasses.replace(
        run,
        posterior=draws.emptied(run.posterior),
        records=(),
        chains=chains,
        phase=Phase.WARM_UP,
        pilot=run.pilot[:, :0],
        tempered=True,
    )
    return with_moves(run, tempered)


def _warm_up(run: Run, engine: Engine, tempered: Engine | None, max_sweeps: int) -> Run:
    """Some sweeps of the current round, and at its end what follows from it."""
    fit, (end, thin, probed) = run.posterior, _current_round(run, tempered is not None)
    count = min((end - run.num_sweeps) // thin, max(max_sweeps // thin, 1), BUFFER)
    chains, records = run_chains(run.chains, engine, count, thin, True)
    pilot, goal = run.pilot, family_of(fit.settings).goal
    if probed:
        series = effort.probe(draws.with_records(fit, records))
        pilot = np.concatenate([pilot, series], axis=1) if pilot.size else series
    run = dataclasses.replace(run, chains=chains, pilot=pilot)
    last = end == run.lengths.num_warmup
    if run.num_sweeps < end or not (probed or last):
        return run
    if tempered and end == _FIRST_ROUND_END and not last and effort.needs_tempering(pilot, goal):
        return _start_tempering(run, tempered)
    limit, informed = effort.largest_thin(fit, engine.sampler, goal), pilot.shape[1] >= 8
    patience = effort.PATIENCE[fit.settings.effort]
    chosen, enough = (
        effort.choose_thin(pilot, thin, limit, goal, patience) if informed else (1, True)
    )
    run = dataclasses.replace(run, pilot=pilot[:, :0])
    if not (last or (enough and run.lengths.num_warmup is None)):
        return run
    settings = dataclasses.replace(fit.settings, num_warmup=end, thin=run.lengths.thin or chosen)
    fit = dataclasses.replace(fit, settings=settings)
    return dataclasses.replace(run, posterior=fit, phase=Phase.SAMPLING)


def _sample(run: Run, engine: Engine, max_sweeps: int, num_draws: int) -> Run:
    thin = run.posterior.settings.thin
    count = min(num_draws - run.num_draws, max(max_sweeps // thin, 1), BUFFER)
    chains, records = run_chains(run.chains, engine, count, thin, False)
    return dataclasses.replace(
        run, chains=chains, records=(*run.records, records), diagnostics=None
    )


def _review(run: Run, engine: Engine, tempered: Engine | None) -> Run:
    """If the draws call for more sweeps, keep those that twice the thinning would have kept."""
    fit, goal = collect(run), family_of(run.posterior.settings).goal
    diagnostics, limit = fit.diagnostics(), effort.largest_thin(fit, engine.sampler, goal)
    if tempered and not diagnostics.converged:
        return _start_tempering(run, tempered)
    if (kept := effort.draws_to_keep(fit, diagnostics, limit, goal)) is None:
        return dataclasses.replace(run, diagnostics=diagnostics)
    return dataclasses.replace(run, posterior=draws.halved(fit, run.num_draws - kept), records=())


def _trial_size(run: Run, num_draws: int) -> int:
    """The number of draws at which `_review` judges the chains; 0 if it never does."""
    if run.posterior.settings.effort == "thorough" and num_draws >= _FEWEST_TRIAL_DRAWS:
        return min(num_draws, effort.DEFAULT_DRAWS)
    return effort.DEFAULT_DRAWS if run.lengths.automatic else 0


def _rhat(run: Run) -> float:
    parts: list[Any] = [run.posterior.stats, *run.records]
    series = np.concatenate([part.log_likelihood for part in parts], axis=1)
    return float(mixing.rhat(series[:, -10_000:]))


def complete(
    run: Run,
    engine: Engine,
    num_draws: int,
    progress: Progress,
    observe: Callable[[Run], None],
    *,
    revise: bool,
) -> Run:
    """Warm up and sample until there are `num_draws`, showing `observe` each state on the way.

    With `revise`, a run of automatic lengths may thin its first draws, or count some as warm-up.
    """
    ladder = family_of(run.posterior.settings).tempered_moves(run.posterior)
    tempered = engine._replace(sampler=ladder) if ladder and not run.tempered else None
    if run.num_sweeps:
        progress.show("compiling")
        compile_sampler(run.chains, engine)
    max_sweeps, trial = 1, revise * _trial_size(run, num_draws)
    while run.phase is Phase.WARM_UP or run.num_draws < num_draws:
        before, clock, thin = run.num_sweeps, time.monotonic(), run.posterior.settings.thin
        if run.phase is Phase.SAMPLING:
            progress.rhat = _rhat(run)
            progress.show("sampling", run.num_draws * thin, num_draws * thin)
            on_trial = run.num_draws < trial
            run = _sample(run, engine, max_sweeps, min(num_draws, trial) if on_trial else num_draws)
            if on_trial and run.num_draws == trial:
                run = _review(run, engine, tempered)
                if run.num_draws < trial:
                    progress.show("the draws do not yet agree well enough, so going on")
        else:
            total = max(_current_round(run, False).end, run.lengths.num_warmup or 0)
            progress.show("warming up", before, total)
            run = _warm_up(run, engine, tempered, max_sweeps)
        # Processes of a distributed run must all take the same chunks, so they ignore the clock.
        speed = (run.num_sweeps - before) / max(time.monotonic() - clock, 1e-6)
        max_sweeps = BUFFER if is_distributed() else int(_CHUNK_SECONDS * speed)
        observe(run)
        if tempered and run.tempered:
            progress.show("the chains are slow to agree, so compiling tempering")
            engine, tempered, max_sweeps = tempered, None, 1
            compile_sampler(run.chains, engine)
    return run
