"""Load Keras on the user's back end, without the lines that TensorFlow prints as it starts, and find its devices."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

STANDARD_ERROR = 2
BACKENDS = {"tensorflow": "TensorFlow", "jax": "JAX", "torch": "PyTorch"}  # that can train, with the default first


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


def _usable_backend(wanted: str | None) -> str:
    installed = [name for name in BACKENDS if find_spec(name)]
    if not installed:
        raise RuntimeError("Training needs TensorFlow, JAX or PyTorch, and none is installed.")
    if wanted and wanted not in installed:
        logging.getLogger("icelib").warning(
            "KERAS_BACKEND is %s, which is not installed or cannot train, so %s is used.",
            wanted,
            BACKENDS[installed[0]],
        )
    return wanted if wanted in installed else installed[0]


def _load_keras() -> None:
    logging.getLogger("tensorflow").addFilter(_is_news)
    # Or one notebook would take the whole card.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "keras" not in sys.modules:
        wanted = os.environ.get("KERAS_BACKEND")
        os.environ["KERAS_BACKEND"] = _usable_backend(wanted)
        try:
            with _quietly():
                import_module("keras")
        finally:
            os.environ["KERAS_BACKEND"] = wanted or os.environ["KERAS_BACKEND"]
    if backend() not in BACKENDS:
        raise RuntimeError(f"Keras was already loaded on {backend()}, which cannot train; use {', '.join(BACKENDS)}.")


def backend() -> str:
    """As `KERAS_BACKEND` spells it."""
    return sys.modules["keras"].backend.backend()


def backend_name() -> str:
    return BACKENDS[backend()]


def _cards() -> list[str]:
    """The names of the GPUs that the back end can use."""
    library = import_module(backend())
    if backend() == "jax":
        return [device.device_kind for device in library.devices() if device.platform != "cpu"]
    if backend() == "torch":
        apples = ["Apple's GPU"] if library.backends.mps.is_available() else []
        return [library.cuda.get_device_name(index) for index in range(library.cuda.device_count())] + apples
    details = map(library.config.experimental.get_device_details, library.config.list_physical_devices("GPU"))
    return [card.get("device_name", "GPU") for card in details]


def devices() -> list[str]:
    """The kinds of processor that the back end can train on here."""
    return ["CPU", *("GPU" for _ in _cards())]


def device_name() -> str:
    """Of the one that it does train on."""
    return next(iter(_cards()), "CPU")


_load_keras()
