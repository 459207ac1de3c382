"""`estimate`: one glacier's observations and a problem in, draws of its unknowns out."""

import tempfile
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from icelib.filters.enkf import DivergedError
from icelib.osse.methods import METHODS, refuse_unsuited, run_baseline, run_forward, stage_two_draw
from icelib.osse.tunings import training_for
from icelib.problem import Problem, build_bank
from icelib.problem.model import fields_dataset, rebedded
from icelib.problem.validation import checked_observations
from icelib.support.digest import digest
from icelib.support.limits import whole_number
from icelib.support.parallel import run_tasks
from icelib.support.presets import PRESETS, Preset, get_preset
from icelib.support.provenance import provenance
from icelib.support.randomness import Stream, generator
from icelib.support.storage import Arrays
from icelib.support.variables import labelled

if TYPE_CHECKING:
    from icelib.neural import Network

SMALL_PROBLEM = 100  # coefficients, up to which these smaller sizes are enough:
SMALL = replace(PRESETS["quick"], name="small", runs=4096, epochs=6, state_members=50, joint_members=400)


def _trained(problem: Problem, sizes: Preset, seed: int) -> tuple["Network", int]:
    """A network for this problem, and how many of its bank's runs failed."""
    from icelib.neural import train  # loads Keras

    architecture, patience = training_for(problem)
    with tempfile.TemporaryDirectory(prefix="icelib-") as folder:
        bank = build_bank(problem, sizes.runs, folder, seed=seed)
        return train(bank, patience * sizes.epochs, seed=seed, architecture=architecture), bank.failed


def _suited(network: "Network | str | Path", problem: Problem) -> "Network":
    from icelib.neural import Network  # loads Keras

    network = network if isinstance(network, Network) else Network.load(network)
    network.check_suits(problem)
    return network


def _two_stages(
    problem: Problem,
    observations: np.ndarray,
    network: "Network | str | Path | None",
    sizes: Preset,
    draws: int,
    seed: int,
) -> Arrays:
    if network is None:
        seen = problem.replace(observer=replace(problem.observer, mask=np.isfinite(observations)))
        network, failed = _trained(seen, sizes, seed)
    else:
        network, failed = _suited(network, problem), 0
    rng = generator(seed, Stream.POSTERIOR)
    coefficients = network.sample(observations, draws, rng)
    if problem.process_noise is None:  # each draw then fixes its own thickness
        result = run_forward(problem, coefficients, rng)
        return result | {"failures": result["failures"] + failed}

    def stage_two(index: int) -> Arrays | None:
        rng = generator(seed, Stream.FILTER, index)
        try:
            return stage_two_draw(problem, observations, coefficients[index], sizes, rng)
        except DivergedError:  # the solver fails on this draw, and the others can do without it
            return None

    finished = dict(run_tasks(stage_two, range(min(sizes.parameter_draws, draws)), label="Filtering"))
    runs = [run for index in sorted(finished) if (run := finished[index]) is not None]
    if not runs:
        raise DivergedError("The solver fails on every draw of the network; train it on more simulations.")
    failed += (len(finished) - len(runs)) * sizes.state_members
    sources, thickness = (np.concatenate([run[name] for run in runs]) for name in ("coefficients", "thickness"))
    return {
        "coefficients": coefficients,
        "thickness": rebedded(problem, sources, thickness, coefficients).thickness,
        "failures": failed + sum(run["failures"] for run in runs),
    }


def estimate(
    problem: Problem,
    observations: np.ndarray | xr.Dataset,
    method: str = "npi",
    *,
    draws: int = 200,
    seed: int = 0,
    network: "Network | str | Path | None" = None,
    preset: str | Preset | None = None,
) -> xr.Dataset:
    """Draw a problem's unknowns from their posterior, given one glacier's observations.

    Parameters
    ----------
    problem
        From `osse_problem`, or built from the parts in `icelib.problem`.
    observations
        By (quantity, year, node): the surface (m) and then the speed (m/yr), with NaN where missing. Or a data set
        with `surface` and `speed` on the problem's years and nodes.
    method
        ``"npi"``, the paper's network and filter; ``"gauss_newton"``, for a problem with no process noise;
        ``"aug_enkf"``, ``"aug_enkf_paper_start"`` or ``"aug_enkf_local"``, which are filters; ``"smoother"``; or
        ``"prior"``, which ignores the observations.
    draws
        How many to return. Any whose run fails are left out.
    seed
        Sets all the random numbers.
    network
        For ``"npi"``: one from `icelib.neural.train`, or its file. With none, one is trained and then discarded.
    preset
        The sizes of the bank, the training and the ensembles. By default ``"quick"``, or less for a small problem.

    Returns
    -------
    xarray.Dataset
        Each unknown field, and the last year's `thickness` (m), by (member, distance). The attribute `failed` counts
        failed simulations. Gauss-Newton adds its `steps`, whether it `converged`, and its final `misfit`: the mean
        square of the residuals over their errors, which should be near 1.

    Examples
    --------
    >>> problem = icelib.osse_problem("altimetry", "smoke", years=5)
    >>> case = problem.simulate(0, icelib.problem.Stream.TEST, [0])  # synthetic
    >>> icelib.estimate(problem, case.observations[0], "gauss_newton", draws=50).bed.shape
    (50, 201)
    """
    refuse_unsuited(method, problem)
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    if network is not None and method != "npi":
        raise ValueError(f"The method {method!r} uses no network; choose npi, or leave the network out.")
    observed = checked_observations(problem, observations)
    is_small = sum(basis.count for basis in problem.bases) <= SMALL_PROBLEM
    sizes = get_preset(preset or (SMALL if is_small else "quick"))

    rng = generator(seed, Stream.FILTER, 0, METHODS.index(method))
    if method == "prior":
        result = run_forward(problem, problem.draw([rng] * draws), rng)
    elif method == "npi":
        result = _two_stages(problem, observed, network, sizes, draws, seed)
    else:
        result = run_baseline(method, problem, observed, sizes, draws, rng)

    facts: dict[str, Any] = {"method": method, "seed": seed, "preset": sizes.name, "failed": int(result["failures"])}
    settings = {"method": method, "draws": draws, "seed": seed, "preset": asdict(sizes), "problem": problem.fingerprint}
    facts |= provenance([observations, network], settings | {"data": digest(observed)})
    if method == "gauss_newton":
        facts |= {
            "misfit": float(result["misfit"]),
            "steps": int(result["steps"]),
            "converged": int(result["converged"]),
        }
        if not facts["converged"]:
            warnings.warn(
                f"Gauss-Newton did not converge: after {facts['steps']} steps the misfit is {facts['misfit']:.3g}, "
                "where about 1 is right. The draws are too sure of themselves. The observations may be of another "
                "problem, or this one too far from linear.",
                stacklevel=2,
            )
    fields = fields_dataset(problem.bases, result["coefficients"][:draws])
    fields["thickness"] = (("member", "distance"), result["thickness"][:draws])
    return labelled(fields).assign_attrs(facts, synthetic=int(problem.synthetic))
