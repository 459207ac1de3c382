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
# # 9. A forced model of Thwaites
#
# **Can a flowline model be made to follow a real glacier, and what does it then predict?**
# [Notebook 6](06_thwaites_inference.ipynb) traced the paper's misfit to a flow that converges. Here we calibrate a
# model that has that, and that may also be forced, and run it into the future.
#
# **You will be able to** learn a glacier's forcing from its change, test a forecast against plain baselines, and say
# which assumptions a projection hangs on.
#
# **You need** notebooks [4](04_filters.ipynb) and [6](06_thwaites_inference.ipynb).
#
# Run time: about 4 minutes at `quick`. The next cell says whether it found the real ITS_LIVE series, which `icelib data
# --download` fetches. Without them the glacier is *synthetic*. The text reads the figures of the real one, whose bed
# picks are samples of BedMachine, a stand-in for radar.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icelib
from icelib import course, datasets, plots

pd.set_option("display.max_colwidth", None)
datasets.downloaded("thwaites-series", "thwaites-grids", "boundaries")
source, site, _ = datasets.thwaites_site("itslive")
line = site.flowline
plots.use_style()

# %% [markdown]
# ## A model that can follow the glacier
#
# icelib's default calibration differs from the paper's in three ways.
#
# 1. **It starts in balance.** Each draw of `infer` already flows at the observed speed. It is then given the exact
#    width at which it thins at a chosen rate, and that rate is one of the unknowns.
# 2. **It has a shelf that pushes back.** The shelf's thickness comes from the surface afloat, if the table has it, and
#    is otherwise an unknown too. Its drag against the margins follows from how fast the ice stretches.
# 3. **It is forced.** Left alone, a thinning glacier flattens, slows and settles. One that speeds up must be driven. So
#    the friction and the buttressing each have a trend, and so does the supply of ice from snow and from the sides. The
#    first two may change their rates.
#
# The unknowns are found from the year-to-year change alone. The mean state has already been used, by `infer`, and data
# that are used twice give intervals that are too narrow. So **`calibrate` leaves the bed as `infer` found it.**
#
# In symbols, with a band of width $W$, a supply $a$ that has the trend $\dot a$, and a friction that has the trend
# $\gamma$:
#
# $$\frac{\partial h}{\partial t} = a + \dot a\,t - m - \frac{1}{W}\frac{\partial (Wuh)}{\partial s}, \qquad
#   c(s, t) = c(s, 0)\,e^{\gamma(s)\,t}.$$
#
# The first of the three follows from that balance. At the start, $\partial h/\partial t$ is to be the chosen rate $r$,
# so $\partial \ln (Wuh)/\partial s = (a - m - r)/(uh)$, which gives $W$. It is notebook 6's exercise.
#
# Stage one works in rounds. Each member starts from its own draw of the prior. Each round runs the members, and sums up
# each run by every place's trend and curvature in time. It then moves each member's forcing a step toward one under
# which its own run changes as the glacier did, much as [notebook 4](04_filters.ipynb)'s smoother does. Stage two is
# notebook 4's filter, and adds what no smooth forcing explains, such as a snowy year. We withhold the years from
# `HOLDOUT` on, so that one test remains which the calibration cannot have bent to. On the real line, a warning counts
# the values that were screened out as fills or outliers.

# %% tags=["warns"]
HOLDOUT = 2016  # from 2015 to 2020, or None to learn from every year

result = icelib.calibrate(line, holdout=HOLDOUT, preset=course.preset(), out=course.folder("forced", line, HOLDOUT))
course.checks(result)

# %%
plots.posterior(result, line)

# %% [markdown]
# Orange is the posterior, and grey the friction under a forcing that knows nothing of the change. The two hardly
# differ, because six years move the friction by a few per cent, while it varies along the line by a factor of ten or
# more. The bed follows BedMachine between the picks, though that is no independent proof, since BedMachine is itself
# built on mass conservation. The width narrows toward the sea. It also absorbs the model's errors, so read it as a
# fitted quantity and not as a measurement.
#
# Nobody has measured the friction here, but another model has inferred it. STREAMICE works in two dimensions, and
# guided none of our settings. We compare the basal stress, which does not depend on the law of sliding, in means over
# 10 km. The driving stress is the baseline, since it needs no inversion at all.

# %%
if source != "synthetic" and datasets.downloaded("thwaites-grids", "thwaites-friction"):
    stresses = datasets.stress_comparison(result, line)
    smoothed = datasets.stress_comparison(result, line, smoothing=10e3)
    kilometres = stresses.index / 1e3
    _, panel = plt.subplots()
    panel.fill_between(kilometres, stresses.low, stresses.high, color=plots.COLOURS["npi"], alpha=0.25, linewidth=0)
    panel.plot(kilometres, stresses.ours, color=plots.COLOURS["npi"], label="ours, and 95 %")
    panel.plot(kilometres, stresses.streamice, "k", label="STREAMICE")
    panel.plot(kilometres, smoothed.driving, "C1--", label="driving stress, smoothed")
    panel.set(xlabel="Distance (km)", ylabel="Basal stress (kPa)", title="Two models of Thwaites")
    panel.legend()
    plt.show()
    for name, table in {"As they are": stresses, "Both smoothed over 10 km": smoothed}.items():
        ours, driving = (table[["ours", "driving"]].sub(table.streamice, axis=0) ** 2).mean() ** 0.5
        print(f"{name}: ours is {ours:.0f} kPa from STREAMICE, and the driving stress {driving:.0f} kPa.")

# %% [markdown]
# The two models find the same broad sticky and slippery stretches, and so does the driving stress. Unsmoothed it is the
# worse guess, but nobody would use it so. Smoothed alike, the two are about as near to STREAMICE. **So this shows that
# our stress is plausible, and not that the inversion adds anything.** Over tens of kilometres the bed must hold the
# driving stress, whatever the model. An inversion can add only finer detail, and on that these means are silent.
# STREAMICE often lies outside our band. It has errors of its own, and it spreads the stress sideways, which a line
# cannot.

# %%
plots.forcing(result)

# %% [markdown]
# This is what the change taught. The friction's band holds zero all along the line, so six years ask for no clear trend
# in it. They do rule out a strong one. The same goes for the supply. The buttressing's prior has a mean of zero and a
# standard deviation of 2 % a year, and its histogram is about as wide. So these data say next to nothing of the
# buttressing. Most of the fit comes from starting each draw at the right rate of thinning, and keeping it there.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(result.isel(member=slice(50)), "bed", "friction", "width")

# %% [markdown]
# ## Does it follow the glacier?
#
# A *free run* starts in the first year and goes on with no filter. We follow its *area above flotation*: the part of
# the ice's cross-section that is in excess of what would float. The rest already displaces its own weight of sea water,
# and so cannot raise the sea.

# %%
plots.area(result, line)

# %% [markdown]
# On the left, the total is as uncertain as the bed. On the right, its change is far better known, because an error in
# the bed is the same in every year and cancels. The forcing was fitted to the filled dots, so only the open one is a
# test. A sterner one is the surface and the speed, in all the withheld years.

# %%
plots.skill(course.scores_by_lead(result, line), result) if HOLDOUT else "No year was withheld, so there is no test."

# %% [markdown]
# For the surface the model is about as good as each point's linear trend, and far better than the last observation. For
# the speed it is a little better than the last observation, and the trend mistakes noise for change. The surface's
# intervals are too wide, and the speed's somewhat too narrow.
#
# Both forecasts add each point's mean misfit over the training years. That *offset* is mostly detail finer than the
# model's grid, and is several metres in the surface, so a forecast without it would be far worse. The scores judge the
# model's *change*.
#
# ## Projections
#
# Each draw now runs on. Its trends continue, slowly fade, and wander at random, since we do not know the future's
# forcing.

# %%
YEARS = 50  # from 5 to 200
MELT_FACTOR = 2.0  # from 0 to 10

factors = {"melt as calibrated": 1.0, f"{MELT_FACTOR:g} times the melt": MELT_FACTOR}
futures = {name: icelib.project(result, YEARS, melt_factor=factor) for name, factor in factors.items()}
plots.projections(futures)

# %% [markdown]
# The medians lose ice, and more of it with more melt. Most draws hold their ridge for years and then retreat by tens of
# kilometres. That is [notebook 1](01_ssa_model.ipynb)'s instability: the bed deepens inland, so a draw that loses its
# footing goes on losing it. The table has no surface afloat, so the shelf is an unknown, and in some draws it comes to
# rest on the bed, out of the melt's reach.

# %% [markdown]
# ### Exercise 9.1 (find the fault)
#
# At most how much more is lost because of the change in the melt, at 95 %? The cell below subtracts one end of an
# interval from the other's. But member 7 is the same glacier in both futures. Use that, and give the 97.5 % point of
# the extra loss.

# %% tags=["exercise"]
usual, melted = (
    (future.area_above_flotation[:, 0] - future.area_above_flotation[:, -1]) / 1e6 for future in futures.values()
)
faulty_extra = melted.quantile(0.975) - usual.quantile(0.025)
print(f"At most {faulty_extra:.1f} km² more is lost.")

extra_loss = None  # km²

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
paired = np.nanquantile(melted.values - usual.values, 0.975)
hints = {
    "that compares two different glaciers. Subtract within each member first.": faulty_extra,
}
course.check(extra_loss, paired, within=0.02 * abs(paired), mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# extra_loss = (melted - usual).quantile(0.975)  # what the two futures share cancels
# ```
#
# </details>

# %% [markdown]
# ### Exercise 9.2 (write)
#
# Turn the loss into sea level. Take the median of `usual`, and suppose that it holds across a glacier 100 km wide. Ice
# weighs 917 kg/m³, and 362.5 billion tonnes of water raise the sea by a millimetre.

# %% tags=["exercise"]
millimetres = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
rise = usual.median().item() * 100 * 0.917 / 362.5
hints = {
    "ice is lighter than the water that it becomes.": rise / 0.917,
    "a tonne is 1000 kg, and a cubic kilometre of water weighs a billion of them.": 1000 * rise,
}
course.check(millimetres, rise, within=0.02 * abs(rise), mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# millimetres = usual.median() * 1e6 * 100e3 * 917 / 362.5e12
# ```
#
# </details>

# %% [markdown]
# ## What the future hangs on
#
# The bands hold the uncertainty of the draws, and not that of our assumptions. So change those, one at a time. Each
# variant is fitted to the same observations. To save time they use fewer simulations, so the first row repeats the
# default at that size. Each warns of the same screened values.

# %% tags=["warns"]
VARIANTS = {  # one or more names, each with any of the sliding, weakening_height and stiffness of calibrate
    "The default": {},
    "Coulomb sliding": {"sliding": "coulomb"},
    "No weakening near flotation": {"weakening_height": 0.0},
}

small = replace(course.preset(), runs=min(course.preset().runs, 1600), draws=min(course.preset().draws, 120))
outcomes = {}
for name in course.with_bar(VARIANTS, "Calibrating"):
    folder = course.folder("variant", line, HOLDOUT, small, VARIANTS[name])
    variant = icelib.calibrate(line, holdout=HOLDOUT, preset=small, out=folder, **VARIANTS[name])
    area = icelib.project(variant, YEARS).area_above_flotation / 1e6
    outcomes[name] = (area.isel(year=0) - area.isel(year=-1)).quantile([0.025, 0.5, 0.975]).values
pd.DataFrame(outcomes, ["Low", "Median loss of area (km²)", "High"]).T.round(1)

# %% [markdown]
# **Without the weakening, the median loss is about a third as large.** That is the assumption that the bed grows
# slippery as the ice nears flotation, and six years of data cannot test it. Coulomb sliding moves the median far less.
# The ends of each interval rest on three draws, so do not compare those. These are projections for one
# line, with a fixed calving front. They show how the evidence bears on the future, and are no forecast for the whole
# glacier.

# %% [markdown]
# ### Exercise 9.3 (an open question)
#
# Six years cannot test the weakening near flotation. How many could? Project two of the variants, and find the first
# year in which a satellite could tell their surfaces or speeds apart. Where on the line should it look?

# %% [markdown]
# ## What we found
#
# A large misfit is a message about the model. Here it said that the flow converges. With that in the model, its own
# runs follow the observations, and six years show no clear sign of a further forcing. Over a few years it forecasts
# about as well as the best plain baseline. What it adds is an interval, and the power to ask what would happen if the
# ocean changed.

# %% [markdown]
# ## Further reading
#
# - Robel's [SSAsimpleM](https://github.com/aarobel/SSAsimpleM), a flowline model whose grid moves with the grounding
#   line.
# - The Nansen Center's [notebooks on data assimilation](https://github.com/nansencenter/DA-tutorials), an introduction
#   to the EnKF.
# - [The results](../docs/results.md), with each figure's baseline.
#
# Back: [One network for any glacier](08_shipped_network.ipynb). Next: [A map of the bed](10_bed_map.ipynb). Terms:
# [the glossary](../docs/glossary.md).
