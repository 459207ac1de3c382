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
# # 10. A map of the bed
#
# **What does all the radar say, and not just the radar on one line?** A flowline sees the picks within a few hundred
# metres of it, and real surveys mostly lie beside it. Here we build a map of the bed in the open, on a small
# *synthetic* glacier, and then map Thwaites and the Great Aletsch Glacier.
#
# **You will be able to** write beliefs about a bed as sparse linear constraints, draw exact maps from them, and read a
# real map's test of itself.
#
# **You need** the kriging of [notebook 2](02_experiment.ipynb), the flux of [notebook 8](08_shipped_network.ipynb), and
# least squares.
#
# Run time: about 3 minutes. The next cell says whether it found the real data, which `icelib data --download` fetches.
# Without them it maps the synthetic glacier instead. The text describes the real data, and the first values of the
# constants.

# %%
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

import icelib
from icelib import course, datasets, plots, scores

real = datasets.downloaded("thwaites-series", "thwaites-grids", "thwaites-radar", "boundaries", "aletsch")
plots.use_style()

# %% [markdown]
# ## A glacier whose thickness we know
#
# Our ice flows along $x$ over a bumpy bed. Each lane carries a steady flux, so its speed is the flux over the
# thickness, and we observe that with an error of 1 %. A radar has flown two lines across it and one along it.

# %%
ROWS = 40  # from 20 to 100
COLUMNS = 60  # from 20 to 150
CELL = 1000.0  # m, from 200 to 2000

rng = np.random.default_rng(0)
axes = {"y": CELL * np.arange(ROWS), "x": CELL * np.arange(COLUMNS)}
bumps = ndimage.gaussian_filter(rng.standard_normal((ROWS, COLUMNS)), 2.5)
thickness = 1000 * np.exp(0.2 * bumps / bumps.std())
flux = 2e5 + 8e5 * np.sin(np.pi * np.arange(ROWS)[:, None] / ROWS) ** 2  # m²/yr
speed = flux / thickness * (1 + 0.01 * rng.standard_normal(thickness.shape))

flown = np.zeros(thickness.shape, bool)
flown[:, [2 * COLUMNS // 15, 3 * COLUMNS // 4]] = flown[3 * ROWS // 10] = True

# %% [markdown]
# ## Constraints, each with an error
#
# The unknown is $x = \ln(\text{thickness})$ in every cell. We write down all that we believe as constraints of one
# form, $Ax = b$, each divided by its own error. There are three kinds.
#
# 1. **The bed is smooth.** The Laplacian of $x$, which is how far a cell differs from its neighbours, is near zero.
# 2. **The radar is right**, to about 1 %.
# 3. **Mass is conserved.** Along the flow, the flux $uh$ does not change. In logarithms that is linear: $x$ falls by
#    just as much as $\ln u$ rises.
#
# Each constraint touches only a few cells, so $A$ is a *sparse* matrix, nearly all zeros.


# %%
def differences(count):
    return sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)


along = sparse.kron(sparse.eye_array(ROWS), differences(COLUMNS))
across = sparse.kron(differences(ROWS), sparse.eye_array(COLUMNS))
cells = sparse.eye_array(thickness.size, format="csr")

smoothness = (along.T @ along + across.T @ across) / 0.06, np.zeros(thickness.size)
radar = cells[flown.ravel()] / 0.01, np.log(thickness[flown]) / 0.01
conservation = along / 0.015, -along @ np.log(speed).ravel() / 0.015

# %% [markdown]
# With Gaussian errors, the posterior is Gaussian. Its mean is the least-squares solution, $A^\top\!A\,x = A^\top b$. A
# draw is as easy: give every constraint a random error of its own, and solve again. One factorisation serves them all,
# and the draws are exact, with no chain to converge.


# %%
def posterior(constraints, count=200):
    matrix, targets = sparse.vstack([rows for rows, _ in constraints]), np.concatenate([b for _, b in constraints])
    factor = splu((matrix.T @ matrix).tocsc())
    noisy = targets[:, None] + np.random.default_rng(1).standard_normal((len(targets), count))
    return np.exp(factor.solve(matrix.T @ noisy)).T.reshape(count, *thickness.shape)


def kriging():
    """Notebook 2's formula, with the true covariance of our bumps: the best that radar alone can do."""
    places = np.argwhere(np.ones(thickness.shape))
    correlation = np.exp(-cdist(places, places[flown.ravel()], "sqeuclidean") / (4 * 2.5**2))
    among = correlation[flown.ravel()] + (0.01 / 0.2) ** 2 * np.eye(flown.sum())
    weights = np.linalg.solve(among, np.log(thickness[flown] / 1000))
    return 1000 * np.exp(correlation @ weights).reshape(thickness.shape)


maps = {
    "Smoothness and radar": posterior([smoothness, radar]).mean(axis=0),
    "Kriging": kriging(),
    "With mass conservation": posterior([smoothness, radar, conservation]).mean(axis=0),
}

figure, panels = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey=True)
for panel, (name, values) in zip(panels.flat, ({"The truth and the radar": thickness} | maps).items(), strict=True):
    image = panel.pcolormesh(axes["x"] / 1e3, axes["y"] / 1e3, values, vmin=thickness.min(), vmax=thickness.max())
    error = np.sqrt(np.mean((values - thickness) ** 2))
    panel.set(title=f"{name}: RMSE {error:.0f} m" if error else name, xlabel="x (km)", ylabel="y (km)")
flown_rows, flown_columns = np.nonzero(flown)
panels[0, 0].plot(axes["x"][flown_columns] / 1e3, axes["y"][flown_rows] / 1e3, "k.", markersize=2)
figure.colorbar(image, ax=panels, label="Thickness (m), synthetic")
plt.show()
print(f"A constant thickness has an RMSE of {thickness.std():.0f} m.")

# %% [markdown]
# Smoothness alone carries each slope far beyond the radar, and does worse than a constant. Kriging knows how soon the
# bed forgets, so it keeps the bumps that were flown over and fades to the mean between them. It is the baseline to
# beat. Mass conservation carries each sounding up and down its own lane, and finds the rest.

# %% [markdown]
# ### Exercise 10.1 (predict)
#
# You can fly one more line through the middle of the map, 20 cells long. Which lowers the mean uncertainty more: one
# `"along"` the flow, or one `"across"` it? The check tries both.

# %% tags=["exercise"]
better_direction = None


# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
def uncertainty_after(where):
    chosen = np.zeros_like(flown)
    chosen[where] = True
    extra = cells[chosen.ravel()] / 0.01, np.log(thickness[chosen]) / 0.01
    return posterior([smoothness, radar, conservation, extra]).std(axis=0).mean()


reach = np.arange(-10, 10)
flights = {"along": (ROWS // 2, COLUMNS // 2 + reach), "across": (ROWS // 2 + reach, COLUMNS // 2)}
hints = {
    "mass conservation already carries each sounding along its own lane. What does each flight add?": "along",
}
course.check(
    better_direction, min(flights, key=lambda direction: uncertainty_after(flights[direction])), mistakes=hints
)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# better_direction = "across"  # it sounds 20 lanes, and the flux carries each sounding up and down stream
# ```
#
# </details>

# %% [markdown]
# ### Exercise 10.2 (write)
#
# Add a flight across the whole flow at column `COLUMNS // 2`, with the same error as the others. Give the 200 draws
# from all four constraints. The check compares their mean and their spread in every cell.

# %% tags=["exercise"]
better = None  # (member, row, column)


# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
def moments(draws):
    """The error of the mean, and the spread, each over the right spread."""
    return np.array([draws.mean(axis=0) - right.mean(axis=0), draws.std(axis=0)]) / right.std(axis=0)


column = np.arange(COLUMNS // 2, thickness.size, COLUMNS)
crossing = cells[column] / 0.01, np.log(thickness.ravel()[column]) / 0.01
right = posterior([smoothness, radar, conservation, crossing])
without_it = posterior([smoothness, radar, conservation])
hints = {
    "the new radar has no effect. Is it in the list, and are both of its sides divided by its error?": without_it,
    "mass conservation is missing.": posterior([smoothness, radar, crossing]),
}
course.check(better, moments(right), within=0.6, of=moments, form=right.shape, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# new = np.zeros_like(flown)
# new[:, COLUMNS // 2] = True
# flight = cells[new.ravel()] / 0.01, np.log(thickness[new]) / 0.01
# better = posterior([smoothness, radar, conservation, flight])
# ```
#
# </details>

# %% [markdown]
# ## What a real glacier adds
#
# `map_bed` is this model, with what real data need. The flow bends, and snow and thinning change the flux. Conservation
# is trusted less where the ice is slow, and there the mean follows the surface: thin ice is steep. The ice thins toward
# rock, and is near flotation beside a shelf. Above all, we chose three errors by hand, and `map_bed` chooses its own as
# those under which the glacier's radar is most probable. It then tests itself, by leaving out radar that lies as far
# from the rest as the map's own cells do.


# %%
def mapped(name, **layers):
    result = icelib.map_bed(**layers, out=course.folder(f"{name}-map", layers))
    facts = result.attrs
    against_kriging = course.checks(result).loc["Does it beat kriging?"]
    print(f"Does it beat kriging? {against_kriging.Passed}. {against_kriging.Why}")
    print(f"The intervals hold {facts['test_coverage']:.0%} of that radar.")
    print(f"{facts['untested_share']:.0%} of the map is farther from the radar than any distance that was tested.")
    low, middle, high = scores.describe(result.volume).values / 1e9
    digits = -int(np.floor(np.log10((high - low) / 2)))  # no more than are known
    volume, reach = round(middle, digits), round((high - low) / 2, digits)
    print(f"The ice's volume is {volume:,g} km³, give or take {reach:,g} at 95 %.")
    return result


if real:
    result = mapped("thwaites", **datasets.map_layers("thwaites"))
else:
    fields = {"vx": speed, "vy": 0 * speed, "surface": 2500 - 0.005 * axes["x"] + 0 * speed}
    fields["thkobs"] = np.where(flown, thickness, np.nan)
    glacier = xr.Dataset({name: (("y", "x"), values) for name, values in fields.items()}, axes)
    path = course.folder("synthetic", ROWS, COLUMNS, CELL).with_suffix(".nc")
    path.parent.mkdir(parents=True, exist_ok=True)
    glacier.assign_attrs(crs="EPSG:3031", synthetic=1).to_netcdf(path)
    result = mapped("synthetic", source=path, spacing=CELL)
plots.bed_map(result)

# %% [markdown]
# On Thwaites the dots are the places where two radar surveys cross. The uncertainty is least beside them, and greatest
# at the basin's edge, where there is no radar and the ice is too slow for its flux to tell. The mean is smooth only
# because we do not know where the small bumps are. The draws have such bumps, so use them for the uncertainty of
# anything that you compute. They conserve mass only roughly, so an ice-sheet model must be left to settle on each;
# `plots.mass_residual` shows by how much. In a running notebook the slider leafs through them.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(result, "bed")

# %% [markdown]
# ## Back to the line
#
# `infer` and `calibrate` take the map in place of a table's picks. Each member's bed is then one draw of the map, with
# a friction fitted to it. The Thwaites line of notebooks 6 and 9 thus gets a bed from real radar, where it had samples
# of BedMachine. On the real line, a warning counts the values that were screened out as fills or outliers.

# %% tags=["warns"]
if real:
    line = datasets.thwaites_site("itslive")[1].flowline
else:
    line = icelib.build_flowline((CELL, CELL * ROWS / 2), surface=path, spacing=CELL / 2)
plots.section(icelib.infer(line, bed_map=result), line)

# %% [markdown]
# The table's own picks are drawn, but on the map they were not used. On Thwaites the black line is BedMachine, which
# was made from far more radar than these crossings. The red crosses mark where speeds were screened out.
#
# ## A valley glacier
#
# The map fits its errors to each glacier's own radar, so the same call serves ice a tenth as thick. Its few fixed
# settings were chosen on these two glaciers and Pine Island, so neither is an untouched test. Aletsch comes as the
# files of two glacier models, OGGM's and IGM's, and `map_bed` finds each layer in them by its name.

# %%
if real:
    aletsch = mapped("aletsch", **datasets.map_layers("aletsch"))
    figure, panels = plt.subplots(1, 2, figsize=(10, 5.5))
    low, middle, high = scores.describe(aletsch.thickness)
    for panel, values, label in (
        (panels[0], middle, "Thickness (m)"),
        (panels[1], (high - low) / 2, "Half the 95 % interval (m)"),
    ):
        plots.field_map(panel, values, label)
    figure.suptitle("Great Aletsch Glacier")
    plt.show()


# %% [markdown]
# The ice is thickest where the branches meet, and in the trunk below. The uncertainty is small along the radar's lines.
# It is greatest at that confluence, where thick ice lies between them. Each run folder holds the draws, GeoTIFFs for a
# GIS, and a report that shows where a new flight would tell most.

# %% [markdown]
# ### Exercise 10.3 (an open question)
#
# Our three errors were chosen by hand. Choose them by leaving out one flight at a time, and then let snow add to the
# true flux, unknown to the model. How wrong can mass conservation be before it does more harm than good?

# %% [markdown]
# ## What we found
#
# Smoothness, radar and mass conservation are all linear in the logarithm of the thickness, so one sparse system gives
# the map and exact draws of it. On fast ice the flux does most of the work. Where the ice is slow, only more radar
# will.

# %% [markdown]
# ## Further reading
#
# - [The bed map](../docs/bed-map.md), with its test and its limits.
# - OGGM's [bed inversion](https://github.com/OGGM/oggm/blob/028df70/docs/inversion.rst), which finds the thickness from
#   the flux with no radar.
#
# Back: [A forced model of Thwaites](09_forced_model.ipynb). Next: [What are observations worth](11_observations.ipynb).
# Terms: [the glossary](../docs/glossary.md).
