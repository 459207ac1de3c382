# ---
# jupyter:
#   jupytext:
#     cell_metadata_filter: tags,jupyter,-all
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
# # 5. From maps of Antarctica to a flowline
#
# **How do maps become one table along a line of flow?** `icelib.build_flowline` does it in one call, and
# [notebook 7](07_your_flowline.ipynb) uses that. Here we build the table for Thwaites Glacier a step at a time, because
# each step has a way of going wrong without any error message, and no method can mend a table that is quietly wrong.
#
# **You will be able to** trace a flowline through a velocity map, sample grids and place radar on it, and correct
# heights for the geoid and the firn.
#
# **You need** some xarray and pandas, and the flux of [notebook 1](01_ssa_model.ipynb).
#
# Run time: under a minute. The next cell says whether it found the real grids and radar, which `icelib data --download`
# fetches. Without them the glacier is *synthetic*. The text describes Thwaites, and the first values of the constants.

# %%
import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import rioxarray  # noqa: F401  # adds .rio to xarray
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

import icelib
from icelib import course, datasets, plots, scores
from icelib.io import datums, products, sampling, tracing

plots.use_style()
folder = datasets.downloaded("thwaites-grids", "thwaites-radar", "boundaries")
label, bed_name = ("Thwaites", "BedMachine's bed") if folder else ("A synthetic glacier", "The true bed")

START = (-1380734.0, -409698.0)  # x and y in m, not km: the paper's, or on the moving ice of the maps below
METHOD = "bilinear"  # of sampling a grid: "bilinear", "four_nearest" or "nearest"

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

# %% [markdown]
# ## Opening the grids
#
# The public sample holds MEaSUREs velocities, a CPOM surface, BedMachine and RACMO at 1.5 km, as gridded in
# dngoldberg/thwaites_trans_cal. They are bare arrays of numbers. All that makes one a map is knowledge from outside the
# file: its shape, the place of its first cell, its code for "no data", and its *projection*. This one is *polar
# stereographic*, EPSG:3031, in metres on a plane that cuts the globe at 71°S. Greenland's maps use another plane with
# numbers of the same size, so an `x` and a `y` mean nothing until you say which. rioxarray stores that with the grid.


# %%
def sample_grid(name):
    values = np.fromfile(folder / "thwaites-grids" / f"{name}.bin", ">f8").reshape(300, 260)[:292, :255].astype(float)
    axes = {"y": -663_000 + 1500.0 * np.arange(292), "x": -1_643_000 + 1500.0 * np.arange(255)}
    return xr.DataArray(values, axes).where(values != -999999).rio.write_crs("EPSG:3031")


if folder:
    names = {"vx": "velobsSnapu", "vy": "velobsSnapv", "surface": "surface_constraints/full_CPOM_surf0000000036"}
    names |= {"bed": "topog", "accumulation": "RACMOant"}
    grids = {role: sample_grid(name) for role, name in names.items()}
else:
    made_up = datasets.example_files()
    grids = {role: icelib.open_grid(made_up["velocity"], role) for role in ("vx", "vy")}
    grids |= {role: icelib.open_grid(made_up["bedmachine"], role) for role in ("surface", "bed")}
    grids["accumulation"] = xr.full_like(grids["bed"], 0.6)
left, bottom, right, top = grids["vx"].rio.bounds()
start = START
if not folder and not (left < START[0] < right and bottom < START[1] < top):
    print("START is off the synthetic glacier, which is a narrow strip, so the line starts where the paper's does.")
    start = datasets.START
print(grids["vx"].rio.crs, grids["vx"].rio.resolution(), grids["vx"].rio.bounds())

# %% [markdown]
# cartopy draws a grid in its own projection, and adds the lines of latitude and longitude. The top and right edges show
# $x$ and $y$, from which you can choose another `START`. The black line is the
# grounding line, the blue one the coast, and the square is where our flowline will start.

# %%
polar = ccrs.SouthPolarStereo(true_scale_latitude=-71)
site = datasets.thwaites_site()[1]


def draw_map(panel, grid, title, **colours):
    image = panel.pcolormesh(grid.x, grid.y, grid, transform=polar, rasterized=True, **colours)
    panel.figure.colorbar(image, label=title, shrink=0.7)
    extent = (grid.x.min().item(), grid.x.max().item(), grid.y.min().item(), grid.y.max().item())
    for outline, colour in ((site.coast, "#56B4E9"), (site.grounding_line, "k")):
        if outline is not None:
            panel.add_geometries([outline], polar, facecolor="none", edgecolor=colour, linewidth=0.8)
    panel.plot(*start, "s", color="white", markeredgecolor="k")
    panel.set(xlim=extent[:2], ylim=extent[2:])
    plots.scale_bar(panel, (extent[1] - extent[0]) / 1e3, 1e3)
    sides = {"left": "x", "bottom": "y"}  # here the meridians run across the page
    lines = panel.gridlines(draw_labels=sides, ylocs=range(-89, -60), xlocs=range(-180, 180, 4), linewidth=0.3)
    lines.x_inline = lines.y_inline = lines.rotate_labels = False
    for axis, name, side in ((panel.xaxis, "x", "top"), (panel.yaxis, "y", "right")):
        axis.set(visible=True, ticks_position=side, label_position=side, label_text=f"{name} (km)")
        axis.set(major_locator=MaxNLocator(4), major_formatter=lambda metres, _: f"{metres / 1e3:.0f}")


speed = np.hypot(grids["vx"], grids["vy"])
figure, panels = plt.subplots(2, 2, figsize=(10, 8), subplot_kw={"projection": polar})
draw_map(panels[0, 0], speed, "Speed (m/yr)", norm=LogNorm(10, 4000))
draw_map(panels[0, 1], grids["surface"], "Surface (m)")
draw_map(panels[1, 0], grids["bed"], f"{bed_name} (m)", vmin=-2000, vmax=500)
draw_map(panels[1, 1], grids["accumulation"], "Snowfall (m of ice a year)")
figure.suptitle(label)
plt.show()

# %% [markdown]
# Ice from a wide basin gathers into a fast trunk, over a bed that lies far below the sea and deepens inland.
# [Notebook 1](01_ssa_model.ipynb) showed why that is a worry. The surface covers only grounded ice, and white is where
# a product has no data.
#
# ## Tracing
#
# Our model has one dimension, so it assumes that no ice crosses the line from the side. That is true only of a line
# that follows the flow. To find one, start somewhere, take a short step in the direction of the velocity, and repeat
# until the data end. `START` is at first the paper's. pyproj says where on Earth it is.

# %% tags=["warns"]
to_degrees = pyproj.Transformer.from_crs("EPSG:3031", "EPSG:4326", always_xy=True)
longitude, latitude = to_degrees.transform(*start)
print(f"The start is at {-latitude:.2f}° S, {-longitude:.2f}° W.")


def follow(vx, vy, start, step=500.0):
    path = [np.array(start, float)]
    while len(path) < 2000:
        here = {"x": path[-1][0], "y": path[-1][1]}
        velocity = np.array([vx.interp(here).item(), vy.interp(here).item()])
        if not np.linalg.norm(velocity) > 0:
            break
        path.append(path[-1] + step * velocity / np.linalg.norm(velocity))
    x, y = np.transpose(path[:-1])
    places = {"distance": step * np.arange(len(x)), "x": ("distance", x), "y": ("distance", y)}
    return xr.Dataset(coords=places, attrs={"crs": "EPSG:3031"})


theirs = icelib.trace(grids["vx"], grids["vy"], start, spacing=500.0)
line = follow(grids["vx"], grids["vy"], start)
row = min(len(line.distance), len(theirs.distance)) // 2
gap = np.hypot(line.x[row] - theirs.x[row].item(), line.y[row] - theirs.y[row].item()).item()
print(f"The line is {line.distance[-1].item() / 1e3:.0f} km long. Halfway along it lies {gap:.0f} m from icelib's.")

# %% [markdown]
# Our steps cut each bend a little, and icelib's take more care over that. It warns if the line runs off the data, as
# the real one does at the calving front. It also bridges small gaps, and reads only the parts of a file that the line
# crosses, which is what makes a map of a whole continent usable on a laptop.

# %% [markdown]
# ### Exercise 5.1 (find the fault)
#
# A field camp lies at 76° S, 80° W. The cell below puts it on the map with no complaint, and hundreds of kilometres
# from where it is. Mend it.

# %% tags=["exercise"]
camp_as_given = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:3031").transform(-80.0, -76.0)

camp = None  # x and y, m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
camp_on_the_map = to_degrees.transform(-80.0, -76.0, direction="INVERSE")
hints = {
    "EPSG:4326 takes the latitude first, unless you say always_xy=True.": camp_as_given,
    "that is 80° E. West is negative.": to_degrees.transform(80.0, -76.0, direction="INVERSE"),
}
course.check(camp, camp_on_the_map, within=1e3, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# camp = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:3031", always_xy=True).transform(-80.0, -76.0)
# ```
#
# </details>

# %% [markdown]
# ## Sampling a grid
#
# The line passes between the centres of a grid's cells, so we need a rule for the value there. The paper takes the
# plain mean of the nearest cells that have data: up to four, within one cell's width. The *bilinear* rule weights the
# four cells around the point by how near they are. If the point lies a share $a$ of the way from one column to the
# next, and $b$ from one row to the next, it is
#
# $$f = (1 - a)(1 - b)\,f_{00} + a\,(1 - b)\,f_{10} + (1 - a)\,b\,f_{01} + a\,b\,f_{11}.$$
#
# We write both, and set them beside icelib's `METHOD`, which makes our table. rioxarray first cuts the grid to a box
# around the line.


# %%
def four_nearest(grid, line):
    cell = abs(grid.rio.resolution()[0])
    box = (line.x.min() - 2 * cell, line.y.min() - 2 * cell, line.x.max() + 2 * cell, line.y.max() + 2 * cell)
    cells = grid.rio.clip_box(*map(float, box)).stack(cell=("y", "x")).dropna("cell")
    gaps, nearest = KDTree(np.column_stack([cells.x, cells.y])).query(np.column_stack([line.x, line.y]), 4)
    values = xr.DataArray(cells.values[nearest], {"distance": line.distance.values}, ("distance", "cell"))
    return values.where(gaps <= cell).mean("cell")


def bilinear(grid, line):
    columns = (line.x - grid.x.values[0]) / (grid.x.values[1] - grid.x.values[0])
    rows = (line.y - grid.y.values[0]) / (grid.y.values[1] - grid.y.values[0])
    a, b = columns % 1, rows % 1

    def corner(right, up):
        return grid.values[rows.values.astype(int) + up, columns.values.astype(int) + right]

    lower = (1 - a) * corner(0, 0) + a * corner(1, 0)
    upper = (1 - a) * corner(0, 1) + a * corner(1, 1)
    return (1 - b) * lower + b * upper


sampled = {"surface": grids["surface"], "speed": speed, "accumulation": grids["accumulation"]}
for name, grid in sampled.items():
    line[name] = icelib.regrid(grid, line, method=METHOD, screen=False)

quantity, unit = ("surface", "m") if line.surface.count() else ("speed", "m/yr")  # the shelf has no surface here
middle = line.distance[line[quantity].notnull()].median().item()
stretch = line.sel(distance=slice(middle - 10e3, middle + 10e3))
_, panel = plt.subplots()
panel.plot(stretch.distance / 1e3, four_nearest(sampled[quantity], stretch), label="our mean of the nearest four")
panel.plot(stretch.distance / 1e3, bilinear(sampled[quantity], stretch), label="our bilinear")
panel.plot(stretch.distance / 1e3, stretch[quantity], "k.", label=f"icelib's {METHOD}")
panel.set(xlabel="Distance (km)", ylabel=f"{quantity.capitalize()} ({unit})", title=f"{label}: two rules")
panel.legend()
plt.show()

# %% [markdown]
# The plain mean stays the same until the line nears another cell, which turns a slope into a staircase. The bilinear
# rule has no steps. The heights are only metres apart. But the ice is driven by the *slope*,
# and a staircase has none on its treads and far too much at its steps. So icelib is bilinear unless you ask otherwise.

# %% [markdown]
# ### Exercise 5.2 (predict)
#
# A surface has an even slope of 0.01, and is mapped in cells of 1500 m. A line runs straight down it, along a row of
# cells, with a node every 100 m. Each node takes its nearest cell. What is the steepest slope between two nodes?

# %% tags=["exercise"]
steepest_slope = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
centres = 1500.0 * np.arange(10)
stairs = xr.DataArray(0.01 * centres, {"x": centres}).sel(x=100.0 * np.arange(100), method="nearest")
hints = {
    "that is the true slope. Here the whole fall of a cell comes between two nodes.": 0.01,
    "that is the height of a step, in metres. Divide by the distance between the nodes.": 15,
}
course.check(steepest_slope, np.diff(stairs).max() / 100, within=0.005, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# steepest_slope = 0.01 * 1500 / 100  # so the driving stress there is 15 times too large
# ```
#
# </details>

# %% [markdown]
# ## The radar, and the firn
#
# The real radar is a table of thicknesses, by longitude and latitude, at the places where a survey of 2005 crosses
# later flights. pyproj moves them onto our map. Each point then goes to its nearest row only, if that is within reach.
# Copying it to every row nearby would make one measurement count as several, and the intervals would be too narrow.

# %%
to_map = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:3031", always_xy=True)
if folder:
    radar = pd.read_csv(folder / "thwaites-radar" / "matched_pairs.csv")
    radar["thickness"] = radar.ice_thickness_agasea
else:  # soundings of the synthetic glacier, every 10 km
    ice = icelib.regrid(icelib.open_grid(made_up["bedmachine"], "thickness"), line)[10::20]
    lon, lat = to_degrees.transform(line.x[10::20], line.y[10::20])
    radar = pd.DataFrame({"lon": lon, "lat": lat, "thickness": ice + 20})
radar["x"], radar["y"] = to_map.transform(radar.lon, radar.lat)

REACH = 1500.0  # m, from 100 to 5000; this is one cell, because the crossings are few
radar["gap"], radar["row"] = KDTree(np.column_stack([line.x, line.y])).query(radar[["x", "y"]])
thickness = radar[radar.gap < REACH].groupby("row").thickness.mean().reindex(range(len(line.distance)))
print(f"{thickness.count()} rows get a pick, from {len(radar)} points.")

# %% [markdown]
# A radar measures from the top of the snow. The upper layers, called *firn*, are full of air, and the model wants the
# thickness that solid ice of the same weight would have. This surface has had its air taken out already, so we must
# take it out of the radar too, or the bed would come out too deep. At Thwaites that is about 20 m.

# %%
FIRN = 20.0  # m of air, from 0 to 40
line["bed"] = line.surface - (thickness.to_numpy() - FIRN)

figure = plt.figure(figsize=(11, 4))
above, side = figure.add_subplot(1, 2, 1, projection=polar), figure.add_subplot(1, 2, 2)
draw_map(above, speed, "Speed (m/yr)", norm=LogNorm(10, 4000))
above.plot(radar.x, radar.y, "k.", markersize=2, scalex=False, scaley=False)
above.plot(line.x, line.y, "#D55E00", scalex=False, scaley=False)
side.plot(line.distance / 1e3, line.surface, label="surface")
side.plot(line.distance / 1e3, icelib.regrid(grids["bed"], line, method=METHOD), "0.6", label=bed_name)
side.plot(line.distance / 1e3, line.bed, "ko", label="radar")
side.set(xlabel="Distance (km)", ylabel="Elevation (m)")
side.legend()
figure.suptitle(f"{label}: the line and its radar")
plt.show()

# %% [markdown]
# That is the table: a surface and a speed in every row of grounded ice, and a bed in a few. Nearly all the radar lies
# beside the line, where a flowline cannot use it. [Notebook 10](10_bed_map.ipynb) maps the bed from all of it.
# [Notebook 6](06_thwaites_inference.ipynb) does not use this table. It takes the authors' own ITS_LIVE series, which
# has eleven years along nearly the same path, and samples of BedMachine as a stand-in for radar.
#
# ## The width of the flow band
#
# Two neighbouring flowlines enclose a *flow band*, and no ice crosses its sides. Where they converge, the same ice must
# pass through a narrower gap, so it goes faster or is thicker. The width $W$ follows from how the direction of flow
# $\hat{v}$ spreads out: $d \ln W / ds = \nabla \cdot \hat{v}$. That gives it up to a constant factor, which is all that
# mass conservation needs. We take the divergence on the grid, sample it, and add it up along the line.

# %%
divergence = (grids["vx"] / speed).differentiate("x") + (grids["vy"] / speed).differentiate("y")
spreading = icelib.regrid(divergence.rio.write_crs("EPSG:3031"), line, screen=False).fillna(0)
our_width = np.exp(spreading.cumulative_integrate("distance"))
line["width"] = tracing.flow_band_width(grids["vx"], grids["vy"], line)

_, panel = plt.subplots(figsize=(9, 2.5))
panel.plot(line.distance / 1e3, our_width, label="ours")
panel.plot(line.distance / 1e3, line.width / line.width[0], label="icelib's")
panel.set(xlabel="Distance (km)", ylabel="Relative width", ylim=0, title=f"{label}: the flow band")
panel.legend()
plt.show()

# %% [markdown]
# On Thwaites the band narrows to a fraction of its first width. The paper takes it to be constant, and notebook 6 shows
# what that costs. Be wary of a traced width in slow ice: it is a sum of derivatives of a noisy direction, so its errors
# add up.

# %% [markdown]
# ### Exercise 5.3 (write)
#
# The width should tell us how far apart two flowlines are. Below, a second line starts 8 km from the first, on the
# synthetic products. Use `width` to predict the gap between the two after 100 km. The check measures the real one.

# %% tags=["exercise"]
east, north = products.velocity_grids(datasets.example_files()["velocity"])
first, second = (icelib.trace(east, north, np.add(datasets.START, (0, side)), length=100e3) for side in (0, 8e3))
width = tracing.flow_band_width(east, north, first)

predicted_gap = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
real_gap = (second.y[-1] - first.y[-1]).item()
hints = {
    "the ratio is upside down. The gap shrinks where the band narrows.": 8e3**2 / real_gap,
    "give it in metres.": real_gap / 1e3,
}
course.check(predicted_gap, real_gap, within=200.0, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# predicted_gap = 8e3 * width[-1] / width[0]
# ```
#
# </details>

# %% [markdown]
# ## The full products
#
# The paper uses the ITS_LIVE mosaics and heights, Bedmap3's radar and RACMO, which run to gigabytes. `icelib data`
# lists them, and where to put your copies. The same steps then run on your files. Without them they run on *synthetic*
# files in the same layouts. Those cover one narrow glacier, so their line keeps the paper's start.

# %%
source, files = datasets.product_files()
print(f"These products are {source}.")

vx, vy = products.velocity_grids(files["velocity"])
full = icelib.trace(vx, vy, START if source == "official" else datasets.START, nodes=801)
full["speed"] = np.hypot(*(icelib.regrid(component, full, method=METHOD) for component in (vx, vy)))
land = products.topography(files["bedmachine"], full)
full["accumulation"] = products.racmo(files["accumulation"], full, method=METHOD)
print(f"Accumulation: {full.accumulation.min().item():.2f} to {full.accumulation.max().item():.2f} m of ice a year")

# %% [markdown]
# Each product has habits of its own. RACMO lies on a grid whose pole has been moved, and its yearly file is labelled
# per second although it holds totals for each year. Its reader knows both. It is always worth printing a range and
# asking whether it is plausible: coastal West Antarctica gets about half a metre to a metre of ice a year.
#
# A height needs a zero, which is its *datum*. Satellites and aircraft measure from the *ellipsoid*, a smooth
# mathematical Earth. The sea settles on the *geoid*, a lumpy surface shaped by gravity, which lies some 30 m below the
# ellipsoid at Thwaites. Whether ice floats depends on the sea, so every height must be moved to the geoid. Bedmap's
# picks are on the ellipsoid, and BedMachine holds the geoid's height and the firn's air. ITS_LIVE's heights are of the
# snow.

# %%
picks = sampling.place_picks(products.bedmap_points(files["picks"], full), full).bed
snow = products.grounded_height(files["height"], full, [2015], method=METHOD).surface.sel(year=2015, drop=True)
full["bed"] = picks - land.geoid
full["surface"] = datums.above_geoid(snow, geoid=land.geoid, firn=land.firn, datum="geoid")

offsets = {
    "Picks less BedMachine's bed": [picks - land.bed, full.bed - land.bed],
    "Heights less its surface": [snow - land.surface, full.surface - land.surface],
}
means = {name: [values.mean().item() for values in pair] for name, pair in offsets.items()}
pd.DataFrame(means, [f"As published ({source}), m", "Corrected, m"]).T.round()

# %% [markdown]
# A steady offset of tens of metres between two products is nearly always a datum or the firn. On grounded ice two
# kilometres thick, 20 m is one per cent. On a shelf it is far worse. Only about a ninth of floating ice stands above
# the sea, so we find its thickness by multiplying its height by about nine, and any error is multiplied too.

# %%
full["grounded"] = land.grounded
print(f"Grounded up to {scores.end_of(land.grounded) / 1e3:.0f} km")
plots.flowline(full.assign_attrs(synthetic=int(source == "synthetic")), "The table from the products")

# %% [markdown]
# In a running notebook you can zoom along the table that we built from `START`.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(line.assign_attrs(synthetic=int(not folder)), "surface", "speed", "width")

# %% [markdown]
# ### Exercise 5.4 (derive)
#
# A laser finds the snow of an ice shelf 60 m above the ellipsoid. The geoid there lies 30 m below the ellipsoid, and
# the firn holds 15 m of air. Ice weighs 917 kg/m³, and sea water 1028. How thick is the shelf, as solid ice?

# %% tags=["exercise"]
shelf_thickness = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
per_metre = 1028 / (1028 - 917)
hints = {
    "the sea lies below the ellipsoid, so the snow stands higher above the sea than 60 m.": 15 * per_metre,
    "heights must be measured from the sea, which lies on the geoid.": 45 * per_metre,
    "the firn's air weighs nothing, so take it out of the height first.": 90 * per_metre,
    "that is the height of the ice above the sea. Most of a shelf lies below it.": 75,
}
course.check(shelf_thickness, 75 * per_metre, within=5.0, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# shelf_thickness = (60 + 30 - 15) / (1 - 917 / 1028)
# ```
#
# </details>

# %% [markdown]
# ### Exercise 5.5 (an open question)
#
# Is one line typical of Thwaites? Move `START` across the basin, and compare the lines' widths, speeds and beds. Where
# do they end, and which would you choose to stand for the whole glacier?

# %% [markdown]
# ## What we found
#
# Sampling is the easy part. The errors that matter are silent: a wrong projection, offsets of tens of metres from the
# geoid and the firn, fill values taken as data, and a flow band that is far from constant. Draw every table before you
# give it to a method.

# %% [markdown]
# ## Further reading
#
# - Vu, Zammit-Mangion, Gunawan, McCormack and Cressie, [the paper](https://arxiv.org/abs/2512.09561), section 5.1, for
#   its products.
# - [Data and formats](../docs/data.md), for every layout that icelib reads.
#
# Back: [Two stages against one filter](04_filters.ipynb). Next:
# [The paper's Thwaites case](06_thwaites_inference.ipynb). Terms: [the glossary](../docs/glossary.md).
