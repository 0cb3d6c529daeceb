"""`autofit` on held-out real data beside its peers."""

from collections.abc import Iterator

import numpy as np

import otsos
from benchmarks.fitting import real_pairs
from benchmarks.markdown import table, tally
from benchmarks.peers import peer_predictions
from benchmarks.store import Config, Job, Result, Store
from otsos._selection.reporting import held_warnings, standard_error


def _split(file: str, seed: int) -> tuple[np.ndarray, ...]:
    """Three quarters to fit, and a random quarter to score."""
    x, y = real_pairs(file)
    test, train = np.split(np.random.default_rng(seed).permutation(len(x)), [len(x) // 4])
    return x[train], y[train], x[test], y[test]


def describe(posterior: otsos.Posterior) -> Result:
    settings = posterior.settings
    k = round(posterior.draws.active.sum(axis=-1).mean())
    cells = f"{settings.partition}, {k} {settings.local}" if k > 1 else f"one {settings.local}"
    choice = cells + " and a field" * settings.field
    return {"choice": choice, "converged": posterior.diagnostics().converged}


def held_out(file: str, seed: int) -> Result:
    x, y, x_new, y_new = _split(file, seed)
    with held_warnings():
        posterior = otsos.autofit(x, y, key=seed, progress=False)
    peers = {name: otsos.mae(y_new, p) for name, p in peer_predictions(x, y, x_new).items()}
    return describe(posterior) | {
        "ratio": otsos.mae(y_new, posterior.predict(x_new)) / min(peers.values()),
        "log_scores": posterior.log_predictive(x_new, y_new),
        "covered": posterior.regions(x_new, 0.9).contains(y_new),
        "verdict": posterior.diagnostics().message,
    }


def _real(config: Config, files: list[str]) -> list[Job]:
    seeds = enumerate(config["seeds"])
    return [Job(held_out, {"file": file, "seed": seed}, i) for i, seed in seeds for file in files]


def jobs(config: Config, store: Store) -> Iterator[Job]:
    yield from _real(config, list(config["files"].values()))


def _row(name: str, fits: list[Result]) -> list[str]:
    scores = np.concatenate([fit["log_scores"] for fit in fits])
    ratios = [fit["ratio"] for fit in fits]
    spread = f" ({min(ratios):.2f}-{max(ratios):.2f})" if len(ratios) > 1 else ""
    return [
        name,
        "; ".join(dict.fromkeys(fit["choice"] for fit in fits)) if name != "All" else "",
        tally(fits),
        f"{np.exp(np.mean(np.log(ratios))):.2f}{spread}",
        f"{np.concatenate([fit['covered'] for fit in fits]).mean():.1%}",
        f"{scores.mean():.2f} ({standard_error(scores):.2f})" if name != "All" else "",
    ]


def render(config: Config, store: Store) -> str:
    groups = {name: [file] for name, file in config["files"].items()}
    rows = [
        _row(name, fits)
        for name, files in (groups | {"All": list(config["files"].values())}).items()
        if (fits := store.results(_real(config, files)))
    ]
    header = ["Data", "Chosen", "Converged", "MAE over the better peer's", "In 90% regions"]
    return table([*header, "Log score (se)"], rows)
