"""The paper's tables on real data: cyclones, vectorcardiograms and run times."""

import time
from collections.abc import Iterator

import numpy as np

import otsos
from benchmarks.fitting import fit_model, model_name, model_options, real_pairs, thinned
from benchmarks.markdown import table, tally
from benchmarks.store import Config, Job, Result, Store

_ASSIGNMENTS = ("augmented", "scaling")


def held_out(file: str, polar: bool, rows: list[int], options: Config, draws: int) -> Result:
    """Errors on the rows from `rows[0]` up to `rows[1]`, and on the others, which are fitted."""
    (x, y), test = real_pairs(file, polar), slice(*rows)
    train_x, train_y = np.delete(x, test, axis=0), np.delete(y, test, axis=0)
    fitted, result = fit_model(train_x, train_y, options)
    result["in_sample"] = otsos.geodesic_distance(train_y, fitted.predict(train_x))
    result["scaling"] = result["augmented"] = otsos.geodesic_distance(
        y[test], fitted.predict(x[test])
    )
    if "baseline" not in options:
        predicted = thinned(fitted, draws).predict(x[test], assignment="augmented")
        result["augmented"] = otsos.geodesic_distance(y[test], predicted)
    return result


def _job(config: Config, model: Config, rows: list[int], polar: bool = False) -> Job:
    arguments = {"file": config["data"], "polar": polar, "rows": rows, "draws": config["draws"]}
    return Job(held_out, arguments | {"options": model_options(config, model)}, rank=0.5)


def _errors(results: list[Result], field: str) -> str:
    if not results:
        return "-"
    errors = np.concatenate([result[field] for result in results])
    return f"{errors.mean():.3f} / {np.sqrt(np.mean(errors**2)):.3f}"


def _label(model: Config) -> list[str]:
    return [model_name(model), "{:.3f} / {:.3f}".format(*model["paper"])]


def cyclone_jobs(config: Config, store: Store) -> Iterator[Job]:
    for model in config["models"]:
        yield from (_job(config, model, config["test_rows"], polar) for polar in (False, True))


def cyclone_table(config: Config, store: Store) -> str:
    rows = []
    for model in config["models"]:
        true, polar = (
            store.results([_job(config, model, config["test_rows"], p)]) for p in (False, True)
        )
        errors = [_errors(fits, field) for fits in (true, polar) for field in _ASSIGNMENTS]
        rows.append([*_label(model), *errors, tally(true + polar)])
    titles = [f"{place}, {way}" for place in ("True", "Polar") for way in _ASSIGNMENTS]
    return table(["Model", "Paper", *titles, "Converged"], rows)


def _left_out(config: Config, model: Config) -> list[Job]:
    return [_job(config, model, [row, row + 1]) for row in range(config["rows"])]


def cardiogram_jobs(config: Config, store: Store) -> Iterator[Job]:
    for model in config["models"]:
        yield from _left_out(config, model)


def cardiogram_table(config: Config, store: Store) -> str:
    rows = []
    for model in config["models"]:
        fits = store.results(_left_out(config, model))
        errors = [_errors(fits, field) for field in (*_ASSIGNMENTS, "in_sample")]
        rows.append([*_label(model), *errors, len(fits), tally(fits)])
    titles = ["Left out, augmented", "Left out, scaling", "In sample", "Folds", "Converged"]
    return table(["Model", "Paper", *titles], rows)


def run_time(file: str, n: int, options: Config) -> Result:
    """Time a fit twice, since the first call also compiles, or loads what was compiled before."""
    x, y = (points[:n] for points in real_pairs(file))
    times = [time.perf_counter()]
    for _ in range(2):
        fit_model(x, y, options)
        times.append(time.perf_counter())
    return dict(zip(("first", "second"), np.diff(times), strict=True))


def timing_jobs(config: Config, store: Store) -> list[Job]:
    return [
        Job(
            run_time,
            {"file": run["data"], "n": run["n"], "options": model_options(config, run["model"])},
            rank=0.5,
        )
        for run in config["runs"]
    ]


def timing_table(config: Config, store: Store) -> str:
    rows = []
    for run, job in zip(config["runs"], timing_jobs(config, store), strict=True):
        times = [f"{r[call]:.1f}" for r in store.results([job]) for call in ("first", "second")]
        label = [run["name"], run["n"], model_name(run["model"])]
        rows.append([*label, f"{60 * run['paper_minutes']:,.0f}", *(times or "--")])
    return table(["Data", "n", "Model", "Paper (s)", "First call (s)", "Second call (s)"], rows)
