"""A result tests itself, says so once, and holds no run that failed. All glaciers are synthetic unless they skip."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from conftest import ROOT, field_table, real_file, rms

import icelib
from icelib import course
from icelib.osse.comparison import Tally, diagnostics
from icelib.problem.observations import SPEED
from icelib.ssa import kernel
from icelib.tools.flowline import state as flowline_state
from icelib.tools.flowline.change.model import above_flotation, effective_friction
from icelib.tools.flowline.cleaning import training_data
from icelib.tools.flowline.observations import Survey

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def line():
    example = icelib.datasets.example_flowline()
    return example.sel(distance=slice(example.distance[example.grounded > 0][-1]))


def picked(line, every, bed=None):
    return line.assign(bed=(line.bed_reference if bed is None else bed).where(np.arange(len(line.bed)) % every == 4))


@pytest.mark.slow
def test_the_error_on_its_own_picks_is_what_leaving_each_out_gives(line):
    sparse = picked(line, 50)
    rows, misses, joined = np.flatnonzero(sparse.bed.notnull()), [], []
    for row in rows:
        others = sparse.assign(bed=sparse.bed.where(sparse.distance != sparse.distance[row]))
        misses.append(icelib.infer(others, draws=100).bed[:, row].median() - sparse.bed[row])
        known = others.bed.dropna("distance")
        joined.append(np.interp(sparse.distance[row], known.distance, known) - sparse.bed[row])
    facts = icelib.infer(sparse, draws=2).attrs
    assert facts["picks_rmse"] == pytest.approx(rms(misses), rel=0.25)
    assert facts["joined_rmse"] == pytest.approx(rms(joined), rel=0.05)


@pytest.mark.slow
def test_picks_that_the_surface_cannot_foretell_widen_the_draws(line):
    unfelt = line.bed_reference + np.random.default_rng(0).normal(0, 120, len(line.bed))
    plain, rough = (icelib.infer(picked(line, 16, bed), draws=100) for bed in (None, unfelt))
    assert rough.attrs["widening"] > 1.5 * plain.attrs["widening"]
    low, high = rough.bed.quantile([0.025, 0.975], "member").values
    assert np.mean((low < unfelt) & (unfelt < high)) > 0.8


@pytest.mark.slow
def test_one_list_of_checks_gives_the_warning_the_attributes_and_the_files(line, tmp_path):
    flat = picked(line, 30, 0 * line.bed_reference - 900)  # which joining predicts exactly
    with pytest.warns(UserWarning, match="Joining the picks does better"):
        result = icelib.infer(flat, draws=40, out=tmp_path)
    checks = json.loads((tmp_path / "checks.json").read_text())["checks"]
    failed = [check["sentence"] for check in checks if not check["passed"]]
    assert failed == result.attrs["warning"].splitlines() == course.checks(result).query("Passed == 'No'").Why.tolist()
    assert all(result.attrs[f"passed_{check['name']}"] == check["passed"] for check in checks)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("typically known to") < page.index("Joining the picks does better") < page.index("<img")


@pytest.mark.slow
def test_a_wrong_pick_is_named_and_weighed_down_and_a_trough_stays(line):
    sound = picked(line, 12)
    wrong = sound.assign(bed=sound.bed - 500 * (sound.distance == 98e3))
    with pytest.warns(UserWarning, match="The pick at 98.0 km is far from"):
        result = icelib.infer(wrong, draws=100)
    assert abs(result.bed.mean("member") - line.bed_reference).max() < 150
    trough = line.bed_reference - 500 * np.exp(-(((line.distance - 98e3) / 7e3) ** 2))
    result = icelib.infer(picked(line, 12, trough), draws=100)
    assert result.attrs["passed_suspect_picks"]
    assert abs(result.bed.mean("member") - trough).sel(distance=98e3) < 100


@pytest.mark.parametrize("count", [0, 1])
def test_with_under_two_picks_it_says_that_the_depth_rests_on_the_prior(line, count):
    with pytest.warns(UserWarning, match="depth rests on the prior"):
        icelib.infer(line.assign(bed=line.bed.where(line.bed.notnull().cumsum() <= count)), draws=2)


@pytest.mark.slow
def test_helheim_with_no_picks_or_with_a_wrong_one():
    helheim = icelib.read_flowline(next(real_file("glaciers/tables").glob("helheim*.csv")))

    def scores(bed):
        table = icelib.score(icelib.infer(helheim.assign(bed=bed), draws=200), helheim)
        return table.query("method == 'npi' and region == 'grounded'").set_index("metric").value

    assert scores(helheim.bed * np.nan).coverage95 > 0.7
    middle = helheim.bed.notnull().cumsum() == helheim.bed.count() // 2 + 1
    assert scores(helheim.bed - 500 * middle).rmse < 2 * scores(helheim.bed).rmse


def test_a_speed_up_with_patchy_early_years_leaves_no_step():
    table = field_table("tidewater")
    table["speed"] = table.speed.mean("year") * 1.03 ** (table.year - 2015)
    patchy = table.assign(speed=table.speed.where((table.year > 2017) | (table.distance > 30e3)).T)
    whole, gappy = (
        Survey.of(training_data(data.transpose("year", ...), None, 0.0, None), 201).row_means[SPEED]
        for data in (table, patchy)
    )
    assert gappy == pytest.approx(whole, rel=0.002)  # a plain mean is 4 % too fast


@pytest.mark.slow
def test_other_weights_are_recorded_and_do_not_write_over_a_run(line, tmp_path):
    weights = shutil.copy(ROOT / "icelib" / "tools" / "pretrained" / "weights.npz", tmp_path)
    with open(weights, "ab") as file:
        file.write(b" ")
    shipped = icelib.infer(line, draws=2, out=tmp_path / "run")
    with pytest.raises(ValueError, match="other settings: weights"):
        icelib.infer(line, draws=2, weights=weights, out=tmp_path / "run")
    assert icelib.infer(line, draws=2, weights=weights).attrs["weights"] != shipped.attrs["weights"]


@pytest.fixture
def third_member_fails(monkeypatch):
    solve = flowline_state.integrate

    def failing(glacier, *arguments):
        history = solve(glacier, *arguments)
        history.report[2, kernel.STATUS], history.velocity[2] = 1, np.nan
        return history

    monkeypatch.setattr(flowline_state, "integrate", failing)


@pytest.mark.slow
def test_a_member_whose_balance_fails_is_counted_and_left_out(line, request):
    sound = icelib.infer(line, draws=6)
    request.getfixturevalue("third_member_fails")
    result = icelib.infer(line, draws=6)
    assert result.attrs["failed_balance"] == 1 and not result.attrs["passed_failed"]
    xr.testing.assert_allclose(result.bed, sound.bed[[0, 1, 3, 4, 5]])


def test_a_bed_above_the_sea_adds_nothing_to_the_height_above_flotation():
    glacier = icelib.Glacier(np.arange(5.0), bed=2000.0, thickness=100.0, friction=0.03, weakening_height=50.0)
    assert above_flotation(glacier) == pytest.approx(100)
    assert effective_friction(glacier) == pytest.approx(0.02)


def test_uniform_ranks_give_a_flat_histogram():
    draws = np.tile(np.arange(200.0)[:, None], 200)
    variables = {"bed": np.arange(200.0) - 0.5, "friction": np.arange(200.0) - 0.5, "grounded": np.ones(200, bool)}
    truth = xr.Dataset({name: ("distance", values) for name, values in variables.items()})
    tally = Tally.of(["npi"], {0: truth}, lambda *_: {"bed": draws, "friction": draws})
    assert (diagnostics(tally.by_node, np.arange(200.0), 0.0).ranks == 10).all()
