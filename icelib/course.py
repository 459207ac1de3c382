"""What the notebooks share: the preset, and the folders in which slow results are kept."""

import os
from pathlib import Path

from icelib.osse.problem import osse_settings
from icelib.runs.folder import run_folder
from icelib.runs.presets import Preset, get_preset


def preset() -> Preset:
    """The sizes that ICELIB_PRESET names; by default ``quick``."""
    return get_preset(os.environ.get("ICELIB_PRESET") or "quick")


def folder(name: str) -> Path:
    """The run folder for a named result, under ICELIB_RUNS or else the `runs` folder beside `notebooks`."""
    return Path(os.environ.get("ICELIB_RUNS") or "../runs") / f"{name}-{preset().name}"


def osse_folder(protocol: str = "published") -> Path:
    """The folder that `icelib osse` would use with seed 0, so that its bank and network are shared."""
    with run_folder(folder(f"osse-{protocol}"), osse_settings(protocol, preset(), 0)) as claimed:
        return claimed
