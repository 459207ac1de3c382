"""Read labelled arrays by their coordinates, and masked ones by their masks."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from icelib.support.units import factor_to

SAME_PLACE = 0.01  # share of the spacing within which two distances are one node


def nan_where_masked(values: Any) -> np.ndarray:
    """A plain floating-point array. The number under a mask, as netCDF4 and rasterio give, is a fill."""
    values = np.ma.asarray(values)
    return (values if values.dtype.kind == "f" else values.astype(float)).filled(np.nan)


def metres(distance: xr.DataArray) -> np.ndarray:
    return distance.values * factor_to(str(distance.attrs.get("units", "")), "m", "The distance")


def along_the_line(values: Any, distance: np.ndarray, name: str) -> Any:
    """A field in the order of these nodes, after any `member`. Only xarray's arrays can say that they are not."""
    if not isinstance(values, xr.DataArray):
        return values
    if times := {"year", "time"} & {dimension for dimension, size in values.sizes.items() if size > 1}:
        raise ValueError(
            f"The {name} changes by {times.pop()}, and a glacier is of one moment. Select one year, or give simulate "
            "a forcing."
        )
    if "distance" not in values.dims:
        return values.values[:, None] if values.dims == ("member",) else values
    values = values.transpose(..., "distance")
    if "distance" not in values.coords or values.sizes["distance"] != len(distance):
        return values
    order, tolerance = np.argsort(values.distance.values), SAME_PLACE * (distance[1] - distance[0])
    places = metres(values.distance)
    if np.allclose(places[order], distance, rtol=0, atol=tolerance):
        return values.isel(distance=order)
    if np.ptp(places - distance) > tolerance:  # another origin does no harm
        warnings.warn(
            f"The {name} is labelled with other distances than the glacier's, and is taken node by node. If it is of "
            "other places, interpolate it first.",
            stacklevel=4,
        )
    return values


def require_rows(result: xr.Dataset, name: str, advice: str) -> None:
    """Refuse draws that are not on the rows of a table."""
    if "bed_picks" not in result or "distance" not in result.dims:
        raise ValueError(
            f"{name} takes draws on a table's rows, from infer, calibrate, or estimate for a flowline_problem. {advice}"
        )
