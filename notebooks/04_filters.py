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
# # 4. Two stages against one filter
#
# **Does the network really beat the ensemble Kalman filter?** We run both on one *synthetic* glacier, then read the
# paper's Table 1 beside our own.
#
# Run time: about a minute at `quick`, with the trained network that ships in `data/`.

# %%
from pathlib import Path

import numpy as np
import xarray as xr

import icelib
from icelib import course, plots, scores
from icelib.filters import Tuning, run_filter
from icelib.neural import Network
from icelib.osse import tunings
from icelib.problem import Stream, build_bank
from icelib.reports.results import Run, table_one
from icelib.runs.steps import stage_one

sizes, rng = course.preset(), np.random.default_rng(0)
problem = icelib.osse_problem("published", sizes)
case = problem.simulate(0, Stream.TEST, [0])
observations, truth = case.observations[0], problem.dataset(case).isel(member=0)

# %% [markdown]
# ## The augmented filter
#
# Each year the filter runs its members forward, then moves each state $x_i$ toward the data $y$:
#
# $$x_i \leftarrow x_i + C_{xy}\,(C_{yy} + R)^{-1}\,(y + \epsilon_i - y_i).$$
#
# Here $y_i$ is what member $i$ predicts, $\epsilon_i$ is noise with the data's covariance $R$, and the $C$ are
# covariances across the ensemble. *Augmenting* puts the bed and friction into $x$ beside the thickness.

# %%
prior = problem.draw([rng] * sizes.joint_members)
runs = {"aug_enkf": run_filter(problem, observations, prior, Tuning(), rng, augmented=True)}

# %% [markdown]
# With thousands of observations and fewer members, chance correlations are everywhere, and each one takes away spread
# that it has no right to. *Localisation* lets only nearby observations act; a little *inflation* restores the rest.

# %%
local = tunings.for_grid(tunings.LOCAL["published"], sizes)
runs["aug_enkf_local"] = run_filter(problem, observations, prior[: sizes.local_members], local, rng, augmented=True)
local

# %% [markdown]
# ## Two stages
#
# The network gives the bed and friction, and a filter for the thickness alone follows. We run it for one draw; the full
# method pools several. The coarse `smoke` grid needs a network of its own.

# %%
if sizes.name == "smoke":
    folder = course.osse_folder("published")
    network = stage_one(
        build_bank(problem, sizes.runs, folder / "bank", seed=0), sizes.epochs, 0, folder / "network.npz"
    )
else:
    network = Network.load("../data/published_network.npz")

# %%
draws = network.sample(observations, sizes.draws, rng)
ensemble = np.repeat(draws[:1], sizes.state_members, axis=0)
runs["npi"] = run_filter(problem, observations, ensemble, tunings.for_grid(tunings.STATE, sizes), rng)

# %% [markdown]
# ## Watch an ensemble collapse
#
# An honest ensemble's spread matches its error. Here are both for the friction, on grounded ice.

# %%
grounded, true_friction = truth.grounded[-1].values, truth.friction.values
joint = {name: runs[name] for name in ("aug_enkf", "aug_enkf_local")}
errors = {
    name: np.sqrt(np.mean((run.friction_mean - true_friction)[:, grounded] ** 2, axis=1)) for name, run in joint.items()
}
spreads = {name: np.sqrt(np.mean(run.friction_spread[:, grounded] ** 2, axis=1)) for name, run in joint.items()}
plots.collapse(errors, spreads, "Friction through the filter (synthetic)")

# %%
coefficients = {name: run.coefficients for name, run in runs.items()} | {"npi": draws}
frictions = {name: problem.realise(values).friction for name, values in coefficients.items()}
rows = [
    scores.score_draws(values, true_friction, grounded, method=name, quantity="friction")
    for name, values in frictions.items()
]
scores.overview(scores.summarise(row for part in rows for row in part))

# %% tags=["interactive"]
from icelib.plots import explore

filtered = xr.Dataset(
    {"thickness": truth.thickness.copy(data=runs["npi"].mean), "grounded": truth.grounded}, attrs={"synthetic": 1}
)
explore.browse(filtered, "thickness")

# %% [markdown]
# ## Table 1
#
# One case proves little. These are the stored scores of `icelib osse --preset full`, over ten cases, beside the
# paper's. What the paper calls CRPS is the energy score.

# %%
stored = Run.read(Path("../data/results/osse-published-full"))
table_one(stored)

# %% [markdown]
# The same run also scored the methods that the paper did not try. On grounded ice:

# %%
scores.overview(stored.scores[stored.scores.cases == stored.scores.cases.min()])

# %% [markdown]
# ## What we found
#
# The paper's result holds against the filter that it used: without localisation the ensemble collapses. Localised, the
# filter is a real rival, and so is the smoother. The network's advantages are that its intervals are calibrated
# without tuning, and that each new case costs it a moment, where the others need hundreds of new simulations.
#
# ## Exercises
#
# 1. Why does the thickness keep some spread in the collapsed filter, when the friction does not?
#    <details><summary>Answer</summary>Process noise feeds it every year. Nothing feeds the friction's.</details>
# 2. Try `Tuning(half_width=100e3)` for the augmented filter. Does it help?
#    <details><summary>Answer</summary>Less than a narrow one: more distant observations bring more chance
#    correlations.</details>
# 3. The paper starts its filter from the smoothed first surface. Add `from_surface=True`. What does the filter lose?
#    <details><summary>Answer</summary>The known first thickness, from which the network reads the bed.</details>
