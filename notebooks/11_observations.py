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
# Monte Carlo, say what an independent head misses, and mend its draws.
#
# **You need** notebooks [2](02_experiment.ipynb) and [3](03_training.ipynb).
#
# Run time: about 4 minutes. There is nothing to download. The text describes what the first values of the constants
# give.

# %%
from copy import copy
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icelib
from icelib import course, plots, scores
from icelib.filters import fit_each_draw, run_gauss_newton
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


def worth(runs=RUNS, epochs=EPOCHS, cases=CASES, **changes):
    """The RMSE of the prior and of a network, on grounded ice, for a variant of the blind experiment."""
    variant = icelib.osse_problem("blind", coarse, **changes)
    network = train(build_bank(variant, runs, course.folder("worth")), epochs)
    table = course.assess(variant, network, cases)[0].query("metric == 'rmse' and region == 'grounded'")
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
# ## Two cures
#
# The first cure is in the training. If the head were right, the network's errors would be independent once they are
# scaled by its own spreads. They are not, and the validation runs show by how much. `train(..., joint=True)` measures
# the correlation that is left there, and gives the draws the same. Its *coupling* is what we took away above.
#
# The second goes back to the data. A posterior is $p(\text{bed} \mid \text{data})\,p(\text{friction} \mid \text{bed},
# \text{data})$, so each draw may keep the network's bed, and get a new friction that suits that bed. Measure the
# friction's coefficients $z$ in standard deviations of their prior, and the residuals $r(z)$ in those of the errors.
# Give each draw its own standard normal *anchor* $a$ and errors $e$, and seek the least of
#
# $$|r(z) - e|^2 + |z - a|^2.$$
#
# This is *randomised maximum likelihood*. If $r$ is linear, those minima are exact draws of the posterior. The function
# below seeks them, given a rule for one step.


# %%
def given_the_bed(draws, seen, step, rng):
    """The same beds, each with a friction that fits the data."""
    known, prior_spread = np.isfinite(seen), 0.05
    typical = small.run(draws.mean(axis=0, keepdims=True)).observations[0]
    spread = np.array([noise.spread_at(typical[noise.quantity]) for noise in small.observer.noises]).clip(0.01)

    def residuals(beds, z):
        modelled = small.run(np.stack([beds, prior_spread * z], axis=1)).observations
        return ((modelled - seen) / spread)[:, known]

    beds, z = draws[:, 0], draws[:, 1] / prior_spread
    mean_bed, nudges = np.tile(beds.mean(axis=0), (6, 1)), 0.1 * np.eye(6)
    slopes = (residuals(mean_bed, z.mean(axis=0) + nudges) - residuals(mean_bed, z.mean(axis=0) - nudges)) / 0.2

    anchors, errors = rng.standard_normal(z.shape), rng.standard_normal((len(z), known.sum()))
    for _ in range(4):
        z = z + step(slopes, residuals(beds, z) - errors, z - anchors)
    return np.stack([beds, prior_spread * z], axis=1)


# %% [markdown]
# ### Exercise 11.3 (write)
#
# Write `my_step(slopes, misses, strays)`. `slopes` is $J$, by (coefficient, observation): a change $d$ in $z$ changes
# the residuals by $dJ$. `misses` is $r - e$ by (draw, observation), and `strays` is $z - a$ by (draw, coefficient).
# Return the change $d$ of each draw that makes $|r - e + dJ|^2 + |z - a + d|^2$ least. Set its gradient to zero.

# %% tags=["exercise"]
my_step = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
trial = [np.random.default_rng(size).normal(size=shape) for size, shape in enumerate([(3, 5), (4, 5), (4, 3)])]
least = -np.linalg.lstsq(np.vstack([trial[0].T, np.eye(3)]), np.hstack(trial[1:]).T)[0].T
hints = {
    "that step goes uphill. Turn its sign.": lambda *_: -least,
    "the anchor pulls too, so the gradient has the strays in it.": lambda slopes, misses, _: (
        -misses @ slopes.T @ np.linalg.inv(slopes @ slopes.T + np.eye(3))
    ),
    "the prior adds the identity to the curvature.": lambda slopes, misses, strays: (
        -(misses @ slopes.T + strays) @ np.linalg.inv(slopes @ slopes.T)
    ),
}
form = "a function of slopes, misses and strays, which returns an array by (draw, coefficient)"
course.check(my_step, least, within=1e-6, of=lambda step: step(*trial), form=form, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# def my_step(slopes, misses, strays):
#     curvature = slopes @ slopes.T + np.eye(len(slopes))
#     return -(misses @ slopes.T + strays) @ np.linalg.inv(curvature)
# ```
#
# </details>

# %% [markdown]
# Do the cures matter? We run each posterior's draws on for ten years past the data, and score the surface that they
# forecast. One glacier would be luck, so we take several. icelib's own second cure is `fit_each_draw`. Once you have
# written your step, run this cell again, and yours gets a row too.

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
    found["The head's beds, fitted"] = fit_each_draw(small, seen, found["The paper's head"], rng, keep=["bed"])
    if my_step is not None:
        found["The same, by your step"] = given_the_bed(found["The paper's head"], seen, my_step, rng)
    rows += [(name, *tilt_and_forecast(some, hidden.coefficients)) for name, some in found.items()]
columns = ["Posterior", "Bed with friction", "Forecast's CRPS (m)", "Its standard deviation (m)"]
pd.DataFrame(rows, columns=columns).groupby("Posterior", sort=False).mean().round(2)

# %% [markdown]
# The joint draws have most of the true tilt, but their forecast is little better. A forecast depends on a few
# combinations of the coefficients that the data fix very closely. There even a small error in the network's mean
# counts, and no coupling mends that. Fitting each draw does: with the very same beds, the forecast tightens, and comes
# near Gauss-Newton's. `icelib.estimate` does this to the network's draws whenever a problem has no process noise.

# %% [markdown]
# ### Exercise 11.4 (an open question)
#
# How good must a model be before a better altimeter pays? Give the problem a `ProcessNoise` of several sizes, and map
# the bed's error against that size and the surface's error. Repeat one point with other seeds, to see which differences
# are real.

# %% [markdown]
# ## What we found
#
# Observations are worth what the model lets us make of them. A network's draws can be right in each field and still
# forecast badly, because the fields do not suit each other. Where the likelihood is known, fitting each draw mends
# that, though Gauss-Newton still finds [a somewhat better bed](../docs/results.md). The network's strength is that it
# needs no likelihood, and with process noise there is none to be had.

# %% [markdown]
# ## Further reading
#
# - Feng's [interactive gallery of MCMC](https://github.com/chi-feng/mcmc-demo), which begins with our random walk.
# - The [sbi toolkit](https://sbi-dev.github.io/sbi/v0.23.0), for other ways of learning a posterior from simulations.
# - [The results](../docs/results.md), with each figure's baseline.
#
# Back: [A map of the bed](10_bed_map.ipynb). Next:
# [When does a marine ice sheet collapse?](12_collapse.ipynb). Terms: [the glossary](../docs/glossary.md).
