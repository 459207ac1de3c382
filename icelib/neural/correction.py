"""A small network that learns what a linear fit misses: the mean and the spread of its residuals."""

from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from icelib.neural.fitting import Fit
from icelib.parallel import progress
from icelib.problem.model import Stream, generator
from icelib.storage import load_if_sound, save_arrays

COMPONENTS = 48  # leading directions of the inputs, along which the response can be far from linear
WIDTH = 64
BATCH = 128
FARTHEST = 4.0  # standard deviations; the network is not asked about inputs beyond this


def _model(inputs: int, outputs: int, seed: int) -> keras.Model:
    seeds = keras.random.SeedGenerator(seed % 2**31)
    hidden = [layers.Dense(WIDTH, "silu", kernel_initializer=keras.initializers.HeNormal(seeds)) for _ in range(2)]
    # It starts at zero, where it agrees with the linear fit.
    last = layers.Dense(2 * outputs, kernel_initializer="zeros")
    return keras.Sequential([keras.Input((inputs,)), *hidden, last, layers.Reshape((2, outputs))])


def _loss(targets: Any, output: Any) -> Any:
    mean, log_spread = output[:, 0], ops.tanh(output[:, 1])
    return ops.sum(0.5 * ((targets - mean) * ops.exp(-log_spread)) ** 2 + log_spread, axis=-1)


def corrected(
    inputs: np.ndarray, residuals: np.ndarray, observed: np.ndarray, draws: int, epochs: int, seed: int, path: Path
) -> np.ndarray:
    """The first `draws` residuals, each moved from the mean and spread at its own inputs to those at `observed`.

    Those members are kept out of the training, and choose its best epoch. The weights are stored at `path`.
    """
    scaled = (np.vstack([inputs, observed]) - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-12)
    leading = scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1][:, :COMPONENTS]
    leading = (leading / leading.std(axis=0)).clip(-FARTHEST, FARTHEST).astype(np.float32)
    variances, axes = np.linalg.eigh(np.cov(residuals, rowvar=False))
    root = axes * np.sqrt(np.maximum(variances, 1e-12))
    targets = np.linalg.solve(root, residuals.T).T.astype(np.float32)

    model = _model(leading.shape[1], targets.shape[1], seed)
    if stored := load_if_sound(path):
        model.set_weights([stored[0][f"weight_{index}"] for index in range(len(model.weights))])
    else:
        fit, held = Fit(model, keras.optimizers.AdamW(1e-3, weight_decay=0.1), _loss, None, fuse=False), min(draws, len(inputs) // 2)
        with progress(epochs, "Training") as bar:
            for epoch in range(epochs):
                order = held + generator(seed, Stream.TRAINING, epoch).permutation(len(inputs) - held)
                batches = order[: max(BATCH, len(order) // BATCH * BATCH)].reshape(max(1, len(order) // BATCH), -1)
                fit.epoch(((leading[rows], targets[rows]) for rows in batches), [(leading[:held], targets[:held])])
                bar.update()
        fit.keep_best()
        weights = {f"weight_{index}": value for index, value in enumerate(model.get_weights())}
        save_arrays(path, weights, architecture="correction", history=fit.history)

    output = ops.convert_to_numpy(model(np.vstack([leading[:draws], leading[-1:]])))
    mean, spread = output[:, 0], np.exp(np.tanh(output[:, 1]))
    return (mean[-1] + spread[-1] / spread[:-1] * (targets[:draws] - mean[:-1])) @ root.T
