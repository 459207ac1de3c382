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
# # 4. Two stages against one filter
#
# **Does the network really beat the ensemble Kalman filter?** The filter is the workhorse of weather forecasting, and
# the usual tool for this job. In the first half we write one, watch it collapse, and save it. In the second it becomes
# the paper's stage two, and we read the paper's comparison beside our own. All data are *synthetic*, so there is
# nothing to download. The text describes the results for the constants' first values.
#
# **You will be able to** write an ensemble Kalman filter, explain why it collapses and how localisation cures that, and
# score a method of your own.
#
# **You need** the kriging of [notebook 2](02_experiment.ipynb), and the idea of [notebook 3](03_training.ipynb).
#
# Run time: about 3 minutes. The network and the scores over many glaciers are stored; `icelib osse --preset full --out
# runs/full` makes both again.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icelib
from icelib import course, datasets, plots, scores
from icelib.filters import Tuning, analyse, gaspari_cohn, run_filter

sizes = course.preset()
plots.use_style()

# %% [markdown]
# ## What a filter does
#
# A *filter* takes the observations in order, and alternates two steps. The *forecast* runs the model on to the next
# observation. The *analysis* corrects the forecast with that observation. An *ensemble* Kalman filter, or EnKF,
# describes its uncertainty by a set of *members*, each a complete glacier. The forecast is then easy: run every member.
#
# The analysis is [notebook 2](02_experiment.ipynb)'s formula for a Gaussian that is given some of its values. There we
# wrote the covariances down. Here we measure them across the members. If $x_i$ is the state of member $i$, and $y_i$
# what it predicts that we should see, then
#
# $$x_i \leftarrow x_i + C_{xy}\,(C_{yy} + R)^{-1}\,(y + \epsilon_i - y_i).$$
#
# $C_{xy}$ is the covariance between states and predictions, $C_{yy}$ that among the predictions, and $R$ that of the
# errors in the observations $y$. Each member gets its own noise $\epsilon_i$, with covariance $R$. Without it all
# members would be pulled toward the same point, and the spread would come out too small.
#
# The power of this is that we can correct what we do not observe. Suppose that we know a bed to 40 m and a thickness to
# 15 m, and then measure their sum, the surface, to 10 m.

# %%
rng = np.random.default_rng(0)
members = np.array([-600.0, 2000.0]) + np.array([40.0, 15.0]) * rng.standard_normal((2000, 2))
predicted, observed, error = members.sum(axis=1), 1450.0, 10.0

covariance = np.cov(members.T, predicted)
gain = covariance[:2, 2] / (covariance[2, 2] + error**2)
noise = error * rng.standard_normal(len(members))
ours = members + np.outer(observed + noise - noise.mean() - predicted, gain)

# icelib's analysis takes observations in units of their own errors.
theirs = analyse(members, predicted[:, None] / error, np.array([observed / error]), rng)
for name, ensemble in {"Before": members, "Ours": ours, "icelib's": theirs}.items():
    (bed, thickness), spreads = ensemble.mean(axis=0), ensemble.std(axis=0)
    print(f"{name:9} bed {bed:.1f} ± {spreads[0]:.0f} m, thickness {thickness:.1f} ± {spreads[1]:.0f} m")

# %% [markdown]
# The surface was 50 m higher than we expected. The bed took most of the blame, because it was the more uncertain, and
# its standard deviation, or *spread*, more than halved. The means agree with icelib's exactly. The spreads agree only
# closely, since the two drew different noise.

# %% [markdown]
# ### Exercise 4.1 (predict)
#
# Leave out the noise $\epsilon_i$, so that every member is pulled toward the same observation. The members' surfaces
# began with a spread of 42.7 m, and the right analysis leaves 9.7 m. What will this one leave? Work it out from the
# gain, and then try it.

# %% tags=["exercise"]
spread_without_noise = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
unperturbed = members + np.outer(observed - predicted, gain)
hints = {
    "that is what the right analysis leaves. This one lacks the share that the noise brings.": 9.7,
    "the gain is under 1, so each member keeps a little of its own departure.": 0,
}
course.check(spread_without_noise, unperturbed.sum(axis=1).std(), within=0.2, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# spread_without_noise = 42.7 * 10**2 / (42.7**2 + 10**2)  # one less the gain, times the spread before
# ```
#
# </details>

# %% [markdown]
# ### Exercise 4.2 (write)
#
# Show that many small steps make one large one. Starting from `members`, call `analyse` four times with the same
# observed surface. Each time, predict the surface afresh, and multiply the error's *variance* by four. Give the final
# ensemble. The check compares its means and its spreads with those of the single analysis.

# %% tags=["exercise"]
stepped = None  # (member, 2)


# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
def moments(ensemble):
    columns = np.column_stack([ensemble, ensemble.sum(axis=1)])  # the bed, the thickness and the surface
    return [*(columns.mean(axis=0) - [*theirs.mean(axis=0), observed]), *columns.std(axis=0)]


def as_if_measured_to(size):
    return analyse(members, predicted[:, None] / size, np.array([observed / size]), np.random.default_rng(4))


hints = {
    "with the variance unchanged, one observation counts four times.": as_if_measured_to(error / 2),
    "the spread is too large. Four times the variance is twice the error.": as_if_measured_to(2 * error),
}
course.check(stepped, moments(theirs), within=1.0, of=moments, mistakes=hints, form=members.shape)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# rng = np.random.default_rng(3)
# stepped, wider = members, error * np.sqrt(4)
# for _ in range(4):
#     stepped = analyse(stepped, stepped.sum(axis=1, keepdims=True) / wider, np.array([observed / wider]), rng)
# ```
#
# </details>

# %% [markdown]
# Notice what the update assumed. It used only means and covariances, so it drew a straight line through the cloud of
# members, and moved each one along that line. For a surface that is a plain sum, that is exact. For a speed that goes
# as the cube of one over the friction, it is only a first guess, and a poor one when the members are far from the
# truth. A network has no such limit, which is the main reason to hope that it can do better.

# %% [markdown]
# ## An augmented filter
#
# To find a glacier's bed and friction, put their coefficients into the state beside the thickness. This *augmented*
# EnKF is the paper's baseline. Here is the whole of one. The analysis is the formula above. For now take its
# `half_width` as infinite, so that there is one stretch and every weight is 1.


# %%
def analysis(states, state_places, predicted, observed, errors, places, half_width, rng):
    """Correct (member, state) values with one year's observations. Places and the half-width are in m."""
    anomalies = states - states.mean(axis=0)
    responses = predicted - predicted.mean(axis=0)
    noise = rng.standard_normal(predicted.shape)
    corrected = states.copy()
    stretches = state_places // (half_width / 2)
    for stretch in np.unique(stretches):
        here = stretches == stretch
        weights = gaspari_cohn(places - state_places[here].mean(), half_width)
        near = weights > 0.001
        local_errors = errors[near] / np.sqrt(weights[near])
        among = responses[:, near].T @ responses[:, near] / (len(states) - 1) + np.diag(local_errors**2)  # Cyy + R
        across = responses[:, near].T @ anomalies[:, here] / (len(states) - 1)  # Cyx
        innovations = observed[near] + local_errors * noise[:, near] - predicted[:, near]
        corrected[:, here] += innovations @ np.linalg.solve(among, across)
    return corrected


def enkf(problem, observations, coefficients, half_width, rng):
    """The members' coefficients after each year, and their thickness in the last."""
    distance, count = problem.glacier.distance, len(coefficients)
    state_places = np.concatenate([distance, *(basis.centres for basis in problem.bases)])
    glacier, by_year = problem.realise(coefficients), []
    for year in problem.years:
        # The forecast. The first year's data see the start itself. A member that fails is replaced by another.
        step = min(year, 1)
        forecast = problem.advance(glacier, step, problem.noise_patterns([rng] * count, step))
        kept = np.where(forecast.failed, rng.choice(np.flatnonzero(~forecast.failed), count), np.arange(count))
        thickness, speed = forecast.thickness[kept, -1], forecast.velocity[kept, -1]

        # What each member predicts that we see, and with the errors of notebook 2.
        predicted = np.stack([glacier.subset(kept).surface_of(thickness), speed], axis=1)
        speed_errors = np.clip(0.25 * np.abs(speed.mean(axis=0)), 0.1, 20.0)
        errors = np.stack([np.full_like(speed_errors, 10.0), speed_errors])
        seen = np.isfinite(observations[:, year])
        data = predicted[:, seen], observations[:, year][seen], errors[seen], distance[np.nonzero(seen)[1]]

        # The analysis, of the thickness and the coefficients together.
        states = np.hstack([thickness, problem.as_rows(coefficients[kept])])
        states = analysis(states, state_places, *data, half_width, rng)
        thickness, rows = np.split(states, [len(distance)], axis=1)
        coefficients = problem.from_rows(rows)
        glacier = problem.realise(coefficients).replace(thickness=np.maximum(thickness, 1.0), velocity=speed)
        by_year.append(coefficients)
    return by_year, glacier.thickness


# %% [markdown]
# We try it on one glacier of notebook 2's experiment, on a coarse grid. An honest ensemble's spread is as large as its
# error, so we draw both, for the friction on grounded ice.

# %%
MEMBERS = 100  # from 50 to 500

coarse = replace(sizes, nodes=201, centres=40, test_cases=4, filter_cases=4, parameter_draws=3, local_members=200)
small = icelib.osse_problem("published", coarse)
small_case = course.test_cases(small)


def follow(panel, members, half_width):
    """Run the filter from the prior, and draw its friction's error and spread by year."""
    rng = np.random.default_rng(0)
    by_year, _ = enkf(small, small_case.observations[0], small.draw([rng] * members), half_width, rng)
    true = small.dataset(small_case).isel(member=0, year=-1)
    friction = np.array([course.fields(small, each).friction[:, true.grounded.values] for each in by_year])
    error = np.sqrt(np.mean((friction.mean(axis=1) - true.friction.values[true.grounded]) ** 2, axis=1))
    spread = np.sqrt(friction.var(axis=1).mean(axis=1))
    panel.semilogy(error, "k", label="error")
    panel.semilogy(spread, "k--", label="claimed spread")
    title = f"In the end the error is {error[-1] / spread[-1]:,.0f} times the spread (synthetic)"
    panel.set(xlabel="Year", ylabel="Friction (MPa m$^{-1/3}$ yr$^{1/3}$)", title=title, xticks=range(0, 21, 5))
    panel.legend()


_, panel = plt.subplots()
follow(panel, MEMBERS, half_width=np.inf)
plt.show()

# %% [markdown]
# The spread falls year after year, and the error does not follow. This is *collapse*. The filter is now so sure of a
# wrong friction that new data can no longer move it.

# %% [markdown]
# ### Exercise 4.3 (write)
#
# Why does it collapse? Draw 100 members of one state and of 2000 predictions, all independent. Give the largest size of
# a correlation between the state and a prediction. An analysis would take it for real.

# %% tags=["exercise"]
largest_correlation = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
hints = {
    "that is the size of a typical one. The largest of 2000 is several times as large.": 0.1,
    "that is the state's correlation with itself.": 1.0,
}
course.check(largest_correlation, 0.36, within=0.09, mistakes=hints)  # 3.6 standard deviations

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# chance = np.random.default_rng(0).standard_normal((2001, 100))
# largest_correlation = np.abs(np.corrcoef(chance)[0, 1:]).max()
# ```
#
# </details>

# %% [markdown]
# ## Localisation
#
# A correlation measured on $N$ members is wrong by about $1/\sqrt{N}$, even when the true one is zero. So every
# observation appears to say a little about every place, however far away. Each takes away a little spread that it has
# no right to, and there are thousands of them.
#
# The cure is *localisation*: let each place hear only from observations near it. In `analysis`, each stretch gets an
# update of its own, in which a far observation counts for less, as if its error were larger. The weights are Gaspari
# and Cohn's, a bell that reaches zero at twice the half-width. We change that one number, and nothing else.

# %%
HALF_WIDTH = 20e3  # m, from 10e3 to 100e3

_, panel = plt.subplots()
follow(panel, MEMBERS, HALF_WIDTH)
plt.show()

# %% [markdown]
# The same members now end with a quarter of the error, and with a spread that is about half of that. Try a half-width
# of 100 km, and watch the collapse come back.
#
# ## The paper's two stages

# %%
plots.diagrams.two_stages()

# %% [markdown]
# The network of [notebook 3](03_training.ipynb) finds what is fixed: the bed and the friction. It does not find the
# thickness, which changes every year and is kicked about by process noise. The drawing, after the paper's Figure 7,
# shows how Vu et al. divide the work. Stage one draws the parameters. Stage two takes each draw as if it were true, and
# follows the thickness through the years with a filter. Pooling the results over the draws gives the uncertainty of
# both.
#
# For stage one we show a test glacier, at the paper's size, to the experiment's network. It is what notebook 3 called
# icelib's network, trained on 50,000 simulations. Each draw is one bed and one friction.

# %%
problem = icelib.osse_problem("published")
case = course.test_cases(problem)
observations, truth = case.observations[0], problem.dataset(case).isel(member=0)
grounded, kilometres = truth.grounded[-1].values, truth.distance.values / 1e3

network = datasets.stored_network()
draws = network.sample(observations, 500, np.random.default_rng(0))
print(f"{len(draws)} draws, each of {draws[0].size} coefficients")

# %% [markdown]
# Stage two needs no new code. Give all the members of our filter the same draw. Their coefficients then have no spread,
# so the analysis cannot move them, and it corrects the thickness alone. The members differ in the process noise that
# each gets every year. To save time we use every fourth observation.

# %%
rng = np.random.default_rng(1)
thinned = np.where(np.arange(len(kilometres)) % 4 == 0, observations, np.nan)
filters = []
for draw in course.with_bar(draws[: sizes.parameter_draws], "Filtering"):
    same_draw = np.repeat([draw], sizes.state_members, axis=0)
    filters.append(enkf(problem, thinned, same_draw, 12e3, rng)[1])

# %% [markdown]
# ## Pooling
#
# One filter knows the thickness only *given* its own bed. Putting all their members together mixes in the uncertainty
# of the bed. The pooled variance is the mean variance within a filter, plus the variance between their means.

# %%
pooled = np.concatenate(filters)
within = np.var(filters, axis=1).mean(axis=0)
between = np.mean(filters, axis=1).var(axis=0)
for name, variance in {"within a filter": within, "between them": between, "pooled": pooled.var(axis=0)}.items():
    print(f"Spread on grounded ice, {name}: {np.sqrt(variance[grounded].mean()):.1f} m")

misses = truth.bed.expand_dims(member=len(pooled)).copy(data=pooled - truth.thickness[-1].values)
low, high = scores.interval(misses.values)[:, grounded]
print(f"The band holds the truth at {np.mean((low < 0) & (high > 0)):.0%} of the grounded nodes.")

_, panel = plt.subplots()
plots.band(panel, misses.sel(distance=slice(300e3, 360e3)), "npi", label="mean and 95 % of the pooled members")
panel.axhline(0, color="k", linewidth=0.8)
panel.set(xlabel="Distance (km)", ylabel="Thickness less the truth (m)", title="The last year (synthetic)")
panel.legend()
plt.show()

# %% [markdown]
# The figure shows 60 km, and the band should hold zero at most places. icelib's `run_filter` is this same cycle, with
# every observation. Ten beds are few for an interval, so its experiment also lays each filtered surface over a fresh
# draw of the bed.

# %% [markdown]
# ### Exercise 4.4 (find the fault)
#
# The cell below reports how well we know the thickness at 330 km. By its account, more members would make that as
# precise as we like. Give the right half-width of a Gaussian 95 % interval.

# %% tags=["exercise"]
at_330_km = pooled[:, np.abs(kilometres - 330).argmin()]
claimed = 1.96 * at_330_km.std() / np.sqrt(len(at_330_km))
print(f"The thickness is known to ±{claimed:.2f} m.")

half_width = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
hints = {
    "that is how well we know the ensemble's mean. The truth is like one member, and not like their mean.": claimed,
    "that is one standard deviation, which holds 68 %.": at_330_km.std(),
}
course.check(half_width, 1.96 * at_330_km.std(), within=0.1 * at_330_km.std(), mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# half_width = 1.96 * at_330_km.std()  # members are not measurements, so more of them add no knowledge
# ```
#
# </details>

# %% [markdown]
# ## The paper's comparison
#
# The paper sets its two stages against an augmented filter with 1000 members and no localisation. `run_filter` is our
# `enkf`, arranged for speed, and a plain `Tuning()` gives the paper's settings. We run it from two starts.
#
# 1. **The paper's.** Each member starts from the smoothed first surface, less its own bed.
# 2. **The network's.** The network was trained on glaciers that all begin with one known thickness, which gives the bed
#    away, as notebook 2 showed. This filter is told that thickness too.

# %%
rng = np.random.default_rng(2)
prior = problem.draw([rng] * 1000)
runs = {}
for name in course.with_bar(["aug_enkf_paper_start", "aug_enkf"], "Filtering"):
    from_surface = name == "aug_enkf_paper_start"
    runs[name] = run_filter(problem, observations, prior, Tuning(), rng, augmented=True, from_surface=from_surface)


# %%
def size(values):
    return np.sqrt(np.mean(values[..., grounded] ** 2, axis=-1))


estimates = {"prior": prior} | {name: run.coefficients for name, run in runs.items()} | {"npi": draws}
fields = {name: course.fields(problem, coefficients) for name, coefficients in estimates.items()}
table = {}
for name, field in fields.items():
    beds = field.bed.values
    table[scores.METHOD_NAMES[name]] = size(beds.mean(axis=0) - truth.bed.values), size(beds.std(axis=0))
pd.DataFrame(table, ["Bed's error (m)", "Its claimed spread (m)"]).T.round(1)

# %% [markdown]
# **Most of the paper's gap in the bed comes from the filter's start.** The network was given the first thickness, and
# the paper's filter was not. From either start the filter has collapsed, as ours did: its spread is far under its
# error.
#
# We draw the filter from the paper's start beside the two stages, as its Figures 8 to 10 do. `icelib figures` redraws
# those in full.

# %%
figure, (bed, friction) = plt.subplots(2, 1, figsize=(9, 6), sharex=True)
for method in ("aug_enkf_paper_start", "npi"):
    plots.band(bed, fields[method].bed - truth.bed, method)
    plots.band(friction, fields[method].friction, method)
bed.axhline(0, color="k", linewidth=0.8)
friction.plot(kilometres, truth.friction, "k", linewidth=0.8)
bed.set(ylabel="Bed less the truth (m)", title="Means and 95 % intervals, with the truth in black (synthetic)")
friction.set(xlabel="Distance (km)", ylabel="Friction (MPa m$^{-1/3}$ yr$^{1/3}$)", xlim=(200, 500), ylim=(0, 0.08))
bed.legend()
plt.show()

# %% [markdown]
# On grounded ice the network's bed hugs the truth. The filter's wanders from it, for want of the first thickness, and
# has almost no band to admit that. Under the shelf the network's band opens, as it should, while the filter stays sure
# of a bed that nothing has touched. Near the sea both find where the bed is sticky and where it is slippery, but the
# filter's band is a thread that mostly misses the truth. A collapsed ensemble can give a fair best guess. What it loses
# is the knowledge of how good that guess is.

# %%
papers, colour = runs["aug_enkf_paper_start"], plots.COLOURS["aug_enkf_paper_start"]
figure, panels = plt.subplots(1, 2, sharey=True)
for panel, year in zip(panels, (0, 20), strict=True):
    miss, reach = papers.mean[year] - truth.thickness[year].values, 1.96 * papers.spread[year]
    panel.fill_between(kilometres, miss - reach, miss + reach, color=colour, alpha=0.25, linewidth=0)
    panel.plot(kilometres, miss, color=colour, label=scores.METHOD_NAMES["aug_enkf_paper_start"])
    panel.set(xlabel="Distance (km)", title=f"Year {year} (synthetic)", xlim=(200, 400))
panels[0].axhline(0, color=plots.COLOURS["npi"])
plots.band(panels[1], misses, "npi")
panels[0].set_ylabel("Thickness less the truth (m)")
panels[1].legend()
plt.show()

# %% [markdown]
# These are errors, so a band should hold zero. In year 0 the two stages have no band, unlike the paper's Figure 10:
# ours start from the very thickness that the network was trained with, so they have no error to show. By year 20 the
# filter keeps some spread, because process noise feeds it every year. Nothing feeds the bed's. Since the surface is
# well observed, any error in the bed comes back as an equal and opposite one in the thickness.
#
# ## Table 1
#
# One glacier proves little. These are our stored scores at the paper's full size, over ten glaciers, beside those that
# it prints. What it calls the CRPS is the *energy score*, a relative of it that judges a whole profile at once.

# %%
datasets.stored_table_one()

# %% [markdown]
# The pattern reproduces: the filter's coverage is far under 0.95 and the network's is near it. The numbers themselves
# cannot match exactly, because the paper's random bed is not published. Its score for the bed is over all nodes, so it
# mostly measures how much of the line is shelf.
#
# A fair comparison gives the baseline its best shot, so the same run also tried the localised filter, and a *smoother*.
# A smoother takes all the years at once, where a filter takes them in turn. Ours is the ensemble smoother with multiple
# data assimilation, ES-MDA. It makes the same analysis six times, each time with the errors' variance multiplied by
# six, and reruns the model in between. Six such small steps count the data exactly once, and follow a curved model
# better than one leap would.

# %%
full = datasets.stored_scores("osse-published-full")
scores.readable(full[full.cases == full.cases.min()])

# %% [markdown]
# Localised and tuned, the ensemble methods are about as accurate as the network here. But this is the protocol that
# gives the bed away. So here are the two fair protocols of notebook 2, each on ten glaciers.

# %%
fair = {name: datasets.stored_scores(f"osse-{name}-quick") for name in ("blind", "altimetry")}
ten = {name: scores.readable(table.query("cases == 10 and quantity != 'thickness'")) for name, table in fair.items()}
pd.concat(ten, names=["Protocol"])

# %% [markdown]
# For the friction the methods are again about as good as each other. Under `blind` there is almost nothing to learn of
# the bed. The network stays a little under the prior's error, and the ensemble methods do not. Under `altimetry` all of
# them find the bed, and ten glaciers are too few to rank the network, the localised filter and Gauss-Newton, which
# [notebook 11](11_observations.ipynb) explains. [The results](../docs/results.md#how-much-can-the-data-tell) give each
# gap with its standard error. All are small beside the gap in Table 1, and our filters were tuned on only two glaciers.
#
# The network's larger advantages lie elsewhere. It needed no tuning to be calibrated, and each new case costs it a
# moment, where the others need hundreds of new simulations.
#
# ## Score a method of your own
#
# To icelib a *method* is any function that takes a problem and its observations, and returns draws of the coefficients.
# So our filter can enter the same contest. `run_osse` scores every method on the same four glaciers of the coarse grid.


# %%
def my_filter(problem, observations, draws, rng):
    by_year, _ = enkf(problem, observations, problem.draw([rng] * draws), problem.bases[0].gap, rng)
    return by_year[-1]


rivals = ["aug_enkf", "aug_enkf_local", my_filter]
contest = icelib.run_osse(small, methods=rivals, preset=coarse)
scores.readable(contest[contest.quantity != "thickness"])

# %% [markdown]
# Our filter gets rows of its own, under its function's name. Compare its coverage with that of the filter that has no
# localisation, and its friction with that of icelib's, which takes each year's data in three passes. Then improve it.
# `icelib.estimate(problem, observations, my_filter)` runs it on a single glacier, and checks the result.

# %% [markdown]
# ### Exercise 4.5 (an open question)
#
# Improve `my_filter` until its friction is as good as that of icelib's localised filter. Try several passes a year,
# logarithmic speeds, or *inflation*, which stretches the members apart after each analysis. Choose your settings with
# one `seed` of `run_osse`, and report them with another.

# %% [markdown]
# ## What we found
#
# An ensemble can correct what it does not observe, through the correlations among its members. Chance correlations are
# its weakness, and without localisation they destroy it. The paper's result holds against the filter that it used, but
# its gap in the bed is mostly the start. Against a well-tuned filter, the network wins on cost and on convenience more
# than on accuracy.

# %% [markdown]
# ## Further reading
#
# - Vu, Zammit-Mangion, Gunawan, McCormack and Cressie, [the paper](https://arxiv.org/abs/2512.09561), sections 3.2 and
#   4.4.
# - The Nansen Center's [notebooks on data assimilation](https://github.com/nansencenter/DA-tutorials), an introduction
#   to the EnKF.
#
# Back: [Training the network](03_training.ipynb). Next:
# [From maps of Antarctica to a flowline](05_thwaites_data.ipynb). Terms: [the glossary](../docs/glossary.md).
