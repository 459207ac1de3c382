"""`flowline_problem`: a user's table as a problem and its observations, for any method."""

from dataclasses import replace

import numpy as np
import xarray as xr

from icelib.flowline import balance
from icelib.flowline.cleaning import firn_air, training_data
from icelib.flowline.inputs import input_checks
from icelib.flowline.notices import announce
from icelib.flowline.observations import FEWEST_GROUNDED, Survey
from icelib.flowline.paper.priors import widths_about
from icelib.flowline.paper.problem import Approach, survey_problem, with_discrepancy
from icelib.flowline.rows import Rows
from icelib.problem import SPEED, SURFACE, GaussianPrior, Noise, Problem
from icelib.ssa.solver import Numerics
from icelib.support.checks import warn_of_failed
from icelib.support.limits import whole_number
from icelib.support.profiles import filled
from icelib.support.provenance import name_of
from icelib.support.variables import labelled

# These began as round guesses. The width's spreads, the warm-up and the errors were then varied on the lines of
# benchmarks/own_glacier.py --development, where only narrower spreads did better.
NODES_PER_FUNCTION = 3
USUAL_STIFFNESS = 0.45  # MPa yr^(1/3), of ice at about -15 °C
BALANCED_FRICTION_SPREAD, BALANCED_FRICTION_LENGTH = 0.4, 4.0  # of its logarithm; and ice thicknesses
TRACED_SPREADS = ((0.15, 12.0), (0.03, 2.0))  # of the logarithm of a traced width, each over so many thicknesses
WARM_UP_TRAVEL = 3.0  # ice thicknesses that the ice moves before it is compared with the data
LONGEST_WARM_UP = 10  # years
# What a flowline cannot see, as a standard deviation and a correlation length in ice thicknesses.
UNSEEN_SURFACE, UNSEEN_SURFACE_LENGTH = 0.012, 2.0  # share of the mean thickness
UNSEEN_SPEED, UNSEEN_SPEED_SHARE, UNSEEN_SPEED_LENGTH = 10.0, 0.05, 3.0  # m/yr, plus this share of the speed
PRIOR_RUNS_FOR_DISCREPANCY = 256


def _as_modelled(survey: Survey) -> Survey:
    """Without the empty year that a single snapshot is given for `calibrate`, or the assumed shelf's speed."""
    first = np.argmax(np.isfinite(survey.observations).any(axis=(0, 2)))
    return replace(survey, years=survey.years[first:], sees_shelf=False)


def _with_unseen(problem: Problem, survey: Survey) -> Problem:
    """Errors that last from year to year, for the margins' drag, the flow across the line and the ice's shearing."""
    lasting = np.ones(len(problem.years))
    speed_error = UNSEEN_SPEED + UNSEEN_SPEED_SHARE * survey.speed
    unseen = [
        Noise(SURFACE, UNSEEN_SURFACE * survey.thickness, UNSEEN_SURFACE_LENGTH * survey.scale),
        Noise(SPEED, speed_error, UNSEEN_SPEED_LENGTH * survey.scale),
    ]
    if len(lasting) > 1:  # in a single year they are as good as new, which lets the filters treat them
        unseen = [noise._replace(profile=lasting) for noise in unseen]
    return problem.replace(observer=replace(problem.observer, noises=(*problem.observer.noises, *unseen)))


def _in_balance(problem: Problem, survey: Survey) -> Problem:
    """The problem about a glacier that flows at the observed speed, held back as its stretching shows.

    It starts from the smooth surface as it was before the warm-up, since a shallow model cannot hold finer detail.
    """
    surface = survey.surface - survey.surface_rate * (survey.epoch(SURFACE) + problem.warm_up)
    problem = problem.replace(surface=surface)
    centre = problem.realise(problem.from_rows(np.zeros((1, sum(basis.count for basis in problem.bases)))))
    last, speed = survey.last_grounded, survey.means[SPEED]
    held, failed = balance.at_speed(balance.buttressed(centre, last, speed), last, speed)
    if failed.any():
        raise ValueError("No friction gives this speed under this surface; check the table's units.")
    glacier = problem.glacier.replace(
        buttressing=np.squeeze(held.buttressing), channel_width=np.squeeze(held.channel_width)
    )
    bed, friction, *others = problem.bases
    friction = replace(friction, mean=np.log(held.friction[0]))
    friction_prior = GaussianPrior.smooth(friction, BALANCED_FRICTION_SPREAD, BALANCED_FRICTION_LENGTH * survey.scale)
    priors = (problem.priors[0], friction_prior, *problem.priors[2:])
    return problem.replace(glacier=glacier, bases=(bed, friction, *others), priors=priors)


def flowline_problem(
    flowline: xr.Dataset,
    *,
    holdout: int | None = None,
    firn: float | None = None,
    nodes: int = 200,
    functions: int | None = None,
    stiffness: float = USUAL_STIFFNESS,
    traced_width: bool = True,
    flow_band: bool = True,
    force_balance: bool = True,
    surface_relief: bool = True,
    model_error: bool = True,
    discrepancy: bool = False,
    warm_up: int | None = None,
    screen: bool = True,
) -> tuple[Problem, xr.Dataset]:
    """Pose a flowline's table as a problem, for `estimate`. One snapshot is enough.

    The defaults suit a real glacier. The paper's own choices are ``stiffness=0.6, warm_up=5, discrepancy=True``, and
    False for the five other switches.

    Parameters
    ----------
    flowline
        From `read_flowline` or `build_flowline`, with at least two picks of the bed.
    holdout
        The first year to leave out.
    firn
        As for `infer`.
    nodes
        The most that the grounded ice gets. They are never closer than 0.4 of its thickness.
    functions
        In each field's basis. By default there is one for every three nodes, which is also the most.
    stiffness
        B, MPa yr^(1/3).
    traced_width
        Conserve mass in a band of the table's `width`, if it has one, and not between parallel sides.
    flow_band
        Make that width an unknown too, whose broad shape carries the flux that the picks show.
    force_balance
        Centre the friction's prior on what holds the driving stress at the observed speed, with the shelf or the end
        of the line holding back what the stretching shows. Otherwise it is the paper's 0.02, and nothing holds back.
    surface_relief
        Let the surface's relief and the flux shape the bed's prior between the picks. Otherwise they are kriged.
    model_error
        Add errors for what a flowline cannot see: 1.2 % of the thickness in the surface, and 10 m/yr and 5 % in the
        speed. Otherwise the data have only their own.
    discrepancy
        Subtract from the data a spline through their misfit to the prior's mean, as the paper does, and add errors
        for what that leaves.
    warm_up
        Years that the glacier runs before the first observed one. They are what lets one snapshot tell of the flux.
        By default the ice moves three thicknesses in them.
    screen
        Set aside fill values and outliers, with a warning that says where.

    Returns
    -------
    problem : icelib.problem.Problem
        Change it with `replace` or `with_unknown`. `estimate` returns its draws on the table's own rows.
    observations : xarray.Dataset
        The ice-equivalent `surface` (m) and the `speed` (m/yr), on the problem's years and nodes.

    Examples
    --------
    >>> line = icelib.datasets.example_flowline().sel(year=[2015])  # synthetic
    >>> problem, observations = icelib.flowline_problem(line, nodes=60)
    >>> icelib.estimate(problem, observations, "smoother", draws=50).bed.shape == (50, len(line.distance))
    True
    """
    firn = firn_air(flowline, firn)
    line = training_data(flowline, holdout, firn, None, screen)
    if (picks := line.bed.count().item()) < 2:
        raise ValueError(f"The bed's prior needs at least 2 picks, and the table has {picks}; use infer.")
    notes = announce(line, flowline)
    used = line if traced_width else line.drop_vars("width", errors="ignore")
    survey = Survey.for_network(used, whole_number("nodes", nodes, FEWEST_GROUNDED))
    checks = input_checks(survey)
    warn_of_failed(checks)

    survey = _as_modelled(survey).with_inflow_nodes()
    most = len(survey.distance) // NODES_PER_FUNCTION
    centres = most if functions is None else whole_number("functions", functions, 2)
    if centres > most:
        raise ValueError(f"These {len(survey.distance)} nodes can hold at most {most} functions; found {centres}.")
    problem = survey_problem(survey, Approach(flow_band, force_balance, surface_relief), centres, stiffness=stiffness)
    travel_time = WARM_UP_TRAVEL * survey.thickness / np.median(survey.speed[survey.grounded])
    usual_warm_up = int(np.clip(round(travel_time), 1, LONGEST_WARM_UP))
    problem = problem.replace(
        glacier=problem.glacier if flow_band else problem.glacier.replace(width=filled(survey.column("width"), 1.0)),
        warm_up=usual_warm_up if warm_up is None else whole_number("warm_up", warm_up, 0),
        numerics=Numerics(),
        picks=survey.picks,
        synthetic=bool(flowline.attrs.get("synthetic")),
    )
    if flow_band and "width" in used:
        problem = problem.replace(priors=(*problem.priors[:2], widths_about(problem.bases[2], survey, TRACED_SPREADS)))
    if force_balance:
        problem = _in_balance(problem, survey)
    if model_error:
        problem = _with_unseen(problem, survey)
    observations = survey.dataset()
    if discrepancy:
        problem, offset = with_discrepancy(problem, survey, PRIOR_RUNS_FOR_DISCREPANCY, seed=0)
        observations = observations.assign(surface=observations.surface - offset[SURFACE])
        observations = observations.assign(speed=observations.speed - offset[SPEED])
    table = Rows(survey, line, flowline, firn, checks, notes)
    return problem.replace(table=table), labelled(observations).assign_attrs(source=name_of(flowline))
