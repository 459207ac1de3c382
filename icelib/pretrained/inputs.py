"""What the network is told of a line. Training and inference both come through here."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from icelib.io.units import ICE_DENSITY, ICE_WEIGHT, WATER_DENSITY

USUAL_STRESS = 0.1  # MPa; the classic yield stress, from which the thickness is first guessed if there are no picks
LEAST_SLOPE = 3e-4


class Lines(NamedTuple):
    """Grounded stretches on even grids. Profiles are (line, node) with NaN where unknown, and the rest (line, 1)."""

    surface: np.ndarray  # m above the sea
    speed: np.ndarray  # m/yr
    width: np.ndarray
    accumulation: np.ndarray  # m/yr
    rate: np.ndarray  # of surface change, m/yr
    picks: np.ndarray  # bed, m
    pick_error: np.ndarray  # m, as stated
    spacing: np.ndarray  # m
    shelf: np.ndarray  # the last node is a grounding line


class Inputs(NamedTuple):
    features: np.ndarray  # (line, node, feature)
    joining: np.ndarray  # (line, node, node) matrix that joins a profile's values at the picks by straight lines
    guess: np.ndarray  # (line, node, 2) logarithms of thickness and friction, from which the network departs
    surface: np.ndarray  # (line, node), with its gaps filled


class Joiner:
    """Straight lines between the marked nodes of each line, held level beyond the end ones."""

    def __init__(self, marked: np.ndarray) -> None:
        nodes = marked.shape[1]
        self.marked, self.any, self.node = marked, marked.any(axis=1, keepdims=True), np.arange(nodes)
        left = np.maximum.accumulate(np.where(marked, self.node, -1), axis=1)
        right = np.minimum.accumulate(np.where(marked, self.node, nodes)[:, ::-1], axis=1)[:, ::-1]
        self.from_left = np.where(left < 0, np.inf, self.node - left)
        self.from_right = np.where(right == nodes, np.inf, right - self.node)
        self.left = np.where(left < 0, right, left).clip(0, nodes - 1)
        self.right = np.where(right == nodes, left, right).clip(0, nodes - 1)
        gap = np.maximum(self.right - self.left, 1)
        self.share = np.where(self.right > self.left, (self.node - self.left) / gap, 0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        left, right = (np.take_along_axis(values, nodes, 1) for nodes in (self.left, self.right))
        return np.where(self.any, left + self.share * (right - left), 0)

    def departure(self, values: np.ndarray) -> np.ndarray:
        """What joining the marks would miss of a profile; with no marks, its departure from its mean."""
        return values - np.where(self.any, self(values), values.mean(axis=1, keepdims=True))

    def matrix(self) -> np.ndarray:
        matrix = np.zeros((*self.left.shape, len(self.node)), np.float32)
        np.put_along_axis(matrix, self.right[..., None], (self.share * self.any)[..., None], 2)
        np.put_along_axis(matrix, self.left[..., None], ((1 - self.share) * self.any)[..., None], 2)
        return matrix


def _filled(values: np.ndarray) -> np.ndarray:
    return Joiner(np.isfinite(values))(values)


def _smooth(values: np.ndarray, nodes: float) -> np.ndarray:
    return gaussian_filter1d(values, nodes, mode="reflect", truncate=3)


def thickness_from_slope(slope: np.ndarray) -> np.ndarray:
    """The thickness (m) at which this slope gives the usual driving stress, within the range of real glaciers."""
    return np.clip(USUAL_STRESS / (ICE_WEIGHT * np.maximum(slope, LEAST_SLOPE)), 50, 2500)


def _pick_features(picks: Joiner, log_thickness: np.ndarray, predictors: list[np.ndarray]) -> list[np.ndarray]:
    """Where the picks are, and how well each predictor of the thickness foretold the steps between them."""
    features = [picks.marked, np.log1p(picks.marked.sum(axis=1, keepdims=True)) / 2]
    for nodes in (picks.from_left, picks.from_right):
        features += [np.exp(-nodes / 3), np.exp(-nodes / 12), np.log1p(np.minimum(nodes, 300)) / 3, np.isinf(nodes)]
    # The interval that starts at each node: at a pick, it runs to the next one.
    following = np.concatenate([picks.right[:, 1:], picks.right[:, -1:]], axis=1)
    starts = picks.marked & (following > picks.left)

    def steps(values: np.ndarray) -> np.ndarray:
        change = np.take_along_axis(values, following, 1) - np.take_along_axis(values, picks.left, 1)
        # A random walk's steps grow as the root of the gap.
        return np.where(picks.any, 30 * change / np.sqrt(np.abs(following - picks.left) + 4), 0)

    def total(values: np.ndarray) -> np.ndarray:
        return np.sum(values * starts, axis=1, keepdims=True)

    def size(values: np.ndarray) -> np.ndarray:
        return np.log((total(values**2) + 0.1) / (starts.sum(axis=1, keepdims=True) + 0.1)) / 2

    observed = steps(log_thickness)
    features += [np.arcsinh(observed), size(observed)]
    for predictor in map(steps, predictors):
        weight = total(observed * predictor) / (total(predictor**2) + 1)
        features += [np.arcsinh(observed - predictor), size(observed - predictor), np.arcsinh(weight)]
    return features


def encode(lines: Lines) -> Inputs:
    """Features of order one. Most have no units, so that one network serves glaciers of any size."""
    surface, log_speed, log_width = map(_filled, (lines.surface, np.log(lines.speed), np.log(lines.width)))
    slope = -np.gradient(surface, axis=1) / lines.spacing
    broad_slope = np.maximum(_smooth(np.abs(_smooth(slope, 2)), 30), LEAST_SLOPE)
    picks = Joiner(np.isfinite(lines.picks))
    picked = np.log(np.maximum(surface - lines.picks, 0.1 * lines.spacing))
    log_thickness = np.where(picks.any, picks(picked), np.log(thickness_from_slope(broad_slope)))
    thickness = np.exp(log_thickness)
    stress = ICE_WEIGHT * thickness * np.maximum(_smooth(slope, 5), 0.15 * broad_slope)

    # Three guesses of what joining the picks' thicknesses misses: from a straight bed, and from a smooth flux.
    straight = np.log(np.maximum((surface - picks(lines.picks)) / thickness, 0.3)) * picks.any
    balance = _filled(lines.accumulation) - _filled(lines.rate)
    gain = np.cumsum(np.clip(balance * lines.spacing / np.exp(log_speed + log_thickness), -0.1, 0.1), axis=1)
    has_width = np.isfinite(lines.width).any(axis=1, keepdims=True)
    conserved = has_width * (gain - log_speed - log_width)
    guesses = [straight, picks.departure(conserved), picks.departure(-log_speed)]
    features = [np.clip(5 * guess, -8, 8) for guess in guesses]

    steepness = [np.arcsinh(_smooth(slope, nodes) / broad_slope * 2) for nodes in (0.3, 2, 5, 12)]
    features += [steep - 1.4 for steep in steepness] + [picks.departure(steep) for steep in steepness[1:]]
    features += [np.arcsinh(40 * np.gradient(profile, axis=1)) for profile in (log_speed, log_width, log_thickness)]
    features += [np.arcsinh(10 * picks.departure(gain)), picks.departure(np.log(broad_slope))]
    features += [np.log(stress / USUAL_STRESS), np.log(100 * broad_slope), np.log(thickness / lines.spacing) - 1]
    features += [log_thickness - 7, (log_speed - 6) / 1.5]

    afloat = np.log(np.maximum(surface, 1) / (1 - ICE_DENSITY / WATER_DENSITY) / thickness)  # zero at flotation
    features += [np.clip(afloat, -2, 4), np.tanh(4 * afloat)]
    near_start, near_end = (np.exp(-nodes / 10) for nodes in (picks.node, picks.node[::-1]))
    features += [near_start, near_end, lines.shelf * near_end**0.3]

    features += [np.isfinite(values) for values in (*lines[:5], lines.pick_error)]
    features += [np.nan_to_num(np.log(np.maximum(lines.pick_error / thickness, 1e-3) * 50))]
    features += _pick_features(picks, picked, [conserved, -log_speed, -0.15 * steepness[2]])
    stacked = np.stack(np.broadcast_arrays(*features), axis=-1, dtype=np.float32, casting="unsafe")
    guess = np.stack([log_thickness, np.log(stress) - log_speed / 3], axis=-1)
    return Inputs(stacked, picks.matrix(), guess.astype(np.float32), surface)


def statistics(lines: Lines) -> dict[str, np.ndarray]:
    """Numbers that place each line in the simulated world. Their names are used in warnings."""
    inputs = encode(lines)
    thickness, surface = np.exp(inputs.guess[..., 0]).mean(axis=1), inputs.surface
    length = lines.spacing[:, 0] * (surface.shape[1] - 1)
    slope = (surface[:, 0] - surface[:, -1]) / length
    speed, width = (np.exp(_filled(np.log(values))) for values in (lines.speed, lines.width))
    return {
        "mean thickness (m)": thickness,
        "grounded length (km)": length / 1e3,
        "median speed (m/yr)": np.median(speed, axis=1),
        "top speed (m/yr)": speed.max(axis=1),
        "mean surface slope": slope,
        "mean driving stress (MPa)": ICE_WEIGHT * thickness * slope,
        "ratio of the widest to the narrowest width": width.max(axis=1) / width.min(axis=1),
    }
