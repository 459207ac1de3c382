# ---
# jupyter:
#   jupytext:
#     cell_metadata_filter: tags,-all
#     notebook_metadata_filter: -jupytext.text_representation.jupytext_version
#     text_representation:
#       extension: .py
#       format_name: percent
#       format_version: '1.3'
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 7. Your own flowline
#
# **How do I calibrate my glacier, and how do I know whether to believe the answer?** Until you name your own files,
# this notebook runs on a *synthetic* glacier.
#
# Run time: about 2 minutes at `quick`, or half a minute once cached.

# %%
from pathlib import Path

import xarray as xr

import icelib
from icelib import course, plots, scores
from icelib.io import catalogue, products
from icelib.io.datums import above_geoid
from icelib.io.sampling import place_picks
from icelib.io.thwaites import START
from icelib.io.tracing import flow_band_width
from icelib.synthetic.products import write_products
from icelib.synthetic.twins import twin_flowline

TABLE = None  # the path of your table
HOLDOUT = 2020  # your last year, to test the forecast
FIRN = 0.0  # metres of air in the firn, if your surface includes it

# %% [markdown]
# ## From a table
#
# One row for each point, from inland to the sea. Heights are above the geoid. Leave a cell empty where there is no
# value.
#
# | Column | Unit | |
# |---|---|---|
# | `distance`, or `x` and `y` | m | required |
# | `surface_2015`, `surface_2016`, ... | m | required |
# | `speed_2015`, `speed_2016`, ... | m/yr | required |
# | `bed` | m | required in a few rows |
# | `accumulation`, `basal_melt` | m of ice a year | zero if absent |
# | `width`, `grounded`, `bed_error`, `bed_reference` | | optional; see `docs/data.md` |

# %%
path = TABLE or course.folder("example") / "synthetic_glacier.csv"
if TABLE is None:
    icelib.write_flowline(twin_flowline(), path)
line = icelib.read_flowline(path)
plots.flowline(line)

# %% [markdown]
# ## Or from rasters
#
# Trace a line through your velocity field, then sample each NetCDF or GeoTIFF along it. These files are synthetic.

# %%
rasters = write_products(course.folder("synthetic-products"))
files = {name: catalogue.present(name, rasters)[0] for name in catalogue.OFFICIAL}
vx, vy = icelib.open_grid(files["velocity"], "vx"), icelib.open_grid(files["velocity"], "vy")
traced = icelib.trace(vx, vy, START, nodes=401).assign_attrs(synthetic=1)

# %%
years = range(2013, 2021)
speeds = [icelib.regrid(icelib.open_grid(files[f"velocity_{year}"], "v"), traced) for year in years]
traced["speed"] = xr.concat(speeds, "year").assign_coords(year=years)
traced["width"] = flow_band_width(vx, vy, traced)

# %% [markdown]
# Heights must be metres of ice above the geoid; notebook 5 says why. A traced width is optional, but it sharpens the
# bed.

# %%
land = products.topography(files["bedmachine"], traced)
snow = products.grounded_height(files["height"], traced, years).surface
traced["surface"] = above_geoid(snow, geoid=land.geoid, firn=land.firn, datum="geoid")
traced["bed"] = above_geoid(place_picks(products.bedmap_points(files["picks"], traced), traced).bed, geoid=land.geoid)

# %% [markdown]
# That is a table like the first. To calibrate it instead, set `TABLE` to the path that it is written to.

# %%
icelib.write_flowline(traced, course.folder("example") / "synthetic_traced.csv")
print(f"{traced.bed.count().item()} picks along {traced.distance[-1].item() / 1e3:.0f} km")

# %% [markdown]
# ## Calibrate
#
# The run folder keeps every step, so an interrupted run resumes. It is named after the table and refuses other data
# or settings, so give each attempt its own name.

# %%
folder = course.folder("twin" if TABLE is None else Path(TABLE).stem)
result = icelib.calibrate(line, holdout=HOLDOUT, firn=FIRN, preset=course.preset(), out=folder)
plots.posterior(result, line)

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(result.isel(member=slice(50)), "bed", "friction", "thickness")

# %% [markdown]
# ## When not to trust it
#
# **The data are unlike the simulations, or the model cannot fit them.** `calibrate` warns of both. Each number below
# should be near 1 or under it.

# %%
print(f"Distance from the simulations: {result.attrs['unlikeness']:.2f}. Squared misfit: {result.attrs['misfit']:.2f}.")
print("Failed runs:", {name: int(count) for name, count in result.attrs.items() if name.startswith("failed")})

# %% [markdown]
# **The forecast loses to a plain baseline, or its intervals miss.** Coverage should be near 0.95, though a single year
# on a single line is a noisy test.

# %%
scores.overview(icelib.score(result, line))

# %% [markdown]
# **The posterior is only the prior.** Where this ratio is near 1, the dynamics added nothing. For the bed it is
# so by design: the picks and the surface are already in its prior, and the network leaves it alone.

# %%
ratios = {name: result[name].std("member") / result[f"prior_{name}"].std("member") for name in ("bed", "friction")}
title = "What the dynamics taught" + " (synthetic)" * int(result.attrs["synthetic"])
plots.curves(ratios, "Posterior spread over prior spread", title, result.attrs["grounding_line"])

# %% [markdown]
# **The model is the wrong one.** No check here can see that. It assumes that the ice slides, so in slow ice frozen to
# its bed the "friction" is really the ice's own shearing. The stiffness is fixed, and errors in it pass into the
# friction.
#
# ## What we found
#
# A table of surfaces, speeds and a few picks is enough. The data say much about the friction, little about the bed
# between the picks, and nothing about either under the shelf.
#
# ## Exercises
#
# 1. Keep only every third pick and calibrate in a new folder. Where do the intervals grow?
#    <details><summary>Answer</summary>In the bed between the remaining picks, and with it in the width.</details>
# 2. Your surface is on the ellipsoid by mistake. Will the checks notice?
#    <details><summary>Answer</summary>Probably not. A uniform shift changes the thickness and little else, except
#    where it floats ice that should be grounded. Get the datum right first.</details>
