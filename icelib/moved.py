"""Import paths of the first release, forwarded to where their names live now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "icelib.studies"
MOVED = {
    "assessment": "flowline.scoring",
    "calibration": "flowline.inference",
    "comparison": "osse.comparison",
    "diagnostics": "osse.tally",
    "discrepancy": "flowline.paper.problem",
    "experiment": "osse.problem",
    "flowline_problem": "flowline.paper.problem",
    "folder": "runs.folder",
    "forecast": "flowline.projection",
    "gallery": "reports.gallery",
    "osse": "osse.run",
    "presets": "runs.presets",
    "results": "reports.results",
    "series": "profiles",
    "stages": "runs.steps",
    "survey": "flowline.observations",
    "synthetic_products": "synthetic.products",
    "thwaites": "thwaites",
    "tunings": "osse.tunings",
    "twins": "synthetic.twins",
}


class Forwarder:
    """Answers an import of an old path with the module that took its place."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, module = name.rpartition(".")
        if name == PACKAGE or (package == PACKAGE and module in MOVED):
            return ModuleSpec(name, self, is_package=name == PACKAGE)  # type: ignore[arg-type]
        return None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ != PACKAGE:
            sys.modules[module.__name__] = import_module("icelib." + MOVED[module.__name__.rpartition(".")[2]])
