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
# # 6. Calibrating Thwaites
#
# **Can a flowline model be made to follow a real glacier, and what does it then foretell?** In notebooks 2 to 4 the
# truth came from our own model, so some bed and friction were sure to fit. A real glacier makes no such promise. We
# look at how the paper copes with the misfit, find where most of it comes from, and then calibrate a model that needs
# no correction.
#
# Run time: about 2 minutes at `quick`. It uses the real sample grids if they are present (`icelib data --download`),
# and otherwise a *synthetic* glacier. The next cell says which. The sample's bed picks are samples of BedMachine, a
# stand-in for radar. The text reads the figures of the real glacier.

# %%
import icelib
from icelib import course, plots, scores

source, site, holdout = course.thwaites()
line = site.flowline
print(f"Source: {source}. Withheld: {holdout}.")

# %% [markdown]
# To *calibrate* a model is to find the values of its unknowns under which it agrees with the observations. We keep the
# last year back, so that one test remains which the calibration cannot have bent to.
#
# ## The paper's discrepancy
#
# The paper starts each simulation from the observed surface, with a bed and a friction drawn from the prior, and lets
# it run. The next figure shows the observations less three such runs. If the model were right, some runs would leave
# only noise.

# %%
misfit, discrepancy = course.papers_misfit(line, holdout)
plots.misfits(misfit, discrepancy, f"Observed less simulated ({source})")

# %% [markdown]
# Each row is one simulation, and lighter lines are later years. The surface is out by tens of metres or more, and the
# speed by a large share of itself. The three rows also lean the same way, so this is no bad luck in the draws. A
# network trained on these runs would be asked about data unlike any that it has seen.
#
# The paper's remedy is the black curve. It averages the misfit over many runs, smooths it, and subtracts it from the
# observations. This *discrepancy* moves the data into the midst of the simulations. `calibrate(line, path="paper")`
# does that, and `make figures` draws the paper's Figures 12 to 15 from it. But one fixed curve cannot make the model
# change from year to year as the glacier does, and it explains nothing. It is worth asking why the misfit is there.
#
# ## The flow band
#
# Much of it is geometry. Thwaites gathers ice from a wide basin into a narrow trunk. With a flow band of width $W$, as
# in notebook 5, the balance of mass is
#
# $$\frac{\partial h}{\partial t} = a - \frac{1}{W}\frac{\partial (Wuh)}{\partial s}.$$
#
# The paper takes $W$ to be constant. The growing flux can then be fed only by thinning. We can test both versions with
# no model at all, by putting observed values into the right side and comparing with the observed rate on the left. A
# derivative magnifies noise, so we smooth the flux over 10 km first.

# %%
known = line.sel(distance=slice(None, scores.end_of(line.grounded > 0))) if "grounded" in line else line
known = known.where(known.surface.notnull().any("year"), drop=True)
bed = known.get("bed_reference", known.bed.interpolate_na("distance"))
flux = known.speed.mean("year") * (known.surface.mean("year") - bed)
window = round(10e3 / float(line.distance[1] - line.distance[0]))


def smooth(values):
    return values.rolling(distance=window, center=True).mean()


rates = {"observed": smooth(known.surface.polyfit("year", 1).polyfit_coefficients.sel(degree=1, drop=True))}
for name, band in {"constant width": 1 + 0 * flux, "traced width": known.width}.items():
    rates[name] = known.accumulation - smooth(band * flux).differentiate("distance") / smooth(band)
print(", ".join(f"{name}: {rate.mean().item():+.1f} m/yr" for name, rate in rates.items()))
plots.curves(rates, "Rate of thickening (m/yr)", f"What mass conservation implies ({source})")

# %% [markdown]
# With a constant width, the data imply that the glacier thins several times faster than it does, and by tens of metres
# a year in places. With the traced width, the mean comes close to the observed one. The wiggles that remain are errors
# in the bed and in the width, magnified by the derivative. They are still as large as the signal. So a model that
# starts from observed fields lurches as it irons them out, and that lurch would drown the real change.
#
# ## A model that can follow the glacier
#
# icelib's default calibration mends the model in three ways.
#
# 1. **It starts in balance.** Each draw of `infer` already flows at the observed speed. It is then given the exact
#    width at which it thins at a chosen rate, and that rate is one of the unknowns.
# 2. **It has a shelf that pushes back.** The shelf's thickness comes from the surface afloat, if the table has it, and
#    is otherwise an unknown too. Its drag against the margins follows from how fast the ice stretches.
# 3. **It is forced.** Left alone, a thinning glacier flattens, slows and settles. One that goes on thinning is being
#    driven. So the friction and the buttressing each have a trend, and so does the supply of ice from snow and from the
#    sides. The first two may change their rates.
#
# The unknowns are found by the paper's two stages, but from the year-to-year change alone. The mean state has already
# been used, by `infer`, and data that are used twice give intervals that are too narrow.

# %%
plots.diagrams.steps(
    "The default calibration",
    ("The state", "mean surface,\nspeed and picks", "the shipped\nnetwork", "draws of bed\nand friction"),
    (
        "Stage one",
        "each place's trend\nand curvature",
        "rounds of\nsimulations",
        "a small\nnetwork",
        "a forcing for\neach draw",
    ),
    ("Stage two", "each year's\nsurface and speed", "an ensemble\nKalman filter", "the latest\nthickness"),
)

# %% [markdown]
# Stage one works in rounds. The first simulations come from a wide prior, and few resemble the glacier. Each round
# moves the next toward the data, so that the last, on which the network is trained, surrounds them. That answers the
# danger at the end of notebook 3. Stage two adds what no smooth forcing explains, such as a snowy year.

# %%
result = icelib.calibrate(line, holdout=holdout, preset=course.preset(), out=course.folder(f"thwaites-{source}"))
print(result.attrs["warning"] or "Every check passed.")
plots.posterior(result, line)

# %% [markdown]
# Grey is what the picks and a wide prior say alone, and orange is the posterior. The friction, on a logarithmic scale,
# varies more than tenfold along the line. Its band is much narrower than the prior's near the sea, and stays wide where
# the bed is very slippery. The bed follows BedMachine between the picks, though that is no independent proof, since
# BedMachine is itself built on mass conservation. The width shrinks to about a quarter by the grounding line. It also
# absorbs the model's errors, so read it as a fitted quantity and not as a measurement.

# %%
plots.forcing(result)

# %% [markdown]
# This is what the change taught. Where the band lies under zero, the bed has to grow more slippery for the model to
# keep up. Where it holds zero, the data do not ask for any trend. The buttressing's histogram is wide, because a weaker
# shelf and a slipperier bed near the grounding line have nearly the same effect on the ice inland. The data fix their
# sum better than either, and the draws keep that trade-off.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(result.isel(member=slice(50)), "bed", "friction", "width")

# %% [markdown]
# ## Does it follow the glacier?
#
# The sternest check on a model is a *free run*, which starts in the first year and is never corrected. We follow the
# *area above flotation*: the part of the ice's cross-section that is in excess of what would float. The rest already
# displaces its own weight of sea water, and so cannot raise the sea.

# %%
plots.area(result)

# %% [markdown]
# On the left, the total is as uncertain as the bed. On the right, its change is far better known, because an error in
# the bed is the same in every year and cancels. The free runs lose ice at about the observed rate. Now for the year
# that was hidden.

# %%
plots.forecast(result, line)

# %%
scores.readable(icelib.score(result, line))

# %% [markdown]
# The upper panels look perfect, as almost any forecast would on that scale. The lower ones show the forecast less the
# observation, so the band should hold zero. Before the withheld year the sample has only two surfaces, five years
# apart. Two points give a rate and no hint that it is changing, and the real thinning did change. So the model misses
# the surface by about as much as a straight line does, and near 40 km, where the surface dropped by ten metres, by far
# more than its band allows. No method can foretell a change of which its data hold no sign. The results page scores a
# line that has a surface for every year.
#
# ## Projections
#
# Each draw now runs on. Its trends continue, slowly fade, and wander at random, since we do not know the future's
# forcing.

# %%
melts = {"melt as calibrated": None, "melt 80 m/yr": 80.0}
futures = {name: icelib.project(result, 30, melt=melt, members=100) for name, melt in melts.items()}
plots.projections(futures)

# %% [markdown]
# The medians lose ice, and more melt loses more. The orange band also reaches far upward. This table has no surface
# afloat, so the shelf is an unknown, and in a few draws it thickens until it runs aground on the ridge near 205 km,
# which dams the glacier. That tail measures our ignorance of the shelf, and a surface afloat would narrow it. These are
# projections for one line, under a simple law of friction and with a fixed calving front. They show how the evidence
# bears on the future, and are no forecast for the whole glacier.
#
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
