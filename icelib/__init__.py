"""Infer the bed and the basal friction under a glacier from its surface.

Units are metres, years and MPa. Each name loads its module on first use, so importing icelib is quick.
"""

from typing import TYPE_CHECKING

from icelib.support.constants import RELEASE
from icelib.support.lazy import lazy_attributes

if TYPE_CHECKING:
    from icelib.bedmap import map_bed as map_bed
    from icelib.datasets.stored import read_posterior as read_posterior
    from icelib.flowline.building import build_flowline as build_flowline
    from icelib.flowline.inference import calibrate as calibrate
    from icelib.flowline.inference import infer as infer
    from icelib.flowline.posing import flowline_problem as flowline_problem
    from icelib.flowline.projection import project as project
    from icelib.flowline.restart import as_glacier as as_glacier
    from icelib.flowline.scoring import score as score
    from icelib.io.flowline import read_flowline as read_flowline
    from icelib.io.flowline import write_flowline as write_flowline
    from icelib.io.grids import open_grid as open_grid
    from icelib.io.sampling import regrid as regrid
    from icelib.io.tracing import trace as trace
    from icelib.methods.estimation import estimate as estimate
    from icelib.osse.problem import osse_problem as osse_problem
    from icelib.osse.run import run_osse as run_osse
    from icelib.ssa import Glacier as Glacier
    from icelib.ssa import simulate as simulate
    from icelib.ssa import spin_up as spin_up

__version__ = RELEASE

_HOMES = {
    "Glacier": "ssa",
    "as_glacier": "flowline.restart",
    "build_flowline": "flowline.building",
    "calibrate": "flowline.inference",
    "estimate": "methods.estimation",
    "flowline_problem": "flowline.posing",
    "infer": "flowline.inference",
    "map_bed": "bedmap",
    "open_grid": "io.grids",
    "osse_problem": "osse.problem",
    "project": "flowline.projection",
    "read_flowline": "io.flowline",
    "read_posterior": "datasets.stored",
    "regrid": "io.sampling",
    "run_osse": "osse.run",
    "score": "flowline.scoring",
    "simulate": "ssa",
    "spin_up": "ssa",
    "trace": "io.tracing",
    "write_flowline": "io.flowline",
}
_PARTS = ("course", "datasets", "filters", "io", "neural", "plots", "problem", "scores", "ssa")

__all__ = list(_HOMES)
__getattr__ = lazy_attributes(__name__, _HOMES, _PARTS)


def __dir__() -> list[str]:
    return [*_HOMES, *_PARTS]
