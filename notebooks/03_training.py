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
# a problem whose answer is known. Then we build the paper's first stage from stock Keras layers: simulations, a
# convolutional network, its loss, its training and its checks. All data are *synthetic*, so there is nothing to
# download.
#
# Run time: about 4 minutes on two cores. TensorFlow uses a GPU if it finds one; that has not been tried.

# %%
import tempfile
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import icelib
from icelib import course, plots, scores
from icelib.neural import devices, gaussian_loss, train
from icelib.problem import build_bank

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
import tensorflow as tf
from keras import layers, ops

keras.utils.set_random_seed(0)
parameter = rng.standard_normal((20_000, 1))
noise = rng.uniform(0.2, 2, parameter.shape)
seen = np.hstack([parameter + noise * rng.standard_normal(parameter.shape), noise])


def loss(truth, output):
    mean, log_spread = output[:, :1], output[:, 1:]
    return 0.5 * ((truth - mean) / ops.exp(log_spread)) ** 2 + log_spread + 0.5 * float(np.log(2 * np.pi))


hidden = [layers.Dense(32, "silu"), layers.Dense(32, "silu")]
small = keras.Sequential([keras.Input((2,)), *hidden, layers.Dense(2)])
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
# toward the prior and says that it is unsure. The rest of this notebook is the same idea at a larger size.
#
# ## A bank of glaciers
#
# We take notebook 2's experiment, on a coarser grid. `SCALE = 5` gives the paper's 2001 nodes, 150 basis functions and
# 50,000 simulations, and wants a GPU.

# %%
SCALE = 1

sizes = replace(course.preset(), nodes=400 * SCALE + 1, centres=25 + 25 * SCALE, runs=10_000 * SCALE, epochs=20)
sizes = course.preset() if course.preset().name == "smoke" else sizes  # a test run only shows that the cells work
problem = icelib.osse_problem("published", sizes)

# %% [markdown]
# One simulation gives two pictures, of surface and of speed, by year and by node. The nodes are far finer than the
# basis, so we average them into four cells for each basis function. Speeds span a factor of a thousand, so we take
# their `arcsinh`, which is a logarithm that also accepts zero. Each cell then has 42 numbers: 21 years of two
# quantities. In the language of images, those are its *channels*.

# %%
starts = np.linspace(0, sizes.nodes, 4 * sizes.centres, endpoint=False).astype(int)


def pictures(observations):
    """(case, cell, channel) means, from (case, quantity, year, node) values. A cell with no data is NaN."""
    values = np.concatenate([observations[:, 0], np.arcsinh(observations[:, 1] / 10)], axis=1)
    sums = np.add.reduceat(np.nan_to_num(values), starts, axis=-1)
    counts = np.add.reduceat(np.isfinite(values), starts, axis=-1, dtype="float32")
    return (sums / np.where(counts, counts, np.nan)).swapaxes(1, 2)


inputs, coefficients = [], []
for first in range(0, sizes.runs, 250):
    cases = problem.simulate(0, course.Stream.BANK, range(first, min(first + 250, sizes.runs)))
    inputs.append(pictures(cases.observations[~cases.failed]))
    coefficients.append(cases.coefficients[~cases.failed])
inputs, coefficients = np.concatenate(inputs), np.concatenate(coefficients)
print(f"{sizes.runs - len(inputs)} runs failed. Inputs: {inputs.shape}. Coefficients: {coefficients.shape}.")

# %% [markdown]
# A network learns best from numbers near one. So we *standardise* each input and each coefficient by its own mean and
# spread over the bank. That matters here: the surface is thousands of metres high, and all its news is in departures of
# tens. What is missing becomes zero, which is to say "as usual".

# %%
input_mean, input_spread = inputs.mean(axis=0), inputs.std(axis=0)
target_mean, target_spread = coefficients.mean(axis=0), coefficients.std(axis=0)


def standardised(values):
    return np.nan_to_num((values - input_mean) / input_spread)


inputs = standardised(inputs)
targets = ((coefficients - target_mean) / target_spread).astype("float32")

# %% [markdown]
# ## A convolutional network
#
# The physics is the same all along the line, and the bed at one place mostly affects the ice near it. So we use
# *convolutions*: one small set of weights slides along the line, and looks at a place and its neighbours. Each
# simulation then gives a lesson at every place. The paper's network ends in a layer that joins every place to every
# coefficient, which takes 57 million weights. Ours keeps the places apart to the end.
#
# The first layer merges each basis function's four cells. Each later one looks at neighbours that are `dilation` places
# away, so news travels farther with every layer. Its result is added to what came before, which makes a deep network
# easier to train. The last layer gives three numbers for each coefficient of the bed and of the friction.


# %%
def build(dilations=(1, 2, 4, 1), width=64):
    picture = keras.Input((None, inputs.shape[-1]))
    state = layers.Conv1D(width, 4, strides=4)(picture)
    for dilation in dilations:
        mixed = layers.Conv1D(width, 3, dilation_rate=dilation, padding="same", activation="silu")(state)
        state = state + layers.Conv1D(width, 1)(mixed)
    output = layers.Conv1D(2 * 3, 1, kernel_initializer="zeros")(state)  # it starts by answering with the prior
    output = layers.Permute((2, 1, 3))(layers.Reshape((-1, 2, 3))(output))  # (field, function, 3)
    return keras.Model(picture, output)


model = build()
print(f"{model.count_params():,} weights")

# %% [markdown]
# ## A loss for many coefficients
#
# The errors of neighbouring coefficients go together, so a mean and a spread for each are not enough. A full covariance
# would need thousands of numbers. The paper instead describes its inverse, the *precision*, as $LL^\top$, where $L$ has
# entries only on its diagonal and just below. The three numbers are the mean, the logarithm of that diagonal, and the
# entry below it. With errors $e = \theta - \mu$, the negative log density is
#
# $$\sum_i \tfrac12\,(L_{ii}\,e_i + L_{i+1,i}\,e_{i+1})^2 - \log L_{ii} + \text{constant}.$$
#
# No matrix is ever formed. With nothing below the diagonal, this is the tiny network's loss again.


# %%
def sparse_loss(truth, output):
    mean, log_diagonal, below = output[..., 0], output[..., 1], output[..., 2]
    error = truth - mean
    following = ops.pad(error[..., 1:], [(0, 0), (0, 0), (0, 1)])
    white = ops.exp(log_diagonal) * error + below * following
    return ops.sum(0.5 * white**2 - log_diagonal + 0.5 * float(np.log(2 * np.pi)), axis=(1, 2))


trial = rng.normal(0, 0.3, (*targets[:5].shape, 3)).astype("float32")
print(
    f"Ours: {np.mean(sparse_loss(targets[:5], trial)):.3f}. icelib's: {np.mean(gaussian_loss(targets[:5], trial)):.3f}."
)

# %% [markdown]
# ## Training
#
# A `tf.data` pipeline shuffles the examples, cuts them into batches, and prepares the next batch while the last is in
# use. A tenth of the bank is kept out of training, and gives the *validation* loss. A network can *overfit*, which is
# to learn the accidents of its examples, and then its training loss goes on falling while its validation loss turns up.

# %%
held = len(inputs) // 10
training = tf.data.Dataset.from_tensor_slices((inputs[held:], targets[held:])).shuffle(5000, seed=0)
training = training.batch(32, drop_remainder=True).prefetch(tf.data.AUTOTUNE)
validation = tf.data.Dataset.from_tensor_slices((inputs[:held], targets[:held])).batch(250)


def fit(model):
    rate = keras.optimizers.schedules.CosineDecay(2e-3, sizes.epochs * len(training))
    model.compile(keras.optimizers.Adam(rate, clipnorm=1.0), sparse_loss)
    return model.fit(training, validation_data=validation, epochs=sizes.epochs, shuffle=False, verbose=0).history


history = fit(model)

# %%
_, panel = plt.subplots(figsize=(7, 3))
for name, label in {"loss": "training", "val_loss": "validation"}.items():
    panel.plot(np.arange(sizes.epochs) + 1, history[name], "o-", label=label)
panel.set(xlabel="Epoch", ylabel="Loss", title="Learning curve (synthetic)")
panel.legend()
plt.show()

# %% [markdown]
# Both losses fall, and the validation loss does not turn up. The training loss is a mean over the whole epoch, during
# which the network was still improving, so at first it is the higher of the two. Later it is the lower: the network has
# begun to learn its own examples, and a larger bank would help more than further epochs.
#
# ## Drawing from the posterior
#
# If $z$ is standard normal noise, then the $e$ that solves $L^\top e = z$ has the precision $LL^\top$. That system has
# two diagonals, so we solve it from the last coefficient back to the first. Undoing the standardisation and summing the
# basis functions then gives a bed and a friction.


# %%
def sample(observations, count):
    """(member, field, function) draws of the coefficients, for one glacier's observations."""
    output = np.asarray(model(standardised(pictures(observations[None]))))[0]
    mean, diagonal, below = output[..., 0], np.exp(output[..., 1]), output[..., 2]
    errors, following = rng.standard_normal((count, *mean.shape)), 0
    for index in reversed(range(sizes.centres)):
        errors[..., index] = (errors[..., index] - below[:, index] * following) / diagonal[:, index]
        following = errors[..., index]
    return target_mean + target_spread * (mean + errors)


tests = course.test_cases(problem, min(sizes.test_cases, 100))
truths = problem.dataset(tests).isel(year=-1)
draws, truth = course.fields(problem, sample(tests.observations[0], 500)), truths.isel(member=0)

# %%
figure, panels = plt.subplots(2, 1, figsize=(9, 5), sharex=True)
for panel, name, label in zip(panels, ("bed", "friction"), ("Bed (m)", "Friction"), strict=True):
    low, middle, high = scores.describe(draws[name]).sel(distance=slice(250e3, 520e3))
    panel.fill_between(low.distance / 1e3, low, high, color="C1", alpha=0.3, label="95 %")
    panel.plot(low.distance / 1e3, middle, "C1", label="mean")
    panel.plot(low.distance / 1e3, truth[name].sel(distance=low.distance), "k", linewidth=0.8, label="truth")
    panel.axvline(scores.end_of(truth.grounded) / 1e3, color="k", linestyle=":", label="grounding line")
    panel.set_ylabel(label)
panels[0].set_title("One glacier that the network never saw (synthetic)")
panels[0].legend()
panels[1].set_xlabel("Distance (km)")
plt.show()

# %% [markdown]
# Left of the grounding line the bed's band is thin, because this is the protocol whose first surface gives the bed
# away. The friction's band follows the truth up and down. To the right both bands open, since a shelf feels neither bed
# nor friction. The truth may leave a band here and there, as it should one time in twenty.

# %% tags=["interactive"]
from icelib.plots import explore

explore.browse(draws.isel(member=slice(50)), "bed", "friction")

# %% [markdown]
# ## Is it calibrated, and is it any good?
#
# One case cannot show whether intervals are honest, but many can. If the posterior is right, the truth is just one more
# draw from it. So count the draws that lie below the truth. That *rank* should be equally likely to take any value. A
# histogram shaped like a U means that the method is overconfident, a hump that it is too cautious, and a slope that it
# is biased.
#
# We score the prior in the same way, and icelib's own network, trained on the same simulations. That one also reads
# *hints*: each place's mean and change over the years, and rough guesses from the two balances of notebook 1. A network
# could learn those in the end, but they lie in small differences between large numbers, which networks find slowly.

# %%
with tempfile.TemporaryDirectory() as folder:
    network = train(build_bank(problem, sizes.runs, Path(folder), seed=0), epochs=course.preset().epochs)

prior = problem.draw([rng] * 199)
samplers = {
    "prior": lambda observations: prior,
    "This notebook's network": lambda observations: sample(observations, 199),
    "npi": lambda observations: network.sample(observations, 199, rng),
}
rows, ranks = [], {"bed": [], "friction": []}
for case, observations in enumerate(tests.observations):
    truth = truths.isel(member=case)
    for method, sampler in samplers.items():
        draws = course.fields(problem, sampler(observations))
        for name in ranks:
            values, true, grounded = draws[name].values, truth[name].values, truth.grounded.values
            rows += scores.score_draws(values, true, grounded, method=method, quantity=name)
            if method.startswith("This"):
                ranks[name].extend(scores.ranks(values, true)[grounded])
scores.readable(scores.summarise(rows))

# %%
figure, panels = plt.subplots(1, 2, figsize=(9, 2.6), sharey=True)
for panel, (name, values) in zip(panels, ranks.items(), strict=True):
    panel.hist(values, bins=20, range=(0, 1), density=True)
    panel.axhline(1, color="k")
    panel.set(title=f"{name.capitalize()} (synthetic)", xlabel="Rank of the truth among our draws")
panels[0].set_ylabel("Relative frequency")
plt.show()

# %% [markdown]
# Our network's errors are a fraction of the prior's, its coverage is near 0.95, and its ranks are nearly flat. Their
# raised ends show a little overconfidence, as the gap between the two losses did. The prior is calibrated too, and has
# learned nothing: we want intervals that are honest and also narrow, and the CRPS measures both. icelib's network, the
# *neural posterior* of the table, does somewhat better with its hints.
#
# ## Exercise
#
# Change the architecture. Each layer with dilation $d$ lets a coefficient hear from $d$ more places on either side, so
# ours hears from $1 + 2 \times 8 = 17$. Build a network with five such layers, or fewer, that hears from exactly 63.
# The check measures that by the gradient. Then give it to `fit`, and see whether the validation loss gains from the
# longer reach.

# %% tags=["exercise"]
wider = None  # a model from build

# %%
reach = None
if wider is not None:
    probe = keras.models.clone_model(wider)
    probe.set_weights([rng.normal(0, 0.1, weight.shape) for weight in probe.get_weights()])
    picture = tf.Variable(tf.zeros((1, 4 * 201, inputs.shape[-1])))
    with tf.GradientTape() as tape:
        answer = probe(picture)[0, 0, 100, 0]
    reach = np.count_nonzero(np.abs(tape.gradient(answer, picture)).sum(axis=-1)) / 4
course.check(reach, 63, within=0)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# wider = build(dilations=(1, 2, 4, 8, 16))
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
