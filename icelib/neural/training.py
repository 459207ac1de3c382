"""Fit a network to a bank, keeping the best epoch and surviving interruption."""

import time
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from icelib.neural.head import gaussian_loss
from icelib.neural.network import Network
from icelib.neural.scalers import Scalers
from icelib.parallel import progress
from icelib.problem.bank import Bank
from icelib.problem.model import Stream, generator
from icelib.storage import load_if_sound, save_arrays

VALIDATION_FRACTION = 0.1
BATCH_SIZES = {"compact": 16, "paper": 64}


def devices() -> list[str]:
    """The kinds of processor that TensorFlow can train on here."""
    return [device.device_type for device in tf.config.list_physical_devices()]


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


def _optimizer(architecture: str, steps: int) -> keras.optimizers.Optimizer:
    if architecture == "paper":
        return keras.optimizers.Adam(5e-5)
    warm = max(1, steps // 50)
    schedule = keras.optimizers.schedules.CosineDecay(
        1e-4, steps - warm, alpha=0.005, warmup_target=3e-3, warmup_steps=warm
    )
    # The years are strongly correlated inputs, which slow Adam far more than Muon's orthogonalised steps.
    return keras.optimizers.Muon(
        schedule, adam_beta_2=0.99, weight_decay=0.05, adam_weight_decay=0.05, exclude_layers=["position"], ns_steps=4
    )


def _resume(checkpoint: Path | None, network: Network, state: list[Any]) -> list[np.ndarray]:
    """Restore the last finished epoch, if there is one; return the best weights so far."""
    stored = load_if_sound(checkpoint) if checkpoint else None
    if stored is None:
        return network.model.get_weights()
    arrays, description = stored
    for index, variable in enumerate(state):
        variable.assign(arrays[f"state_{index}"])
    network.history = description["history"]
    return [arrays[f"best_{index}"] for index in range(len(network.model.weights))]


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
    model.compile(_optimizer(architecture, max(2, epochs * steps)), gaussian_loss)
    model.optimizer.build(model.trainable_variables)
    state = [*model.variables, *model.optimizer.variables]
    best = _resume(checkpoint, network, state)
    history = network.history

    def batches(rows: np.ndarray, deadline: float = np.inf) -> Any:
        for start in range(0, len(rows), size):
            yield network.arrange(inputs[rows[start : start + size]]), targets[rows[start : start + size]]
            if time.process_time() > deadline:
                return

    def mean_loss(step: Any, pairs: Any) -> float:
        model.reset_metrics()
        for pair in pairs:
            running = step(pair)
        return float(running["loss"])

    train_step, test_step = (
        tf.function(model.train_step, jit_compile=architecture != "paper"),
        tf.function(model.test_step),
    )
    with progress(epochs - len(history), "Training") as bar:
        while len(history) < epochs and (spent := sum(row["cpu_seconds"] for row in history)) < cpu_seconds:
            started = time.process_time()
            order = generator(seed, Stream.TRAINING, len(history)).permutation(split)[: steps * size]
            loss = mean_loss(train_step, batches(order, started + cpu_seconds - spent))
            validation = mean_loss(test_step, batches(np.arange(split, len(inputs))))
            if not np.isfinite(loss):
                raise RuntimeError(f"Training diverged in epoch {len(history) + 1}; try another seed.")
            if validation < min((row["validation"] for row in history), default=np.inf):
                best = model.get_weights()
            history.append({"training": loss, "validation": validation, "cpu_seconds": time.process_time() - started})
            if checkpoint:
                arrays = {f"state_{index}": variable.numpy() for index, variable in enumerate(state)}
                save_arrays(checkpoint, arrays | {f"best_{i}": value for i, value in enumerate(best)}, history=history)
            bar.set_postfix(validation=f"{validation:.1f}", refresh=False)
            bar.update()
    model.set_weights(best)
    return network
