"""The synthetic experiment's cases, fields and scores, each in one call, for the notebooks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from icelib.osse.problem import steady_grounding_line
from icelib.osse.run import score_networks
from icelib.osse.tally import diagnostics
from icelib.problem import Problem
from icelib.problem.labelling import fields_dataset
from icelib.problem.parts import Cases
from icelib.support.randomness import Stream

if TYPE_CHECKING:
    from icelib.neural import Network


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
