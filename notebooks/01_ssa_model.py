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
# # 1. The shallow-shelf model
#
# **What sets the speed of a marine ice sheet, and what makes it retreat?** Every method in this course learns by asking
# a model "what would we see, if the bed were like this?" So we begin with that model. We derive it, write a small
# solver for it, and use icelib's to watch an ice sheet lose its footing. Every glacier here is *synthetic*.
#
# **You will be able to** name the three forces on a column of ice, solve for its speed, test a solver against an exact
# answer, and explain why a bed that deepens inland is unstable.
#
# **You need** derivatives, and NumPy's arrays. [The tour](00_tour.ipynb) helps, and no glaciology is assumed.
#
# Run time: under a minute, most of it spent compiling the solver, which happens once. There is nothing to download.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_banded

import icelib
from icelib import course, plots, scores

plots.use_style()
plots.diagrams.ice_sheet()

# %% [markdown]
# The sketch, after Figure 1 of Vu et al., follows one line of flow from the interior to the sea. Snow adds ice at the
# top. The ice spreads under its own weight, slides over the bed, comes afloat at the grounding line, and is lost by
# melting and by breaking off at the calving front. An ice sheet is called *marine* when its bed lies below the sea, as
# most of West Antarctica's does.
#
# ## The balance of forces
#
# Ice is a very stiff fluid. It accelerates so little that the forces on every column of it balance at all times. Three
# forces matter.
#
# **The weight pushes.** Under a sloping surface, the pressure on the uphill side of a column is greater than on its
# downhill side. For ice of density $\rho_i$ and thickness $h$, under a surface $z$, the net push on each square metre
# of bed is the *driving stress* $-\rho_i g h\,\partial z/\partial s$, where $s$ is the distance along the line. It is
# the slope of the surface that counts, so ice can flow up a bed that rises.
#
# **The bed holds back.** We take the basal stress to be $c\,u^{1/3}$ for ice sliding at speed $u$. The *friction* $c$
# sums up all that we do not know of the bed: rock or mud, wet or frozen. It vanishes where the ice floats.
#
# **The neighbours pull.** Stretching ice takes force. Laboratory tests show that the rate of stretching grows as the
# cube of the stress, which is Glen's law. So the tension through the whole column is $2Bh\,(\partial u/\partial
# s)^{1/3}$, where $B$ is the *stiffness*. Cold ice is stiffer. A column is moved by the difference between the tensions
# on its two sides.
#
# Together they give the *shallow-shelf approximation*:
#
# $$\frac{\partial}{\partial s}\left(2Bh\,\left|\frac{\partial u}{\partial s}\right|^{-2/3}
#   \frac{\partial u}{\partial s}\right) - c\,\left|u\right|^{-2/3}u = \rho_i g h\,\frac{\partial z}{\partial s}.$$
#
# It assumes that the ice moves at nearly one speed from top to bottom, as fast, sliding ice does. It has no time in it:
# given the shape today, it gives the speed today.

# %% [markdown]
# ### Exercise 1.1 (predict)
#
# A slab of even thickness slides down an even slope, so it does not stretch. Its friction is then halved. By what
# factor does its speed change? Answer from the equation. The check runs the solver.

# %% tags=["exercise"]
speed_factor = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
along = np.linspace(0, 1000e3, 101)
slab = icelib.Glacier(along, 6000 - 0.005 * along, 1000.0, 0.02, buttressing=1.0)
slow, fast = (icelib.simulate(slab.replace(friction=value), 0).velocity[0, 50] for value in (0.02, 0.01))
hints = {
    "that would hold if the stress were proportional to the speed. It goes as its cube root.": 2,
    "the stress goes as the cube root of the speed, so the speed goes as a cube.": 2 ** (1 / 3),
    "less friction lets the ice go faster.": 1 / 8,
}
course.check(speed_factor, fast / slow, within=0.3, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# speed_factor = 2**3  # the bed must hold the same stress, so the cube root of the speed doubles
# ```
#
# </details>

# %% [markdown]
# ## A solver in twenty lines
#
# Put nodes $\Delta s$ apart, and let node $i$ stand for the column of ice around it. The forces on that column are the
# tension $T$ on each of its two sides, the drag of the bed, and the push of its weight:
#
# $$T_{i+1/2} - T_{i-1/2} - d_i\,u_i = \rho_i g h_i\,(z_{i+1/2} - z_{i-1/2}), \qquad
#   T_{i+1/2} = k_{i+1/2}\,(u_{i+1} - u_i).$$
#
# A half index means the mean of the two nodes beside it. The awkward powers of $-2/3$ are now inside two factors:
#
# $$k_{i+1/2} = \frac{2B\,h_{i+1/2}}{\Delta s}\left|\frac{u_{i+1} - u_i}{\Delta s}\right|^{-2/3}, \qquad
#   d_i = c_i\,|u_i|^{-2/3}\,\Delta s.$$
#
# Freeze both at a guess of $u$, and what is left is a chain of springs. Each $k$ joins two nodes, and each $d$ ties a
# grounded node to the bed. In the code they are `springs` and `drag`, and the right side, with its sign turned, is
# `pushes`. That is a linear system. We solve it, use the answer as the next guess, and repeat. This is *Picard
# iteration*.
#
# The law of sliding is an argument, `basal_stress`, so that you can replace it. The first node moves at a given speed.
# At the front, the tension equals the push of the ice less the push of the sea.


# %%
def picard_step(glacier, thickness, speed, basal_stress):
    """A better guess at the speed (m/yr) of ice of this thickness (m)."""
    spacing, surface = glacier.spacing, glacier.surface_of(thickness)
    weight = glacier.ice_density * glacier.gravity * 1e-6  # MPa/m

    between = (surface[1:] + surface[:-1]) / 2
    pushes = -weight * thickness * np.diff(np.concatenate([surface[:1], between, surface[-1:]]))
    pushes[-1] += weight * surface[-1] * thickness[-1] / 2  # the front is afloat

    stretching = np.abs(np.diff(speed)) / spacing + 1e-9  # never quite zero, since we divide by it
    springs = glacier.stiffness * (thickness[1:] + thickness[:-1]) * stretching ** (-2 / 3) / spacing
    sliding = np.abs(speed) + 1e-3
    drag = glacier.is_grounded(thickness) * basal_stress(sliding) / sliding * spacing

    # A spring joins only neighbours, so the matrix has three diagonals.
    above, below = np.append(0, -springs), np.append(-springs, 0)
    diagonal = drag - above - below
    diagonal[0], above[1], pushes[0] = 1, 0, glacier.inflow_speed
    return solve_banded((1, 1), np.array([above, diagonal, below]), pushes)


# %% [markdown]
# We try it first on a floating shelf, which has no friction and whose exact speed is known.

# %%
shelf = course.van_der_veen_shelf(101)
solved = icelib.simulate(shelf, years=0, precision="float64").velocity[0].values

guess = shelf.inflow_speed + np.linspace(0, 100, len(solved))
for iteration in range(1, 41):
    guess = picard_step(shelf, shelf.thickness, guess, basal_stress=np.zeros_like)
    if iteration in (1, 5, 10, 20, 40):
        print(f"After {iteration:2} iterations we differ from icelib by {np.abs(guess - solved).max():.3g} m/yr.")

# %% [markdown]
# Each iteration cuts the error to about two thirds, so a few dozen are enough. icelib solves the same equations. It is
# faster because it is compiled, and because it works on many glaciers at once.
#
# Two programs that agree may share a mistake, so we also compare with the exact speed. Our differences are centred,
# which makes the error proportional to the square of the spacing. Halving the spacing should quarter it.

# %%
for nodes in (51, 101, 201, 401):
    exact = course.van_der_veen_shelf(nodes)
    found = icelib.simulate(exact.replace(velocity=100.0), years=0, precision="float64").velocity
    print(f"{exact.spacing:5.0f} m spacing: error {np.abs(found - exact.velocity).max().item():.4f} m/yr")

# %% [markdown]
# It does. This is a much sharper test than looking right: almost any slip in the code would spoil the rate.

# %% [markdown]
# ### Exercise 1.2 (derive)
#
# On a free shelf, the tension at every point equals the push of the ice less that of the sea, $\tfrac12 \rho_i g h z$,
# just as it does at the front. Set that equal to $2Bh\,(\partial u/\partial s)^{1/3}$, and compute the rate of
# stretching at each node of `shelf`. You have `shelf.thickness`, `shelf.surface_of`, `shelf.stiffness`,
# `shelf.ice_density` and `shelf.gravity`; mind the megapascals. The check compares it with the slope of the solver's
# speed, away from the inflow.

# %% tags=["exercise"]
stretching = None  # 1/yr, at each node

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
slopes = np.gradient(solved, shelf.spacing)
away_from_the_ends = slopes.copy()
away_from_the_ends[:10] = away_from_the_ends[-1] = np.nan  # differences are poor there
hints = {
    "that is the cube root of the rate. Cube it.": np.cbrt(slopes),
    "the weight is in pascals, and the stiffness in megapascals.": 1e18 * slopes,
    "one of the two factors of 2 is missing inside the cube.": 8 * slopes,
    "z is the height of the surface above the sea, and not the thickness.": slopes / (1 - shelf.density_ratio) ** 3,
}
course.check(stretching, away_from_the_ends, within=0.02 * slopes[10], mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# weight = shelf.ice_density * shelf.gravity * 1e-6
# stretching = (weight * shelf.surface_of(shelf.thickness) / (4 * shelf.stiffness)) ** 3
# ```
#
# </details>

# %% [markdown]
# ## The balance of mass
#
# Time comes in through a second equation. The *flux* $uh$ is the volume of ice that passes a point each year, for each
# metre of width. Where more flux leaves a stretch than enters it, the ice thins, unless snow $a$ makes up the
# difference. Melt $m$ takes ice from under the shelf:
#
# $$\frac{\partial h}{\partial t} + \frac{\partial (uh)}{\partial s} = a - m.$$
#
# The model alternates between the two equations. It finds the speed from the shape, moves the ice for a week or less,
# and finds the speed again. To get a plausible glacier we start from a wedge of ice on a rough bed, and run until
# nothing changes any more. That is called a *spin-up*, and it takes thousands of model years.

# %%
steady = icelib.spin_up(course.synthetic_glacier(nodes=801), tolerance=0.002)
plots.evolution(icelib.simulate(steady, years=0), "A steady marine ice sheet (synthetic)")

# %% [markdown]
# The surface has the rounded shape of a real ice sheet. Inland, a gentle slope is enough, because the ice is thick and
# has little flux to carry. Toward the coast it must carry all the snow that fell upstream through a thinner column, so
# it steepens and speeds up. Past the dotted grounding line nothing holds it but its own stiffness, and it spreads into
# a thin, nearly flat shelf.
#
# A steady state offers another check. The flux past the front must equal all the snow that falls on the line.

# %%
flux = steady.velocity * steady.thickness
print(f"Flux at the front: {flux[-1]:,.0f} m²/yr. Snowfall: {steady.accumulation * steady.distance[-1]:,.0f} m²/yr.")

# %% [markdown]
# ### Exercise 1.3 (write)
#
# The same holds at every point. Use it to find the speed at node 200 of `steady`, from `steady.accumulation`,
# `steady.distance` and `steady.thickness` alone. This *balance velocity* needs no forces at all.

# %% tags=["exercise"]
balance_velocity = None  # m/yr

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
solvers = steady.velocity[200]
hints = {
    "that is the flux, in m²/yr. The speed is the flux over the thickness.": solvers * steady.thickness[200],
    "only the snow that falls upstream of the node passes it.": solvers * 4,
}
course.check(balance_velocity, solvers, within=0.03 * solvers, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# balance_velocity = steady.accumulation * steady.distance[200] / steady.thickness[200]
# ```
#
# </details>

# %% [markdown]
# ## A step in time, and your own law of sliding
#
# Each node gains the flux from the node upstream of it, and loses its own. A step must be short enough that no ice
# crosses a whole cell. The shape changes little in a week, so a few iterations bring the speed up to date.


# %%
def evolve(glacier, basal_stress, years, step=1 / 52):
    """The thickness (m) and the speed (m/yr) after so many years."""
    thickness, speed = glacier.thickness.copy(), glacier.velocity.copy()
    for index in range(round(years / step)):
        for _ in range(40 if index == 0 else 4):
            speed = picard_step(glacier, thickness, speed, basal_stress)
        outflow = np.gradient(speed, glacier.spacing)[0] * thickness[0]  # the first node is a divide
        divergence = np.append(outflow, np.diff(speed * thickness) / glacier.spacing)
        melt = glacier.basal_melt * ~glacier.is_grounded(thickness)
        thickness = thickness + step * (glacier.accumulation - melt - divergence)
    return thickness, speed


# %% [markdown]
# ### Exercise 1.4 (find the fault)
#
# The cell below is meant to find the longest step in which no ice of `steady` crosses a whole cell. A run with its step
# would blow up. Mend it.

# %% tags=["exercise"]
crossing_time = steady.spacing / steady.velocity.mean()
print(f"A step may last {crossing_time:.2f} years.")

longest_step = None  # years

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
fastest = np.abs(steady.velocity).max()
hints = {
    "the mean speed is safe for the average node. One node is enough to spoil a run.": crossing_time,
    "that is the number of cells that the ice crosses in a year.": fastest / steady.spacing,
}
course.check(longest_step, steady.spacing / fastest, within=0.02 * steady.spacing / fastest, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# longest_step = steady.spacing / steady.velocity.max()  # the Courant condition
# ```
#
# </details>

# %% [markdown]
# A stable step is not yet an accurate one. We can test the steps as we tested the spacing. Each step keeps the rate of
# change that it starts with, which makes the error proportional to its length. Halving the step should halve it. No
# exact answer is known here, so we double the snowfall and compare with a run in very short steps.

# %%
snowier = steady.replace(accumulation=2 * steady.accumulation)
converged = icelib.simulate(snowier, years=10, time_step=1 / 2000, precision="float64").thickness
for steps in (10, 20, 40, 80):
    stepped = icelib.simulate(snowier, years=10, time_step=1 / steps, precision="float64").thickness
    print(f"{steps:3} steps a year: error {1000 * np.abs(stepped - converged).max().item():.2f} mm")

# %% [markdown]
# It does. This glacier changes gently. One that is far from balance needs far shorter steps, so icelib takes
# `time_step` as the longest, and shortens any step in which the speed would change by over about 0.3 %.

# %% [markdown]
# Nobody knows the true law of sliding. Below are the paper's, which is Weertman's, and one to replace with your own. It
# starts as a linear law, scaled to give the same stress at today's speed. So no map of today's speed could tell the two
# apart. Then we take a tenth off the friction, and run for ten years.


# %%
def weertman(speed):
    return steady.friction * speed ** (1 / 3)


def your_law(speed):
    today = np.abs(steady.velocity) + 1e-3
    return weertman(today) * speed / today


_, panel = plt.subplots()
for name, law in course.with_bar([("Weertman's law", weertman), ("your law", your_law)], "Running"):
    _, before = evolve(steady, law, years=10)
    _, after = evolve(steady, lambda speed, law=law: 0.9 * law(speed), years=10)
    panel.plot(steady.distance[1:] / 1e3, 100 * (after[1:] / before[1:] - 1), label=name)
pair = [
    icelib.simulate(steady.replace(friction=share * steady.friction), 10, grounding_line="node") for share in (1, 0.9)
]
panel.plot(steady.distance / 1e3, 100 * (pair[1].velocity[-1] / pair[0].velocity[-1] - 1), "k:", label="icelib")
panel.set(xlabel="Distance (km)", ylabel="Gain in speed (%)", title="With a tenth less friction (synthetic)")
panel.legend()
plt.show()

# %% [markdown]
# Under Weertman's law the inland ice gains over a third, since $0.9^{-3} = 1.37$, and our solver agrees with icelib's.
# Under the linear law that `your_law` starts as, it gains a ninth. Two laws that fit today's glacier equally well give
# very different futures.
#
# ## The paper's twenty years
#
# The paper softens the steady ice from a stiffness of 0.4 to 0.3, and runs it for twenty years. This is its Figure 4,
# on its grid of 2001 nodes.

# %%
softened = icelib.osse_problem("published").glacier
twenty_years = icelib.simulate(softened, years=20, grounding_line="node")
start, end = (scores.end_of(twenty_years.grounded[year]) / 1e3 for year in (0, -1))
print(f"The last grounded node is at {start:.1f} km at the start, and at {end:.1f} km at the end.")
plots.evolution(twenty_years, "The paper's experiment (synthetic)", window=(350e3, 480e3))

# %% [markdown]
# The softened shelf runs fast, and slows as it thins. But the grounding line stays put, where the paper's caption
# speaks of retreat. The paper's random bed is not published, and on ours the line sits on a ridge. Under the paper's
# rule a node is either wholly grounded or wholly afloat, and twenty years of thinning do not lift the last one off.
#
# ## Retreat
#
# Ice floats when it is thinner than about 1.13 times the depth of the water. So the thickness at the grounding line is
# set by the depth of the bed there. And the flux across that line grows very steeply with its thickness, roughly as the
# fifth power.
#
# That makes a trap. Suppose that the bed deepens inland, and something pushes the grounding line back. It is now in
# deeper water, so more ice flows out, so the glacier thins, and the line goes back farther. This is the *marine ice
# sheet instability*, and it is why the shape of a hidden bed matters to anyone who lives by the sea. Let us soften the
# ice further, wait longer, and watch.

# %%
STIFFNESS = 0.2  # MPa yr^(1/3), from 0.2 to 0.6; the steady ice has 0.4

run = icelib.simulate(steady.replace(stiffness=STIFFNESS), years=120, save_every=10)
plots.evolution(run, f"With a stiffness of {STIFFNESS:g} (synthetic)", window=(280e3, 460e3))

# %%
position = scores.grounding_line(run.thickness.values, steady.bed, steady.distance, steady.density_ratio)
_, panel = plt.subplots()
panel.plot(run.year, position / 1e3, "o-")
panel.set(xlabel="Year", ylabel="Grounding line (km)", title="Where the ice comes afloat (synthetic)")
plt.show()

# %% [markdown]
# Lighter lines are later. This paragraph describes the first `STIFFNESS`, of 0.2. Halving the stiffness is a violent
# change, since the rate of stretching goes as its cube. We chose it to see the instability in a short run. For thirty
# years the grounding line clings to its ridge, while the ice behind it thins. Then it lets go, and falls back 80 km
# across the hollow in twenty years. The shelf passes 20 km/yr, beyond the speed of any real glacier. The retreat slows
# again where the bed rises inland. So bumps that are small beside the ice's thickness set the timing of the whole
# retreat.
#
# ## Try it
#
# Each move of a slider runs the glacier for 50 years. The sliders need a running notebook.
#
# Try the melt last. It thins the shelf, and leaves the grounded ice almost as it was. That may surprise you, since
# ocean melt is blamed for most of Antarctica's losses. But this shelf touches nothing, and so it pushes back with just
# the pressure of the water that it displaces, however thick it is. Real shelves rub against the walls of their bays.
# That extra push is called *buttressing*, and melting a shelf weakens it. Giving a `Glacier` a `channel_width` turns it
# on.

# %% tags=["interactive"]
from icelib.plots import explore


def fifty_years(stiffness, friction_factor, melt):
    changed = steady.replace(stiffness=stiffness, friction=friction_factor * steady.friction, basal_melt=melt)
    return icelib.simulate(changed, years=50, save_every=50, time_step=0.05)


explore.sliders(fifty_years, stiffness=(0.2, 0.4, 0.6), friction_factor=(0.5, 1, 2), melt=(0, 0, 4))

# %% [markdown]
# ### Exercise 1.5 (an open question)
#
# Give `steady` a `channel_width`, spin it up again, and melt its shelf. How narrow must the bay be before the melt
# moves the grounding line? Does your answer survive halving the spacing of the nodes?

# %% [markdown]
# ## What we found
#
# The speed follows from a balance of three forces, and the thickness from a balance of mass. Both are sensitive: speed
# goes as the cube of stress over friction, so a bed that is a tenth more slippery lets the ice go over a third faster.
# That sensitivity is a nuisance in a forecast and a gift in inference, because it means that the surface carries news
# of the bed. [Notebook 2](02_experiment.ipynb) asks how much.

# %% [markdown]
# ## Further reading
#
# - Vu, Zammit-Mangion, Gunawan, McCormack and Cressie, [the paper](https://arxiv.org/abs/2512.09561), section 2.1.
# - Bueler's [course on numerical glacier models](https://github.com/bueler/mccarthy), with notes and short programs.
# - Robel's [SSAsimpleM](https://github.com/aarobel/SSAsimpleM), a flowline model whose grid moves with the grounding
#   line.
#
# Back: [A tour of icelib](00_tour.ipynb). Next: [The synthetic experiment](02_experiment.ipynb). Terms:
# [the glossary](../docs/glossary.md).
