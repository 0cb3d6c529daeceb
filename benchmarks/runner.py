"""Run a suite of experiments, and write their tables into the manual's appendix.

Each finished fit is kept in benchmarks/results, so the same command resumes an interrupted run.
"""

import argparse
import os
import sys
import time
import tomllib
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.markdown import fill
from benchmarks.store import ROOT, Config, Job, Store, write_whole

RESULTS = ROOT / "benchmarks" / "results"
PAGE = ROOT / "docs" / "appendix.md"


class Suite(NamedTuple):
    """Experiments with their settings in configs/<name>."""

    name: str
    experiments: dict[str, tuple[Callable, Callable]]  # What lists its jobs, and what draws it.

    def read_config(self, name: str, quick: bool = False) -> Config:
        """An experiment's settings; a quick run replaces some by those under [quick]."""
        config = tomllib.loads((ROOT / "configs" / self.name / f"{name}.toml").read_text("utf-8"))
        reduced = config.pop("quick")
        return config | reduced if quick else config

    def list_jobs(self, name: str, config: Config, store: Store) -> list[Job]:
        """The jobs known so far; some appear only once others have results."""
        return list(self.experiments[name][0](config, store))


def run(suite: Suite, configs: dict[str, Config], store: Store, minutes: float) -> int:
    """Run the missing jobs, first data sets first, and return how many failed."""
    deadline, failed = time.monotonic() + 60 * minutes, set()
    while True:
        pending = {
            job.name: (name, job)
            for name, config in configs.items()
            for job in suite.list_jobs(name, config, store)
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


def write_page(
    suite: Suite, configs: dict[str, Config], store: Store, path: Path, suffix: str = ""
) -> None:
    """Draw the tables of those of these experiments that have results, and leave the others."""
    page = PAGE.read_text("utf-8")
    for name, config in configs.items():
        jobs = suite.list_jobs(name, config, store)
        if results := store.results(jobs):
            facts = zip(*(result["environment"].split(", ", 2) for result in results), strict=True)
            sources = ", ".join(" or ".join(dict.fromkeys(values)) for values in facts)
            partial = f" Only {len(results)} of the {len(jobs)} planned runs are included."
            note = f"*Measured with {sources}.{partial * (len(results) < len(jobs))}*"
            text = suite.experiments[name][1](config, store)
            page = fill(page, name + suffix, f"{text}\n\n{note}")
    write_whole(path, page)


def main(suite: Suite, command: str, description: str | None) -> int:
    parser = argparse.ArgumentParser(prog=command, description=description)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(suite.experiments)}; all by default"
    )
    parser.add_argument("--quick", action="store_true", help="a tiny run, which leaves docs/ alone")
    parser.add_argument("--fresh", action="store_true", help="discard these experiments' results")
    parser.add_argument(
        "--minutes", type=float, default=float("inf"), help="start no fit after this long"
    )
    parser.add_argument(
        "--newest", action="store_true", help="this is the newest JAX, whose tables stand apart"
    )
    options = parser.parse_args()
    suffix = "-newest" * options.newest
    if unknown := set(options.names) - set(suite.experiments):
        parser.error(f"no experiment {min(unknown)!r}; choose from {', '.join(suite.experiments)}")
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(RESULTS / "compiled"))
    store = Store(RESULTS / ("quick" if options.quick else suite.name + suffix))
    configs = {name: suite.read_config(name, options.quick) for name in suite.experiments}
    chosen = {}
    for name in options.names or suite.experiments:
        jobs = suite.list_jobs(name, configs[name], store)
        if "file" in jobs[0].arguments and not os.environ.get("OTSOS_DATA"):
            print(f"skipping {name}: set OTSOS_DATA (see docs/gallery.md)", file=sys.stderr)
            continue
        chosen[name] = configs[name]
        for job in jobs if options.fresh else []:
            store.path(job).unlink(missing_ok=True)
    page = store.folder / PAGE.name if options.quick else PAGE
    try:
        return 1 if run(suite, chosen, store, options.minutes) else 0
    except KeyboardInterrupt:
        return 130
    finally:
        write_page(suite, chosen, store, page, suffix)
        print(f"wrote {page.relative_to(ROOT)}")
