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
# **How do maps of Antarctica become one table along a line of flow?** `icelib.build_flowline` does it in one call, and
# notebook 7 uses that. Here we take the steps one at a time, because each has a way of going wrong without any error
# message, and no method can mend a table that is quietly wrong.
#
# Run time: under a minute. The first figures show real Thwaites grids if they are present (`icelib data --download`, 34
# MB), and otherwise a *synthetic* glacier. The next cell says which. The readers are then shown on *synthetic* files in
# the layouts of the real products, which run to gigabytes.

# %%
import numpy as np

import icelib
from icelib import course, plots, scores
from icelib.io import datums, products, sampling, tracing

source, site, _ = course.thwaites()
print(f"Source: {source}")
plots.diagrams.steps(
    "From maps to a table",
    ("The line", "a map of\nvelocity", "follow the\nflow", "watch its\nneighbours", "positions\nand width"),
    (
        "Its columns",
        "other maps,\nand radar",
        "sample along\nthe line",
        "one datum,\nand no air",
        "surface, speed\nand picks",
    ),
)

# %% [markdown]
# ## What is measured
#
# Four kinds of instrument feed the table, and a *product* is what a team of specialists has made of one of them.
#
# - **Velocity** comes from pairs of satellite images. Software finds the same crevasses or radar speckle in both, and
#   divides the shift by the time. A year's pairs are blended into a *mosaic*. ITS_LIVE and MEaSUREs are two such
#   products.
# - **Surface height** comes from *altimeters*, which time the echo of a radar or laser pulse. They see changes of a few
#   centimetres, but along narrow tracks, so the maps are coarse.
# - **The bed** is seen by radar on aircraft, since cold ice is nearly transparent to it. Bedmap collects these *picks*.
#   BedMachine fills the gaps between them with a model, so it is an inference like ours, and no measurement.
# - **Snowfall**, less what melts or blows away, is the *surface mass balance*. It comes from a regional climate model
#   such as RACMO.
#
# ## The map
#
# Thwaites Glacier drains a basin the size of Britain, on a bed that deepens inland. Notebook 1 showed why that is a
# worry. The `sample` source holds MEaSUREs velocities, a CPOM surface, BedMachine and RACMO, as gridded in
# dngoldberg/thwaites_trans_cal. Its picks are samples of BedMachine, standing in for radar.

# %%
plots.flowline_map(*site)

# %% [markdown]
# The colours are speeds, on a logarithmic scale. The flowline starts in slow ice, at the square, and runs down the fast
# trunk to the sea. The map is in *polar stereographic* coordinates, which are metres on a plane that cuts the globe at
# 71°S. Greenland's maps use another plane with numbers of the same size, so an `x` and a `y` mean nothing until you say
# which *projection* they are in.

# %%
plots.flowline(site.flowline)

# %% [markdown]
# This is the same glacier as a table. The surface looks still in the top panel, so the middle one shows its change
# since the first year. The thinning is greatest near the grounding line and fades inland, which is the mark of a change
# that began at the sea. In the bottom panel the speed grows many times over along the line.
#
# Coverage differs from year to year.

# %%
plots.missing(site.flowline)

# %% [markdown]
# It is tempting to fill such gaps, but a filled value would then count as a measurement. icelib keeps them as NaN, "not
# a number", and compares the model with the data only where there are data. Products often mark their gaps with a code
# such as 0, -1 or 32767. Those are screened out, with a warning that says where.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(site.flowline, "speed", "surface")

# %% [markdown]
# Years need some care too. A mosaic labelled with one year blends images from all its seasons, and an undated one may
# blend two decades. That does little harm to the bed, which we infer from the mean state. It does matter for the
# change. So give a series a year only if it really has one, and leave it undated otherwise: a made-up date would be
# read as evidence that the glacier did not change.
#
# ## Tracing
#
# From here on the files are synthetic. Our model has one dimension, so it assumes that no ice crosses the line from the
# side. That is true only of a line that follows the flow. To find one, start somewhere, take a short step in the
# direction of the velocity, and repeat. Only the direction matters, so we divide by the speed.

# %%
files = course.example_files()
vx, vy = products.velocity_grids(files["velocity"])
start, step = (course.START[0], course.START[1] + 8e3), 500.0

east, north, path = vx.compute(), vy.compute(), [np.array(start)]
for _ in range(200):
    here = {"x": path[-1][0], "y": path[-1][1]}
    velocity = np.array([east.interp(here).item(), north.interp(here).item()])
    path.append(path[-1] + step * velocity / np.linalg.norm(velocity))

beside = icelib.trace(vx, vy, start, length=200 * step, spacing=step)
gap = np.hypot(path[-1][0] - beside.x[-1], path[-1][1] - beside.y[-1]).item()
print(f"After {200 * step / 1e3:.0f} km we end {gap:.0f} m from icelib's line.")

# %% [markdown]
# Our steps cut each bend a little, and icelib's take more care over that. It also bridges small gaps, says why it
# stopped, and reads only the parts of the file that the line crosses. That last point is what makes a map of a whole
# continent usable on a laptop.
#
# ## The width of the flow band
#
# Two neighbouring flowlines enclose a *flow band*, and no ice crosses its sides. Where they converge, the same ice must
# pass through a narrower gap, so it goes faster or is thicker. A model that ignores this sees more ice leaving each
# stretch than entering it, and concludes that the glacier is thinning wildly. Notebook 6 shows that happening.
#
# The width $W$ follows from how the direction of flow $\hat{v}$ spreads out: $d \ln W / ds = \nabla \cdot \hat{v}$.
# That gives it only up to a constant factor, which is all that mass conservation needs.

# %%
line = icelib.trace(vx, vy, course.START, nodes=801)
land = products.topography(files["bedmachine"], line)
grounding_line, width = scores.end_of(land.grounded), tracing.flow_band_width(vx, vy, line)
plots.curves({"flow band": width}, "width", "Flow-band width (synthetic)", grounding_line)

# %% [markdown]
# This band narrows to less than half by the grounding line, and real ones narrow far more. Be wary of a traced width in
# slow ice. It is a sum of derivatives of a noisy direction, so its errors add up along the line.
#
# ## Sampling a grid
#
# The line passes between the centres of a grid's cells, so we need a rule for the value there. The paper averages the
# four nearest cells. *Bilinear* sampling weights each by how near it is.

# %%
height = icelib.open_grid(files["height"], "h")
rules = {rule: icelib.regrid(height, line, method=rule) for rule in ("bilinear", "four_nearest")}
rules = {rule: values.sel(distance=slice(115e3, None)).dropna("distance") for rule, values in rules.items()}
plots.curves(rules, "surface", "Two rules (synthetic)", grounding_line)

# %% [markdown]
# The plain average stays the same until the line enters the next cell, which turns a slope into a staircase. The
# heights are only metres apart. But the ice is driven by the *slope*, and a staircase has none on its treads and far
# too much at its steps.
#
# Each product has habits of its own. RACMO lies on a grid whose pole has been moved, and its yearly file is labelled
# per second although it holds totals for each year. Its reader knows both. It is always worth printing a range and
# asking whether it is plausible: coastal West Antarctica gets about half a metre to a metre of ice a year.

# %%
accumulation = products.racmo(files["accumulation"], line)
print(f"Accumulation: {accumulation.min().item():.2f} to {accumulation.max().item():.2f} m of ice a year")

# %% [markdown]
# ## Heights above what?
#
# A height needs a zero, which is its *datum*. Satellites and aircraft measure from the *ellipsoid*, a smooth
# mathematical Earth. The sea settles on the *geoid*, a lumpy surface shaped by gravity, which lies some 30 m below the
# ellipsoid at Thwaites. Whether ice floats depends on the sea, so every height must be moved to the geoid. Bedmap's
# picks are on the ellipsoid, while BedMachine's grid is on the geoid.

# %%
picks = sampling.place_picks(products.bedmap_points(files["picks"], line), line).bed
for name, bed in {"as published": picks, "on the geoid": datums.above_geoid(picks, geoid=land.geoid)}.items():
    print(f"Picks {name}, less the gridded bed: {np.nanmean(bed - land.bed):+.0f} m")

# %% [markdown]
# A steady offset of tens of metres between two products is nearly always a datum. Note too that each radar point goes
# to its nearest row only. Copying it to every row within reach would make one measurement count as several, and the
# intervals would be too narrow.
#
# There is a second offset. An altimeter sees the top of the snow, and the upper layers, called *firn*, are full of air.
# The model wants the height that solid ice of the same weight would have, which in Antarctica is often 15 to 30 m
# lower.

# %%
snow = products.grounded_height(files["height"], line, [2015]).surface
ice = datums.above_geoid(snow, geoid=land.geoid, firn=land.firn, datum="geoid")
for name, surface in {"The snow": snow, "Less its air, it": ice}.items():
    print(f"{name} lies {np.nanmean(surface - land.surface):+.0f} m above the ice-equivalent surface.")

# %% [markdown]
# On grounded ice two kilometres thick, 20 m is one per cent. On a shelf it is far worse. Only about a ninth of floating
# ice stands above the sea, so we find its thickness by multiplying its height by about nine, and any error is
# multiplied too.
#
# ## Exercise
#
# The width should tell us how far apart two flowlines are. The line `beside` started 8 km from `line`. Use `width` to
# predict the gap between them 100 km downstream. The check measures the real one.

# %% tags=["exercise"]
predicted_gap = None  # m

# %%
course.check(predicted_gap, beside.y[-1] - line.y.interp(distance=100e3), within=200.0)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# predicted_gap = 8e3 * width.interp(distance=100e3) / width[0]
# ```
#
# </details>

# %% [markdown]
# ## What we found
#
# Sampling is the easy part. The errors that matter are silent: a wrong projection, offsets of tens of metres from the
# geoid and the firn, fill values taken as data, and a flow band that is far from constant. Draw every table before you
# give it to a method.
