"""Infer the bed and the basal friction under a glacier from its surface.

Units are metres, years and MPa. Each name loads its module on first use, so importing icelib is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from icelib.io.flowline import read_flowline, write_flowline
    from icelib.io.grids import open_grid
    from icelib.io.sampling import regrid
    from icelib.io.tracing import trace
    from icelib.ssa import Glacier, simulate, spin_up
    from icelib.studies.assessment import score
    from icelib.studies.calibration import calibrate
    from icelib.studies.experiment import osse_problem
    from icelib.studies.folder import read_posterior
    from icelib.studies.forecast import project
    from icelib.studies.osse import run_osse

_MODULES = {
    "Glacier": "ssa",
    "calibrate": "studies.calibration",
    "open_grid": "io.grids",
    "osse_problem": "studies.experiment",
    "project": "studies.forecast",
    "read_flowline": "io.flowline",
    "read_posterior": "studies.folder",
    "regrid": "io.sampling",
    "run_osse": "studies.osse",
    "score": "studies.assessment",
    "simulate": "ssa",
    "spin_up": "ssa",
    "trace": "io.tracing",
    "write_flowline": "io.flowline",
}
__all__ = [
    "Glacier",
    "calibrate",
    "open_grid",
    "osse_problem",
    "project",
    "read_flowline",
    "read_posterior",
    "regrid",
    "run_osse",
    "score",
    "simulate",
    "spin_up",
    "trace",
    "write_flowline",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"icelib.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'icelib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
