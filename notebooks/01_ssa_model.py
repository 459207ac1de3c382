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
# # 1. The shallow-shelf model
#
# **What sets the speed of a marine ice sheet, and what makes it retreat?** Every glacier here is *synthetic*.
#
# Run time: under a minute, most of it spent compiling the solver, which happens once.

# %%
import numpy as np

import icelib
from icelib import plots, scores
from icelib.osse.problem import synthetic_glacier
from icelib.ssa import exact

# %% [markdown]
# ## The equations
#
# Fast ice slides over its bed, so it moves at nearly one speed $u$ from top to bottom. Along a flowline $s$,
# stretching and basal drag share the weight of ice of thickness $h$ under a sloping surface $z$:
#
# $$\frac{\partial}{\partial s}\left(2Bh\,\Big|\frac{\partial u}{\partial s}\Big|^{-2/3}
#   \frac{\partial u}{\partial s}\right) - c\,|u|^{-2/3}u = \rho_i g h\,\frac{\partial z}{\partial s}.$$
#
# $B$ is the stiffness and $c$ the friction, which vanishes where the ice floats. Snow $a$ and melt $m$ change the
# thickness, and the flow carries it along:
#
# $$\frac{\partial h}{\partial t} + \frac{\partial (uh)}{\partial s} = a - m.$$
#
# We begin with a wedge of ice on a rough bed, and let it settle. Units are metres, years and MPa.

# %%
wedge = synthetic_glacier(nodes=801)
steady = icelib.spin_up(wedge, tolerance=0.002)
plots.evolution(icelib.simulate(steady, years=0), "A steady marine ice sheet (synthetic)")

# %% [markdown]
# ## Can we believe the solver?
#
# In a steady state, the flux $uh$ past any point must equal all the snow that falls upstream of it.

# %%
flux = steady.velocity * steady.thickness
print(f"Flux at the front: {flux[-1]:,.0f} m²/yr. Snowfall: {steady.accumulation * steady.distance[-1]:,.0f} m²/yr.")

# %% [markdown]
# A sharper test is a floating shelf, whose velocity is known exactly. Halving the spacing should quarter the error.

# %%
for nodes in (51, 101, 201, 401):
    shelf = exact.van_der_veen_shelf(nodes)
    solved = icelib.simulate(shelf.replace(velocity=100.0), years=0, precision="float64")
    print(f"{shelf.spacing:5.0f} m spacing: error {np.abs(solved.velocity - shelf.velocity).max().item():.4f} m/yr")

# %% [markdown]
# ## Retreat
#
# Softer ice stretches faster, so more leaves than the snow replaces. If the grounding line backs off its sill into
# deeper water, the outflow grows further: the marine ice sheet instability.

# %%
run = icelib.simulate(steady.replace(stiffness=0.2), years=120, save_every=10)
plots.evolution(run, "Retreat after the ice softens (synthetic)", window=(280e3, 460e3))

# %%
position = scores.grounding_line(run.thickness.values, steady.bed, steady.distance, steady.density_ratio)
print(f"The grounding line went from {position[0] / 1e3:.1f} to {position[-1] / 1e3:.1f} km.")

# %% [markdown]
# ## Try it
#
# Each move of a slider runs the glacier for 50 years. The sliders need a running notebook.

# %% tags=["interactive"]
from icelib.plots import explore


def fifty_years(stiffness, friction_factor, melt):
    changed = steady.replace(stiffness=stiffness, friction=friction_factor * steady.friction, basal_melt=melt)
    return icelib.simulate(changed, years=50, save_every=50, time_step=0.05)


explore.sliders(fifty_years, stiffness=(0.2, 0.4, 0.6), friction_factor=(0.5, 1, 2), melt=(0, 0, 4))

# %% [markdown]
# ## What we found
#
# The solver conserves mass and converges at second order. Softer ice or a slipperier bed speeds the flow and thins the
# glacier. Melt thins the shelf but leaves the grounded ice almost as it was.
#
# ## Exercises
#
# 1. Why does melt hardly touch the grounded ice?
#    <details><summary>Answer</summary>A shelf with no side walls pushes back with just the pressure of the water that
#    it displaces, however thick it is. Spin up <code>wedge.replace(channel_width=100e3)</code> and melt that.</details>
# 2. By how much does a shelf's stretching rate grow when $B$ falls from 0.4 to 0.3?
#    <details><summary>Answer</summary>It goes as $B^{-3}$, so by $(4/3)^3 \approx 2.4$ until the shelf thins.</details>
# 3. Repeat the retreat with `grounding_line="node"` in both `spin_up` and `simulate`. What changes?
#    <details><summary>Answer</summary>Friction switches off a whole node at a time, so the grounding line sticks and
#    jumps, and its steady position depends on the grid.</details>
