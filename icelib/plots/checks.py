"""The figure of `estimate`'s check of its own fit."""

import numpy as np
import xarray as xr

from icelib.plots.style import Sheet, band, finish, kilometres, legend, sheet


def predictions(draws: xr.Dataset, title: str = "The data among the draws' predictions") -> Sheet:
    """Each quantity's data and 95 % predictive intervals in its best observed year; and the same less their mean.

    Parameters
    ----------
    draws
        What `estimate` returned, with its checks on.
    title
        Of the figure.
    """
    if "predicted_surface" not in draws.coords:
        raise ValueError("Only the draws of estimate hold predictions, and only if its checks were on.")
    names = [name for name in ("surface", "speed") if draws[f"fitted_{name}"].count()]
    figure, axes = sheet(2, len(names), title, draws, sharex=True)
    for column, name in enumerate(names):
        seen = draws[f"fitted_{name}"].reset_coords(drop=True)
        counts = seen.count("distance").values
        year = len(counts) - 1 - np.argmax(counts[::-1])  # the latest of the best observed
        seen, predicted = seen.isel(year=year), draws[f"predicted_{name}"].reset_coords(drop=True).isel(year=year)
        is_outside = (seen < predicted.sel(statistic="low")) | (seen > predicted.sel(statistic="high"))
        whole, close = axes[column :: len(names)]
        for panel, zero in ((whole, 0), (close, predicted.sel(statistic="mean", drop=True))):
            band(panel, predicted - zero, draws.attrs["method"], label="predicted: mean and 95 %")
            panel.plot(kilometres(seen), (seen - zero).where(~is_outside), ".", color="black", ms=2, label="data")
            panel.plot(
                kilometres(seen), (seen - zero).where(is_outside), "x", color="#0072B2", ms=4, label="data outside"
            )
        whole.set_title(f"Year {seen.year.item()}" if len(counts) > 1 else "")
        finish(whole, name)
        finish(close, f"Less the mean ({'m' if name == 'surface' else 'm/yr'})")
    legend(figure)
    return figure
