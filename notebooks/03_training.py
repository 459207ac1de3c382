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
# # 3. Training the network
#
# **Can a network learn a whole posterior, and is it honest about what it does not know?** All data are *synthetic*.
#
# Run time: about 5 minutes on two cores at `quick`, or one if the network is cached. TensorFlow uses a GPU if it finds
# one; that has not been tried.

# %%
import numpy as np

import icelib
from icelib import course, plots, scores
from icelib.neural import devices
from icelib.neural.head import gaussian_loss
from icelib.osse.problem import steady_grounding_line
from icelib.osse.run import score_networks
from icelib.osse.tally import diagnostics
from icelib.problem import Stream, build_bank
from icelib.problem.model import fields_dataset
from icelib.runs.steps import stage_one

sizes, folder = course.preset(), course.osse_folder("published")
problem = icelib.osse_problem("published", sizes)
print("Devices:", devices())

# %% [markdown]
# ## The loss
#
# The network maps observations $y$ to a Gaussian over the coefficients $\theta$, with mean $\mu(y)$ and precision
# $L L^\top$. $L(y)$ has entries only on its diagonal and just below, so neighbouring bumps can be correlated. For a
# simulated pair $(\theta, y)$ the loss is the negative log density,
#
# $$\tfrac12 \lVert L^\top(\theta - \mu) \rVert^2 - \sum_i \log L_{ii} + \text{constant}.$$
#
# Its average is least when the Gaussian is as near as it can be to the true posterior. Claiming too much certainty
# costs in the first term, and too little in the second. Here the errors have a spread of 1:

# %%
errors = np.random.default_rng(0).normal(size=(1000, 1, 1)).astype("float32")
for claimed in (0.3, 1.0, 3.0):
    output = np.broadcast_to(np.float32([0, -np.log(claimed), 0]), (1000, 1, 1, 3))
    print(f"claimed spread {claimed}: mean loss {np.mean(gaussian_loss(errors, output)):.2f}")

# %% [markdown]
# ## Simulate, then train
#
# The bank holds observations averaged over a few nodes. The network reads the years as channels and convolves along the
# line. A tenth of the bank is kept out of training, and chooses the epoch to keep.

# %%
bank = build_bank(problem, sizes.runs, folder / "bank", seed=0)
network = stage_one(bank, sizes.epochs, 0, folder / "network.npz")
print(f"{bank.runs} simulations ({bank.failed} failed), {network.model.count_params():,} weights")

# %%
plots.learning_curve(network.history)

# %% [markdown]
# ## One posterior

# %%
case = problem.simulate(0, Stream.TEST, [0])
draws = fields_dataset(problem.bases, network.sample(case.observations[0], 500, np.random.default_rng(0)))
plots.ensemble(draws, "A posterior: mean and 95 % interval (synthetic)", steady_grounding_line(problem), method="npi")

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(draws.isel(member=slice(50)).assign_attrs(synthetic=1), "bed", "friction")

# %% [markdown]
# ## Is it calibrated?
#
# If the posterior is right, the truth is just one more draw from it. Its rank among the draws is then uniform over many
# cases, intervals cover what they claim, and the spread matches the error.

# %%
tally, _ = score_networks(problem, {"npi": network}, min(sizes.test_cases, 128), seed=0)
summary = diagnostics(tally.by_node, problem.glacier.distance, steady_grounding_line(problem))
scores.overview(tally.table)

# %%
plots.calibration(summary, ["npi"])

# %%
plots.error_and_spread(summary, ["prior", "npi"])

# %% [markdown]
# ## What we found
#
# The network narrows the prior on grounded ice and its spread follows its error. Afloat it can only imitate the
# prior, and for the friction a log-normal does that too broadly. All this holds for glaciers drawn from its own
# simulator; notebook 6 meets one that is not.
#
# ## Exercises
#
# 1. The prior is calibrated too. Which score shows that the network is better?
#    <details><summary>Answer</summary>The CRPS, which rewards narrow intervals as long as they are honest.</details>
# 2. What would the rank histogram of an overconfident method look like?
#    <details><summary>Answer</summary>A U: the truth often lies outside all the draws. Notebook 4 has one.</details>
# 3. Add 500 to `case.observations[0, 0]`, the surface, and sample again. Does the interval widen enough?
#    <details><summary>Answer</summary>Nothing makes it: the loss never saw such data. That is why
#    <code>calibrate</code> checks that observations look like the simulations.</details>
