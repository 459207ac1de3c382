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
# # 7. Your own flowline
#
# **How do I get from my own maps to a bed, and how do I know whether to believe it?** This notebook is a template. It
# goes from rasters and radar points to a result by icelib's public calls, and then goes through the ways in which that
# result can be wrong. Until you name your own files, it runs on a *synthetic* glacier.
#
# **You will be able to** turn your own maps or table into a bed with intervals, test it on your own radar, and read its
# checks and its report.
#
# **You need** [the tour](00_tour.ipynb). If you have a table, set `TABLE` and run all the cells.
#
# Run time: about 2 minutes at `quick`. There is nothing to download. What the cells print is about your table. The text
# holds for any, except where it names the example.

# %%
import html
import json
import shutil
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
from IPython.display import HTML

import icelib
from icelib import course, datasets, plots, scores

pd.set_option("display.max_colwidth", None)

TABLE = None  # the path of your table, or None for the example
HOLDOUT = "last"  # the first year to hide and forecast: one of the table's, "last", or None to hide none
FIRN = None  # metres of air in your surface's firn, from 0 to 40, or None to take the table's own firn_air

plots.use_style()

# %% [markdown]
# ## What you need
#
# The least that will do is one map of the surface and one of the velocity. Everything else sharpens the answer.
#
# | You have | It gives | Without it |
# |---|---|---|
# | Surface height | The driving stress | Nothing works |
# | Both components of the velocity | The line, its speed and its width | Speeds alone give a less sharp bed |
# | A few radar picks | The level of the bed | The intervals are hundreds of metres wide |
# | Snowfall and the rate of thinning | How the flux grows along the line | Long gaps between picks are less sure |
# | Several years | The forcing, and a forecast to test | There is no change to learn from |
#
# Choose a start near the middle of the ice stream, and well inland of the part that you care about. The model knows the
# ice that slides past its margins only as extra friction, so it is at its best where the flow is wide and even. A line
# that hugs a margin, or crosses a place where two streams meet, asks more of one dimension than it can give.
#
# ## From rasters to a table
#
# `build_flowline` traces the line from your start, samples each map along it, traces the width of the flow band, and
# gives each radar point to its nearest row. It reads NetCDF, GeoTIFF and zarr, and takes years from a time axis or from
# the files' names. Put your own paths in place of these. If your start is a longitude and a latitude, add
# `lonlat=True`. If you drew the line in a GIS, give that file as the start.

# %%
files = datasets.example_files()
velocities = [files[f"velocity_{year}"] for year in range(2013, 2021)]
path = TABLE or course.folder("example") / "synthetic_glacier.csv"
if TABLE is None:
    # Synthetic radar: flights across the glacier every 8 km, with errors of 10 m.
    radar = icelib.open_grid(files["bedmachine"], "bed")[:, ::16].to_dataframe("bed").reset_index()[["x", "y", "bed"]]
    radar["bed"] += np.random.default_rng(0).normal(0, 10, len(radar))
    icelib.build_flowline(
        datasets.START,
        vx=velocities,
        vy=velocities,
        surface=files["bedmachine"],
        accumulation=files["accumulation"],
        picks=radar,
        spacing=500.0,
        out=path,
    )

# %% [markdown]
# The example has eight years of speeds and one undated surface, which is a common state of affairs. The surface's file
# also holds a geoid and a mask of grounded ice, so `build_flowline` took both from it. `picks` may be a file too, and
# one on the ellipsoid, as Bedmap's are, is moved to the geoid. [Notebook 5](05_thwaites_data.ipynb) says why that
# matters. If your files lack a geoid, give its height as `geoid=`.
#
# The same step from a terminal is `icelib flowline`. Either way the result is a plain table that you can open in a
# spreadsheet, and you can just as well write one yourself. It has a row for each point, and empty cells where nothing
# is known.
#
# | Column | Unit | |
# |---|---|---|
# | `distance`, or `x` and `y`, or `lon` and `lat` | m, degrees | required |
# | `surface`, or `surface_2015`, `surface_2016`, ... | m above the geoid | required |
# | `speed`, or `speed_2015`, `speed_2016`, ... | m/yr | required |
# | `bed`, or the radar's `thickness` | m | in the rows that have a pick |
# | `width`, `accumulation`, `dhdt`, `grounded`, `bed_error` | | optional; see `docs/data.md` |
#
# Other units are converted if the header names them, as in `speed (m/d)`. Always draw the table before you use it.

# %%
line = icelib.read_flowline(path)
plots.flowline(line)

# %% [markdown]
# A table that was built from rasters records how each was read, and what had to be assumed. Read that once. `units=`,
# `years=` and `surface_datum=` overrule a wrong guess.

# %%
layers = pd.DataFrame(json.loads(line.attrs.get("layers", "[]")))
layers = layers.drop(columns=["file", "years"], errors="ignore").astype(str).drop_duplicates()  # like files share a row
layers if len(layers) else "This table was not built from rasters."

# %% [markdown]
# In the figure, look for three things. The picks should lie under the surface, at depths that you believe. The surface
# should fall toward the sea with no sudden steps, which would be seams between two sources. And the years of speed
# should lie close together, with no drops to zero.
#
# ## The bed
#
# `infer` needs no settings. Read any warnings that it prints, since each names something that it did to your data. It
# sets aside fill values and spikes, turns round a line that was drawn upstream, and stops at a calving front or at bare
# ground.

# %%
name = Path(path).stem
bed_folder = course.folder(f"{name}-infer", line, FIRN)
inferred = icelib.infer(line, firn=FIRN, out=bed_folder)
plots.section(inferred, line)

# %% [markdown]
# The band narrows wherever there is a pick, and widens away from them. The dashed line in the top panel is one draw,
# and it is rougher than the mean. The real bed is that rough too. The mean is smooth only because we do not know where
# the small bumps are, so give an ice-sheet model several draws, and never the mean alone.
#
# The folder holds `report.html`, which you can send to a colleague; `summary.csv`, with the mean and the interval at
# each row; `summary.gpkg`, which is the same for a GIS; and all the draws in `posterior.nc`. JupyterLab opens only what
# is in its own folder, so we copy the report there.


# %% tags=["interactive"]
def report_link(run_folder):
    copy = Path("reports", f"{run_folder.name}.html")
    copy.parent.mkdir(exist_ok=True)
    shutil.copyfile(run_folder / "report.html", copy)
    place = html.escape(str(run_folder.resolve()))
    return HTML(f'<a href="{quote(copy.as_posix())}" target="_blank">Open the report</a>. All the files are in {place}')


report_link(bed_folder)

# %% [markdown]
# ### Exercise 7.1 (find the fault)
#
# A colleague needs the bed's roughness, as the standard deviation of its steps from row to row, and writes the cell
# below. Why is the answer too small? Give a better one.

# %% tags=["exercise"]
mean_bed = inferred.bed.mean("member")
print(f"The steps are about {mean_bed.diff('distance').std():.1f} m.")

roughness = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
of_the_draws = np.nanstd(np.diff(inferred.bed, axis=1), axis=1).mean()
hints = {
    "the mean is smoother than any real bed. Take the steps of each draw.": mean_bed.diff("distance").std(),
}
course.check(roughness, of_the_draws, within=0.03 * of_the_draws, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# roughness = inferred.bed.diff("distance").std("distance").mean()
# ```
#
# </details>

# %% [markdown]
# ## Test it on your own radar
#
# You do not know your glacier's true bed, but you do know it at the picks. `infer` has already left each one out in
# turn, predicted it from the others, and widened its draws if they missed by more than they claimed. The report opens
# with that test. To compare with more baselines, make one of your own. Hide every second pick, infer the bed from the
# others, and score it at those that you hid. This is *cross-validation*. A column named `bed_reference` is read only by
# the scorer, which makes it easy. With half the picks, `infer` may warn that it no longer beats joining them.

# %% tags=["warns"]
hidden = line.bed.notnull().cumsum() % 2 == 0
halved = line.drop_vars("thickness", errors="ignore")  # read_flowline has turned it into bed, and it would tell
halved = halved.assign(bed=line.bed.where(~hidden), bed_reference=line.bed)
tested = icelib.infer(halved, firn=FIRN)
can_test = bool(line.bed.where(hidden & tested.grounded).count())
scores.readable(icelib.score(tested, halved)) if can_test else "There are too few picks on grounded ice to hide one."

# %% [markdown]
# This is the most useful table in the notebook, because it is about your glacier and nobody else's. If the network
# loses to the picks interpolated, something on your line is unlike its training, and a speed from a model or from
# another decade is the usual cause. The flux alone often does well on made-up maps, which have almost no error; on real
# ones it can fail badly, and it never says so. Where picks are sparse the errors are a little pessimistic, since the
# gaps are twice as long as in your real table, and the hidden picks have errors of their own. With only a dozen of them
# the ranking is noisy too, so do not read much into a difference of a tenth. Where nearly every row has a pick, the
# test is too easy to rank anything: hide long stretches instead.

# %% [markdown]
# ### Exercise 7.2 (write)
#
# Compute the first number of the cross-validation yourself: the RMSE of the mean of `tested.bed` against `line.bed`, at
# the hidden picks that lie on grounded ice. You will need `hidden` and `tested.grounded`.

# %% tags=["exercise"]
rmse = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
at_picks = (tested.bed.mean("member") - line.bed).where(tested.grounded)
at_hidden = float((at_picks.where(hidden) ** 2).mean() ** 0.5)
hints = {
    "that includes the picks that were given, which flatters any method.": (at_picks**2).mean() ** 0.5,
    "that is the mean square. Take its root.": at_hidden**2,
}
if can_test:
    course.check(rmse, at_hidden, within=0.1, mistakes=hints)
else:
    print("Your table has no hidden pick to score.")

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# misses = (tested.bed.mean("member") - line.bed).where(hidden & tested.grounded)
# rmse = np.sqrt((misses**2).mean())
# ```
#
# </details>

# %% [markdown]
# ## The change
#
# If the table has several years, `calibrate` learns what is driving the change. Its folder keeps every step, so an
# interrupted run resumes. A folder refuses other data or settings, so `course.folder` names one after all that it is
# given.

# %%
dated = [
    line[quantity].dropna("year", how="all").year for quantity in ("surface", "speed") if "year" in line[quantity].dims
]
last_year = max((int(years.max()) for years in dated if len(years)), default=None)
can_hide = last_year is not None and all((years < last_year).any() for years in dated)
holdout = HOLDOUT
if HOLDOUT == "last":
    holdout = last_year if can_hide else None
can_calibrate = any(len(years) > 1 for years in dated) and line.bed.count() >= 2

result, folder = inferred, bed_folder
if can_calibrate:
    folder = course.folder(f"{name}-change", line, holdout, FIRN)
    result = icelib.calibrate(line, holdout=holdout, firn=FIRN, preset=course.preset(), out=folder)
    print(f"The first withheld year is {holdout}." if holdout else "No year is withheld, so no forecast is scored.")
else:
    print("It takes several years and two picks to learn the change, so the rest shows the result of infer.")
table = icelib.score(result, line)
scores.readable(table) if len(table) else None

# %% tags=["interactive"]
report_link(folder)

# %% [markdown]
# The example has one surface, so only its speed can be scored. Wherever years are withheld, the forecast should be
# about as good as the better of the two plain baselines, with a coverage near 0.95. Errors along one line in one year
# are strongly correlated, so a single coverage of 0.85 or of 1.00 is no cause for alarm. Once you are content,
# calibrate again with no holdout, so that a projection starts from your latest data.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(result.isel(member=slice(50)), "bed", "friction", "thickness")

# %% [markdown]
# ## When not to trust it
#
# Every result carries its own checks, and the report spells them out.

# %%
course.checks(result)

# %% [markdown]
# Any "No" was also a warning. If joining the picks predicts them better, the surface and the speed add little on your
# line, and you may prefer the simpler answer. A pick that the others contradict is named, and most draws ignore it. A
# line unlike the network's glaciers means that it is guessing outside its experience. If the draws cannot flow at the
# observed speed, the line probably cuts across the flow. If the model cannot follow the change, the glacier is doing
# something abrupt, such as surging, and the forecast's intervals will be too narrow.
#
# If you have radar beside the line as well as on it, use all of it: [notebook 10](10_bed_map.ipynb) makes a map of the
# bed, and `bed_map=` hands that to `infer` and `calibrate`.
#
# Some errors no check can see.
#
# - **A wrong datum.** A shift of the whole surface looks like slightly thicker ice. It shows only near the grounding
#   line, where it moves the point at which the ice floats.
# - **What "friction" means.** It is all the resistance that the line feels, divided by the cube root of the speed. That
#   includes the drag of the margins and, in slow ice that is frozen to its bed, the shearing of the ice itself. The
#   basal stress depends less on such choices, so prefer it when you compare with other studies.
# - **Relief that the ice does not feel.** A narrow trough beside the line, or a crag much shorter than the ice is
#   thick, leaves no mark on the surface. The intervals allow for a usual amount of that, and your glacier may have
#   more.

# %% [markdown]
# ### Exercise 7.3 (an open question)
#
# Where should the next radar line cross yours? Take a draw as the truth, add a pick from it, and infer again. Which
# place most narrows the quantity that you care about, and does that depend on the draw?

# %% [markdown]
# ## What we found
#
# Two maps and a few picks are enough for a bed with intervals, and a few more years give a forecast. The data say much
# about the friction, something about the bed between the picks, and nothing about the bed under the shelf. Hide some of
# your own data and score it before you believe any of them.

# %% [markdown]
# ## Further reading
#
# - [Data and formats](../docs/data.md), for every layout that icelib reads.
# - [Tools for real glaciers](../docs/real-glaciers.md), with their limits.
# - OGGM's [bed inversion](https://github.com/OGGM/oggm/blob/028df70/docs/inversion.rst), which finds the thickness from
#   the flux with no radar.
#
# Back: [The paper's Thwaites case](06_thwaites_inference.ipynb). Next:
# [One network for any glacier](08_shipped_network.ipynb). Terms: [the glossary](../docs/glossary.md).
