"""Load Keras on TensorFlow, without the lines that TensorFlow prints as it starts."""

import os
from importlib import import_module

STANDARD_ERROR = 2

os.environ.setdefault("KERAS_BACKEND", "tensorflow")
if "TF_CPP_MIN_LOG_LEVEL" not in os.environ:  # whoever sets it wants to see the log
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # or a machine with no GPU prints a CUDA error
    # oneDNN announces itself before that level is read. Turning it off would silence it too, but slow the training.
    kept = os.dup(STANDARD_ERROR)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), STANDARD_ERROR)
    try:
        import_module("keras")
    finally:
        os.dup2(kept, STANDARD_ERROR)
        os.close(kept)
