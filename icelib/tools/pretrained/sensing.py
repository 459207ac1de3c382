"""What a table shows of a simulated glacier, and what it cannot. All of it is drawn afresh for every batch.

A line is cut on the grid that `infer` would choose for it, with no sight of the truth. A grid that was spaced by the
true thickness would tell the network the answer.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates

from icelib.support.profiles import Interpolator
from icelib.support.units import ICE_DENSITY, ICE_WEIGHT, WATER_DENSITY
from icelib.tools.pretrained.inputs import Lines, thickness_from_slope
from icelib.tools.pretrained.world import SPACING, Glaciers, Range, Sampler

ODD_GRID = 0.12  # share of the lines that are so short, or so long, that `infer` gives them another spacing
ODD_FACTORS = (0.3, 2.5)  # on the spacing of those
TO_THE_END = 0.7  # share of the lines that run to the end of their glacier
FALSE_SHELF = 0.08  # share that are taken to end in a shelf anyway, as when a surface stops short of one
SPACING_ROUNDS = 4  # in which the spacing and the picks that it reaches are made to agree
AGREEMENT = 0.05  # of the spacing's logarithm, within which they must

BLURS = (0.3, 0.8, 1.5, 2.5, 4.0)  # nodes; gridded products resolve from a fraction of an ice thickness to about four


class Cut(NamedTuple):
    lines: Lines
    positions: np.ndarray  # (line, node), in rows of the table
    kept: np.ndarray  # which tables gave a line


def interpolated(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(line, row) values at fractional rows."""
    positions = np.clip(positions, 0, values.shape[1] - 1.001)
    before = np.take_along_axis(values, positions.astype(int), 1)
    after = np.take_along_axis(values, positions.astype(int) + 1, 1)
    return before + positions % 1 * (after - before)


def _resampled(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A profile with gaps at fractional rows. It is missing wherever the nearest row is."""
    known = np.isfinite(values)
    nearest = np.take_along_axis(known, positions.round().astype(int), 1)
    return np.where(nearest, interpolated(Interpolator(known)(values), positions), np.nan)


def _picks_at_nodes(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each pick at the node that is nearest to it, if the line reaches it."""
    line, row = np.nonzero(np.isfinite(values))
    first = positions[line, 0]
    step = positions[line, 1] - positions[line, 0]
    node = np.round((row - first) / step).astype(int)
    reached = (node >= 0) & (node < positions.shape[1])
    result = np.full(positions.shape, np.nan)
    result[line[reached], node[reached]] = values[line[reached], row[reached]]
    return result


def _apparent_thickness(tables: Lines, positions: np.ndarray) -> np.ndarray:
    """(line, 1) mean thickness (m) as `infer` judges it: from the picks on the line, or else from its slope."""
    surface = Interpolator(np.isfinite(tables.surface))(tables.surface)
    at_picks = _picks_at_nodes(surface - tables.picks, positions)
    picks = Interpolator(np.isfinite(at_picks))
    ends = positions[:, [0, -1]]
    slope = -np.diff(interpolated(surface, ends)) / (np.diff(ends) * tables.spacing)
    from_picks = np.maximum(picks(at_picks).mean(axis=1, keepdims=True), 20.0)
    return np.where(picks.any, from_picks, thickness_from_slope(slope))


def cut(tables: Lines, nodes: int, rng: np.random.Generator) -> Cut:
    """Lines of so many nodes. A table gives none if it is too short, or if no spacing agrees with its picks."""
    sampler = Sampler(rng, len(tables.surface), nodes)
    last_row = tables.surface.shape[1] - 1
    factor = np.where(sampler.chance(ODD_GRID), sampler.scale(ODD_FACTORS), 1.0)
    to_the_end = sampler.chance(TO_THE_END)
    place = np.where(to_the_end, 1, sampler.uniform((0, 1)))
    shelf = (tables.shelf * to_the_end > 0) | sampler.chance(FALSE_SHELF)

    longest = last_row / (nodes - 1)
    wanted = np.full(factor.shape, longest)
    for _ in range(SPACING_ROUNDS):
        step = np.minimum(wanted, longest)
        positions = place * (last_row - step * (nodes - 1)) + step * np.arange(nodes)
        wanted = SPACING * factor * _apparent_thickness(tables, positions) / tables.spacing

    profiles = [_resampled(values, positions) for values in tables[:5]]
    picks = [_picks_at_nodes(values, positions) for values in (tables.picks, tables.pick_error)]
    lines = Lines(*profiles, *picks, step * tables.spacing, shelf)  # type: ignore[call-arg]
    kept = np.abs(np.log(wanted / step))[:, 0] < AGREEMENT
    for values in (lines.surface, lines.speed):
        kept &= np.isfinite(values).sum(axis=1) >= 2
    return Cut(Lines(*(values[kept] for values in lines)), positions[kept], kept)


@dataclass(frozen=True)
class Sensing:
    """Ranges of the errors, set beside the development lines of benchmarks/real_beds.py. Lengths are in nodes."""

    side_bumps: Range = (0.3, 2.0)  # surface relief from beside the line, over the line's own
    datum_error: Range = (1.0, 20.0)  # m; firn, geoid, and a surface that is older than the grounding line
    unfelt_bed: Range = (0.15, 0.9)  # relief that the flow does not feel, over the relief that it does
    roughness: Range = (0.002, 0.035)  # of the bed from node to node, over the thickness
    crags: Range = (2.0, 90.0)  # m of relief that is no smaller under thin ice; radar in Greenland scatters by 90 m
    speed_noise: Range = (0.0015, 0.035)  # relative
    speed_bias: Range = (0.004, 0.15)  # relative and broad: mosaics of other years, or modelled speeds
    width_noise: Range = (0.003, 0.08)  # relative
    width_drift: Range = (0.02, 0.5)  # relative; a traced width sums its errors along the line
    usual_speed: float = 300.0  # m/yr, at which those four hold; they shrink in faster ice
    pick_error: Range = (0.001, 0.05)  # over the thickness
    pick_gap: Range = (6.0, 110.0)
    with_width: float = 0.7  # chances that a table has each of these
    with_accumulation: float = 0.7
    with_rate: float = 0.4
    with_stated_error: float = 0.3
    without_picks: float = 0.03
    with_dense_picks: float = 0.07


SENSING = Sensing()


class Examples(NamedTuple):
    lines: Lines
    bed: np.ndarray  # (line, node), m
    friction: np.ndarray
    speed: np.ndarray  # the true one
    stiffness: np.ndarray  # (line, 1)


def _blurred(values: np.ndarray, sampler: Sampler) -> np.ndarray:
    choice = sampler.rng.integers(len(BLURS), size=sampler.count)
    result = np.empty_like(values)
    for index, nodes in enumerate(BLURS):
        padded = np.pad(values[choice == index], [(0, 0), (16, 16)], mode="reflect", reflect_type="odd")
        result[choice == index] = gaussian_filter1d(padded, nodes)[:, 16:-16]
    return result


def _relief(values: np.ndarray, nodes: float) -> np.ndarray:
    """The local size of what smoothing over `nodes` removes."""
    padded = np.pad(values, [(0, 0), (40, 40)], mode="reflect", reflect_type="odd")
    detail = (padded - gaussian_filter1d(padded, nodes, truncate=3))[:, 40:-40]
    return np.sqrt(gaussian_filter1d(detail**2, 25, truncate=2))


def _picked(sampler: Sampler, nodes: int) -> np.ndarray:
    """Flight lines that cross evenly or at random, run along a stretch, or miss one."""
    gap = np.where(sampler.chance(SENSING.with_dense_picks), sampler.scale((1, 6)), sampler.scale(SENSING.pick_gap))
    gap = np.minimum(gap, nodes * sampler.uniform((0.3, 0.8)))
    pace = np.exp(sampler.uniform((0, 0.8)) * sampler.profile((5, 30))) / gap
    even = np.diff(np.floor(np.cumsum(pace, axis=1) + sampler.uniform((0, 1))), axis=1, prepend=0) > 0
    picked = np.where(sampler.chance(0.65), even, sampler.rng.random(even.shape) < 1 / gap)
    picked |= sampler.chance(0.05) & sampler.stretch((5, 60))
    picked &= ~(sampler.chance(0.25) & sampler.stretch((nodes / 5, nodes)))
    lone = np.arange(sampler.nodes) == sampler.uniform((0, sampler.nodes)).astype(int)
    return np.where(picked.any(axis=1, keepdims=True), picked, lone) & ~sampler.chance(SENSING.without_picks)


def _with_gaps(values: np.ndarray, sampler: Sampler, chance: float, nearly_all: float) -> np.ndarray:
    gaps = sampler.chance(chance) & sampler.stretch((2, sampler.nodes / 2))
    gaps |= sampler.chance(nearly_all) & (sampler.rng.random(values.shape) > sampler.scale((0.02, 0.5)))
    return np.where(gaps & ((~gaps).sum(axis=1, keepdims=True) >= 2), np.nan, values)


def _tables(truth: Glaciers, nodes: int, rng: np.random.Generator) -> Examples:
    """Each whole glacier as a table would give it, with picks that suit a line of so many nodes."""
    sampler = Sampler(rng, *truth.surface.shape)

    log_thickness = np.log(truth.thickness)
    unfelt = _relief(log_thickness, 12) * sampler.scale(SENSING.unfelt_bed) * sampler.profile((2, 20), (2, 3.5))
    unfelt = sampler.patchy() * (unfelt + sampler.scale(SENSING.roughness) * sampler.profile((0.3, 3), (2, 3)))
    crags = np.minimum(sampler.scale(SENSING.crags) / truth.thickness.mean(axis=1, keepdims=True), 0.15)
    unfelt += crags * sampler.profile((1, 10), (2, 3.5))
    floating = truth.surface / (1 - ICE_DENSITY / WATER_DENSITY)
    thickness = np.minimum(truth.thickness * np.exp(np.clip(unfelt, -0.7, 0.7)), floating)
    bed = truth.surface - thickness

    beside = _relief(truth.surface, 6) * sampler.scale(SENSING.side_bumps) * sampler.profile((1.5, 6), (3, 6))
    beside = 0.2 * thickness * np.tanh(beside / (0.2 * thickness))
    datum = sampler.scale(SENSING.datum_error) * rng.standard_normal((sampler.count, 1))
    surface = _blurred(truth.surface + beside, sampler) + datum
    bed = np.minimum(bed + datum, surface - 0.5 * thickness)

    # The ice beside the line holds those bumps up, and a flowline counts that as friction.
    held = ICE_WEIGHT * thickness * -np.gradient(gaussian_filter1d(beside, 2), axis=1) / truth.spacing
    friction = truth.friction * thickness / truth.thickness
    balanced = friction + held / np.cbrt(truth.speed)
    friction = np.maximum(balanced, 0.2 * friction)
    # No bed pushes the ice on. Where it would have to, stretching passes the difference to the ice nearby.
    friction *= np.maximum(gaussian_filter1d(balanced, 8) / gaussian_filter1d(friction, 8), 0.2)

    speed_error = sampler.scale(SENSING.speed_noise) * sampler.profile((1, 10))
    speed_error = speed_error + sampler.scale((0.1, 4)) / (truth.speed + 10) * sampler.profile((0.5, 5))
    # Fast ice is better mapped, and flows as a plug.
    error_scale = np.clip(np.sqrt(SENSING.usual_speed / truth.speed), 0.25, 2)
    speed_error += (
        sampler.scale(SENSING.speed_bias) * np.sqrt(error_scale) * sampler.patchy() * sampler.profile((10, 80))
    )
    speed_error += sampler.chance(0.1) * sampler.stretch((1, 8)) * sampler.uniform((-0.4, 0.3))  # a false match
    speed = np.exp(_blurred(np.log(truth.speed) + speed_error, sampler))

    drift = np.cumsum(error_scale * sampler.patchy() * sampler.profile((1, 20)), axis=1)
    drift *= sampler.scale(SENSING.width_drift) / 40
    width_error = drift + sampler.scale(SENSING.width_noise) * error_scale * sampler.profile((3, 30))
    width = np.exp(_blurred(_blurred(np.log(truth.width), sampler), sampler) + width_error)

    balance = gaussian_filter1d(truth.balance, 6, mode="nearest") * sampler.scale((0.7, 1.4))
    snow = sampler.uniform((0, 1)) * (1 + 0.3 * sampler.profile((20, 100))) + sampler.uniform((0, 1)) ** 2 * balance
    rate = snow - balance + sampler.scale((0.05, 1)) * sampler.profile((3, 60))

    picked = _picked(sampler, nodes)
    error = sampler.scale(SENSING.pick_error) * thickness
    picks = bed + error * rng.standard_t(6, bed.shape)

    def given(values: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.where(known, values, np.nan)

    lines = Lines(
        surface=_with_gaps(surface, sampler, 0.1, 0.02),
        speed=_with_gaps(speed, sampler, 0.2, 0.04),
        width=given(width, sampler.chance(SENSING.with_width)),
        accumulation=given(snow, sampler.chance(SENSING.with_accumulation)),
        rate=given(rate, sampler.chance(SENSING.with_rate)),
        picks=given(picks, picked),
        pick_error=given(error * sampler.scale((0.6, 1.3)), picked & sampler.chance(SENSING.with_stated_error)),
        spacing=truth.spacing,
        shelf=truth.shelf,
    )
    return Examples(lines, bed, friction, truth.speed, truth.stiffness)


def observe(glaciers: Glaciers, nodes: int, rng: np.random.Generator) -> Examples:
    """Lines of so many nodes, on the grids that `infer` would give them, and the truth under them.

    A glacier that is too short for its line gives none.
    """
    tables = _tables(glaciers, nodes, rng)
    lines, positions, kept = cut(tables.lines, nodes, rng)
    # Straight lines between the rows would smooth the bed, and so narrow the intervals.
    rows = np.broadcast_to(np.arange(len(positions))[:, None], positions.shape)
    bed = map_coordinates(tables.bed[kept], [rows, positions], order=3, mode="mirror")
    friction, speed = (interpolated(values[kept], positions) for values in (tables.friction, tables.speed))
    return Examples(lines, bed, friction, speed, tables.stiffness[kept])
