"""A trained network with all it needs to turn observations into draws, and its file."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import keras
import numpy as np

from icelib.neural.architectures import Builder, Shape, build_model, input_layout, places_of, with_hints
from icelib.neural.head import head_mask, unwhitened
from icelib.neural.inputs import Calibration, Hints, Scalers, bed_index
from icelib.problem.basis import Basis, in_use
from icelib.problem.identity import is_origin
from icelib.problem.model import Problem
from icelib.problem.observations import Pooling
from icelib.support.storage import Arrays, DamagedFileError, load_arrays, save_arrays

SAME_RESPONSE = 0.01  # share of its size; a GPU may round each product to a thousandth

USERS_OWN = "custom"  # what a file says of an architecture that was given as a function


def _named(model: keras.Model) -> dict[str, keras.Variable]:
    """Keras numbers unnamed layers over the whole process. Here they are numbered within the model."""
    named = {}
    seen = Counter[str]()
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


@dataclass(eq=False)
class Network:
    """A neural posterior for one problem. Make one with `train` or `Network.load`.

    Parameters
    ----------
    architecture
        A name, or the user's function, as for `train`.
    bases, pooling
        Those of its bank.
    scalers
        That standardise its inputs and outputs.
    seed
        Of its first weights.
    history
        The losses and the processor time (s) of each epoch.
    calibration
        Of the hints, if it reads them.
    reads_shelf
        Whether it reads far beyond the last surface, given hints. Nothing there tells of a bed or its friction.
    origin
        Fingerprints of the problem and of the training, and the problem's probe. Networks of formats 1 to 3 have none.
    coupling
        Of a joint network: a root of the covariance that its draws' noise is given.
    """

    architecture: str | Builder
    bases: tuple[Basis, ...]
    pooling: Pooling
    scalers: Scalers
    seed: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    calibration: Calibration | None = None
    reads_shelf: bool = False
    origin: dict[str, Any] = field(default_factory=dict)
    coupling: np.ndarray | None = None

    @cached_property
    def hints(self) -> Hints:
        return Hints(self.pooling, self.bases[bed_index(self.bases)])

    @cached_property
    def layout(self) -> np.ndarray:
        as_image = self.architecture == "paper" or (callable(self.architecture) and self.pooling.keeps_nodes)
        layout = input_layout(self.pooling, as_image)
        if self.calibration is None:
            return layout
        cells, hints = self.calibration.hint_mean.shape
        return with_hints(layout, len(self.scalers.feature_mean), cells, hints, self.reads_shelf)

    @cached_property
    def model(self) -> keras.Model:
        shape = Shape(tuple(basis.count for basis in self.bases), places_of(self.pooling))
        return build_model(self.architecture, self.layout.shape, shape, self.seed)

    def inputs(self, features: np.ndarray) -> np.ndarray:
        """Standardised features, then any hints, then a column of zeros to stand for what is missing."""
        inputs = self.scalers.inputs(features)
        if self.calibration is None:
            return inputs
        hints = self.hints.standardised(self.scalers.with_constants(features), self.calibration).astype(inputs.dtype)
        return np.hstack([inputs[:, :-1], hints, inputs[:, -1:]])

    def arrange(self, inputs: np.ndarray) -> np.ndarray:
        """Standardised features in the model's shape."""
        arranged = np.take(inputs, self.layout, axis=1)
        if self.scalers.gap.any():  # the paper's network, whose last axis is the quantity
            arranged = np.where(self.layout < 0, self.scalers.gap.astype(arranged.dtype), arranged)
        return arranged

    def predict(self, observations: np.ndarray) -> np.ndarray:
        """The Gaussian head's output for (case, quantity, year, node) observations."""
        mask = self.pooling.mask
        if observations.shape[1:] != mask.shape:
            raise ValueError(f"The network reads observations of shape {mask.shape}; found {observations.shape[1:]}.")
        if not np.isfinite(observations[:, mask]).all():
            raise ValueError(
                "Observations are missing where the network was trained to have them; train for this mask."
            )
        return self.outputs(self.arrange(self.inputs(self.pooling(observations.astype(np.float32)))))

    def outputs(self, arranged: np.ndarray) -> np.ndarray:
        """The head's output for inputs in the model's shape."""
        batches = np.array_split(arranged, -(-len(arranged) // 64))
        # Called directly: a traced function would be used once, and TensorFlow warns after five of those.
        return np.concatenate([keras.ops.convert_to_numpy(self.model(batch.astype(np.float32))) for batch in batches])

    def draw(self, output: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """(member, field, function) coefficients from one case's output."""
        used = in_use(self.bases)
        white = rng.standard_normal((count, *used.shape))
        if self.coupling is not None:
            white[:, used] = white[:, used] @ self.coupling.T
        return used * self.scalers.coefficients(unwhitened(output * head_mask(used), white))

    def sample(self, observations: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Posterior coefficients for one glacier's (quantity, year, node) observations."""
        return self.draw(self.predict(observations[None])[0], count, rng)

    def check_suits(self, problem: Problem) -> None:
        """Refuse a problem that it cannot answer for, and warn of one that it was not trained for."""
        own, wanted = ([f"{basis.name} ({basis.count})" for basis in bases] for bases in (self.bases, problem.bases))
        if own != wanted or self.pooling.mask.shape != problem.observer.mask.shape:
            raise ValueError(
                f"The network infers {', '.join(own)} from observations of shape {self.pooling.mask.shape}. The "
                f"problem has {', '.join(wanted)} and {problem.observer.mask.shape}; train a network for it."
            )
        pairs = zip(self.bases, problem.bases, strict=True)
        if not all(np.allclose(ours.mean, theirs.mean, 1e-4, 1e-2) for ours, theirs in pairs):
            raise ValueError("The network's fields vary about other means than the problem's; train a network for it.")
        if not is_origin(self.origin, problem):
            warnings.warn("The network was trained for another problem, and gives that one's posterior.", stacklevel=4)

    def _stored(self) -> tuple[Arrays, dict[str, Any]]:
        arrays: dict[str, Any] = weights_of(self.model) | {"response": response_of(self.model, self.layout.shape)}
        arrays |= self.scalers._asdict() | (self.calibration._asdict() if self.calibration else {})
        arrays |= {"mask": self.pooling.mask, "cell": self.pooling.cell, "distance": self.bases[0].distance}
        arrays |= {} if self.coupling is None else {"coupling": self.coupling}
        arrays["means"] = np.array([basis.mean for basis in self.bases])
        if any(np.isfinite(basis.floor).any() for basis in self.bases):
            arrays["floors"] = np.array([np.broadcast_to(basis.floor, basis.mean.shape) for basis in self.bases])
        bases = [
            {"name": b.name, "count": b.count, "radius": b.radius, "logarithmic": b.logarithmic} for b in self.bases
        ]
        name = self.architecture if isinstance(self.architecture, str) else USERS_OWN
        description = {"architecture": name, "reads_shelf": self.reads_shelf, "origin": self.origin}
        return arrays, description | {"bases": bases, "history": self.history}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle what a file would hold, since Keras cannot unpickle layers that are not its own."""
        return self._restored, (*self._stored(), self.architecture, "A pickle")

    def save(self, path: str | Path) -> None:
        """Write weights, scalers, bases and mask to one file."""
        arrays, description = self._stored()
        save_arrays(Path(path).expanduser(), arrays, compress=self.architecture != "paper", **description)

    @classmethod
    def load(cls, path: str | Path, architecture: Builder | None = None) -> "Network":
        """Read a saved network. No code from the file is run, so a network of your own needs its `architecture`."""
        return cls._restored(*load_arrays(Path(path).expanduser()), architecture, path)

    @classmethod
    def _restored(cls, arrays: Arrays, description: dict[str, Any], architecture: Any, path: str | Path) -> "Network":
        is_custom = description.get("architecture") == USERS_OWN
        if is_custom and architecture is None:
            raise ValueError(f"{path} holds a network of your own; give the function that builds it as architecture=.")
        try:
            arrays = {"gap": np.zeros(len(arrays["mask"]))} | arrays  # before format 6, every gap was zero
            floors = arrays.get("floors", np.full(len(arrays["means"]), -np.inf))
            parts = zip(description["bases"], arrays["means"], floors, strict=True)
            network = cls(
                architecture if is_custom and architecture else description["architecture"],
                tuple(Basis(distance=arrays["distance"], mean=mean, floor=low, **rest) for rest, mean, low in parts),
                Pooling(arrays["mask"], arrays["cell"]),
                Scalers(*(arrays[name] for name in Scalers._fields)),
                history=description["history"],
                reads_shelf=description.get("reads_shelf", False),
                origin=description.get("origin", {}),
                coupling=arrays.get("coupling"),
            )
            if "supply" in arrays:
                network.calibration = Calibration(*(arrays[name] for name in Calibration._fields))
        except KeyError as error:
            raise DamagedFileError(f"{path} is not a saved network: it lacks {error}.") from error
        try:
            restore_weights(network.model, arrays)
        except (KeyError, ValueError) as error:
            raise DamagedFileError(f"The weights in {path} do not fit the architecture: {error}.") from error
        if not responses_agree(arrays.get("response"), response_of(network.model, network.layout.shape)):
            raise ValueError(
                f"The weights in {path} give other outputs in this architecture than when they were saved. Give the "
                "function as it was then, or train again."
            )
        return network
