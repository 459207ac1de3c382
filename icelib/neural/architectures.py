"""Our convolutional networks, and the paper's own. They read zero where nothing was observed."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from icelib.problem.bank import CELLS_PER_CENTRE
from icelib.problem.observations import Pooling

WIDTH = 64
DILATIONS = (1, 2, 4, 8, 1)
LOCAL_CHANNELS = 8  # filters of each place's own
GAIN_PACE, FILTER_PACE = 2.0, 0.2  # factors on how fast those weights learn; chosen on validation runs
SEAWARD = 8  # basis functions beyond the last surface that a network with hints reads; the rest lie under the shelf


class Dense(layers.Dense):
    """A dense layer that treats all places of all cases as rows of one matrix, which a CPU multiplies faster."""

    def call(self, values: Any) -> Any:
        rows = super().call(ops.reshape(values, (-1, values.shape[-1])))
        return ops.reshape(rows, (*ops.shape(values)[:-1], self.units))


class Position(layers.Layer):
    """Adds a learned vector at each place along the line."""

    def build(self, shape: tuple[int, ...]) -> None:
        self.offset = self.add_weight(shape=shape[1:], initializer="zeros")

    def call(self, values: Any) -> Any:
        return values + self.offset


class PositionGain(layers.Layer):
    """Multiplies by a learned vector at each place along the line."""

    def build(self, shape: tuple[int, ...]) -> None:
        self.gain = self.add_weight(shape=shape[1:], initializer="zeros")

    def call(self, values: Any) -> Any:
        return values * (1 + GAIN_PACE * self.gain)


class PositionFilters(layers.Layer):
    """A few linear filters of each place's own.

    How fast a bump of the first surface moves and fades tells the thickness, and every place has different bumps.
    """

    def build(self, shape: tuple[int, ...]) -> None:
        self.filters = self.add_weight(shape=(*shape[1:], LOCAL_CHANNELS), initializer="zeros")

    def call(self, values: Any) -> Any:
        return FILTER_PACE * ops.einsum("cpi,pio->cpo", values, self.filters)


class Neighbours(layers.Layer):
    """Each place beside those `dilation` away. A dense layer on this is a dilated convolution."""

    def __init__(self, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation

    def call(self, values: Any) -> Any:
        padded = ops.pad(values, [(0, 0), (self.dilation, self.dilation), (0, 0)])
        return ops.concatenate([padded[:, : -2 * self.dilation], values, padded[:, 2 * self.dilation :]], axis=-1)


class Beyond(layers.Layer):
    """Appends a learned vector for each of so many more places, where the data say nothing."""

    def __init__(self, places: int) -> None:
        super().__init__(name="last_places")
        self.places = places

    def build(self, shape: tuple[int, ...]) -> None:
        self.constants = self.add_weight(shape=(self.places, shape[-1]), initializer="zeros")

    def call(self, values: Any) -> Any:
        return ops.concatenate([values, 5 * self.constants + ops.zeros_like(values[:, :1])], axis=1)


def with_hints(layout: np.ndarray, features: int, cells: int, hints: int) -> np.ndarray:
    """A compact layout, cut short of the shelf, with the (cell, hint) values that follow so many features."""
    places = np.full((len(layout) * CELLS_PER_CENTRE, hints), -1)
    places[:cells] = features + np.arange(cells * hints).reshape(cells, hints)
    return np.hstack([layout, places.reshape(len(layout), -1)])[: cells // CELLS_PER_CENTRE + SEAWARD]


def input_layout(architecture: str, pooling: Pooling, centres: int) -> np.ndarray:
    """For each input of the network, the pooled value that fills it, or -1."""
    quantities, years, nodes = pooling.mask.shape
    quantity, year, cell = pooling.index
    layout = np.full((nodes if architecture == "paper" else centres * CELLS_PER_CENTRE, years, quantities), -1)
    layout[cell, year, quantity] = np.arange(len(cell))
    return layout if architecture == "paper" else layout.reshape(centres, -1)


def _dense(seeds: keras.random.SeedGenerator, scale: float, activation: str | None = None, width: int = WIDTH) -> Dense:
    return Dense(width, activation, kernel_initializer=keras.initializers.VarianceScaling(scale, seed=seeds))


def _head(state: Any, fields: int, centres: int, seeds: keras.random.SeedGenerator) -> Any:
    output = _dense(seeds, 1e-4, width=3 * fields)(state)
    if unread := centres - state.shape[1]:
        output = Beyond(unread)(output)
    output = layers.Reshape((-1, fields, 3))(output)
    mean, log_diagonal, slope = ops.unstack(layers.Permute((2, 1, 3))(output), axis=-1)
    # Predicting the ratio to the diagonal lets the correlation stay put while the spread changes.
    log_diagonal = 9 * ops.tanh(log_diagonal / 9)
    return ops.stack([mean, log_diagonal, ops.exp(log_diagonal) * slope], axis=-1)


def _compact(inputs: Any, fields: int, centres: int, seeds: keras.random.SeedGenerator) -> Any:
    state = Position()(_dense(seeds, 0.3)(inputs))
    for dilation in DILATIONS:
        state = state + _dense(seeds, 0.1)(_dense(seeds, 1.0, "silu")(Neighbours(dilation)(state)))
    return _head(state, fields, centres, seeds)


def _tailored(inputs: Any, fields: int, centres: int, seeds: keras.random.SeedGenerator) -> Any:
    state = Position()(_dense(seeds, 0.3)(inputs)) + _dense(seeds, 0.3)(PositionFilters()(inputs))
    for dilation in DILATIONS:
        mixed = _dense(seeds, 1.0)(Neighbours(dilation)(state))
        state = state + _dense(seeds, 0.1)(ops.silu(Position()(PositionGain()(mixed))))
    return _head(state, fields, centres, seeds)


def _paper(inputs: Any, fields: int, centres: int, seeds: keras.random.SeedGenerator) -> Any:
    state = inputs
    for width, size in ((32, 5), (64, 3), (128, 2)):
        start = keras.initializers.GlorotUniform(seeds)
        state = layers.Conv2D(width, size, padding="same", activation="relu", kernel_initializer=start)(state)
        state = layers.MaxPooling2D(2)(state)
    state = layers.Dropout(0.5, seed=int(keras.ops.convert_to_numpy(seeds.next())[0]))(layers.Flatten()(state))
    output = layers.Dense(fields * (3 * centres - 1), kernel_initializer=keras.initializers.GlorotUniform(seeds))(state)
    output = layers.ZeroPadding1D((0, 1))(layers.Reshape((3 * centres - 1, fields))(output))
    mean, log_diagonal, below = ops.unstack(
        layers.Permute((3, 2, 1))(layers.Reshape((3, centres, fields))(output)), axis=-1
    )
    # Where the entry below outgrew the diagonal, each function would multiply the last one's error.
    log_diagonal = ops.clip(log_diagonal, -2, 9)
    diagonal = ops.exp(log_diagonal)
    return ops.stack([mean, log_diagonal, diagonal * ops.tanh(below / diagonal)], axis=-1)


BODIES = {"tailored": _tailored, "hinted": _compact, "compact": _compact, "paper": _paper}


def build_model(architecture: str, shape: tuple[int, ...], fields: int, centres: int, seed: int) -> keras.Model:
    """A model from inputs of this shape to the Gaussian head's (field, function, 3) output."""
    if architecture not in BODIES:
        raise ValueError(f"Unknown architecture {architecture!r}; choose one of {', '.join(BODIES)}.")
    inputs, seeds = keras.Input(shape), keras.random.SeedGenerator(seed % 2**31)
    return keras.Model(inputs, BODIES[architecture](inputs, fields, centres, seeds))
