"""Infer the bed and the basal friction under a glacier from its surface.

Units are metres, years and MPa. Each name loads its module on first use, so importing icelib is quick.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from icelib.moved import Forwarder

if TYPE_CHECKING:
    from icelib.bedmap import map_bed
    from icelib.flowline.inference import calibrate, infer
    from icelib.flowline.projection import project
    from icelib.flowline.result import as_glacier
    from icelib.flowline.scoring import score
    from icelib.io.flowline import read_flowline, write_flowline
    from icelib.io.grids import open_grid
    from icelib.io.sampling import regrid
    from icelib.io.tracing import trace
    from icelib.osse.problem import osse_problem
    from icelib.osse.run import run_osse
    from icelib.region.flowline import build_flowline
    from icelib.runs.folder import read_posterior
    from icelib.ssa import Glacier, simulate, spin_up

__version__ = "0.3.0"

_MODULES = {
    "Glacier": "ssa",
    "as_glacier": "flowline.result",
    "build_flowline": "region.flowline",
    "calibrate": "flowline.inference",
    "infer": "flowline.inference",
    "map_bed": "bedmap",
    "open_grid": "io.grids",
    "osse_problem": "osse.problem",
    "project": "flowline.projection",
    "read_flowline": "io.flowline",
    "read_posterior": "runs.folder",
    "regrid": "io.sampling",
    "run_osse": "osse.run",
    "score": "flowline.scoring",
    "simulate": "ssa",
    "spin_up": "ssa",
    "trace": "io.tracing",
    "write_flowline": "io.flowline",
}
__all__ = [
    "Glacier",
    "as_glacier",
    "build_flowline",
    "calibrate",
    "infer",
    "map_bed",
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

sys.meta_path.append(Forwarder())


def __getattr__(name: str) -> Any:
    if name in ("calibrate", "infer", "read_posterior"):
        import_module("icelib.display").show_results_in_notebooks()
    if name in _MODULES:
        return getattr(import_module(f"icelib.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'icelib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
