"""The last observed year on the model's own grid, kept in a result so that a projection starts without a shock."""

from typing import Any

import numpy as np
import xarray as xr

from icelib.flowline.change.filtering import Track
from icelib.flowline.change.forcing import Forcing, Future, Unknowns
from icelib.flowline.change.model import CAVITY, Ensemble
from icelib.io.units import ICE_DENSITY, WATER_DENSITY
from icelib.ssa import Glacier

PROFILES = ("bed", "friction", "thickness", "velocity", "width", "accumulation", "basal_melt", "channel_width")
NUMBERS = ("stiffness", "buttressing", "weakening_height", "inflow_speed", "inflow_trend")


def variables(track: Track, unknowns: Unknowns) -> dict[str, Any]:
    """Variables named `model_*`, by `node` up to the last front."""
    ensemble, forcing = track.ensemble, track.scenario.forcings[-1]
    glacier, front = ensemble.glacier, ensemble.front
    fields = {name: getattr(glacier, name) for name in (*PROFILES, *NUMBERS)} | forcing._asdict()
    stored: dict[str, Any] = {
        "model_distance": ("node", glacier.distance[:front]),
        "model_failed": ("member", ensemble.failed),
        "model_friction_modes": (("mode", "node"), unknowns.future.friction_modes[:, :front]),
    }
    for name, values in fields.items():
        values = np.broadcast_to(values, glacier.thickness.shape).astype(np.float32)
        single = name in (*NUMBERS, "buttressing_trend")
        stored[f"model_{name}"] = ("member", values[:, 0]) if single else (("member", "node"), values[:, :front])
    return stored


def restored(result: xr.Dataset) -> tuple[Ensemble, Forcing, Future]:
    """What `variables` stored."""

    def field(name: str) -> np.ndarray:
        return result[f"model_{name}"].values.reshape(result.sizes["member"], -1)

    fields: dict[str, Any] = {name: field(name) for name in (*PROFILES, *NUMBERS)}
    glacier = Glacier(
        result.model_distance.values, **fields, ice_density=ICE_DENSITY, water_density=WATER_DENSITY, cavity=CAVITY
    )
    ensemble = Ensemble(glacier, len(glacier.distance), result.model_failed.values.astype(bool))
    return ensemble, Forcing(*map(field, Forcing._fields)), Future(result.model_friction_modes.values)
