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
# # A tour of icelib
#
# **What lies under a glacier, and how sure can we be?** Satellites measure the height and the speed of the ice almost
# everywhere. The bed beneath it has been measured only where an aircraft flew a radar over it, and the friction at that
# bed has hardly been measured anywhere. Yet those two decide how fast the ice will reach the sea. This notebook infers
# both for one *synthetic* glacier, checks the answer against the truth, and runs the glacier into the future.
#
# **You will be able to** infer a bed with its uncertainty, say what a posterior's draws are for, and judge a result
# against plain baselines.
#
# **You need** a little Python and NumPy, and no other notebook.
#
# Run time: under a minute to the first bed, and about a minute more for the rest. There is nothing to download.
#
# The course is written for someone who knows either glaciers or statistics. Terms from both are explained where they
# first appear, so skip what you know, and the [glossary](../docs/glossary.md) lists them. Units are metres, years and
# megapascals (MPa) throughout.
#
# Any cell can be run again. The constants in capitals are there to be changed, within the range beside each: change
# one, and run the cells from there down. The text describes what their first values give. Each exercise has a closed
# cell under it that checks your answer, and you can skip any of them.

# %%
import numpy as np

import icelib
from icelib import course, datasets, plots, scores

plots.use_style()

# %% [markdown]
# ## A glacier as a table
#
# We work along a *flowline*: the path that one parcel of ice follows from the interior to the sea. A map then becomes a
# table, with a row for each point on that path. The first figure names the parts of such a glacier. Inland, the ice
# rests on its bed, and is *grounded*. Where it becomes thin enough to float, at the *grounding line*, it lifts off and
# carries on as an *ice shelf*. Only the loss of grounded ice raises the sea.

# %%
plots.diagrams.ice_sheet()

# %% [markdown]
# Our example was made by a model that has physics which icelib's inference lacks, and was then "observed" with
# realistic errors. Because it is made up, we know its true bed. The table holds eleven years of surface heights, eight
# of speeds, and 25 *picks*, which are points where radar saw the bed.

# %%
line = datasets.example_flowline()
plots.flowline(line, "What is observed")

# %% [markdown]
# The top panel is all that is known of the shape: a complete surface, and a bed at a few dots. The middle panel shows
# the surface falling year by year, so this glacier is losing ice. The bottom one shows the speed growing from about a
# hundred metres a year inland to more than a kilometre at the sea. The lines are ragged, since real speeds are found by
# matching features between satellite images, and the matching is imperfect.
#
# ## The bed, in a second
#
# The obvious guess at the bed is to join the dots. We can do better, because the ice tells us about the bed in two
# ways. The same ice has to pass every point, so where it is thin it must go faster. And to be driven over a bump it
# needs a steeper surface. Neither sign is clean, since a slippery patch also speeds the ice, and a sticky one steepens
# it.
#
# icelib ships a neural network that has seen tens of thousands of simulated glaciers, and has learned from them how far
# each sign can be trusted. `infer` asks it about our table. The first call compiles the ice-flow solver, which takes
# some seconds.

# %%
result = icelib.infer(line)
figure = plots.section(result, line)
picks = line.bed.dropna("distance")
figure.axes[1].plot(picks.distance / 1e3, picks, color=plots.COLOURS["bed_interpolation"], label="picks joined")
figure.axes[1].legend(handles=figure.axes[1].lines[-1:])
figure

# %% [markdown]
# The top panel is the glacier from the side. The middle one looks more closely at the bed: the orange line is our best
# guess, and the black line is the truth, which `infer` never read. Between the picks the guess rises and falls with
# real bumps that the blue line, which joins the dots, misses.
#
# The orange band matters as much as the line. It should hold the truth 95 % of the time. It narrows at each pick and
# widens between them. Beyond the grounding line it rests on the picks alone, because floating ice does not touch the
# bed and so can say nothing of it.
#
# The bottom panel is the *basal stress*, the force on each square metre with which the bed holds the ice back. For
# scale, 100 kPa is about the pressure of the atmosphere.
#
# ## What a posterior is
#
# The data do not fix one bed. Many beds would give nearly the same surface and speed, and an honest answer must
# describe them all. Bayesian inference starts from a *prior*, the range of beds that we thought plausible beforehand,
# and keeps those that agree with the data. What remains is the *posterior*.
#
# icelib gives a posterior as *draws*: a thousand complete glaciers, each as likely as the next. They are numbered by
# the dimension `member`, and the band above simply holds the middle 95 % of them at each point. The result is an
# ordinary xarray data set, and in a notebook it shows itself under that same figure.
#
# Draws are more useful than a band, because they keep the way in which errors hang together. To find the uncertainty of
# anything that you can compute, compute it for each draw. Here it is the mean thickness of the grounded ice.

# %%
mean_thickness = result.thickness.where(result.grounded).mean("distance")
low, middle, high = scores.describe(mean_thickness).values
print(f"The mean thickness is {middle:.0f} m, and from {low:.0f} to {high:.0f} m at 95 %.")

# %% [markdown]
# That interval is much narrower than the band at any one point. A draw that is too deep in one gap between picks may be
# too shallow in the next, so the errors partly cancel.

# %% [markdown]
# ### Exercise 0.1 (write)
#
# Use the draws of `result` to find the probability that the bed at 104 km lies deeper than its own posterior mean by
# more than 20 m. A probability is just the share of draws for which a thing is true.

# %% tags=["exercise"]
probability = None  # start from result.bed.sel(distance=104e3, method="nearest")

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
there = result.bed.sel(distance=104e3, method="nearest").values
share = scores.ranks(there, there.mean() - 20)
hints = {
    "that is the share that is not so deep. A deeper bed is a lower one.": 1 - share,
    "give a share from 0 to 1, and not a percentage.": 100 * share,
    "that counts deep and shallow beds. Count only the deep ones.": np.mean(abs(there - there.mean()) > 20),
}
course.check(probability, share, within=0.01, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# bed = result.bed.sel(distance=104e3, method="nearest")
# probability = (bed < bed.mean() - 20).mean()
# ```
#
# </details>

# %% [markdown]
# ### Exercise 0.2 (find the fault)
#
# A colleague wants the width of the 95 % interval of the *mean* bed from 50 to 150 km, and writes the cell below. It
# runs, and its answer is wrong. Find the right one.

# %% tags=["exercise"]
stretch = result.bed.sel(distance=slice(50e3, 150e3))
lowest, _, highest = scores.describe(stretch).mean("distance").values
print(f"The interval is {highest - lowest:.0f} m wide.")

interval_width = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
reach = np.ptp(scores.interval(stretch.values.mean(axis=1)))
hints = {
    "that is the mean of the points' intervals. Take each draw's mean first, and the interval last.": highest - lowest,
    "that is half of the width.": reach / 2,
}
course.check(interval_width, reach, within=0.05 * reach, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# ends = scores.describe(stretch.mean("distance"))  # the errors partly cancel within each draw
# interval_width = ends[-1] - ends[0]
# ```
#
# </details>

# %% [markdown]
# ## Is it any good?
#
# A method is worth having only if it beats something simple, so every score comes beside plain *baselines*. Three
# numbers describe each method.
#
# - The **RMSE** is the root mean square error of the best guess. Lower is better.
# - The **coverage** is the share of points at which the 95 % interval holds the truth. It should be near 0.95. Much
#   less means false confidence, and 1.00 may mean needless doubt.
# - The **CRPS**, or continuous ranked probability score, judges guess and interval together, in the quantity's own
#   units. It is least for intervals that are narrow and still honest.

# %%
scores.readable(icelib.score(result, line))

# %% [markdown]
# *Kriging* is the statistician's way of joining dots, and [notebook 2](02_experiment.ipynb) builds it. *Flux
# interpolated* uses the rule that the same ice passes every point, and nothing else;
# [notebook 8](08_shipped_network.ipynb) shows why it does well, above all on a made-up glacier whose width is exact.
# The bed is scored only between the picks, since at a pick every method is right.
#
# ## From the state to the change
#
# So far we have used only the mean surface and the mean speed: the glacier's *state*. The table also shows how they
# changed from year to year. That is separate evidence, and it tells us about something else: what is driving the
# change. The bed may be growing more slippery, or the shelf may be holding less back. Such a push from outside the
# model, which changes with time, is called a *forcing*.
#
# `calibrate` runs each draw through the observed years many times over, and learns which forcing makes it change as the
# real glacier did. On a real glacier nobody knows the true bed, but there is always one fair test: hide the latest
# years, and forecast them. We hide everything from `HOLDOUT` on. Each choice gets a run folder of its own, so going
# back to an earlier one takes no time.

# %%
HOLDOUT = 2016  # the first year to hide: from 2015 to 2020

folder = course.folder("tour", line, HOLDOUT)
calibrated = icelib.calibrate(line, holdout=HOLDOUT, preset=course.preset(), out=folder)
plots.skill(course.scores_by_lead(calibrated, line), calibrated)

# %% [markdown]
# The upper panels show the error against the number of years ahead. Repeating the last observation fails quickly for
# the surface, because the glacier goes on thinning. Extending each point's straight line does well for the surface, and
# badly for the speed, where it mistakes noise for a trend. The model should be near the better baseline in both. Unlike
# them it also says how wrong it may be, and the lower panels check that claim. A coverage that stays at 1.00 means that
# the intervals are wider than this glacier needs. One glacier cannot say by how much, since its errors are alike all
# along the line; the [results](../docs/results.md) have twenty. The orange forecast starts from a state that a *filter*
# has corrected with each year's data, and the purple one has no such help. [Notebook 4](04_filters.ipynb) explains
# filters.
#
# The run folder now holds a report: a single page with these figures, and each check in plain words. Open it in a
# browser.

# %% tags=["interactive"]
print(folder.resolve() / "report.html")

# %% [markdown]
# ## Into the future
#
# A straight line cannot answer "what if". A model can. Here each draw runs on for 30 years, once with the ocean as it
# is, and once with the ocean melting the shelf `MELT_FACTOR` times as fast.

# %%
MELT_FACTOR = 3.0  # from 0 to 10

factors = {"melt as now": 1.0, f"{MELT_FACTOR:g} times the melt": MELT_FACTOR}
plots.projections({name: icelib.project(calibrated, 30, melt_factor=factor) for name, factor in factors.items()})

# %% [markdown]
# The left panel is the loss of ice that would raise the sea, as an area, since a flowline has no width. More melt thins
# the shelf, which then rubs less against the walls of its bay, and lets the grounded ice out faster. The bands are
# wide. A few years of data say little about how the forcing will go on, and the figure should not pretend otherwise.

# %% [markdown]
# ### Exercise 0.3 (an open question)
#
# How many years of data does a useful forecast need? Move `HOLDOUT` through its range, and follow the error one year
# ahead beside that of the baselines. What would you have to do before you believed the pattern?

# %% [markdown]
# ## Where to go next
#
# We inferred a bed and its friction from one table, checked them, learned the forcing from the change, and projected
# it. To do that for your own glacier, go to [notebook 7](07_your_flowline.ipynb). To see how it works, read on in
# order. Notebooks 1 to 6 are the paper, step by step.
#
# | Notebook | Asks |
# |---|---|
# | [1](01_ssa_model.ipynb) | What sets the speed of the ice? |
# | [2](02_experiment.ipynb) | How much does the surface reveal of the bed? |
# | [3](03_training.ipynb) | How can a network learn a posterior? |
# | [4](04_filters.ipynb) | How does an ensemble Kalman filter work, and when does it fail? |
# | [5](05_thwaites_data.ipynb) | How do maps of a continent become a table? |
# | [6](06_thwaites_inference.ipynb) | Does the paper's Thwaites case reproduce? |
# | [7](07_your_flowline.ipynb) | How do I use my own data? |
# | [8](08_shipped_network.ipynb) | How can one network serve every glacier? |
# | [9](09_forced_model.ipynb) | What is forcing Thwaites, and where does it lead? |
# | [10](10_bed_map.ipynb) | How do I map the bed from all the radar? |
# | [11](11_observations.ipynb) | What are observations worth? |
# | [12](12_collapse.ipynb) | When does a marine ice sheet collapse? |
# | [13](13_own_glacier.ipynb) | Does the paper's method work on my own table? |

# %% [markdown]
# ## Further reading
#
# - Vu, Zammit-Mangion, Gunawan, McCormack and Cressie, [the paper](https://arxiv.org/abs/2512.09561), section 1, for
#   why the bed matters.
# - [The results](../docs/results.md), with each figure's baseline.
#
# Next: [The shallow-shelf model](01_ssa_model.ipynb). Terms: [the glossary](../docs/glossary.md).
