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
# # 13. The paper's method on your own glacier
#
# **Does the paper's method work on my table, and how would I know if it did not?** `icelib.flowline_problem` turns a
# table into a problem, and `icelib.estimate` draws from its posterior and then checks itself. We start from the paper's
# own assumptions, see whether the checks reject them, and change one at a time. The first line is the one that
# [notebook 5](05_thwaites_data.ipynb) regrids, with its real radar, so this runs from the products to a posterior.
#
# **You will be able to** pose your own table as a problem, read the checks of `estimate`, and mend the assumptions that
# they reject.
#
# **You need** notebooks [6](06_thwaites_inference.ipynb) and [7](07_your_flowline.ipynb).
#
# Run time: about 2 minutes. Without the real data, which `icelib data --download` fetches, the glacier is *synthetic*.
# What the cells print is about your table. The text describes Thwaites wherever it says so.

# %%
import warnings

import numpy as np
import pandas as pd

import icelib
from icelib import course, datasets, plots, scores

pd.set_option("display.max_colwidth", None)
plots.use_style()
is_test = course.preset().name == "smoke"  # a test run only shows that the cells work

TABLE = None  # the path of your table, with three picks of the bed or more, or None for Thwaites

# %% [markdown]
# ## The table
#
# `build_flowline` does in one call what notebook 5 did by hand. One snapshot is enough, so of a table with several
# years we keep the last. We hide every other pick of the radar, to have something to test the answer against. A table
# that has a `bed_reference` keeps all its picks.

# %% tags=["warns"]
if TABLE is not None:
    whole = icelib.read_flowline(TABLE)
elif datasets.downloaded(*datasets.MAPS["thwaites"]):
    layers = datasets.map_layers("thwaites")
    whole = icelib.build_flowline(datasets.START, **layers, spacing=500, pick_radius=1500).assign_attrs(
        title="Thwaites"
    )
else:
    whole = datasets.example_flowline()

line = whole.drop_vars("thickness", errors="ignore")
for quantity in ("surface", "speed"):
    if "year" in line[quantity].dims:
        line[quantity] = line[quantity].dropna("year", how="all").isel(year=-1, drop=True)
line = line.drop_dims("year", errors="ignore")
if "bed_reference" not in line:
    is_given = line.bed.notnull().cumsum() % 2 == 1
    line = line.assign(bed=line.bed.where(is_given), bed_reference=line.bed)
plots.flowline(line)

# %% [markdown]
# ## The paper's assumptions
#
# The paper takes the flow band to have parallel sides, the friction to be about 0.02 everywhere, and the data to have
# only the satellites' errors. Its glaciers run for five years from the observed surface before they are compared with
# it. Each of these is an argument. To try many settings quickly we use the ensemble smoother, which needs no training.

# %% tags=["warns"]
papers = {
    "traced_width": False,
    "force_balance": False,
    "model_error": False,
    "flow_band": False,
    "surface_relief": False,
    "stiffness": 0.6,
    "warm_up": 5,
}
first = icelib.estimate(*icelib.flowline_problem(line, **papers), "smoother", preset="smoke")
course.checks(first)

# %% [markdown]
# On Thwaites the checks fail, and their warnings are the lesson. `estimate` asks three things. Could the prior have
# made these data? It runs the prior some hundreds of times, and sees whether the data stand out. Do the draws fit the
# data? It runs them forward, adds the errors, and counts how many of the data their intervals hold. And did the method
# work? The figure shows the second of these.

# %%
plots.predictions(first)

# %% [markdown]
# Crosses are data that the draws cannot explain, and Thwaites has many. **Draws that fail these checks are a posterior
# of some other glacier**, and their intervals mean nothing for ours.
#
# ## One change at a time
#
# The paper saw this too. Its cure is a *discrepancy*: it subtracts from the data a smooth curve through their misfit to
# the prior. We try that, and then leave it and mend the assumptions themselves. From the third row on, each row keeps
# the changes of those above it.

# %%
changes = {
    "The traced width": {"traced_width": True},
    "Friction that holds the driving stress": {"force_balance": True},
    "Errors for what a line cannot see": {"model_error": True},
    "The width as an unknown": {"flow_band": True},
}
variants = {"The paper's": papers, "With its discrepancy instead": papers | {"discrepancy": True}}
settings = papers
for name, change in changes.items():
    variants[name] = settings = settings | change


def bed_scores(draws, line):
    """The RMSE (m) and the coverage of each method's bed, at the rows that were hidden."""
    table = icelib.score(draws, line).query("quantity == 'bed' and region == 'grounded'")
    return table.set_index(["method", "metric"]).value


def verdict(line, settings):
    with warnings.catch_warnings(action="ignore"):  # the table shows what they say
        try:
            draws = icelib.estimate(*icelib.flowline_problem(line, **settings), "smoother", preset="smoke")
        except RuntimeError:
            return {"Checks failed": "the smoother diverged"}
    failed = [
        name.removeprefix("passed_") for name, value in draws.attrs.items() if name.startswith("passed_") and not value
    ]
    return {
        "Checks failed": ", ".join(failed),
        "Speed missed by (%)": round(100 * draws.attrs["speed_misfit"]),
        "Bed's error (m)": round(bed_scores(draws, line)["smoother", "rmse"]),
        "Its coverage": round(bed_scores(draws, line)["smoother", "coverage95"], 2),
    }


verdicts = pd.DataFrame({name: verdict(line, variants[name]) for name in course.with_bar(variants, "Variants")}).T
passing = verdicts.index[verdicts["Checks failed"] == ""]
print(f"On this table every check is passed by: {'; '.join(passing) or 'none of the variants'}.")
verdicts

# %% [markdown]
# On Thwaites the discrepancy passes the checks, because it moves the data to the prior, but its draws miss the real
# speed badly. Of the other changes, two matter to the checks. A friction that holds the driving stress lets the prior
# make such a glacier. Honest errors let the draws fit it. A flowline feels neither its margins nor the flow across it,
# so it cannot follow a surface to half a metre, however well that was measured. The bed's error rests on few hidden
# picks there, so small differences in that column are chance.

# %% [markdown]
# ### Exercise 13.1 (derive)
#
# A prior of the friction is only as good as its centre. Work out by hand the friction at which the bed alone holds a
# driving stress of 50 kPa, under ice that slides at 1000 m/yr. Use Weertman's law, in MPa and years.

# %% tags=["exercise"]
balancing_friction = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
hints = {
    "the stress must be in megapascals.": 5,
    "Weertman's stress goes as the cube root of the speed.": 0.05 / 1000,
}
course.check(balancing_friction, 0.005, within=0.0001, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# balancing_friction = 0.05 / 1000 ** (1 / 3)  # a quarter of the paper's 0.02, at which this ice would hardly move
# ```
#
# </details>

# %% [markdown]
# ## The network finds the bed
#
# Those changes are all defaults of `flowline_problem`. We keep the paper's kriged prior of the bed, which knows only
# the picks. What comes back is an ordinary problem, which `replace` and `with_unknown` can change further, and which
# any method can take. Now we use the paper's: simulate some thousands of such glaciers, train a network on them, show
# it the data, and fit each draw's friction and width to its bed.

# %%
problem, observations = icelib.flowline_problem(line, surface_relief=False)
problem

# %% tags=["warns"]
draws = icelib.estimate(problem, observations, "npi", preset="smoke" if is_test else None)
plots.section(draws, line)

# %%
course.checks(draws)

# %% [markdown]
# The draws are on the table's own rows, so they are scored and drawn just as those of `infer` are. We set them beside
# the prior alone, beside `infer`, and beside the plain guesses. We add the default problem too, whose prior of the bed
# is `infer`'s answer.

# %% tags=["warns"]
results = {
    "The prior": icelib.estimate(problem, observations, "prior", checks=False),
    "This network": draws,
    "infer": icelib.infer(line),
    "The default problem": icelib.estimate(*icelib.flowline_problem(line), "gauss_newton"),
}
summary = {}
for name, result in results.items():
    own = bed_scores(result, line)[result.attrs.get("method", "npi")]
    summary[name] = own["rmse"], own["coverage95"], 100 * result.attrs["speed_misfit"]
for method in ("bed_interpolation", "kriging", "flux_interpolation"):
    summary[scores.METHOD_NAMES[method]] = (
        bed_scores(draws, line)[method].reindex(["rmse", "coverage95", "none"]).values
    )
ranking = pd.DataFrame(summary, ["Bed's error (m)", "Its coverage", "Speed missed by (%)"]).T
hidden = int((line.bed_reference.notnull() & line.bed.isnull() & draws.grounded).sum())
print(f"At the {hidden} hidden rows on grounded ice, the least error is that of: {ranking.iloc[:, 0].idxmin()}.")
ranking.round(2)

# %% [markdown]
# One line cannot rank these, least of all one with a handful of hidden picks, as Thwaites has; [seven lines of dense
# radar](../docs/results.md#does-it-find-real-beds-along-a-line) can do better. On Thwaites the prior's glaciers miss
# the speed widely, and the fitted draws all follow it. The default problem's bed is nearly `infer`'s, as it should be:
# its prior has used the flux already.

# %% [markdown]
# ### Exercise 13.2 (write)
#
# How much did the network add to its prior? From `results`, give the mean standard deviation of the network's bed on
# grounded ice, as a share of the prior's.

# %% tags=["exercise"]
share_of_the_prior = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
before, after = (results[name].bed.values[:, draws.grounded.values] for name in ("The prior", "This network"))
kept = np.nanstd(after, axis=0).mean() / np.nanstd(before, axis=0).mean()
hints = {
    "give a share, and not a percentage.": 100 * kept,
    "that is the share that the network took away.": 1 - kept,
}
course.check(share_of_the_prior, kept, within=0.01, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# spreads = {name: result.bed.std("member").where(draws.grounded).mean() for name, result in results.items()}
# share_of_the_prior = spreads["This network"] / spreads["The prior"]
# ```
#
# </details>

# %% [markdown]
# ### Exercise 13.3 (an open question)
#
# Passing the checks shows only that a model could be right. Find two sliding laws that both pass on this line, and that
# lose very different amounts of ice when their draws are run on. Which new observation would reject one?

# %% [markdown]
# ## When to use this, and when `infer`
#
# Use `icelib.infer` when you want the bed and the friction of an ordinary line. It takes seconds, needs no picks, tests
# itself on the picks that you have, and its draws flow at the observed speed.
#
# Use `flowline_problem` and `estimate` when the assumptions are what you study: your own prior, sliding law, forcing,
# model or method. Keep the default prior of the bed, unless the paper's way to it is your subject. Everything is open
# and can be changed, and the checks say when a change no longer fits the data. Passing them shows only that the model
# *could* be right.

# %% [markdown]
# ## Further reading
#
# - Vu, Zammit-Mangion, Gunawan, McCormack and Cressie, [the paper](https://arxiv.org/abs/2512.09561), section 5.
# - [The method](../docs/method.md), for each check and each default.
#
# Back: [When does a marine ice sheet collapse?](12_collapse.ipynb). Terms: [the glossary](../docs/glossary.md).
