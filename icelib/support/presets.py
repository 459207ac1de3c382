"""How large a study is, and where the notebooks keep its runs."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from icelib import __version__
from icelib.support.fingerprints import contents, digest

PACKAGE = Path(__file__).resolve().parents[1]
IS_WHEEL = (PACKAGE / "shipped").is_dir()
SHIPPED = PACKAGE / "shipped" if IS_WHEEL else PACKAGE.parent  # holds `notebooks`, `docs` and `data`


@dataclass(frozen=True)
class Preset:
    """Sizes of the grid, the bank, the training and the ensembles."""

    name: str
    nodes: int
    centres: int  # basis functions for each field
    runs: int  # in the bank; a tenth of them validate
    epochs: int
    draws: int  # from the prior and the posterior, for a flowline
    test_cases: int
    filter_cases: int
    parameter_draws: int  # the paper's L
    state_members: int  # the paper's Ne
    joint_members: int  # of the augmented filter without localisation
    local_members: int  # of the localised filter and the smoother


PRESETS = {
    "smoke": Preset("smoke", 201, 40, 640, 4, 160, 24, 1, 3, 40, 100, 100),
    "quick": Preset("quick", 2001, 150, 16_000, 8, 1000, 500, 2, 10, 100, 1000, 400),
    "full": Preset("full", 2001, 150, 50_000, 7, 1000, 500, 10, 10, 500, 1000, 500),
}


def get_preset(preset: str | Preset) -> Preset:
    if isinstance(preset, Preset):
        return preset
    if preset not in PRESETS:
        raise ValueError(f"Unknown preset {preset!r}; choose one of {', '.join(PRESETS)}.")
    return PRESETS[preset]


def preset() -> Preset:
    """The sizes that ICELIB_PRESET names; by default ``quick``."""
    return get_preset(os.environ.get("ICELIB_PRESET") or "quick")


def _runs() -> Path:
    if chosen := os.environ.get("ICELIB_RUNS"):
        return Path(chosen)
    if not IS_WHEEL:
        return SHIPPED / "runs"
    return Path("../runs" if Path.cwd().name == "notebooks" else "runs")


def folder(name: str, *inputs: Any) -> Path:
    """The run folder for a named result, under ICELIB_RUNS or else in `runs`.

    Parameters
    ----------
    name
        Any name. The preset's is added to it.
    *inputs
        What the run depends on, such as its table and its holdout. Other values get another folder.
    """
    ending = f"-{digest(__version__, *map(contents, inputs))[:8]}" if inputs else ""
    return _runs() / f"{name}-{preset().name}{ending}"
