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
# # 12. When does a marine ice sheet collapse?
#
# **Can a small push end an ice sheet, and would we see it coming?** West Antarctica rests on a bed that lies below the
# sea and deepens inland. We run the standard test of such an ice sheet, MISMIP's experiment 3a, and find that it has
# two steady states and can jump between them. Then we write a sliding law and a warming ocean of our own, and ask
# whether twenty years of satellite data could tell which law is true. Everything here is *synthetic*.
#
# **You will be able to** explain hysteresis, test whether a grid is fine enough, put a sliding law and a forcing of
# your own into the solver, and infer a number of that law.
#
# **You need** [notebook 1](01_ssa_model.ipynb), and for the last part the Gauss-Newton of
# [notebook 11](11_observations.ipynb).
#
# Run time: about 2 minutes. There is nothing to download. The text describes what the first values of the constants
# give.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icelib
from icelib import course, plots, scores
from icelib.filters import run_gauss_newton
from icelib.problem import Basis, GaussianPrior, Noise, Observer, Problem
from icelib.ssa import exact

plots.use_style()

# %% [markdown]
# ## Two steady states
#
# An ice sheet is steady when the flux across its grounding line carries off all the snow that falls inland of it.
# Schoof (2007) showed that this flux grows as nearly the fifth power of the thickness there. The ice is just afloat at
# that line, so its thickness is set by the depth of the bed. Where the bed deepens inland, a small retreat therefore
# meets thicker ice, which loses more, and retreats further. That is the *marine ice sheet instability*.
#
# MISMIP's bed has such a stretch. The experiment stiffens the ice in steps, by lowering Glen's *rate factor*, and then
# softens it again. Stiff ice flows slowly, so the sheet advances. Each step runs until the ice is nearly steady.

# %%
SPACINGS = (4e3, 2e3)  # m, up to five, each from 9e3 to 1e3; halving one takes about four times as long

outward = [3e-25, 2.5e-25, 2e-25, 1.5e-25, 1e-25, 5e-26, 2.5e-26]  # Pa⁻³ s⁻¹
rate_factors = np.array(outward + outward[-2::-1])
millennia = [30, 15, 15, 15, 15, 30, 30, 15, 15, 30, 30, 30, 15]


def later(glacier, years):
    """The glacier after so many years."""
    run = icelib.simulate(glacier, years, save_every=years, time_step=1.0, precision="float64")
    return glacier.replace(thickness=run.thickness[-1].values, velocity=run.velocity[-1].values)


def grounding_line(glacier, thickness):
    """In km."""
    return scores.grounding_line(np.asarray(thickness), glacier.bed, glacier.distance, glacier.density_ratio) / 1e3


def cycle(spacing):
    glacier, states = exact.mismip("3a", rate_factors[0], spacing), []
    for rate_factor, thousands in zip(rate_factors, millennia, strict=True):
        glacier = later(glacier.replace(stiffness=exact.stiffness_from_rate_factor(rate_factor)), 1000 * thousands)
        states.append(glacier)
    return states


cycles = {spacing: cycle(spacing) for spacing in course.with_bar(SPACINGS, "Cycling")}

# %%
finest = cycles[min(SPACINGS)]
figure, (side, loop) = plt.subplots(1, 2, figsize=(11, 4))
for state, name in ((finest[0], "softest ice"), (finest[6], "stiffest ice")):
    top = state.surface_of(state.thickness)
    side.fill_between(state.distance / 1e3, top - state.thickness, top, alpha=0.4, label=name)
side.plot(finest[0].distance / 1e3, finest[0].bed, "k", label="bed")
side.set(xlabel="Distance (km)", ylabel="Elevation (m)", xlim=(0, 1600), ylim=(-1500, None))
side.legend()

theory = [
    (end / 1e3, factor) for factor in np.geomspace(2e-26, 4e-25, 300) for end in exact.schoof_positions("3a", factor)
]
positions, factors = np.transpose(sorted(theory))
loop.semilogx(factors / 1e-25, positions, "k", linewidth=0.8, label="Schoof's steady states")
for (spacing, states), marker in zip(cycles.items(), "os^vD", strict=False):
    ends = [grounding_line(state, state.thickness) for state in states]
    loop.plot(rate_factors / 1e-25, ends, f"{marker}--", fillstyle="none", label=f"nodes {spacing / 1e3:g} km apart")
    print(f"At {spacing / 1e3:g} km the grounding line starts at {ends[0]:.0f} km, and ends at {ends[-1]:.0f} km.")
loop.set(xlabel="Rate factor ($10^{-25}$ Pa$^{-3}$ s$^{-1}$)", ylabel="Grounding line (km)", ylim=(550, None))
loop.set_xticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
loop.minorticks_off()
loop.legend()
figure.suptitle("MISMIP 3a (synthetic)")
plt.show()
print(f"Schoof's start and end are both at {exact.schoof_positions('3a', rate_factors[0])[0] / 1e3:.0f} km.")

# %% [markdown]
# Schoof's curve folds back on itself. Its middle branch lies where the bed deepens inland, and no ice sheet can rest
# there. So the grounding line jumps out over that stretch as the ice stiffens, and jumps back only when the ice is far
# softer than it was at the first jump. A state that depends on its history in this way shows *hysteresis*: undoing the
# push does not undo the collapse.
#
# **With nodes 4 km apart the loop fails to close.** The ice ends on the outer branch, where theory says that no steady
# state exists. At 2 km it returns. The stress changes from the bed's to the shelf's within a few kilometres of the
# grounding line, and a grid that cannot see that holds the line in place. So a coarse model can promise safety where
# there is none. Halve the spacing before you believe that a grounding line stays put.

# %% [markdown]
# ### Exercise 12.1 (predict)
#
# Read Schoof's curve at a rate factor of $10^{-25}$. In how many places could a grounding line come to rest, and stay
# there after a small push?

# %% tags=["exercise"]
resting_places = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
steady_ends = exact.schoof_positions("3a", 1e-25)
bed_slopes = np.interp(steady_ends, finest[0].distance, np.gradient(finest[0].bed))
hints = {
    "there are three steady states, but on one the bed deepens inland.": 3,
    "the curve folds, so the history of the ice decides between several.": 1,
}
course.check(resting_places, np.sum(bed_slopes < 0), mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# resting_places = 2  # the middle one of the three is unstable
# ```
#
# </details>

# %% [markdown]
# ## Another sliding law, and a warmer ocean
#
# Weertman's law lets the bed hold any stress, if the ice slides fast enough. But wet sediment gives way at a stress
# that is a share of the weight upon it, and near flotation the water carries nearly all that weight. In icelib a law is
# a plain function. It is compiled into the solver the first time that it runs, which takes some seconds. Any argument
# after its first three is one of the glacier's `parameters`, which can change with no new compilation.

# %%
TILL_FRICTION = 0.5  # the share of the weight at which the sediment gives way, from 0.3 to 1
MELTS = (2.0, 5.0, 10.0)  # m/yr under the deepest ice, once the ocean has warmed; from 0 to 30


def coulomb(speed, friction, height, till_friction):
    """The basal stress (MPa), given the speed (m/yr) and the height above flotation (m)."""
    weight = 900 * 9.8e-6 * height
    return np.minimum(friction * np.cbrt(speed), till_friction * weight)


def warming_to(melts):
    def warming(year, glacier):
        """Melt that rises for a century, and that grows with the depth of the ice's base, down to 500 m."""
        depth = glacier.density_ratio * glacier.thickness
        return glacier.replace(basal_melt=np.array(melts)[:, None] * min(year / 100, 1) * np.minimum(depth / 500, 1))

    return warming


# %% [markdown]
# ### Exercise 12.2 (derive)
#
# Under the Coulomb law the bed gives way only near the grounding line. Up to what height above flotation does it give
# way, where the ice slides at 500 m/yr? The friction is `finest[0].friction`.

# %% tags=["exercise"]
yielding_height = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
heights = np.arange(0, 500, 0.1)
first_held = heights[np.argmax(coulomb(500.0, finest[0].friction, heights, TILL_FRICTION))]
hints = {
    "the sediment gives way at a share of the weight, TILL_FRICTION, and not at all of it.": first_held * TILL_FRICTION,
    "the stresses are in megapascals, so the weight must be too.": first_held * 1e-6,
    "Weertman's stress goes as the cube root of the speed.": first_held * 500 ** (2 / 3),
}
course.check(yielding_height, first_held, within=0.5, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# yielding_height = finest[0].friction * np.cbrt(500) / (TILL_FRICTION * 900 * 9.8e-6)  # the two stresses are equal
# ```
#
# </details>

# %% [markdown]
# A shelf that touches nothing holds nothing back, so melting it would not move the grounding line at all. We give ours
# a bay, 150 km wide, whose walls drag on it. That *buttressing* lets even the softest ice stay on the outer branch.
# Each law first gets its own steady state. Then a *forcing*, which is called once a year, warms the ocean. The
# rates of melt run together, as the members of one ensemble. Add a law of your own to `laws`, and it gets a panel.

# %%
in_a_bay = finest[6].replace(
    stiffness=exact.stiffness_from_rate_factor(rate_factors[0]),
    channel_width=np.where(finest[6].distance > 1300e3, 150e3, np.inf),
    parameters={"till_friction": TILL_FRICTION},
)
laws = {"Weertman": None, "Coulomb": coulomb}
steady = {name: later(in_a_bay.replace(sliding=laws[name]), 10_000) for name in course.with_bar(laws, "Settling")}

figure, panels = plt.subplots(1, len(laws), sharey=True)
for panel, name in zip(panels, course.with_bar(laws, "Warming"), strict=True):
    glacier = steady[name]
    members = glacier.replace(thickness=np.tile(glacier.thickness, (len(MELTS), 1)))
    run = icelib.simulate(members, 3000, save_every=50, time_step=1.0, forcing=warming_to(MELTS))
    for melt, thickness in zip(MELTS, run.thickness, strict=True):
        panel.plot(run.year, grounding_line(glacier, thickness), label=f"{melt:g} m/yr")
    deepening_inland = glacier.distance[np.gradient(glacier.bed) > 0] / 1e3
    panel.axhspan(deepening_inland[0], deepening_inland[-1], color="0.9", label="the bed deepens inland")
    panel.set(xlabel="Year", title=f"{name} (synthetic)")
panels[0].set_ylabel("Grounding line (km)")
panels[0].legend()
plt.show()

# %% [markdown]
# With the first values, under Weertman's law the ice retreats, and slows as it nears a new steady state. Under the
# Coulomb law it retreats farther at every rate of melt. At the highest it reaches the stretch where the bed deepens
# inland, and then speeds up, although the ocean stopped warming long before. **The same ocean ends one ice sheet and
# spares the other.**
#
# ## Could twenty years of data tell the laws apart?
#
# One moment cannot. Whatever stress the Coulomb bed holds today, some friction makes Weertman's law hold the same. The
# laws differ only in how the stress *changes* as the ice thins and speeds up.
#
# So we let the Coulomb glacier be the truth, and observe its last 200 km of grounded ice for twenty years. Then we fit
# the friction under each law, by Gauss-Newton. The *likelihood* of each best fit says how well that law can explain
# the data. We do it in a quiet ocean, and in one that warms at once.

# %%
SURFACE_ERROR = 1.0  # m, from 0.1 to 10
SPEED_ERROR = 10.0  # m/yr, from 1 to 100
SUDDEN_MELT = 10.0  # m/yr, from 0 to 30

whole = steady["Coulomb"]
near = np.abs(whole.distance / 1e3 - grounding_line(whole, whole.thickness) - 100) < 300
truth = whole.replace(
    distance=whole.distance[near],
    inflow_speed=whole.velocity[near][0],
    **{name: getattr(whole, name)[near] for name in ("bed", "thickness", "velocity", "channel_width")},
)
truth = later(truth, 2000)  # the cut disturbs it a little, so it settles again
above_flotation = np.maximum(truth.thickness + truth.bed / truth.density_ratio, 1e-3)
same_stress = coulomb(truth.velocity, truth.friction, above_flotation, TILL_FRICTION) / np.cbrt(truth.velocity)
rivals = {"Coulomb": truth, "Weertman": truth.replace(sliding=None, friction=same_stress)}

seen = np.broadcast_to(truth.is_grounded(truth.thickness), (2, 21, len(truth.distance)))
observer = Observer(truth.distance, seen, [Noise("surface", SURFACE_ERROR), Noise("speed", SPEED_ERROR)])


def problem_for(glacier, melt):
    basis = Basis("friction", glacier.distance, np.log(glacier.friction), 40, logarithmic=True)
    prior = GaussianPrior.smooth(basis, 0.2, 30e3)
    return Problem(glacier.replace(basal_melt=melt), np.arange(21), basis, prior, observer, synthetic=True)


def best_log_likelihood(problem, observations):
    best = problem.gaussian_prior.factor @ run_gauss_newton(problem, observations).mean
    return problem.log_likelihood(problem.from_rows(best[None]), observations)[0]


def evidence_for_coulomb(melt, seed):
    """By how much the logarithm of the likelihood is higher under the true law."""
    problems = {name: problem_for(glacier, melt) for name, glacier in rivals.items()}
    true_values = problems["Coulomb"].run(np.zeros((1, 1, 40))).observations[0]
    observations = problems["Coulomb"].observer.observe(true_values, np.random.default_rng(seed))
    right, wrong = (best_log_likelihood(problem, observations) for problem in problems.values())
    return right - wrong


oceans = {"A quiet ocean": 0.0, f"A melt of {SUDDEN_MELT:g} m/yr": SUDDEN_MELT}
evidence = pd.DataFrame(index=oceans, columns=pd.RangeIndex(3, name="Noise's seed"), dtype=float)
for seed in course.with_bar(evidence.columns, "Fitting"):
    evidence[seed] = [evidence_for_coulomb(melt, seed) for melt in oceans.values()]

quiet, warm = evidence.median(axis=1)
print(f"The median evidence for the true law is {quiet:,.0f} in the quiet ocean, and {warm:,.0f} under melt.")
if warm < 10:
    print("These data cannot tell the laws apart. Try more melt, or nodes close enough to see the bed give way.")
evidence.round(1)

# %% [markdown]
# By the usual rule a difference over 10 is strong evidence. With the first values, on nodes 2 km apart, even the quiet
# ocean passes it. Do not believe that. A steady glacier cannot tell the laws apart at all, so this remnant only
# measures how far ours is from steady, and how well the rival's friction matches on the grid. Thousands of precise data
# turn any small flaw into "evidence". Under melt the difference is thousands of times larger: **a glacier shows its
# sliding law when it is pushed.** This test is also kind, since it knows the bed and the melt exactly, and its errors
# are independent. With a real glacier an unknown melt could take much of the blame.

# %% [markdown]
# ## A number of the law
#
# Suppose that we trust the Coulomb law, but do not know at what share of the weight the sediment gives way. A parameter
# can be an unknown, just as a field can. We guess half as much again as the truth, give that guess a wide prior, and
# infer it together with the friction, from the glacier under melt.

# %%
pushed = problem_for(truth, SUDDEN_MELT)
data = pushed.observer.observe(pushed.run(np.zeros((1, 1, 40))).observations[0], np.random.default_rng(0))
guess = pushed.replace(glacier=pushed.glacier.replace(till_friction=1.5 * TILL_FRICTION))
inferred = icelib.estimate(guess.with_unknown("till_friction", spread=0.4), data, "gauss_newton")

low, mean, high = scores.describe(inferred.till_friction).values
print(f"The prior's median is {1.5 * TILL_FRICTION:.3f}, and the truth is {TILL_FRICTION:.3f}.")
print(f"The posterior's mean is {mean:.3f}, and its 95 % interval runs from {low:.3f} to {high:.3f}.")

# %% [markdown]
# With the first values the data fix this number to a few parts in a thousand, and find the truth from a poor guess.
# That is again because the test is kind: the melt and the bed are known, and the model is perfect.

# %% [markdown]
# ### Exercise 12.3 (an open question)
#
# Is there a point of no return? Write a forcing that warms the ocean and later cools it again, and find the last year
# in which cooling still saves the Coulomb ice sheet. Could the surface and the speed have warned of that year?

# %% [markdown]
# ## What we found
#
# A marine ice sheet collapses when its grounding line is pushed onto a bed that deepens inland. How hard a push that
# takes depends on the sliding law, which a steady glacier does not reveal, and a model sees the collapse only if its
# grid is fine enough.

# %% [markdown]
# ## Further reading
#
# - Schoof (2007), *Ice sheet grounding line dynamics: steady states, stability, and hysteresis*, for the curve.
# - Pattyn et al. (2012), *Results of the Marine Ice Sheet Model Intercomparison Project, MISMIP*, for the experiment.
# - Tsai, Stewart and Thompson (2015), *Marine ice-sheet profiles and stability under Coulomb basal conditions*.
#
# Back: [What are observations worth?](11_observations.ipynb). Next:
# [The paper's method on your own glacier](13_own_glacier.ipynb). Terms: [the glossary](../docs/glossary.md).
