"""The unknowns of a table's problem: for each a basis about the table's glacier, and a prior."""

import numpy as np

from icelib.flowline.observations import FASTEST_SPEED_UP, Survey
from icelib.problem import SPEED, Basis, GaussianPrior
from icelib.problem.priors import Prior, matern
from icelib.ssa import Glacier
from icelib.ssa.spinup import at_rate
from icelib.support.profiles import filled, linear_trend, mean_of_known

# Each is a standard deviation, and a correlation length in ice thicknesses. They began as round guesses, and were then
# varied on the lines of benchmarks/own_glacier.py --development.
FRICTION_SPREAD = (0.4, 4.0)  # of its logarithm
TRACED_SPREADS = ((0.15, 12.0), (0.03, 2.0))  # of the logarithm of a traced width
UNTRACED_SPREADS = ((0.25, 12.0), (0.08, 2.0))  # ice flows round bumps as well as over them, so a width is rough
BROAD = 6.0  # ice thicknesses over which the width's centre is made to conserve mass
DHDT_SPREAD = (0.5, 6.0)  # m/yr, to which the observed rate's own size is added, since a forcing may explain it
SPEED_TREND_SPREAD = (0.005, 12.0)  # 1/yr, to which the observed trend's size is added

Unknown = tuple[Basis, Prior]


def bed(survey: Survey, beds: np.ndarray, centres: int) -> Unknown:
    """With the mean and the covariance of these (member, node) draws. Ice that is seen to be grounded stays so."""
    nodes = np.arange(len(survey.distance))
    floor = np.where(nodes <= survey.last_grounded, survey.deepest_bed, -np.inf)
    basis = Basis("bed", survey.distance, beds.mean(axis=0, dtype=float), centres, floor=floor)
    held_afloat = beds[:, np.minimum(nodes, survey.last_grounded)]  # where no datum sees the bed
    return basis, GaussianPrior.on_basis(basis, np.cov(held_afloat, rowvar=False))


def friction(survey: Survey, glacier: Glacier, centres: int, inferred: np.ndarray | None) -> Unknown:
    """Log-normal, about that of a glacier which flows at the observed speed.

    It is as rough as any `inferred` (member, node) draws, so that the speed's detail is not blamed on the bed again.
    """
    basis = Basis("friction", survey.distance, np.log(glacier.friction[0], dtype=float), centres, logarithmic=True)
    spread, length = FRICTION_SPREAD
    covariance = spread**2 * matern(survey.distance, length * survey.scale)
    if inferred is not None:
        covariance += np.cov(np.log(inferred), rowvar=False)
    return basis, GaussianPrior.on_basis(basis, covariance)


def width(survey: Survey, glacier: Glacier, centres: int) -> Unknown:
    """Log-normal, about any traced width with its broad shape corrected so that this glacier conserves mass."""
    last, traced = survey.last_grounded, survey.column("width")
    conserving = np.log(at_rate(glacier, survey.surface_rate).width[0])
    given = np.log(filled(traced, 1.0))
    mean = given + survey.smooth(conserving - given, BROAD)
    mean[last:] = mean[last] + conserving[last:] - conserving[last]  # so that the shelf starts with no shock
    basis = Basis("width", survey.distance, mean - mean[0], centres, logarithmic=True)
    spreads = TRACED_SPREADS if np.isfinite(traced).any() else UNTRACED_SPREADS
    covariances = [spread**2 * matern(survey.distance, length * survey.scale) for spread, length in spreads]
    return basis, GaussianPrior.on_basis(basis, np.sum(covariances, axis=0))


def dhdt(survey: Survey, centres: int) -> Unknown:
    """The rate at which the thickness changes in the first year, about the mean rate of all the years."""
    least, length = DHDT_SPREAD
    spread = least + survey.smooth(np.abs(survey.surface_rate), length, sloping=False)
    basis = Basis("dhdt", survey.distance, survey.surface_rate, centres)
    return basis, GaussianPrior.on_basis(
        basis, np.outer(spread, spread) * matern(survey.distance, length * survey.scale)
    )


def trends(survey: Survey, centres: int) -> list[Unknown]:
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
