"""Our convolutional networks, and the paper's own. They read zero where nothing was observed."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import keras
import numpy as np
from keras import layers, ops

from icelib.problem.bank import CELLS_PER_CENTRE
from icelib.problem.observations import Pooling

LOCAL_CHANNELS = 8  # filters of each place's own
GAIN_PACE, FILTER_PACE = 2.0, 0.2  # factors on how fast those weights learn; chosen on validation runs

WIDTH = 64
DILATIONS = (1, 2, 4, 8, 1)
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


class Gather(layers.Layer):
    """Turns (field, place) outputs into (field, function) ones, by fixed weights."""

    def __init__(self, shares: np.ndarray) -> None:
        super().__init__()
        self.shares = shares

    def call(self, values: Any) -> Any:
        return ops.einsum("cfpo,fkp->cfko", values, ops.convert_to_tensor(self.shares))


def with_hints(layout: np.ndarray, features: int, cells: int, hints: int, reads_shelf: bool) -> np.ndarray:
    """A compact layout with the (cell, hint) values that follow so many features. It may stop short of the shelf."""
    places = np.full((len(layout) * CELLS_PER_CENTRE, hints), -1)
    places[:cells] = features + np.arange(cells * hints).reshape(cells, hints)
    layout = np.hstack([layout, places.reshape(len(layout), -1)])
    return layout if reads_shelf else layout[: cells // CELLS_PER_CENTRE + SEAWARD]


def places_of(pooling: Pooling) -> int:
    """How many groups of cells a pooled bank has along the line."""
    return int(pooling.cell[-1]) // CELLS_PER_CENTRE + 1


def input_layout(pooling: Pooling, as_image: bool) -> np.ndarray:
    """For each input, the pooled value that fills it, or -1: by (node, year, quantity), or by (place, channel)."""
    quantities, years, nodes = pooling.mask.shape
    quantity, year, cell = pooling.index
    layout = np.full((nodes if as_image else places_of(pooling) * CELLS_PER_CENTRE, years, quantities), -1)
    layout[cell, year, quantity] = np.arange(len(cell))
    return layout if as_image else layout.reshape(places_of(pooling), -1)


class Shape(NamedTuple):
    """What a network must put out."""

    counts: tuple[int, ...]  # each field's functions
    places: int  # along the line


Seeds: TypeAlias = keras.random.SeedGenerator
Builder = Callable[[tuple[int, ...], int, int], keras.Model]  # of the input's shape, the fields and the functions


def _dense(name: str, seeds: Seeds, scale: float, activation: str | None = None, width: int = WIDTH) -> Dense:
    return Dense(width, activation, kernel_initializer=keras.initializers.VarianceScaling(scale, seed=seeds), name=name)


def _gathering(shape: Shape) -> np.ndarray:
    """(field, function, place) weights by which a function takes the mean of the places that it spans."""
    weights = np.zeros((len(shape.counts), max(shape.counts), shape.places), np.float32)
    for field, count in enumerate(shape.counts):
        offsets = np.linspace(0, count - 1, shape.places) - np.arange(count)[:, None]
        tents = np.maximum(1 - np.abs(offsets), 0)
        weights[field, :count] = tents / tents.sum(axis=1, keepdims=True)
    return weights


def _head(state: Any, shape: Shape, seeds: Seeds) -> Any:
    fields = len(shape.counts)
    output = _dense("head", seeds, 1e-4, width=3 * fields)(state)
    if unread := shape.places - state.shape[1]:
        output = Beyond(unread)(output)
    output = layers.Permute((2, 1, 3))(layers.Reshape((-1, fields, 3))(output))
    if set(shape.counts) != {shape.places}:
        output = Gather(_gathering(shape))(output)
    mean, log_diagonal, slope = ops.unstack(output, axis=-1)
    # Predicting the ratio to the diagonal lets the correlation stay put while the spread changes.
    log_diagonal = 9 * ops.tanh(log_diagonal / 9)
    return ops.stack([mean, log_diagonal, ops.exp(log_diagonal) * slope], axis=-1)


def _compact(inputs: Any, shape: Shape, seeds: Seeds) -> Any:
    state = Position(name="position")(_dense("embedding", seeds, 0.3)(inputs))
    for block, dilation in enumerate(DILATIONS):
        update, mix = _dense(f"update{block}", seeds, 0.1), _dense(f"mix{block}", seeds, 1.0, "silu")
        state = state + update(mix(Neighbours(dilation)(state)))
    return _head(state, shape, seeds)


def _tailored(inputs: Any, shape: Shape, seeds: Seeds) -> Any:
    state = Position(name="position")(_dense("embedding", seeds, 0.3)(inputs))
    state = state + _dense("filtered", seeds, 0.3)(PositionFilters(name="position_filters")(inputs))
    for block, dilation in enumerate(DILATIONS):
        mixed = _dense(f"mix{block}", seeds, 1.0)(Neighbours(dilation)(state))
        mixed = Position(name=f"position{block}")(PositionGain(name=f"position_gain{block}")(mixed))
        state = state + _dense(f"update{block}", seeds, 0.1)(ops.silu(mixed))
    return _head(state, shape, seeds)


def _paper(inputs: Any, shape: Shape, seeds: Seeds) -> Any:
    state = inputs
    fields = len(shape.counts)
    centres = max(shape.counts)
    for width, size in ((32, 5), (64, 3), (128, 2)):
        start = keras.initializers.GlorotUniform(seeds)
        state = layers.Conv2D(
            width, size, padding="same", activation="relu", kernel_initializer=start, name=f"conv{width}"
        )(state)
        state = layers.MaxPooling2D(2)(state)
    state = layers.Dropout(0.5, seed=int(keras.ops.convert_to_numpy(seeds.next())[0]))(layers.Flatten()(state))
    output = layers.Dense(
        fields * (3 * centres - 1), kernel_initializer=keras.initializers.GlorotUniform(seeds), name="head"
    )(state)
    output = layers.ZeroPadding1D((0, 1))(layers.Reshape((3 * centres - 1, fields))(output))
    mean, log_diagonal, below = ops.unstack(
        layers.Permute((3, 2, 1))(layers.Reshape((3, centres, fields))(output)), axis=-1
    )
    # Where the entry below outgrew the diagonal, each function would multiply the last one's error.
    log_diagonal = ops.clip(log_diagonal, -2, 9)
    diagonal = ops.exp(log_diagonal)
    return ops.stack([mean, log_diagonal, diagonal * ops.tanh(below / diagonal)], axis=-1)


BODIES = {"tailored": _tailored, "hinted": _compact, "compact": _compact, "paper": _paper}


def build_model(architecture: str | Builder, inputs: tuple[int, ...], shape: Shape, seed: int) -> keras.Model:
    """A model from inputs of this shape to the Gaussian head's (field, function, 3) output."""
    if isinstance(architecture, str):
        start = keras.Input(inputs)
        return keras.Model(start, BODIES[architecture](start, shape, Seeds(seed % 2**31)))

    wanted = (len(shape.counts), max(shape.counts), 3)
    # Keras seeds a layer from Python's own generator, which is put back as it was.
    before = random.getstate()
    random.seed(seed)
    try:
        model = architecture(inputs, *wanted[:2])
        if not isinstance(model, keras.Model):
            raise ValueError(f"The architecture must return a keras.Model; it returned a {type(model).__name__}.")
        found = tuple(getattr(model(np.zeros((1, *inputs), np.float32)), "shape", [None])[1:])
    finally:
        random.setstate(before)
    if found != wanted:
        raise ValueError(f"The architecture's output has shape {found}; it must be {wanted}, by (field, function, 3).")
    return model
