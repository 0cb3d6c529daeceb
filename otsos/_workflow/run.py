"""A fit in progress: its state, the steps that advance it, and its form as a `Posterior`."""

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from otsos._mcmc.chains import run_chains, take
from otsos._mcmc.sweep import BUFFER, SAMPLERS, Chain, Record
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._posterior.posterior import Posterior
from otsos._posterior.records import Draws, SampleStats, Settings
from otsos._workflow import effort
from otsos._workflow.progress import Progress
from otsos._workflow.starts import placeholder

_CHUNK_SECONDS = 1.0  # Between chances to show progress or stop. It does not change the draws.


class Plan(NamedTuple):
    """What the user asked for, with -1 where the choice is automatic, and how far it has come."""

    num_warmup: int
    thin: int
    warm: bool = False


@dataclasses.dataclass(frozen=True)
class Run:
    """Everything needed to go on as if never interrupted."""

    posterior: Posterior  # With the draws up to the last call of `collect`.
    chains: Chain
    plan: Plan
    pilot: Float[np.ndarray, "chain draw series"]  # The current round of warm-up.
    records: tuple[Record, ...] = ()  # Draws since then.

    @property
    def num_draws(self) -> int:
        kept = self.posterior.stats.log_likelihood.shape[1]
        return kept + sum(record.log_likelihood.shape[1] for record in self.records)

    @property
    def num_sweeps(self) -> int:
        return int(self.chains.num_sweeps[0])


def as_draws(records: Record, k: int) -> tuple[Draws, SampleStats]:
    """The sampler's records in their public form, without cells that only pad the arrays."""
    params: Params = jax.tree.map(np.asarray, records.params)
    kappa, shape, offsets = params.kappa, params.noise_shape, params.noise_offsets[:, :, :k]
    if offsets.shape[-1]:
        kappa, shape = (
            kappa[..., None] * np.exp(offsets[..., 0]),
            shape[:, :, None] + offsets[..., 1:],
        )
    cells = params.atoms, np.exp(params.log_weights), params.potentials, params.maps, params.active
    atoms, weights, potentials, maps, active = (field[:, :, :k] for field in cells)
    stats = SampleStats(
        log_likelihood=np.asarray(records.log_likelihood),
        acceptance=jax.tree.map(np.asarray, records.acceptance),
        failed_solves=np.asarray(records.failed_solves),
    )
    return Draws(atoms, weights, potentials, maps, kappa, shape, active), stats


def blank_posterior(
    x: np.ndarray,
    y: np.ndarray,
    settings: Settings,
    frame: np.ndarray,
    num_chains: int,
    init_digest: np.ndarray,
) -> Posterior:
    """A fit with no draws yet."""
    params = placeholder(settings, len(frame), settings.k)
    moves = dict.fromkeys(SAMPLERS[settings.sampler].moves, 0.0)
    empty = jax.tree.map(
        lambda leaf: np.empty((num_chains, 0, *np.shape(leaf)), np.asarray(leaf).dtype),
        Record(params, 0.0, moves, 0.0),  # type: ignore[arg-type]
    )
    draws, stats = as_draws(empty, settings.k)
    state = {"init_digest": init_digest}
    return Posterior(
        draws=draws, x=x, y=y, settings=settings, stats=stats, _frame=frame, _sampler_state=state
    )


def collect(run: Run) -> Posterior:
    """The draws so far, with the state from which `restore` goes on."""
    old = run.posterior
    parts = [(old.draws, old.stats), *(as_draws(r, old.settings.k) for r in run.records)]
    draws, stats = jax.tree.map(
        lambda *leaves: np.concatenate(leaves, axis=1), *((d, vars(s)) for d, s in parts)
    )
    state = {
        **old._sampler_state,
        **run.chains.params._asdict(),
        **{f"log_step_{name}": value for name, value in run.chains.log_steps.items()},
        "key": run.chains.key,
        "num_sweeps": run.chains.num_sweeps,
        "plan": np.array(run.plan, np.int64),
        "pilot": run.pilot,
    }
    return dataclasses.replace(old, draws=draws, stats=SampleStats(**stats), _sampler_state=state)


def restore(posterior: Posterior) -> Run:
    """Inverse of `collect`."""
    state = posterior._sampler_state
    if "plan" not in state:
        raise ValueError("this posterior holds no sampler state; only a result of fit can go on")
    steps = {n.removeprefix("log_step_"): v for n, v in state.items() if n.startswith("log_step_")}
    params = Params(*(state[name] for name in Params._fields))
    chains = Chain(params, steps, state["key"], state["num_sweeps"])  # type: ignore[arg-type]
    num_warmup, thin, warm = state["plan"].tolist()
    return Run(posterior, chains, Plan(num_warmup, thin, bool(warm)), state["pilot"])


def _warmup_round(run: Run) -> tuple[int, int, int]:
    """The sweep at which the current round of warm-up ends, its thinning, and its draws."""
    if run.plan.num_warmup >= 0:
        # One round, over the second half, serves to choose the thinning.
        draws = min(run.plan.num_warmup // 2, effort.ROUND_DRAWS)
        thin = max(run.plan.num_warmup // 2 // effort.ROUND_DRAWS, 1)
        start = run.plan.num_warmup - draws * thin
    else:
        start, thin, draws = effort.SETTLING_SWEEPS, 1, effort.ROUND_DRAWS
        while run.num_sweeps >= start + thin * draws:
            start, thin = start + thin * draws, 2 * thin
    return (start, 1, 0) if run.num_sweeps < start else (start + thin * draws, thin, draws)


def _warm_up(run: Run, model: LogDensity, max_sweeps: int) -> Run:
    posterior, (end, thin, draws) = run.posterior, _warmup_round(run)
    count = min((end - run.num_sweeps) // thin, max(max_sweeps // thin, 1), BUFFER)
    chains, records = run_chains(run.chains, model, posterior.settings.sampler, count, thin, True)
    pilot = run.pilot
    if draws:
        series = effort.probe(records, posterior.x)
        pilot = np.concatenate([pilot, series], axis=1) if pilot.size else series
    run = dataclasses.replace(run, chains=chains, pilot=pilot)
    if run.num_sweeps < end or (not draws and end != run.plan.num_warmup):
        return run
    limit = effort.largest_thin(len(posterior.x), posterior.settings)
    chosen, enough = effort.choose_thin(pilot, thin, limit) if draws >= 8 else (1, True)
    run = dataclasses.replace(run, pilot=pilot[:, :0])
    if run.plan.num_warmup < 0 and not enough:
        return run
    thin = chosen if run.plan.thin < 0 else run.plan.thin
    settings = dataclasses.replace(posterior.settings, num_warmup=end, thin=thin)
    posterior = dataclasses.replace(posterior, settings=settings)
    return dataclasses.replace(run, posterior=posterior, plan=run.plan._replace(warm=True))


def _sample(run: Run, model: LogDensity, max_sweeps: int, num_draws: int) -> Run:
    settings = run.posterior.settings
    count = min(num_draws - run.num_draws, max(max_sweeps // settings.thin, 1), BUFFER)
    chains, records = run_chains(run.chains, model, settings.sampler, count, settings.thin, False)
    return dataclasses.replace(run, chains=chains, records=(*run.records, records))


def _every_second(draws: Draws, stats: SampleStats) -> tuple[Draws, SampleStats]:
    """An even number of draws, as twice the thinning would have recorded them."""
    (_, odd), (draws, even) = (take((draws, vars(stats)), np.s_[:, i::2]) for i in (0, 1))
    # A rate is NaN where its move had no turn, and fmin and fmax then give the other.
    rates = jax.tree.map(
        lambda a, b: (np.fmin(a, b) + np.fmax(a, b)) / 2, odd["acceptance"], even["acceptance"]
    )
    return draws, SampleStats(
        log_likelihood=even["log_likelihood"],
        acceptance=rates,
        failed_solves=odd["failed_solves"] + even["failed_solves"],
    )


def _review(run: Run) -> Run:
    """Thin the draws so far, or count them as warm-up, if they call for more sweeps."""
    posterior = collect(run)
    if (revision := effort.revise(posterior)) is None:
        return run
    settings = dataclasses.replace(posterior.settings, thin=revision.thin)
    if revision.restart:
        settings = dataclasses.replace(settings, num_warmup=run.num_sweeps)
        draws, fields = take((posterior.draws, vars(posterior.stats)), np.s_[:, :0])
        stats = SampleStats(**fields)
    else:
        draws, stats = _every_second(posterior.draws, posterior.stats)
    posterior = dataclasses.replace(posterior, draws=draws, stats=stats, settings=settings)
    return dataclasses.replace(run, posterior=posterior, records=())


def complete(
    run: Run,
    model: LogDensity,
    num_draws: int,
    progress: Progress,
    observe: Callable[[Run], None],
    *,
    revise: bool,
) -> Run:
    """Warm up and sample until there are `num_draws`, showing `observe` each state on the way.

    With `revise`, an automatic plan may thin its first draws, or discard them as warm-up.
    """
    max_sweeps = 1
    while not run.plan.warm or run.num_draws < num_draws:
        before, clock, thin = run.num_sweeps, time.monotonic(), run.posterior.settings.thin
        if run.plan.warm:
            progress.show("sampling", run.num_draws * thin, num_draws * thin)
            on_trial = revise and run.plan[:2] == (-1, -1) and run.num_draws < effort.DEFAULT_DRAWS
            stop = min(num_draws, effort.DEFAULT_DRAWS) if on_trial else num_draws
            run = _sample(run, model, max_sweeps, stop)
            if on_trial and run.num_draws == effort.DEFAULT_DRAWS:
                run = _review(run)
                if run.num_draws == 0:
                    progress.show("the chains disagree, so starting again with more thinning")
        else:
            progress.show("warming up", before, max(_warmup_round(run)[0], run.plan.num_warmup))
            run = _warm_up(run, model, max_sweeps)
        # Processes of a distributed run must all take the same chunks, so they ignore the clock.
        speed = (run.num_sweeps - before) / max(time.monotonic() - clock, 1e-6)
        max_sweeps = BUFFER if jax.process_count() > 1 else int(_CHUNK_SECONDS * speed)
        observe(run)
    return run
