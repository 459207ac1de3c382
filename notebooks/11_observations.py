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
# # 11. What are observations worth?
#
# **Which would tell us more of the bed: a better satellite, a longer record or a better model?** A simulator lets us
# ask before anyone pays. We change one thing at a time in [notebook 2](02_experiment.ipynb)'s experiment, and train a
# small network for each. Then we ask how much of what the data hold a network gets out, by setting it beside two
# methods that use the likelihood. Everything here is *synthetic*.
#
# **You will be able to** design an experiment that changes one thing at a time, check a network against Markov chain
# Monte Carlo, and say what an independent head misses.
#
# **You need** notebooks [2](02_experiment.ipynb) and [3](03_training.ipynb).
#
# Run time: about 4 minutes. There is nothing to download.

# %%
from copy import copy
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icelib
from icelib import course, plots, scores
from icelib.filters import run_gauss_newton
from icelib.neural import train
from icelib.problem import Basis, GaussianPrior, Stream, build_bank

plots.use_style()
is_test = course.preset().name == "smoke"  # a test run only shows that the cells work

# %% [markdown]
# ## One thing at a time
#
# All the glaciers start from one surface, so nothing gives the bed away. The grid is coarse, and the banks are small.
# Each error is therefore what a *small* network reaches, and a larger one would do somewhat better. All variants are
# scored on the same hidden beds and frictions. Each is trained once, so read nothing into a few per cent.

# %%
RUNS = 300 if is_test else 2500  # in each bank, from 200 to 20,000
EPOCHS = 1 if is_test else 4  # from 1 to 20
CASES = 8 if is_test else 100  # from 4 to 500

coarse = replace(course.preset(), nodes=201, centres=40)


def worth(**changes):
    """The RMSE of the prior and of a network, on grounded ice, for a variant of the blind experiment."""
    variant = icelib.osse_problem("blind", coarse, **changes)
    network = train(build_bank(variant, RUNS, course.folder("worth")), EPOCHS)
    table = course.assess(variant, network, CASES)[0].query("metric == 'rmse' and region == 'grounded'")
    return table.groupby(["method", "quantity"]).value.mean()


def compare(variants):
    found = {name: worth(**variants[name]) for name in course.with_bar(variants, "Variants")}
    rows = {"The prior": next(iter(found.values()))["prior"]} | {name: row["npi"] for name, row in found.items()}
    return pd.DataFrame(rows).T.round({"bed": 1, "friction": 5}).add_prefix("RMSE of the ")


# %% [markdown]
# The `altimetry` protocol differs from `blind` in two ways. Its surface is ten times as precise, and its model has no
# process noise. Here are all four combinations.

# %%
PRECISE = 1.0  # m, from 0.1 to 10

compare(
    {
        "Surface to 10 m, with process noise": {},
        "A precise surface": {"surface_error": PRECISE},
        "No process noise": {"process_noise": False},
        "Both": {"surface_error": PRECISE, "process_noise": False},
    }
)

# %% [markdown]
# **With process noise, a precise surface tells us next to nothing more of the bed.** The bed shows in the surface only
# through slow changes of thickness, of a few metres. Random kicks of 20 m a year bury those, and a better altimeter
# just measures the kicks better. Take the kicks away, and precision begins to pay. So the limit is the model's error,
# and a better satellite is worth having only with a model to match.
#
# Now start from the last row, and take things away.

# %%
YEARS = 5  # from 2 to 19

best = {"surface_error": PRECISE, "process_noise": False}
compare(
    {
        "Speed alone": best | {"observed": "speed"},
        f"Only {YEARS} years": best | {"years": YEARS},
    }
)

# %% [markdown]
# Without the surface, most of the gain in the bed goes, and much of that in the friction. Speeds alone hardly find the
# bed, since thin ice and a sticky bed slow it alike. They are also patchy here, and inland their errors are a quarter
# of their size. A short record loses about half of what the long one gained in the bed.
#
# ## What does the network miss?
#
# A network's error mixes what the data cannot tell with what it failed to learn. To part the two we need the true
# posterior, and for a small problem we can have it. Ours has six numbers for the bed and six for the friction, Gaussian
# priors, and no process noise, so that its likelihood is known.

# %%
usual = icelib.osse_problem("blind", coarse, years=5, process_noise=False)
nodes = usual.glacier.distance
small = usual.replace(
    bases=(Basis("bed", nodes, usual.glacier.bed, 6), Basis("friction", nodes, np.log(0.02), 6, logarithmic=True)),
    priors=(GaussianPrior(np.zeros(6), 20.0), GaussianPrior(np.zeros(6), 0.05)),  # m, and a share of the friction
)
case = small.simulate(0, Stream.TEST, [0])
observations = case.observations[0]

# %% [markdown]
# *Gauss-Newton* replaces the model by a linear one, whose posterior is Gaussian and exact. It moves to that posterior's
# mean, and repeats until it settles. Its *misfit*, the mean square of the residuals over their errors, should then be
# near 1.

# %%
linearised = run_gauss_newton(small, observations)
print(f"Gauss-Newton took {linearised.steps} steps, and ends with a misfit of {linearised.misfit:.2f}.")
joint_network = train(build_bank(small, RUNS, course.folder("worth")), EPOCHS, joint=True)
small_network = copy(joint_network)
small_network.coupling = None  # the paper's head alone; we come back to what this takes away

# %% [markdown]
# *Markov chain Monte Carlo*, or MCMC, assumes nothing of the posterior's shape. A chain proposes a random step. It
# accepts with a probability equal to the ratio of the posterior's densities, or always if that is over one. In the long
# run it then visits each place in proportion to the posterior. We run many chains side by side, and discard the first
# half of each. Gauss-Newton lends its start and the shape of its steps, which makes them quick and does not change
# where they end.

# %%
CHAINS = 32 if is_test else 64  # from 32 to 256
STEPS = 60 if is_test else 500  # from 40 to 5000


def log_posterior(rows):
    white = (rows - small.gaussian_prior.mean) / np.diag(small.gaussian_prior.factor)
    return small.log_likelihood(small.from_rows(rows), observations) - np.sum(white**2, axis=1) / 2


rng = np.random.default_rng(0)
shape = np.cov(small.as_rows(linearised.draw(small, 2000, rng)).T) * 2.38**2 / 12  # the usual scale for 12 unknowns
current = small.as_rows(linearised.draw(small, CHAINS, rng))
density, visited = log_posterior(current), []
for _ in course.with_bar(range(STEPS), "Sampling"):
    proposed = current + rng.multivariate_normal(np.zeros(12), shape, CHAINS)
    proposed_density = log_posterior(proposed)
    accepted = np.log(rng.random(CHAINS)) < proposed_density - density
    current, density = np.where(accepted[:, None], proposed, current), np.where(accepted, proposed_density, density)
    visited.append(current)
chains = np.array(visited[STEPS // 2 :])
print(f"{np.mean(np.diff(chains[..., 0], axis=0) != 0):.0%} of the steps were accepted; about a quarter is best.")

# %%
FUNCTION = 1  # from 0 to 5, from the divide to the front

rng = np.random.default_rng(1)
posteriors = {
    "mcmc": small.from_rows(rng.choice(chains.reshape(-1, 12), 1000)),
    "gauss_newton": linearised.draw(small, 1000, rng),
    "npi": small_network.sample(observations, 1000, rng),
}
summary = {}
figure, panels = plt.subplots(1, 3, sharex=True, sharey=True)
for panel, (method, draws) in zip(panels, posteriors.items(), strict=True):
    bed, friction = draws[:, :, FUNCTION].T
    panel.plot(bed, friction, ".", color=plots.COLOURS[method], markersize=2)
    panel.plot(*case.coefficients[0, :, FUNCTION], "k+", markersize=12, markeredgewidth=2)
    panel.set(title=scores.METHOD_NAMES[method], xlabel="Bed's coefficient (m)")
    summary[scores.METHOD_NAMES[method]] = bed.std(), friction.std(), np.corrcoef(bed, friction)[0, 1]
panels[0].set_ylabel("Log friction's coefficient")
figure.suptitle("Three posteriors of one place, and the truth (synthetic)")
plt.show()
pd.DataFrame(summary, ["Bed's standard deviation (m)", "Friction's", "Their correlation"]).T.round(3)

# %% [markdown]
# Gauss-Newton agrees with the chains, so this posterior is nearly Gaussian. The network has about the right width for
# each number alone, though after so short a training its centre can be off by a standard deviation or more. But the
# true cloud is tilted: a higher bed means thinner ice, which flows more slowly, and less friction makes up for that.
# **The network's cloud has no tilt, and cannot have one**, because this head makes the bed and the friction
# independent. So some of its draws pair a bed and a friction that the data rule out together. That matters for anything
# that depends on both, such as a forecast.

# %% [markdown]
# ### Exercise 11.1 (predict)
#
# The coefficients farthest out lie under the shelf, where the ice touches no bed. What should the posterior's standard
# deviation of the last friction coefficient be? Answer without the draws. The check asks the chains.

# %% tags=["exercise"]
under_the_shelf = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
hints = {
    "data that say nothing leave us as unsure as we were, and not certain.": 0,
    "that is the prior of the bed's coefficients.": 20.0,
}
course.check(under_the_shelf, chains[..., -1].std(), within=0.015, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# under_the_shelf = 0.05  # the prior's, since the data do not depend on it
# ```
#
# </details>

# %% [markdown]
# ### Exercise 11.2 (derive)
#
# A forecast is the sum of two terms, one from the bed and one from the friction. Each has a standard deviation of 1 m,
# and their correlation is -0.8. What is the forecast's standard deviation?

# %% tags=["exercise"]
forecast_spread = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
terms = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], 100_000)
hints = {
    "that is what an independent head would claim. Add twice the covariance to the variance.": np.sqrt(2),
    "that is the variance. Take its root.": 0.4,
    "the covariance counts twice.": np.sqrt(1.2),
}
course.check(forecast_spread, terms.sum(axis=1).std(), within=0.02, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# forecast_spread = np.sqrt(1 + 1 - 2 * 0.8)  # under half of what independent draws would give
# ```
#
# </details>

# %% [markdown]
# ## A cure, and what is left
#
# If the head were right, the network's errors would be independent once they are scaled by its own spreads. They are
# not, and the validation runs show by how much. `train(..., joint=True)` measures the correlation that is left there,
# and gives the draws the same. Its *coupling* is what we took away above. It leaves the posterior's mean as it was.
#
# Does it matter? We run each posterior's draws on for ten years past the data, and score the surface that they
# forecast. One glacier would be luck, so we take several.

# %%
GLACIERS = 2 if is_test else 8  # from 1 to 50


def tilt_and_forecast(draws, truth):
    tilt = np.mean([np.corrcoef(draws[:, 0, place], draws[:, 1, place])[0, 1] for place in range(3)])
    surfaces = small.run(np.concatenate([truth, draws]), years=15).observations[:, 0, -1]
    true, forecast = surfaces[0, on_the_bed], surfaces[1:, on_the_bed]
    return tilt, scores.crps(forecast, true).mean(), forecast.std(axis=0).mean()


on_the_bed = small.glacier.is_grounded(small.glacier.thickness)
rng, rows = np.random.default_rng(2), []
for number in course.with_bar(range(GLACIERS), "Forecasting"):
    hidden = small.simulate(0, Stream.TEST, [number])
    seen = hidden.observations[0]
    found = {
        "The paper's head": small_network.sample(seen, 200, rng),
        "Joint": joint_network.sample(seen, 200, rng),
        "Gauss-Newton": run_gauss_newton(small, seen).draw(small, 200, rng),
    }
    rows += [(name, *tilt_and_forecast(some, hidden.coefficients)) for name, some in found.items()]
columns = ["Posterior", "Bed with friction", "Forecast's CRPS (m)", "Its standard deviation (m)"]
pd.DataFrame(rows, columns=columns).groupby("Posterior", sort=False).mean().round(2)

# %% [markdown]
# The joint draws have most of the true tilt, and their forecast is sharper. Here it scores no better, though it does
# [on a whole glacier](../docs/verification.md#joint-draws). Gauss-Newton's is far better than either. A forecast
# depends on a few combinations of the coefficients that the data fix very closely. There even a small error in the
# network's mean counts, and no coupling mends that. Where the likelihood is known, forecast from a method that uses it.

# %% [markdown]
# ### Exercise 11.3 (an open question)
#
# How good must a model be before a better altimeter pays? Give the problem a `ProcessNoise` of several sizes, and map
# the bed's error against that size and the surface's error. Repeat one point with other seeds, to see which differences
# are real.

# %% [markdown]
# ## What we found
#
# Observations are worth what the model lets us make of them. Where the likelihood is known and the problem nearly
# linear, Gauss-Newton gets more from the data than the network does: how the bed and the friction hang together, and on
# the paper's grid [a smaller error too](../docs/results.md). The network's strength is that it needs no likelihood, and
# with process noise there is none to be had.

# %% [markdown]
# ## Further reading
#
# - Feng's [interactive gallery of MCMC](https://github.com/chi-feng/mcmc-demo), which begins with our random walk.
# - The [sbi toolkit](https://sbi-dev.github.io/sbi/v0.23.0), for other ways of learning a posterior from simulations.
# - [The results](../docs/results.md), with each figure's baseline.
#
# Back: [A map of the bed](10_bed_map.ipynb). Next:
# [When does a marine ice sheet collapse?](12_collapse.ipynb). Terms: [the glossary](../docs/glossary.md).
