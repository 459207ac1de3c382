"""Keep in a result the whole glacier that made it, on the model's grid, as variables and attributes `model_*`."""

import json
from typing import Any

import numpy as np
import xarray as xr

from icelib.ssa import Glacier
from icelib.ssa.formulas import formula_of, law_of
from icelib.ssa.glacier import FIELDS

CONSTANTS = ("friction_exponent", "coulomb_speed", "sea_level", "ice_density", "water_density", "gravity", "cavity")


def as_variable(values: np.ndarray, members: int) -> xr.Variable:
    """A glacier's field, by `member` and by `node` only if it has a value for each."""
    by_member = ["member"] if values.ndim == 2 and len(values) == members else []
    by_node = ["node"] if values.ndim and values.shape[-1] > 1 else []
    shape = [members] * len(by_member) + [-1] * len(by_node)
    return xr.Variable(by_member + by_node, np.reshape(values, shape).astype(np.float32))


def as_field(variable: xr.DataArray) -> np.ndarray:
    """The inverse of `as_variable`."""
    values = variable.transpose(..., *(["node"] if "node" in variable.dims else [])).values
    return values[:, None] if variable.dims == ("member",) else values


def with_glacier(result: xr.Dataset, glacier: Glacier) -> xr.Dataset:
    """The result with these draws' glacier. A law of the user's own is kept as its formula."""
    variables = {
        f"model_{name}": as_variable(values, result.sizes["member"]) for name, values in glacier.arrays.items()
    }
    physics: dict[str, Any] = {name: float(getattr(glacier, name)) for name in CONSTANTS}
    physics["parameters"] = list(glacier.parameters)
    physics["formula"] = glacier.sliding and formula_of(glacier.sliding, glacier.parameters)
    result = result.assign(variables).assign(model_distance=("node", glacier.distance))
    return result.assign_attrs(model_physics=json.dumps(physics))


def stored_glacier(result: xr.Dataset, **constants: float) -> Glacier:
    """What `with_glacier` kept. The `constants` are for a result of format 2 to 5, which holds none."""
    physics: dict[str, Any] = (
        json.loads(result.attrs["model_physics"]) if "model_physics" in result.attrs else constants
    )
    names, formula = physics.pop("parameters", []), physics.pop("formula", None)
    fields: dict[str, Any] = {name: as_field(result[f"model_{name}"]) for name in FIELDS if f"model_{name}" in result}
    parameters = {name: as_field(result[f"model_{name}"]) for name in names}
    sliding = law_of(formula, names) if formula else None
    return Glacier(result.model_distance.values, **fields, **physics, sliding=sliding, parameters=parameters)
