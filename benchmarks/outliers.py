"""How much uniform outliers raise d~, under each noise law."""

from collections.abc import Iterator

import numpy as np

import otsos
from benchmarks.fitting import fit_model, simulated_pool
from benchmarks.markdown import spread, table
from benchmarks.store import Config, Job, Result, Store

_POINTS = 5000


def contaminate(seed: int, truth: Config, n: int, share: float, options: Config) -> Result:
    pool, rng = simulated_pool(seed, **truth), np.random.default_rng(seed)
    y = pool.y[:n].copy()
    strays = rng.normal(size=(round(share * n), y.shape[1]))
    y[: len(strays)] = strays / np.linalg.norm(strays, axis=1, keepdims=True)
    distances = {}
    for name, responses in (("clean", pool.y[:n]), ("dirty", y)):
        posterior, _ = fit_model(pool.x[:n], responses, options)
        predicted = posterior.predict(pool.x[-_POINTS:])
        distances[name] = otsos.integrated_distance(predicted, pool.mean[-_POINTS:])
    return distances | {"ratio": distances["dirty"] / distances["clean"]}


def _jobs(config: Config, noise: str) -> list[Job]:
    truth = config["truth"]
    options = config["fit"] | {"k": truth["k"], "local": truth["local"], "noise": noise}
    shared = {"truth": truth, "n": config["n"], "share": config["share"], "options": options}
    seeds = range(config["first_seed"], config["first_seed"] + config["data_sets"])
    return [Job(contaminate, shared | {"seed": seed}) for seed in seeds]


def jobs(config: Config, store: Store) -> Iterator[Job]:
    for noise in config["noises"]:
        yield from _jobs(config, noise)


def render(config: Config, store: Store) -> str:
    results = {noise: store.results(_jobs(config, noise)) for noise in config["noises"]}
    rows = [
        [noise, *(spread(own, field) for field in ("clean", "dirty", "ratio"))]
        for noise, own in results.items()
    ]
    return table(["Noise", "d~, clean", "d~, with outliers", "Ratio"], rows)
