"""Split a time on the clock into tracing, compiling and running."""

import contextlib
import io
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax

from benchmarks.store import Result
from otsos import enable_cache
from otsos._cli.main import _collect_seldom, main

HEADER = ["Seconds", "In Sinkhorn calls", "Tracing, s", "Compiling, s", "Running, s"]


def _covered(spans: Iterable[tuple[float, float]]) -> float:
    """The length of the spans' union. They nest, and those of different threads overlap."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def staged(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, Result]:
    """A call's result, its seconds, and how many of them went on tracing and on compiling.

    A moment counts as compiling if any thread compiles or reads a program from the cache, and
    else as tracing if any traces or lowers. The rest is running, which includes imports.
    """
    tracing, compiling = [], []

    def listen(event: str, start: float, end: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            (compiling if "backend_compile" in event else tracing).append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    try:
        result = function(*args, **kwargs)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    return result, {
        "seconds": time.perf_counter() - start,
        "tracing": _covered(tracing + compiling) - _covered(compiling),
        "compiling": _covered(compiling),
    }


def columns(result: Result) -> list[str]:
    """The entries under `HEADER`, for times from `staged` and the time of one `solve`."""
    seconds, tracing, compiling = result["seconds"], result["tracing"], result["compiling"]
    parts = (f"{part:.1f}" for part in (tracing, compiling, seconds - tracing - compiling))
    return [f"{seconds:.1f}", f"{seconds / result['solve']:,.0f}", *parts]


def demo(cache: str) -> Result:
    """The stages of `otsos demo`. It is here since `workloads` imports much of what it would."""
    enable_cache(cache)
    _collect_seldom()  # As the command does when it is first to import JAX.
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as told,
    ):
        status, times = staged(main, ["demo"])
    if status:
        raise RuntimeError(told.getvalue())
    return times
