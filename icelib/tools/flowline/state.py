"""The one glacier of a table. Every route gets its shelf, its melt, its buttressing and its start here."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.priors import Picks
from icelib.ssa import Glacier
from icelib.ssa.solver import Numerics, integrate
from icelib.ssa.spinup import at_rate
from icelib.ssa.stepping import continued
from icelib.support.profiles import Interpolator, fill_gaps, mean_of_known, smoothed
from icelib.support.randomness import Purpose, generator
from icelib.support.units import DENSITY_RATIO, ICE_DENSITY, ICE_WEIGHT, WATER_DENSITY
from icelib.tools.flowline.grounded import THINNEST_DRAW_SHARE, Grounded
from icelib.tools.flowline.observations import Survey

LAG = 10e3  # m over which the grounded bed's wander is measured
LEAST_WANDER = 110.0  # m over that lag: the median of the development lines, since a smooth trunk may end at a ridge
ROUNDING = 1000.0  # m; real beds wander less than a random walk over shorter lengths
FLEXURE = 3e3  # m over which ice comes to float freely
CLEARANCE = (5.0, 40.0)  # m of water at least: at the grounding line, and away from it, where tides show ice afloat
PLAIN_SLOPE = 0.012  # at which the height above flotation falls where no surface is seen: 100 kPa under 900 m of ice
HIGHEST_STEP = 100.0  # m above flotation that ice can lose between two nodes
HEADROOM = 0.4  # share of the water's depth that an unseen shelf leaves free
THINNEST_SHELF = 10.0  # m
THINNING_LENGTH = (10e3, 60e3)  # m, and
FRONT_SHARE = (0.2, 0.6)  # of the thickness at the grounding line: spanning Petermann, Smith and Pine Island

MOST_MELT = 200.0  # m/yr, about the most seen under Pine Island; a tongue of a few nodes would ask for far more

SWEEPS = 7
MOMENTUM = 0.4  # of each sweep's step that is carried into the next, which halves the sweeps needed
DRAG_REACH = 5.0  # nodes over which a misfit moves the drag; any closer fit narrows the intervals on unseen simulations
SHELF_REACH = 6.0  # the same afloat, where stresses carry farther
SPEED_ERROR = 0.05  # relative; the speeds of the network's world err by 2 % in the median, and by 7 % RMS
LOG_DRAG_LIMITS = (-2.0, 1.0)  # of the drag's logarithm; a misfit that needs more is not the drag's fault
LEAST_BUTTRESSING = 0.02
NOISY_SPEED = 5.0  # m/yr; slower speeds are mostly noise, so their ratios are damped


def bed_beyond(distance: np.ndarray, grounded: np.ndarray, picks: Picks, rng: np.random.Generator) -> np.ndarray:
    """Carry (member, node) grounded beds on to the end of `distance`, as random walks through the picks there."""
    last, spacing = grounded.shape[1] - 1, distance[1] - distance[0]
    beyond = distance[last:] - distance[last]
    lag = min(round(LAG / spacing), last // 2)
    wander = np.sqrt(np.mean((grounded[:, lag:] - grounded[:, :-lag]) ** 2, axis=1, keepdims=True) / (lag * spacing))
    wander = np.maximum(wander, LEAST_WANDER / np.sqrt(LAG))  # m per root metre
    white = rng.standard_normal((len(grounded), len(beyond) + len(picks.bed)))
    steps = gaussian_filter1d(white[:, : len(beyond)], ROUNDING / 2 / spacing, mode="constant")
    walk = wander * np.sqrt(spacing) * (np.cumsum(steps, axis=1) - steps[:, :1])
    bed = grounded[:, -1:] + walk
    seaward = picks.distance > distance[last] + spacing / 2
    if seaward.any():  # kriging each walk's misses bends it through the picks
        places = picks.distance[seaward] - distance[last]
        errors = picks.error[seaward]
        nearest = np.round(places / spacing).astype(int).clip(0, len(beyond) - 1)
        misses = picks.bed[seaward] + errors * white[:, len(beyond) :][:, seaward] - bed[:, nearest]
        among = np.minimum.outer(places, places) + np.diag(errors**2 * LAG / LEAST_WANDER**2)
        bed += np.einsum("mp,pn->mn", misses, np.linalg.solve(among, np.minimum.outer(places, beyond)))
    return np.hstack([grounded, bed[:, 1:]])


def _clearance(beyond: np.ndarray) -> np.ndarray:
    return CLEARANCE[0] + (CLEARANCE[1] - CLEARANCE[0]) * np.tanh(beyond / FLEXURE)


def observed_shelf(
    beyond: np.ndarray, surface: np.ndarray, thickness: np.ndarray, bed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The thickness at which the surface floats, and beds that lie under it.

    All start at the last grounded node, and `thickness` is (member, 1) there. `beyond` is the distance from it.
    """
    floating = np.maximum(fill_gaps(surface), 1.0) / (1 - DENSITY_RATIO)
    shelf = floating * (thickness / floating[0]) ** np.exp(-beyond / FLEXURE)
    ceiling = -DENSITY_RATIO * shelf - _clearance(beyond)
    # A walk that would cut into the shelf is reflected from it.
    return shelf, ceiling - np.abs(ceiling - bed - (ceiling - bed)[:, :1].clip(None, 0) * np.exp(-beyond / FLEXURE))


def _falling_bed(beyond: np.ndarray, bed: np.ndarray, above_flotation: np.ndarray) -> np.ndarray:
    """The ice was seen to float beyond the first node, so the bed must fall by as much as it is above flotation."""
    fall = DENSITY_RATIO * np.minimum(above_flotation, HIGHEST_STEP) * np.exp(-beyond / LAG)
    fall[:, 0] = 0
    ceiling = np.maximum(bed[:, :1] - fall - PLAIN_SLOPE * beyond, -2 * CLEARANCE[1])
    return np.minimum(bed - fall, ceiling)


def unseen_shelf(
    beyond: np.ndarray, thickness: np.ndarray, bed: np.ndarray, melted: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of a shelf that thins from the grounded ice and clears its bed, and that bed.

    It thins at least by what has `melted` (m) on the way to each node, so that it starts near balance.
    """
    lows, highs = np.transpose([np.log(THINNING_LENGTH), FRONT_SHARE])
    log_length, front_share = rng.uniform(lows, highs, (len(bed), 2)).T[..., None]

    above_flotation = np.maximum(thickness + bed[:, :1] / DENSITY_RATIO, 0)
    bed = _falling_bed(beyond, bed, above_flotation)

    # Ice that is far above flotation has only run out of data. It stays grounded for a while, as an ice plain.
    plain_length = np.maximum(above_flotation - HIGHEST_STEP, 0) / PLAIN_SLOPE
    distance_afloat = np.maximum(beyond - plain_length, 0)
    floats = distance_afloat > 0
    resting_thickness = PLAIN_SLOPE * np.maximum(plain_length - beyond, 0) - bed / DENSITY_RATIO
    end_of_plain = np.take_along_axis(resting_thickness, (~floats).sum(axis=1, keepdims=True) - 1, axis=1)
    at_grounding_line = np.where(plain_length > 0, end_of_plain, thickness)

    # The shelf is the thinnest of three, and never thickens toward the sea.
    decay = np.exp(-distance_afloat / np.exp(log_length))
    tapering = at_grounding_line * (front_share + (1 - front_share) * decay)
    melting = np.maximum(at_grounding_line - melted, front_share * at_grounding_line)
    clearing = resting_thickness * (1 - HEADROOM * np.tanh(distance_afloat / FLEXURE))
    shelf = np.minimum(np.minimum(tapering, melting), clearing)
    shelf = np.minimum.accumulate(np.where(floats, shelf, np.inf), axis=1)
    return np.maximum(np.where(floats, shelf, resting_thickness), THINNEST_SHELF), bed


class State(NamedTuple):
    """Draws at the survey's mean year."""

    glacier: Glacier
    bed: np.ndarray  # (member, node), to the end of the table
    suspect: np.ndarray  # places (m) of the picks that most draws ignore
    facts: dict[str, Any]  # what the checks need


def _geometry(survey: Survey, bed: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The thickness at the nodes with ice and the bed at all, from the bed under grounded ice."""
    last = survey.last_grounded
    ice = len(survey.distance)
    surface = survey.surface[survey.grounded]
    thickness = surface - np.maximum(bed, survey.deepest_bed[survey.grounded])
    thickness = np.maximum(thickness, THINNEST_DRAW_SHARE * (surface - bed).mean(axis=0).clip(20))
    bed = bed_beyond(survey.whole_distance, surface - thickness, survey.picks, generator(seed, *Purpose.BED_BEYOND))
    if ice > last + 1:
        beyond = survey.distance[last:] - survey.distance[last]
        seaward = bed[:, last:ice]
        if np.isfinite(survey.means[SURFACE, survey.afloat]).mean() > 0.3:
            afloat, seaward = observed_shelf(beyond, survey.means[SURFACE, last:], thickness[:, -1:], seaward)
        else:
            loss = np.nan_to_num(survey.column("basal_melt") - fill_gaps(survey.column("accumulation")))
            melted = np.cumsum((loss / fill_gaps(survey.means[SPEED]))[last:]) * survey.spacing
            rng = generator(seed, *Purpose.UNSEEN_SHELF)
            afloat, seaward = unseen_shelf(beyond, thickness[:, -1:], seaward, melted, rng)
        thickness = np.hstack([thickness, afloat[:, 1:]])
        bed[:, last + 1 : ice] = seaward[:, 1:]
    if survey.line.attrs["beyond"] == "water":
        bed[:, ice:] = -np.abs(bed[:, ice:])
    return thickness, bed


def _melt(survey: Survey, flux: np.ndarray, accumulation: np.ndarray) -> np.ndarray:
    """The table's melt (m/yr), with its mean in the gaps; with none, the mean melt that would keep the shelf steady."""
    melt = survey.column("basal_melt")
    afloat = slice(survey.last_grounded, None)
    usual = mean_of_known(melt[afloat])
    if np.isnan(usual) and len(flux[afloat]) > 1:
        width = fill_gaps(survey.column("width"), 1.0)
        spreading = np.gradient((width * flux)[afloat], survey.spacing) / width[afloat]
        usual = np.clip(np.mean(accumulation[afloat] - spreading), 0.0, MOST_MELT)
    return np.where(np.isfinite(melt), melt, np.nan_to_num(usual))


def whole_glacier(survey: Survey, drawn: Grounded, seed: int, channel_width: float = np.inf) -> State:
    """Draws of the grounded ice on the survey's grid, with any shelf and its melt. Nothing holds them back yet."""
    drawn = drawn.at(survey.distance[survey.grounded])
    speed = fill_gaps(survey.means[SPEED])
    thickness, bed = _geometry(survey, drawn.bed, seed)
    ice = len(survey.distance)
    accumulation = fill_gaps(survey.column("accumulation"))
    glacier = Glacier(
        distance=survey.distance,
        bed=bed[:, :ice].astype(np.float32),
        thickness=thickness.astype(np.float32),
        friction=np.pad(drawn.friction, [(0, 0), (0, ice - len(drawn.distance))], mode="edge"),
        stiffness=drawn.stiffness,
        accumulation=accumulation,
        basal_melt=_melt(survey, speed * thickness.mean(axis=0), accumulation),
        channel_width=channel_width,
        velocity=speed,
        inflow_speed=float(speed[0]),
        ice_density=ICE_DENSITY,
        water_density=WATER_DENSITY,
    )
    return State(glacier, bed, drawn.suspect, drawn.facts | {"failed_balance": 0})


def held_back(state: State, survey: Survey) -> State:
    """The draws with the buttressing that the observed stretching shows, and `balanced`."""
    glacier = buttressed(state.glacier, survey.last_grounded, survey.means[SPEED])
    return balanced(state._replace(glacier=glacier), survey)


def balanced(state: State, survey: Survey) -> State:
    """The draws with their drag fitted to the observed speed, less those that fail."""
    speed, grounded = survey.means[SPEED], survey.grounded
    glacier, failed = at_speed(state.glacier, survey.last_grounded, speed)
    if failed.all():
        raise RuntimeError("No draw's velocity could be solved; check the units of the surface, speed and bed.")
    sound = np.flatnonzero(~failed)
    ratios = (glacier.velocity[sound, grounded] + NOISY_SPEED) / (speed[grounded] + NOISY_SPEED)
    facts = {
        "speed_misfit": float(np.nanmedian(np.abs(ratios - 1))),
        "failed_balance": state.facts["failed_balance"] + int(failed.sum()),
        "stiffness": float(np.median(glacier.stiffness)),
    }
    return State(glacier.subset(sound), state.bed[sound], state.suspect, state.facts | facts)


def started(glacier: Glacier, dhdt: np.ndarray) -> Glacier:
    """The draws with the flow band in which they start to change at this rate (m/yr), and with no shock."""
    return at_rate(continued(glacier, integrate(glacier, 0, Numerics())), dhdt)


def _free_force(glacier: Glacier, thickness: np.ndarray, bed: np.ndarray) -> np.ndarray:
    """The ice's push less the water's (MPa m), which stretching alone would carry if nothing held it back."""
    draft = np.clip(-bed, 0, glacier.density_ratio * thickness)
    return 0.5 * ICE_WEIGHT * (thickness**2 - draft**2 / glacier.density_ratio)


def _held_by_shelf(glacier: Glacier, last: int, speed: np.ndarray) -> np.ndarray:
    """(member, node) force that is held back seaward of each node from `last` on, by the shelf's own stretching."""
    thickness = glacier.thickness[:, last:]
    stretching = np.gradient(smoothed(speed[last:], SHELF_REACH), glacier.spacing)
    pull = 2 * glacier.stiffness * thickness * smoothed(np.cbrt(stretching), SHELF_REACH, sloping=False)
    free = _free_force(glacier, thickness, -np.inf * thickness)
    held = (free - pull).clip(0, free)
    # Margins only ever hold ice back, so the force falls toward the sea. It lies between these two falling bounds.
    held = (np.maximum.accumulate(held[:, ::-1], axis=1)[:, ::-1] + np.minimum.accumulate(held, axis=1)) / 2
    return held + LEAST_BUTTRESSING * free[:, :1] * np.linspace(1, 0, free.shape[1])


def _with_last_foothold(glacier: Glacier, last: int, speed: float) -> Glacier:
    """Ice above flotation pushes harder than a shelf does. The last stretch of its bed holds the difference.

    That hold fades as the ice thins, just as the push does. Left to the shelf, it would stop the ice from thinning.
    """
    thickness, bed = glacier.thickness[:, last], glacier.bed[:, last]
    push = _free_force(glacier, thickness, bed) - _free_force(glacier, thickness, -np.inf * thickness)
    floats_beyond = ~glacier.is_grounded(glacier.thickness)[:, last + 1]
    friction = glacier.friction.copy()
    friction[:, last] += floats_beyond * push / (glacier.spacing * np.cbrt(max(speed, NOISY_SPEED)))
    return glacier.replace(friction=friction)


def buttressed(glacier: Glacier, last: int, speed: np.ndarray) -> Glacier:
    """Hold back as much of the ice's force as the observed stretching implies.

    A shelf does so by the drag of its margins: where its own speed calls for it or, with no speed afloat, evenly.
    What remains, or all of it if there is no shelf, is held back at the end of the line.
    """
    thickness = glacier.thickness[:, last : last + 1]
    spacing = glacier.spacing
    afloat = np.arange(len(speed)) > last
    smooth = smoothed(speed[: last + 1], 2)
    pull = 2 * glacier.stiffness * thickness * np.cbrt((smooth[-1] - smooth[-3]) / (2 * spacing))
    at_the_end = _free_force(glacier, glacier.thickness[:, -1:], glacier.bed[:, -1:])
    if not afloat.any():
        return glacier.replace(buttressing=np.clip(1 - pull / at_the_end, -1, 1.5))
    glacier = _with_last_foothold(glacier, last, smooth[-1])
    drag = 2 * glacier.stiffness * glacier.thickness * np.cbrt(5 * fill_gaps(speed))  # between margins 1 m apart
    if np.isfinite(speed[afloat]).sum() > max(SHELF_REACH, afloat.sum() / 2):
        held = _held_by_shelf(glacier, last, speed)
        needed = gaussian_filter1d(-np.diff(held, axis=1), SHELF_REACH / 2) / spacing
        needed = np.pad(needed, [(0, 0), (last + 1, 0)], mode="edge")
        glacier = glacier.replace(buttressing=np.minimum(held[:, -1:] / at_the_end, 1))
    else:
        free = _free_force(glacier, thickness, -np.inf * thickness)
        held = np.maximum(free - pull, LEAST_BUTTRESSING * free)
        needed = drag * held / (spacing * drag[:, afloat].sum(axis=1, keepdims=True))
    return glacier.replace(channel_width=np.where(afloat, (drag / needed) ** 0.75, glacier.channel_width))


def at_speed(glacier: Glacier, last: int, speed: np.ndarray, sweeps: int = SWEEPS) -> tuple[Glacier, np.ndarray]:
    """Move each member's drag until the solver gives `speed`, within its error; also return which members failed.

    Speed goes as the cube of stress over friction, so the network's small errors in their correlation would show
    threefold. Each sweep multiplies the drag by the cube root of the ratio of the speeds, near where it is off.
    A closer fit would give every draw the error of the observed speed, and so narrow the friction's intervals.
    """
    seen = Interpolator(np.isfinite(speed)[None])
    afloat = np.arange(len(speed)) > last
    step = moved = np.zeros(glacier.thickness.shape, np.float32)
    friction, channel_width = glacier.friction, glacier.channel_width
    for remaining in range(sweeps, -1, -1):
        history = integrate(glacier, 0, Numerics(iterations=300 if remaining == 0 else 60, tolerance=3e-3))
        glacier = continued(glacier, history)
        if remaining:
            misfit = np.log((np.maximum(glacier.velocity, 0) + NOISY_SPEED) / (speed + NOISY_SPEED)).astype(np.float32)
            misfit = misfit[:, seen.left[0]] * (1 - seen.share) + misfit[:, seen.right[0]] * seen.share
            misfit = gaussian_filter1d(misfit.clip(-1.5, 1.5), DRAG_REACH, output=np.float32)
            excess = misfit - misfit.clip(-SPEED_ERROR, SPEED_ERROR)
            step = MOMENTUM * step + excess / 3
            moved = (moved + step).clip(*LOG_DRAG_LIMITS)
            glacier = glacier.replace(friction=friction * np.exp(np.where(afloat, moved[:, [last]], moved)))
            if afloat.any():
                margins = gaussian_filter1d(moved, SHELF_REACH, mode="nearest") * afloat
                glacier = glacier.replace(channel_width=channel_width * np.exp(-0.75 * margins))
    return glacier, history.failed
