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
# # 5. From continental products to a flowline
#
# **How do maps of Antarctica become one table along a line of flow?**
#
# Run time: under a minute. The map shows real Thwaites grids if they are present (`icelib data --download`, 34 MB), and
# otherwise a *synthetic* glacier. The next cell says which. The readers are then shown on *synthetic* files in the
# layouts of the real products, which run to gigabytes.

# %%
import numpy as np

import icelib
from icelib import course, plots, scores
from icelib.flowline.thwaites import available_source, load_site
from icelib.io import catalogue, products
from icelib.io.datums import above_geoid
from icelib.io.sampling import place_picks
from icelib.io.thwaites import START
from icelib.io.tracing import flow_band_width
from icelib.synthetic.products import write_products

source = available_source()
print(f"Source: {source}")

# %% [markdown]
# ## The map
#
# The `sample` source holds MEaSUREs velocities, a CPOM surface, BedMachine and RACMO, as gridded in
# dngoldberg/thwaites_trans_cal. Its bed picks are samples of BedMachine, standing in for radar.

# %%
site = load_site(source)
plots.flowline_map(*site)

# %%
plots.flowline(site.flowline)

# %% [markdown]
# ## Gaps
#
# Coverage changes from year to year. Gaps stay as NaN, and simulations get the same gaps.

# %%
plots.missing(site.flowline)

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(site.flowline, "speed", "surface")

# %% [markdown]
# ## Tracing
#
# From here on the files are synthetic. A flowline follows the velocity from a start point until the data end. Opening a
# grid reads none of its values; only the windows that the line crosses are loaded.

# %%
folder = write_products(course.folder("synthetic-products"))
files = {name: catalogue.present(name, folder)[0] for name in catalogue.OFFICIAL}
vx, vy = products.velocity_grids(files["velocity"])
line = icelib.trace(vx, vy, START, nodes=801)
land = products.topography(files["bedmachine"], line)
grounding_line = scores.end_of(land.grounded)

# %% [markdown]
# Where neighbouring flowlines converge, the same ice passes through a narrower band. The width $W$ follows from the
# flow's direction $\hat{v}$, as $d \ln W / ds = \nabla \cdot \hat{v}$.

# %%
plots.curves({"flow band": flow_band_width(vx, vy, line)}, "width", "Flow-band width (synthetic)", grounding_line)

# %% [markdown]
# ## Regridding
#
# The paper averages the four nearest cells, which turns a slope into a staircase. Bilinear sampling does not. The same
# call serves MEaSUREs, ITS_LIVE and the Bedmap3 grid.

# %%
height = icelib.open_grid(files["height"], "h")
rules = {
    rule: icelib.regrid(height, line, method=rule).sel(distance=slice(115e3, None))
    for rule in ("bilinear", "four_nearest")
}
plots.curves(
    {rule: values.dropna("distance") for rule, values in rules.items()},
    "surface",
    "Two rules (synthetic)",
    grounding_line,
)

# %% [markdown]
# RACMO lies on a rotated pole, and its yearly file is labelled per second although it holds totals for each year. Its
# reader knows both.

# %%
accumulation = products.racmo(files["accumulation"], line)
print(f"Accumulation: {accumulation.min().item():.2f} to {accumulation.max().item():.2f} m of ice a year")

# %% [markdown]
# ## Datums
#
# Flotation compares heights with sea level, so all of them must be on the geoid. Bedmap's radar points are on the
# ellipsoid. Each point goes to one node only, so that no measurement counts twice.

# %%
picks = place_picks(products.bedmap_points(files["picks"], line), line).bed
for name, bed in {"as published": picks, "on the geoid": above_geoid(picks, geoid=land.geoid)}.items():
    print(f"Picks {name}, less the gridded bed: {np.nanmean(bed - land.bed):+.0f} m")

# %% [markdown]
# An altimeter sees the top of the snow, which holds air. The model wants solid ice.

# %%
snow = products.grounded_height(files["height"], line, [2015]).surface
ice = above_geoid(snow, geoid=land.geoid, firn=land.firn, datum="geoid")
print(
    f"Above the ice: snow {np.nanmean(snow - land.surface):+.0f} m, corrected {np.nanmean(ice - land.surface):+.0f} m"
)

# %% [markdown]
# ## What we found
#
# Sampling is the easy part. The errors that matter are silent offsets of tens of metres, from the geoid and the firn,
# and a flow band that is far from constant.
#
# ## Exercises
#
# 1. A bed is left on the ellipsoid, 29 m too low. How wrong is the thickness at which ice floats?
#    <details><summary>Answer</summary>$29 \times 1028/917 \approx 33$ m too thick.</details>
# 2. Call `above_geoid` on `snow` without `datum`. Why the warning?
#    <details><summary>Answer</summary>The height product does not state its datum, and a guess could be 30 m
#    out.</details>
# 3. Trace from 5 km north of `START`. Does the line keep its distance from the first?
#    <details><summary>Answer</summary>No. The gap shrinks in proportion to the flow band's width.</details>
