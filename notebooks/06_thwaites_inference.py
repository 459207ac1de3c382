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
# **Can a flowline model be made to agree with a real glacier, and what does it then foretell?**
#
# Run time: about 6 minutes at `quick`, or one once cached. It uses the real sample grids if they are present
# (`icelib data --download`), and otherwise a *synthetic* glacier. The next cell says which. The sample's bed picks are
# samples of BedMachine, a stand-in for radar.

# %%
import pandas as pd
import xarray as xr
from icelib.flowline.problem import PATHS, flowline_problem

import icelib
from icelib import course, plots, scores
from icelib.flowline import discrepancy
from icelib.flowline.survey import QUANTITIES, Survey, training_data
from icelib.flowline.thwaites import HOLDOUTS, available_source, load_site
from icelib.problem import Stream

sizes, source = course.preset(), available_source()
line, holdout = load_site(source).flowline, HOLDOUTS[source]
print(f"Source: {source}. Withheld: {holdout}.")

# %% [markdown]
# ## The paper's discrepancy
#
# Start the model from the observed surface with random friction, and it soon looks nothing like the glacier. The paper
# averages the misfit over many prior runs, smooths it, and subtracts it from the observations.

# %%
survey = Survey.of(training_data(line, holdout, 0.0, None), sizes.nodes)
problem = flowline_problem(survey, PATHS["paper"], sizes.centres)
simulated = problem.dataset(problem.simulate(0, Stream.BANK, range(3)))
offset = discrepancy.spline_discrepancy(survey, discrepancy.prior_mean(problem, sizes.draws, seed=0))

# %%
offset = xr.Dataset(
    {name: ("distance", row) for name, row in zip(QUANTITIES, offset, strict=True)}, {"distance": survey.distance}
)
plots.misfits(survey.dataset() - simulated, offset, f"Observed less simulated ({source})")

# %% [markdown]
# The adjustment moves the observations to the middle of the simulations, but cannot make them evolve alike.

# %%
plots.against_simulations(survey.dataset() - offset, simulated, f"Observations less the discrepancy ({source})")

# %%
paper = icelib.calibrate(
    line, holdout=holdout, preset=sizes, path="paper", out=course.folder(f"thwaites-{source}-paper")
)
print(paper.attrs["warning"] or "The observations look like the simulations.")

# %% [markdown]
# ## The flow band
#
# Much of the misfit is geometry. Ice converges from a wide basin, so mass continuity should read
#
# $$\frac{\partial h}{\partial t} = a - \frac{1}{W}\frac{\partial (Wuh)}{\partial s}.$$
#
# With $W$ constant, the growing flux can only be fed by thinning.

# %%
inland = survey.distance <= survey.distance[survey.last_grounded]
flux = xr.DataArray(survey.speed * problem.glacier.thickness, {"distance": survey.distance})[inland]
width, snow = line.width.interp(distance=flux.distance), problem.glacier.accumulation[inland]
for name, band in {"constant width": 1, "traced width": width}.items():
    print(f"Mean dh/dt with {name}: {(snow - (band * flux).differentiate('distance') / band).mean().item():+.1f} m/yr")
print(f"Observed: {survey.surface_rate[inland].mean():+.1f} m/yr")

# %% [markdown]
# ## The balanced path
#
# The default infers the width too, and centres the friction on the driving stress. It first fits half of the
# likelihood directly, then trains the network near that fit on the other half, so the simulations look like the
# glacier.

# %%
result = icelib.calibrate(line, holdout=holdout, preset=sizes, out=course.folder(f"thwaites-{source}"))
print(result.attrs["warning"] or "The observations look like the simulations.")
plots.posterior(result, line)

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(result.isel(member=slice(50)), "bed", "friction", "width")

# %% [markdown]
# ## The withheld year

# %%
plots.forecast(result, line)

# %%
tables = {
    "paper": icelib.score(paper, line).query("method == 'npi'").assign(method="npi, paper's path"),
    "balanced": icelib.score(result, line),
}
scores.overview(pd.concat(tables))

# %% [markdown]
# ## Area above flotation
#
# Only ice above flotation raises the sea. Its amount is as uncertain as the bed, but its change is much better known.

# %%
plots.area(result)

# %% [markdown]
# A projection runs the same draws on, with the friction and the climate held. The model's thinning then fades, so read
# the loss as a low estimate.

# %%
melts = {"melt as calibrated": None, "melt 80 m/yr": 80}
plots.projections({name: icelib.project(result, 30, melt=melt, members=64) for name, melt in melts.items()})

# %% [markdown]
# ## What we found
#
# A constant width, more than any missing stress, makes the model thin too fast. With the width inferred, the model
# starts at the observed rate with no large discrepancy, though in a free run its thinning then fades. A short forecast
# then owes most of its skill to the observed trend, as the baselines show. BedMachine is itself built on mass
# conservation, so agreeing with it is not independent proof.
#
# ## Exercises
#
# 1. Why does more melt hardly change the projection?
#    <details><summary>Answer</summary>This shelf has no side drag, so it holds nothing back. Calibrate with a
#    <code>channel_width</code> to give it some. Much less melt does matter, as the shelf runs aground.</details>
# 2. Mass continuity fixes the product $Wh$. What separates the bed from the width?
#    <details><summary>Answer</summary>The picks, the surface's steepness and a traced width. The balanced path puts
#    those into the bed's prior, and does not let the network move it.</details>
# 3. Why are the errors' variances doubled in both rounds?
#    <details><summary>Answer</summary>Doubling a Gaussian's variance takes the square root of its likelihood. The two
#    square roots multiply to one use of the data.</details>
