"""A model's weights by name, so that a change in the order of its layers cannot load them wrongly."""

import re
from collections import Counter

import keras
import numpy as np

from icelib.support.storage import Arrays

SAME_RESPONSE = 0.01  # share of its size; a GPU may round each product to a thousandth


def _named(model: keras.Model) -> dict[str, keras.Variable]:
    """Keras numbers unnamed layers over the whole process. Here they are numbered within the model."""
    named, seen = {}, Counter[str]()
    for variable in model.weights:
        name = ".".join(re.sub(r"_\d+$", "", part) for part in variable.path.split("/")[-2:])
        named[f"{name}.{seen[name]}" if seen[name] else name] = variable
        seen[name] += 1
    return named


def weights_of(model: keras.Model) -> Arrays:
    return {f"weights.{name}": variable.numpy() for name, variable in _named(model).items()}


def response_of(model: keras.Model, input_shape: tuple[int, ...]) -> np.ndarray:
    """A model's output for one fixed input. With the same weights, it changes with any edit to what a layer does."""
    shape = (1, *input_shape)
    return keras.ops.convert_to_numpy(model(np.random.default_rng(0).standard_normal(shape, dtype=np.float32)))


def responses_agree(stored: np.ndarray | None, response: np.ndarray) -> bool:
    """A file of format 4 or before has none, and cannot disagree."""
    if stored is None:
        return True
    before, now = np.arcsinh(stored), np.arcsinh(response)  # so that a few large outputs do not hide the rest
    return before.shape == now.shape and bool(np.linalg.norm(now - before) <= SAME_RESPONSE * np.linalg.norm(before))


def restore_weights(model: keras.Model, arrays: Arrays) -> None:
    """Raises a KeyError or a ValueError unless the arrays hold just this model's weights."""
    if "weight_0" in arrays:  # formats 1 to 3 kept them by position
        model.set_weights([arrays[f"weight_{index}"] for index in range(len(model.weights))])
        return
    variables = {f"weights.{name}": variable for name, variable in _named(model).items()}
    if spare := {name for name in arrays if name.startswith("weights.")} - set(variables):
        raise ValueError(f"the model has no {min(spare)}")
    for name, variable in variables.items():
        variable.assign(arrays[name])
