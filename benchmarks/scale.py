"""Time and memory as the numbers of pairs and of predictions grow."""

from collections.abc import Iterator

from benchmarks.isolation import isolated
from benchmarks.markdown import table
from benchmarks.store import Config, Job, Result, Store
from benchmarks.workloads import large_fit, large_prediction


def grow(seed: int, k: int, sizes: list[int], fit: Config, prediction: Config) -> Result:
    return {
        "fits": [isolated(large_fit, seed=seed, n=n, k=k, options=fit) for n in sizes],
        "prediction": isolated(large_prediction, seed=seed, k=k, **prediction),
    }


def jobs(config: Config, store: Store) -> Iterator[Job]:
    yield Job(grow, config)


def render(config: Config, store: Store) -> str:
    (result,) = store.results(jobs(config, store))
    rows, fits = [], result["fits"]
    for n, fit, last in zip(config["sizes"], fits, [None, *fits], strict=False):
        growth = [f"{fit[f] / last[f]:.1f}" if last else "-" for f in ("sweep", "megabytes")]
        time, memory = f"{1e3 * fit['sweep']:.0f}", f"{fit['megabytes']:.0f}"
        whole = f"{fit['seconds']:.0f}", f"{fit['mislabelled']:.0f}"
        rows.append([f"{n:,}", time, growth[0], memory, growth[1], *whole])
    header = [
        "n",
        "Sweep, CPU ms",
        "Growth",
        "Peak, MB",
        "Growth",
        "Fit, CPU s",
        "Points in a wrong cell",
    ]
    asked, used = config["prediction"], result["prediction"]
    return (
        f"{table(header, rows)}\n\nPredicting {asked['points']:,} points from {asked['draws']:,} "
        f"draws takes {used['seconds']:.0f} CPU s. The process, fit included, peaks at "
        f"{used['megabytes']:.0f} MB."
    )
