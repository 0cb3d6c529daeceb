"""How well default fits of the cyclones mix."""

from collections.abc import Iterator

from benchmarks.isolation import isolated
from benchmarks.markdown import table
from benchmarks.store import Config, Job, Result, Store
from benchmarks.workloads import default_fit


def mix(file: str, n: int, fits: list[Config]) -> Result:
    return {"fits": [isolated(default_fit, file=file, n=n, **options) for options in fits]}


def jobs(config: Config, store: Store) -> Iterator[Job]:
    yield Job(mix, config)


def render(config: Config, store: Store) -> str:
    (result,) = store.results(jobs(config, store))
    rows = [
        [
            f"{options['local']}, k = {options['k']}",
            f"{fit['sweeps']:,}",
            *(f"{fit['rhat'][name]:.3f}" for name in ("log_likelihood", "predictions")),
            f"{fit['ess']:.0f}",
            f"{fit['sweeps'] / (fit['seconds'] - fit['startup']):.0f}",
            f"{fit['ess'] / fit['seconds']:.1f}",
        ]
        for options, fit in zip(config["fits"], result["fits"], strict=True)
    ]
    header = ["Model", "Sweeps", "R-hat, log-likelihood", "R-hat, predictions", "ESS"]
    return table([*header, "Sweeps/s", "ESS/s"], rows)
