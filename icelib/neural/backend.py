"""Load Keras without the lines that TensorFlow prints as it starts, and find the devices that it uses."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

STANDARD_ERROR = 2
BACKENDS = {"tensorflow": "TensorFlow", "jax": "JAX", "torch": "PyTorch"}  # that can train


@contextmanager
def _quietly() -> Iterator[None]:
    if "TF_CPP_MIN_LOG_LEVEL" in os.environ:  # whoever sets it wants to see the log
        yield
        return
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # or a machine with no GPU prints a CUDA error
    # oneDNN announces itself before that level is read. Turning it off would silence it too, but slow the training.
    kept = os.dup(STANDARD_ERROR)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), STANDARD_ERROR)
    try:
        yield
    finally:
        os.dup2(kept, STANDARD_ERROR)
        os.close(kept)


def _is_news(record: logging.LogRecord) -> bool:
    """Each new network is traced once. TensorFlow takes several in a row for one that is traced again and again."""
    message = record.getMessage()
    return not ("triggered tf.function retracing" in message and "Trainer." in message)


def _load_keras() -> None:
    logging.getLogger("tensorflow").addFilter(_is_news)
    # Or one notebook would take the whole card.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "keras" not in sys.modules:
        try:
            with _quietly():
                import_module("keras")
        except ImportError as error:
            raise RuntimeError(
                f"Keras cannot load its back end ({error}). Install that, or name another in KERAS_BACKEND."
            ) from error
    if backend() not in BACKENDS:
        raise RuntimeError(
            f"Keras is on {backend()}, which cannot train; set KERAS_BACKEND to {' or '.join(BACKENDS)}."
        )


def backend() -> str:
    """As `KERAS_BACKEND` spells it."""
    return sys.modules["keras"].backend.backend()


def backend_name() -> str:
    return BACKENDS[backend()]


def _cards() -> list[str]:
    """The names of the GPUs that Keras will use, which leaves out any that the user has hidden from it."""
    library = import_module(backend())
    if backend() == "tensorflow":
        details = map(library.config.experimental.get_device_details, library.config.get_visible_devices("GPU"))
        return [card.get("device_name", "GPU") for card in details]
    device = sys.modules["keras"].ops.zeros(1).device
    if backend() == "jax":
        return [] if device.platform == "cpu" else [device.device_kind]
    if device.type == "cuda":
        return [library.cuda.get_device_name(device)]
    return [] if device.type == "cpu" else [device.type]


def devices() -> list[str]:
    """The kinds of processor that the back end can train on here."""
    return ["CPU", *("GPU" for _ in _cards())]


def device_name() -> str:
    """Of the one that it does train on."""
    return next(iter(_cards()), "CPU")


_load_keras()
