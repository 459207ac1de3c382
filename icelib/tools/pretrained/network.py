"""The shipped network, evaluated with NumPy; the posterior that it describes; and its file.

That posterior has a skewed margin at each node: each field's logarithm is a smooth increasing function of a standard
normal `score`. The scores form a chain down the line, in which each depends on those inland of it. Friction's also
depend on the thickness's.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from icelib.support.storage import Arrays, DamagedFileError, load_arrays, save_arrays
from icelib.tools.pretrained.inputs import NetworkInputs

MEMORIES = (1, 2, 6, 20, 64)  # a score depends on the means of so many scores inland of it
REACH = max(MEMORIES)
PILOT_DRAWS = 4000
OUTPUTS = 5 * 2 + 3 * len(MEMORIES) + 2 + 2  # of the network's last layer, at each node

STAGES = ((1, 2, 4), (8, 20, 1), (3, 9), (1,))  # dilations; between stages, every node hears from the picks
GUESSES = 3  # the first features, each a guess of the thickness that the network may weight
# Formats 2 and 3 kept a kernel and a bias for each of these layers, by position.
LAYERS_BY_POSITION = """
    embedding mix0d1 update0d1 mix0d2 update0d2 mix0d4 update0d4 summary1 profiles1 hidden1 local1 overall1 picks1
    mix1d8 update1d8 mix1d20 update1d20 mix1d1 update1d1 summary2 profiles2 hidden2 local2 overall2 picks2 mix2d3
    update2d3 mix2d9 update2d9 summary3 profiles3 hidden3 local3 overall3 picks3 mix3d1 update3d1 last_weights
    last_profile last
"""
NAMES_BY_POSITION = [f"weights.{layer}.{part}" for layer in LAYERS_BY_POSITION.split() for part in ("kernel", "bias")]


class Posterior(NamedTuple):
    """Arrays by (..., node, field), thickness first and friction second, unless noted."""

    centre: np.ndarray
    log_spread: np.ndarray
    tail: np.ndarray  # zero would be a normal margin
    skew: np.ndarray
    log_surprise: np.ndarray  # spread of a score, given those before it
    memory: np.ndarray  # (..., node, field, memory) weights of the field's own past
    coupling: np.ndarray  # (..., node, memory + 2) weights in friction's of the thickness's past, own and next scores
    stiffness: np.ndarray  # (..., 2) mean and log spread of its logarithm


def posterior_of(output: Any, ops: Any = np) -> Posterior:
    """Name the model's outputs, and bound them so that no draw can explode. Centres are departures from the guess.

    `ops` is the library that holds them: NumPy, or `keras.ops` in training.
    """
    centre, free, spread, tail, skew, surprise, memory, coupling, stiffness = ops.split(
        output, np.cumsum([1, 2, 2, 2, 2, 2, 2 * len(MEMORIES), len(MEMORIES) + 2]).tolist(), axis=-1
    )
    memory = ops.stack(ops.split(memory, 2, axis=-1), axis=-2)
    return Posterior(
        centre=ops.concatenate([0.2 * centre + 0.1 * free[..., :1], 0.5 * free[..., 1:]], axis=-1),
        log_spread=3 * ops.tanh(spread / 3) + np.array([-2.8, -1.2], np.float32),
        tail=0.05 + 0.65 * (1 + ops.tanh(tail / 2)) / 2,
        skew=0.7 * ops.tanh(skew),
        log_surprise=2.5 * ops.tanh(surprise / 2.5) - 1,
        memory=memory + np.float32(0.8 * (np.array(MEMORIES) == 1)),
        coupling=coupling,
        stiffness=ops.mean(stiffness, axis=-2) + np.array([np.log(0.4), -1], np.float32),
    )


def margin(posterior: Posterior, scores: np.ndarray | float) -> np.ndarray:
    """(..., node, field) logarithms at these scores. A score of zero gives the median."""
    centre, log_spread, tail, skew = posterior[:4]
    return centre + np.exp(log_spread) * (np.sinh(tail * scores + skew) - np.sinh(skew)) / tail


def _chain(posterior: Posterior, white: np.ndarray) -> np.ndarray:
    """Correlated (field, node, member) scores from independent ones."""
    _, nodes, members = white.shape
    scores = np.zeros((2, nodes + 1, members))
    sums = np.zeros((2, REACH + nodes + 1, members))
    memories = np.array(MEMORIES)
    for field in range(2):
        for node in range(nodes):
            here = REACH + node
            past = (sums[: field + 1, here, None] - sums[: field + 1, here - memories]) / memories[:, None]
            score = np.exp(posterior.log_surprise[node, field]) * white[field, node]
            score += np.sum(posterior.memory[node, field, :, None] * past[field], axis=0)
            if field:
                thickness = np.concatenate([past[0], scores[0, node : node + 2]])
                score += np.sum(posterior.coupling[node, :, None] * thickness, axis=0)
            scores[field, node] = score
            sums[field, here + 1] = sums[field, here] + score
    return scores[:, :-1]


def draw_logarithms(posterior: Posterior, white: np.ndarray) -> np.ndarray:
    """(field, member, node) logarithms of thickness and friction, from standard normals of that shape."""
    # The chain sets the correlation alone. A fixed pilot measures its spread, which is divided out.
    pilot = np.random.default_rng(0).standard_normal((2, white.shape[2], PILOT_DRAWS), np.float32)
    scores = _chain(posterior, white.swapaxes(1, 2)) / _chain(posterior, pilot).std(axis=2, keepdims=True)
    return np.moveaxis(margin(posterior, scores.T), -1, 0)


def weights_file(given: str | Path | None = None) -> Path:
    """The shipped weights, or those that `pretrain` wrote, given their file or its folder."""
    path = Path(__file__).parent if given is None else Path(given).expanduser()
    return path / "weights.npz" if path.is_dir() else path


def _silu(values: np.ndarray) -> np.ndarray:
    return values * expit(values)


def _with_neighbours(values: np.ndarray, dilation: int) -> np.ndarray:
    padded = np.pad(values, [(0, 0), (dilation, dilation), (0, 0)])
    return np.concatenate([padded[:, : -2 * dilation], values, padded[:, 2 * dilation :]], axis=-1)


@dataclass(frozen=True)
class Pretrained:
    """Trained weights by name, the range of the lines that they saw, and a record of their training."""

    weights: Arrays
    ranges: dict[str, list[float]]
    record: dict[str, Any]

    def _dense(self, layer: str, values: np.ndarray) -> np.ndarray:
        return values @ self.weights[f"weights.{layer}.kernel"] + self.weights[f"weights.{layer}.bias"]

    def _from_picks(self, stage: int, state: np.ndarray, joining: np.ndarray) -> np.ndarray:
        """What joining the picks misses of some learned profiles, weighted by what the whole line says of them."""
        profiles = self._dense(f"profiles{stage}", state)
        joined = joining @ profiles
        summary = _silu(self._dense(f"summary{stage}", state)).mean(axis=1, keepdims=True)
        overall = self._dense(f"overall{stage}", _silu(self._dense(f"hidden{stage}", summary)))
        trust = self._dense(f"local{stage}", state) + overall
        gated = np.concatenate([profiles - joined, joined], axis=-1) * np.tanh(trust) + trust
        return self._dense(f"picks{stage}", gated)

    def output(self, features: np.ndarray, joining: np.ndarray) -> np.ndarray:
        """The (line, node, output) values of the last layers."""
        state = self._dense("embedding", features)
        for stage, dilations in enumerate(STAGES):
            if stage:
                state = state + self._from_picks(stage, state, joining)
            for dilation in dilations:
                mixed = _silu(self._dense(f"mix{stage}d{dilation}", _with_neighbours(state, dilation)))
                state = state + self._dense(f"update{stage}d{dilation}", mixed)
        guessed = np.sum(self._dense("last_weights", state) * features[..., :GUESSES], axis=-1, keepdims=True)
        learned = self._dense("last_profile", state)
        return np.concatenate([guessed + learned - joining @ learned, self._dense("last", state)], axis=-1)

    def posterior(self, inputs: NetworkInputs) -> Posterior:
        """Of the first line."""
        posterior = posterior_of(self.output(inputs.features[:1], inputs.joining[:1])[0])
        return posterior._replace(centre=posterior.centre + inputs.guess[0])

    def save(self, path: Path) -> None:
        save_arrays(path, self.weights, compress=True, ranges=self.ranges, record=self.record)

    @classmethod
    def load(cls, path: str | Path) -> "Pretrained":
        """Read weights that `pretrain` wrote, given the file or its folder. No code from the file is run."""
        arrays, description = load_arrays(weights_file(path))
        if len(arrays) == len(NAMES_BY_POSITION) and "weight_0" in arrays:
            arrays = {name: arrays[f"weight_{index}"] for index, name in enumerate(NAMES_BY_POSITION)}
        if set(arrays) != set(NAMES_BY_POSITION) or not {"ranges", "record"} <= set(description):
            raise DamagedFileError(f"{path} does not hold weights from icelib pretrain.")
        return cls(arrays, description["ranges"], description["record"])


@cache
def shipped() -> Pretrained:
    """The network that comes with icelib."""
    return Pretrained.load(weights_file())
