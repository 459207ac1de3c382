"""`flowline_problem`: a table's glacier as a problem, with its observations, for any method."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from icelib.problem import SPEED, SURFACE, Basis, GaussianPrior, Noise, Observer, Problem
from icelib.problem.forward import Shelf
from icelib.problem.priors import Prior, matern
from icelib.ssa import Glacier
from icelib.ssa.laws import SlidingLaw, formula_of, parameters_of
from icelib.ssa.spinup import at_rate
from icelib.support.checks import warn_of_failed, whole_number
from icelib.support.folder import name_of
from icelib.support.profiles import fill_gaps, linear_trend, mean_of_known
from icelib.support.randomness import Purpose, generator
from icelib.support.variables import labelled
from icelib.tools.flowline.change.model import with_same_stress
from icelib.tools.flowline.checks import input_checks
from icelib.tools.flowline.cleaning import announce, firn_air, training_data
from icelib.tools.flowline.grounded import Grounded, draw_grounded
from icelib.tools.flowline.observations import FASTEST_SPEED_UP, FEWEST_GROUNDED, MOST_STATE_NODES, Survey
from icelib.tools.flowline.paper import kriged_bed, papers_friction, papers_noises, with_discrepancy
from icelib.tools.flowline.rows import Rows
from icelib.tools.flowline.state import State, balanced, held_back, whole_glacier
from icelib.tools.pretrained.network import shipped

# Each is a standard deviation, and a correlation length in ice thicknesses. They began as round guesses, and were then
# varied on the lines of benchmarks/own_glacier.py --development.
FRICTION_SPREAD = (0.4, 4.0)  # of its logarithm
TRACED_SPREADS = ((0.15, 12.0), (0.03, 2.0))  # of the logarithm of a traced width
UNTRACED_SPREADS = ((0.25, 12.0), (0.08, 2.0))  # ice flows round bumps as well as over them, so a width is rough
BROAD = 6.0  # ice thicknesses over which the width's centre is made to conserve mass
DHDT_SPREAD = (0.5, 6.0)  # m/yr, to which the observed rate's own size is added, since a forcing may explain it
SPEED_TREND_SPREAD = (0.005, 12.0)  # 1/yr, to which the observed trend's size is added

Unknown = tuple[Basis, Prior]

# These began as round guesses. The warm-up and the errors were then varied on the lines of
# benchmarks/own_glacier.py --development, where no other value did better.
NODES_PER_FUNCTION = 3
WARM_UP_TRAVEL = 3.0  # ice thicknesses that the ice moves before it is compared with the data
LONGEST_WARM_UP = 10  # years
# What a flowline cannot see, as a standard deviation and a correlation length in ice thicknesses.
UNSEEN_SURFACE, UNSEEN_SURFACE_LENGTH = 0.012, 2.0  # share of the mean thickness
UNSEEN_SPEED, UNSEEN_SPEED_LENGTH = (10.0, 0.05), 3.0  # m/yr, plus this share of the speed
UNSEEN_BY_FRICTION = (2.0, 0.04)  # the same where the speed sets only the friction, which takes up the rest
FEWEST_FOR_TREND = 3  # years; two speeds cannot tell a trend from a season
PRIOR_BEDS = 1000  # draws, as many as `infer` makes, whose mean and covariance are the bed's prior
PRIOR_RUNS_FOR_DISCREPANCY = 256


def unknown_bed(survey: Survey, beds: np.ndarray, centres: int) -> Unknown:
    """With the mean and the covariance of these (member, node) draws. Ice that is seen to be grounded stays so."""
    nodes = np.arange(len(survey.distance))
    floor = np.where(nodes <= survey.last_grounded, survey.deepest_bed, -np.inf)
    basis = Basis("bed", survey.distance, beds.mean(axis=0, dtype=float), centres, floor=floor)
    held_afloat = beds[:, np.minimum(nodes, survey.last_grounded)]  # where no datum sees the bed
    return basis, GaussianPrior.on_basis(basis, np.cov(held_afloat, rowvar=False))


def unknown_friction(survey: Survey, glacier: Glacier, centres: int, inferred: np.ndarray | None) -> Unknown:
    """Log-normal, about that of a glacier which flows at the observed speed.

    It is as rough as any `inferred` (member, node) draws, so that the speed's detail is not blamed on the bed again.
    """
    basis = Basis("friction", survey.distance, np.log(glacier.friction[0], dtype=float), centres, logarithmic=True)
    spread, length = FRICTION_SPREAD
    covariance = spread**2 * matern(survey.distance, length * survey.scale)
    if inferred is not None:
        covariance += np.cov(np.log(inferred), rowvar=False)
    return basis, GaussianPrior.on_basis(basis, covariance)


def unknown_width(survey: Survey, glacier: Glacier, centres: int) -> Unknown:
    """Log-normal, about any traced width with its broad shape corrected so that this glacier conserves mass."""
    last = survey.last_grounded
    traced = survey.column("width")
    conserving = np.log(at_rate(glacier, survey.surface_rate).width[0])
    given = np.log(fill_gaps(traced, 1.0))
    mean = given + survey.smooth(conserving - given, BROAD)
    mean[last:] = mean[last] + conserving[last:] - conserving[last]  # so that the shelf starts with no shock
    basis = Basis("width", survey.distance, mean - mean[0], centres, logarithmic=True)
    spreads = TRACED_SPREADS if np.isfinite(traced).any() else UNTRACED_SPREADS
    covariances = [spread**2 * matern(survey.distance, length * survey.scale) for spread, length in spreads]
    return basis, GaussianPrior.on_basis(basis, np.sum(covariances, axis=0))


def unknown_dhdt(survey: Survey, centres: int) -> Unknown:
    """The rate at which the thickness changes in the first year, about the mean rate of all the years."""
    least, length = DHDT_SPREAD
    spread = least + survey.smooth(np.abs(survey.surface_rate), length, sloping=False)
    basis = Basis("dhdt", survey.distance, survey.surface_rate, centres)
    return basis, GaussianPrior.on_basis(
        basis, np.outer(spread, spread) * matern(survey.distance, length * survey.scale)
    )


def unknown_trends(survey: Survey, centres: int) -> list[Unknown]:
    """Steady trends in the friction and in the inflow, wide enough to explain the observed change of the speed."""
    least, length = SPEED_TREND_SPREAD
    observed = linear_trend(survey.observations[SPEED], survey.years).slope / survey.speed
    spread = least + np.sqrt(np.nan_to_num(mean_of_known(observed.clip(-FASTEST_SPEED_UP, FASTEST_SPEED_UP) ** 2)))
    of_friction = Basis("friction_trend", survey.distance, 0.0, max(2, centres // 3))
    of_inflow = Basis("inflow_speedup", survey.distance, 0.0, 1)
    return [
        (of_friction, GaussianPrior.smooth(of_friction, spread / 3, length * survey.scale)),  # speed goes as its cube
        (of_inflow, GaussianPrior(np.zeros(1), spread)),
    ]


def _as_observed(survey: Survey) -> Survey:
    """Without the empty year that a single snapshot is given for `calibrate`, or the shelf's speed."""
    first = np.argmax(np.isfinite(survey.observations).any(axis=(0, 2)))
    return replace(survey, years=survey.years[first:], sees_shelf=False)


def _lasting_errors(survey: Survey, of_speed: tuple[float, float]) -> list[Noise]:
    """For the margins' drag, the flow across the line and the ice's shearing."""
    least, share = of_speed
    unseen = [
        Noise(SURFACE, UNSEEN_SURFACE * survey.thickness, UNSEEN_SURFACE_LENGTH * survey.scale),
        Noise(SPEED, least + share * survey.speed, UNSEEN_SPEED_LENGTH * survey.scale),
    ]
    if len(survey.years) == 1:  # they are then as good as new, which lets the filters treat them
        return unseen
    return [noise._replace(profile=np.ones(len(survey.years))) for noise in unseen]


def _yearly_errors(survey: Survey) -> list[Noise]:
    """For the weather and the seasons: as large as the years' scatter about their trend, where that can be measured."""
    noises = []
    for quantity in (SURFACE, SPEED):
        variance = mean_of_known(survey.residuals(quantity) ** 2)
        if np.isfinite(variance[survey.grounded]).any():
            spread = np.sqrt(survey.smooth(variance, UNSEEN_SPEED_LENGTH, sloping=False))
            noises.append(Noise(quantity, spread, UNSEEN_SURFACE_LENGTH * survey.scale))
    return noises


def _usual_warm_up(survey: Survey) -> int:
    travel_time = WARM_UP_TRAVEL * survey.thickness / np.median(survey.speed[survey.grounded])
    return int(np.clip(round(travel_time), 1, LONGEST_WARM_UP))


def _kriged(survey: Survey, drawn: Grounded) -> Grounded:
    """The draws over beds that know only the picks."""
    mean, covariance = kriged_bed(survey)
    rng = generator(0, *Purpose.KRIGED_BEDS)
    beds = rng.multivariate_normal(mean, covariance, len(drawn.bed), method="eigh", check_valid="ignore")
    return drawn.at(survey.distance[survey.grounded]).over(beds[:, survey.grounded])


def _mean_state(state: State) -> State:
    """One glacier amid the draws."""
    glacier = state.glacier
    means = {name: getattr(glacier, name).mean(axis=0, keepdims=True) for name in ("bed", "thickness", "stiffness")}
    friction = np.exp(np.log(glacier.friction).mean(axis=0, keepdims=True))
    return state._replace(
        glacier=glacier.replace(**means, friction=friction), bed=state.bed.mean(axis=0, keepdims=True)
    )


def _single(glacier: Glacier) -> Glacier:
    """An ensemble of one, as a plain glacier."""
    return glacier.replace(**{name: np.squeeze(values).astype(float) for name, values in glacier.arrays.items()})


def _unknowns_of_change(survey: Survey, glacier: Glacier, centres: int) -> list[Unknown]:
    """What several years can tell. A parameter that no law takes is a forcing's, which then explains the change."""
    years_seen = survey.times_seen.max(axis=1)
    of_the_law = parameters_of(glacier.sliding, glacier.parameters) if glacier.sliding else []
    has_own_forcing = len(glacier.parameters) > len(of_the_law)
    parts = [unknown_dhdt(survey, centres)] if years_seen[SURFACE] > 1 else []
    if years_seen[SPEED] >= FEWEST_FOR_TREND and not has_own_forcing:
        parts += unknown_trends(survey, centres)
    return parts


def flowline_problem(
    flowline: xr.Dataset,
    *,
    holdout: int | None = None,
    firn: float | None = None,
    nodes: int = 200,
    functions: int | None = None,
    stiffness: float | None = None,
    sliding: SlidingLaw | None = None,
    parameters: Mapping[str, float] | None = None,
    traced_width: bool = True,
    flow_band: bool = True,
    force_balance: bool = True,
    surface_relief: bool = True,
    model_error: bool = True,
    discrepancy: bool = False,
    warm_up: int | None = None,
    screen: bool = True,
) -> tuple[Problem, xr.Dataset]:
    """Pose a table's glacier as a problem, for `estimate`. One snapshot is enough.

    By default it is the glacier of `infer`, with its shelf and its melt, and the bed's prior is `infer`'s answer. A
    method then adds little to the bed. It fits the friction under your own law, and from several years it learns the
    rate of thinning and any number of your own law or forcing.

    With ``surface_relief=False`` the method must find the bed itself, as in the paper. The paper's other choices are
    ``stiffness=0.6, warm_up=5, discrepancy=True``, and False for the four other switches.

    Parameters
    ----------
    flowline
        From `read_flowline` or `build_flowline`. A kriged prior needs at least two picks of the bed.
    holdout
        The first year to leave out.
    firn
        As for `infer`.
    nodes
        The most that the grounded ice gets. They are never closer than 0.4 of its thickness.
    functions
        In each field's basis. By default there is one for every three nodes, which is also the most.
    stiffness
        B, MPa yr^(1/3). By default it is the mean of `infer`'s.
    sliding, parameters
        Your own law, and the numbers of that law or of a forcing, as for a `Glacier`. The friction is centred for it.
    traced_width
        Use the table's `width`, if it has one.
    flow_band
        Let the flow band's width differ between draws. With `infer`'s beds, which already hold what the flux says, each
        gets the width at which it thins as observed. With kriged beds the width is an unknown.
    force_balance
        Centre the friction's prior on what holds the driving stress at the observed speed, with the shelf or the end
        of the line holding back what the stretching shows. Otherwise it is the paper's 0.02, and nothing holds back.
    surface_relief
        Take the bed's prior from `infer`, which reads the surface's relief and the flux. Otherwise krige the picks.
    model_error
        Add errors for what a flowline cannot see: 1.2 % of the thickness in the surface, and 10 m/yr and 5 % in the
        speed. Otherwise the data have only their own.
    discrepancy
        Subtract from the data a spline through their misfit to the prior's mean, as the paper does, and add errors
        for what that leaves.
    warm_up
        Years that the glacier runs before the first observed one. They are what lets one snapshot tell of the flux. By
        default there are none, or with kriged beds or a fixed width as many as the ice takes to move three thicknesses.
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
    >>> icelib.estimate(problem, observations, "gauss_newton", draws=50).bed.shape == (50, len(line.distance))
    True
    """
    firn = firn_air(flowline, firn)
    line = training_data(flowline, holdout, firn, None, screen)
    if not surface_relief and (picks := line.bed.count().item()) < 2:
        raise ValueError(f"A kriged prior needs at least 2 picks, and the table has {picks}; use the default prior.")
    if sliding is not None:
        formula_of(sliding, parameters or {})  # refuses a law that cannot be compiled
    notes = announce(line, flowline)
    used = line if traced_width else line.drop_vars("width", errors="ignore")
    survey = Survey.for_network(used, whole_number("nodes", nodes, FEWEST_GROUNDED))
    checks = input_checks(survey)
    warn_of_failed(checks)

    starts_at_rate = surface_relief and flow_band
    if warm_up is None:
        warm_up = 0 if starts_at_rate else _usual_warm_up(survey)
    if whole_number("warm_up", warm_up, 0):
        survey = survey.with_inflow_nodes()
    most = len(survey.distance) // NODES_PER_FUNCTION
    centres = most if functions is None else whole_number("functions", functions, 2)
    if centres > most:
        raise ValueError(f"These {len(survey.distance)} nodes can hold at most {most} functions; found {centres}.")

    # The glacier.
    drawn = draw_grounded(Survey.for_network(used, MOST_STATE_NODES), shipped(), PRIOR_BEDS, 0, stiffness)
    prior = whole_glacier(survey, drawn if surface_relief else _kriged(survey, drawn), seed=0)
    centre = held_back(_mean_state(prior), survey) if force_balance else _mean_state(prior)
    glacier = centre.glacier.replace(parameters=parameters or {})
    if sliding is not None:
        glacier = with_same_stress(glacier, sliding)
        glacier = balanced(centre._replace(glacier=glacier), survey).glacier if force_balance else glacier
    observed = _as_observed(survey)
    dhdt = observed.surface_rate

    # Its unknowns.
    parts = [unknown_bed(survey, prior.glacier.bed, centres)]
    if force_balance:
        parts.append(unknown_friction(survey, glacier, centres, prior.glacier.friction if starts_at_rate else None))
    else:
        parts.append(papers_friction(survey, centres))
    if starts_at_rate:
        parts += _unknowns_of_change(observed, glacier, centres)
    if flow_band and not surface_relief:
        parts.append(unknown_width(survey, glacier, centres))
    bases, priors = zip(*parts, strict=True)

    glacier = _single(glacier).replace(inflow_trend=dhdt[0], width=fill_gaps(survey.column("width"), 1.0))
    surface = glacier.surface_of(glacier.thickness)
    surface[survey.grounded] -= dhdt[survey.grounded] * (observed.epoch(SURFACE) + warm_up)
    noises = [*papers_noises(observed)]
    if model_error:
        noises += _lasting_errors(observed, UNSEEN_BY_FRICTION if starts_at_rate else UNSEEN_SPEED)
        noises += _yearly_errors(observed)
    problem = Problem(
        glacier,
        observed.years,
        bases,
        priors,
        Observer(survey.distance, np.isfinite(observed.observations), tuple(noises)),
        surface=surface,
        shelf=Shelf(survey.last_grounded, length=None),
        warm_up=int(warm_up),
        picks=survey.picks,
        synthetic=bool(flowline.attrs.get("synthetic")),
        table=Rows(
            observed, line, flowline, firn, checks, notes, prior.bed, flow_band and force_balance and warm_up > 0
        ),
        dhdt=dhdt if starts_at_rate else None,
    )
    observations = observed.dataset()
    if discrepancy:
        problem, offset = with_discrepancy(problem, observed, PRIOR_RUNS_FOR_DISCREPANCY, seed=0)
        observations = observations.assign(surface=observations.surface - offset[SURFACE])
        observations = observations.assign(speed=observations.speed - offset[SPEED])
    return problem, labelled(observations).assign_attrs(source=name_of(flowline))
