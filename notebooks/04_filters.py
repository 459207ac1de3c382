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
# **Does the network really beat the ensemble Kalman filter?** The filter is the workhorse of weather forecasting, and
# the usual tool for this job. We build its update, run the paper's two stages on one glacier, set the filter beside
# them, and then read the paper's comparison beside our own. All data are *synthetic*, so there is nothing to download.
#
# Run time: about 7 minutes at `quick`, or under 2 if `make demo` has already run the experiment.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icelib
from icelib import course, plots, scores
from icelib.filters import Tuning, analyse, run_filter

sizes, rng = course.preset(), np.random.default_rng(0)
plots.diagrams.two_stages()

# %% [markdown]
# The network of notebook 3 finds what is fixed: the bed and the friction. It does not find the thickness, which changes
# every year and is kicked about by process noise. The drawing, after the paper's Figure 7, shows how Vu et al. divide
# the work. Stage one draws the parameters. Stage two takes each draw as if it were true, and follows the thickness
# through the years with a filter. Pooling the results over the draws gives the uncertainty of both.
#
# ## What a filter does
#
# A *filter* takes the observations in order, and alternates two steps. The *forecast* runs the model on to the next
# observation. The *analysis* corrects the forecast with that observation. An *ensemble* Kalman filter, or EnKF,
# describes its uncertainty by a set of *members*, each a complete glacier. The forecast is then easy: run every member.
#
# The analysis is notebook 2's formula for a Gaussian that is given some of its values. There we wrote the covariances
# down. Here we measure them across the members. If $x_i$ is the state of member $i$, and $y_i$ what it predicts that we
# should see, then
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
# its spread more than halved. The means agree with icelib's exactly. The spreads agree only closely, since the two drew
# different noise.
#
# Notice what the update assumed. It used only means and covariances, so it drew a straight line through the cloud of
# members, and moved each one along that line. For a surface that is a plain sum, that is exact. For a speed that goes
# as the cube of one over the friction, it is only a first guess, and a poor one when the members are far from the
# truth. A network has no such limit, which is the main reason to hope that it can do better.

# %% [markdown]
# ## Stage one: draws of the bed and the friction
#
# We make one test glacier, and show its observations to the experiment's network. That is the network of notebook 3, at
# the paper's size. Each draw is one bed and one friction.

# %%
problem = icelib.osse_problem("published", sizes)
case = course.test_cases(problem)
observations, truth = case.observations[0], problem.dataset(case).isel(member=0)
grounded = truth.grounded[-1].values

draws = course.trained_network().sample(observations, sizes.parameter_draws, rng)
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
# near it, with weights that fade smoothly to zero. `half_width` says how near.

# %%
near = course.tuning("npi")
print(near)
filters = [
    run_filter(problem, observations, np.repeat([draw], sizes.state_members, axis=0), near, rng) for draw in draws
]

# %% [markdown]
# ## Pooling
#
# One filter knows the thickness only *given* its own bed. Putting all their members together mixes in the doubt about
# the bed. The pooled variance is the mean variance within a filter, plus the variance between their means.

# %%
pooled = np.concatenate([run.thickness for run in filters])
within = np.mean([run.thickness.var(axis=0) for run in filters], axis=0)
between = np.var([run.thickness.mean(axis=0) for run in filters], axis=0)
for name, variance in {"within a filter": within, "between them": between, "pooled": pooled.var(axis=0)}.items():
    print(f"Spread on grounded ice, {name}: {np.sqrt(variance[grounded].mean()):.1f} m")

kilometres, true_thickness = truth.distance[grounded] / 1e3, truth.thickness[-1].values
low, high = scores.interval(pooled - true_thickness)[:, grounded]
print(f"The band holds the truth at {np.mean((low < 0) & (high > 0)):.0%} of the grounded nodes.")

_, panel = plt.subplots(figsize=(9, 3))
panel.fill_between(kilometres, low, high, color="C1", alpha=0.3, label="95 % of the pooled members")
panel.plot(
    kilometres, (filters[0].thickness.mean(axis=0) - true_thickness)[grounded], linewidth=0.7, label="one filter's mean"
)
panel.axhline(0, color="k", linewidth=0.8)
panel.set(xlabel="Distance (km)", ylabel="Thickness less the truth (m)", title="The last year (synthetic)")
panel.set_xlim(300, 360)
panel.legend(ncols=2)
plt.show()

# %% [markdown]
# The figure shows 60 km. The band holds zero nearly everywhere, so the pooled members cover the truth. Ten beds are few
# for an interval, so icelib's experiment also lays each filtered surface over a fresh draw of the bed.
#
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
prior, local = problem.draw([rng] * sizes.joint_members), course.tuning("aug_enkf_local")
runs = {
    "aug_enkf_paper_start": run_filter(problem, observations, prior, Tuning(), rng, augmented=True, from_surface=True),
    "aug_enkf": run_filter(problem, observations, prior, Tuning(), rng, augmented=True),
    "aug_enkf_local": run_filter(problem, observations, prior[: sizes.local_members], local, rng, augmented=True),
}


# %%
def size(values):
    return np.sqrt(np.mean(values[..., grounded] ** 2, axis=-1))


posteriors = {name: run.coefficients for name, run in runs.items()}
posteriors["npi"] = course.trained_network().sample(observations, 500, rng)
table = {}
for name, coefficients in posteriors.items():
    beds = course.fields(problem, coefficients).bed.values
    table[scores.METHOD_NAMES[name]] = size(beds.mean(axis=0) - truth.bed.values), size(beds.std(axis=0))
pd.DataFrame(table, ["Bed's error (m)", "Its claimed spread (m)"]).T.round(1)

# %% [markdown]
# **Most of the paper's gap in the bed comes from the filter's start.** Over ten glaciers, the same filter misses the
# grounded bed by 53 m from the paper's start, and by 4 m from the network's, where the network has 3 m. The network was
# given the first thickness and the paper's filter was not.
#
# What the filter does lose by itself is its spread.

# %%
_, panel = plt.subplots(figsize=(9, 3.5))
for (name, run), colour in zip(runs.items(), ("C3", "C0", "C2"), strict=True):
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
# The next cell runs the whole experiment, or finds it already run. It gives every method the same test glaciers. We
# draw the filter from the paper's start, as its Figures 8 to 10 do.

# %%
comparison, papers = course.comparison(), ("aug_enkf_paper_start", "npi")
plots.estimates(comparison, "bed", papers)

# %% [markdown]
# Each panel is one test glacier, with the truth in black. On grounded ice the network's line is hidden under the truth.
# The filter's line wanders from it, for want of the first thickness, and has almost no band to admit that. Under the
# shelf the network's band opens, as it should, while the filter stays sure of a bed that nothing has touched.

# %%
plots.estimates(comparison, "friction", papers)

# %% [markdown]
# Near the sea, where the ice is fast, both methods find where the bed is sticky and where it is slippery. Inland the
# filter often does not. The greater difference is in the bands: the network's holds the truth, and the filter's is a
# thread that mostly misses it. A collapsed ensemble can give a fair best guess. What it loses is the knowledge of how
# good that guess is.

# %%
plots.thickness(comparison, papers)

# %% [markdown]
# The upper panels show the thickness in the first and the last year, and the lower ones its error, so a band should
# hold zero. The thickness keeps some spread even in the collapsed filter, because process noise feeds it every year.
# Nothing feeds the bed's. Since the surface is well observed, any error in the bed comes back as an equal and opposite
# one in the thickness.
#
# ## Table 1
#
# Two glaciers prove little. These are our stored scores at the paper's full size, over ten glaciers, beside those that
# it prints. What it calls the CRPS is the *energy score*, a relative of it that judges a whole profile at once.

# %%
course.table_one()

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
full = course.stored_scores("osse-published-full")
scores.readable(full[full.cases == full.cases.min()])

# %% [markdown]
# Localised and tuned, the ensemble methods are about as accurate as the network. Its real advantages lie elsewhere. It
# needed no tuning to be calibrated, and each new case costs it a moment, where the others need hundreds of new
# simulations.
#
# ## Exercise
#
# Show that many small steps make one large one. Starting from `members`, call `analyse` four times with the surface of
# the first example. Each time, predict the surface afresh, and multiply the error's *variance* by four. Give the final
# ensemble; its mean and spread should be those of the single analysis.

# %% tags=["exercise"]
stepped = None  # (member, 2)

# %%
moments = None if stepped is None else [stepped.mean(axis=0), stepped.std(axis=0)]
course.check(moments, [theirs.mean(axis=0), theirs.std(axis=0)], within=2.0)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# stepped, wider = members, error * np.sqrt(4)
# for _ in range(4):
#     stepped = analyse(stepped, stepped.sum(axis=1, keepdims=True) / wider, np.array([observed / wider]), rng)
# ```
#
# </details>

# %% [markdown]
# ## What we found
#
# An ensemble can correct what it does not observe, through the correlations among its members. Chance correlations are
# its weakness, and without localisation they destroy it. The paper's result holds against the filter that it used, but
# its gap in the bed is mostly the start. Against a well-tuned filter, the network wins on cost and on convenience more
# than on accuracy.
