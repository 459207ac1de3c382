"""Let a result show its bed when it ends a notebook's cell. It stays a plain `xarray.Dataset`."""

import sys
from base64 import b64encode

import xarray as xr


def as_html(data: xr.Dataset) -> str:
    """xarray's own view, under a figure if the data are a whole result of `infer` or `calibrate`."""
    whole = {"bed", "basal_stress", "thickness", "grounded", "has_ice", "bed_picks"} <= set(data.data_vars)
    if not (whole and data.bed.dims == ("member", "distance") and "grounding_line" in data.attrs):
        return data._repr_html_()
    from icelib.plots import section

    image = b64encode(section(data).png(80)).decode()
    return f'<img src="data:image/png;base64,{image}" alt="The inferred bed and basal stress">{data._repr_html_()}'


def show_results_in_notebooks() -> None:
    """Does nothing outside IPython."""
    if shell := "IPython" in sys.modules and sys.modules["IPython"].get_ipython():
        shell.display_formatter.formatters["text/html"].for_type(xr.Dataset, as_html)
