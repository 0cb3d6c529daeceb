"""The experiments of the paper, and a few beyond it. Run ``python -m benchmarks.paper``."""
