"""Kernels, the sweep, adaptation, starting points and running chains."""
