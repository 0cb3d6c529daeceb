"""Benchmarks of accuracy and speed. The experiments of the paper are in `paper`."""
