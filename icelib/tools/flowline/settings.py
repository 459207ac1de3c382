"""What a user may ask of `infer` and `calibrate`, and how many draws that allows."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from icelib.support.presets import Preset
from icelib.tools.flowline.change.model import LAWS

MOST_REFINED = 8  # times; the cost grows as the square of this
STIFFNESSES = (0.01, 10.0)  # MPa yr^(1/3); ice has 0.2 to 1
NARROWEST_CHANNEL = 100.0  # m; a smaller number is probably in km
FULL_ROWS = 8000  # a longer table gets fewer draws in proportion, so that its result fits in memory
FEWEST_DRAWS = 40  # enough for a 95 % interval
# Profiles that each draw of a calibration holds: always, for each withheld year, and as `FULL_ROWS` assumes.
PROFILES_ALWAYS = 18
PROFILES_EACH_YEAR = 4
PROFILES_ASSUMED = 16


def affordable(draws: int, rows: float) -> int:
    """How many draws to return for a table of so many rows."""
    return min(draws, max(FEWEST_DRAWS, int(draws * FULL_ROWS / rows)))


@dataclass(frozen=True)
class Settings:
    """What `infer` and `calibrate` share. Their docstrings describe each."""

    path: str
    firn: float
    seed: int
    stiffness: float | None
    channel_width: float | None

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise ValueError(f"The seed is {self.seed}; give a whole number from 0 up.")
        for name in ("stiffness", "channel_width"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise ValueError(f"{name} must be positive; found {value}.")
        if self.stiffness and not STIFFNESSES[0] <= self.stiffness <= STIFFNESSES[1]:
            raise ValueError(
                f"The stiffness is {self.stiffness:g}; give it in MPa yr^(1/3), in which ice has 0.2 to 1."
            )
        if self.margins_apart < NARROWEST_CHANNEL:
            raise ValueError(f"The channel_width is {self.channel_width:g}; give it in metres.")

    @property
    def margins_apart(self) -> float:
        """The channel's width (m), which is infinite if the margins are not modelled."""
        return self.channel_width or np.inf

    @property
    def attributes(self) -> dict[str, Any]:
        """Of the result."""
        return {"path": self.path, "firn": self.firn, "seed": self.seed}


@dataclass(frozen=True)
class CalibrationSettings(Settings):
    """All that `calibrate` is asked for, but the table."""

    preset: Preset
    holdout: int | None = None
    withheld: tuple[int, ...] = ()  # the years to forecast
    sliding: str = "weertman"
    weakening_height: float | None = None
    refine: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.path not in ("balanced", "paper"):
            raise ValueError(
                f"Unknown path {self.path!r}; choose balanced or paper, or use flowline_problem's switches."
            )
        if self.sliding not in LAWS:
            raise ValueError(f"Unknown sliding law {self.sliding!r}; choose one of {', '.join(LAWS)}.")
        if self.weakening_height is not None and not 0 <= self.weakening_height < np.inf:
            raise ValueError(f"weakening_height is {self.weakening_height}; give it in metres, from 0 up.")
        if self.path == "paper" and (self.sliding != "weertman" or self.weakening_height):
            raise ValueError(
                "The paper's path has Weertman's sliding and no weakening; take the default path for others."
            )
        if self.refine > (MOST_REFINED if self.path == "balanced" else 1):
            raise ValueError(
                f"refine is {self.refine}; the default path takes 1 to {MOST_REFINED}, and the paper's its own grid."
            )

    @property
    def attributes(self) -> dict[str, Any]:
        chosen = {name: value for name, value in asdict(self).items() if value is not None and name != "withheld"}
        return chosen | {"preset": self.preset.name, "channel_width": self.margins_apart}

    def leads(self, line: xr.Dataset) -> np.ndarray:
        """Years from the line's last to each withheld one."""
        return np.array(self.withheld, int) - int(line.year[-1])

    def draws(self, line: xr.Dataset) -> int:
        profiles = PROFILES_ALWAYS + PROFILES_EACH_YEAR * len(self.withheld)
        return affordable(self.preset.draws, len(line.distance) * profiles / PROFILES_ASSUMED)
