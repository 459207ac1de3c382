"""The grounded ice's bed and friction, as the shipped network draws them from the mean surface, speed and picks."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from icelib.flowline.inputs import input_checks
from icelib.flowline.observations import Survey
from icelib.flowline.picks import PickErrors, cross_validate, network_lines, without
from icelib.pretrained.head import Posterior, draw_logarithms, margin
from icelib.pretrained.inputs import encode, statistics
from icelib.pretrained.network import Pretrained
from icelib.pretrained.world import WORLD
from icelib.problem.observations import SURFACE
from icelib.support.checks import as_json
from icelib.support.profiles import filled, joined
from icelib.support.randomness import Stream, generator

SUSPECT_KEPT_EVERY = 10  # one draw in so many still goes through a suspect pick
THINNEST_DRAW_SHARE = 0.05  # share of the mean draw's thickness
SHARED_ERROR_REACH = 5.0  # nodes, or about two ice thicknesses, over which picks are taken to err alike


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
        surface, bed, friction = (joined(getattr(self, name), self.distance, distance) for name in names)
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
    white = generator(seed, Stream.POSTERIOR, 0).standard_normal((draws, 2, len(suspect)), np.float32)
    factors = misses.widenings(draws, generator(seed, Stream.POSTERIOR, 3))
    fields = _widened(posterior, white, factors)
    if suspect.any():
        keeping = slice(SUSPECT_KEPT_EVERY - 1, None, SUSPECT_KEPT_EVERY)
        fields[:, keeping] = _widened(network.posterior(encode(lines)), white[keeping], factors[keeping])
    mean, log_spread = posterior.stiffness
    stiffness = np.exp(generator(seed, Stream.POSTERIOR, 1).normal(mean, np.exp(log_spread), (draws, 1)))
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
    lines, nodes = network_lines(survey), survey.distance[survey.grounded]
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

    surface = filled(survey.means[SURFACE, survey.grounded])
    drawn = Grounded(nodes, surface, surface - thickness, friction, drawn_stiffness, nodes[suspect], facts)
    if "mapped_bed" not in survey.line:
        return drawn.over(_with_stated_errors(drawn.bed, lines.pick_error[0], generator(seed, Stream.POSTERIOR, 4)))
    mapped = np.array([survey.on_grid(draw)[survey.grounded] for draw in survey.line.mapped_bed.values])
    facts["bed_map"] = float(np.isfinite(mapped[0]).mean())  # the share of the grounded ice that it covers
    mapped = mapped[np.arange(draws) % len(mapped)]
    return drawn.over(np.where(np.isfinite(mapped), mapped, drawn.bed))
