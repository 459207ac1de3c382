"""What the network is told of a line. Training and inference both come through here."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from icelib.support.profiles import Interpolator
from icelib.support.units import DENSITY_RATIO, ICE_WEIGHT

USUAL_STRESS = 0.1  # MPa; the classic yield stress, from which the thickness is first guessed if there are no picks
LEAST_SLOPE = 3e-4  # a third of the flattest ice streams'
STEEPNESS_NODES = (0.3, 2, 5, 12)  # over which the slope is smoothed, from none to five ice thicknesses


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


class NetworkInputs(NamedTuple):
    features: np.ndarray  # (line, node, feature)
    joining: np.ndarray  # (line, node, node) matrix that joins a profile's values at the picks by straight lines
    guess: np.ndarray  # (line, node, 2) logarithms of thickness and friction, from which the network departs
    surface: np.ndarray  # (line, node), with its gaps filled


def _without_gaps(values: np.ndarray) -> np.ndarray:
    return Interpolator(np.isfinite(values))(values)


def _smooth(values: np.ndarray, nodes: float) -> np.ndarray:
    return gaussian_filter1d(values, nodes, mode="reflect", truncate=3)


def thickness_from_slope(slope: np.ndarray) -> np.ndarray:
    """The thickness (m) at which this slope gives the usual driving stress, within the range of real glaciers."""
    return np.clip(USUAL_STRESS / (ICE_WEIGHT * np.maximum(slope, LEAST_SLOPE)), 50, 2500)


def _pick_features(picks: Interpolator, log_thickness: np.ndarray, predictors: list[np.ndarray]) -> list[np.ndarray]:
    """Where the picks are, and how well each predictor of the thickness predicted the steps between them."""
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


class _Profiles(NamedTuple):
    """(line, node) profiles with no gaps, from which the features are made."""

    surface: np.ndarray
    log_speed: np.ndarray
    log_width: np.ndarray
    slope: np.ndarray
    broad_slope: np.ndarray
    log_thickness: np.ndarray  # a first guess: between the picks, or else from the slope
    stress: np.ndarray  # the driving stress under that thickness, MPa
    gain: np.ndarray  # in the logarithm of the flux, from the first node, by the mass balance


def _profiles(lines: Lines, picks: Interpolator) -> _Profiles:
    surface = _without_gaps(lines.surface)
    log_speed = _without_gaps(np.log(lines.speed))
    log_width = _without_gaps(np.log(lines.width))
    slope = -np.gradient(surface, axis=1) / lines.spacing
    broad_slope = np.maximum(_smooth(np.abs(_smooth(slope, 2)), 30), LEAST_SLOPE)

    between_picks = picks(_log_pick_thickness(lines, surface))
    log_thickness = np.where(picks.any, between_picks, np.log(thickness_from_slope(broad_slope)))
    stress = ICE_WEIGHT * np.exp(log_thickness) * np.maximum(_smooth(slope, 5), 0.15 * broad_slope)

    balance = _without_gaps(lines.accumulation) - _without_gaps(lines.rate)
    gain_by_node = balance * lines.spacing / np.exp(log_speed + log_thickness)
    gain = np.cumsum(np.clip(gain_by_node, -0.1, 0.1), axis=1)
    return _Profiles(surface, log_speed, log_width, slope, broad_slope, log_thickness, stress, gain)


def _log_pick_thickness(lines: Lines, surface: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(surface - lines.picks, 0.1 * lines.spacing))


def _shape_features(profiles: _Profiles, steepness: list[np.ndarray], picks: Interpolator) -> list[np.ndarray]:
    """How the surface, the speed and the flux vary along the line."""
    features = [steep - 1.4 for steep in steepness]
    features += [picks.departure(steep) for steep in steepness[1:]]
    for logarithm in (profiles.log_speed, profiles.log_width, profiles.log_thickness):
        features.append(np.arcsinh(40 * np.gradient(logarithm, axis=1)))
    features.append(np.arcsinh(10 * picks.departure(profiles.gain)))
    features.append(picks.departure(np.log(profiles.broad_slope)))
    return features


def _size_features(profiles: _Profiles, spacing: np.ndarray) -> list[np.ndarray]:
    """What kind of glacier it is, and how near to floating."""
    thickness = np.exp(profiles.log_thickness)
    flotation = np.log(np.maximum(profiles.surface, 1) / (1 - DENSITY_RATIO) / thickness)  # zero if it just floats
    return [
        np.log(profiles.stress / USUAL_STRESS),
        np.log(100 * profiles.broad_slope),
        np.log(thickness / spacing) - 1,
        profiles.log_thickness - 7,
        (profiles.log_speed - 6) / 1.5,
        np.clip(flotation, -2, 4),
        np.tanh(4 * flotation),
    ]


def _table_features(lines: Lines, thickness: np.ndarray) -> list[np.ndarray]:
    """Where the line ends, which columns it has, and how good its picks claim to be."""
    node = np.arange(lines.surface.shape[1])
    near_start, near_end = np.exp(-node / 10), np.exp(-node[::-1] / 10)
    columns = (lines.surface, lines.speed, lines.width, lines.accumulation, lines.rate, lines.pick_error)
    pick_error = np.nan_to_num(np.log(np.maximum(lines.pick_error / thickness, 1e-3) * 50))
    return [near_start, near_end, lines.shelf * near_end**0.3, *map(np.isfinite, columns), pick_error]


def encode(lines: Lines) -> NetworkInputs:
    """The features. Most have no units, so that one network serves glaciers of any size.

    Their plain factors and offsets only bring each to order one in the simulated world.
    """
    picks = Interpolator(np.isfinite(lines.picks))
    profiles = _profiles(lines, picks)
    thickness = np.exp(profiles.log_thickness)
    log_speed = profiles.log_speed

    # Three guesses of what joining the picks' thicknesses misses: from a straight bed, the flux, and the speed alone.
    over_straight_bed = np.log(np.maximum((profiles.surface - picks(lines.picks)) / thickness, 0.3))
    has_width = np.isfinite(lines.width).any(axis=1, keepdims=True)
    conserving = np.where(has_width, profiles.gain - log_speed - profiles.log_width, 0)
    guesses = [np.where(picks.any, over_straight_bed, 0), picks.departure(conserving), picks.departure(-log_speed)]

    steepness = [np.arcsinh(_smooth(profiles.slope, nodes) / profiles.broad_slope * 2) for nodes in STEEPNESS_NODES]
    predictors = [conserving, -log_speed, -0.15 * steepness[2]]
    features = [
        *(np.clip(5 * guess, -8, 8) for guess in guesses),
        *_shape_features(profiles, steepness, picks),
        *_size_features(profiles, lines.spacing),
        *_table_features(lines, thickness),
        *_pick_features(picks, _log_pick_thickness(lines, profiles.surface), predictors),
    ]
    stacked = np.stack(np.broadcast_arrays(*features), axis=-1, dtype=np.float32, casting="unsafe")
    log_friction = np.log(profiles.stress) - log_speed / 3
    guess = np.stack([profiles.log_thickness, log_friction], axis=-1).astype(np.float32)
    return NetworkInputs(stacked, picks.matrix(), guess, profiles.surface)


def statistics(lines: Lines) -> dict[str, np.ndarray]:
    """Numbers that place each line in the simulated world. Their names are used in warnings."""
    inputs = encode(lines)
    thickness = np.exp(inputs.guess[..., 0]).mean(axis=1)
    surface = inputs.surface
    length = lines.spacing[:, 0] * (surface.shape[1] - 1)
    slope = (surface[:, 0] - surface[:, -1]) / length
    speed, width = (np.exp(_without_gaps(np.log(values))) for values in (lines.speed, lines.width))
    return {
        "mean thickness (m)": thickness,
        "grounded length (km)": length / 1e3,
        "median speed (m/yr)": np.median(speed, axis=1),
        "top speed (m/yr)": speed.max(axis=1),
        "mean surface slope": slope,
        "mean driving stress (MPa)": ICE_WEIGHT * thickness * slope,
        "ratio of the widest to the narrowest width": width.max(axis=1) / width.min(axis=1),
    }
