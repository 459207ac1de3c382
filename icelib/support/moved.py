"""Import paths of earlier releases, forwarded to where their names live now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGES = ("region", "reports", "runs", "studies", "synthetic")  # that are gone, but whose modules are listed here
MOVED = {
    "commands": "cli.commands",
    "display": "plots.display",
    "io.thwaites": "datasets.thwaites_lines",
    "io.units": "support.units",
    "moved": "support.moved",
    "osse.estimation": "methods.estimation",
    "osse.methods": "methods.named",
    "osse.tunings": "methods.tunings",
    "parallel": "support.parallel",
    "profiles": "support.profiles",
    "region.flowline": "flowline.building",
    "region.guesses": "io.layers.guesses",
    "region.inputs": "io.layers.collection",
    "region.layers": "io.layers.layer",
    "region.mosaic": "io.layers.mosaic",
    "reports.gallery": "cli.gallery",
    "reports.results": "cli.results",
    "reports.stored": "datasets.stored",
    "runs.folder": "support.folder",
    "runs.presets": "support.presets",
    "runs.steps": "neural.resuming",
    "storage": "support.storage",
    "studies.assessment": "flowline.scoring",
    "studies.calibration": "flowline.inference",
    "studies.comparison": "osse.comparison",
    "studies.diagnostics": "osse.tally",
    "studies.discrepancy": "flowline.paper.problem",
    "studies.experiment": "osse.problem",
    "studies.flowline_problem": "flowline.paper.problem",
    "studies.folder": "support.folder",
    "studies.forecast": "flowline.projection",
    "studies.gallery": "cli.gallery",
    "studies.osse": "osse.run",
    "studies.presets": "support.presets",
    "studies.results": "cli.results",
    "studies.series": "support.profiles",
    "studies.stages": "neural.resuming",
    "studies.survey": "flowline.observations",
    "studies.synthetic_products": "datasets.synthetic_products",
    "studies.thwaites": "datasets.thwaites",
    "studies.tunings": "methods.tunings",
    "studies.twins": "datasets.twins",
    "synthetic.products": "datasets.synthetic_products",
    "synthetic.twins": "datasets.twins",
    "synthetic.world": "datasets.world",
    "thwaites": "datasets.thwaites",
    "variables": "support.variables",
}
# Names that `icelib.course` once defined, with the module that has each now, and its name there if that differs.
FROM_COURSE = {
    "MAPS": "datasets.samples",
    "PROTOCOLS": "osse.problem",
    "START": "datasets.thwaites_lines",
    "Stream": "support.randomness",
    "assess": "osse.shortcuts",
    "checks": "flowline.checks:check_table",
    "comparison": "osse.shortcuts",
    "downloaded": "datasets.samples",
    "example_files": "datasets.samples",
    "example_flowline": "datasets.samples",
    "fields": "osse.shortcuts",
    "kriged": "problem.priors",
    "map_layers": "datasets.samples",
    "osse_folder": "osse.shortcuts",
    "papers_misfit": "flowline.paper.problem",
    "papers_problem": "flowline.paper.problem",
    "product_files": "datasets.samples",
    "scores_by_lead": "flowline.scoring",
    "steady_grounding_line": "osse.problem",
    "stored_scores": "datasets.stored",
    "synthetic_glacier": "osse.problem",
    "table_one": "datasets.stored:stored_table_one",
    "test_cases": "osse.shortcuts",
    "thwaites": "datasets.samples:thwaites_site",
    "trained_network": "osse.shortcuts",
    "tuning": "osse.shortcuts",
    "van_der_veen_shelf": "ssa.exact",
    "with_leftover": "flowline.paper.problem",
    "world_flowlines": "datasets.world",
}


class Forwarder:
    """Answers an import of an old path with the module that took its place."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package == "icelib" and path in (*PACKAGES, *MOVED):
            return ModuleSpec(name, self, is_package=path in PACKAGES)  # type: ignore[arg-type]
        return None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix("icelib.")
        if path in MOVED:
            sys.modules[module.__name__] = import_module(f"icelib.{MOVED[path]}")
