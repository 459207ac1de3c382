"""The grounded ice's bed and friction, as the shipped network draws them from the mean surface, speed and picks."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from icelib.problem.observations import SURFACE
from icelib.support.checks import as_json
from icelib.support.profiles import binned, fill_gaps, interpolate, resampled
from icelib.support.randomness import Purpose, generator
from icelib.tools.flowline.checks import FEWEST_TO_SUSPECT, input_checks
from icelib.tools.flowline.observations import Survey, picks_of, profile
from icelib.tools.pretrained.inputs import Lines, encode, statistics
from icelib.tools.pretrained.network import Posterior, Pretrained, draw_logarithms, margin
from icelib.tools.pretrained.world import WORLD

FOLDS = 12  # with more picks than this, every twelfth is left out at once
USUAL_ERROR = 0.01  # of a pick that states none, as a share of the thickness: the radar's wave speed
PRIOR_PICKS = 2.0  # what is assumed of the widening counts for so many picks:
PRIOR_WIDENING = 1.1  # real beds stray so much farther than simulated ones; both were chosen on the real tables
NARROWEST, WIDEST = 0.6, 4.0  # factors on any one draw
# A suspect pick passes all of these. They were chosen so that no pick of the radar tables or the ITS_LIVE line does.
ODD_SCORE = 3.5  # spreads by which it is missed; one more for each suspect found before it
ODD_RATIO = 2.8  # the same, once the spreads are widened as the other picks demand
ODD_SIZE = 1.0  # that score, times the miss as a share of the thickness
ODD_JOINED = 0.5  # share of that miss by which joining the others misses it too
LITTLE_HELP = 0.9  # of the others' squared misses that remain when it is used
PICKS_BESIDE = 2  # picks on each side, which are also judged alone, since far ones add only scatter
MOST_SUSPECTS = 3

SUSPECT_KEPT_EVERY = 10  # one draw in so many still goes through a suspect pick
THINNEST_DRAW_SHARE = 0.05  # share of the mean draw's thickness
SHARED_ERROR_REACH = 5.0  # nodes, or about two ice thicknesses, over which picks are taken to err alike


def nearest_nodes(rows: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return np.round((rows - grid[0]) / (grid[1] - grid[0])).astype(int)


def _picks_on(grid: np.ndarray, line: xr.Dataset) -> np.ndarray:
    """(2, node) picks and their stated errors (m). Those that share a node are averaged."""
    nodes = nearest_nodes(line.distance.values, grid)
    picks = np.where(line.bed.notnull(), [line.bed.values, profile(line, "bed_error")], np.nan)
    return binned(picks, nodes, max(nodes[-1] + 1, len(grid)))[:, : len(grid)]


def network_lines(survey: Survey) -> Lines:
    """What the network reads."""
    rate = survey.surface_rate if np.isfinite(survey.observed_rate).any() else survey.observed_rate
    columns = survey.column("width"), survey.column("accumulation")
    profiles = (*survey.means, *columns, rate, *_picks_on(survey.distance, survey.line))
    numbers = (survey.spacing, float(len(survey.distance) > survey.last_grounded + 1))
    return Lines(*(values[None, survey.grounded] for values in profiles), *(np.full((1, 1), n) for n in numbers))


def without(lines: Lines, left_out: np.ndarray) -> Lines:
    """A line without its picks at some nodes."""
    return lines._replace(
        picks=np.where(left_out, np.nan, lines.picks), pick_error=np.where(left_out, np.nan, lines.pick_error)
    )


class PickErrors(NamedTuple):
    """How each pick was predicted while it was left out."""

    nodes: np.ndarray
    network: np.ndarray  # m
    joined: np.ndarray  # m, by straight lines between the other picks
    scores: np.ndarray  # the network's, in units of its own spread

    @property
    def widening(self) -> float:
        """The factor by which the draws' spread should grow."""
        sizes = np.sqrt(np.pi / 2) * np.abs(self.scores)  # one on average, and less swayed by one miss than squares
        return float((PRIOR_PICKS * PRIOR_WIDENING + sizes.sum()) / (PRIOR_PICKS + len(sizes)))

    def widenings(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(member, 1) draws of that factor, which a few picks leave uncertain."""
        freedom = PRIOR_PICKS + len(self.scores)
        return np.clip(self.widening * np.sqrt(freedom / rng.chisquare(freedom, (count, 1))), NARROWEST, WIDEST)


def _predicted(survey: Survey, network: Pretrained, lines: Lines, left_out: np.ndarray) -> np.ndarray:
    """(3, node) thickness at scores of -1, 0 and 1, without the picks of some nodes.

    The grid is made again, since its spacing would otherwise tell the network of those picks.
    """
    nodes = survey.distance[survey.grounded]
    hidden = np.isin(nearest_nodes(survey.rows, nodes), np.flatnonzero(left_out))
    others = xr.Dataset({name: survey.line[name] for name in ("bed", "bed_error") if name in survey.line})
    others["bed"] = others.bed.where(~hidden)
    grid = survey.grounded_grid(picks_of(others))

    rows = (*survey.row_means, profile(survey.line, "width"), profile(survey.line, "accumulation"))
    surface, speed, width, accumulation = (resampled(values, survey.rows, grid)[None] for values in rows)
    rate = np.interp(grid, nodes, lines.rate[0])[None]
    picks, errors = _picks_on(grid, others)[:, None]
    spacing = np.full((1, 1), grid[1] - grid[0])
    line = Lines(surface, np.maximum(speed, 1.0), width, accumulation, rate, picks, errors, spacing, lines.shelf)

    posterior = network.posterior(encode(line))
    return np.array([np.interp(nodes, grid, np.exp(margin(posterior, score)[:, 0])) for score in (-1, 0, 1)])


def _misses(survey: Survey, network: Pretrained, lines: Lines, ignored: np.ndarray) -> PickErrors:
    """Of every pick but those at the `ignored` nodes."""
    picks = np.where(ignored, np.nan, lines.picks[0])
    nodes = np.flatnonzero(np.isfinite(picks))
    if len(nodes) < 2:
        return PickErrors(nodes[:0], *np.empty((3, 0)))
    predicted, straight = np.empty((3, len(nodes))), np.empty(len(nodes))
    for fold in range(min(FOLDS, len(nodes))):
        these = slice(fold, None, FOLDS)
        left_out = ignored.copy()
        left_out[nodes[these]] = True
        predicted[:, these] = _predicted(survey, network, lines, left_out)[:, nodes[these]]
        straight[these] = fill_gaps(np.where(left_out, np.nan, picks))[nodes[these]]

    low, middle, high = predicted
    thickness = fill_gaps(lines.surface[0])[nodes] - picks[nodes]
    spread = np.where(thickness > middle, high - middle, middle - low)
    error = np.fmax(lines.pick_error[0, nodes], USUAL_ERROR * thickness)
    misses = thickness - middle
    return PickErrors(nodes, misses, straight - picks[nodes], misses / np.hypot(spread, error))


def cross_validate(survey: Survey, network: Pretrained) -> tuple[PickErrors, np.ndarray]:
    """The misses at the picks that are trusted, and a mask of the nodes whose picks are suspect.

    A suspect is missed by far more than the rest, and they are predicted as well without it. The picks of a real
    trough bear each other out, so they stay.
    """
    lines = network_lines(survey)
    suspect = np.zeros(survey.last_grounded + 1, bool)
    # A map tests itself, so all of its picks are passed over.
    misses = _misses(survey, network, lines, ~suspect if "mapped_bed" in survey.line else suspect)
    while len(misses.nodes) >= FEWEST_TO_SUSPECT and suspect.sum() < MOST_SUSPECTS:
        worst = int(np.argmax(np.abs(misses.scores)))
        node = misses.nodes[worst]
        score = abs(misses.scores[worst])
        miss = misses.network[worst]
        predicted = fill_gaps(survey.means[SURFACE])[node] - lines.picks[0, node] - miss
        if score < ODD_SCORE + suspect.sum() or score * abs(miss) < ODD_SIZE * predicted:
            break
        if abs(misses.joined[worst]) < ODD_JOINED * abs(miss):  # the other picks side with it against the network
            break
        suspected = suspect | (np.arange(len(suspect)) == node)
        others = _misses(survey, network, lines, suspected)
        with_it, without_it = np.delete(misses.network, worst) ** 2, others.network**2
        beside = slice(max(worst - PICKS_BESIDE, 0), worst + PICKS_BESIDE)
        helps_the_others = any(
            with_it[these].sum() < LITTLE_HELP * without_it[these].sum() for these in (slice(None), beside)
        )
        if helps_the_others or score < ODD_RATIO * others.widening:
            break
        misses, suspect = others, suspected
    return misses, suspect


class Grounded(NamedTuple):
    """Draws at the nodes of the grounded ice."""

    distance: np.ndarray
    surface: np.ndarray  # (node,)
    bed: np.ndarray  # (member, node)
    friction: np.ndarray  # (member, node)
    stiffness: np.ndarray  # (member, 1)
    suspect: np.ndarray  # places (m) of the picks that most draws ignore
    facts: dict[str, Any]  # what the checks need

    def at(self, distance: np.ndarray) -> "Grounded":
        """On other nodes."""
        names = ("surface", "bed", "friction")
        surface, bed, friction = (interpolate(getattr(self, name), self.distance, distance) for name in names)
        return self._replace(distance=distance, surface=surface, bed=bed, friction=friction)

    def over(self, bed: np.ndarray) -> "Grounded":
        """With other beds. Thicker ice has more weight to hold, so the friction follows."""
        deepening = (self.bed - bed) / np.abs(self.surface - self.bed)
        return self._replace(bed=bed, friction=self.friction * (1 + deepening).clip(THINNEST_DRAW_SHARE))


def _widened(posterior: Posterior, white: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(field, member, node) thickness and friction. Each thickness lies `factors` times as far from the median."""
    thickness, friction = np.exp(draw_logarithms(posterior, white.swapaxes(0, 1)))
    median = np.exp(margin(posterior, 0)[:, 0])
    wider = median + factors * (thickness - median)
    friction = friction * (wider / thickness).clip(THINNEST_DRAW_SHARE)  # thicker ice has more weight to hold
    return np.array([wider, friction])


def _network_draws(
    survey: Survey, network: Pretrained, misses: PickErrors, suspect: np.ndarray, draws: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(member, node) thickness and friction on grounded ice, and (member, 1) stiffness."""
    lines = network_lines(survey)
    posterior = network.posterior(encode(without(lines, suspect)))
    white = generator(seed, *Purpose.GROUNDED_FIELDS).standard_normal((draws, 2, len(suspect)), np.float32)
    factors = misses.widenings(draws, generator(seed, *Purpose.WIDENING))
    fields = _widened(posterior, white, factors)
    if suspect.any():
        keeping = slice(SUSPECT_KEPT_EVERY - 1, None, SUSPECT_KEPT_EVERY)
        fields[:, keeping] = _widened(network.posterior(encode(lines)), white[keeping], factors[keeping])
    mean, log_spread = posterior.stiffness
    stiffness = np.exp(generator(seed, *Purpose.STIFFNESS).normal(mean, np.exp(log_spread), (draws, 1)))
    return fields[0], fields[1], stiffness.clip(*WORLD.stiffness)


def _with_stated_errors(bed: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(member, node) beds that spread at each pick by at least its stated error, which is NaN where it has none.

    The network takes the picks' errors as independent, and averages them away. Those of a gridded product are not.
    """
    nodes = np.flatnonzero(np.isfinite(errors))
    if not len(nodes) or len(bed) < 2:
        return bed
    shared = minimum_filter1d(errors[nodes], 3, mode="nearest")  # a poor pick beside a good one is outvoted
    lacking = np.maximum(shared**2 - bed[:, nodes].var(axis=0), 0)
    spread = np.sqrt(np.interp(np.arange(bed.shape[1]), nodes, lacking))
    smoothing = gaussian_filter1d(np.eye(bed.shape[1]), SHARED_ERROR_REACH)
    return bed + spread * (rng.standard_normal(bed.shape) @ (smoothing / np.linalg.norm(smoothing, axis=0)))


def _outside(survey: Survey, network: Pretrained) -> str:
    """Each quantity of which the network saw no such value."""
    return "; ".join(
        f"the {name} is {value:.3g}, outside the {low:.3g} to {high:.3g}"
        for name, (value,) in statistics(network_lines(survey)).items()
        for low, high in [network.ranges[name]]
        if not low <= value <= high
    )


def draw_grounded(survey: Survey, network: Pretrained, draws: int, seed: int, stiffness: float | None) -> Grounded:
    """Draws from the network's posterior, as wide as the picks demand; or with the beds of the survey's map."""
    lines = network_lines(survey)
    nodes = survey.distance[survey.grounded]
    misses, suspect = cross_validate(survey, network)
    thickness, friction, drawn_stiffness = _network_draws(survey, network, misses, suspect, draws, seed)
    if stiffness is not None:
        drawn_stiffness = np.full((draws, 1), stiffness)

    facts = {"outside": _outside(survey, network), "widening": misses.widening}
    facts["input_checks"] = as_json(input_checks(survey))
    facts["grounded_picks"] = int(np.isfinite(lines.picks).sum())
    if len(misses.nodes):
        facts["picks_rmse"] = float(np.sqrt(np.mean(misses.network**2)))
        facts["joined_rmse"] = float(np.sqrt(np.mean(misses.joined**2)))

    surface = fill_gaps(survey.means[SURFACE, survey.grounded])
    drawn = Grounded(nodes, surface, surface - thickness, friction, drawn_stiffness, nodes[suspect], facts)
    if "mapped_bed" not in survey.line:
        return drawn.over(_with_stated_errors(drawn.bed, lines.pick_error[0], generator(seed, *Purpose.STATED_ERRORS)))
    mapped = np.array([survey.on_grid(draw)[survey.grounded] for draw in survey.line.mapped_bed.values])
    facts["bed_map"] = float(np.isfinite(mapped[0]).mean())  # the share of the grounded ice that it covers
    mapped = mapped[np.arange(draws) % len(mapped)]
    return drawn.over(np.where(np.isfinite(mapped), mapped, drawn.bed))
