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
# # 2. The synthetic experiment
#
# **How much does the surface reveal of the bed?** In an observing system simulation experiment (OSSE) we invent the
# truth, so we can find out. Everything here is *synthetic*.
#
# Run time: about half a minute.

# %%
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import icelib
from icelib import course, plots
from icelib.osse.problem import PROTOCOLS, steady_grounding_line
from icelib.problem import Stream
from icelib.problem.model import fields_dataset
from icelib.runs.folder import read_scores

problem = icelib.osse_problem("published", course.preset())
grounding_line, rng = steady_grounding_line(problem), np.random.default_rng(0)

# %% [markdown]
# ## Priors
#
# The bed is a Gaussian process tied down by 50 noisy radar picks, so its band narrows at each pick. The friction is a
# Gaussian process with no measurements at all.

# %%
prior = fields_dataset(problem.bases, problem.draw([rng] * 300))
plots.ensemble(prior, "The prior: mean and 95 % interval (synthetic)", grounding_line)

# %% [markdown]
# ## Bases
#
# Each field is a mean plus a sum of bumps $(1 - (d/R)^2)^2$; for friction the sum is its logarithm, which keeps it
# positive. Inference is on the bumps' heights. Detail finer than a bump is lost, as the spin-up's own bed shows.

# %%
basis, rough = problem.bases[0], problem.glacier.bed
beds = {"rough bed": rough, f"on {basis.count} bumps": basis.expand(basis.project(rough)[None])[0]}
beds = {
    name: xr.DataArray(bed, {"distance": basis.distance}).sel(distance=slice(300e3, 450e3))
    for name, bed in beds.items()
}
plots.curves(beds, "bed", "What the basis keeps (synthetic)", grounding_line)

# %% [markdown]
# ## Noise and missing data
#
# Each year the thickness receives a random, smooth kick: *process noise*, for what the model gets wrong. The surface
# is then seen with an error of 10 m, and the speed with up to 20 m/yr. There is no surface afloat, and the early
# speeds are patchy.

# %%
cases = problem.dataset(problem.simulate(0, Stream.BANK, range(64))).assign_attrs(synthetic=1)
plots.examples(cases)

# %%
plots.missing(cases.isel(member=0))

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(cases, "surface", "speed", "friction")

# %% [markdown]
# ## Three protocols
#
# Simulations must start somewhere. In the paper they all start with the same *thickness*, so the first surface is a
# known number plus the bed. On a real glacier it is the *surface* that we know at the start.
#
# | Protocol | Shared at the start | Noise |
# |---|---|---|
# | `published` | thickness | as above |
# | `blind` | surface | as above |
# | `altimetry` | surface | surface to 1 m, and no process noise |
#
# Across simulations, how well does the first observed surface correlate with the bed beneath it?

# %%
correlations = {}
for protocol in PROTOCOLS:
    variant = icelib.osse_problem(protocol, course.preset())
    first = variant.dataset(variant.simulate(0, Stream.BANK, range(128))).isel(year=0)
    correlations[protocol] = xr.corr(first.surface, first.bed, "member")
plots.curves(correlations, "Correlation", "First surface against the bed (synthetic)", grounding_line)

# %% [markdown]
# Without that gift, the bed shows only in how the flux $uh$ thickens and thins the ice, which takes precise heights.
# These are the stored scores of networks trained at the `quick` preset, on grounded ice:

# %%
stored = pd.concat(
    {name: read_scores(Path(f"../data/results/osse-{name}-quick")) for name in PROTOCOLS}, names=["protocol"]
)
rows = stored.query("region == 'grounded' and metric == 'rmse' and cases > 100 and method in ('prior', 'npi')")
rows.pivot_table("value", "protocol", ["quantity", "method"]).round(4)

# %% [markdown]
# ## What we found
#
# The published set-up shows the bed directly in the first surface. Take that away and, with the paper's noise, the
# data add little to the prior for the bed, though they still fix the friction. Precise altimetry wins part of it back.
#
# ## Exercises
#
# 1. Predict the `published` correlation from a bed spread of 40 m and a surface error of 10 m.
#    <details><summary>Answer</summary>$40/\sqrt{40^2 + 10^2} \approx 0.97$.</details>
# 2. Why is the friction easier to find than the bed under `blind`?
#    <details><summary>Answer</summary>Sliding speed goes as $c^{-3}$, and the prior lets $c$ vary by tens of per cent.
#    The bed changes the thickness by only about 2 %.</details>
# 3. Draw the prior with `osse_problem(friction_range=2500)`, the value in the paper's text. What does the basis do to
#    it?
#    <details><summary>Answer</summary>The bumps are wider than the range, so they average most of the variance
#    away.</details>
