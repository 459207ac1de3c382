"""What the notebooks share: sizes and folders, ready-made examples, stored results, and a check for exercises."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.filters import Tuning
from icelib.flowline.checks import checks_of
from icelib.flowline.observations import QUANTITIES
from icelib.flowline.paper.problem import papers_problem, prior_mean, spline_discrepancy, with_leftover
from icelib.flowline.scoring import scores_by_lead
from icelib.io import catalogue
from icelib.io.downloads import data_folder
from icelib.io.thwaites import START
from icelib.io.thwaites import map_layers as thwaites_layers
from icelib.osse import tunings
from icelib.osse.problem import METHOD, PROTOCOLS, osse_problem, osse_settings, steady_grounding_line, synthetic_glacier
from icelib.osse.run import run_osse, score_networks
from icelib.osse.tally import diagnostics
from icelib.problem import Problem, Stream, build_bank
from icelib.problem.model import Cases, fields_dataset
from icelib.problem.priors import Exponential, Picks, condition_bed
from icelib.reports.stored import Run
from icelib.reports.stored import table_one as _table_one
from icelib.runs.folder import made_by_another_release, read_scores, run_folder
from icelib.runs.presets import Preset, get_preset
from icelib.runs.steps import stage_one
from icelib.scores import METHOD_NAMES
from icelib.ssa.exact import van_der_veen_shelf
from icelib.storage import load_dataset
from icelib.synthetic.products import write_products
from icelib.synthetic.twins import changing_truth, observed
from icelib.synthetic.world import world_flowlines
from icelib.thwaites import HOLDOUTS, Site, available_source, load_site

if TYPE_CHECKING:
    from icelib.neural import Network

__all__ = [
    "PROTOCOLS",
    "START",
    "Stream",
    "papers_problem",
    "scores_by_lead",
    "steady_grounding_line",
    "synthetic_glacier",
    "van_der_veen_shelf",
    "with_leftover",
    "world_flowlines",
]

MAPS = {"thwaites": ("thwaites-grids", "thwaites-radar"), "aletsch": ("aletsch",)}  # the public sets that each needs
PRODUCTS = ("velocity", "height", "bedmachine", "accumulation", "picks")
CHECKOUT = Path(__file__).resolve().parent.parent
ROOT = CHECKOUT if (CHECKOUT / "notebooks").is_dir() else Path("..")  # or else beside the notebook that is running


def preset() -> Preset:
    """The sizes that ICELIB_PRESET names; by default ``quick``."""
    return get_preset(os.environ.get("ICELIB_PRESET") or "quick")


def folder(name: str) -> Path:
    """The run folder for a named result, under ICELIB_RUNS or else the `runs` folder beside `notebooks`."""
    return Path(os.environ.get("ICELIB_RUNS") or ROOT / "runs") / f"{name}-{preset().name}"


def osse_folder(protocol: str = "published") -> Path:
    """The folder that `icelib osse` would use with seed 0, so that its bank and network are shared."""
    place = folder(f"osse-{protocol}")
    if made_by_another_release(place, METHOD):  # its pieces stay as they are
        place = folder(f"osse-{protocol}-{METHOD.replace(' ', '')}")
    with run_folder(place, osse_settings(protocol, preset(), 0)) as claimed:
        return claimed


def example_flowline() -> xr.Dataset:
    """A synthetic outlet glacier with an observed shelf, a traced width and a pick every 8 km."""
    truth = changing_truth(3, last_year=2020)
    rows = np.arange(len(truth.distance))
    picks = (truth.bed + np.random.default_rng(3).normal(0, 20, len(rows))).where(rows % 16 == 8)
    return observed(truth, 3, shelf=True).assign(width=truth.width, bed=picks).assign_attrs(title="Example glacier")


def example_files() -> dict[str, Path]:
    """A synthetic glacier written as the real products are, by the product's name."""
    products = folder("synthetic-products")
    if not all(catalogue.present(name, products) for name in catalogue.OFFICIAL):  # a notebook may have them open
        write_products(products)
    return {name: catalogue.present(name, products)[0] for name in catalogue.OFFICIAL}


def thwaites(wanted: str = "sample") -> tuple[str, Site, int]:
    """The source (`wanted` if its files are present, or else "synthetic"), its flowline and map, and its last year."""
    source = available_source(wanted)
    return source, load_site(source), HOLDOUTS[source]


def downloaded(*folders: str) -> Path | None:
    """The data folder, if it holds these public sets. It prints what it found, and how to fetch what it did not."""
    if all(map(catalogue.has_public, folders)):
        print(f"Found real data: {', '.join(folders)}.")
        return data_folder()
    print("Found no real data, so the glacier is synthetic. To fetch them, run: icelib data --download")
    return None


def product_files() -> tuple[str, dict[str, Path]]:
    """``"official"`` and the user's own copies of the full products, or else ``"synthetic"`` and `example_files`."""
    found = {name: catalogue.present(name, data_folder() / "official") for name in PRODUCTS}
    if all(found.values()):
        return "official", {name: paths[-1] for name, paths in found.items()}
    return "synthetic", example_files()


def map_layers(glacier: str) -> dict[str, Any]:
    """The arguments of `map_bed` for ``"thwaites"`` or ``"aletsch"``, from the downloads. The picks are a table."""
    if glacier == "thwaites":
        return thwaites_layers(*(data_folder() / name for name in MAPS[glacier]))
    radar = xr.load_dataset(data_folder() / "aletsch/aletsch-invert/input.nc").thkobs.rename("thickness")
    source = data_folder() / "aletsch/quick-demo/RGI60-11.01450/gridded_data.nc"
    return {"source": source, "picks": radar.to_dataframe().dropna().reset_index()}


def test_cases(problem: Problem, count: int = 1) -> Cases:
    """The first few of the synthetic experiment's test cases."""
    return problem.simulate(0, Stream.TEST, range(count))


def fields(problem: Problem, coefficients: np.ndarray) -> xr.Dataset:
    """The bed and friction that (member, field, function) coefficients describe."""
    return fields_dataset(problem.bases, coefficients).assign_attrs(synthetic=1)


def trained_network() -> "Network":
    """The network of the ``published`` experiment, trained first if its folder lacks it."""
    sizes = preset()
    place = osse_folder("published")
    bank = build_bank(osse_problem("published", sizes), sizes.runs, place / "bank", seed=0)
    return stage_one(bank, sizes.epochs, 0, place / "network.npz")


def assess(problem: Problem, network: "Network", cases: int) -> tuple[pd.DataFrame, xr.Dataset]:
    """A network's scores on so many test cases, and its ranks, coverage and spread."""
    tally, _ = score_networks(problem, {"npi": network}, cases, seed=0)
    return tally.table, diagnostics(tally.by_node, problem.glacier.distance, steady_grounding_line(problem))


def comparison() -> xr.Dataset:
    """Each method's intervals for the first test cases of the ``published`` experiment, which is run if need be."""
    run_osse(preset=preset(), out=osse_folder())
    return load_dataset(osse_folder() / "comparison.nc")


def kriged(
    distance: np.ndarray, places: np.ndarray, heights: np.ndarray, *, error: float, bump: float, length: float
) -> xr.Dataset:
    """The `bed` and its `spread`, given picks of a process with mean zero and spread `bump`. All are in metres."""
    picks = Picks(places, heights, np.full(len(places), error))
    mean, covariance = condition_bed(distance, picks, Exponential(bump**2, length), np.zeros(len(distance)))
    variables = {"bed": ("distance", mean), "spread": ("distance", np.sqrt(np.diag(covariance)))}
    return xr.Dataset(variables, {"distance": distance})


def checks(result: xr.Dataset) -> pd.DataFrame:
    """A result's checks, as its report words them."""
    rows = [(check.question, "Yes" if check.passed else "No", check.sentence) for check in checks_of(result)]
    return pd.DataFrame(rows, columns=["Check", "Passed", "Why"]).set_index("Check")


def tuning(method: str) -> Tuning:
    """The tuned settings of ``"aug_enkf_local"``, or of stage two (``"npi"``), for the preset's grid."""
    return tunings.for_grid({"aug_enkf_local": tunings.LOCAL["published"], "npi": tunings.STATE}[method], preset())


def papers_misfit(line: xr.Dataset, holdout: int) -> tuple[xr.Dataset, xr.Dataset]:
    """A flowline's observations less three of the paper's prior simulations, and the paper's discrepancy."""
    survey, problem = papers_problem(line, holdout, preset())
    offset = spline_discrepancy(survey, prior_mean(problem, 256, seed=0))
    splines = {name: ("distance", row) for name, row in zip(QUANTITIES, offset, strict=True)}
    simulated = problem.dataset(problem.simulate(0, Stream.BANK, range(3)))
    return survey.dataset() - simulated, xr.Dataset(splines, {"distance": survey.distance})


def stored_scores(name: str) -> pd.DataFrame:
    """The scores of a run in `data/results`."""
    return read_scores(ROOT / "data" / "results" / name)


def table_one() -> pd.DataFrame:
    """The paper's Table 1 beside the stored scores of the full experiment."""
    table = _table_one(Run.read(ROOT / "data" / "results" / "osse-published-full"))
    return table.assign(Method=table.Method.map(METHOD_NAMES)).set_index(["Quantity", "Nodes", "Method"])


def check(answer: Any, expected: Any, within: float) -> None:
    """Say whether an exercise's answer is `within` that much of what icelib gives. None means not yet tried."""
    if answer is None:
        print("Not tried yet: fill in the cell above.")
        return
    miss = float(np.nanmax(np.abs(np.asarray(answer, float) - np.asarray(expected, float))))
    if not miss <= within:
        raise AssertionError(f"Not yet: the answer is out by {miss:.3g}, and should be within {within:g}.")
    print(f"Right: within {miss:.2g}.")
