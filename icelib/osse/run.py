"""A synthetic experiment: simulate glaciers whose truth is known, and score each method on them."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.methods.estimation import METHODS, Method, OwnMethod, method_name, refuse_unsuited, why_not
from icelib.methods.tunings import training_for
from icelib.osse.comparison import SCORED_DRAWS, Comparison, Draws, Tally, diagnostics
from icelib.osse.problem import osse_problem, osse_settings, steady_grounding_line
from icelib.problem import Problem, build_bank
from icelib.problem.basis import expand_all
from icelib.support.checks import few_failed, warn_of_failed
from icelib.support.folder import provenance, read_scores, run_folder, write_failures, write_scores
from icelib.support.presets import Preset, get_preset
from icelib.support.randomness import Stream, generator
from icelib.support.storage import keeping_earlier, save_dataset

if TYPE_CHECKING:
    from icelib.neural import Network

PAPER_RUNS = 8192  # more than the paper's CNN can read once in the time that icelib's network takes
NEWTON_CASES = (8, 16)  # for Gauss-Newton: so many for each of a filter's, up to so many
RESULT_FILES = ("scores.csv", "standard_errors.csv", "posterior.nc", "comparison.nc", "diagnostics.nc")


def score_networks(
    problem: Problem, networks: "dict[str, Network]", count: int, seed: int
) -> tuple[Tally, dict[int, xr.Dataset]]:
    """Scores of the prior and of each named network on `count` test cases, and the last year of those that ran."""
    truths: dict[int, xr.Dataset] = {}
    outputs: dict[str, dict[int, np.ndarray]] = {name: {} for name in networks}
    for start in range(0, count, 64):
        cases = problem.simulate(seed, Stream.TEST, range(start, min(start + 64, count)))
        sound = np.flatnonzero(~cases.failed)
        last = problem.dataset(cases).isel(year=-1, drop=True)
        truths |= {start + int(index): last.isel(member=index).copy(deep=True) for index in sound}
        for name, network in networks.items() if len(sound) else ():
            outputs[name].update(zip((start + sound).tolist(), network.predict(cases.observations[sound]), strict=True))
    prior = expand_all(problem.bases, problem.draw([generator(seed, Stream.PRIOR)] * SCORED_DRAWS))

    def draw(method: str, case: int) -> Draws:
        if method == "prior":
            return prior
        rng = generator(seed, Stream.POSTERIOR, case)
        return expand_all(problem.bases, networks[method].draw(outputs[method][case], SCORED_DRAWS, rng))

    return Tally.of(("prior", *networks), truths, draw), truths


def _named_methods(methods: Method | Iterable[Method] | None) -> tuple[list[str] | None, dict[str, OwnMethod]]:
    """The names of the methods that were asked for, and the user's own functions among them."""
    if methods is None:
        return None, {}
    given = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
    functions: dict[str, OwnMethod] = {}
    for function in (method for method in given if not isinstance(method, str)):
        if functions.setdefault(name := method_name(function), function) is not function:
            raise ValueError(f"Two methods are called {name}, and their rows would mix; give each its own __name__.")
    return sorted(set(map(method_name, given))), functions


def _chosen_methods(problem: Problem, asked: Sequence[str] | None, own: Collection[str]) -> list[str]:
    """In the order of `METHODS` and then the user's own, without the prior, which is always scored."""
    for method in set(asked or ()) - set(own):
        refuse_unsuited(method, problem)
    named = [method for method in METHODS[1:] if (not why_not(method, problem) if asked is None else method in asked)]
    return [*named, *sorted(own)]


def _cases_by_method(problem: Problem, methods: list[str], sizes: Preset, seed: int) -> dict[str, list[int]]:
    """The first test cases that the solver can run: a few for each method, and more for Gauss-Newton."""
    each, most = NEWTON_CASES
    more = max(sizes.filter_cases, min(each * sizes.filter_cases, most))
    failed = problem.simulate(seed, Stream.TEST, range(min(2 * more, sizes.test_cases))).failed
    if failed.mean() > 0.5:
        raise RuntimeError(f"{failed.sum()} of {len(failed)} draws of the prior cannot be simulated; narrow it.")
    sound = np.flatnonzero(~failed).tolist()
    return {method: sound[: more if method == "gauss_newton" else sizes.filter_cases] for method in ("prior", *methods)}


def _networks(comparison: Comparison, folder: Path, paper_cnn: bool, client: Any) -> "tuple[dict[str, Network], int]":
    """The trained networks by their method's name, and how many of the bank's runs failed."""
    problem, sizes, seed = comparison.problem, comparison.sizes, comparison.seed
    bank = build_bank(problem, sizes.runs, folder / "bank", seed=seed, client=client)
    architecture, patience = training_for(problem)
    # So small a network trains no faster on more cores. A cluster runs the baselines itself.
    with nullcontext() if client or paper_cnn else comparison.baselines_meanwhile():
        from icelib.neural.training import stage_one  # loads Keras

        network = stage_one(bank, patience * sizes.epochs, seed, folder / "network.npz", architecture=architecture)
    if not paper_cnn:
        return {"npi": network}, bank.failed
    runs = min(sizes.runs, PAPER_RUNS)
    images = build_bank(problem, runs, folder / "paper_bank", seed=seed, pooled=False, client=client)
    budget = sum(row["cpu_seconds"] for row in network.history)
    papers = stage_one(images, 30, seed, folder / "paper_network.npz", architecture="paper", cpu_seconds=budget)
    return {"npi": network, "npi_paper_cnn": papers}, bank.failed


def _save_summaries(
    comparison: Comparison,
    numbers: list[int],
    by_node: dict[str, Any],
    history: list[Any],
    folder: Path,
    settings: dict[str, Any],
) -> None:
    from icelib.plots.comparison import osse_figures  # loads matplotlib

    problem = comparison.problem
    unknowns = [basis.label for basis in problem.bases]
    diagnosed = diagnostics(by_node, problem.glacier.distance, steady_grounding_line(problem), unknowns)
    summary = comparison.summary(numbers[:2])
    truth = summary[[f"true_{name}" for name in (*unknowns, "thickness", "grounded")]].isel(case=0, drop=True)
    shown = next(iter(comparison.cases), "prior"), numbers[0]
    first = comparison.dataset(*shown).assign(truth).assign(coefficients=comparison.coefficients(*shown))
    record = provenance([], settings)
    for name, data in {"diagnostics": diagnosed, "comparison": summary, "posterior": first}.items():
        save_dataset(folder / f"{name}.nc", data.assign_attrs(record, synthetic=1, protocol=settings["protocol"]))
    osse_figures(summary, diagnosed, history, folder / "figures")


def _run(
    problem: Problem,
    methods: list[str],
    functions: dict[str, OwnMethod],
    sizes: Preset,
    seed: int,
    folder: Path,
    paper_cnn: bool,
    client: Any,
) -> tuple[Comparison, list[Tally], list[Any]]:
    """Each method's results; their scores, on ever fewer cases; and the network's history."""
    cases = _cases_by_method(problem, methods, sizes, seed)
    few = cases.pop("prior")
    comparison = Comparison(problem, sizes, seed, folder / "filters", cases, functions=functions)
    networks, failed = _networks(comparison, folder, paper_cnn, client) if "npi" in methods else ({}, 0)
    many, truths = score_networks(problem, networks, sizes.test_cases, seed)

    more = cases.get("gauss_newton", few)
    if networks:
        for case, seen in zip(more, problem.simulate(seed, Stream.TEST, more).observations, strict=True):
            rng = generator(seed, Stream.POSTERIOR, case)
            comparison.posterior[case] = networks["npi"].sample(seen, sizes.draws, rng)
    comparison.run(client)

    def unknowns(method: str, case: int) -> Draws:
        if method == "npi":  # which has no stage two in most of these cases
            return expand_all(problem.bases, comparison.posterior[case])
        return {name: values for name, values in comparison.draws(method, case).items() if name != "thickness"}

    tallies = [many, Tally.of(["prior", *methods], {case: truths[case] for case in few}, comparison.draws)]
    if len(more) > len(few):
        rivals = ["prior", *(method for method in methods if method in ("npi", "gauss_newton"))]
        tallies.insert(1, Tally.of(rivals, {case: truths[case] for case in more}, unknowns))
    failures = {"bank": failed, "test_cases": sizes.test_cases - len(truths)} | comparison.failures()
    write_failures(folder, failures)
    warn_of_failed([few_failed(failures["test_cases"], sizes.test_cases, "test cases")])
    for method in methods:
        members = len(cases[method]) * len(comparison.draws(method, few[0])["thickness"])
        warn_of_failed([few_failed(failures[method], max(members, failures[method]), f"members of {method}")])
        if stuck := failures.get(f"{method}_unconverged"):
            message = f"{method} did not converge in {stuck} of {len(cases[method])} cases, which are scored too."
            warnings.warn(message, stacklevel=3)
    return comparison, tallies, networks["npi"].history if networks else []


def run_osse(
    protocol: str | Problem = "published",
    *,
    methods: Method | Iterable[Method] | None = None,
    preset: str | Preset = "quick",
    seed: int = 0,
    out: str | Path | None = None,
    paper_cnn: bool = False,
    client: Any = None,
) -> pd.DataFrame:
    """Run a synthetic experiment, or resume it: draw truths from the prior, and score each method on them.

    Parameters
    ----------
    protocol
        ``"published"``, ``"blind"`` or ``"altimetry"``, as for `osse_problem`; or any `Problem`.
    methods
        Those of `estimate` to run, by name or as your own functions, whose rows take their names. By default, all of
        icelib's that suit the problem. The prior is always scored. Your own run again at every call.
    preset
        ``"smoke"``, ``"quick"`` or ``"full"``: the sizes of the bank, the training and the ensembles, and a protocol's
        grid.
    seed
        Sets the bank, the training and the test cases. The glacier is always the same.
    out
        The run folder.
    paper_cnn
        Also train the paper's network, for as much processor time as icelib's took.
    client
        A `dask.distributed.Client` for the simulations and the filters.

    Returns
    -------
    pandas.DataFrame
        The rows of scores.csv, with their standard errors over cases. Compare methods on rows with as many `cases`.

    Examples
    --------
    >>> problem = icelib.osse_problem("blind", "smoke", years=5).with_unknown("stiffness")
    >>> sorted(set(icelib.run_osse(problem, preset="smoke", methods=["smoother"]).quantity))
    ['bed', 'friction', 'stiffness', 'thickness']
    """
    sizes = get_preset(preset)
    asked, functions = _named_methods(methods)
    if seed < 0:
        raise ValueError(f"The seed is {seed}; give a whole number from 0 up.")
    if paper_cnn and asked is not None and "npi" not in asked:
        raise ValueError("The paper's network trains for as long as icelib's, so paper_cnn needs the method npi.")
    settings = osse_settings(protocol, sizes, seed, asked)
    problem = protocol if isinstance(protocol, Problem) else osse_problem(protocol, sizes)
    chosen = _chosen_methods(problem, asked, functions)
    if paper_cnn and len(problem.years) < 8:
        raise ValueError("The paper's network halves the years three times, so paper_cnn needs at least 8.")

    with run_folder(out, settings) as folder:
        if (folder / "scores.csv").exists() and not functions:  # written last, so the run is finished
            table = read_scores(folder)
            if set(table.method) >= {*chosen, "npi_paper_cnn" if paper_cnn else "prior"}:
                return table
        comparison, tallies, history = _run(problem, chosen, functions, sizes, seed, folder, paper_cnn, client)
        table = pd.concat([tally.table for tally in tallies], ignore_index=True)
        with ExitStack() as guards:
            for name in RESULT_FILES if functions else ():  # an edited method gives other results in the same folder
                guards.enter_context(keeping_earlier(folder / name))
            if out is not None:
                by_node = {method: cases for tally in reversed(tallies) for method, cases in tally.by_node.items()}
                numbers = _cases_by_method(problem, [], sizes, seed)["prior"]
                _save_summaries(comparison, numbers, by_node, history, folder, settings)
            write_scores(folder, table.drop_duplicates(["method", "quantity", "region", "metric", "cases"]))
        return read_scores(folder)


def assess(problem: Problem, network: "Network", cases: int) -> tuple[pd.DataFrame, xr.Dataset]:
    """A network's scores on so many test cases, and its ranks, coverage and spread.

    Parameters
    ----------
    problem
        Whose test cases are simulated.
    network
        Trained for that problem.
    cases
        How many.
    """
    network.check_suits(problem)
    tally, _ = score_networks(problem, {"npi": network}, cases, seed=0)
    unknowns = [basis.label for basis in problem.bases]
    return tally.table, diagnostics(tally.by_node, problem.glacier.distance, steady_grounding_line(problem), unknowns)
