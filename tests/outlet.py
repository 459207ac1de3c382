"""A synthetic outlet glacier that flows 30 km along x, and writers of the files in which users would bring it."""

import numpy as np
import pandas as pd
import pyogrio
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import icelib
from icelib.io.lines import transform

CRS, LENGTH = "EPSG:3413", 30e3
START = X0, Y0 = -150e3, -2250e3
ALONG, ACROSS = np.arange(-1900.0, 32e3, 200), np.arange(-4900.0, 5e3, 200)
SOUNDED = np.arange(1500.0, LENGTH, 3000)


def true(name, along, across=0.0):
    thickness = 900 + 80 * np.cos(along / 2500) - 0.008 * along
    fields = {"surface": 1400 - 0.03 * along, "thickness": thickness, "vx": 400 + 0.02 * along}
    fields |= {"vy": -1e-5 * across * fields["vx"], "bed": fields["surface"] - thickness}
    return fields[name] + 0 * across


def grid(name, along=ALONG, across=ACROSS):
    values = true(name, along, across[:, None])
    return xr.DataArray(values, {"y": Y0 + across, "x": X0 + along}, ("y", "x")).rio.write_crs(CRS)


def dataset(**fields):
    """Grids that hold these values, which are numbers, profiles along x, or (values, attributes)."""
    pairs = {name: given if isinstance(given, tuple) else (given, {}) for name, given in fields.items()}
    return xr.Dataset(
        {name: (0 * grid("vx") + values).assign_attrs(labels) for name, (values, labels) in pairs.items()}
    )


def tiff(path, values, unit=None):
    values.assign_attrs({"units": unit} if unit else {}).rio.to_raster(path)
    return str(path)


def netcdf(path, data):
    data.to_netcdf(path)
    return str(path)


def velocity(pattern="{}.tif", change=lambda values: values, unit=None):
    return {name: tiff(pattern.format(name), change(grid(name)), unit) for name in ("vx", "vy")}


def soundings(*columns, along=SOUNDED):
    table = pd.DataFrame({"x": X0 + along, "y": Y0} | {name: true(name, along) for name in ("bed", "thickness")})
    table["lon"], table["lat"] = transform(table.x, table.y, CRS, 4326)
    return table[list(columns)].copy()


def csv(table, path="radar.csv"):
    table.to_csv(path, index=False)
    return path


def vectors(path, shapes, **fields):
    values = [np.asarray(column) for column in fields.values()]
    pyogrio.raw.write(path, shapely.to_wkb(shapes), values, list(fields), crs=CRS, geometry_type=shapes[0].geom_type)
    return path


def drawn(end=(X0 + LENGTH, Y0), start=START):
    return vectors("drawn.gpkg", [shapely.LineString([start, end])])


def usual(**given):
    """The given layers, and plain GeoTIFFs for those that are lacking."""
    names = ["surface"] if "speed" in given else ["vx", "vy", "surface"]
    return {name: tiff(f"plain_{name}.tif", grid(name)) for name in names if name not in given} | given


def built(start=START, **given):
    return icelib.build_flowline(start, **{"length": LENGTH} | usual(**given))


def error(line, name):
    """The largest of a column, which may not be empty."""
    assert line[name].count()
    return float(abs(line[name] - true(name, line.distance.values)).max())
