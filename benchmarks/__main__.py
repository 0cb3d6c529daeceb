"""Run the benchmarks in configs/benchmarks, and write their tables into docs/appendix.md."""

import sys

from benchmarks import (
    auto,
    auto_times,
    features,
    geodesy,
    greedy,
    matches,
    mixing,
    outliers,
    recovery,
    scale,
    smooth,
    soft,
    speed,
)
from benchmarks.runner import Suite, main

_MODULES = {
    "speed": speed,
    "mixing": mixing,
    "long_runs": mixing,
    "soft": soft,
    "smooth": smooth,
    "auto": auto,
    "auto_times": auto_times,
    "features": features,
    "matches": matches,
    "greedy": greedy,
    "scale": scale,
    "recovery": recovery,
    "outliers": outliers,
    "geodesy": geodesy,
}
SUITE = Suite("benchmarks", {name: (m.jobs, m.render) for name, m in _MODULES.items()})

if __name__ == "__main__":
    sys.exit(main(SUITE, "python -m benchmarks", __doc__))
