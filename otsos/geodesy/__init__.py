"""Blocks in a velocity field, with Euler poles, slip and strain rates. Degrees and mm/yr."""

from otsos.geodesy._fit import fit_blocks
from otsos.geodesy._model import BlockModel, load
from otsos.geodesy._velocities import Velocities, VelocityRegions, read_velocities

__all__ = ["BlockModel", "Velocities", "VelocityRegions", "fit_blocks", "load", "read_velocities"]
