"""What each release stored still opens."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from conftest import ROOT
from stream import stream_problem

import icelib
from icelib import course
from icelib.support.presets import Preset
from icelib.support.storage import FORMAT_VERSION, load_arrays

FIRST = ROOT / "tests" / "format_1"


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
    from icelib.tools.flowline.change.model import restored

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


def test_files_of_format_6_open():
    folder = ROOT / "tests" / "format_6"
    line, draws = icelib.read_flowline(folder / "flowline.csv"), icelib.read_posterior(folder)
    glacier = icelib.as_glacier(draws)
    assert glacier.sliding(np.array(1000.0), 0.01, 50.0, threshold=1000.0) == pytest.approx(0.01 * 500 ** (1 / 3))
    speed = icelib.simulate(glacier, 0).velocity[:, 0].interp(distance=line.distance)
    assert abs(speed / draws.modelled_speed - 1).max() < 0.01
    assert icelib.as_glacier(icelib.read_posterior(folder / "inferred.nc")).members == 4
    assert icelib.project(icelib.read_posterior(folder / "calibrated.nc"), 1).area_above_flotation.notnull().all()
