"""Whether the number of cells is recovered."""

import numpy as np

from benchmarks.fitting import fit_model, simulated_pool
from benchmarks.markdown import median, table, tally
from benchmarks.store import Config, Job, Result, Store


def choose_k(seed: int, truth: Config, n: int, options: Config) -> Result:
    """The chosen k, or its posterior mode, beside the numbers of true cells that hold points."""
    pool = simulated_pool(seed, **truth)
    posterior, result = fit_model(pool.x[:n], pool.y[:n], options)
    k = np.bincount(posterior.draws.active.sum(axis=-1).ravel()).argmax()
    sizes = np.bincount(pool.cells[:n])
    large, occupied = np.sum(sizes >= 10), np.sum(sizes > 0)
    recovered = large - 1 <= k <= occupied + 1
    return result | {"k": k, "large": large, "occupied": occupied, "recovered": recovered}


def jobs(config: Config, store: Store) -> list[Job]:
    shared = {"truth": config["truth"], "n": config["n"]}
    return [
        Job(
            choose_k,
            shared | {"seed": config["first_seed"] + index, "options": config["fit"] | {"k": k}},
            rank=index / 2 + 0.5,
        )
        for k in config["methods"]
        for index in range(config["data_sets"])
    ]


def render(config: Config, store: Store) -> str:
    rows, results = [], store.results(jobs(config, store))
    for method in config["methods"]:
        if fits := [fit for fit in results if fit["arguments"]["options"]["k"] == method]:
            choices = ", ".join("{k} ({large}-{occupied})".format(**fit) for fit in fits)
            seconds = f"{median(fits, 'cpu_seconds'):.1f}"
            rows.append([f'`k="{method}"`', tally(fits, "recovered"), choices, seconds])
    return table(["Method", "Recovered", "k (true cells), by data set", "Median CPU seconds"], rows)
