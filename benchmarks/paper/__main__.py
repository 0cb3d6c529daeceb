"""Run the experiments in configs/paper, and write their tables into docs/paper.md.

Each finished fit is kept in benchmarks/results, so the same command resumes an interrupted run.
"""

import argparse
import os
import sys
import time
import tomllib
import traceback
from pathlib import Path

import jax

from benchmarks.paper import choice, noise, real, simulated
from benchmarks.paper.markdown import fill
from benchmarks.paper.store import ROOT, Config, Job, Store, write_whole

# For each experiment, what lists its jobs and what draws its tables.
EXPERIMENTS = {
    "simulations": (simulated.simulation_jobs, simulated.simulation_tables),
    "contraction": (simulated.sweep_jobs, simulated.sweep_table),
    "omega": (simulated.sweep_jobs, simulated.sweep_table),
    "cyclones": (real.cyclone_jobs, real.cyclone_table),
    "noise": (noise.jobs, noise.render),
    "vectorcardiograms": (real.cardiogram_jobs, real.cardiogram_table),
    "timing": (real.timing_jobs, real.timing_table),
    "choice": (choice.jobs, choice.render),
}
PAGE, RESULTS = ROOT / "docs" / "paper.md", ROOT / "benchmarks" / "results"


def read_config(name: str, quick: bool = False) -> Config:
    """An experiment's settings; a quick run replaces some by those under [quick]."""
    config = tomllib.loads((ROOT / "configs" / "paper" / f"{name}.toml").read_text("utf-8"))
    reduced = config.pop("quick")
    return config | reduced if quick else config


def list_jobs(name: str, config: Config, store: Store) -> list[Job]:
    """The jobs known so far; some appear only once others have results."""
    return list(EXPERIMENTS[name][0](config, store))


def run(configs: dict[str, Config], store: Store, minutes: float) -> int:
    """Run the missing jobs, first data sets first, and return how many failed."""
    deadline, failed = time.monotonic() + 60 * minutes, set()
    while True:
        pending = {
            job.name: (name, job)
            for name, config in configs.items()
            for job in list_jobs(name, config, store)
            if job.name not in failed and not store.path(job).exists()
        }
        if not pending:
            return len(failed)
        rank = min(job.rank for _, job in pending.values())
        batch = [(name, job) for name, job in pending.values() if job.rank == rank]
        for done, (name, job) in enumerate(batch, start=1):
            if time.monotonic() > deadline:
                return len(failed)
            try:
                seconds = store.run(job)["cpu_seconds"]
                print(f"{name}: {seconds:.1f} CPU s, {len(pending) - done} jobs left", flush=True)
            except Exception:  # One bad fit must not cost the rest of a long run.
                failed.add(job.name)
                print(f"{name} failed on {job.arguments}", traceback.format_exc(), file=sys.stderr)


def write_page(configs: dict[str, Config], store: Store, path: Path) -> None:
    """Draw the tables of every experiment that has results, and leave the others as they are."""
    page = PAGE.read_text("utf-8")
    for name, config in configs.items():
        jobs = list_jobs(name, config, store)
        if results := store.results(jobs):
            minutes = sum(result["cpu_seconds"] for result in results) / 60
            sources = "; ".join(dict.fromkeys(result["environment"] for result in results))
            note = f"{len(results)} of {len(jobs)} fits, in {minutes:.1f} CPU minutes ({sources})."
            page = fill(page, name, f"{EXPERIMENTS[name][1](config, store)}\n\n{note}")
    write_whole(path, page)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(EXPERIMENTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a tiny run, which leaves docs/ alone")
    parser.add_argument("--fresh", action="store_true", help="discard these experiments' results")
    parser.add_argument(
        "--minutes", type=float, default=float("inf"), help="start no fit after this long"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(f"no experiment {min(unknown)!r}; choose from {', '.join(EXPERIMENTS)}")
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(RESULTS / "compiled"))
    store = Store(RESULTS / ("quick" if options.quick else "paper"))
    configs = {name: read_config(name, options.quick) for name in EXPERIMENTS}
    chosen = {}
    for name in options.names or EXPERIMENTS:
        jobs = list_jobs(name, configs[name], store)
        if "file" in jobs[0].arguments and not os.environ.get("OTSOS_DATA"):
            print(f"skipping {name}: set OTSOS_DATA (see docs/data.md)", file=sys.stderr)
            continue
        chosen[name] = configs[name]
        for job in jobs if options.fresh else []:
            store.path(job).unlink(missing_ok=True)
    page = store.folder / "paper.md" if options.quick else PAGE
    try:
        return 1 if run(chosen, store, options.minutes) else 0
    except KeyboardInterrupt:
        return 130
    finally:
        write_page(configs, store, page)
        print(f"wrote {page.relative_to(ROOT)}")


if __name__ == "__main__":
    sys.exit(main())
