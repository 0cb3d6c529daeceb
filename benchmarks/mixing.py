"""How well fits of the cyclones mix."""

from collections.abc import Iterator

from benchmarks.fitting import model_name
from benchmarks.isolation import isolated
from benchmarks.markdown import table
from benchmarks.store import Config, Job, Result, Store
from benchmarks.workloads import default_fit


def mix(file: str, n: int, options: Config) -> Result:
    return isolated(default_fit, file=file, n=n, **options)


def jobs(config: Config, store: Store) -> Iterator[Job]:
    for options in config["fits"]:
        yield Job(mix, {"file": config["file"], "n": config["n"], "options": options})


def _row(fit: Result) -> list[str]:
    options = fit["arguments"]["options"]
    return [
        model_name(options) + (f", `thin={options['thin']}`" if "thin" in options else ""),
        f"{fit['sweeps']:,}",
        f"{fit['seconds']:.0f}",
        *(f"{fit['rhat'][name]:.3f}" for name in ("log_likelihood", "predictions")),
        f"{fit['ess']:.0f}",
        f"{fit['sweeps'] / (fit['seconds'] - fit['startup']):.0f}",
        f"{fit['ess'] / fit['seconds']:.1f}",
    ]


def render(config: Config, store: Store) -> str:
    header = ["Model", "Sweeps", "Seconds", "R-hat, log-likelihood", "R-hat, predictions", "ESS"]
    rows = [_row(fit) for fit in store.results(jobs(config, store))]
    return table([*header, "Sweeps/s", "ESS/s"], rows)
