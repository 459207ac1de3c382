"""The bed map, against a dense Gaussian and a flow whose thickness is known exactly. All are synthetic."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from conftest import TINY, rms
from scipy import sparse, stats

import icelib
from icelib.cli import main
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.layer import Overrides
from icelib.tools.bedmap.checks import _scatter, ordinary_kriging
from icelib.tools.bedmap.field import PRIOR_MEDIANS, Field
from icelib.tools.bedmap.gaussian import Constraints, Gaussian, nested_dissection
from icelib.tools.bedmap.terrain import read_terrain

pytestmark = pytest.mark.slow

CELL, ORIGIN = 1000.0, -1500e3 - 300e3j
X, Y = np.meshgrid(CELL * np.arange(44), CELL * np.arange(30))
THICKNESS = 1000 * np.exp(0.15 * np.sin(X / 2500 + Y / 4000) + 0.1 * np.cos(X / 4100 - Y / 2300))
FLOWN = np.isin(X / CELL, [5, 22, 38])


def glacier():
    """Its flux is the curl of a stream function, so it conserves mass exactly, on lines that bend."""
    stream = 6e5 * (Y + 1500 * np.sin(X / 9e3))
    flux_x, flux_y = np.gradient(stream, CELL, axis=0), -np.gradient(stream, CELL, axis=1)
    fields = {"vx": flux_x / THICKNESS, "vy": flux_y / THICKNESS, "surface": 900 - 0.01 * X, "smb": 0 * X}
    errors = 1 + 0.01 * np.random.default_rng(0).standard_normal((2, *X.shape))
    fields |= {"vx": fields["vx"] * errors[0], "thkobs": np.where(FLOWN, THICKNESS * errors[1], np.nan)}
    axes = {"x": X[0] + ORIGIN.real, "y": Y[:, 0] + ORIGIN.imag}
    variables = {name: (("y", "x"), values) for name, values in fields.items()}
    return xr.Dataset(variables, axes, {"crs": "EPSG:3031", "synthetic": 1})


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("map") / "<b>glacier.nc"
    glacier().to_netcdf(path)
    return path


@pytest.fixture(scope="module")
def folder(source):
    """Made by the command, in a process that must not load Keras."""
    script = "import sys, icelib.cli; assert not icelib.cli.main() and not {'keras', 'tensorflow'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script, "map", source, "--out", source.parent / "run"], check=True)
    return source.parent / "run"


@pytest.fixture(scope="module")
def mapped(folder):
    return icelib.read_posterior(folder)


def random_rows(rng, count):
    cells = sparse.random_array((count, 30), density=0.2, rng=rng, format="csr")
    return Constraints(cells, rng.normal(size=(count, 3)), rng.normal(size=count))


def test_the_written_map_follows_the_cf_conventions(folder):
    with netCDF4.Dataset(folder / "posterior.nc") as file:
        assert file.Conventions.startswith("CF-") and "_FillValue" not in file["x"].ncattrs()
        assert file[file["bed"].grid_mapping].latitude_of_projection_origin == -90


def test_the_mean_and_the_draws_are_those_of_the_dense_solution(source):
    terrain, _ = read_terrain(LayerSet({"surface": source}, Overrides()), None, CELL, True)
    field = replace(Field.of(terrain), inside=(X < 12e3) & (Y < 10e3))
    posterior = field.posterior(PRIOR_MEDIANS)
    design = np.hstack([posterior.cells.toarray(), posterior.weights])
    covariance = np.linalg.inv(design.T @ design)
    mean = covariance @ design.T @ posterior.target
    np.testing.assert_allclose(np.concatenate(posterior.solve(posterior.target)), mean, atol=1e-6)
    draws = np.vstack(posterior.draws(np.random.default_rng(0).spawn(4000)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert np.abs(white @ white.T / 4000 - np.eye(len(mean))).max() < 0.1


def test_nested_dissection_orders_each_cell_once_and_keeps_the_factor_sparse(source):
    ragged = np.argwhere(np.random.default_rng(0).random((40, 70)) < 0.3)
    assert sorted(nested_dissection(ragged)) == list(range(len(ragged)))
    terrain, _ = read_terrain(LayerSet({"surface": source}, Overrides()), None, CELL, True)
    field = Field.of(terrain)
    by_rows = Gaussian(field.prior(PRIOR_MEDIANS), np.arange(field.inside.sum()))
    assert field.posterior(PRIOR_MEDIANS).factor.lower_upper.nnz < 0.6 * by_rows.factor.lower_upper.nnz


def test_the_cost_is_the_dense_probability_of_the_data():
    rng = np.random.default_rng(0)
    prior, data = random_rows(rng, 80), random_rows(rng, 7)
    before, seen = (np.hstack([rows.cells.toarray(), rows.weights]) for rows in (prior, data))
    covariance = np.linalg.inv(before.T @ before)
    law = stats.multivariate_normal(seen @ covariance @ before.T @ prior.target, seen @ covariance @ seen.T + np.eye(7))
    cost = Gaussian([prior, data]).cost() - Gaussian([prior]).cost()
    assert cost + 3.5 * np.log(2 * np.pi) == pytest.approx(-law.logpdf(data.target))


def test_it_recovers_a_known_thickness_that_kriging_cannot(mapped):
    error = rms(mapped.thickness.mean("member") - THICKNESS)
    plain = ordinary_kriging(np.argwhere(FLOWN), THICKNESS[FLOWN], np.argwhere(X >= 0)).reshape(X.shape)
    assert error < 15 and error < rms(plain - THICKNESS) / 5
    low, high = mapped.thickness.quantile([0.025, 0.975], "member").values
    assert np.mean((low < THICKNESS) & (high > THICKNESS)) > 0.8
    assert mapped.attrs["test_rmse"] < mapped.attrs["kriging_rmse"] and not mapped.attrs["warning"]
    np.testing.assert_allclose(mapped.bed + mapped.thickness, mapped.surface.broadcast_like(mapped.bed), atol=0.01)


def test_the_volumes(mapped, folder):
    table = pd.read_csv(folder / "volumes.csv", index_col=0)
    true = THICKNESS.sum() * CELL**2 / 1e9 / 0.987**2  # the map's scale at 76° south
    assert table.mean_km3["volume"] == pytest.approx(true, rel=0.01) and table.synthetic.all()
    depth = (THICKNESS - mapped.surface.values).clip(0)
    above = (THICKNESS - depth * 1027 / 917).sum() / THICKNESS.sum()
    assert table.mean_km3["volume_above_flotation"] / table.mean_km3["volume"] == pytest.approx(above, rel=0.01)


def test_the_geotiffs_are_in_place_and_the_report_keeps_text_as_text(mapped, folder):
    place = (ORIGIN.real + 30e3, ORIGIN.imag + 4e3)
    with rasterio.open(folder / "bed_mean.tif") as file:
        assert file.crs.to_epsg() == 3031 and file.transform.e < 0
        assert next(file.sample([place]))[0] == pytest.approx(mapped.bed[:, 4, 30].mean().item(), abs=0.01)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 4 and "(synthetic)" in page and "&lt;b&gt;glacier" in page


def test_the_reports_area_and_volumes_are_those_of_its_files(mapped, folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    area, volume, summed = map(float, re.search(r"<p>(\S+) km².*?hold (\S+) km³.*?add up to (\S+) km³", page).groups())
    assert volume == pytest.approx(pd.read_csv(folder / "volumes.csv").mean_km3[0], rel=1e-3)
    with rasterio.open(folder / "thickness_mean.tif") as file:
        thickness = file.read(1)
    assert summed == pytest.approx(np.nansum(thickness) * CELL**2 / 1e9, rel=1e-3)
    assert 1e3 * volume / area == pytest.approx(np.nanmean(thickness), rel=2e-3)
    assert f"±{json.loads((folder / 'checks.json').read_text())['test_scatter']:.0f} m" in page


@pytest.mark.parametrize(("ours", "said"), [(60, "Yes"), (80, "Cannot tell"), (125, "Cannot tell"), (140, "No")])
def test_a_gap_to_kriging_within_its_scatter_cannot_be_judged(mapped, ours, said):
    other = mapped.assign_attrs(test_rmse=ours, kriging_rmse=100, test_scatter=30)
    assert icelib.course.checks(other).Passed["Does it beat kriging?"] == said


@pytest.mark.parametrize(("untested", "said"), [(0.3, ["Yes", "No"]), (0.7, ["Cannot tell", "Cannot tell"])])
def test_a_test_that_misses_most_of_the_map_favours_neither_side(mapped, untested, said):
    mapped = mapped.assign_attrs(kriging_rmse=100, test_scatter=10, untested_share=untested)
    checks = [icelib.course.checks(mapped.assign_attrs(test_rmse=ours)) for ours in (50, 200)]
    assert [each.Passed["Does it beat kriging?"] for each in checks] == said


@pytest.mark.parametrize(("errors", "is_steady"), [([20, 21, 19, 20, 22, 20], True), ([9, 9, 9, 9, 9, 60], False)])
def test_a_gap_that_one_fold_makes_is_within_the_scatter(errors, is_steady):
    tested = pd.DataFrame({"map": np.square(errors), "by_bed": 100.0, "distance": 1.0, "fold": range(6)})
    gap = np.sqrt(tested["map"].mean()) - 10
    assert (gap > _scatter(tested, np.array([2.0]), np.ones(1), "by_bed")) == is_steady


def test_two_folds_are_less_sure_than_six():
    errors = np.array([20.0, 24.0] * 3)
    tested = pd.DataFrame({"map": errors**2, "by_bed": 100.0, "distance": 1.0, "fold": range(6)})
    for folds, quantile in ((6, 2.015), (2, 6.314)):  # from a table of Student's t
        expected = quantile * errors[:folds].std(ddof=1) / np.sqrt(folds)
        assert _scatter(tested[:folds], np.array([2.0]), np.ones(1), "by_bed") == pytest.approx(expected, rel=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("fault", ["pick", "velocity"])
def test_wrong_data_do_not_wreck_their_surroundings(fault, tmp_path):
    data = glacier()
    if fault == "pick":
        data.thkobs[15, 22] += 500
    else:
        data.vx[14:17, 12:15] *= 0.4
    data.to_netcdf(tmp_path / "glacier.nc")
    result = icelib.map_bed(tmp_path / "glacier.nc", draws=2)
    assert rms((result.thickness.mean("member") - THICKNESS)[11:20]) < 25
    assert np.argwhere(result.suspect_bed[11:20].notnull().values).tolist() == [[4, 22]] * (fault == "pick")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--spacing", "20"], "too many cells.*--spacing"),
        (["--draws", "100000"], "too many to hold.*--draws"),
        (["--bounds", "-1497000,-300000,-1492000,-290000"], "too little radar"),
    ],
)
def test_what_cannot_be_mapped_is_refused_by_name(source, tmp_path, capsys, flags, message):
    assert main(["map", str(source), *flags, "--out", str(tmp_path / "run")]) == 1
    assert pd.Series(capsys.readouterr().err).str.contains(message).item() and not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_flowline_takes_each_bed_from_the_map_and_no_pick_twice(source, mapped, folder):
    line = icelib.build_flowline((ORIGIN.real + 1e3, ORIGIN.imag + 15e3), surface=source, spacing=400, length=40e3)
    result = icelib.infer(line, bed_map=folder, draws=20)
    along = mapped.bed[:20].interp(x=line.x, y=line.y).values
    assert rms(result.bed.values - along) < rms(along - along.mean(axis=0)) / 2
    assert result.attrs["speed_misfit"] < 0.1 and result.attrs["passed_bed_map"]
    moved = icelib.infer(line.assign(bed=line.bed + 100), bed_map=mapped, draws=20)
    xr.testing.assert_allclose(moved.bed, result.bed)
    assert rms(icelib.calibrate(line, bed_map=mapped, preset=TINY).bed[:20] - result.bed) < 5
    with pytest.raises(ValueError, match="does not cross the bed map"):
        icelib.infer(line.assign_coords(y=line.y + 1e5), bed_map=mapped)
