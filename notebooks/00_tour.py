# ---
# jupyter:
#   jupytext:
#     cell_metadata_filter: -all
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
# **How do observations of a glacier's surface become draws of its bed?** This notebook walks the whole path on a
# *synthetic* glacier: solver, problem, bank, network, filter, forecast. The others take each step slowly.
#
# Run time: about 7 minutes at the `quick` preset, and under a minute once the results are cached in `runs/`.

# %%
import numpy as np

import icelib
from icelib import course, plots, scores
from icelib.filters import run_filter
from icelib.osse import tunings
from icelib.problem import Stream, build_bank
from icelib.problem.model import fields_dataset
from icelib.runs.steps import stage_one
from icelib.synthetic.twins import twin_flowline

sizes, rng = course.preset(), np.random.default_rng(0)

# %% [markdown]
# A **problem** holds a prior for the bed and friction, a glacier to simulate, and a model of what satellites see.

# %%
problem = icelib.osse_problem("published", sizes)
plots.evolution(icelib.simulate(problem.glacier, years=20))

# %% [markdown]
# A **bank** is many simulations from the prior. A **network** learns from it to turn observations into a posterior.

# %%
folder = course.osse_folder("published")
bank = build_bank(problem, sizes.runs, folder / "bank", seed=0)
network = stage_one(bank, sizes.epochs, 0, folder / "network.npz")
print(f"{bank.runs} simulations, of which {bank.failed} failed")

# %% [markdown]
# **Stage one** gives draws of the bed and friction for a glacier that the network has never seen.

# %%
case = problem.simulate(0, Stream.TEST, [0])
truth = problem.dataset(case).isel(member=0, year=-1)
coefficients = network.sample(case.observations[0], sizes.draws, rng)
draws = fields_dataset(problem.bases, coefficients)

# %%
lines = {"truth": truth.bed, "posterior mean": draws.bed.mean("member")}
plots.curves(lines, "bed", "The bed of a test case (synthetic)", scores.end_of(truth.grounded))

# %% [markdown]
# **Stage two** filters the thickness through the years, given one of those draws.

# %%
ensemble = np.repeat(coefficients[:1], sizes.state_members, axis=0)
filtered = run_filter(problem, case.observations[0], ensemble, tunings.for_grid(tunings.STATE, sizes), rng)
rows = scores.score_draws(
    filtered.thickness, truth.thickness.values, truth.grounded.values, method="npi", quantity="thickness"
)
scores.overview(scores.summarise(rows))

# %% [markdown]
# On a real glacier nobody knows the truth, so we withhold a year and forecast it. `calibrate` does all the steps
# above for a flowline table; here the table is made up.

# %%
line = twin_flowline()
result = icelib.calibrate(line, holdout=2020, preset=sizes, out=course.folder("twin"))

# %%
plots.forecast(result, line)

# %%
scores.overview(icelib.score(result, line))

# %% [markdown]
# ## What we found
#
# Simulations are all that the network needs, and once trained it answers at once. It sees the bed under grounded ice
# and not under the shelf. A forecast is only worth having if it matches plain baselines, so they are always scored too.
#
# ## Exercises
#
# 1. Why does the posterior mean leave the truth beyond the grounding line?
#    <details><summary>Answer</summary>Floating ice does not feel the bed, so the posterior there is the
#    prior.</details>
# 2. The filter used one draw of the bed. What does its spread leave out?
#    <details><summary>Answer</summary>The uncertainty of the bed itself. The full method pools filters over several
#    draws.</details>
