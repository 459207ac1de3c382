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
# # 9. A forced model of Thwaites
#
# **Can a flowline model be made to follow a real glacier, and what does it then foretell?** Notebook 6 ended with two
# causes of the paper's misfit: the flow converges, and something keeps forcing the glacier. Here we calibrate a model
# that has both, and run it into the future.
#
# Run time: about 2 minutes at `quick`. The next cell says whether it found the real ITS_LIVE series, which `icelib data
# --download` fetches. Without them the glacier is *synthetic*. The text reads the figures of the real one, whose bed
# picks are samples of BedMachine, a stand-in for radar.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import icelib
from icelib import course, plots

pd.set_option("display.max_colwidth", None)
course.downloaded("thwaites-series", "thwaites-grids", "boundaries")
source, site, _ = course.thwaites("itslive")
line = site.flowline

# %% [markdown]
# ## A model that can follow the glacier
#
# icelib's default calibration differs from the paper's in three ways.
#
# 1. **It starts in balance.** Each draw of `infer` already flows at the observed speed. It is then given the exact
#    width at which it thins at a chosen rate, and that rate is one of the unknowns.
# 2. **It has a shelf that pushes back.** The shelf's thickness comes from the surface afloat, if the table has it, and
#    is otherwise an unknown too. Its drag against the margins follows from how fast the ice stretches.
# 3. **It is forced.** Left alone, a thinning glacier flattens, slows and settles. One that goes on thinning is being
#    driven. So the friction and the buttressing each have a trend, and so does the supply of ice from snow and from the
#    sides. The first two may change their rates.
#
# The unknowns are found from the year-to-year change alone. The mean state has already been used, by `infer`, and data
# that are used twice give intervals that are too narrow. So **`calibrate` leaves the bed as `infer` found it.**

# %%
plots.diagrams.steps(
    "The default calibration",
    ("The state", "mean surface,\nspeed and picks", "the shipped\nnetwork", "draws of bed\nand friction"),
    ("Stage one", "each place's trend\nand curvature", "rounds of\nsimulations", "a forcing for\neach draw"),
    ("Stage two", "each year's\nsurface and speed", "an ensemble\nKalman filter", "the latest\nthickness"),
)

# %% [markdown]
# Stage one works in rounds. Each member starts from its own draw of the prior, and each round moves its forcing a step
# toward one under which its own run changes as the glacier did. Stage two adds what no smooth forcing explains, such as
# a snowy year. We withhold the five years from 2016, so that one test remains which the calibration cannot have bent
# to.

# %%
result = icelib.calibrate(line, holdout=2016, preset=course.preset(), out=course.folder(f"forced-{source}"))
course.checks(result)

# %%
plots.posterior(result, line)

# %% [markdown]
# Orange is the posterior, and grey the friction under a forcing that knows nothing of the change. The two hardly
# differ, because six years move the friction by a few per cent, while it varies along the line by a factor of ten or
# more. The bed follows BedMachine between the picks, though that is no independent proof, since BedMachine is itself
# built on mass conservation. The width narrows toward the sea. It also absorbs the model's errors, so read it as a
# fitted quantity and not as a measurement.

# %%
plots.forcing(result)

# %% [markdown]
# This is what the change taught. The friction's band holds zero all along the line, so six years ask for no clear
# trend in it. They do rule out a strong one. The buttressing's prior has a mean of zero and a spread of 2 % a year, and
# its histogram is about as wide. So these data say next to nothing of the buttressing. Most of the fit comes from
# starting each draw at the right rate of thinning, and keeping it there.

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
# test. A sterner one is the surface and the speed, in all five withheld years.

# %%
plots.skill(course.scores_by_lead(result, line), result)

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
melts = {"melt as calibrated": None, "melt of 80 m/yr": 80.0}
futures = {name: icelib.project(result, 30, melt=melt, members=100) for name, melt in melts.items()}

figure, (loss, position) = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")
for name, future in futures.items():
    change = future.area_above_flotation - future.area_above_flotation.isel(year=0)
    for panel, values in ((loss, change / 1e6), (position, future.grounding_line / 1e3)):
        low, middle, high = values.quantile([0.025, 0.5, 0.975], "member")
        panel.fill_between(future.year, low, high, alpha=0.2)
        panel.plot(future.year, middle, label=name)
    print(f"With {name}, {future.aground.sum().item()} of {future.sizes['member']} shelves run aground.")
position.plot(future.year[0], result.attrs["grounding_line"] / 1e3, "ko", label="observed")
loss.set(xlabel="Year", ylabel="Change of area above flotation (km²)")
position.set(xlabel="Year", ylabel="Grounding line (km)")
position.legend()
figure.suptitle(f"Medians and 95 % intervals ({source})")
plt.show()

# %% [markdown]
# The projections start at the observed grounding line, and the medians lose ice. Most draws hold their ridge for years
# and then retreat by tens of kilometres, sooner with more melt. That is notebook 1's instability: the bed deepens
# inland, so a draw that loses its footing goes on losing it. The table has no surface afloat, so the shelf is an
# unknown, and in some draws it comes to rest on the bed, out of the melt's reach. These are projections for one line,
# under a simple law of friction and with a fixed calving front. They show how the evidence bears on the future, and are
# no forecast for the whole glacier.

# %% [markdown]
# ## Exercise
#
# Turn the loss into sea level. Take the first projection's median loss of area over its 30 years, and suppose that it
# holds across a glacier 100 km wide. Ice weighs 917 kg/m³, and 362.5 billion tonnes of water raise the sea by a
# millimetre. The check asks `project` for the same thing, with a band of constant width.

# %% tags=["exercise"]
millimetres = None

# %%
even = result.assign(observed_width=1 + 0 * result.distance)
rise = icelib.project(even, 30, members=100, band_width=100e3).sea_level.isel(year=-1).median()
course.check(millimetres, rise, within=0.05 * abs(rise.item()))

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# area = futures["melt as calibrated"].area_above_flotation
# millimetres = (area.isel(year=0) - area.isel(year=-1)).median() * 100e3 * 917 / 362.5e12
# ```
#
# </details>

# %% [markdown]
# ## What we found
#
# A large misfit is a message about the model. Here it said that the flow converges, and that something keeps forcing
# the glacier. With those in the model, its own runs follow the observations. Over a few years it forecasts about as
# well as the best plain baseline. What it adds is an interval, and the power to ask what would happen if the ocean
# changed.
