"""Run a measurement in a new process, with nothing imported, compiled or cached."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.store import ROOT, Result

_PROGRAM = """
import importlib, json, os, sys
module, name, arguments, cores = json.loads(sys.argv[1])
if cores:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
print(json.dumps(getattr(importlib.import_module(module), name)(**arguments), default=float))
"""


def cold_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}


def isolated(
    function: Callable[..., Result], cores: int = 0, devices: int = 0, **arguments: Any
) -> Result:
    """Call `function` in a child, on this many cores if not all, and CPU devices if not one."""
    call = json.dumps([function.__module__, function.__name__, arguments, cores])
    command = [sys.executable, "-W", "ignore", "-c", _PROGRAM, call]
    # The function cannot set this itself, since importing BlackJAX fixes JAX's devices.
    environment = cold_environment() | ({"JAX_NUM_CPU_DEVICES": str(devices)} if devices else {})
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))


def confine(cores: list[int]) -> None:
    """Move every thread of this process to these cores, on Linux."""
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):  # It has ended since the listing.
            os.sched_setaffinity(int(thread), cores)


def peak_megabytes() -> float:
    """This process's largest resident size so far, on Linux."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return float(status["VmHWM"].split()[0]) / 1e3


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """A call's result and its seconds on the clock."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start
