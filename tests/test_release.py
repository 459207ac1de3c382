"""The first release's interface and files, and samples of each later format."""

import json
import shutil
from dataclasses import asdict
from importlib import import_module

import numpy as np
import pytest
import xarray as xr
from conftest import ROOT
from stream import stream_problem

import icelib
from icelib import cli, course
from icelib.cli.parser import build_parser
from icelib.osse.shortcuts import osse_folder
from icelib.support.moved import MOVED
from icelib.support.presets import PRESETS, Preset
from icelib.support.storage import FORMAT_VERSION, load_arrays

FIRST = ROOT / "tests" / "format_1"
NAMES = {  # documented by the first release, or imported or used by its notebooks
    "": "Glacier simulate spin_up read_flowline write_flowline open_grid regrid trace calibrate score project "
    "read_posterior osse_problem run_osse",
    ".course": "preset folder osse_folder",
    ".filters": "Tuning run_filter",
    ".io.catalogue": "present OFFICIAL",
    ".io.datums": "above_geoid",
    ".io.products": "velocity velocity_grids grounded_height shelf_melt racmo topography bedmap_points",
    ".io.sampling": "place_picks",
    ".io.thwaites": "START",
    ".io.tracing": "flow_band_width",
    ".io.vectors": "read_outlines grounding_position read_path",
    ".neural": "Network devices",
    ".neural.head": "gaussian_loss",
    ".plots": "against_simulations area calibration collapse curves ensemble error_and_spread evolution examples "
    "flowline flowline_map forecast learning_curve misfits missing posterior projections",
    ".plots.explore": "browse sliders",
    ".problem": "Stream build_bank",
    ".problem.model": "fields_dataset",
    ".scores": "end_of grounding_line overview score_draws summarise",
    ".ssa.exact": "van_der_veen_shelf",
    ".studies.diagnostics": "diagnostics",
    ".studies.discrepancy": "prior_mean spline_discrepancy",
    ".studies.experiment": "PROTOCOLS steady_grounding_line synthetic_glacier",
    ".studies.flowline_problem": "PATHS flowline_problem",
    ".studies.folder": "read_scores",
    ".studies.osse": "score_networks",
    ".studies.results": "Run table_one",
    ".studies.stages": "stage_one",
    ".studies.survey": "QUANTITIES Survey training_data",
    ".studies.synthetic_products": "write_products",
    ".studies.thwaites": "HOLDOUTS available_source load_site",
    ".studies.tunings": "LOCAL STATE for_grid",
    ".studies.twins": "twin_flowline",
}


@pytest.mark.parametrize("module", NAMES)
def test_released_names_import(module):
    assert [name for name in NAMES[module].split() if not hasattr(import_module(f"icelib{module}"), name)] == []


def test_old_paths_are_the_new_modules_themselves():
    from icelib.studies import tunings

    assert tunings is import_module("icelib.methods.tunings")
    assert all(import_module(f"icelib.{old}") is import_module(f"icelib.{new}") for old, new in MOVED.items())
    with pytest.raises(ImportError):
        import_module("icelib.studies.nothing")


@pytest.mark.parametrize("path", ["balanced", "paper", "flow_band", "force_balance", "surface_relief"])
def test_released_flags_parse(path):
    flags = f"--path {path} --holdout 2020 --firn 20 --stiffness 0.4 --channel-width 1e4 --leave-out speed:2010-2012"
    options = build_parser().parse_args(f"calibrate t.csv {flags} --preset full --seed 1 --scheduler a --out o".split())
    assert (options.path, options.stiffness, options.leave_out) == (path, 0.4, [("speed", range(2010, 2013))])


def test_files_of_format_1_still_open():
    from icelib.neural import Network

    line = icelib.read_flowline(FIRST / "flowline.csv")
    assert line.equals(icelib.read_flowline(FIRST / "flowline.nc"))
    assert icelib.project(icelib.read_posterior(FIRST), 1).area_above_flotation.notnull().all()
    assert load_arrays(FIRST / "chunk.npz")[0].keys() == {"coefficients", "features", "failed"}
    assert Network.load(FIRST / "network.npz").bases[1].name == "friction"


@pytest.fixture
def old_run(tmp_path):
    folder = shutil.copytree(FIRST / "run", tmp_path / "run")
    sizes = Preset(**json.loads((folder / "settings.json").read_text())["preset"])
    return folder, icelib.read_flowline(folder / "flowline.csv"), {"holdout": 2020, "preset": sizes, "out": folder}


@pytest.mark.slow
def test_a_run_of_the_first_release_opens_and_projects_and_its_folder_is_left_as_it_is(old_run, tmp_path):
    folder, line, options = old_run
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match="another release"):
        icelib.calibrate(line, **options)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    result, then = icelib.read_posterior(folder), xr.load_dataset(folder / "projection_5yr.nc")
    np.testing.assert_allclose(icelib.project(result, 5).area_above_flotation, then.area_above_flotation, rtol=1e-5)
    assert "kriging" in set(icelib.score(result, line).method)
    assert cli.main(["results", str(folder), "--out", str(tmp_path / "results.md")]) == 0


def test_the_notebooks_pass_over_another_releases_experiment(tmp_path, monkeypatch):
    monkeypatch.setenv("ICELIB_RUNS", str(tmp_path))
    monkeypatch.setenv("ICELIB_PRESET", "smoke")
    folder = tmp_path / "osse-published-smoke"
    folder.mkdir()
    settings = {"study": "osse", "synthetic": True, "protocol": "published", "preset": asdict(PRESETS["smoke"])}
    (folder / "settings.json").write_text(json.dumps(settings | {"format_version": 1, "seed": 0}))
    with pytest.raises(ValueError, match="another release"):
        icelib.run_osse(preset="smoke", out=folder)
    assert osse_folder() != folder


@pytest.mark.slow
def test_files_of_format_2_open():
    from icelib.neural import Network

    assert (ROOT / "tests" / f"format_{FORMAT_VERSION}").is_dir()
    folder = ROOT / "tests" / "format_2"
    line = icelib.read_flowline(folder / "flowline.csv")
    assert line.surface.dims == ("distance",) and line.equals(icelib.read_flowline(folder / "flowline.nc"))
    assert icelib.project(icelib.read_posterior(folder), 1).area_above_flotation.notnull().all()
    assert icelib.as_glacier(icelib.read_posterior(folder / "inferred.nc")).members == 4
    assert Network.load(folder / "network.npz").architecture == "hinted"
    tailored = Network.load(folder / "tailored_network.npz")
    with np.load(folder / "tailored_case.npz") as case:
        np.testing.assert_allclose(tailored.predict(case["observations"]), case["output"], rtol=1e-2, atol=1e-2)


def test_a_projection_from_format_2_keeps_the_drag_that_it_fitted():
    from icelib.flowline.change.model import restored

    result = icelib.read_posterior(ROOT / "tests" / "format_2")
    lifted = result.assign(model_bed=result.model_bed + 3000)  # above the sea, where format 2 counted it as ice
    glacier = restored(lifted)[0].glacier
    thickness, height = glacier.thickness, glacier.weakening_height
    then = thickness + glacier.bed / glacier.density_ratio
    acting = glacier.friction * thickness / (thickness + height)
    np.testing.assert_allclose(acting, result.model_friction * then / (then + height), rtol=1e-4)


def test_files_of_format_3_open():
    folder = ROOT / "tests" / "format_3"
    line, bed = icelib.read_flowline(folder / "flowline.csv"), icelib.read_posterior(folder / "bed_map.nc")
    assert line.attrs["firn_air"] == 5 and json.loads(line.attrs["layers"])[0]["layer"] == "vx"
    assert icelib.infer(line, bed_map=bed, draws=4).attrs["passed_bed_map"]
    assert icelib.project(icelib.read_posterior(folder), 1).area_above_flotation.notnull().all()
    assert "No" in course.checks(icelib.read_posterior(folder)).Passed.values  # it has one snapshot


def test_files_of_format_4_open():
    from icelib.neural import Network

    folder = ROOT / "tests" / "format_4"
    line, bed = icelib.read_flowline(folder / "flowline.csv"), icelib.read_posterior(folder / "bed_map.nc")
    assert bed.mass_residual.notnull().any() and icelib.infer(line, bed_map=bed, draws=4).attrs["passed_bed_map"]
    result = icelib.read_posterior(folder)
    assert json.loads(result.attrs["settings"])["sliding"] == "coulomb"
    assert icelib.project(result, 1).area_above_flotation.notnull().all()
    assert [basis.name for basis in Network.load(folder / "network.npz").bases] == ["bed", "friction", "stiffness"]


@pytest.mark.filterwarnings("error:.*another problem")
def test_files_of_format_5_open():
    from icelib.neural import Network

    folder = ROOT / "tests" / "format_5"
    line, draws = icelib.read_flowline(folder / "flowline.csv"), icelib.read_posterior(folder)
    assert draws.coefficients.dims == ("member", "field", "function") and icelib.as_glacier(draws).members == 4
    assert "prior" in set(icelib.score(draws, line).method) and course.checks(draws).Passed.notna().all()
    network = Network.load(folder / "network.npz")
    network.check_suits(stream_problem())
    assert network.coupling.shape == (12, 12)
