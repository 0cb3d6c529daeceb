"""Measurements that each run in a process of their own."""

import os
import signal
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

import otsos
from benchmarks.fitting import real_pairs
from benchmarks.isolation import confine, peak_megabytes, timed
from benchmarks.stages import staged
from benchmarks.store import Result
from otsos._backend.devices import choose_placement
from otsos._fit import run
from otsos._fit.samplers import UNTEMPERED
from otsos._mcmc.chains import Engine, compile_sampler, run_chains

_TIMED_SWEEPS = 6  # The same at every size, because sweeps differ in how many cells they reseed.
_TURNS = 9


def engine_for(posterior: otsos.Posterior, moves: tuple) -> Engine:
    """What runs these moves on the pairs of a fit of the default model."""
    with jax.enable_x64():
        model = otsos.build_logdensity(posterior.x, posterior.y, solver=None)
    return Engine(model, moves, choose_placement("cpu", len(posterior.x)))


def _fit_until(deadline: float, x: np.ndarray, y: np.ndarray, options: dict) -> otsos.Posterior:
    """The fit, or what its checkpoint holds when it is interrupted after this many seconds."""
    if not deadline:
        return otsos.fit(x, y, progress=False, **options)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder, "fit.nc")
        try:
            signal.setitimer(signal.ITIMER_REAL, deadline)
            return otsos.fit(x, y, progress=False, checkpoint=checkpoint, **options)
        except KeyboardInterrupt:
            if signal.getitimer(signal.ITIMER_REAL)[0]:
                raise
            return otsos.load(checkpoint)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)


def default_fit(file: str, n: int, deadline: float = 0, **options: object) -> Result:
    x, y = (values[:n] for values in real_pairs(file))
    posterior, times = staged(_fit_until, deadline, x, y, options)
    diagnostics = posterior.diagnostics()
    return times | {
        "stopped": 0 < deadline <= times["seconds"],
        "k": float(posterior.draws.active.sum(axis=-1).mean()),
        "thin": posterior.settings.thin,
        "tempered": "tempering" in diagnostics.acceptance,
        "converged": diagnostics.converged,
        "rhat": diagnostics.rhat,
        "ess": diagnostics.ess_bulk["predictions"],
    }


def _sweep_timer(
    posterior: otsos.Posterior, count: int, thin: int, clock=time.perf_counter
) -> Callable[[], float]:
    """What measures the seconds of one sweep of all chains together, compilation aside."""
    chains, engine = run.restore(posterior).chains, engine_for(posterior, UNTEMPERED)
    compile_sampler(chains, engine)

    def seconds_per_sweep() -> float:
        start = clock()
        run_chains(chains, engine, count, thin, False)
        return (clock() - start) / count / thin

    return seconds_per_sweep


def _brief_fit(file: str, n: int, k: int) -> otsos.Posterior:
    x, y = (values[:n] for values in real_pairs(file))
    return otsos.fit(x, y, k=k, num_warmup=20, num_draws=1, thin=1, progress=False)


def compilation(file: str, n: int, k: int) -> Result:
    cold, warm = (timed(_brief_fit, file, n, k)[1] for _ in range(2))
    return {"seconds": cold - warm}


def sweeps_per_second(file: str, n: int, k: int) -> Result:
    """The same sweeps on one core and on two, in turns, since a shared machine's speed drifts."""
    seconds_per_sweep = _sweep_timer(_brief_fit(file, n, k), 10, 8)
    available = sorted(os.sched_getaffinity(0))

    def rate(cores: int) -> float:
        confine(available[:cores])
        return 4 / seconds_per_sweep()

    return {"rates": [[rate(1), rate(2)] for _ in range(_TURNS)]}


def simulated_fit(seed: int, n: int, cells: int, k: int | str) -> Result:
    data = otsos.simulate(seed, n=n, k=cells)
    posterior, seconds = timed(lambda: otsos.fit(data.x, data.y, k=k, progress=False))
    converged = posterior.diagnostics().converged
    return {"seconds": seconds, "k": posterior.settings.k, "converged": converged}


def large_fit(seed: int, n: int, k: int, options: dict) -> Result:
    data = otsos.simulate(seed, n=n, k=k)
    start = time.process_time()
    posterior = otsos.fit(data.x, data.y, k=k, progress=False, **options)
    seconds = time.process_time() - start
    overlap = np.zeros((k, k))
    np.add.at(overlap, (posterior.cells(data.x), data.cells), 1)
    return {
        "seconds": seconds,
        "sweep": _sweep_timer(posterior, 1, _TIMED_SWEEPS, time.process_time)(),
        "mislabelled": n - overlap[linear_sum_assignment(-overlap)].sum(),
        "megabytes": peak_megabytes(),
    }


def large_prediction(seed: int, k: int, points: int, draws: int) -> Result:
    data = otsos.simulate(seed, n=points, k=k)
    options = {"num_chains": 1, "num_warmup": 0, "num_draws": draws, "thin": 1, "progress": False}
    posterior = otsos.fit(data.x[:200], data.y[:200], k=k, **options)
    start = time.process_time()
    posterior.predict(data.x)
    seconds = time.process_time() - start
    return {"seconds": seconds, "megabytes": peak_megabytes()}
