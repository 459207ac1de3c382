"""`estimate`: one glacier's observations and a problem in, draws of its unknowns out."""

import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from icelib.filters.enkf import DivergedError
from icelib.methods.named import refuse_unsuited, run_baseline
from icelib.methods.own import Method, method_name, method_number, run_own
from icelib.methods.posterior_checks import check_fit, check_search, check_spread
from icelib.methods.prior_check import PriorRuns, check_prior
from icelib.methods.stage_two import run_forward, stage_two, with_thickness
from icelib.methods.tunings import training_for
from icelib.problem import Problem, build_bank
from icelib.problem.labelling import draws_dataset
from icelib.problem.observations import QUANTITIES
from icelib.problem.validation import checked_observations, warn_of_idle_parameters
from icelib.support.checks import Check, as_json, enough_draws, few_failed, verdicts, warn_of_failed
from icelib.support.digest import digest
from icelib.support.limits import refuse_too_large, whole_number
from icelib.support.presets import PRESETS, Preset, get_preset
from icelib.support.provenance import provenance
from icelib.support.randomness import Stream, generator
from icelib.support.storage import Arrays
from icelib.support.variables import labelled

if TYPE_CHECKING:
    from icelib.neural import Network

DRAW_BYTES = 100  # for each member and node: the fields, the thickness and their copies
SMALL_PROBLEM = 100  # coefficients, up to which, and for a table's line, these smaller sizes are enough:
SMALL = replace(PRESETS["quick"], name="small", runs=4096, epochs=6, state_members=50, joint_members=400)


def _refuse_too_many(draws: int, problem: Problem) -> None:
    refuse_too_large(draws * len(problem.glacier.distance) * DRAW_BYTES, "These draws", "ask for fewer")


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


def _run(
    method: Method,
    problem: Problem,
    observed: np.ndarray,
    network: "Network | None",
    sizes: Preset,
    draws: int,
    seed: int,
) -> Arrays:
    """A method's coefficients, their last thickness, and its count of failed runs."""
    rng = generator(seed, Stream.FILTER, 0, method_number(method_name(method)))
    if callable(method):
        coefficients = run_own(method, problem, observed, draws, rng)
        _refuse_too_many(len(coefficients), problem)
        return with_thickness(problem, observed, coefficients, sizes, rng)
    if method == "prior":
        return run_forward(problem, problem.draw([rng] * draws), rng)
    if method != "npi":
        return run_baseline(method, problem, observed, sizes, draws, rng)
    failed = 0
    if network is None:
        seen = problem.replace(observer=replace(problem.observer, mask=np.isfinite(observed)))
        network, failed = _trained(seen, sizes, seed)
    coefficients = network.sample(observed, draws, generator(seed, Stream.POSTERIOR))
    return stage_two(problem, observed, coefficients, sizes, rng) | {"failed_in_bank": np.array(failed)}


def _with_predictions(draws: xr.Dataset, problem: Problem, observed: np.ndarray, intervals: np.ndarray) -> xr.Dataset:
    """The data and their predictive intervals ride along as coordinates, so that every variable is still a draw."""
    labels: dict[str, Any] = {"year": problem.years, "statistic": ["low", "mean", "high"]}
    for index, name in enumerate(QUANTITIES):
        labels[f"fitted_{name}"] = (("year", "distance"), observed[index])
        labels[f"predicted_{name}"] = (("statistic", "year", "distance"), intervals[:, index])
    return draws.assign_coords(labels)


def estimate(
    problem: Problem,
    observations: np.ndarray | xr.Dataset,
    method: Method = "npi",
    *,
    draws: int = 200,
    seed: int = 0,
    network: "Network | str | Path | None" = None,
    preset: str | Preset | None = None,
    checks: bool = True,
) -> xr.Dataset:
    """Draw a problem's unknowns from their posterior, given one glacier's observations.

    Parameters
    ----------
    problem
        From `osse_problem` or `flowline_problem`, or built from the parts in `icelib.problem`.
    observations
        By (quantity, year, node): the surface (m) and then the speed (m/yr), with NaN where missing. Or a data set
        with `surface` and `speed` by `year` and `distance`, which is read by its labels.
    method
        ``"npi"``, the paper's network and its stage two; ``"gauss_newton"``, for a problem with no process noise;
        ``"aug_enkf"``, ``"aug_enkf_paper_start"`` or ``"aug_enkf_local"``, which are filters; ``"smoother"``; or
        ``"prior"``, which ignores the observations. Or your own function ``method(problem, observations, draws,
        rng)``, which gets the observations as an array and returns coefficients by (member, field, function).
    draws
        How many to return. Any whose run fails are left out. Of your own method, all that it gives are returned.
    seed
        Sets all the random numbers.
    network
        For ``"npi"``: one from `icelib.neural.train`, or its file. With none, one is trained and then discarded.
    preset
        The sizes of the bank, the training and the ensembles. By default ``"quick"``, or less for a small problem.
    checks
        Test whether the prior could have made the data, whether the draws fit them, and whether an ensemble collapsed.
        That takes 600 more simulations. Failed runs, too few draws and a stuck search are always reported.

    Returns
    -------
    xarray.Dataset
        Each unknown field, and the last year's `thickness` (m), by (member, distance); each unknown parameter, by
        member; and the `coefficients`. The attribute `failed` counts failed simulations, `passed_<name>` holds each
        check's verdict, and `warning` the failed ones' sentences. Gauss-Newton adds its `steps`, whether it
        `converged`, and its final `misfit`: the mean square of the residuals over their errors, which should be near 1.

    Warns
    -----
    UserWarning
        Of each check that fails. `course.checks` lists them all, and `plots.predictions` draws the fit.

    Examples
    --------
    >>> problem = icelib.osse_problem("altimetry", "smoke", years=5)
    >>> case = problem.simulate(0, icelib.problem.Stream.TEST, [0])  # synthetic
    >>> icelib.estimate(problem, case.observations[0], "gauss_newton", draws=50).bed.shape
    (50, 201)
    """
    name = method_name(method)
    if isinstance(method, str):
        refuse_unsuited(method, problem)
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    _refuse_too_many(draws, problem)
    if network is not None and method != "npi":
        raise ValueError(f"The method {name!r} uses no network; choose npi, or leave the network out.")
    observed = checked_observations(problem, observations)
    warn_of_idle_parameters(problem)
    trained = None if network is None else _suited(network, problem)
    is_small = sum(basis.count for basis in problem.bases) <= SMALL_PROBLEM or problem.table is not None
    sizes = get_preset(preset or (SMALL if is_small else "quick"))

    # The data are tested first, so that a slip is heard of before any long training.
    prior_runs = PriorRuns(problem, observed, seed) if checks else None
    of_data = [check_prior(prior_runs)] if prior_runs else []
    doubts = warn_of_failed(of_data)
    try:
        result = _run(method, problem, observed, trained, sizes, draws, seed)
        if not len(result["coefficients"]):
            raise DivergedError(f"None of the draws of {name} can be simulated.")
    except DivergedError as error:
        raise DivergedError(" ".join([str(error), *doubts])) from None
    # icelib's own ensembles are in no order, so their first members are a fair sample. A chain's are not.
    kept = slice(None if callable(method) else draws)
    coefficients, failed = result["coefficients"][kept], int(result["failures"])
    found = draws_dataset(problem.bases, coefficients)
    for number in problem.glacier.parameters.keys() & found.keys():
        found[number] = found[number].isel(distance=0, drop=True).assign_attrs(long_name=number, units="as given")
    found["thickness"] = (("member", "distance"), result["thickness"][kept])

    facts: dict[str, Any] = {"method": name, "seed": seed, "preset": sizes.name}
    facts["failed"] = failed + int(result.get("failed_in_bank", 0))  # a bank warns of its own
    if method == "gauss_newton":
        facts |= {"misfit": float(result["misfit"]), **{fact: int(result[fact]) for fact in ("steps", "converged")}}
    members = len(result["coefficients"])
    of_draws: list[Check] = [
        *check_search(facts),
        few_failed(failed, members + failed),
        enough_draws(len(coefficients)),
    ]
    if prior_runs:
        predicted = check_fit(problem, observed, coefficients, generator(seed, Stream.CHECK))
        found = _with_predictions(found, problem, observed, predicted.intervals)
        of_draws += [*predicted.checks, check_spread(problem, observed, coefficients, prior_runs.coefficients)]
        facts |= {f"{check.name}_share": check.value for check in predicted.checks if check.name != "each_fit"}
    warn_of_failed(of_draws)

    settings = {"method": name, "draws": draws, "seed": seed, "preset": asdict(sizes), "problem": problem.fingerprint}
    facts |= provenance([observations, network], settings | {"data": digest(observed)})
    facts |= verdicts(of_data + of_draws) | {"checks": as_json(of_data + of_draws)}
    found = labelled(found).assign_attrs(facts, synthetic=int(problem.synthetic))
    return found if problem.table is None else problem.table.on_rows(problem, found)
