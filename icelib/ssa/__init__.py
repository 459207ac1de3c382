"""The shallow-shelf flowline model."""

from icelib.ssa.glacier import Glacier
from icelib.ssa.solver import simulate
from icelib.ssa.spinup import spin_up

__all__ = ["Glacier", "simulate", "spin_up"]
