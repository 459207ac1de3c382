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
# # 3. Training the network
#
# **Can a network learn a whole posterior, and is it honest about what it does not know?** We first teach a tiny network
# a problem whose answer is known, and then train the real one on simulated glaciers. All data are *synthetic*.
#
# Run time: about 4 minutes on two cores at `quick`, or one if `make demo` has already trained the network. TensorFlow
# uses a GPU if it finds one; that has not been tried.

# %%
import numpy as np

import icelib
from icelib import course, plots, scores
from icelib.neural import devices, gaussian_loss

rng = np.random.default_rng(0)
print("Devices:", devices())
plots.diagrams.neural_inference()

# %% [markdown]
# ## Learning from simulations
#
# Bayes' rule says that the posterior is the prior times the *likelihood*, the probability of the data given the
# parameters. The classical way to use it is to try one bed after another, running the model for each. With hundreds of
# unknowns that takes millions of runs, and all of them are thrown away when the next glacier comes.
#
# The drawing, after the paper's Figure 3, shows another way. Draw parameters $\theta$ from the prior, and simulate the
# observations $y$ that they would give. Do that many times. Now imagine picking out all the pairs whose $y$ happens to
# look like the real data. Their $\theta$ would be draws from the posterior, by its very definition. No simulation will
# ever look exactly like the data, so we need something that can interpolate between them, and that is what a neural
# network is good at.
#
# This is *neural posterior inference*, which our score files shorten to `npi`. It never needs a formula for the
# likelihood. It is also *amortised*: the cost is paid once, in training, and each answer after that takes a moment.
#
# ## The loss
#
# A network is a function with many adjustable *weights*. Training nudges them, a small *batch* of examples at a time,
# to lower a *loss*. With the usual squared error it would learn only a best guess. We want a distribution, so the
# network outputs a mean $\mu(y)$ and a spread $\sigma(y)$, and the loss is the negative logarithm of the density that
# this Gaussian gives to the true value:
#
# $$\frac12\left(\frac{\theta - \mu}{\sigma}\right)^2 + \log\sigma + \text{constant}.$$
#
# The two terms pull against each other. Claim too small a spread, and the first punishes every miss. Claim too large a
# one, and the second charges for it. The average is least when $\mu$ and $\sigma$ are the true posterior's mean and
# spread. Nobody tells the network what its uncertainty should be: honesty is simply the best policy.
#
# ## A network in the open
#
# Take the smallest problem of this kind. The parameter is one standard normal number. We see it with noise, and we are
# also told the size $r$ of the noise, which differs from case to case. Notebook 2's formula gives the exact posterior:
# its mean is $y/(1 + r^2)$ and its spread $r/\sqrt{1 + r^2}$. The network will be told none of that.

# %%
import keras
from keras import ops

keras.utils.set_random_seed(0)
parameter = rng.standard_normal((20_000, 1))
noise = rng.uniform(0.2, 2, parameter.shape)
seen = np.hstack([parameter + noise * rng.standard_normal(parameter.shape), noise])


def loss(truth, output):
    mean, log_spread = output[:, :1], output[:, 1:]
    return 0.5 * ((truth - mean) / ops.exp(log_spread)) ** 2 + log_spread + 0.5 * float(np.log(2 * np.pi))


hidden = [keras.layers.Dense(32, "silu"), keras.layers.Dense(32, "silu")]
small = keras.Sequential([keras.Input((2,)), *hidden, keras.layers.Dense(2)])
small.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.01, 2000)), loss)
fitted = small.fit(seen, parameter, batch_size=200, epochs=20, verbose=0)

# %% [markdown]
# Each *dense* layer multiplies by a matrix of weights and then bends the result, here with a smooth function called
# SiLU. The last layer gives the logarithm of the spread, so that the spread is always positive. An *epoch* is one pass
# through all the examples, and Adam is the rule that turns the loss's gradient into a step. Now we ask about an
# observation of 1, at three levels of noise.

# %%
for size in (0.3, 1.0, 1.8):
    mean, log_spread = np.asarray(small(np.array([[1.0, size]])))[0]
    exact = 1 / (1 + size**2), size / np.sqrt(1 + size**2)
    print(f"Noise {size}: learned {mean:.2f} ± {np.exp(log_spread):.2f}, exact {exact[0]:.2f} ± {exact[1]:.2f}")

# %% [markdown]
# It has found Bayes' rule from examples alone. With little noise it believes the observation. With much, it falls back
# toward the prior and says that it is unsure.
#
# icelib's loss is the same one, with an addition. A bed has many coefficients, and the errors of neighbours go
# together. So beside each mean and spread, the network outputs a third number that ties each coefficient to the next.
# In matrix terms, the inverse of the covariance is $LL^\top$, where $L$ has entries only on its diagonal and just
# below. With one coefficient and no tie, the two losses must agree.

# %%
output = np.asarray(small(seen[:1000]))
ours = np.mean(loss(parameter[:1000].astype("float32"), output))
head = np.stack([output[:, 0], -output[:, 1], 0 * output[:, 0]], axis=-1)[:, None, None]
print(f"Our loss: {ours:.4f}. icelib's: {np.mean(gaussian_loss(parameter[:1000, None].astype('float32'), head)):.4f}.")

# %% [markdown]
# ## The glacier's network
#
# The real input is a picture of surface and speed by year and distance, and the output describes 300 coefficients. The
# paper treats the picture as a photograph, and ends with a layer that joins every part of it to every coefficient.

# %%
plots.diagrams.networks()

# %% [markdown]
# But the physics is the same all along the line, and the bed at one place mostly affects the ice near it. So icelib's
# network is a *convolution*: one small set of weights slides along the line, and looks at a place and its neighbours.
# Each simulation then gives a lesson at every place. Later layers look at neighbours that are farther apart, which is
# called *dilation*, so that news can travel about 85 km.
#
# We also hand it a few *hints*: each place's mean and change over the years, and rough guesses of the bed and the
# friction from the two balances of notebook 1. It could learn those in the end, but they lie in small differences
# between large numbers, which networks find slowly.
#
# The next cell simulates a *bank* of training glaciers and trains on it. Both are kept in `runs/`, and both resume if
# they are interrupted.

# %%
problem = icelib.osse_problem("published", course.preset())
network = course.trained_network()
print(f"{course.preset().runs:,} simulations and {network.model.count_params():,} weights")
plots.learning_curve(network.history)

# %% [markdown]
# A tenth of the bank is kept out of training, and gives the *validation* loss. A network can *overfit*, which is to
# learn the accidents of its examples, and then its training loss goes on falling while its validation loss turns up. We
# keep the epoch with the least validation loss. The training loss is a mean over the whole epoch, during which the
# network was still improving, so at first it is the higher of the two.
#
# ## One posterior
#
# Now we make a glacier that the network has never seen, and show it only the observations.

# %%
case = course.test_cases(problem)
truth = problem.dataset(case).isel(member=0, year=-1)
draws = course.fields(problem, network.sample(case.observations[0], 500, rng))
near = {"distance": slice(300e3, 520e3)}
title = "A posterior: mean and 95 % interval"
plots.ensemble(draws.sel(near), title, scores.end_of(truth.grounded), method="npi", truth=truth.sel(near))

# %% [markdown]
# Black is the truth, and the dashed line is one draw. To the left of the grounding line the bed's band is too thin to
# see, because this is the protocol whose first surface gives the bed away. The friction's band follows the truth up and
# down, and is widest where the friction is high: there the ice is held so firmly that a little more makes little
# difference.
#
# To the right, both bands open. The shelf feels neither bed nor friction, and the network has learned to return
# something like the prior.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(draws.isel(member=slice(50)), "bed", "friction")

# %% [markdown]
# ## Is it calibrated?
#
# One case cannot show whether intervals are honest, but many can. If the posterior is right, the truth is just one more
# draw from it. So count the draws that lie below the truth. That *rank* should be equally likely to take any value. A
# histogram of ranks shaped like a U means that the truth is often outside the draws, and the method is overconfident. A
# hump means that it is too cautious, and a slope that it is biased.

# %%
table, diagnostics = course.assess(problem, network, cases=min(course.preset().test_cases, 128))
scores.readable(table)

# %%
plots.calibration(diagnostics, ["npi"])

# %% [markdown]
# The histograms are nearly flat. The lower panels say the same in another way: intervals that claim 50 % or 80 % hold
# the truth about that often.
#
# Calibration alone is not enough, as the table shows. The prior is calibrated too, and it has learned nothing. We want
# intervals that are honest and also narrow, and the CRPS measures both. A last view shows where along the line the
# network has learned something.

# %%
plots.error_and_spread(diagnostics, ["prior", "npi"])

# %% [markdown]
# Solid lines are the real error, and dashed ones the spread that was claimed. On grounded ice they lie together. Afloat
# the friction's spread is too wide, because a Gaussian in its logarithm is a poor likeness of its prior. The gap
# between grey and orange is what the data taught, and it closes at the grounding line.
#
# ## Exercise
#
# Check the small network's calibration yourself. Below are fresh cases and its answers. Find the share of them in which
# the truth lies within one claimed spread of the mean. The check knows what that share is for an honest Gaussian.

# %%
fresh = rng.standard_normal(5000)
sizes = rng.uniform(0.2, 2, 5000)
means, log_spreads = np.asarray(small(np.column_stack([fresh + sizes * rng.standard_normal(5000), sizes]))).T

# %% tags=["exercise"]
share = None

# %%
course.check(share, 0.683, within=0.03)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# share = np.mean(np.abs(fresh - means) < np.exp(log_spreads))
# ```
#
# </details>

# %% [markdown]
# ## What we found
#
# Simulations and one well-chosen loss are enough to learn a calibrated posterior. But every check here used glaciers
# from the simulator that the network was trained on. Nothing in the loss says what it should do with data unlike those,
# and it will usually answer with confidence all the same. That is the main danger of the method, and notebooks 6 and 8
# are largely about avoiding it.
