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
# # 8. One network for any glacier
#
# **How can a network that has never seen a real glacier find the bed of one?** The network of
# [notebook 3](03_training.ipynb) knew a single ice sheet, on a single grid, with its gaps in fixed places. For another
# glacier it would have to be trained again. The one that `infer` uses was trained once, for every glacier. We look at
# the world that it learned from, at the physics that it found there, and at how its answer changes with what you give
# it. All glaciers here are *synthetic*; the results page has its scores on real radar.
#
# **You will be able to** find a bed from the flux in three lines, say what the shipped network adds to that, and
# estimate what another pick is worth.
#
# **You need** [the tour](00_tour.ipynb), and the idea of [notebook 3](03_training.ipynb).
#
# Run time: under a minute, with no training and no download.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icelib
from icelib import course, datasets, plots, scores

plots.use_style()

# %% [markdown]
# ## A world of glaciers
#
# A network trained on simulations gives the posterior *under the prior that made them*. So to serve every glacier, the
# prior must be over glaciers: thick and thin, fast and slow, ending on land, at a cliff or in a shelf. Most of what we
# believe about real ice goes into this simulator. The rest is in the network's inputs, which include a guess of the bed
# from the flux; we come to that below.
#
# Each glacier begins as a random outline, with a rough bed, a patchy friction, a stiffness, a law of sliding, margins
# that drag, and a flow band that widens and narrows. The solver of [notebook 1](01_ssa_model.ipynb) then runs it until
# its surface and speed have settled over that bed. Here are three, as `infer` sees them.

# %%
world = [glacier for glacier in datasets.world_flowlines(6, seed=7) if glacier.surface.notnull().all()][:3]
plots.world(world)

# %% [markdown]
# Read the axes: the three differ greatly in size and in speed. Each column shows the true bed in brown, the picks as
# dots, and the surface and the speed that a table would hold. Look for places where a step in the surface, or a rise in
# the speed, sits over a high in the bed. There are some, and there are also bumps with nothing under them.
#
# That is deliberate. A flowline model is too tidy. In it every wiggle of the surface has a cause on the line, and a
# network trained on that would read the bed from the wiggles with great confidence, and be wrong on real ice. So each
# time a glacier is used, we spoil it in a new way. We add bumps that come from beside the line, and relief that the ice
# does not feel. We blur the maps, bias the speed, let the width drift, and scatter the picks. The network is never told
# how much of each it got. It has to judge that from the table, as it must in real life.
#
# How do we know that the world is wide enough? We set the ranges of its sizes, speeds, slopes and errors beside those
# of real lines, so those lines are no untouched test. But no real bed was ever a training example. That matters because
# real beds with good radar are few, and a network trained on them would learn those few by heart. Simulations are as
# many as we like, and when the network fails on a real line, the cure is to ask what the world lacks.
#
# One network can serve all sizes because it measures the line in ice thicknesses, with two or three nodes to each, and
# works with ratios. A valley glacier then looks much like a small ice stream. And it is built of convolutions, so the
# line may have any length.
#
# ## Why the flux carries the bed
#
# What is there to learn? Mostly one thing. The volume of ice that passes each year through a flow band of width $W$ is
#
# $$Q = W u h.$$
#
# Snow and thinning change $Q$ only slowly along the line, since in one kilometre they add little to what is already
# passing. The thickness $h$, however, changes with every bump in the bed. So the speed and the width must make up for
# it, and those we can see. At a pick we know $h$, and so $Q$. Between the picks we can join up the smooth $Q$, in place
# of the rough bed, and divide by $Wu$ to get the thickness back.

# %%
line = datasets.example_flowline()
line = line.sel(distance=slice(None, scores.end_of(line.grounded > 0)))
surface, speed = line.surface.mean("year"), line.speed.mean("year")
thickness = surface - line.bed_reference


def draw(profiles, label, title):
    _, panel = plt.subplots()
    for name, values in profiles.items():
        panel.plot(values.distance / 1e3, values, linewidth=1, label=name)
    panel.set(xlabel="Distance (km)", ylabel=label, title=title)
    panel.legend()
    plt.show()


relative = {"thickness": thickness, "flux": line.width * speed * thickness}
relative = {name: values / values.rolling(distance=41, center=True).mean() for name, values in relative.items()}
draw(relative, "Over its own 20 km mean", "The flux is smoother than the thickness (synthetic)")

# %% [markdown]
# ### Exercise 8.1 (derive)
#
# At a pick the ice is 1000 m thick and flows at 100 m/yr, in a band 10 km wide. Downstream it flows at 250 m/yr, and
# the band is 8 km wide. With no snow and no thinning between, how thick is it there?

# %% tags=["exercise"]
downstream_thickness = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
hints = {
    "that leaves out the width. The same ice passes through a narrower band.": 400,
    "the ratio of the widths is upside down. A narrower band needs thicker ice.": 320,
}
course.check(downstream_thickness, 500, within=1.0, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# downstream_thickness = 10e3 * 100 * 1000 / (8e3 * 250)
# ```
#
# </details>

# %% [markdown]
# The thickness swings by several per cent about its running mean, in waves that are ten or twenty kilometres long. The
# flux does not follow those waves. What it has is a fine jitter, which is the noise in the speed. Now we use the picks
# alone, and never the true bed. We join the logarithm of the flux, so that it stays positive.

# %%
picked = line.bed.notnull().values


def joined(values):
    return values.copy(data=np.interp(line.distance, line.distance[picked], values[picked]))


section = line.width * speed
from_flux = surface - np.exp(joined(np.log(section * (surface - line.bed)))) / section
beds = {"truth": line.bed_reference, "picks interpolated": joined(line.bed), "flux interpolated": from_flux}
draw(beds, "Bed (m)", "Two ways between the picks (synthetic)")

# %%
result = icelib.infer(line)
ours = np.sqrt(((from_flux - line.bed_reference)[~picked] ** 2).mean())
print(f"Our flux gives an RMSE of {ours:.1f} m.")
scores.readable(icelib.score(result, line)).loc["Bed (m)"]

# %% [markdown]
# Three lines of arithmetic find hills that lie wholly between two picks, and our RMSE is that of icelib's baseline. It
# has two faults. Every error in the speed goes straight into the bed: one per cent of two kilometres is 20 m. And it
# has no idea how wrong it is.
#
# The network is given this guess among its inputs, with the surface's slope at several scales. It is also told how well
# each of them predicted the step from one pick to the next. If the flux is steady from pick to pick, it can be trusted
# between them. If it jumps about, the speed or the width is poor, and the network leans on the surface and on the picks
# instead. It also smooths away the jitter, since it has learned that ice cannot feel bumps much shorter than its own
# thickness.

# %% [markdown]
# ### Exercise 8.2 (predict, then write)
#
# Many tables have no width. Repeat our three lines without it, so that the flux is $uh$, and give the RMSE at the rows
# that are not picks. Before you run it, guess whether it will still beat the picks interpolated. The check asks
# icelib's baseline.

# %% tags=["exercise"]
rmse = None  # m

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
bare = icelib.score(result.drop_vars("observed_width"), line)
bare = bare.query("quantity == 'bed' and region == 'grounded' and metric == 'rmse'").set_index("method").value
hints = {
    "that is the error with the width. Leave it out of both the flux and the division.": ours,
    "that is the error of the picks interpolated. Join the flux.": bare["bed_interpolation"],
}
course.check(rmse, bare["flux_interpolation"], within=0.2, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# guess = surface - np.exp(joined(np.log(speed * (surface - line.bed)))) / speed
# rmse = np.sqrt(((guess - line.bed_reference)[~picked] ** 2).mean())
# ```
#
# </details>

# %% [markdown]
# ## What it outputs
#
# For each node the network gives a centre, a scale and a skew for the logarithms of the thickness and the friction. It
# also says how each node's error depends on those inland of it, so that a draw is a plausible bed and not a cloud of
# separate points. Three steps follow that need no learning. The draws are widened as far as the table's own picks
# demand, when each is left out in turn. Each draw is held between the surface and the depth at which grounded ice would
# float. Then its friction is nudged until the solver gives the observed speed to within 5 %. We can check that.

# %%
flowing = icelib.simulate(icelib.as_glacier(result.isel(member=slice(32))), years=0).velocity.isel(year=0)
speeds = {"observed": speed, "one draw, solved": flowing[0], "another": flowing[1]}
draw(speeds, "Speed (m/yr)", "Draws put back into the solver (synthetic)")
misses = abs(flowing.interp(distance=speed.distance) / speed - 1)
print(f"The median miss is {misses.median():.1%}, and one in twenty is over {misses.quantile(0.95):.1%}.")

# %% [markdown]
# The curves lie near each other, although the two draws have different beds and different frictions. In places they
# miss by several times this table's noise of 1 %, so the data could tell them from the truth. The fit is loose on
# purpose: a real line also feels forces from its sides, and a draw that matched every wiggle of its speed would be
# claiming too much.
#
# ## Adding and removing picks
#
# A radar flight is expensive, so it is useful to know what one buys. We take a number of evenly spaced picks from the
# true bed, with errors of 20 m, and infer again. The network was trained with every number of picks, down to none.

# %% tags=["warns"]
errors = np.random.default_rng(0).normal(0, 20, len(line.distance))


def with_picks(count, use_width):
    rows = ((np.arange(count) + 0.5) * len(line.distance) / max(count, 1)).astype(int)
    table = line.assign(bed=(line.bed_reference + errors).where(np.isin(np.arange(len(errors)), rows)))
    table = table if use_width else table.drop_vars("width")
    return icelib.infer(table, draws=200), table


def summary(count, use_width):
    bed = with_picks(count, use_width)[0].bed
    error = np.sqrt(((bed.mean("member") - line.bed_reference) ** 2).mean())
    return f"{error:.0f}, claiming {np.sqrt(bed.var('member').mean()):.0f}"


columns = {"RMSE with the width (m)": True, "Without it": False}
counts = pd.Index([0, 2, 5, 12, 30], name="Picks")
pd.DataFrame({name: [summary(count, used) for count in counts] for name, used in columns.items()}, counts)

# %% [markdown]
# When run, `infer` warns that with no picks the depth rests on the prior, and that with a few and no width joining them
# can do better. Each cell gives the real error, and the standard deviation that the network claimed. With no picks it
# can only guess the thickness from the slope and the speed, and it says so. The first few picks help most, because they
# fix the level of the flux. After that each buys less, until the error nears that of the picks themselves. The width
# matters most when the picks are few, since without it a rise in the speed may mean either thinner ice or a narrower
# band.
#
# Here it claims much more uncertainty than it needs, above all with few picks. That is on purpose. Real beds stray
# farther than simulated ones, so `infer` starts wide, and narrows only as the picks bear it out. The results page
# checks that on real radar. In a running notebook, move the slider and watch the band pinch at each new pick.

# %% tags=["interactive"]
from icelib.plots import explore

explore.picks(with_picks, most=30)

# %% [markdown]
# ### Exercise 8.3 (an open question)
#
# Can you fool the network? Spoil `line` in a way that its world lacks, such as a speed from another decade or a seam in
# the surface. Find a fault that makes the intervals wrong while no check warns. How would you add it to the world?

# %% [markdown]
# ## What we found
#
# The bed between the picks is written in the flux, and more faintly in the slope. A network can learn how far to trust
# each from simulations alone, provided that they are as untidy as the real world. Its intervals are honest for glaciers
# like those of its world, and only as honest elsewhere as that world is wide. `infer` warns when a line falls outside
# it, and `icelib pretrain` makes the network again, should you wish to change the world.

# %% [markdown]
# ## Further reading
#
# - OGGM's [bed inversion](https://github.com/OGGM/oggm/blob/028df70/docs/inversion.rst), which finds the thickness from
#   the flux with no radar.
# - The [sbi toolkit](https://sbi-dev.github.io/sbi/v0.23.0), for other ways of learning a posterior from simulations.
# - [Tools for real glaciers](../docs/real-glaciers.md), with their limits.
#
# Back: [Your own flowline](07_your_flowline.ipynb). Next: [A forced model of Thwaites](09_forced_model.ipynb). Terms:
# [the glossary](../docs/glossary.md).
