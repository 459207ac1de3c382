"""A map's square metre is not quite the ground's."""

import numpy as np
import pyproj
import xarray as xr

from icelib.io.lines import transform


def cell_areas(grid: xr.Dataset | xr.DataArray, cell: float, crs: pyproj.CRS | None) -> np.ndarray:
    """The (y, x) areas on the ground, m², of cells that are `cell` metres wide on the map."""
    x, y = np.meshgrid(grid.x, grid.y)
    if crs is None:
        return np.full(x.shape, cell**2)
    scale = pyproj.Proj(crs).get_factors(*transform(x, y, crs, "EPSG:4326")).areal_scale
    return cell**2 / np.asarray(scale)
