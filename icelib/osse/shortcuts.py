"""The published experiment's pieces, each in one call, at the notebooks' preset and in their run folder."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from icelib.filters import Tuning
from icelib.methods import tunings
from icelib.osse.problem import METHOD, osse_problem, osse_settings, steady_grounding_line
from icelib.osse.run import run_osse, score_networks
from icelib.osse.tally import diagnostics
from icelib.problem import Problem, build_bank
from icelib.problem.labelling import fields_dataset
from icelib.problem.parts import Cases
from icelib.support.folder import made_by_another_release, run_folder
from icelib.support.places import folder, preset
from icelib.support.randomness import Stream
from icelib.support.storage import load_dataset

if TYPE_CHECKING:
    from icelib.neural import Network


def osse_folder(protocol: str = "published") -> Path:
    """The folder that `icelib osse` would use with seed 0, so that its bank and network are shared.

    Parameters
    ----------
    protocol
        As for `osse_problem`.
    """
    place = folder(f"osse-{protocol}")
    if made_by_another_release(place, METHOD):  # its pieces stay as they are
        place = folder(f"osse-{protocol}-{METHOD.replace(' ', '')}")
    with run_folder(place, osse_settings(protocol, preset(), 0)) as claimed:
        return claimed


def test_cases(problem: Problem, count: int = 1) -> Cases:
    """The first few of the synthetic experiment's test cases.

    Parameters
    ----------
    problem
        From `osse_problem`.
    count
        How many cases.
    """
    return problem.simulate(0, Stream.TEST, range(count))


def fields(problem: Problem, coefficients: np.ndarray) -> xr.Dataset:
    """The bed and friction that (member, field, function) coefficients describe.

    Parameters
    ----------
    problem
        Its bases expand the coefficients.
    coefficients
        By (member, field, function), as `Problem.draw` gives them.
    """
    return fields_dataset(problem.bases, coefficients).assign_attrs(synthetic=1)


def trained_network() -> "Network":
    """The network of the ``published`` experiment, trained first if its folder lacks it."""
    from icelib.neural.resuming import stage_one  # loads Keras

    sizes = preset()
    place = osse_folder("published")
    bank = build_bank(osse_problem("published", sizes), sizes.runs, place / "bank", seed=0)
    return stage_one(bank, sizes.epochs, 0, place / "network.npz")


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


def comparison() -> xr.Dataset:
    """Each method's intervals for the first test cases of the ``published`` experiment, which is run if need be."""
    run_osse(preset=preset(), out=osse_folder())
    return load_dataset(osse_folder() / "comparison.nc")


def tuning(method: str) -> Tuning:
    """The tuned settings of ``"aug_enkf_local"``, or of stage two (``"npi"``), for the preset's grid.

    Parameters
    ----------
    method
        One of those two.
    """
    return tunings.for_grid({"aug_enkf_local": tunings.LOCAL["published"], "npi": tunings.STATE}[method], preset())
