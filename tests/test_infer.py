"""The shipped network, its world, and `infer`."""

import shutil

import numpy as np
import pandas as pd
import pyogrio
import pytest
import xarray as xr
from conftest import ROOT, field_table, real_file, rms

import icelib
from icelib import course
from icelib.cli import main
from icelib.datasets.twins import changing_truth, observed_table, world_flowlines
from icelib.ssa.solver import Numerics, integrate
from icelib.ssa.spinup import at_rate
from icelib.support.profiles import Interpolator
from icelib.support.units import DENSITY_RATIO
from icelib.tools.flowline.scoring import bed_baselines
from icelib.tools.flowline.state import at_speed
from icelib.tools.pretrained.network import Posterior, draw_logarithms
from icelib.tools.pretrained.training import pretrain
from icelib.tools.pretrained.world import simulate_glaciers


@pytest.fixture(scope="module")
def shelved():
    return observed_table(changing_truth(1, 241, 2020), 1, shelf=True)


@pytest.fixture(scope="module")
def inferred(shelved):
    return icelib.infer(shelved, draws=200)


def grounded(result, line):
    return icelib.score(result, line).query("region == 'grounded'").set_index(["method", "quantity", "metric"]).value


@pytest.mark.slow
def test_on_a_twin_it_beats_the_baselines_and_covers_the_truth(inferred, shelved):
    scores = grounded(inferred, shelved)
    assert all(scores["npi", "bed", "rmse"] < scores[name, "bed", "rmse"] for name in ("bed_interpolation", "kriging"))
    assert all(scores["npi", name, "coverage95"] > 0.8 for name in ("bed", "friction", "basal_stress"))
    assert all({"units", "long_name"} <= variable.attrs.keys() for variable in inferred.variables.values())


def test_draws_are_possible_glaciers(inferred, shelved):
    surface, afloat = shelved.surface.mean("year"), ~inferred.grounded
    assert (inferred.bed < surface).all() and (inferred.friction > 0).all()
    excess = inferred.bed + DENSITY_RATIO * inferred.thickness
    assert (excess.where(inferred.grounded, 1) > 0).all() and (excess[:, afloat][:, 2:] < 0).all()
    assert (inferred.basal_stress[:, afloat][:, 2:] == 0).all()
    assert rms(((1 - DENSITY_RATIO) * inferred.thickness - surface)[:, afloat][:, 10:]) < 2
    assert abs(inferred.bed.mean("member").diff("distance")).max() < 150
    errors = (inferred.bed - inferred.bed.mean("member"))[:, inferred.grounded].values
    assert np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1] > 0.6


def test_draws_put_back_into_the_solver_give_the_observed_speed(inferred, shelved):
    speeds = icelib.simulate(icelib.as_glacier(inferred.isel(member=slice(32))), 0).velocity[:, 0]
    misfit = abs(speeds / shelved.speed.mean("year").interp(distance=speeds.distance) - 1)
    assert misfit.median() < 0.05 and misfit[:, -20:].median() < 0.05


@pytest.mark.parametrize(("factor", "softening"), [(1.03, 1.0), (2.0, 2 ** (-1 / 3))])
def test_a_draws_friction_moves_only_for_a_speed_beyond_its_error(factor, softening):
    distance = np.linspace(0, 200e3, 201)
    slab = icelib.Glacier(distance, 3000 - 0.01 * distance, np.full((1, 201), 500.0), friction=0.008, buttressing=1.0)
    speed = integrate(slab, 0, Numerics()).velocity[0, 0]
    fitted, _ = at_speed(slab, 200, factor * speed)
    assert fitted.friction[0, 100] == pytest.approx(0.008 * softening, rel=0.02 * (factor - 1))


def test_balancing_gives_every_member_the_asked_rate(inferred):
    glacier = icelib.as_glacier(inferred.isel(member=slice(4)))
    numerics, asked = Numerics(precision="float64"), np.linspace(-0.2, -2, len(glacier.distance))
    glacier = at_rate(glacier.replace(velocity=integrate(glacier, 0, numerics).velocity[:, 0]), asked)
    history = integrate(glacier, 1, numerics, interval=1e-3)
    assert np.abs((history.thickness[:, 1] - history.thickness[:, 0]) / 1e-3 - asked)[:, 1:].max() < 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_fewer_picks_widen_the_intervals(shelved):
    order = shelved.bed.notnull().cumsum()
    lines = [shelved.assign(bed=shelved.bed.where(kept)) for kept in (order > 0, order % 5 == 0, order < 0)]
    results = [icelib.infer(line, draws=100) for line in lines]
    spreads = [result.bed.std("member").where(result.grounded).mean() for result in results]
    assert 1.3 * spreads[0] < spreads[1] < spreads[2] / 1.5
    assert grounded(results[2], shelved)["npi", "bed", "coverage95"] > 0.8


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_it_is_calibrated_on_unseen_simulations():
    coverage = [
        grounded(icelib.infer(line, draws=60, screen=False), line)["npi", :, "coverage95"]
        for line in world_flowlines(16, nodes=64, seed=3)
        if line.surface.count() >= 5  # a few simulated tables have almost none, and are refused
    ]
    assert pd.DataFrame(coverage).mean()[["bed", "friction", "basal_stress"]].between(0.88, 0.99).all()


@pytest.mark.slow
def test_a_seed_fixes_the_draws_and_the_reference_is_never_read(inferred, shelved):
    again = icelib.infer(shelved.assign(bed_reference=shelved.bed_reference + 300), draws=3)
    xr.testing.assert_allclose(again.bed, inferred.bed[:3], atol=0.01)
    assert not np.allclose(icelib.infer(shelved, draws=3, seed=1).bed, again.bed, atol=1)


def test_a_line_outside_the_training_is_named():
    line = field_table("valley")
    with pytest.warns(UserWarning, match=r"median speed \(m/yr\) is .* outside"):
        icelib.infer(line.assign(speed=line.speed / 40), draws=2)


def test_baselines_are_exact_where_their_assumptions_hold_and_picks_are_not_scored():
    distance = np.linspace(0, 50e3, 51)
    thickness, width = 1000 + 200 * np.sin(distance / 4e3), np.exp(-distance / 80e3)
    bed, picked = 2000 - 0.01 * distance - thickness, np.arange(51) % 10 == 0
    columns = {"bed_picks": np.where(picked, bed, np.nan), "observed_width": width, "grounded": distance >= 0}
    result = xr.Dataset({name: ("distance", values) for name, values in columns.items()}, {"distance": distance})
    for name, values in {"surface": bed + thickness, "speed": 1e5 / (width * thickness)}.items():
        result[f"observed_{name}"] = (("year", "distance"), values[None])
    assert bed_baselines(result)["flux_interpolation"] == pytest.approx(bed)
    result["bed"] = (("member", "distance"), np.where(picked, bed, bed + 10)[None])
    scores = grounded(result, xr.Dataset({"bed_reference": ("distance", bed)}))
    assert scores["npi", "bed", "rmse"] == pytest.approx(10)


def test_joining_is_numpys_interpolation():
    rng = np.random.default_rng(0)
    values, marked = rng.normal(size=(5, 30)), rng.random((5, 30)) < 0.2
    expected = [np.interp(range(30), np.flatnonzero(row), line[row]) for line, row in zip(values, marked, strict=True)]
    assert Interpolator(marked)(values) == pytest.approx(np.array(expected))
    assert np.einsum("lij,lj->li", Interpolator(marked).matrix(), values) == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.slow
def test_the_chain_draws_what_the_loss_rewards(monkeypatch):
    from icelib.tools.pretrained.network import OUTPUTS, posterior_of
    from icelib.tools.pretrained.training import LOSS_WEIGHTS, loss

    rng = np.random.default_rng(0)
    output = np.tile(0.1 * rng.normal(size=OUTPUTS + 1), (1, 80, 1)).astype("f4")
    output[..., 9:11] = 0.45  # the surprise that leaves the scores with about unit variance
    posterior = Posterior(*(np.asarray(part)[0] for part in posterior_of(output)))
    drawn = draw_logarithms(posterior, rng.normal(size=(2, 400, 80)))
    targets = np.concatenate([drawn.transpose(1, 2, 0), np.full((400, 80, 1), -1.0)], axis=-1).astype("f4")

    def cost(index, step):
        return np.mean(loss(targets, np.tile(output + step * np.eye(OUTPUTS + 1, dtype="f4")[index], (400, 1, 1))))

    for index in (11, 16, 26, 3, 4, 7):  # each field's memory and their coupling; then both spreads, and a skew
        monkeypatch.setitem(LOSS_WEIGHTS, "chain", float(index > 10))  # the chain's gradient never reaches the margins
        assert cost(index, 0) < min(cost(index, -0.25), cost(index, 0.25)), index


def test_the_worlds_glaciers_conserve_mass_and_are_grounded():
    glaciers = simulate_glaciers(np.random.default_rng(4), 100)
    assert len(glaciers.surface) > 16 and (glaciers.surface > (1 - DENSITY_RATIO) * glaciers.thickness).all()
    flux = glaciers.width * glaciers.speed * glaciers.thickness
    gained = np.cumsum(glaciers.width * glaciers.balance * glaciers.spacing, axis=1)
    # The surface moves up to a quarter faster than the mean, where the ice shears.
    assert np.median(np.abs((flux[:, :1] + gained - gained[:, :1]) / flux - 1)) < 0.05


@pytest.mark.slow
def test_the_shipped_weights_are_small_and_pretraining_remakes_such_a_file(tmp_path, shelved):
    assert (ROOT / "icelib" / "tools" / "pretrained" / "weights.npz").stat().st_size < 2e6
    assert main(["pretrain", "--preset", "smoke", "--out", str(tmp_path)]) == 0
    with pytest.warns(UserWarning, match="outside"):
        assert icelib.infer(shelved, draws=2, weights=tmp_path).bed.notnull().all()
    shutil.rmtree(tmp_path / "bank")
    assert pretrain(tmp_path, preset="smoke") == tmp_path / "weights.npz" and not (tmp_path / "bank").exists()


@pytest.mark.slow
def test_the_command_leaves_a_summary_a_map_and_a_report(shelved, tmp_path):
    line = shelved.assign_coords(x=shelved.distance - 1500e3, y=0 * shelved.distance - 400e3)
    icelib.write_flowline(line, tmp_path / "line.csv")
    assert (
        main(
            ["infer", str(tmp_path / "line.csv"), "--crs", "EPSG:3031", "--draws", "50", "--out", str(tmp_path / "run")]
        )
        == 0
    )
    result, summary = icelib.read_posterior(tmp_path / "run"), pd.read_csv(tmp_path / "run" / "summary.csv")
    assert summary.bed_mean.values == pytest.approx(result.bed.mean("member").values, abs=0.01)
    assert (summary.bed_low < summary.bed_high).all() and summary.synthetic.all()
    layer = pyogrio.read_info(tmp_path / "run" / "summary.gpkg")
    assert (layer["crs"], layer["features"]) == ("EPSG:3031", len(summary))
    assert "data:image/png" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_on_real_radar_it_beats_joined_picks_with_no_cliff_at_the_grounding_line():
    line = icelib.read_flowline(real_file("glaciers/tables/pine_island_central.csv"))
    result = icelib.infer(line, draws=100)
    scores = grounded(result, line)
    assert scores["npi", "bed", "rmse"] < 0.8 * scores["bed_interpolation", "bed", "rmse"]
    assert abs(result.bed.mean("member").diff("distance")).max() < 60
    assert course.checks(result).Why.str.contains("km the bed is held at flotation").any()  # its mask is older
