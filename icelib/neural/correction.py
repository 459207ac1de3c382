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


def correction(
    inputs: np.ndarray, residuals: np.ndarray, asked: np.ndarray, epochs: int, seed: int, path: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Learn standardised (case, output) residuals from their inputs; return their mean and spread at `asked`.

    A tenth of the cases choose the best epoch. The weights are kept at `path`.
    """
    scaled = (np.vstack([inputs, asked]) - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-12)
    leading = scaled @ np.linalg.eigh(np.cov(scaled[: len(inputs)], rowvar=False))[1][:, ::-1][:, :COMPONENTS]
    leading = (leading / leading[: len(inputs)].std(axis=0)).clip(-FARTHEST, FARTHEST).astype(np.float32)
    targets, held = residuals.astype(np.float32), len(inputs) // 10

    model = _model(leading.shape[1], targets.shape[1], seed)
    if stored := load_if_sound(path):
        model.set_weights([stored[0][f"weight_{index}"] for index in range(len(model.weights))])
    else:
        fit = Fit(model, keras.optimizers.AdamW(1e-3, weight_decay=0.1), _loss, None, fuse=False)
        with progress(epochs, "Training") as bar:
            for epoch in range(epochs):
                order = held + generator(seed, Stream.TRAINING, epoch).permutation(len(inputs) - held)
                batches = (order[start : start + BATCH] for start in range(0, max(len(order) - BATCH, 0) + 1, BATCH))
                fit.epoch(((leading[rows], targets[rows]) for rows in batches), [(leading[:held], targets[:held])])
                bar.update()
        fit.keep_best()
        weights = {f"weight_{index}": value for index, value in enumerate(model.get_weights())}
        save_arrays(path, weights, architecture="correction", history=fit.history)
    output = ops.convert_to_numpy(model(leading[len(inputs) :]))
    return output[:, 0], np.exp(np.tanh(output[:, 1]))
