"""The mixture's sampler beside NumPyro's, and how the cost of its gradient grows."""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

import otsos
from benchmarks.isolation import isolated
from benchmarks.markdown import table
from benchmarks.mixing import in_solves
from benchmarks.plain_numpyro import NUM_CHAINS, plain_fit
from benchmarks.store import Config, Job, Result, Store
from benchmarks.workloads import default_fit
from otsos._backend.compile import tuned_jit
from otsos._search.soft_start import in_single

_MODEL = {"partition": "mixture", "local": "projective"}
_TURNS, _LOOP = 7, 100


def race(file: str, n: int, k: int, key: int, numpyro: Config) -> Result:
    data = {"file": file, "n": n, "k": k, "key": key}
    ours = in_solves(file, n, default_fit, **data, **_MODEL, local_noise=True)
    return {"otsos": ours, "numpyro": isolated(plain_fit, devices=NUM_CHAINS, **data, **numpyro)}


def _gradient(model: otsos.SmoothLogDensity, position: otsos.Position) -> otsos.Position:
    return jax.grad(model)(position)


def _gradients(model: otsos.SmoothLogDensity, position: otsos.Position) -> otsos.Position:
    """Many in one compiled loop, as in a sampler. They then share their working memory."""

    def step(_: int, position: otsos.Position) -> otsos.Position:
        return jax.tree.map(lambda at, g: at + 1e-9 * g, position, _gradient(model, position))

    return jax.lax.fori_loop(0, _LOOP, step, position)


def _seconds(compiled: Callable, arguments: tuple, calls: int) -> float:
    start = time.process_time()
    for _ in range(calls):
        jax.block_until_ready(compiled(*arguments))
    return (time.process_time() - start) / _LOOP


def gradient_growth(k: int, sizes: list[int]) -> Result:
    """The sizes are timed in turns, since a shared machine's speed drifts."""
    data, looped, alone = otsos.simulate(0, n=max(sizes), k=k, **_MODEL), [], []
    with jax.enable_x64():
        for n in sizes:
            model = in_single(otsos.build_logdensity(data.x[:n], data.y[:n], **_MODEL))
            arguments = jax.device_put((model, model.init(jax.random.key(0), k, local_noise=True)))
            looped.append((tuned_jit(_gradients).lower(*arguments).compile(), arguments, 1))
            alone.append((tuned_jit(_gradient).lower(*arguments).compile(), arguments, _LOOP))
        turns = [[_seconds(*call) for call in looped + alone] for _ in range(_TURNS)]
    times = np.median(turns, axis=0).reshape(2, -1)
    memory = [call[0].memory_analysis().temp_size_in_bytes for call in alone]
    return {"looped": times[0], "alone": times[1], "bytes": memory}


def jobs(config: Config, store: Store) -> Iterator[Job]:
    yield Job(race, {name: config[name] for name in ("file", "n", "k", "key", "numpyro")})
    yield Job(gradient_growth, {"k": config["k"], "sizes": config["sizes"]})


def _race_table(result: Result) -> str:
    solve, base = result["otsos"]["solve"], result["numpyro"]
    rows = [
        [
            name,
            f"{fit['seconds']:.0f}",
            f"{fit['seconds'] / solve:,.0f}",
            f"{max(fit['rhat'].get(of, 0) for of in ('log_likelihood', 'predictions')):.3f}",
            f"{fit['ess']:.0f}",
            f"{fit['ess'] / fit['seconds'] / (base['ess'] / base['seconds']):.1f}",
        ]
        for name, fit in (("otsos", result["otsos"]), ("NumPyro", base))
    ]
    return table(
        ["Sampler", "Seconds", "In Sinkhorn calls", "R-hat", "ESS", "ESS a second, relative"], rows
    )


def _growth_table(result: Result) -> str:
    rows = [[f"{n:,}"] for n in result["arguments"]["sizes"]]
    for name, unit in (("looped", 1e-3), ("alone", 1e-3), ("bytes", 1e6)):
        for row, value in zip(rows, result[name], strict=True):
            row += [f"{value / unit:.1f}", f"{value / result[name][0]:.1f}"]
    header = ["n", "In a loop, CPU ms", "Growth", "Called alone, CPU ms", "Growth"]
    return table([*header, "Working memory, MB", "Growth"], rows)


def render(config: Config, store: Store) -> str:
    results = store.results(jobs(config, store))
    return "\n\n".join(_race_table(r) if "otsos" in r else _growth_table(r) for r in results)
