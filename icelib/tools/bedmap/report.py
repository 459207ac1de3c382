"""What `map_bed` leaves in a run folder."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from icelib.io.layers.collection import layer_table
from icelib.plots import html
from icelib.plots.maps import bed_draws, bed_map, mass_residual, next_flight
from icelib.plots.style import as_png, titled
from icelib.scores import describe, rounded
from icelib.support.checks import as_table
from icelib.support.folder import write_json, write_table
from icelib.support.storage import save_dataset, write_bytes, write_text
from icelib.tools.bedmap.checks import map_checks, verdict
from icelib.tools.bedmap.draws import cell_areas

STATISTICS = ("low", "mean", "high")
FILES = ["posterior.nc", "volumes.csv", *(f"{name}_{part}.tif" for name in ("bed", "thickness") for part in STATISTICS)]
FIGURES = {
    "bed": (
        bed_map,
        "The mean bed with the radar as white dots, and half the width of its 95 % interval. Crosses mark outliers, "
        "and blue dots cells held near flotation.",
    ),
    "draws": (bed_draws, "Three draws, less the mean. Each is a bed that the data allow."),
    "mass_residual": (
        mass_residual,
        "How far the map is from conserving mass. Its draws suit volumes, intervals and ensembles of beds. "
        "A flow model that starts from one needs time to relax.",
    ),
    "next_flight": (next_flight, "Uncertainty that is broad, so that radar would also tell of the bed beside it."),
}


def volumes(result: xr.Dataset) -> pd.DataFrame:
    """Means and 95 % intervals, km³."""
    names = ("volume", "volume_above_flotation")
    table = pd.DataFrame(
        [describe(result[name]).values / 1e9 for name in names], columns=[f"{part}_km3" for part in STATISTICS]
    )
    if result.sizes["member"] < 2:  # one draw has no interval
        table[["low_km3", "high_km3"]] = np.nan
    return table.assign(quantity=names, synthetic=result.attrs.get("synthetic", 0)).set_index("quantity").reset_index()


def answer(result: xr.Dataset) -> str:
    ice, above = (
        f"{rounded(row.mean_km3, 4)} km³ ({rounded(row.low_km3, 4)} to {rounded(row.high_km3, 4)})"
        for row in volumes(result).itertuples()
    )
    cell, crs = result.attrs["spacing"], result.rio.crs
    area = cell_areas(result, cell, crs and pyproj.CRS(crs))[result.grounded.values].sum() / 1e6
    sentence = (
        f"{rounded(area)} km² of grounded ice, in cells of {cell:g} m, hold {ice} at 95 %, of which "
        f"{above} are above flotation."
    )
    if crs is None:
        return sentence
    on_the_map = result.thickness.mean("member").sum().item() * cell**2 / 1e9
    return (
        f"{sentence} The area and the volumes are on the ground. The projection changes the scale, so the cells of "
        f"thickness_mean.tif add up to {rounded(on_the_map, 4)} km³."
    )


def band_table(result: xr.Dataset) -> pd.DataFrame:
    """The map's test of itself, by the distance from the radar, as text to read."""
    far = result.radar_distance.values / 1e3
    columns = {
        "From the radar (km)": [f"{low:.3g} to {high:.3g}" for low, high in zip([0, *far], far, strict=False)],
        "Share of the map": [f"{share:.0%}" for share in result.band_area.values],
        "Cells tested": result.band_cells.values.astype(int),
        "Error (m)": [rounded(error) or "untested" for error in result.band_rmse.values],
        "Kriging's (m)": [rounded(error) for error in result.band_kriging_rmse.values],
        "Coverage": [rounded(share, 2) for share in result.band_coverage.values],
    }
    return pd.DataFrame(columns)[result.band_area.values > 0]


def _write_geotiffs(folder: Path, result: xr.Dataset) -> None:
    tags = {"synthetic": result.attrs.get("synthetic", 0)}
    for name in ("bed", "thickness"):
        northward = describe(result[name]).isel(y=slice(None, None, -1)).astype(np.float32).rio.write_nodata(np.nan)
        for part in STATISTICS:
            content = BytesIO()  # GDAL would not tell of a full disk
            northward.sel(statistic=part, drop=True).rio.to_raster(
                content, driver="GTiff", compress="deflate", tags=tags
            )
            write_bytes(folder / f"{name}_{part}.tif", content.getvalue())


def write_map(folder: Path, result: xr.Dataset) -> None:
    save_dataset(folder / "posterior.nc", result)
    _write_geotiffs(folder, result)
    write_table(folder / "volumes.csv", volumes(result))
    checks = map_checks(result)
    names = ("test_rmse", "kriging_rmse", "test_scatter", "test_coverage", "test_block", "test_reach", "untested_share")
    facts = {name: result.attrs[name] for name in (*names, "warning")}
    write_json(folder / "checks.json", facts | {"checks": [check._asdict() for check in checks]})

    parts = [html.paragraph(answer(result)), html.paragraph(verdict(result))]
    parts += [html.paragraph(caution, warning=True) for caution in result.attrs["warning"].splitlines()]
    parts.append(html.paragraph(f"Made from {result.attrs['inputs']}, with {result.sizes['member']} draws."))
    parts.append(html.table(band_table(result)))
    for name, (draw, caption) in FIGURES.items():
        image = as_png(draw(result), 110)
        write_bytes(folder / "figures" / f"{name}.png", image)
        parts.append(html.figure(image, caption))
    parts += ["<h2>Checks</h2>", html.table(as_table(checks))]
    parts += ["<h2>How the inputs were read</h2>", html.table(layer_table(result))]
    write_text(
        folder / "report.html", html.page(titled(f"A map of the bed from {result.attrs['source']}", result), parts)
    )
