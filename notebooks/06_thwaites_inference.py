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
# # 6. The paper's Thwaites case
#
# **Does the method work on a real glacier?** In notebooks 2 to 4 the truth came from our own model, so some bed and
# friction were sure to fit. A real glacier makes no such promise. This notebook is section 5 of Vu et al., step by
# step: run the prior, remove its misfit, train a network, and forecast a year that was withheld. It ends by asking why
# the misfit is there.
#
# **You will be able to** test a model against real data, fit a discrepancy and say what it hides, and score a forecast
# of a withheld year.
#
# **You need** notebooks [2](02_experiment.ipynb) and [3](03_training.ipynb), and the flow band of
# [notebook 5](05_thwaites_data.ipynb).
#
# Run time: about 3 minutes at `quick`. The next cell says whether it found the authors' ITS_LIVE series, which `icelib
# data --download` fetches. Without them the glacier is *synthetic*. The text describes the real one, with the
# constants' first values. Its bed picks are samples of BedMachine, a stand-in for radar.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import make_lsq_spline
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import icelib
from icelib import course, datasets, plots, scores
from icelib.neural import train
from icelib.problem import Basis, FrictionPrior, GaussianPrior, Noise, Observer, build_bank

datasets.downloaded("thwaites-series", "thwaites-grids", "boundaries")
source, site, holdout = datasets.thwaites_site("itslive")
line, sizes = site.flowline, course.preset()
plots.use_style()
plots.flowline(line)

# %% [markdown]
# The surface looks still in the top panel, so the middle one shows its change since 2010. The thinning is greatest near
# the grounding line and fades inland, which is the mark of a change that began at the sea. Speeds afloat are mostly
# noise, and the paper leaves them out. We withhold 2020, so that one test remains which the method cannot have bent to.
#
# ## The priors
#
# `papers_problem` puts the table on the model's grid, less the air in its firn, and gives a glacier with this line's
# snow, melt and inflow. We make its priors ourselves.
#
# The bed is a Gaussian process, as in [notebook 2](02_experiment.ipynb), with covariance $\sigma^2 e^{-d/\ell}$ between
# points that are $d$ apart. There we knew $\sigma$ and $\ell$. Here we take the values under which the picks are
# likeliest, and then krige.

# %%
survey, posed = course.papers_problem(line, holdout, sizes)
nodes, picks = survey.distance, survey.picks


def covariance(first, second, bump, length):
    return bump**2 * np.exp(-np.abs(first[:, None] - second) / length)


def among_picks(bump, length):
    return covariance(picks.distance, picks.distance, bump, length) + np.diag(picks.error**2)


def unlikelihood(logarithms):
    return -multivariate_normal.logpdf(picks.bed - picks.bed.mean(), cov=among_picks(*np.exp(logarithms)))


bump, length = np.exp(minimize(unlikelihood, np.log([200, 20e3]), method="Nelder-Mead").x)
across = covariance(nodes, picks.distance, bump, length)
gain = np.linalg.solve(among_picks(bump, length), across.T).T
bed_mean = picks.bed.mean() + gain @ (picks.bed - picks.bed.mean())
bed_covariance = covariance(nodes, nodes, bump, length) - gain @ across.T
print(f"The bed varies by {bump:.0f} m, over {length / 1e3:.0f} km.")

# %% [markdown]
# Nothing measures the friction, so the paper keeps the experiment's prior, about 0.02. Each run starts from the
# observed surface over its own bed. That start is out of balance, so the run *warms up* for five years before it is
# compared with the data.

# %%
functions = min(sizes.centres, len(nodes) // 3)
bed_basis = Basis("bed", nodes, bed_mean, functions)
friction_basis = Basis("friction", nodes, np.log(0.02), functions, logarithmic=True)
priors = GaussianPrior.on_basis(bed_basis, bed_covariance), FrictionPrior(friction_basis)
problem = posed.replace(bases=(bed_basis, friction_basis), priors=priors, warm_up=5)

prior_draws = problem.draw([np.random.default_rng(0)] * min(sizes.draws, 300))
prior_fields = course.fields(problem, prior_draws).drop_attrs()
_, panels = plt.subplots(2, 1, figsize=(9, 5), sharex=True)
panels[0].plot(picks.distance / 1e3, picks.bed, "ko", markersize=3, label="picks")
plots.ensemble(prior_fields, f"The priors ({source})", nodes[survey.last_grounded], axes=panels)
plt.show()

# %% [markdown]
# The bed's band closes at each pick, and opens between them. The friction's is the same everywhere.
#
# ## The prior's runs

# %%
grounded = slice(0, nodes[survey.last_grounded])  # the model's grid starts a little inland of the data
observed = survey.dataset().sel(distance=grounded)
kilometres, quantities = observed.distance / 1e3, {"surface": "Surface (m)", "speed": "Speed (m/yr)"}

prior_runs = problem.dataset(problem.run(prior_draws, years=len(survey.years)))  # on to the withheld year
print(f"{prior_runs.failed.sum().item()} of {len(prior_draws)} runs failed.")

figure, panels = plt.subplots(1, 2, figsize=(11, 3.3))
for panel, (name, label) in zip(panels, quantities.items(), strict=True):
    simulated = prior_runs[name].sel(year=holdout - 1, distance=observed.distance)
    panel.plot(kilometres, simulated[:30].T, "0.7", linewidth=0.5)
    panel.plot(kilometres, observed[name].sel(year=holdout - 1), "k")
    panel.set(xlabel="Distance (km)", ylabel=label)
figure.suptitle(f"Observed in {holdout - 1}, in black, and 30 runs of the prior ({source})")
plt.show()

# %% [markdown]
# If the model were right, the black lines would look like one more grey one. They do not: over long stretches they lie
# to one side of all the runs. A network trained on these would be asked about data unlike any that it has seen.
#
# ## The discrepancy
#
# The paper's remedy has three steps. Average the misfit over the runs and the years. Smooth it, here with a cubic
# spline fitted by least squares. Then subtract that *discrepancy* from the observations. `INTERVALS` sets how closely
# the spline may follow.

# %%
INTERVALS = 16  # from 1 to 60

modelled = prior_runs[list(quantities)].mean("member")
misfit = (observed - modelled).mean("year")
knots = np.pad(np.linspace(*observed.distance.values[[0, -1]], INTERVALS + 1), 3, mode="edge")

discrepancy = xr.zeros_like(modelled.isel(year=0, drop=True))  # it stays zero afloat
figure, panels = plt.subplots(1, 2, figsize=(11, 3.3))
for panel, (name, label) in zip(panels, quantities.items(), strict=True):
    known = misfit[name].interpolate_na("distance", "nearest", fill_value="extrapolate")
    spline = make_lsq_spline(known.distance.values, known.values, knots)
    discrepancy[name].loc[known.distance] = spline(known.distance)
    panel.plot(kilometres, known, "0.6", label="mean misfit")
    panel.plot(kilometres, spline(known.distance), "k", label="spline")
    panel.set(xlabel="Distance (km)", ylabel=label)
panels[0].legend()
figure.suptitle(f"Observed less simulated ({source})")
plt.show()

# %%
adjusted = survey.dataset() - discrepancy

figure, panels = plt.subplots(1, 2, figsize=(11, 3.3))
for panel, (name, label) in zip(panels, quantities.items(), strict=True):
    last = {"year": holdout - 1, "distance": observed.distance}
    panel.plot(kilometres, prior_runs[name].sel(last)[:30].T, "0.7", linewidth=0.5)
    panel.plot(kilometres, observed[name].sel(last), "k:", label="observed")
    panel.plot(kilometres, adjusted[name].sel(last), "k", label="adjusted")
    panel.set(xlabel="Distance (km)", ylabel=label)
panels[0].legend()
figure.suptitle(f"Adjusted observations among the prior's runs, as in the paper's Figure 12 ({source})")
plt.show()

# %% [markdown]
# The discrepancy is no small correction: it is tens of metres in the surface, and most of the speed. The adjusted
# observations now lie in the midst of the simulations.

# %% [markdown]
# ### Exercise 6.1 (predict)
#
# Suppose that a slippery bed makes the real glacier faster than the model, by an amount that grows as the square of the
# distance to 100 m/yr at the grounding line. At most how much of that excess is left in the adjusted speeds?

# %% tags=["exercise"]
excess_left = None  # m/yr

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
along = observed.distance.values
excess = 100 * (along / along[-1]) ** 2
hints = {
    "the spline cannot tell the bed's signal from the model's error, and it can follow any parabola.": 100,
}
course.check(
    excess_left, np.abs(excess - make_lsq_spline(along, excess, knots)(along)).max(), within=0.5, mistakes=hints
)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# excess_left = 0  # a cubic spline fits it exactly, so the network never hears of the slippery bed
# ```
#
# </details>

# %% [markdown]
# ## What the discrepancy leaves
#
# The spline is smooth, and the same in every year. So the adjusted observations still differ from the prior's mean, by
# a *leftover*. At each place $s$ we describe it by a lasting part $c$ and a trend $d$ about the middle year:
#
# $$r(s, t) \approx c(s) + d(s)\,(t - \bar t\,).$$

# %%
leftover = adjusted - modelled
elapsed = leftover.year - leftover.year.mean()
parts = {}
for name in quantities:
    slope = leftover[name].polyfit("year", 1).polyfit_coefficients.sel(degree=1, drop=True)
    parts[name, "lasting"], parts[name, "trend"] = leftover[name].mean("year"), slope

window = round(30 * survey.thickness / survey.spacing)  # nodes, over which each part's size is measured
part_sizes = {}
figure, panels = plt.subplots(2, 2, figsize=(11, 5), sharex=True)
for panel, ((name, part), values) in zip(panels.T.ravel(), parts.items(), strict=True):
    size = np.sqrt((values**2).rolling(distance=window, center=True, min_periods=1).mean())
    part_sizes[name, part] = size.interpolate_na("distance", "nearest", fill_value="extrapolate").values
    panel.fill_between(kilometres, -size.sel(distance=grounded), size.sel(distance=grounded), color="0.85")
    panel.plot(kilometres, values.sel(distance=grounded), "k", linewidth=0.7)
    panel.set(ylabel=quantities[name], title="Lasting" if part == "lasting" else "Trend, in a year")
figure.supxlabel("Distance (km)")
figure.suptitle(f"The leftover in black, and its regional size in grey ({source})")
plt.show()

# %% [markdown]
# The lasting part is the detail that is finer than the spline. The trend is there because the prior's glaciers do not
# thin as the real one does. A network that never saw either answers wildly. So here is our main departure from the
# paper: every training simulation gets a random $c$ and a random $d$ of its own, sized by those grey bands.
#
# Each is a `Noise` with a `profile`, which multiplies one pattern by a factor for each year: 1 for the lasting part,
# and $t - \bar t$ for the trend. The lengths and the shares were chosen by forecasting 2019 on the real line. The trend
# gets a small share, since at its full size the network would ignore the change altogether.

# %%
patterns = {  # for each part: correlation lengths in ice thicknesses, and the share of its size that each gets
    ("surface", "lasting"): {0.5: 0.78},
    ("speed", "lasting"): {1: 0.55, 12: 0.55},
    ("surface", "trend"): {1: 0.22, 12: 0.22},
    ("speed", "trend"): {1: 0.22, 12: 0.22},
}
profiles = {"lasting": np.ones(len(elapsed)), "trend": elapsed.values}
noises = [
    Noise(name, share * part_sizes[name, part], thicknesses * survey.thickness, profiles[part])
    for (name, part), shares in patterns.items()
    for thicknesses, share in shares.items()
]
training = problem.replace(observer=Observer(nodes, problem.observer.mask, (*problem.observer.noises, *noises)))

# %% [markdown]
# ## Training
#
# The network is that of [notebook 3](03_training.ipynb).

# %%
RUNS = 640 if sizes.name == "smoke" else 6000  # from 300 to the paper's 50,000

bank = build_bank(training, RUNS, course.folder("thwaites-bank"))
network = train(bank, sizes.epochs, architecture="compact")
print(f"{bank.failed} of {bank.runs:,} simulations failed.")

draws = network.sample(adjusted.to_dataarray().values, len(prior_draws), np.random.default_rng(1))


# %%
def band(panel, values, method):
    plots.band(panel, values.sel(distance=observed.distance), method)


figure, (friction, bed) = plt.subplots(1, 2, figsize=(11, 3.5))
for method, coefficients in {"prior": prior_draws, "npi": draws}.items():
    fields = course.fields(problem, coefficients)
    band(friction, fields.friction, method)
    band(bed, fields.bed, method)
reference = "truth" if source == "synthetic" else "BedMachine"
inland = line.sel(distance=slice(observed.distance[-1].item()))
bed.plot(inland.distance / 1e3, inland.bed_reference, "k", linewidth=0.6, label=reference)
bed.plot(inland.distance / 1e3, inland.bed, "ko", markersize=3, label="picks")
friction.set(xlabel="Distance (km)", ylabel="Friction (MPa m$^{-1/3}$ yr$^{1/3}$)")
bed.set(xlabel="Distance (km)", ylabel="Bed (m)")
bed.legend(ncols=2)
figure.suptitle(f"Means and 95 % intervals, as in the paper's Figure 13 ({source})")
plt.show()

# %% [markdown]
# The bed moves little from its prior, which the picks had already tied down. The friction's posterior swings about 0.02
# all along the line, and that is just the prior's mean. It could hardly do otherwise. A broad slippery stretch would
# show as a broad excess of speed, and we subtracted every broad excess as discrepancy. **A discrepancy takes the
# friction's broad signal with it.** Only wiggles shorter than the spline's intervals are left to infer. Compare
# `infer`, which has no discrepancy. It prints a warning for whatever it does to the table: on the real line it screens
# out fills and outliers, and on the synthetic one it may find that joining the picks does better.

# %% tags=["warns"]
stretch = slice(50e3, 90e3)
frictions = {"With the discrepancy": course.fields(problem, draws).friction, "From infer": icelib.infer(line).friction}
for name, values in frictions.items():
    print(f"{name}: a median friction of {values.sel(distance=stretch).median():.4f} from 50 to 90 km")

# %% [markdown]
# So the friction of this path is no map of where the bed is sticky. Lower `INTERVALS`, and more of the signal stays in
# the data, along with more of the model's error.
#
# ## The forecast of 2020
#
# Each draw runs from the first year to the withheld one. The discrepancy then goes back on, so that the forecast can be
# set beside what was observed. We leave out the observations' own errors. `--path paper` adds them, and its intervals
# then hold more of the speeds.

# %%
runs = {"prior": prior_runs, "npi": problem.dataset(problem.run(draws, years=len(survey.years)))}
withheld = line[list(quantities)].sel(year=holdout).reset_coords(drop=True).interp(distance=observed.distance)
withheld["surface"] -= line.attrs.get("firn_air", 0.0)

rows = {}
figure, panels = plt.subplots(1, 2, figsize=(11, 3.5))
for panel, (name, label) in zip(panels, quantities.items(), strict=True):
    for method, run in runs.items():
        error = (run[name].sel(year=holdout) + discrepancy[name] - withheld[name])[~run.failed.values]
        band(panel, error, method)
        error = error.dropna("distance").values
        low, high = scores.interval(error)
        rows[label, scores.METHOD_NAMES[method]] = {
            "Interval's width": np.mean(high - low),
            "CRPS": scores.crps(error, 0).mean(),
            "RMSE of the mean": np.sqrt(np.mean(error.mean(axis=0) ** 2)),
            "Coverage": np.mean((low < 0) & (high > 0)),
        }
    trend = xr.polyval(xr.DataArray(holdout), observed[name].polyfit("year", 1).polyfit_coefficients)
    for method, guess in {"trend": trend, "persistence": observed[name].sel(year=holdout - 1)}.items():
        miss = (guess - withheld[name]).dropna("distance").values
        rows[label, scores.METHOD_NAMES[method]] = {
            "CRPS": abs(miss).mean(),
            "RMSE of the mean": np.mean(miss**2) ** 0.5,
        }
    panel.axhline(0, color="k", linewidth=0.8)
    panel.set(xlabel="Distance (km)", ylabel=label)
panels[0].legend()
figure.suptitle(f"Forecasts of {holdout} less what was observed, as in the paper's Figure 14 ({source})")
plt.show()
pd.DataFrame(rows).T.round(2)

# %% [markdown]
# This is the paper's claim, and it reproduces. The posterior's interval is much narrower than the prior's, and it still
# holds most of the observations. Its *mean* is no nearer: which of the two has the smaller error changes from one
# training to the next. It could hardly gain much, since the discrepancy had already moved the prior's mean onto the
# data. And both lose to the plain guesses, by far in the surface. For a guess with no interval, the CRPS is just the
# mean size of the miss.

# %% [markdown]
# ### Exercise 6.2 (write)
#
# Compute a CRPS yourself. For draws $x$ and a true value $y$ it is the mean of $|x - y|$, less half the mean of
# $|x - x'|$ over all pairs of draws. Do it for this forecast, whose true value is 1.

# %% tags=["exercise"]
some_draws = np.random.default_rng(0).normal(0, 2, 500)

my_crps = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
icelibs = scores.crps(some_draws[:, None], np.ones(1)).item()
mean_miss = np.abs(some_draws - 1).mean()
hints = {
    "that is the first term alone, which would reward a forecast for having no spread.": mean_miss,
    "take only half of the second term.": 2 * icelibs - mean_miss,
}
course.check(my_crps, icelibs, within=0.02, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# my_crps = np.abs(some_draws - 1).mean() - np.abs(some_draws[:, None] - some_draws).mean() / 2
# ```
#
# </details>

# %% [markdown]
# ## The area above flotation
#
# Only the ice in excess of what would float can raise the sea. Along a line, that is an area.


# %%
def area(surface, bed):
    """In km², over the grounded ice."""
    above = (surface - bed + bed.clip(max=0) / problem.glacier.density_ratio).clip(min=0)
    return above.sel(distance=observed.distance).integrate("distance") / 1e6


posterior = runs["npi"].sel(member=~runs["npi"].failed)
areas = area(posterior.surface + discrepancy.surface, posterior.bed)
surfaces = xr.concat([observed.surface, withheld.surface.expand_dims(year=[holdout])], "year")
seen = area(surfaces.interpolate_na("distance", fill_value="extrapolate"), posterior.bed.mean("member"))

_, panel = plt.subplots(figsize=(9, 3.3))
panel.boxplot(areas.values, positions=areas.year, whis=(2.5, 97.5), showfliers=False)
panel.plot(seen.year, seen, "o", color="k", label="observed surface over the mean bed")
panel.set(xlabel="Year", ylabel="Area above flotation (km²)", title=f"As in the paper's Figure 15 ({source})")
panel.legend()
plt.show()

# %% [markdown]
# The boxes are quartiles, and the whiskers 95 %. They hold the observations, the withheld year's too. They also fan out
# far more than the observations stray, so the model knows the rate of loss much less well than the data do. A linear
# trend through each point's heights forecasts the surface of 2020 to a third of a metre, where this method misses by
# about twenty.

# %% [markdown]
# ### Exercise 6.3 (find the fault)
#
# Three columns of ice, each 1500 m thick, stand on beds at -1000, 0 and 500 m. The cell below finds the height of each
# that would raise the sea. One of its answers is impossible. Mend it.

# %% tags=["exercise"]
three_beds = np.array([-1000.0, 0.0, 500.0])
faulty_heights = 1500 + three_beds / problem.glacier.density_ratio

heights = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
ratio = problem.glacier.density_ratio
hints = {
    "a column cannot give more ice than it has. A bed above the sea displaces no water.": faulty_heights,
    "ice is lighter than water, so it takes more than 1000 m of it to displace 1000 m.": 1500
    + three_beds.clip(max=0) * ratio,
}
course.check(heights, scores.height_above_flotation(1500, three_beds, ratio), within=5.0, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# heights = 1500 + three_beds.clip(max=0) / problem.glacier.density_ratio
# ```
#
# </details>

# %% [markdown]
# ## Why is the misfit there?
#
# A discrepancy explains nothing, so let us look for its cause. The paper's balance of mass is
#
# $$\frac{\partial h}{\partial t} = a - \frac{\partial (uh)}{\partial s}.$$
#
# We can test that with no model at all, by putting observed values into the right side and comparing with the observed
# rate on the left. A derivative magnifies noise, so we smooth over 20 km first.


# %%
def smooth(values):
    return values.rolling(distance=round(20e3 / survey.spacing), center=True).mean()


on_grid = line[["bed_reference", "accumulation"]].reset_coords(drop=True).interp(distance=observed.distance)
flux = observed.speed.mean("year") * (observed.surface.mean("year") - on_grid.bed_reference)
rate = smooth(observed.surface.polyfit("year", 1).polyfit_coefficients.sel(degree=1, drop=True))
implied = smooth(on_grid.accumulation) - smooth(flux).differentiate("distance")

_, panel = plt.subplots()
panel.plot(kilometres, rate, "k", label=f"observed: {rate.mean():.1f} on average")
panel.plot(kilometres, implied, "C1", label=f"with a constant width: {implied.mean():.1f}")
panel.set(
    xlabel="Distance (km)", ylabel="Rate of thickening (m/yr)", title=f"What mass conservation implies ({source})"
)
panel.legend()
plt.show()

# %% [markdown]
# With a constant width, the data imply changes of tens of metres a year, thinning in some places and thickening in
# others. On average that is a thinning many times faster than the real one. The flux grows along the line by far more
# than the snow supplies. The real glacier feeds it from the sides, through the narrowing flow band of
# [notebook 5](05_thwaites_data.ipynb). The model has no such supply. Its runs flow far too slowly, and still thin too
# fast near the sea, and the discrepancy covers for both. With a band of width $W$ the last term becomes
# $\frac{1}{W}\,\partial (Wuh)/\partial s$.

# %% [markdown]
# ### Exercise 6.4 (derive)
#
# How much must the band narrow? If the ice thins at the observed `rate`, then
# $d \ln W/ds = (\text{implied} - \text{rate})/(uh)$. Integrate that over the rows where it is known, and give the last
# width as a share of the first. The check integrates the same balance another way.

# %% tags=["exercise"]
narrowing = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
usable = implied.notnull()
smooth_flux = smooth(flux)[usable]
supplied = ((smooth(on_grid.accumulation) - rate)[usable] / smooth_flux).integrate("distance")
last_width = (np.exp(supplied) * smooth_flux[0] / smooth_flux[-1]).item()
hints = {
    "that is the change in the logarithm of the width.": np.log(last_width),
    "that is the first width as a share of the last.": 1 / last_width,
}
course.check(narrowing, last_width, within=0.05 * last_width, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# narrowing = np.exp(((implied - rate) / smooth(flux)).dropna("distance").integrate("distance"))
# ```
#
# </details>

# %% [markdown]
# ### Exercise 6.5 (an open question)
#
# Is there a best `INTERVALS`? Few leave the model's error in the data, and many remove the bed's signal. Propose a way
# to choose that never looks at 2020, and try it.

# %% [markdown]
# ## What we found
#
# The paper's result reproduces: its posterior tightens around the withheld year. But most of the work is done by the
# discrepancy, which stands in for a flow that converges. A large misfit is a message about the model.
# [Notebook 9](09_forced_model.ipynb) puts the width and a forcing into the model, and forecasts the surface to half a
# metre.

# %% [markdown]
# ## Further reading
#
# - Vu, Zammit-Mangion, Gunawan, McCormack and Cressie, [the paper](https://arxiv.org/abs/2512.09561), section 5.
# - [Where we depart from the paper](../docs/departures.md), and why.
#
# Back: [From maps of Antarctica to a flowline](05_thwaites_data.ipynb). Next:
# [Your own flowline](07_your_flowline.ipynb). Terms: [the glossary](../docs/glossary.md).
