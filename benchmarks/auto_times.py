"""How long `autofit` takes on data from each partition, beside a Gaussian process."""

import tempfile
from collections.abc import Iterator

import otsos
from benchmarks import stages
from benchmarks.auto import describe
from benchmarks.isolation import timed
from benchmarks.markdown import table
from benchmarks.mixing import in_solves
from benchmarks.peers import peer_prediction
from benchmarks.store import Config, Job, Result, Store


def simulated_autofit(cache: str, partition: str, seed: int, size: int, k: int) -> Result:
    data = otsos.simulate(seed, n=size, k=k, partition=partition)
    otsos.enable_cache(cache)
    posterior, times = stages.staged(otsos.autofit, data.x, data.y, key=seed, progress=False)
    peer = timed(peer_prediction, "gaussian process", data.x, data.y, data.x)[1]
    return describe(posterior) | times | {"size": size, "peer_seconds": peer}


def cold_then_cached(file: str, n: int, partition: str, simulations: list[Config]) -> Result:
    """Each data set in a new process. The first finds the cache empty, and fills it."""
    with tempfile.TemporaryDirectory() as cache:
        shared = {"cache": cache, "partition": partition}
        return {"fits": [in_solves(file, n, simulated_autofit, **shared | s) for s in simulations]}


def jobs(config: Config, store: Store) -> Iterator[Job]:
    shared = {name: config[name] for name in ("file", "n", "simulations")}
    for partition in config["partitions"]:
        yield Job(cold_then_cached, shared | {"partition": partition})


def render(config: Config, store: Store) -> str:
    rows = [
        [
            f"{pick['arguments']['partition']}, n = {fit['size']}",
            "filled" if number else "empty",
            fit["choice"],
            "yes" if fit["converged"] else "no",
            *stages.columns(fit),
            f"{fit['peer_seconds']:.1f}",
        ]
        for pick in store.results(jobs(config, store))
        for number, fit in enumerate(pick["fits"])
    ]
    header = ["Simulated from", "Cache", "Chosen", "Converged", *stages.HEADER]
    return table([*header, "Gaussian process, s"], rows)
