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
# # 3. Training the network
#
# **Can a network learn a whole posterior, and is it honest about what it does not know?** We first teach a tiny network
# a problem whose answer is known. Then we build the paper's first stage from stock Keras layers: simulations, a
# convolutional network, its loss, its training and its checks. All data are *synthetic*, so there is nothing to
# download.
#
# **You will be able to** say why one loss makes a network honest, build and train a convolutional network in Keras,
# draw from it, and test its calibration.
#
# **You need** [notebook 2](02_experiment.ipynb). No knowledge of neural networks is assumed.
#
# Run time: about 3 minutes. Keras runs on TensorFlow, or on JAX or PyTorch if `KERAS_BACKEND` says so. Each uses a GPU
# if it finds one. The text describes the results for the constants' first values.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import binom

import icelib
from icelib import course, datasets, plots, scores
from icelib.neural import devices, gaussian_loss, train
from icelib.problem import build_bank

plots.use_style()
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
# network outputs a mean $\mu(y)$ and a standard deviation or *spread*, $\sigma(y)$, and the loss is the negative
# logarithm of the density that this Gaussian gives to the true value:
#
# $$\frac12\left(\frac{\theta - \mu}{\sigma}\right)^2 + \log\sigma + \text{constant}.$$
#
# The two terms pull against each other. Claim too small a spread, and the first punishes every miss. Claim too large a
# one, and the second charges for it. The average is least when $\mu$ and $\sigma$ are the true posterior's mean and
# spread. Nobody tells the network what its uncertainty should be: honesty is simply the best policy.

# %% [markdown]
# ### Exercise 3.1 (derive)
#
# A network misses four cases by -1, 2, 4 and 5, and must claim one spread $\sigma$ for all of them. Set the derivative
# of the mean loss to zero. Which spread is best?

# %% tags=["exercise"]
best_spread = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
missed_by, claims = np.array([-1.0, 2.0, 4.0, 5.0]), np.arange(0.5, 10, 0.001)
mean_losses = np.mean(missed_by**2) / (2 * claims**2) + np.log(claims)
hints = {
    "that is the mean size of the misses. This loss squares them.": np.abs(missed_by).mean(),
    "that is their scatter about their own mean. The loss charges for a bias too.": missed_by.std(),
    "that is the variance. Take its root.": np.mean(missed_by**2),
}
course.check(best_spread, claims[mean_losses.argmin()], within=0.02, mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# best_spread = np.sqrt(np.mean(np.array([-1, 2, 4, 5]) ** 2))  # the spread that is claimed is the error that is made
# ```
#
# </details>

# %% [markdown]
# ## A network in the open
#
# Take the smallest problem of this kind. The parameter is one standard normal number. We see it with noise, and we are
# also told the size $r$ of the noise, which differs from case to case. [Notebook 2](02_experiment.ipynb)'s formula
# gives the exact posterior: its mean is $y/(1 + r^2)$ and its spread $r/\sqrt{1 + r^2}$. The network will be told none
# of that.

# %%
import keras
from keras import layers, ops

keras.utils.set_random_seed(0)
rng = np.random.default_rng(0)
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
    mean, log_spread = ops.convert_to_numpy(small(np.array([[1.0, size]])))[0]
    exact = 1 / (1 + size**2), size / np.sqrt(1 + size**2)
    print(f"Noise {size}: learned {mean:.2f} ± {np.exp(log_spread):.2f}, exact {exact[0]:.2f} ± {exact[1]:.2f}")

# %% [markdown]
# It has found Bayes' rule from examples alone. With little noise it believes the observation. With much, it falls back
# toward the prior and says that it is unsure. The rest of this notebook is the same idea at a larger size.

# %% [markdown]
# ### Exercise 3.2 (predict)
#
# The network saw noise from 0.2 to 2. With a noise of 30 the exact posterior is the prior, 0 ± 1. Will the network give
# that mean and spread to within 0.1? Answer `"yes"` or `"no"`, and then ask it.

# %% tags=["exercise"]
gives_the_prior = None

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
far_mean, far_log_spread = ops.convert_to_numpy(small(np.array([[1.0, 30.0]])))[0]
is_near = abs(far_mean) < 0.1 and abs(np.exp(far_log_spread) - 1) < 0.1
hints = {
    "the loss shaped the network only where it had examples. Ask it, as in the cell above.": "yes",
}
course.check(gives_the_prior, "yes" if is_near else "no", mistakes=hints)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# gives_the_prior = "no"  # beyond its examples a network answers at random, and gives no sign of that
# ```
#
# </details>

# %% [markdown]
# ## A bank of glaciers
#
# We take notebook 2's experiment, on a coarser grid. `SCALE = 5` gives the paper's 2001 nodes and 150 basis functions.
# `build_bank` keeps the simulations on disk, so they are run once, however often you run the cell.

# %%
is_test = course.preset().name == "smoke"  # a test run only shows that the cells work

SCALE = 1  # a whole number from 1 to the paper's 5
RUNS = 640 if is_test else 5000  # from 520 to the paper's 50,000
EPOCHS = 2 if is_test else 6  # from 1 to 50

sizes = replace(course.preset(), nodes=400 * SCALE + 1, centres=25 + 25 * SCALE, runs=RUNS, epochs=EPOCHS)
problem = icelib.osse_problem("published", sizes)
bank = build_bank(problem, sizes.runs, course.folder("training"))
print(f"{bank.failed} of {bank.runs:,} runs failed. They are kept in {len(bank.paths)} files.")

# %% [markdown]
# One simulation gives two pictures, of surface and of speed, by year and by node. The nodes are far finer than the
# basis, so the bank has averaged them into four cells for each basis function, and has kept only the cells that were
# observed. We put those back in their places. Each cell then has 42 numbers: 21 years of two quantities. In the
# language of images, those are its *channels*. Speeds span a factor of a thousand, so we take their `arcsinh`, which is
# a logarithm that also accepts zero.
#
# A network learns best from numbers near one. So we *standardise* each input and each coefficient by its own mean and
# spread, which the first thousand runs give well enough. That matters here: the surface is thousands of metres high,
# and all its news is in departures of tens. What is missing stays zero, which is to say "as usual".


# %%
def picture_maker(bank, cells):
    """A function from the bank's (case, value) observations to standardised (case, cell, year, quantity) pictures."""
    quantity, year, cell = bank.pooling.index
    shape = (cells, year.max() + 1, 2)

    def compressed(values):
        return np.where(quantity == 1, np.arcsinh(values / 10), values)

    first = compressed(np.concatenate([bank.chunk(index)[1] for index in range(min(4, len(bank.paths)))]))
    mean, spread = first.mean(axis=0), first.std(axis=0) + 1e-6

    def pictures(values):
        result = np.zeros((len(values), *shape), "float32")
        result[:, cell, year, quantity] = (compressed(values) - mean) / spread
        return result

    return pictures


pictures = picture_maker(bank, 4 * sizes.centres)
target_mean, target_spread = bank.coefficients().mean(axis=0), bank.coefficients().std(axis=0)
first_picture = pictures(bank.chunk(0)[1])[0]  # (cell, year, quantity)

_, panel = plt.subplots(figsize=(9, 3.6))
image = panel.imshow(
    np.hstack([first_picture[..., 0], first_picture[..., 1]]).T, "RdBu_r", vmin=-3, vmax=3, aspect="auto"
)
panel.axhline(len(problem.years) - 0.5, color="k")
panel.axvspan(39.5, 43.5, fill=False, edgecolor="k")
panel.set_yticks([10, 31], ["surface,\nyears 0 to 20", "speed,\nyears 0 to 20"])
panel.set(xlabel="Cell along the line", ylabel="Channel", title="What the network reads of one simulation (synthetic)")
plt.colorbar(image, label="Standard deviations from the usual")
plt.show()

# %% [markdown]
# Each column is a cell, and each row a channel. The box holds the four cells of one basis function, which together are
# one *place*. White is what was not observed: the surface afloat, and most of the early speeds.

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
    picture = keras.Input((None, len(problem.years), 2))
    channels = layers.Reshape((-1, 2 * len(problem.years)))(picture)
    state = layers.Conv1D(width, 4, strides=4)(channels)
    for dilation in dilations:
        mixed = layers.Conv1D(width, 3, dilation_rate=dilation, padding="same", activation="silu")(state)
        state = state + layers.Conv1D(width, 1)(mixed)
    output = layers.Conv1D(2 * 3, 1, kernel_initializer="zeros")(state)  # it starts by answering with the prior
    output = layers.Permute((2, 1, 3))(layers.Reshape((-1, 2, 3))(output))  # (field, function, 3)
    return keras.Model(picture, output)


print(f"{build().count_params():,} weights")

# %% [markdown]
# ### Exercise 3.3 (write)
#
# The places on which an output depends are its *receptive field*. Each layer with dilation $d$ adds $d$ of them on
# either side, so ours has $1 + 2 \times 8 = 17$. Build a network with five such layers and a receptive field of exactly
# 63. The check spoils one place, and counts those that it reaches. Later you can put your network in place of `build()`
# where `model` is made, and run the cells from there, to see whether the wider field helps.

# %% tags=["exercise"]
wider = None  # a model from build


# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
def field_and_depth(network):
    spoilt = np.zeros((1, 4 * 201, len(problem.years), 2), "float32")
    spoilt[0, 4 * 100] = np.nan  # which spreads to all that depends on it
    reached = np.isnan(ops.convert_to_numpy(network(spoilt))[0, 0, :, 0]).sum()
    return [reached, sum(getattr(layer, "kernel_size", None) == (3,) for layer in network.layers)]


hints = {
    "its receptive field is 31. One more layer can double that.": build((1, 2, 4, 8)),
    "its dilations add up to 63, so its field is 127.": build((1, 2, 4, 8, 16, 32)),
    "the field is right, but it has six layers.": build((1, 2, 4, 8, 15, 1)),
}
course.check(wider, [63, 5], of=field_and_depth, mistakes=hints, form="a Keras model from build")

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# wider = build(dilations=(1, 2, 4, 8, 16))
# ```
#
# </details>

# %% [markdown]
# ## A loss for many coefficients
#
# The errors of neighbouring coefficients go together, so a mean and a spread for each are not enough. A full covariance
# would need thousands of numbers. The paper instead describes its inverse, the *precision*, as $LL^\top$. The lower
# triangle $L$ is called its *Cholesky factor*, and here it has entries only on its diagonal and just below. The three
# numbers are the mean, the logarithm of that diagonal, and the entry below it. With errors $e = \theta - \mu$, the
# negative log density is
#
# $$\sum_i \tfrac12\,(L_{ii}\,e_i + L_{i+1,i}\,e_{i+1})^2 - \log L_{ii} + \text{constant}.$$
#
# No matrix is ever formed. With nothing below the diagonal, this is the tiny network's loss again. Each field has its
# own $L$, so this *head* makes the bed's errors independent of the friction's, whatever the data say.
# [Notebook 11](11_observations.ipynb) shows what that misses.


# %%
def sparse_loss(truth, output):
    mean, log_diagonal, below = output[..., 0], output[..., 1], output[..., 2]
    error = truth - mean
    following = ops.pad(error[..., 1:], [(0, 0), (0, 0), (0, 1)])
    white = ops.exp(log_diagonal) * error + below * following
    return ops.sum(0.5 * white**2 - log_diagonal + 0.5 * float(np.log(2 * np.pi)), axis=(1, 2))


trial = ops.convert_to_tensor(np.random.default_rng(0).normal(0, 0.3, (5, 2, sizes.centres, 4)), "float32")
for name, function in {"Ours": sparse_loss, "icelib's": gaussian_loss}.items():
    print(f"{name}: {float(ops.mean(function(trial[..., 3], trial[..., :3]))):.3f}")

# %% [markdown]
# ## Training
#
# A generator reads the bank a file at a time, in a new order each epoch, so the memory does not grow with the bank. A
# GPU works on many examples at once, and gets larger batches with a larger step.
#
# A few of its files are kept out of training, and give the *validation* loss. A network can *overfit*, which is to
# learn the accidents of its examples, and then its training loss goes on falling while its validation loss turns up. We
# keep the weights of the epoch whose validation loss was least.

# %%
BATCH = 256 if "GPU" in devices() else 32  # from 8 to 256


def examples(bank, pictures, file):
    coefficients, values = bank.chunk(file)
    return pictures(values), (coefficients - target_mean) / target_spread


def batches(bank, pictures, files, size):
    rng = np.random.default_rng(0)
    while True:
        for file in rng.permutation(files):
            inputs, targets = examples(bank, pictures, file)
            for rows in np.array_split(rng.permutation(len(inputs)), max(len(inputs) // size, 1)):
                yield inputs[rows], targets[rows]


def fit(model, bank, pictures, epochs, batch, rate=2e-3):
    """Train a model, leave it at its best epoch, and return each epoch's training and validation losses."""
    held, files = np.split(np.arange(len(bank.paths)), [np.clip(len(bank.paths) // 10, 1, 4)])
    validation = [np.concatenate(part) for part in zip(*(examples(bank, pictures, file) for file in held), strict=True)]
    steps = max((bank.runs - len(validation[0])) // batch, 1)
    schedule = keras.optimizers.schedules.CosineDecay(rate * np.sqrt(batch / 32), epochs * steps)
    model.compile(keras.optimizers.Adam(schedule, clipnorm=1.0), sparse_loss)

    keep_the_best = keras.callbacks.EarlyStopping(patience=epochs, restore_best_weights=True)
    bar = course.with_bar(range(epochs), "Training")
    move_the_bar = keras.callbacks.LambdaCallback(lambda *_: next(bar), on_train_end=lambda _: list(bar))
    options = {"validation_data": tuple(validation), "callbacks": [keep_the_best, move_the_bar], "verbose": 0}
    source = batches(bank, pictures, files, batch)
    losses = model.fit(source, epochs=epochs, steps_per_epoch=steps, shuffle=False, **options).history
    return {"training": losses["loss"], "validation": losses["val_loss"]}


# %%
keras.utils.set_random_seed(0)
model = build()  # afresh, so that running the cell again does not go on from the last weights
history = fit(model, bank, pictures, EPOCHS, BATCH)

_, panel = plt.subplots()
for name, losses in history.items():
    panel.plot(np.arange(len(losses)) + 1, losses, "o-", label=name)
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
def sample(model, observations, count, rng):
    """(member, field, function) draws of the coefficients, for one glacier's observations."""
    output = ops.convert_to_numpy(model(pictures(bank.pooling(observations[None]))))[0]
    mean, diagonal, below = output[..., 0], np.exp(output[..., 1]), output[..., 2]
    errors, following = rng.standard_normal((count, *mean.shape)), 0
    for index in reversed(range(sizes.centres)):
        errors[..., index] = (errors[..., index] - below[:, index] * following) / diagonal[:, index]
        following = errors[..., index]
    return target_mean + target_spread * (mean + errors)


tests = course.test_cases(problem, min(sizes.test_cases, 100))
truths = problem.dataset(tests).isel(year=-1)
draws = course.fields(problem, sample(model, tests.observations[0], 500, np.random.default_rng(0)))

# %%
truth = truths.isel(member=0)
figure, panels = plt.subplots(2, 1, figsize=(9, 5), sharex=True)
for panel, name, label in zip(panels, ("bed", "friction"), ("Bed (m)", "Friction"), strict=True):
    shown = draws[name].sel(distance=slice(250e3, 520e3))
    plots.band(panel, shown, "npi", label="mean and 95 %")
    panel.plot(shown.distance / 1e3, truth[name].sel(distance=shown.distance), "k", linewidth=0.8, label="truth")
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
# ### Exercise 3.4 (find the fault)
#
# The cell below should draw errors of two coefficients whose precision is $LL^\top$. Mend it. The check measures their
# covariance.

# %% tags=["exercise"]
factor = np.array([[2.0, 0.0], [1.5, 1.0]])  # L
normal = np.random.default_rng(0).standard_normal((2, 50_000))
faulty_errors = factor @ normal

mended_errors = None  # (coefficient, member)

# %% jupyter={"source_hidden": true} tags=["check", "remove-cell"]
# The check. Run it closed: its code gives the answer away.
hints = {
    "that gives the covariance L Lᵀ. It should be the precision, which is its inverse.": faulty_errors,
    "that solves with L. It takes the transpose.": np.linalg.solve(factor, normal),
}
course.check(mended_errors, np.linalg.inv(factor @ factor.T), within=0.05, of=np.cov, mistakes=hints, form=normal.shape)

# %% [markdown] tags=["solution"]
# <details><summary>A solution</summary>
#
# ```python
# mended_errors = np.linalg.solve(factor.T, normal)
# ```
#
# </details>

# %% [markdown]
# ## Is it calibrated, and is it any good?
#
# One case cannot show whether intervals are honest, but many can. If the posterior is right, the truth is just one more
# draw from it. So count the draws that lie below the truth. That *rank* should be equally likely to take any value. A
# histogram shaped like a U means that the method is overconfident, a hump that it is too cautious, and a slope that it
# is biased.
#
# We score the prior in the same way, and icelib's own network, trained on the same simulations. That one also reads
# *hints*: each place's mean and change over the years, and rough guesses from the two balances of
# [notebook 1](01_ssa_model.ipynb). A network could learn those in the end, but they lie in small differences between
# large numbers, which networks find slowly.

# %%
network = train(bank, EPOCHS)

# %%
rng = np.random.default_rng(0)
prior = problem.draw([rng] * 199)
samplers = {
    "prior": lambda observations: prior,
    "This notebook's network": lambda observations: sample(model, observations, 199, rng),
    "npi": lambda observations: network.sample(observations, 199, rng),
}
rows, ranks = [], {"bed": [], "friction": []}
for case, observations in enumerate(course.with_bar(tests.observations, "Scoring")):
    grounded = truths.grounded[case].values
    places = np.flatnonzero(grounded)[:: sizes.nodes // 16]  # 50 km apart, so that their errors are nearly independent
    for method, sampler in samplers.items():
        fields = course.fields(problem, sampler(observations))
        for name in ranks:
            values, true = fields[name].values, truths[name][case].values
            rows += scores.score_draws(values, true, grounded, method=method, quantity=name)
            if method.startswith("This"):
                ranks[name].extend(scores.ranks(values, true)[places])
scores.readable(scores.summarise(rows))

# %%
figure, panels = plt.subplots(1, 2, sharey=True)
for panel, (name, values) in zip(panels, ranks.items(), strict=True):
    panel.hist(values, bins=10, range=(0, 1), color=plots.COLOURS["npi"])
    panel.axhspan(*binom.interval(0.95, len(values), 1 / 10), color="k", alpha=0.15, label="95 % if calibrated")
    panel.set(title=f"{name.capitalize()} (synthetic)", xlabel="Rank of the truth among our draws")
panels[0].set_ylabel("Count")
panels[0].legend(loc="lower center", frameon=True)
plt.show()

# %% [markdown]
# Our network's errors are a fraction of the prior's, and its coverage is near 0.95. Counts scatter by chance, and the
# grey band shows how far: about one bar in twenty should end outside it. The prior is calibrated too, and has learned
# nothing: we want intervals that are honest and also narrow, and the CRPS measures both. icelib's network, the *neural
# posterior* of the table, does somewhat better with its hints.
#
# ## The paper's own network
#
# The paper treats the observations as an image of nodes by years. Three 2-D convolutions each halve it, and one dense
# layer then joins everything to everything. At `SCALE = 5` that is 57 million weights, and this is the network that
# wants a GPU. Set `TRAIN_PAPERS` to train it. It reads every node, so it needs a bank that is not pooled, which takes
# about 10 GB of disk at that size.

# %%
TRAIN_PAPERS = False  # True or False

keras.utils.set_random_seed(0)
papers = keras.Sequential([keras.Input((sizes.nodes, len(problem.years), 2))])
for filters, kernel in ((32, 5), (64, 3), (128, 2)):
    papers.add(layers.Conv2D(filters, kernel, padding="same", activation="relu"))
    papers.add(layers.MaxPooling2D(2))
papers.add(layers.Flatten())
papers.add(layers.Dropout(0.5))
papers.add(layers.Dense(2 * sizes.centres * 3, kernel_initializer="zeros"))
papers.add(layers.Reshape((2, sizes.centres, 3)))
print(f"{papers.count_params():,} weights")

if TRAIN_PAPERS:
    every_node = build_bank(problem, sizes.runs, course.folder("training"), pooled=False)
    least = min(fit(papers, every_node, picture_maker(every_node, sizes.nodes), EPOCHS, BATCH, rate=2e-4)["validation"])
    print(f"Its best validation loss is {least:.0f}, and ours {min(history['validation']):.0f}.")

# %% [markdown]
# A few epochs are no fair trial of it. So here is a stored one, with the paper's own batch, learning rate, 30 epochs
# and 50,000 runs, on 101 nodes. icelib's network learned from the same runs. Losses on other grids cannot be compared,
# so this notebook's own curve has a panel to itself.

# %%
stored = datasets.stored_training()
figure, (own, fair) = plt.subplots(1, 2, figsize=(11, 3.3))
own.plot(np.arange(EPOCHS) + 1, history["validation"], "o-")
own.set(xlabel="Epoch", ylabel="Validation loss", title="This notebook's network (synthetic)")
for method, epochs in stored.groupby("method"):
    label = f"{scores.METHOD_NAMES[method]}: {epochs.cpu_seconds.sum() / 60:.0f} minutes"
    fair.plot(np.arange(len(epochs)) + 1, epochs.validation, "o-", color=plots.COLOURS[method], label=label)
fair.set(xlabel="Epoch", title="Stored, on 101 nodes (synthetic)")
fair.legend()
plt.show()
trial_scores = datasets.stored_scores("paper-cnn")
scores.readable(trial_scores[trial_scores.cases == trial_scores.cases.max()])

# %% [markdown]
# The paper's network creeps for five epochs, and then learns. Its intervals are honest, and its friction's error ends
# at 0.6 of the prior's, much as the paper reports. But it is still far from done, above all in the bed, and icelib's is
# ahead after one epoch.
#
# So what do 57 million weights buy? Nearly all of them are in the one dense layer, which grows as the nodes times the
# coefficients: on this coarse grid the whole network has only half a million. That layer lets any node speak to any
# coefficient, so the network assumes nothing of where the news of a bed is to be found. The price is that it must learn
# each place apart, from scratch. A glacier obeys one law all along its line, and a network that shares its weights
# along it learns that law from every place at once. Here the extra weights buy generality, and no accuracy. Whether
# they would at the paper's 2001 nodes has not been scored.

# %% [markdown]
# ### Exercise 3.5 (an open question)
#
# How does the error fall as the bank grows? Train on three values of `RUNS`, each with several seeds, and plot the
# friction's error with its scatter. Where would you stop simulating, and how could you tell the limit of the network
# from that of the data?

# %% [markdown]
# ## What we found
#
# Simulations and one well-chosen loss are enough to learn a calibrated posterior. But every check here used glaciers
# from the simulator that the network was trained on. Nothing in the loss says what it should do with data unlike those,
# and it will usually answer with confidence all the same. That is the main danger of the method, and notebooks 6 and 8
# are largely about avoiding it.

# %% [markdown]
# ## Further reading
#
# - Vu, Zammit-Mangion, Gunawan, McCormack and Cressie, [the paper](https://arxiv.org/abs/2512.09561), sections 3.1 and
#   4.2.
# - The [sbi toolkit](https://sbi-dev.github.io/sbi/v0.23.0), for other ways of learning a posterior from simulations.
#
# Back: [The synthetic experiment](02_experiment.ipynb). Next: [Two stages against one filter](04_filters.ipynb). Terms:
# [the glossary](../docs/glossary.md).
