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
# the usual tool for this job. We build its update, run the paper's two stages on one glacier, set the filter beside
# them, and then read the paper's comparison beside our own. All data are *synthetic*, so there is nothing to download.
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
from icelib.filters import Localisation, Tuning, analyse, gaspari_cohn, run_filter

sizes = course.preset()
plots.use_style()
plots.diagrams.two_stages()

# %% [markdown]
# The network of [notebook 3](03_training.ipynb) finds what is fixed: the bed and the friction. It does not find the
# thickness, which changes every year and is kicked about by process noise. The drawing, after the paper's Figure 7,
# shows how Vu et al. divide the work. Stage one draws the parameters. Stage two takes each draw as if it were true, and
# follows the thickness through the years with a filter. Pooling the results over the draws gives the uncertainty of
# both.
#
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
# ensemble. The check compares the mean and the spread of its surfaces with those of the single analysis.

# %% tags=["exercise"]
stepped = None  # (member, 2)


# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
def surface_moments(ensemble):
    surfaces = ensemble[:, 0] + ensemble[:, 1]
    return [surfaces.mean() - observed, surfaces.std()]


def as_if_measured_to(size):
    return analyse(members, predicted[:, None] / size, np.array([observed / size]), np.random.default_rng(4))


hints = {
    "with the variance unchanged, one observation counts four times.": as_if_measured_to(error / 2),
    "the spread is too large. Four times the variance is twice the error.": as_if_measured_to(2 * error),
}
course.check(stepped, surface_moments(theirs), within=1.0, of=surface_moments, mistakes=hints)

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
# ## Stage one: draws of the bed and the friction
#
# We make one test glacier, and show its observations to the experiment's network. It is what notebook 3 called icelib's
# network, trained on 50,000 simulations at the paper's size. Each draw is one bed and one friction.

# %%
problem = icelib.osse_problem("published")
case = course.test_cases(problem)
observations, truth = case.observations[0], problem.dataset(case).isel(member=0)
grounded, kilometres = truth.grounded[-1].values, truth.distance.values / 1e3

network = datasets.stored_network()
draws = network.sample(observations, 500, np.random.default_rng(0))
print(f"{len(draws)} draws, each of {draws[0].size} coefficients")

# %% [markdown]
# ## Stage two: a filter for each draw
#
# Each filter takes one draw as true, so all its members share a bed and a friction. They differ in the process noise
# that each gets every year. The analysis above then corrects their thickness, with each year's surface and speed.
#
# A correlation measured on $N$ members is wrong by about $1/\sqrt{N}$, even when the true one is zero. So every
# observation appears to say a little about every place, however far away. Each takes away a little spread that it has
# no right to, and there are thousands of them. The cure is *localisation*: let each place hear only from observations
# near it, with weights that fade smoothly to zero. `HALF_WIDTH` says how near.
#
# Here is the whole cycle. Each stretch of 8 km gets an analysis of its own, in which a far observation counts for less,
# as if its error were larger. *Inflation* then stretches the members apart, to give back the spread that chance
# correlations still took. Process noise does that job here, so we start with none. To save time we use every fourth
# observation.

# %%
HALF_WIDTH = 12e3  # m, from 4e3 to 100e3
INFLATION = 1.0  # from 1 to 1.1
MEMBERS = sizes.state_members  # from 20 to 500; the quick preset has 100


def analysis(thickness, predicted, observed, errors, places, rng):
    """Correct (member, node) thicknesses with one year's observations, which were made at these places (m)."""
    distance, count = problem.glacier.distance, len(thickness)
    anomalies, responses = thickness - thickness.mean(axis=0), predicted - predicted.mean(axis=0)
    noise, corrected = rng.standard_normal(predicted.shape), thickness.copy()
    for stretch in np.array_split(np.arange(len(distance)), 100):
        weights = gaspari_cohn(places - distance[stretch].mean(), HALF_WIDTH)
        near = weights > 0.001
        local_errors = errors[near] / np.sqrt(weights[near])
        among = responses[:, near].T @ responses[:, near] / (count - 1) + np.diag(local_errors**2)
        across = responses[:, near].T @ anomalies[:, stretch] / (count - 1)
        innovations = observed[near] + local_errors * noise[:, near] - predicted[:, near]
        corrected[:, stretch] += innovations @ np.linalg.solve(among, across)
    mean = corrected.mean(axis=0)
    return np.maximum(mean + INFLATION * (corrected - mean), 1.0)


def filtered(draw, rng):
    """The members' thickness in the last year, given one draw of the bed and the friction."""
    glacier = problem.realise(np.repeat([draw], MEMBERS, axis=0))
    for year in problem.years[1:]:
        forecast = problem.advance(glacier, 1, problem.noise_patterns([rng] * MEMBERS, 1))
        thickness, speed = forecast.thickness[:, -1], forecast.velocity[:, -1]

        predicted = np.stack([glacier.surface_of(thickness), speed], axis=1)
        speed_errors = np.clip(0.25 * np.abs(speed.mean(axis=0)), 0.1, 20.0)
        errors = np.stack([np.full_like(speed_errors, 10.0), speed_errors])
        seen = np.isfinite(observations[:, year]) & (np.arange(len(kilometres)) % 4 == 0)
        places = problem.glacier.distance[np.nonzero(seen)[1]]

        thickness = analysis(thickness, predicted[:, seen], observations[:, year][seen], errors[seen], places, rng)
        glacier = glacier.replace(thickness=thickness, velocity=speed)
    return glacier.thickness


rng = np.random.default_rng(1)
filters = [filtered(draw, rng) for draw in course.with_bar(draws[: sizes.parameter_draws], "Filtering")]

# %% [markdown]
# ### Exercise 4.3 (write)
#
# Why localise? Draw 100 members of one state and of 2000 predictions, all independent. Give the largest size of a
# correlation between the state and a prediction. An analysis would take it for real.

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
# The figure shows 60 km, and the band should hold zero at most places. Try a `HALF_WIDTH` of 100 km, and see what
# becomes of the band. icelib's `run_filter` is this same cycle, with every observation. Ten beds are few for an
# interval, so its experiment also lays each filtered surface over a fresh draw of the bed.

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
# ## The augmented filter
#
# There is a shortcut. Put the bed and the friction into the state beside the thickness, and let one filter find
# everything. This *augmented* EnKF is the paper's baseline. We run it on the same glacier in three ways.
#
# 1. **As in the paper**, with 1000 members and no localisation. Each starts from the smoothed first surface, less its
#    own bed.
# 2. **From the network's start.** The network was trained on glaciers that all begin with one known thickness, which is
#    the gift of notebook 2. This filter gets the same gift.
# 3. **Localised too**, with a little *inflation*, which stretches the members apart after each analysis. It takes each
#    year's data in three gentle passes, and compares speeds by their logarithms. Those settings were chosen on other
#    glaciers.

# %%
rng = np.random.default_rng(2)
prior = problem.draw([rng] * 1000)
versions = {
    "aug_enkf_paper_start": (prior, Tuning()),
    "aug_enkf": (prior, Tuning()),
    "aug_enkf_local": (prior[: sizes.local_members], Tuning(7e3, inflation=1.02, passes=3, stride=3, speed_scale=50.0)),
}
runs = {}
for name in course.with_bar(versions, "Filtering"):
    from_surface = name == "aug_enkf_paper_start"
    runs[name] = run_filter(problem, observations, *versions[name], rng, augmented=True, from_surface=from_surface)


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
# **Most of the paper's gap in the bed comes from the filter's start.** Over ten glaciers, the same filter misses the
# grounded bed by 53 m from the paper's start, and by 4 m from the network's, where the network has 3 m. The network was
# given the first thickness and the paper's filter was not. Its 53 m is even worse than the prior's 38 m: chance
# correlations moved its bed at random, and it then became sure of the result.
#
# What the filter does lose by itself is its spread.

# %%
_, panel = plt.subplots()
for name, run in runs.items():
    colour = plots.COLOURS[name]
    panel.semilogy(size(run.friction_mean - truth.friction.values), color=colour, label=scores.METHOD_NAMES[name])
    panel.semilogy(size(run.friction_spread), "--", color=colour)
panel.set(xlabel="Year", ylabel="Friction", title="Error (solid) and claimed spread (dashed) (synthetic)")
panel.legend()
plt.show()

# %% [markdown]
# In an honest ensemble the dashed spread lies on the solid error. Without localisation the spread drops below the error
# within a few years, from either start, and keeps falling. This is *collapse*. The filter is now so sure of a wrong
# friction that new data can no longer move it. The localised filter has fewer members, and yet its error is the
# smallest and its spread stays near that error.
#
# ## The paper's comparison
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
# So the filter that we wrote above can enter the same contest. We only have to augment it: each basis function's
# coefficient joins the state, and is taken to lie at that function's centre. `analyse` does what our `analysis` did.
# To keep this quick we use a coarse grid, and `run_osse` scores every method on the same four glaciers.


# %%
def my_filter(problem, observations, draws, rng):
    distance, coefficients = problem.glacier.distance, problem.draw([rng] * draws)
    places = np.concatenate([distance, *(basis.centres for basis in problem.bases)])
    glacier = problem.realise(coefficients)
    for year in problem.years:
        step = min(year, 1)  # the first year's data see the start itself
        forecast = problem.advance(glacier, step, problem.noise_patterns([rng] * draws, step))
        sound = ~forecast.failed  # a member that the solver cannot run is replaced by a copy of another
        kept = np.where(sound, np.arange(draws), rng.choice(np.flatnonzero(sound), draws))
        thickness, speed = forecast.thickness[kept, -1], forecast.velocity[kept, -1]

        predicted = np.stack([glacier.subset(kept).surface_of(thickness), speed], axis=1)
        speed_errors = np.clip(0.25 * np.abs(speed.mean(axis=0)), 0.1, 20.0)
        errors = np.stack([np.full_like(speed_errors, 10.0), speed_errors])
        seen = np.isfinite(observations[:, year])
        near = Localisation(places, distance[np.nonzero(seen)[1]], problem.bases[0].gap)

        states = np.hstack([thickness, problem.as_rows(coefficients[kept])])
        scaled = (predicted / errors)[:, seen], (observations[:, year] / errors)[seen]
        states = analyse(states, *scaled, rng, localisation=near, inflation=INFLATION)
        coefficients = problem.from_rows(states[:, len(distance) :])
        glacier = problem.realise(coefficients).replace(thickness=np.maximum(states[:, : len(distance)], 1.0))
    return coefficients


coarse = replace(sizes, nodes=201, centres=40, test_cases=4, filter_cases=4, parameter_draws=3, local_members=200)
rivals = ["aug_enkf", "aug_enkf_local", my_filter]
contest = icelib.run_osse(icelib.osse_problem("published", coarse), methods=rivals, preset=coarse)
scores.readable(contest[contest.quantity != "thickness"])

# %% [markdown]
# Our filter gets rows of its own, under its function's name. Compare its coverage with that of the filter that has no
# localisation, and its friction with that of icelib's, which takes each year's data in three passes. Then improve it.
# `icelib.estimate(problem, observations, my_filter)` runs it on a single glacier, and checks the result.

# %% [markdown]
# ### Exercise 4.5 (an open question)
#
# Improve `my_filter` until its friction is as good as that of icelib's localised filter. Try several passes a year,
# logarithmic speeds, or a taper that adapts. Choose your settings with one `seed` of `run_osse`, and report them with
# another.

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
