"""Fit a network to a bank, keeping the best epoch and surviving interruption."""

import time
from pathlib import Path
from typing import Any

import keras
import numpy as np

from icelib.neural.fitting import Fit, muon
from icelib.neural.head import gaussian_loss
from icelib.neural.network import Network
from icelib.neural.scalers import Scalers
from icelib.parallel import progress
from icelib.problem.bank import Bank
from icelib.problem.model import Stream, generator

VALIDATION_FRACTION = 0.1
BATCH_SIZES = {"compact": 16, "paper": 64}


def _standardised(bank: Bank, scalers: Scalers) -> tuple[np.ndarray, np.ndarray]:
    """The whole bank in memory, at half precision."""
    count = bank.runs - bank.failed
    inputs = np.empty((count, len(scalers.feature_mean) + 1), np.float16)
    targets = np.empty((count, len(bank.bases), bank.bases[0].count), np.float32)
    start = 0
    for coefficients, features in bank.chunks():
        rows = slice(start, start + len(features))
        inputs[rows], targets[rows] = scalers.inputs(features), scalers.targets(coefficients)
        start = rows.stop
    return inputs, targets


def train(
    bank: Bank,
    epochs: int,
    *,
    seed: int = 0,
    architecture: str = "compact",
    decorrelate: bool = False,
    checkpoint: Path | None = None,
    cpu_seconds: float = np.inf,
) -> Network:
    """Train a network on a bank, on a GPU if TensorFlow sees one.

    Parameters
    ----------
    bank
        Simulations. The last tenth validate, and choose the epoch that is kept.
    epochs
        Passes over the rest.
    seed
        Sets the first weights and the order of the batches.
    architecture
        ``"compact"``, or ``"paper"`` for the paper's CNN, which needs a bank that is not pooled.
    decorrelate
        Learn in coordinates that whiten the prior, so that draws keep correlations the head cannot express.
    checkpoint
        A file written after every epoch, from which an interrupted call resumes.
    cpu_seconds
        Stop once training has used this much processor time.
    """
    network = Network(architecture, bank.bases, bank.pooling, Scalers.fit(bank, architecture, decorrelate), seed)
    model, size = network.model, BATCH_SIZES[architecture]
    inputs, targets = _standardised(bank, network.scalers)
    split = len(inputs) - max(1, int(VALIDATION_FRACTION * len(inputs)))
    steps = max(1, split // size)
    optimizer = keras.optimizers.Adam(5e-5) if architecture == "paper" else muon(epochs * steps, peak=3e-3, decay=0.05)
    fit = Fit(model, optimizer, gaussian_loss, checkpoint, fuse=architecture != "paper")
    history = network.history = fit.history

    def batches(rows: np.ndarray, deadline: float = np.inf) -> Any:
        for start in range(0, len(rows), size):
            yield network.arrange(inputs[rows[start : start + size]]), targets[rows[start : start + size]]
            if time.process_time() > deadline:
                return

    with progress(epochs - len(history), "Training") as bar:
        while len(history) < epochs and (spent := sum(row["cpu_seconds"] for row in history)) < cpu_seconds:
            order = generator(seed, Stream.TRAINING, len(history)).permutation(split)[: steps * size]
            deadline = time.process_time() + cpu_seconds - spent
            fit.epoch(batches(order, deadline), batches(np.arange(split, len(inputs))))
            bar.set_postfix(validation=f"{history[-1]['validation']:.1f}", refresh=False)
            bar.update()
    fit.keep_best()
    return network
