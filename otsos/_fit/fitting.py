"""Carry out a checked request, or extend a fit: start or take up the chains, and run them."""

import dataclasses

import jax
import numpy as np

from otsos._backend.devices import (
    DeviceArgument,
    Placement,
    check_processes_agree,
    choose_placement,
    working_on,
)
from otsos._backend.progress import Progress
from otsos._checks import as_count
from otsos._fit import cautions
from otsos._fit.checkpoint import Checkpoint, saved_run
from otsos._fit.families import family_of
from otsos._fit.request import Request
from otsos._fit.run import Run, collect, restore, with_moves
from otsos._fit.samplers import SamplerArgument, check_sampler
from otsos._fit.schedule import complete
from otsos._fit.starts import blank_posterior, engine_for, start_run
from otsos._mcmc.chains import Engine
from otsos._mcmc.sweep import Sampler
from otsos._posterior.diagnose.diagnostics import ConvergenceWarning
from otsos._posterior.posterior import Posterior


def run_request(request: Request) -> Posterior:
    """The fit that was asked for, from its checkpoint if there is one."""
    run, progress = saved_run(request), Progress(request.progress)
    warned = tuple(cautions.before_fit(blank_posterior(request)))
    cautions.warn(warned)
    with working_on(request.placement):
        done = run.num_sweeps if run else 0
        _check_processes(request, request.lengths, request.num_chains, request.num_draws, done)
        if run is not None:
            engine = _engine(run, request.own_moves, request.placement)
        else:
            with progress:
                progress.show("compiling" if request.init else "compiling and searching for starts")
                run, engine = start_run(request, warned)
        checkpoint = Checkpoint(request.checkpoint)
        return _finish(run, engine, request.num_draws, progress, checkpoint, revise=True)


def extend(
    posterior: Posterior,
    num_draws: int,
    *,
    sampler: SamplerArgument | None = None,
    device: DeviceArgument = None,
    progress: bool = True,
) -> Posterior:
    """Return a fit with `num_draws` more draws in each chain, as if it had been run for longer.

    Parameters
    ----------
    posterior
        From `fit` or `load`. It is left as it is.
    num_draws
        How many draws to add to each chain.
    sampler
        The fit's own list of moves. It is needed only if some are not from `otsos.kernels`.
    device
        As in `fit`.
    progress
        Show progress on standard error.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be an otsos.Posterior, not {type(posterior).__name__}")
    run = restore(posterior)
    total = run.num_draws + as_count("num_draws", num_draws)
    (n, dim), settings, num_chains = posterior.x.shape, posterior.settings, len(run.chains.key)
    name, own_moves = (settings.sampler, ()) if sampler is None else check_sampler(sampler)
    if name != settings.sampler:
        raise ValueError(
            f"this fit was sampled with {settings.sampler}, and cannot go on with {name}"
        )
    cautions.check_memory(n, dim, settings, num_chains, total)
    placement, shown = choose_placement(device, n), Progress(progress)
    with working_on(placement):
        _check_processes(posterior, run.lengths, num_chains, total, run.num_sweeps)
        engine = _engine(run, own_moves, placement)
        return _finish(run, engine, total, shown, Checkpoint(None), revise=False)


def _check_processes(fit: Request | Posterior, *schedule: object) -> None:
    described = np.array(repr((fit.settings, schedule)))
    check_processes_agree(fit.x, fit.y, described, *jax.tree.leaves(fit.sigma))


def _engine(run: Run, own_moves: Sampler, placement: Placement) -> Engine:
    moves = family_of(run.posterior.settings).moves(run.posterior, own_moves, run.tempered)
    return engine_for(run.posterior, moves, placement, run.single_precision)


def _finish(
    run: Run,
    engine: Engine,
    num_draws: int,
    progress: Progress,
    checkpoint: Checkpoint,
    *,
    revise: bool,
) -> Posterior:
    with checkpoint, progress:
        if run.num_draws < num_draws:
            run = with_moves(run, engine)
            run = complete(run, engine, num_draws, progress, checkpoint.observe, revise=revise)
        posterior = collect(run)
        late = tuple(cautions.after_fit(posterior))
        early = cautions.before_fit(posterior)
        posterior = dataclasses.replace(posterior, cautions=(*early, *late))
        diagnostics = run.diagnostics or posterior.diagnostics()
        if posterior.cautions != run.posterior.cautions:
            checkpoint.observe(dataclasses.replace(run, posterior=posterior, records=()))
    check_processes_agree()  # None goes on, perhaps to resume, until the checkpoint is written.
    cautions.warn(late)
    if not diagnostics.converged or diagnostics.failed_solves:
        cautions.warn([diagnostics.message], ConvergenceWarning)
    return posterior
