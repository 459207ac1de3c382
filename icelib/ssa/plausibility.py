"""Notice a glacier that was given in other units, or in another shape, than was meant."""

import warnings

import numpy as np

from icelib.ssa.glacier import AT_THE_ENDS, FIELDS, Glacier

# For each field: the least and the most that its typical size can be on Earth, with room to spare; and its unit.
PLAUSIBLE = {
    "stiffness": (0.005, 50.0, "MPa yr^(1/3), in which ice has 0.2 to 1"),
    "friction": (0.0, 10.0, "MPa (yr/m)^m, in which most beds have under 0.1"),
    "thickness": (5.0, 10e3, "metres"),
    "bed": (0.0, 20e3, "metres"),
    "accumulation": (0.0, 50.0, "metres of ice a year"),
    "basal_melt": (0.0, 1000.0, "metres of ice a year"),
    "channel_width": (100.0, np.inf, "metres"),
    "ice_density": (300.0, 1100.0, "kg/m³"),
    "gravity": (1.0, 30.0, "m/s²"),
}
SHORTEST = 2.0  # ice thicknesses; a shallow model means nothing on a shorter line


def warn_if_implausible(glacier: Glacier) -> None:
    cautions = []
    for name, (least, most, unit) in PLAUSIBLE.items():
        size = float(np.abs(getattr(glacier, name)).mean())
        has_own_unit = name == "friction" and glacier.sliding is not None
        if not (least <= size <= most or has_own_unit):
            cautions.append(f"The {name} is about {size:.3g}; give it in {unit}.")
    length, nodes = np.ptp(glacier.distance), len(glacier.distance)
    if length < SHORTEST * glacier.thickness.mean():
        cautions.append(
            f"The distance spans only {length:g} m, under ice {glacier.thickness.mean():.0f} m thick; is it in km?"
        )
    for name in FIELDS:
        if name not in AT_THE_ENDS and getattr(glacier, name).shape == (nodes, 1):
            cautions.append(
                f"The {name} is a column, so it is taken as {nodes} members with one value each. If it is one profile "
                "along the line, flatten it."
            )
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
