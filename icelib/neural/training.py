"""Fit a network to a bank, keeping the best epoch and surviving interruption."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np

from icelib.neural.architectures import Builder, places_of
from icelib.neural.backend import devices
from icelib.neural.fitting import FUSED_STEPS, Batches, Fit, ahead, cosine, muon
from icelib.neural.head import fit_coupling, gaussian_loss, head_mask, whitened_errors
from icelib.neural.inputs import Scalers, bed_index, why_no_hints
from icelib.neural.network import Network
from icelib.problem.bank import CELLS_PER_CENTRE, Bank
from icelib.problem.basis import in_use
from icelib.problem.observations import SPEED
from icelib.support.checks import whole_number
from icelib.support.fingerprints import contents, digest
from icelib.support.parallel import refuse_too_large, run_tasks
from icelib.support.randomness import Stream, generator
from icelib.support.storage import DamagedFileError, keeping_earlier


class Recipe(NamedTuple):
    """How an architecture is trained. Ours were chosen on validation runs."""

    batch: int
    rate: float  # the learning rate's peak
    decay: float | None  # of the weights, under Muon; None for Adam


RECIPES = {
    "tailored": Recipe(32, 5e-3, 0.25),
    "hinted": Recipe(16, 3e-3, 0.05),
    "compact": Recipe(16, 3e-3, 0.05),
    "paper": Recipe(64, 5e-5, None),  # the paper's, whose rate is constant
}
# With this many runs, larger batches give the same errors in a tenth less time. With few they leave too few steps.
MANY_RUNS = 10_000
HINTED_ON_MANY_RUNS = Recipe(32, 5e-3, 0.05)  # chosen on validation runs of a bank of 16,000
USERS_RECIPE = Recipe(32, 2e-3, None)  # Adam suits any layer
VALIDATION_FRACTION = 0.1
GPU_BATCHES = 4  # times larger, since a card idles on small ones; more would leave too few steps
GPU_QUEUE = 8  # batches that are gathered ahead, so that the card never waits for one
BED_WEIGHT = 2.5  # nats for each prior variance of squared error; more would cost the friction
FEWEST_RUNS, FEWEST_JOINT_RUNS = 10, 50


def _standardised(bank: Bank, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The whole bank in memory, at half precision."""

    def standardise(index: int) -> tuple[np.ndarray, np.ndarray]:
        coefficients, features = bank.chunk(index)
        return network.arrange(network.inputs(features)), network.scalers.targets(coefficients)

    count = bank.runs - bank.failed
    start = 0
    refuse_too_large(2 * count * network.layout.size, "This training", "give it fewer runs, or a bank that is pooled")
    inputs = np.empty((count, *network.layout.shape), np.float16)
    targets = np.empty((count, *in_use(bank.bases).shape), np.float32)
    for first in range(0, len(bank.paths), 8):
        indices = range(first, min(first + 8, len(bank.paths)))
        for _, (some_inputs, some_targets) in sorted(run_tasks(standardise, indices)):
            rows = slice(start, start := start + len(some_targets))
            inputs[rows], targets[rows] = some_inputs, some_targets
    return inputs, targets


def _recipe(architecture: str | Builder, bank: Bank) -> Recipe:
    if architecture == "hinted" and bank.runs >= MANY_RUNS:
        return HINTED_ON_MANY_RUNS
    return RECIPES[architecture] if isinstance(architecture, str) else USERS_RECIPE


def _optimizer(network: Network, recipe: Recipe, steps: int, rate: float | None) -> keras.optimizers.Optimizer:
    if recipe.decay is not None:
        return muon(steps, peak=rate or recipe.rate, decay=recipe.decay)
    if network.architecture == "paper":
        return keras.optimizers.Adam(recipe.rate if rate is None else cosine(steps, rate))
    return keras.optimizers.Adam(cosine(steps, rate or recipe.rate), global_clipnorm=1.0)


def _loss(network: Network) -> Callable[[Any, Any], Any]:
    """The negative log density and, for the tailored network, the squared error of the bed under the surfaces seen.

    The true posterior makes both least. The density alone favours the bed's fine detail over its broad shape.
    """
    used = in_use(network.bases)

    def density(coefficients: Any, output: Any) -> Any:
        if used.all():
            return gaussian_loss(coefficients, output)
        return gaussian_loss(
            keras.ops.multiply(coefficients, used.astype(np.float32)), keras.ops.multiply(output, head_mask(used))
        )

    if network.architecture != "tailored":
        return density
    bed = bed_index(network.bases)
    seen = network.hints.cells // CELLS_PER_CENTRE * network.bases[bed].count // places_of(network.pooling)

    def with_bed_error(coefficients: Any, output: Any) -> Any:
        bed_error = coefficients[:, bed, :seen] - output[:, bed, :seen, 0]
        return density(coefficients, output) + BED_WEIGHT * keras.ops.sum(bed_error**2, axis=1)

    return with_bed_error


def _chosen(architecture: str | Builder | None, bank: Bank) -> str | Builder:
    """The architecture to train, if it suits the bank."""
    if architecture is None:
        has_hints = not why_no_hints(bank) and bank.pooling.mask[SPEED].any()
        architecture = "hinted" if has_hints else "compact"
    if isinstance(architecture, keras.Model):
        raise ValueError(
            "Give the architecture as a function build(input_shape, fields, functions), and not as a model."
        )
    if callable(architecture):
        return architecture
    if architecture not in RECIPES:
        raise ValueError(f"Unknown architecture {architecture!r}; choose one of {', '.join(RECIPES)}, or a function.")
    if architecture in ("hinted", "tailored") and (reason := why_no_hints(bank)):
        raise ValueError(f"The {architecture} network reads hints of the bed, but {reason}; choose compact.")
    if (architecture == "paper") != bank.pooling.keeps_nodes:
        raise ValueError(f"The {architecture} network needs a bank built with pooled={architecture != 'paper'}.")
    if architecture == "paper" and min(bank.pooling.mask.shape[1:]) < 8:
        raise ValueError("The paper's network halves the years three times, so it needs at least 8.")
    return architecture


def training_fingerprint(bank: Bank, epochs: int, seed: int, options: dict[str, Any]) -> str:
    """Changes with anything that `train` is asked for, but its time limit."""
    architecture = _chosen(options.get("architecture"), bank)
    choices = (options.get("decorrelate", False), options.get("rate"))
    return digest(bank.fingerprint, epochs, str(seed), contents(architecture), choices)


def _untrained(bank: Bank, architecture: str | Builder, decorrelate: bool, seed: int) -> Network:
    """A network with its first weights, and with scalers and hints that are fitted to the bank."""
    scalers = Scalers.fit(bank, architecture == "paper", decorrelate)
    reads_shelf = not {basis.name for basis in bank.bases} <= {"bed", "friction"}
    network = Network(architecture, bank.bases, bank.pooling, scalers, seed, reads_shelf=reads_shelf)
    if architecture in ("tailored", "hinted"):
        network.calibration = network.hints.calibrate(bank)
    _ = network.model  # built now, so that a fault in the user's own shows before the bank is read
    return network


def _batch_size(architecture: str | Builder, bank: Bank) -> int:
    is_larger = "GPU" in devices() and architecture != "paper"
    return _recipe(architecture, bank).batch * (GPU_BATCHES if is_larger else 1)


class Minibatches:
    """A standardised bank in batches. The runs before `split` train, and the rest validate."""

    def __init__(self, inputs: np.ndarray, targets: np.ndarray, size: int, seed: int) -> None:
        self.inputs, self.targets, self.size, self.seed = inputs, targets, size, seed
        self.split = len(inputs) - max(1, int(VALIDATION_FRACTION * len(inputs)))
        self.steps = max(1, self.split // size)  # in an epoch

    def _of_rows(self, rows: np.ndarray, deadline: float = np.inf) -> Batches:
        for start in range(0, len(rows), self.size):
            batch = rows[start : start + self.size]
            yield self.inputs[batch], self.targets[batch]
            if time.process_time() > deadline:
                return

    def of_epoch(self, epoch: int, cpu_seconds: float) -> tuple[Batches, Batches]:
        """Training batches, for at most so much processor time, and validation batches."""
        order = generator(self.seed, Stream.TRAINING, epoch).permutation(self.split)[: self.steps * self.size]
        training = self._of_rows(order, time.process_time() + cpu_seconds)
        validation = self._of_rows(np.arange(self.split, len(self.inputs)))
        if "GPU" in devices():
            return ahead(training, GPU_QUEUE), ahead(validation, GPU_QUEUE)
        return training, validation


def _compiled(network: Network, recipe: Recipe, steps: int, rate: float | None, checkpoint: str | Path | None) -> Fit:
    """The network's model, ready for so many steps, and resumed from any checkpoint."""
    optimizer = _optimizer(network, recipe, steps, rate)
    suits_xla = "GPU" in devices() or recipe.decay is not None  # XLA makes convolutions slow on a CPU
    return Fit(
        network.model,
        optimizer,
        _loss(network),
        None if checkpoint is None else Path(checkpoint).expanduser(),
        fuse=suits_xla and steps >= FUSED_STEPS,
        identity=digest(network.origin["training"], [tuple(weight.shape) for weight in network.model.weights]),
        input_shape=network.layout.shape,
    )


def train(
    bank: Bank,
    epochs: int,
    *,
    seed: int = 0,
    architecture: str | Builder | None = None,
    decorrelate: bool = False,
    checkpoint: str | Path | None = None,
    cpu_seconds: float = np.inf,
    rate: float | None = None,
    joint: bool = False,
) -> Network:
    """Train a network on a bank, on a GPU if Keras's back end sees one.

    Parameters
    ----------
    bank
        Simulations. The last tenth validate, and choose the epoch that is kept.
    epochs
        Passes over the rest.
    seed
        Sets the first weights and the order of the batches.
    architecture
        ``"compact"``; ``"hinted"``, which also reads what the balances of mass and force say; ``"tailored"``, which
        adds weights of each place's own, and overfits unless the data are precise; or ``"paper"`` for the paper's CNN,
        which needs a bank that is not pooled. By default it is hinted where the problem allows, and else compact.
        Or your own function ``build(input_shape, fields, functions)``, which returns a `keras.Model`. Its input is by
        (place, channel), or by (node, year, quantity) if the bank is not pooled. Its output is the head's, by
        (field, function, 3).
    decorrelate
        Learn in coordinates that whiten the prior, so that draws keep correlations the head cannot express.
    checkpoint
        A file written after every epoch, from which an interrupted call resumes.
    cpu_seconds
        Stop once training has used this much processor time, s.
    rate
        The peak of a learning rate that then falls as a cosine. By default the paper's CNN keeps the paper's own.
    joint
        Give the draws the correlations that the validation runs' errors have, between the fields too. The paper's head
        alone makes the bed and the friction independent. It takes some thousands of runs to measure them.
    """
    epochs, seed = whole_number("epochs", epochs, 1), whole_number("seed", seed, 0)
    if bank.runs - bank.failed < FEWEST_RUNS:
        raise ValueError(f"Give at least {FEWEST_RUNS} runs that did not fail; found {bank.runs - bank.failed}.")
    if joint and bank.runs - bank.failed < FEWEST_JOINT_RUNS:
        raise ValueError(f"Joint draws need at least {FEWEST_JOINT_RUNS} runs; found {bank.runs - bank.failed}.")
    if not cpu_seconds > 0 or (rate is not None and not rate > 0):
        raise ValueError(f"cpu_seconds and rate must be positive; found {cpu_seconds} and {rate}.")
    architecture = _chosen(architecture, bank)
    options = {"architecture": architecture, "decorrelate": decorrelate, "rate": rate}

    network = _untrained(bank, architecture, decorrelate, seed)
    network.origin = {"training": training_fingerprint(bank, epochs, seed, options)} | bank.origin
    inputs, targets = _standardised(bank, network)
    batches = Minibatches(inputs, targets, _batch_size(architecture, bank), seed)

    fit = _compiled(network, _recipe(architecture, bank), epochs * batches.steps, rate, checkpoint)
    network.history = fit.history
    fit.run(epochs, lambda epoch: batches.of_epoch(epoch, cpu_seconds - fit.cpu_seconds), cpu_seconds)
    if joint:
        outputs = network.outputs(inputs[batches.split :]) * head_mask(in_use(bank.bases))
        network.coupling = fit_coupling(whitened_errors(targets[batches.split :], outputs), bank.bases)
    return network


def stage_one(bank: Bank, epochs: int, seed: int, path: Path, **options: Any) -> Network:
    """The network saved at `path`, trained first if it is absent or of another bank. `options` go to `train`.

    A network that this replaces is kept beside it.
    """
    try:
        stored = Network.load(path)
        wanted = training_fingerprint(bank, epochs, seed, options)
        is_joint = stored.coupling is not None
        if stored.origin.get("training") == wanted and is_joint == options.get("joint", False):
            return stored
    except DamagedFileError as error:
        warnings.warn(f"{error} Training it again.", stacklevel=2)
    except FileNotFoundError:
        pass
    checkpoint = path.with_suffix(".checkpoint.npz")
    network = train(bank, epochs, seed=seed, checkpoint=checkpoint, **options)
    with keeping_earlier(path):
        network.save(path)
    checkpoint.unlink(missing_ok=True)
    return network
