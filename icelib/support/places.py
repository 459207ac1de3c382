"""The sizes and the folders that notebooks use, as the environment sets them."""

import os
from pathlib import Path
from typing import Any

from icelib.support.constants import RELEASE
from icelib.support.contents import contents
from icelib.support.digest import digest
from icelib.support.presets import Preset, get_preset

PACKAGE = Path(__file__).resolve().parents[1]
IS_WHEEL = (PACKAGE / "shipped").is_dir()
SHIPPED = PACKAGE / "shipped" if IS_WHEEL else PACKAGE.parent  # holds `notebooks`, `docs` and `data`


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
    ending = f"-{digest(RELEASE, *map(contents, inputs))[:8]}" if inputs else ""
    return _runs() / f"{name}-{preset().name}{ending}"
