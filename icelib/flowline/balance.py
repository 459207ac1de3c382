"""Make draws obey the model's balance of forces at the observed speed."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from icelib.ssa import Glacier
from icelib.ssa.history import continued
from icelib.ssa.solver import Numerics, integrate
from icelib.support.constants import ICE_WEIGHT
from icelib.support.interpolation import Interpolator
from icelib.support.profiles import filled, smoothed

SWEEPS = 7
MOMENTUM = 0.4  # of each sweep's step that is carried into the next, which halves the sweeps needed
DRAG_REACH = 5.0  # nodes over which a misfit moves the drag; any closer fit narrows the intervals on unseen simulations
SHELF_REACH = 6.0  # the same afloat, where stresses carry farther
LOG_DRAG_LIMITS = (-2.0, 1.0)  # of the drag's logarithm; a misfit that needs more is not the drag's fault
LEAST_BUTTRESSING = 0.02
NOISY_SPEED = 5.0  # m/yr; slower speeds are mostly noise, so their ratios are damped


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
    thickness, spacing, afloat = glacier.thickness[:, last : last + 1], glacier.spacing, np.arange(len(speed)) > last
    smooth = smoothed(speed[: last + 1], 2)
    pull = 2 * glacier.stiffness * thickness * np.cbrt((smooth[-1] - smooth[-3]) / (2 * spacing))
    at_the_end = _free_force(glacier, glacier.thickness[:, -1:], glacier.bed[:, -1:])
    if not afloat.any():
        return glacier.replace(buttressing=np.clip(1 - pull / at_the_end, -1, 1.5))
    glacier = _with_last_foothold(glacier, last, smooth[-1])
    drag = 2 * glacier.stiffness * glacier.thickness * np.cbrt(5 * filled(speed))  # between margins 1 m apart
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
    """Move each member's drag until the solver gives `speed` where it is known; also return which members failed.

    Speed goes as the cube of stress over friction, so the network's small errors in their correlation would show
    threefold. Each sweep multiplies the drag by the cube root of the ratio of the speeds, near where it is off.
    """
    seen, afloat = Interpolator(np.isfinite(speed)[None]), np.arange(len(speed)) > last
    step = moved = np.zeros(glacier.thickness.shape, np.float32)
    friction, channel_width = glacier.friction, glacier.channel_width
    for remaining in range(sweeps, -1, -1):
        history = integrate(glacier, 0, Numerics(iterations=300 if remaining == 0 else 60, tolerance=3e-3))
        glacier = continued(glacier, history)
        if remaining:
            misfit = np.log((np.maximum(glacier.velocity, 0) + NOISY_SPEED) / (speed + NOISY_SPEED)).astype(np.float32)
            misfit = misfit[:, seen.left[0]] * (1 - seen.share) + misfit[:, seen.right[0]] * seen.share
            step = MOMENTUM * step + gaussian_filter1d(misfit.clip(-1.5, 1.5), DRAG_REACH, output=np.float32) / 3
            moved = (moved + step).clip(*LOG_DRAG_LIMITS)
            glacier = glacier.replace(friction=friction * np.exp(np.where(afloat, moved[:, [last]], moved)))
            if afloat.any():
                margins = gaussian_filter1d(moved, SHELF_REACH, mode="nearest") * afloat
                glacier = glacier.replace(channel_width=channel_width * np.exp(-0.75 * margins))
    return glacier, history.failed
