"""What either calibration is asked to do."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from icelib.flowline.rows import affordable
from icelib.runs.presets import Preset

LONGEST_LEAD = 30  # years; later withheld ones are not forecast
PROFILES = (18, 4, 16)  # in a result: always, for each withheld year, and the number for which the draws are budgeted


@dataclass(frozen=True, eq=False)
class Request:
    line: xr.Dataset  # from `training_data`
    withheld: np.ndarray  # years to forecast
    sizes: Preset
    seed: int
    stiffness: float | None  # MPa yr^(1/3), if the user fixed it
    channel_width: float  # m
    client: Any

    @property
    def leads(self) -> np.ndarray:
        """Years from the last observed to each withheld one."""
        return self.withheld - int(self.line.year[-1])

    @property
    def draws(self) -> int:
        always, each_year, budgeted = PROFILES
        return affordable(
            self.sizes.draws, len(self.line.distance), (always + each_year * len(self.withheld)) / budgeted
        )
