"""What goes into a run beside the glacier, and what comes out of it."""

from typing import NamedTuple

import numpy as np

from icelib.ssa import kernel
from icelib.ssa.glacier import Glacier

NO_ICE = 1e-3  # m; stands for a thickness of zero, which a user's simulator may give and a `Glacier` cannot hold


class ThicknessNoise(NamedTuple):
    """Added before each output after the first: pattern × min(fraction × thickness, limit)."""

    pattern: np.ndarray  # (member, output - 1, node)
    fraction: float
    limit: float

    def of_year(self, index: int) -> "ThicknessNoise":
        return self._replace(pattern=self.pattern[:, index : index + 1])


class History(NamedTuple):
    """Arrays by (member, output, node). A failed member is NaN throughout."""

    thickness: np.ndarray
    velocity: np.ndarray
    budget: np.ndarray  # (member, output, 3) ice gained since the last output, m²; indexed as in the kernel
    report: np.ndarray  # (member, 3), indexed as in the kernel

    @property
    def failed(self) -> np.ndarray:
        return self.report[:, kernel.STATUS] > 0


def continued(glacier: Glacier, history: History) -> Glacier:
    """The glacier at the end of a run. Failed members keep their start, so callers must track them."""
    thickness, velocity, failed = history.thickness[:, -1].copy(), history.velocity[:, -1].copy(), history.failed
    for end, start in ((thickness, glacier.thickness), (velocity, glacier.velocity)):
        end[failed] = np.broadcast_to(start, end.shape)[failed]
    thickness[thickness == 0] = NO_ICE
    return glacier.replace(thickness=thickness, velocity=velocity)
