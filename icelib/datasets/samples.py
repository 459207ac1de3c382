"""Small ready-made inputs: a synthetic table, synthetic products, and the real maps if they are downloaded."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icelib.datasets.synthetic_products import write_products
from icelib.datasets.thwaites import HOLDOUTS, Site, available_source, load_site
from icelib.datasets.thwaites_lines import thwaites_layers
from icelib.datasets.twins import changing_truth, observed_table
from icelib.io import catalogue
from icelib.io.catalogue import data_folder
from icelib.support.presets import folder

MAPS = {"thwaites": ("thwaites-grids", "thwaites-radar"), "aletsch": ("aletsch",)}  # the public sets that each needs
PRODUCTS = ("velocity", "height", "bedmachine", "accumulation", "picks")


def example_flowline() -> xr.Dataset:
    """A synthetic outlet glacier with an observed shelf, a traced width and a pick every 8 km."""
    truth = changing_truth(3, last_year=2020)
    rows = np.arange(len(truth.distance))
    picks = (truth.bed + np.random.default_rng(3).normal(0, 20, len(rows))).where(rows % 16 == 8)
    return (
        observed_table(truth, 3, shelf=True).assign(width=truth.width, bed=picks).assign_attrs(title="Example glacier")
    )


def example_files() -> dict[str, Path]:
    """A synthetic glacier written as the real products are, by the product's name."""
    products = folder("synthetic-products")
    if not all(catalogue.present(name, products) for name in catalogue.OFFICIAL):  # a notebook may have them open
        write_products(products)
    return {name: catalogue.present(name, products)[0] for name in catalogue.OFFICIAL}


def thwaites_site(wanted: str = "sample") -> tuple[str, Site, int]:
    """The source (`wanted` if its files are present, or else "synthetic"), its flowline and map, and its last year.

    Parameters
    ----------
    wanted
        ``"sample"`` or ``"itslive"``.
    """
    source = available_source(wanted)
    return source, load_site(source), HOLDOUTS[source]


def downloaded(*folders: str) -> Path | None:
    """The data folder, if it holds these public sets. It prints what it found, and how to fetch what it did not.

    Parameters
    ----------
    *folders
        Their names, as `icelib data` lists them.
    """
    if all(map(catalogue.has_public, folders)):
        print(f"Found real data: {', '.join(folders)}.")
        return data_folder()
    print("Found no real data, so the glacier is synthetic. To fetch them, run: icelib data --download")
    return None


def product_files() -> tuple[str, dict[str, Path]]:
    """``"official"`` and the user's own copies of the full products, or else ``"synthetic"`` and `example_files`."""
    found = {name: catalogue.present(name, data_folder() / "official") for name in PRODUCTS}
    if all(found.values()):
        return "official", {name: paths[-1] for name, paths in found.items()}
    return "synthetic", example_files()


def map_layers(glacier: str) -> dict[str, Any]:
    """The arguments of `map_bed` for ``"thwaites"`` or ``"aletsch"``, from the downloads. The picks are a table.

    Parameters
    ----------
    glacier
        One of those two.
    """
    if glacier not in MAPS:
        raise ValueError(f"There is no map of {glacier!r}; choose one of {', '.join(MAPS)}.")
    if glacier == "thwaites":
        return thwaites_layers(*(data_folder() / name for name in MAPS[glacier]))
    radar = xr.load_dataset(data_folder() / "aletsch/aletsch-invert/input.nc").thkobs.rename("thickness")
    source = data_folder() / "aletsch/quick-demo/RGI60-11.01450/gridded_data.nc"
    return {"source": source, "picks": radar.to_dataframe().dropna().reset_index()}
