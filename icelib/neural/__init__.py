"""Stage one: the neural posterior. This is the only package that imports Keras."""

import os

# Keras reads both when it is first imported.
os.environ.setdefault("KERAS_BACKEND", "tensorflow")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # or a machine with no GPU prints a CUDA error

from icelib.neural.network import Network
from icelib.neural.training import devices, train

__all__ = ["Network", "devices", "train"]
