"""Make the shipped network: simulate the world, then train on ever new views of it.

Only training needs these layers in Keras. `network` evaluates the same ones in NumPy.
"""

import icelib.neural  # noqa: F401  # sets TensorFlow's log level before Keras loads it

# isort: split
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from icelib.neural.architectures import Dense, Neighbours
from icelib.support.folder import run_folder, write_failures
from icelib.support.randomness import Stream, generator
from icelib.support.storage import Arrays, compute_missing, load_arrays
from icelib.tools.pretrained.inputs import encode, statistics
from icelib.tools.pretrained.network import GUESSES, MEMORIES, OUTPUTS, REACH, STAGES, Pretrained, posterior_of
from icelib.tools.pretrained.sensing import SENSING, Examples, observe
from icelib.tools.pretrained.world import WORLD, Glaciers, glacier_nodes, simulate_glaciers

CHANNELS = 48
LOSS_WEIGHTS = {"thickness": 1.0, "friction": 0.25, "chain": 0.1, "stiffness": 0.03}  # the bed matters most

LENGTHS = {24: 0.08, 64: 0.27, 128: 0.43, 400: 0.22}  # nodes in a line, and their share of the batches
TRAINING_METHOD = "revision 3"  # pieces of a run from another revision are never resumed
BATCH_NODES = 2560
BLOCK_GLACIERS = 32  # glaciers that share a size and a sliding law
BLOCKS_PER_CHUNK = 16
VIEWS = 8  # batches that are observed at once
TRAINED_QUANTILES = (0.001, 0.999)  # quantiles of the simulated lines between which the network counts as trained

Batch = tuple[tuple[np.ndarray, np.ndarray], np.ndarray]


def build_shipped_model(features: int, seed: int = 0) -> keras.Model:
    """Residual dilated convolutions. It has no fixed length, because every weight is shared along the line."""
    seeds = keras.random.SeedGenerator(seed % 2**31)

    def dense(name: str, width: int, scale: float = 1.0, activation: str | None = None) -> layers.Layer:
        return Dense(
            width, activation, kernel_initializer=keras.initializers.VarianceScaling(scale, seed=seeds), name=name
        )

    inputs, joining = keras.Input((None, features)), keras.Input((None, None))
    state = dense("embedding", CHANNELS, 0.5)(inputs)
    for stage, dilations in enumerate(STAGES):
        if stage:
            profiles = dense(f"profiles{stage}", CHANNELS // 2)(state)
            joined = ops.matmul(joining, profiles)
            summary = ops.mean(dense(f"summary{stage}", CHANNELS // 2, 1.0, "silu")(state), axis=1, keepdims=True)
            local = dense(f"local{stage}", CHANNELS, 0.3)(state)
            trust = local + dense(f"overall{stage}", CHANNELS)(dense(f"hidden{stage}", CHANNELS, 1.0, "silu")(summary))
            gated = ops.concatenate([profiles - joined, joined], -1) * ops.tanh(trust) + trust
            state = state + dense(f"picks{stage}", CHANNELS, 0.1)(gated)
        for dilation in dilations:
            mixed = dense(f"mix{stage}d{dilation}", CHANNELS, 1.0, "silu")(Neighbours(dilation)(state))
            state = state + dense(f"update{stage}d{dilation}", CHANNELS, 0.1)(mixed)
    weights = dense("last_weights", GUESSES, 1e-4)(state)
    learned = dense("last_profile", 1, 1e-4)(state)
    centre = ops.sum(weights * inputs[..., :GUESSES], axis=-1, keepdims=True) + learned - ops.matmul(joining, learned)
    return keras.Model([inputs, joining], ops.concatenate([centre, dense("last", OUTPUTS, 1e-4)(state)], -1))


def _past(scores: Any) -> Any:
    """(line, node, memory) means of the scores inland of each node."""
    kernel = np.array([(np.arange(REACH) >= REACH - nodes) / nodes for nodes in MEMORIES], np.float32).T[:, None]
    return ops.conv(ops.pad(scores, [(0, 0), (REACH, 0)])[:, :-1, None], kernel)


def loss(targets: Any, output: Any) -> Any:
    """Weighted negative log densities, for (line, node, 3) logarithms of thickness, friction and stiffness."""
    posterior = posterior_of(output, ops)
    stretched = (targets[..., :2] - posterior.centre) * ops.exp(-posterior.log_spread) * posterior.tail
    stretched += ops.sinh(posterior.skew)
    scores = (ops.arcsinh(stretched) - posterior.skew) / posterior.tail
    margins = 0.5 * scores**2 + posterior.log_spread + 0.5 * ops.log1p(stretched**2)

    # The chain learns the correlation of the margins' scores, and may not move them.
    thickness, friction = ops.unstack(ops.stop_gradient(ops.clip(scores, -5, 5)), axis=-1)
    following = ops.pad(thickness, [(0, 0), (0, 1)])[:, 1:]
    around = ops.concatenate([_past(thickness), thickness[..., None], following[..., None]], axis=-1)
    expected = ops.sum(posterior.memory * ops.stack([_past(thickness), _past(friction)], axis=-2), axis=-1)
    coupled = ops.sum(posterior.coupling * around, axis=-1)
    surprises = ops.stack([thickness, friction - coupled], axis=-1) - expected
    chain = 0.5 * (surprises * ops.exp(-posterior.log_surprise)) ** 2 + posterior.log_surprise

    mean, log_spread = ops.unstack(posterior.stiffness, axis=-1)
    stiffness = 0.5 * ((targets[:, 0, 2] - mean) * ops.exp(-log_spread)) ** 2 + log_spread
    by_node = LOSS_WEIGHTS["thickness"] * margins[..., 0] + LOSS_WEIGHTS["friction"] * margins[..., 1]
    return (
        ops.mean(by_node + LOSS_WEIGHTS["chain"] * ops.sum(chain, axis=-1), axis=1)
        + LOSS_WEIGHTS["stiffness"] * stiffness
    )


@dataclass(frozen=True)
class Schedule:
    name: str
    chunks: int  # of simulations, for all lengths together
    epochs: int
    steps: int  # in an epoch


SCHEDULES = {
    "smoke": Schedule("smoke", 2, 2, 16),
    "quick": Schedule("quick", 24, 4, 700),
    "full": Schedule("full", 128, 16, 1000),
}


def simulate_chunk(seed: int, stream: Stream, task: tuple[int, int]) -> Arrays:
    """Glaciers that are a little longer than lines of so many nodes, given (nodes, index)."""
    nodes, index = task
    blocks = [
        simulate_glaciers(generator(seed, stream, nodes, index, block), glacier_nodes(nodes), BLOCK_GLACIERS)
        for block in range(BLOCKS_PER_CHUNK)
    ]
    return dict(zip(Glaciers._fields, map(np.concatenate, zip(*blocks, strict=True)), strict=True))


def _bank(lengths: dict[int, float], chunks: int, seed: int, folder: Path, client: Any) -> dict[int, Glaciers]:
    tasks = [(nodes, index) for nodes, share in lengths.items() for index in range(max(1, round(share * chunks)))]
    paths = {task: folder / "bank" / "{}-{:04d}.npz".format(*task) for task in tasks}
    compute_missing(partial(simulate_chunk, seed, Stream.BANK), paths, client=client, label="Simulating")
    bank = {}
    for nodes in lengths:
        parts = [load_arrays(path)[0] for task, path in paths.items() if task[0] == nodes]
        bank[nodes] = Glaciers(*(np.concatenate([part[name] for part in parts]) for name in Glaciers._fields))
    runs = len(tasks) * BLOCKS_PER_CHUNK * BLOCK_GLACIERS
    write_failures(folder, {"bank": runs - sum(len(glaciers.surface) for glaciers in bank.values()), "of": runs})
    return bank


def _batches(examples: Examples, size: int) -> list[Batch]:
    inputs = encode(examples.lines)
    truth = np.log(np.stack([inputs.surface - examples.bed, examples.friction], axis=-1).clip(1e-6)) - inputs.guess
    stiffness = np.broadcast_to(np.log(examples.stiffness), examples.bed.shape)[..., None]
    targets = np.concatenate([truth.clip(-4, 4), stiffness], axis=-1, dtype=np.float32)
    rows = [slice(start, start + size) for start in range(0, len(targets) - size + 1, size)]
    return [((inputs.features[part], inputs.joining[part]), targets[part]) for part in rows]


def _epoch(bank: dict[int, Glaciers], steps: int, rng: np.random.Generator) -> Iterator[Batch]:
    """Batches of mixed lengths, each of glaciers observed afresh."""
    shares = np.array([LENGTHS[nodes] for nodes in bank])
    ready: dict[int, list[Batch]] = {nodes: [] for nodes in bank}
    for nodes in rng.choice(list(bank), steps, p=shares / shares.sum()):
        while not ready[nodes]:
            size = BATCH_NODES // nodes
            rows = rng.integers(len(bank[nodes].surface), size=VIEWS * size)
            ready[nodes] = _batches(observe(Glaciers(*(values[rows] for values in bank[nodes])), nodes, rng), size)
        yield ready[nodes].pop()


def _ranges(bank: dict[int, Glaciers], rng: np.random.Generator) -> dict[str, list[float]]:
    parts = [
        statistics(observe(Glaciers(*(values[start::stride] for values in glaciers)), nodes, rng).lines)
        for nodes, glaciers in bank.items()
        for stride in [1 + len(glaciers.surface) // 500]
        for start in range(min(stride, 4))
    ]
    return {
        name: np.quantile(np.concatenate([part[name] for part in parts]), TRAINED_QUANTILES).tolist()
        for name in parts[0]
    }


def pretrain(out: str | Path, *, preset: str | Schedule = "full", seed: int = 0, client: Any = None) -> Path:
    """Simulate and train in the folder `out`, or resume there; return the weights, which `infer` accepts.

    The preset ``"full"`` with seed 0 made the shipped weights.
    """
    if isinstance(preset, str) and preset not in SCHEDULES:
        raise ValueError(f"Unknown preset {preset!r}; choose one of {', '.join(SCHEDULES)}.")
    schedule = SCHEDULES[preset] if isinstance(preset, str) else preset
    record = {"study": "pretrain", "synthetic": True, "preset": asdict(schedule), "seed": seed}
    with run_folder(
        out, record | {"world": asdict(WORLD), "sensing": asdict(SENSING), "method": TRAINING_METHOD}
    ) as folder:
        if not (folder / "weights.npz").exists():
            lengths = {64: 1.0} if schedule.name == "smoke" else LENGTHS  # each length is compiled apart
            _train(_bank(lengths, schedule.chunks, seed, folder, client), schedule, seed, folder, record)
        return folder / "weights.npz"


def _train(bank: dict[int, Glaciers], schedule: Schedule, seed: int, folder: Path, record: dict[str, Any]) -> None:
    from icelib.neural.fitting import FUSED_STEPS, Fit, ahead, muon  # loads Keras
    from icelib.neural.network import weights_of

    unseen = {nodes: Glaciers(**simulate_chunk(seed, Stream.TUNING, (nodes, 0))) for nodes in bank}
    validation = list(_epoch(unseen, max(2, schedule.steps // 16), generator(seed, Stream.TUNING)))
    model = build_shipped_model(validation[0][0][0].shape[-1], seed)
    optimizer = muon(schedule.epochs * schedule.steps, peak=2e-3, decay=0.02)
    fit = Fit(model, optimizer, loss, folder / "checkpoint.npz", fuse=schedule.epochs * schedule.steps >= FUSED_STEPS)

    def epoch(index: int) -> tuple[Any, Any]:
        return ahead(_epoch(bank, schedule.steps, generator(seed, Stream.TRAINING, index)), depth=24), validation

    fit.run(schedule.epochs, epoch)
    glaciers = sum(len(glaciers.surface) for glaciers in bank.values())
    ranges = _ranges(bank, generator(seed, Stream.PRIOR))
    record = record | {"glaciers": glaciers, "history": fit.history}
    Pretrained(weights_of(model), ranges, record).save(folder / "weights.npz")
    (folder / "checkpoint.npz").unlink()
