"""What must hold for any glacier, and what happens when a run goes wrong."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT, rms
from hypothesis import given, settings
from hypothesis import strategies as st

from icelib import Glacier, simulate, spin_up
from icelib.osse.problem import steady_glacier, synthetic_glacier
from icelib.problem.priors import correlated_noise
from icelib.scores import grounding_line
from icelib.ssa.exact import van_der_veen_shelf
from icelib.ssa.solver import Numerics, integrate

seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)
seeds, rules = st.integers(0, 10**6), st.sampled_from(["node", "subgrid"])


def perturbed(seed, members, **changes):
    rng, steady = np.random.default_rng(seed), steady_glacier(201)
    bed, friction, width = (correlated_noise(rng, (members, 201), 4e3, 20e3).astype(float) for _ in range(3))
    fields = {"bed": steady.bed + 60 * bed, "friction": 0.02 * np.exp(0.6 * friction), "width": np.exp(0.1 * width)}
    return steady.replace(stiffness=0.3, **fields | changes)


@seeded
@given(seeds, rules, st.sampled_from([0.0, 40.0]), st.sampled_from([0.0, 100.0]))
@pytest.mark.slow
def test_the_budget_of_mass_closes_to_rounding(seed, rule, inflow, melt):
    glacier = perturbed(seed, 3, inflow_speed=inflow, basal_melt=melt)
    run = simulate(glacier, 6, grounding_line=rule, precision="float64", save_every=2)
    area = (run.thickness.values * glacier.width[:, None])[..., 1:].sum(axis=-1) * glacier.spacing
    gain = run.boundary_gain + run.balance_gain + run.withheld_loss
    assert np.abs(np.diff(area) - gain.values[:, 1:]).max() < 1e-13 * area.max()
    assert (run.withheld_loss.sum("year") > 0).all() == (melt > 0)


def test_ice_that_has_melted_away_withholds_the_rest_of_the_loss():
    level = Glacier(np.linspace(0, 50e3, 11), bed=0.0, thickness=11.0, accumulation=-4.0, buttressing=1.0)
    run = simulate(level, 5, save_every=5)
    assert run.balance_gain[1] == pytest.approx(-20 * 50e3)
    assert run.withheld_loss[1] == pytest.approx(10 * 50e3, rel=1e-3)


def test_no_ice_crosses_a_divide_or_comes_back_over_the_front():
    distance = np.linspace(0, 60e3, 13)
    uphill = Glacier(distance, bed=0.01 * distance, thickness=800.0, accumulation=0.0, buttressing=1.0)
    run = simulate(uphill, 20, precision="float64")
    assert (run.velocity[0, 1:] < -10).all() and not run.boundary_gain.any()
    assert run.thickness[-1, 1:].sum() == pytest.approx(800 * 12, rel=1e-12)


def test_small_rates_add_up_in_single_precision():
    distance = np.linspace(0, 100e3, 51)
    level = Glacier(distance, bed=0.0, thickness=3000.0, accumulation=0.01, buttressing=1.0)
    assert simulate(level, 20, time_step=1 / 365).thickness[-1, 20] - 3000 == pytest.approx(0.2, abs=1e-3)
    run = simulate(sliding_slab(inflow_trend=0.01, inflow_speedup=1e-5), 20, time_step=1 / 365).isel(distance=0)
    assert run.thickness[-1] - 1500 == pytest.approx(0.2, abs=1e-3)
    assert run.velocity[-1] / 150 - 1 == pytest.approx(2e-4, rel=0.01)


def test_boundary_gain_is_the_flux_through_the_front():
    run = simulate(steady_glacier(201), 1, precision="float64")
    assert run.boundary_gain[1] == pytest.approx(-(run.thickness * run.velocity).values[:, -1].mean(), rel=1e-4)


def test_melt_acts_only_under_floating_ice():
    steady = steady_glacier(201)
    plain, melted = (simulate(steady.replace(basal_melt=melt), 1).isel(year=1) for melt in (0.0, 2.0))
    loss = (plain.thickness - melted.thickness).values
    assert loss[:90] == pytest.approx(0, abs=0.01)
    assert loss[130:] == pytest.approx(2, abs=0.1)


@seeded
@given(seeds, st.floats(0, 300))
@pytest.mark.slow
def test_thickness_stays_positive(seed, melt):
    run = simulate(perturbed(seed, 3, basal_melt=melt, accumulation=-1.0), 10)
    assert not run.failed.any()
    assert run.thickness.min() >= 1


@seeded
@given(seeds, rules, st.integers(0, 39))
def test_a_member_alone_equals_that_member_in_a_batch(seed, rule, member):
    batch = perturbed(seed, 40)
    alone = batch.replace(bed=batch.bed[member], friction=batch.friction[member], width=batch.width[member])
    options = {"grounding_line": rule, "time_step": 0.5}  # long enough that members need different sub-steps
    together, single = simulate(batch, 3, **options), simulate(alone, 3, **options)
    assert together.substepped.any()
    assert together.isel(member=member).identical(single)


@seeded
@given(seeds)
def test_single_precision_follows_double(seed):
    single, double = (simulate(perturbed(seed, 2), 20, precision=name) for name in ("float32", "float64"))
    assert np.abs(single.thickness - double.thickness).max() < 0.5
    assert rms(single.velocity - double.velocity) < 1e-3 * rms(double.velocity)


def test_ice_flowing_inland_is_upwinded_too():
    distance = np.linspace(0, 200e3, 201)
    dome = 300 + 1200 * np.exp(-(((distance - 100e3) / 20e3) ** 2))
    run = simulate(Glacier(distance, 100.0, dome, accumulation=0.0), 10, precision="float64").isel(year=-1)
    assert run.velocity[85] < -100
    assert run.thickness[50:100].values == pytest.approx(run.thickness[101:151].values[::-1], abs=0.5)


def test_a_member_past_the_stability_limit_is_substepped():
    glacier = perturbed(0, 1, friction=0.002)
    long, short = (simulate(glacier, 4, time_step=step) for step in (1.0, 0.002))
    assert long.velocity.max() > 3 * glacier.spacing
    assert long.substepped.all() and not simulate(steady_glacier(201), 4).substepped
    assert np.abs(long.thickness - short.thickness).max() < 0.02 * np.abs(short.thickness - glacier.thickness).max()


def test_a_failed_member_is_flagged_and_spoils_no_other():
    steady = steady_glacier(201)
    with pytest.warns(RuntimeWarning, match="1 of 2 members failed.*shortest time step"):
        run = simulate(steady.replace(stiffness=np.array([[0.4], [0.002]])), 2)
    assert run.failed.values.tolist() == [False, True]
    assert run.thickness[1].isnull().all() and run.surface[1].isnull().all()
    assert (run.thickness[0] == simulate(steady, 2).thickness).all()


def test_an_unconverged_solve_reports_its_residual():
    with pytest.warns(RuntimeWarning, match=r"did not converge \(residual \d"):
        run = simulate(steady_glacier(201).replace(velocity=1.0), 1, iterations=3)
    assert run.failed and run.residual > 1e-4


def test_subgrid_grounding_line_responds_to_softer_ice():
    steady = steady_glacier(801)
    run = simulate(steady.replace(stiffness=0.3), 20)
    assert (np.diff(grounding_line(run.thickness.values, steady.bed, steady.distance, steady.density_ratio)) < 0).all()


@pytest.mark.slow
def test_spin_up_settles_or_says_why_on_random_beds():
    settled = 0
    for seed in range(32):
        try:
            steady = spin_up(synthetic_glacier(201, seed))
        except RuntimeError as error:
            assert "afloat" in str(error) or "No steady state" in str(error)
        else:
            assert abs(simulate(steady, 1, precision="float64").thickness.diff("year")).max() < 0.06
            settled += 1
    assert settled >= 16


@pytest.mark.parametrize("snow", [0.01, 0.04, 2.0])
def test_a_spun_up_glacier_carries_off_its_snow_and_is_steady_under_the_fields_that_it_has(snow):
    distance = np.linspace(0, 100e3, 26)
    steady = spin_up(Glacier(distance, bed=0.0, thickness=100.0, accumulation=snow, friction_trend=-0.01))
    assert steady.velocity[-1] * steady.thickness[-1] == pytest.approx(snow * distance[-1], rel=0.02)
    assert steady.friction_trend == -0.01 and steady.friction == 0.02
    run = simulate(steady.replace(friction_trend=0.0), 1, precision="float64")
    assert np.abs(run.thickness.diff("year")).max() < 0.03 * snow


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"distance": [0, 2, 1, 3]}, "must increase"),
        ({"distance": [0, 1, 2, 10]}, "evenly spaced"),
        ({"distance": [0, 1.02, 2, 3]}, "evenly spaced"),
        ({"bed": [0, np.nan, 0, 0]}, "bed has missing"),
        ({"thickness": -1}, "thickness must be positive"),
        ({"friction": np.ones(3)}, "friction has shape"),
        ({"friction": np.ones((2, 4)), "bed": np.ones((3, 4))}, "one number of members"),
        ({"ice_density": 1100}, "below water_density"),
    ],
)
def test_a_bad_glacier_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Glacier(**{"distance": [0, 1, 2, 3], "bed": 0, "thickness": 100} | changes)


@pytest.mark.slow
def test_kernel_is_cached_from_an_unwritable_install_and_agrees_without_wide_vectors(tmp_path):
    shutil.copytree(ROOT / "icelib", tmp_path / "icelib", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "icelib" / "ssa" / "__pycache__").touch()  # a file in the cache's place stops even root
    script = (
        "import sys, numpy, icelib; from icelib.ssa import exact, kernel;"
        "numpy.save(sys.argv[1], icelib.simulate(exact.van_der_veen_shelf(101), 5).velocity);"
        "print(len(kernel.run_block.stats.cache_hits))"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    command = [sys.executable, "-c", script, tmp_path / "velocity.npy"]
    hits = [subprocess.check_output(command, env=environment, cwd=tmp_path, text=True).strip() for _ in range(2)]
    assert hits == ["0", "1"]
    assert np.load(tmp_path / "velocity.npy") == pytest.approx(
        simulate(van_der_veen_shelf(101), 5).velocity.values, rel=1e-4
    )


@pytest.mark.slow
def test_the_blocks_of_other_processors_give_the_same_bits(monkeypatch):
    glacier, runs = perturbed(0, 40, basal_melt=3.0), []
    for lanes in ((2, 8), (2, 2, 8)):
        monkeypatch.setattr("icelib.ssa.solver.WIDE", lanes)
        runs.append(simulate(glacier, 3).thickness.values)
    np.testing.assert_array_equal(*runs)


def sliding_slab(**fields):
    distance = np.linspace(0, 100e3, 101)
    ice = {"bed": -800 - 0.002 * distance, "thickness": 1500.0, "friction": 0.005, "accumulation": 0.0}
    return Glacier(distance, **ice | {"inflow_speed": 150.0, "buttressing": 1.0} | fields)


def test_a_large_ensembles_surface_is_over_each_members_own_bed():
    distance = np.linspace(0, 400e3, 2001)
    beds = -300 - 0.001 * distance - np.arange(150)[:, None]
    glacier = Glacier(distance, beds, 1800 - 0.004 * distance)
    run = simulate(glacier, 0)
    np.testing.assert_array_equal(run.surface, glacier.surface_of(run.thickness))
    np.testing.assert_array_equal(run.grounded, glacier.is_grounded(run.thickness))
    with pytest.raises(ValueError, match="at least one of the 150"):
        glacier.subset(slice(0))


def test_full_buttressing_leaves_a_slab_at_its_sliding_speed_to_its_end():
    speed = (910 * 9.81e-6 * 1500 * 0.002 / 0.005) ** 3
    run = simulate(sliding_slab(inflow_speed=speed), 0, precision="float64")
    assert run.velocity.values[0] == pytest.approx(speed, rel=1e-3)


def test_friction_weakens_toward_flotation_by_its_formula():
    slab = sliding_slab(weakening_height=300.0)
    height = slab.thickness + slab.bed / slab.density_ratio
    plain = sliding_slab(friction=0.005 * height / (height + 300))
    assert simulate(slab, 0).velocity.values == pytest.approx(simulate(plain, 0).velocity.values, rel=1e-3)


def test_trends_in_the_kernel_match_forcing_in_many_small_steps():
    trends = {"friction_trend": np.linspace(0, -0.05, 101), "buttressing_trend": -0.03, "inflow_speedup": 0.02}
    forced = sliding_slab(channel_width=40e3, **trends)
    numerics, stepped = Numerics(precision="float64", time_step=2e-4), forced
    for _ in range(100):
        still = stepped.after(0.01).replace(**dict.fromkeys(trends, 0.0))
        stepped = stepped.after(0.02).replace(thickness=integrate(still, 1, numerics, interval=0.02).thickness[0, -1])
    run = integrate(forced, 2, numerics)
    assert np.abs(run.thickness[0, -1] - 1500).max() > 0.5
    assert run.thickness[0, -1] == pytest.approx(stepped.thickness, abs=0.05)
    assert run.velocity[0, -1] == pytest.approx(integrate(stepped, 0, numerics).velocity[0, 0], rel=1e-3)
