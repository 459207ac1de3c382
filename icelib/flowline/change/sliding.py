"""Sliding laws, and friction that weakens toward flotation. One glacier's present speed cannot tell them apart."""

from typing import NamedTuple

import numpy as np

from icelib import scores
from icelib.ssa import Glacier
from icelib.ssa.formulas import SlidingLaw
from icelib.ssa.kernel import SPEED_FLOOR
from icelib.support.profiles import filled

FRICTION_RANGE, FRICTIONS_TRIED = 1e10, 5001  # a law's own friction is sought this far from Weertman's, in steps of 1 %
NEARLY_ALL = 0.95  # of the most stress that a law can give


class Law(NamedTuple):
    friction_exponent: float
    coulomb_speed: float  # m/yr


LAWS = {
    "weertman": Law(1 / 3, np.inf),
    "coulomb": Law(1 / 3, 300.0),  # regularised, at the speed that Joughin et al. (2019) fitted to Pine Island
    "linear": Law(1.0, np.inf),
}


def above_flotation(glacier: Glacier) -> np.ndarray:
    return np.maximum(scores.height_above_flotation(glacier.thickness, glacier.bed, glacier.density_ratio), 0)


def _over_weertman(glacier: Glacier) -> np.ndarray | float:
    """The stress under the glacier's own law, over that of Weertman's with the same friction and speed."""
    if (glacier.friction_exponent, glacier.coulomb_speed) == LAWS["weertman"]:
        return 1.0
    speed = np.abs(glacier.velocity) + SPEED_FLOOR
    return (speed / (1 + speed / glacier.coulomb_speed)) ** glacier.friction_exponent / np.cbrt(speed)


def under_law(glacier: Glacier, sliding: str) -> Glacier:
    """A glacier that was fitted under Weertman's law, with the friction that gives the same stress under another."""
    changed = glacier.replace(**LAWS[sliding]._asdict())
    return changed.replace(friction=(glacier.friction / _over_weertman(changed)).astype(np.float32))


def with_same_stress(glacier: Glacier, law: SlidingLaw) -> Glacier:
    """A glacier that was fitted under Weertman's law, with the least friction that gives that stress under the user's.

    Where that law cannot hold so much, as near flotation, it gets nearly the most that it can.
    """
    changed = glacier.replace(sliding=law)
    speed, height = np.abs(glacier.velocity) + SPEED_FLOOR, above_flotation(glacier)
    factors = np.geomspace(1 / FRICTION_RANGE, FRICTION_RANGE, FRICTIONS_TRIED)[:, None]
    with np.errstate(all="ignore"):
        stresses = np.nan_to_num(changed.sliding_stress(speed, factors * glacier.friction, height))
    wanted = np.minimum(glacier.sliding_stress(speed, glacier.friction, height), NEARLY_ALL * stresses.max(axis=0))
    factor = np.where(wanted > 0, factors[np.argmax(stresses >= wanted, axis=0), 0], np.nan)
    return changed.replace(friction=glacier.friction * filled(factor[0], 1.0))


def effective_friction(glacier: Glacier) -> np.ndarray:
    """The friction that acts, once weakened toward flotation, as the coefficient of Weertman's law."""
    height = above_flotation(glacier)
    weakening = np.where(height > 0, height / np.maximum(height + glacier.weakening_height, 1e-9), 1)
    return glacier.friction * weakening * _over_weertman(glacier)


def inflow_speedup(glacier: Glacier, friction_trend: np.ndarray) -> np.ndarray:
    """The ice inland of the line is taken to be forced as its first node is."""
    return -friction_trend[:, :1] / glacier.friction_exponent
