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
# # 2. The synthetic experiment
#
# **How much does the surface reveal of the bed?** On a real glacier we could never be sure, because we do not know the
# answer. So we invent a glacier, hide its bed, pretend to observe it, and see what a method can recover. This is an
# *observing system simulation experiment*, or OSSE. Here we set up the one in Vu et al., and find that one innocent
# choice in it decides the result. Everything here is *synthetic*.
#
# **You will be able to** krige a bed, draw whole curves from a Gaussian process, build a problem from its parts, and
# spot an experiment that gives its answer away.
#
# **You need** [notebook 1](01_ssa_model.ipynb), the normal distribution, and products of matrices.
#
# Run time: about 3 minutes. There is nothing to download. The text describes what the first values of the constants
# give.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import icelib
from icelib import course, datasets, plots, scores
from icelib.problem import Basis, FrictionPrior, GaussianPrior, Noise, Observer, Problem, ProcessNoise, Stream, kriged

plots.use_style()
plots.diagrams.state_space()

# %% [markdown]
# The drawing, after the paper's Figure 2, sorts the quantities into three kinds. The bed and the friction are
# *parameters*: unknown, but fixed. The thickness is the *state*: unknown, and changed each year by the model of
# [notebook 1](01_ssa_model.ipynb). The surface and the speed are *observations*: known, but only with error. Arrows run
# from cause to effect. Inference has to run against them, from the grey boxes to the orange ones. Keep an eye on the
# orange arrows: the surface is the bed plus the thickness, so the bed reaches the observations directly too.
#
# A *problem* in icelib holds the three things that this takes: a prior for the parameters, a simulator for the state,
# and a model of the observations. We build each in turn, on a coarser grid than the paper's. The simulator is notebook
# 1's steady glacier, with its ice softened.

# %%
NODES = 401  # from 151 to the paper's 2001
FUNCTIONS = 50  # from 20 to the paper's 150, and under a third of the nodes
YEARS = 20  # from 5 to 40; the paper has 20

glacier = icelib.spin_up(course.synthetic_glacier(NODES)).replace(stiffness=0.3)
nodes, grounded = glacier.distance, glacier.is_grounded(glacier.thickness)

# %% [markdown]
# ## A prior for a whole curve
#
# A prior says what we think plausible before we see the data. For one number, a bell curve will do. A bed is a whole
# curve, and the main thing that we know of it is that nearby points have similar heights. A *Gaussian process* says
# just that. The heights at any set of points are jointly Gaussian, and the covariance of two of them fades with the
# distance $d$ between them:
#
# $$K(d) = \sigma^2 e^{-d/\ell}.$$
#
# Here $\sigma$ is the typical size of a bump, and $\ell$ the distance over which the bed forgets its height.
#
# Now let radar measure the bed at a few picks, with values $y$ and errors of variance $r^2$. A Gaussian that is given
# some of its values is still a Gaussian. Write $K_{pp}$ for the covariances among the picks, $K_{xp}$ for those between
# the other points and the picks, and $K_{xx}$ for those among the other points. Then
#
# $$\text{mean} = G\,y, \qquad \text{covariance} = K_{xx} - G\,K_{xp}^\top,
#   \qquad G = K_{xp}\,(K_{pp} + r^2 I)^{-1}.$$
#
# Geologists call this *kriging*. The matrix $G$ is the *gain*: it says how far each pick moves each point. The same
# formula will return in [notebook 4](04_filters.ipynb) as the Kalman filter. It takes only a few lines.

# %%
distance = np.linspace(0, 100e3, 201)
places, heights = np.array([12e3, 30e3, 36e3, 80e3]), np.array([40.0, -70.0, -45.0, 85.0])
bump, length, error = 63.0, 17e3, 20.0  # m, as in the experiment


def covariance(first, second):
    return bump**2 * np.exp(-np.abs(first[:, None] - second) / length)


gain = covariance(distance, places) @ np.linalg.inv(covariance(places, places) + error**2 * np.eye(len(places)))
mean = gain @ heights
spread = np.sqrt(np.diag(covariance(distance, distance) - gain @ covariance(places, distance)))

theirs = kriged(distance, places, heights, error=error, bump=bump, length=length)
print(f"We differ from icelib by {max(abs(mean - theirs.bed).max(), abs(spread - theirs.spread).max()).item():.1g} m.")

# %%
_, panel = plt.subplots()
panel.fill_between(distance / 1e3, mean - 2 * spread, mean + 2 * spread, alpha=0.2, label="two standard deviations")
panel.plot(distance / 1e3, mean, label="mean")
panel.errorbar(places / 1e3, heights, error, fmt="ko", label="picks and their errors")
panel.set(xlabel="Distance (km)", ylabel="Bed (m)", title="Four picks (synthetic)", ylim=(-150, 220))
panel.legend(ncols=3, loc="upper center")
plt.show()

# %% [markdown]
# The mean bends toward each pick without quite reaching it, since the pick has an error of its own. Between 36 and 80
# km it relaxes toward zero, and the band opens nearly to the full size of a bump. Note that the band never looked at
# the measured heights. It depends only on where the picks are, so you can plan a survey with it before you fly.

# %% [markdown]
# ### Exercise 2.1 (derive)
#
# With a single pick, the matrices above shrink to single numbers. Work out the standard deviation of the bed exactly at
# that pick, from `bump` and `error`. Is it more or less than the pick's own error?

# %% tags=["exercise"]
spread_at_the_pick = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
one = kriged(distance, distance[[100]], np.zeros(1), error=error, bump=bump, length=length).spread[100].item()
hints = {
    "that is the pick's own error. The prior knows something too.": error,
    "that is the variance. Take its root.": one**2,
    "that would hold for a pick with no error.": 0,
}
course.check(spread_at_the_pick, one, within=0.1, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# spread_at_the_pick = np.sqrt(bump**2 - bump**4 / (bump**2 + error**2))  # a little less: the prior knows something too
# ```
#
# </details>

# %% [markdown]
# ### Exercise 2.2 (write)
#
# You can afford a fifth pick. Try each point of `distance` with `kriged`, and give the one that leaves the least mean
# variance along the line. Guess first.

# %% tags=["exercise"]
best_place = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
trials = (
    kriged(distance, np.append(places, new), np.zeros(5), error=error, bump=bump, length=length) for new in distance
)
chosen = distance[np.argmin([np.mean(trial.spread**2) for trial in trials])]
hints = {
    "the band is widest there, but a pick at the end of the line helps on one side only.": distance[spread.argmax()],
    "give it in metres.": chosen / 1e3,
}
course.check(best_place, chosen, within=2e3, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# def variance_left(new):
#     after = kriged(distance, np.append(places, new), np.zeros(5), error=error, bump=bump, length=length)
#     return float(np.mean(after.spread**2))
#
# best_place = min(distance, key=variance_left)
# ```
#
# </details>

# %% [markdown]
# ### Exercise 2.3 (find the fault)
#
# These 2000 beds have the right mean and the right band, and yet none of them is a draw of the process. Plot one to see
# why, and then make 2000 true draws. The check measures their mean and their whole covariance.

# %% tags=["exercise"]
remaining = covariance(distance, distance) - gain @ covariance(places, distance)
white = np.random.default_rng(0).standard_normal((2000, len(distance)))
faulty_beds = mean + spread * white

beds = None  # (member, point)


# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
def moments(draws):
    """The error of the mean over the band, above the covariance of what should be white noise."""
    whitened = np.linalg.solve(root, draws.T)
    return np.vstack([(draws.mean(axis=0) - mean) / spread, np.cov(whitened)])


root = np.linalg.cholesky(remaining)
hints = {
    "each point has noise of its own, but neighbours should go together. Use all of `remaining`.": faulty_beds,
    "the noise is right, but the mean is missing.": white @ root.T,
    "each draw is a row, so the factor must be transposed.": mean + white @ root,
    "multiply the noise by a square root of the covariance, such as its Cholesky factor.": mean + white @ remaining,
}
exact = np.vstack([np.zeros(len(mean)), np.eye(len(mean))])
course.check(beds, exact, within=0.2, of=moments, form=white.shape, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# beds = mean + white @ np.linalg.cholesky(remaining).T
# ```
#
# </details>

# %% [markdown]
# ## From a curve to a few numbers
#
# The paper's model has 2001 nodes, and so over 4000 unknowns. Neighbours are alike, so fewer numbers will do. We write
# each field as its mean plus a sum of evenly spaced bumps, and infer only the bumps' heights, which are called
# *coefficients*. Each bump is a *bisquare*, $(1 - (d/R)^2)^2$ within a distance $R$ of its centre and zero beyond. It
# looks like a bell, but it ends. The set of bumps is a *basis*. For the friction the sum gives the logarithm, which
# keeps it positive.
#
# The bed's mean is kriged from `PICKS` noisy picks, about a broad shape that we take as known.

# %%
PICKS = 50  # from 5 to 300

rng = np.random.default_rng(0)
flown = np.sort(rng.uniform(0, nodes[-1], PICKS))
sounded = np.interp(flown, nodes, glacier.bed) + error * rng.standard_normal(PICKS)
broad = np.polynomial.Chebyshev.fit(nodes, glacier.bed, 10)

picks_gain = covariance(nodes, flown) @ np.linalg.inv(covariance(flown, flown) + error**2 * np.eye(PICKS))
bed_covariance = covariance(nodes, nodes) - picks_gain @ covariance(flown, nodes)
bed_basis = Basis("bed", nodes, broad(nodes) + picks_gain @ (sounded - broad(flown)), FUNCTIONS)
friction_basis = Basis("friction", nodes, np.log(0.02), FUNCTIONS, logarithmic=True)

kept = bed_basis.expand(bed_basis.project(glacier.bed)[None])[0]
near = (nodes > 250e3) & (nodes < 500e3)
bumps = bed_basis.expand(np.eye(FUNCTIONS)) - bed_basis.expand(np.zeros((1, FUNCTIONS)))
_, (above, panel) = plt.subplots(2, sharex=True, height_ratios=[1, 3], figsize=(9, 5))
above.plot(nodes[near] / 1e3, bumps[:, near].T, "0.7", linewidth=0.8)
above.plot(nodes[near] / 1e3, bumps[FUNCTIONS // 2, near], "C1")
above.set(ylabel="Bisquare", title="The basis, with one of its bumps in colour")
panel.plot(nodes[near] / 1e3, glacier.bed[near], "k", linewidth=0.8, label="rough bed")
panel.plot(nodes[near] / 1e3, kept[near], "C1", label=f"on {FUNCTIONS} bumps")
panel.set(xlabel="Distance (km)", ylabel="Bed (m)", title="What the basis keeps (synthetic)")
panel.legend()
plt.show()

# %% [markdown]
# The basis follows the hills and loses the crags. The experiment's true beds are drawn from the basis itself, so no
# method is punished for that. On a real glacier they would be, which is one reason why
# [notebook 8](08_shipped_network.ipynb)'s network works node by node.
#
# ## Noise and missing data
#
# The *mask* says what is seen, by quantity, year and node. The surface is seen only on grounded ice. Speeds come in
# patches of 10 km, until the last eight years. The surface's error has a standard deviation of 10 m, and the speed's
# one of 20 m/yr, or a quarter of the speed if that is less.

# %%
SURFACE_ERROR = 10.0  # m, from 1 to 50
SPEED_ERROR = 20.0  # m/yr, from 2 to 100

patch = (nodes // 10e3).astype(int)
chance = np.where(nodes < 400e3, 0.1, 0.6)  # inland snow has few features to track
speed_seen = np.random.default_rng(1).random((YEARS + 1, patch[-1] + 1))[:, patch] < chance
speed_seen[-8:] = True
surface_seen = np.broadcast_to(grounded, speed_seen.shape)

noises = Noise("surface", SURFACE_ERROR), Noise("speed", SPEED_ERROR, fraction=0.25)
observer = Observer(nodes, np.stack([surface_seen, speed_seen]), noises)

# %% [markdown]
# ## The whole problem
#
# The bed's prior is the kriged process, on its basis. The friction's is another Gaussian process, with no measurements
# at all. It has a mean of 0.02, and the smoother covariance $\sigma^2 e^{-3(d/r)^2}$, with a variance $\sigma^2$ of
# $8 \times 10^{-5}$ and a *range* $r$ of 30 km. Each year the thickness also gets a smooth random kick, whose standard
# deviation is 2 % of it or 20 m, whichever is less. This *process noise* stands for all that the model gets wrong.
# `icelib.osse_problem` puts the same parts together at the paper's size.

# %%
problem = Problem(
    glacier=glacier,
    years=np.arange(YEARS + 1),
    bases=(bed_basis, friction_basis),
    priors=(GaussianPrior.on_basis(bed_basis, bed_covariance), FrictionPrior(friction_basis, range=30e3)),
    observer=observer,
    process_noise=ProcessNoise(fraction=0.02, limit=20.0),
    synthetic=True,
)
problem

# %%
prior = course.fields(problem, problem.draw([np.random.default_rng(2)] * 300))
plots.ensemble(prior, "The prior: mean and 95 % interval", nodes[grounded][-1])

# %% [markdown]
# On this scale the bed's band is a thin ribbon. The picks have already fixed the broad shape, and what is left to find
# is the detail between them. The friction is the opposite. Its band is the same everywhere, and spans a factor of about
# ten. The dashed line is one draw, and shows that real candidates are much rougher than their mean.
#
# A simulation draws a bed and a friction, runs the ice, and observes it.

# %%
cases = problem.dataset(problem.simulate(0, Stream.BANK, range(64)))
plots.examples(cases)

# %% [markdown]
# Each column is one simulated glacier. The two upper rows are what a method is shown, with time running upward and one
# scale of colours for both glaciers. The two lower rows are what it must find. The two frictions are quite different.
# The surfaces above them look alike, and so, nearly, do the speeds. On grounded ice the information is in small
# departures, which is why this is a job for a computer. The greatest speeds come at the very start, and are no real
# glacier's. The first thickness was in balance with another bed, another friction and stiffer ice, so the glacier
# lurches before it settles.
#
# In those panels grey marks missing data. The pattern imitates the real record, and is the same in every simulation.
# The next figure shows it alone, dark where there is an observation.

# %%
plots.missing(cases.isel(member=0))

# %% [markdown]
# That is our mask. In a running notebook you can leaf through the cases.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(cases, "surface", "speed", "friction")

# %% [markdown]
# ## Three protocols
#
# A simulation has to start somewhere. In the paper, all of them start with the same *thickness*. But the surface is the
# bed plus the thickness. If the thickness is the same in every simulation, then the first surface is the bed plus a
# known number, and a method can simply read it off. On a real glacier it is the *surface* that we know at the start,
# and the thickness is as unknown as the bed. icelib therefore offers three versions.
#
# | Protocol | Shared at the start | Noise |
# |---|---|---|
# | `published` | thickness | as above |
# | `blind` | surface | as above |
# | `altimetry` | surface | surface to 1 m, and no process noise |
#
# We can see directly that a shared thickness gives the bed away. Across simulations, how well does the first observed
# surface correlate with the bed beneath it?

# %%
variants = {"one thickness": problem, "one surface": problem.replace(surface=glacier.surface_of(glacier.thickness))}

_, panel = plt.subplots()
for name, variant in variants.items():
    first = variant.dataset(variant.simulate(0, Stream.BANK, range(128))).isel(year=0, distance=grounded)
    panel.plot(first.distance / 1e3, xr.corr(first.surface, first.bed, "member"), label=f"all start from {name}")
panel.set(xlabel="Distance (km)", ylabel="Correlation", title="First surface against the bed (synthetic)")
panel.legend()
plt.show()

# %% [markdown]
# ### Exercise 2.4 (predict)
#
# Suppose that all runs start from one thickness, that the bed at some node has a standard deviation of 30 m, and that
# the surface is observed with an error of 40 m. What correlation would the figure show there?

# %% tags=["exercise"]
correlation = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
true_beds, misreadings = np.random.default_rng(0).normal(0, [30, 40], (100_000, 2)).T
hints = {
    "that is its square, the share of the surface's variance that the bed explains.": 0.36,
    "that is the signal over the noise. The observed surface holds both.": 0.75,
    "variances add, and standard deviations do not.": 30 / 70,
}
course.check(correlation, np.corrcoef(true_beds, true_beds + misreadings)[0, 1], within=0.02, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# correlation = 30 / np.hypot(30, 40)
# ```
#
# </details>

# %% [markdown]
# From one thickness the correlation is near one. It dips at the picks, where the bed varies too little to stand out
# from the noise. From one surface it is zero, apart from the scatter that 128 samples leave. There the bed shows only
# in how the ice moves, and in how it thickens and thins afterwards.
#
# What does that do to the answer? `estimate` runs the paper's method on any problem: it trains a small network, as
# [notebook 3](03_training.ipynb) explains. We give it the same hidden bed under both starts.

# %%
sizes = "smoke" if course.preset().name == "smoke" else None  # a test run only shows that the cells work

errors = {}
for name, variant in course.with_bar(list(variants.items()), "Protocols"):
    case = variant.simulate(0, Stream.TEST, [0])
    truth = variant.dataset(case).isel(member=0)
    for method in ("prior", "npi"):
        draws = icelib.estimate(variant, case.observations[0], method, preset=sizes)
        misses = (draws.mean("member") - truth)[["bed", "friction"]].isel(distance=grounded)
        errors[f"From {name}", scores.METHOD_NAMES[method]] = np.sqrt((misses**2).mean()).to_pandas()
pd.DataFrame(errors).T.astype(float).round({"bed": 1, "friction": 4}).add_prefix("RMSE of the ")

# %% [markdown]
# From one thickness, most of the bed's error goes. From one surface, nearly all of it stays. One glacier proves little,
# so here are the stored errors at the paper's grid, on the grounded ice of 500 test cases.

# %%
stored = {name: datasets.stored_scores(f"osse-{name}-quick").query("cases > 100") for name in course.PROTOCOLS}
pd.concat({name: scores.readable(table) for name, table in stored.items()}, names=["Protocol"])

# %% [markdown]
# Compare each error with the prior's, just above it. As published, the bed's error falls more than tenfold. From one
# surface, and with the same noise, it hardly falls at all. `altimetry` wins much of it back, but that protocol changes
# two things at once, and it is tempting to credit the wrong one. Precision alone buys almost nothing: while the
# thickness is kicked by 20 m a year, a surface known to 1 m shows the kicks, and not the bed. [Notebook
# 11](11_observations.ipynb) takes the two apart. The friction is found in all three: it changes the speed by tens of
# per cent, while the bed changes the thickness by only about two.
#
# The coverage is near 0.95 in every row. A method that learns little and says so is still telling the truth.

# %% [markdown]
# ### Exercise 2.5 (an open question)
#
# Real first thicknesses are neither known nor wholly unknown. Design a protocol between `published` and `blind`, and
# find how well the thickness must be known for the surface to halve the bed's error. Which measurement could give that?

# %% [markdown]
# ## What we found
#
# An experiment can only be as honest as its set-up. The published one shows the bed in its first surface, so its errors
# of a few metres say nothing of what to expect on a real glacier. What the data can tell of the bed depends above all
# on how far the model can be trusted, and only then on their precision. Notebook 3 builds the method.

# %% [markdown]
# ## Further reading
#
# - Vu, Zammit-Mangion, Gunawan, McCormack and Cressie, [the paper](https://arxiv.org/abs/2512.09561), sections 2.2 and
#   4.1.
# - [Where we depart from the paper](../docs/departures.md), and why.
#
# Back: [The shallow-shelf model](01_ssa_model.ipynb). Next: [Training the network](03_training.ipynb). Terms:
# [the glossary](../docs/glossary.md).
