"""What the CF conventions ask of a file, beyond what xarray writes."""

import xarray as xr

TRUE_UNITS = "icelib_units"  # holds a unit that CF cannot express
RECOMMENDED = {"title": "Data from icelib", "history": "Written by icelib"}  # unless the data have their own


def as_cf(data: xr.Dataset) -> xr.Dataset:
    """A shallow copy that is ready to write."""
    data = data.copy()
    for name, variable in data.variables.items():
        attributes = variable.attrs
        if name in data.dims:
            variable.encoding["_FillValue"] = None  # a coordinate may have no gaps
        if "/3)" in str(attributes.get("units")) or attributes.get("units") in ("as the quantity", "as given"):
            # UDUNITS has no cube roots, so the value is written as a pure number of that unit.
            attributes[TRUE_UNITS] = attributes["units"]
            attributes |= {"units": "1", "long_name": f"{attributes.get('long_name', name)} [{attributes[TRUE_UNITS]}]"}
        if attributes.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in attributes:
            attributes.setdefault(
                "latitude_of_projection_origin", 90.0 if attributes["standard_parallel"] > 0 else -90.0
            )
    data.attrs = RECOMMENDED | data.attrs
    return data.assign_attrs(Conventions="CF-1.10")


def from_cf(data: xr.Dataset) -> xr.Dataset:
    """Give back the units that `as_cf` set aside, and drop the attributes that it filled in, in place."""
    for name, filler in RECOMMENDED.items():
        if data.attrs.get(name) == filler:
            del data.attrs[name]
    for variable in data.variables.values():
        if unit := variable.attrs.pop(TRUE_UNITS, None):
            variable.attrs |= {"units": unit, "long_name": variable.attrs["long_name"].removesuffix(f" [{unit}]")}
    return data
