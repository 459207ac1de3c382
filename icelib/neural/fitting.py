"""Epochs of gradient descent that keep the best weights and survive interruption."""

import logging
import platform
import shutil
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np

from icelib.neural.backend import backend, backend_name, device_name, devices
from icelib.neural.network import response_of, responses_agree
from icelib.support.parallel import progress
from icelib.support.storage import Arrays, load_if_sound, save_arrays

Batches = Iterable[Any]  # of (inputs, targets)

FUSED_STEPS = 500  # a shorter training ends before it repays the 10 s that compiling its step takes


@cache
def announce_device() -> None:
    """Say where training runs. TensorFlow's own warning of an unused card is hidden with the rest of its log."""
    logger = logging.getLogger("icelib")
    logger.info("Training on the %s, with %s.", "GPU" if "GPU" in devices() else "CPU", backend_name())
    if "GPU" in devices():
        logger.info("The GPU is %s.", device_name())
    elif shutil.which("nvidia-smi") or Path("/proc/driver/nvidia").exists():
        advice = "Install its build for CUDA."
        if backend() == "tensorflow":
            advice = "On Linux, install icelib's gpu extra (make GPU=1 ...); TF_CPP_MIN_LOG_LEVEL=0 shows the reason."
        logger.warning("An NVIDIA driver is present, but %s cannot use the card. %s", backend_name(), advice)


def ahead(batches: Iterable[Any], depth: int) -> Iterator[Any]:
    """The same batches, prepared on another thread while the network trains."""
    source = iter(batches)
    with ThreadPoolExecutor(1) as pool:
        waiting = [pool.submit(next, source, None) for _ in range(depth)]
        while (batch := waiting.pop(0).result()) is not None:
            waiting.append(pool.submit(next, source, None))
            yield batch


Pass = Callable[[Batches], float]  # goes through some batches, and returns their mean loss


def _passes(model: keras.Model, optimizer: Any, loss: Callable[..., Any], fuse: bool) -> tuple[Pass, Pass]:
    """Compile a model, and give a pass that trains it and one that only measures its loss."""
    model.compile(optimizer, loss)
    if backend() != "tensorflow":
        return (
            lambda batches: model.fit((batch for batch in batches), verbose=0, shuffle=False).history["loss"][-1],
            lambda batches: model.evaluate((batch for batch in batches), verbose=0),
        )

    # On TensorFlow, `fit` sends batches through tf.data, which slows small steps and takes them all for one shape.
    import tensorflow as tf

    def mean_loss(step: Any, batches: Batches) -> float:
        model.reset_metrics()
        for batch in batches:
            running = step(batch)
        return float(running["loss"])

    has_compiler = "GPU" not in devices() or platform.system() != "Darwin"  # XLA has none for Apple's GPU
    train_step = tf.function(model.train_step, jit_compile=fuse and has_compiler)
    return partial(mean_loss, train_step), partial(mean_loss, tf.function(model.test_step, reduce_retracing=True))


def cosine(steps: int, peak: float) -> keras.optimizers.schedules.LearningRateSchedule:
    """A learning rate that warms up to `peak`, then falls as a cosine."""
    warm = max(1, steps // 50)
    return keras.optimizers.schedules.CosineDecay(
        1e-4, max(1, steps - warm), alpha=0.005, warmup_target=peak, warmup_steps=warm
    )


def muon(steps: int, peak: float, decay: float) -> keras.optimizers.Optimizer:
    """An optimiser with a `cosine` rate and this weight decay.

    Strongly correlated inputs slow Adam far more than Muon's orthogonalised steps. Keras would by default leave a
    layer that is named "embedding" to Adam.
    """
    return keras.optimizers.Muon(
        cosine(steps, peak),
        adam_beta_2=0.99,
        weight_decay=decay,
        adam_weight_decay=decay,
        exclude_layers=["position", "last"],
        exclude_embeddings=False,
        ns_steps=4,
    )


class Fit:
    """A model in training. It writes `checkpoint` after every epoch, and resumes from one that has its `identity`."""

    def __init__(
        self,
        model: keras.Model,
        optimizer: Any,
        loss: Callable[..., Any],
        checkpoint: Path | None,
        fuse: bool = True,
        identity: str = "",
        input_shape: tuple[int, ...] | None = None,
    ) -> None:
        announce_device()
        self.train_on, self.test_on = _passes(model, optimizer, loss, fuse)
        optimizer.build(model.trainable_variables)
        self.model, self.checkpoint, self.identity = model, checkpoint, identity
        self.input_shape = input_shape
        self.device = "GPU" if "GPU" in devices() else "CPU"
        self.state = [*model.variables, *optimizer.variables]
        self.best = model.get_weights()
        self.history = list[dict[str, float]]()
        if checkpoint and (stored := load_if_sound(checkpoint)):
            self._resume(*stored)

    def _response(self) -> np.ndarray:
        return response_of(self.model, self.input_shape) if self.input_shape else np.empty(0)

    def _restore(self, arrays: Arrays) -> bool:
        """Take a checkpoint's state, unless its weights give other outputs in this model than they did."""
        fresh = [variable.numpy() for variable in self.state]
        for index, variable in enumerate(self.state):
            variable.assign(arrays[f"state_{index}"])
        if responses_agree(arrays.get("response"), self._response()):
            return True
        for variable, value in zip(self.state, fresh, strict=True):
            variable.assign(value)
        return False

    def _resume(self, arrays: Arrays, description: dict[str, Any]) -> None:
        device = description.get("device", self.device)
        if device != self.device:  # the batches, and so the schedule of the learning rate, depend on it
            warnings.warn(
                f"{self.checkpoint} was trained on the {device}, so the {self.device} starts afresh.", stacklevel=2
            )
        elif not (description.get("identity", "") == self.identity and self._restore(arrays)):
            warnings.warn(f"{self.checkpoint} is of another training, so this one starts afresh.", stacklevel=2)
        else:
            self.best = [arrays[f"best_{index}"] for index in range(len(self.best))]
            self.history = description["history"]

    def _epoch(self, training: Batches, validation: Batches) -> None:
        """Take a step on each batch of `training`, then measure the loss on `validation`."""
        started = time.process_time()
        losses = {"training": float(self.train_on(training))}
        losses["validation"] = float(self.test_on(validation))
        if not np.isfinite(list(losses.values())).all():
            raise RuntimeError(
                f"Training diverged in epoch {len(self.history) + 1}; try a lower rate, or another seed."
            )
        if losses["validation"] < min((row["validation"] for row in self.history), default=np.inf):
            self.best = self.model.get_weights()
        self.history.append(losses | {"cpu_seconds": time.process_time() - started})
        if self.checkpoint:
            arrays = {f"state_{index}": variable.numpy() for index, variable in enumerate(self.state)}
            arrays |= {f"best_{index}": value for index, value in enumerate(self.best)}
            arrays["response"] = self._response()
            save_arrays(self.checkpoint, arrays, history=self.history, identity=self.identity, device=self.device)

    @property
    def cpu_seconds(self) -> float:
        return sum(row["cpu_seconds"] for row in self.history)

    def run(self, epochs: int, batches: Callable[[int], tuple[Batches, Batches]], cpu_seconds: float = np.inf) -> None:
        """Train on, given each epoch's training and validation `batches`, and keep the best weights."""
        untrained = np.inf if self.history else float(self.test_on(batches(0)[1]))
        with progress(epochs - len(self.history), "Training") as bar:
            while len(self.history) < epochs and self.cpu_seconds < cpu_seconds:
                self._epoch(*batches(len(self.history)))
                bar.set_postfix(validation=f"{self.history[-1]['validation']:.3f}", refresh=False)
                bar.update()
        self.model.set_weights(self.best)
        best = min(row["validation"] for row in self.history)
        if best - untrained > max(abs(untrained), 1):
            message = (
                f"Training diverged: its best loss is {best:.3g}, from {untrained:.3g} at first. Try a lower rate."
            )
            warnings.warn(message, stacklevel=3)
