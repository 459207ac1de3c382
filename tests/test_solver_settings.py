"""A setting that should not matter does not, on random synthetic glaciers of which many are far from balance."""

import numpy as np
import pytest

from icelib import Glacier, simulate, spin_up
from icelib.problem.priors import correlated_noise
from icelib.ssa.solver import Numerics, integrate

YEARS = 10


def random_glacier(seed):
    rng = np.random.default_rng(seed)
    distance = np.linspace(0, rng.uniform(100e3, 500e3), rng.choice([101, 201]))
    along = distance / distance[-1]
    bumps, patches = correlated_noise(rng, (2, len(distance)), distance[1], 20e3).astype(float)
    inland, front = rng.uniform(1000, 2500), rng.uniform(200, 600)
    law = [{}, {}, {"coulomb_speed": 3000.0}, {"channel_width": 30e3, "weakening_height": 50.0}][seed % 4]
    return Glacier(
        distance,
        bed=rng.uniform(-500, 200) - rng.uniform(0, 700) * along + 40 * bumps,
        thickness=inland - (inland - front) * along ** rng.uniform(1, 3),
        friction=rng.uniform(0.008, 0.03) * np.exp(0.3 * patches),
        stiffness=rng.uniform(0.3, 0.6),
        basal_melt=rng.choice([0.0, 5.0]),
        inflow_speed=rng.choice([0.0, 50.0]),
        **law,
    )


def restarted(glacier):
    first = simulate(glacier, YEARS // 2).isel(year=-1)
    second = simulate(glacier.replace(thickness=first.thickness, velocity=first.velocity), YEARS // 2)
    return second.assign_coords(year=second.year + YEARS // 2)


def on_another_datum(glacier):
    return simulate(glacier.replace(bed=glacier.bed + 2500, sea_level=2500.0), YEARS)


# Each change, and by how much it may move the thickness (m) and the speed (as a share of itself plus 10 m/yr).
CHANGES = {
    "half the longest step": (lambda glacier: simulate(glacier, YEARS, time_step=1 / 104), 1.0, 0.02),
    "steps of a year": (lambda glacier: simulate(glacier, YEARS, time_step=1.0), 3.0, 0.05),
    "steps of hours": (lambda glacier: simulate(glacier, YEARS, time_step=1 / 4000), 3.0, 0.05),
    "double precision": (lambda glacier: simulate(glacier, YEARS, precision="float64"), 0.5, 0.01),
    "saving less often": (lambda glacier: simulate(glacier, YEARS, save_every=5), 0.0, 0.0),
    "restarting": (restarted, 0.5, 0.01),
    "another datum": (on_another_datum, 0.01, 0.001),
}


def differences(run, other):
    thickness = abs(run.thickness - other.thickness)
    speed = abs(run.velocity - other.velocity) / (abs(other.velocity) + 10)
    return thickness.values.max(), speed.values.max()


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seed", range(12))
def test_a_setting_moves_the_run_by_little(change, seed):
    run_otherwise, most_in_thickness, most_in_speed = CHANGES[change]
    glacier = random_glacier(seed)
    thickness, speed = differences(simulate(glacier, YEARS), run_otherwise(glacier))
    assert thickness <= most_in_thickness and speed <= most_in_speed


def test_the_readmes_glacier_follows_a_run_in_very_short_fixed_steps():
    distance = np.linspace(0, 400e3, 1001)
    glacier = Glacier(distance, bed=-300 - 0.001 * distance, thickness=1800 - 0.004 * distance)
    run, fine = simulate(glacier, 20), integrate(glacier, 20, Numerics(time_step=1 / 8000, adaptive=False))
    assert np.abs(run.thickness - fine.thickness[0]).max() < 2
    assert np.max(np.abs(run.velocity - fine.velocity[0]) / (fine.velocity[0] + 10)) < 0.02


@pytest.mark.parametrize("law", [{}, {"friction_exponent": 1.0, "friction": 1e-3}, {"coulomb_speed": 3000.0}], ids=str)
@pytest.mark.parametrize("forcing", [None, lambda year, glacier: glacier])
def test_the_longest_steps_do_not_make_a_front_swing(law, forcing):
    steady = spin_up(Glacier(np.linspace(0, 100e3, 51), bed=0.0, thickness=500.0, **law))
    run = simulate(steady.replace(friction=steady.friction / 2), 60, time_step=50.0, forcing=forcing)
    assert (run.velocity[20:, -1].diff("year") < 0).all()


def test_a_smooth_run_converges_at_first_order_in_time():
    steady = spin_up(Glacier(np.linspace(0, 100e3, 51), bed=0.0, thickness=500.0)).replace(accumulation=1.0)
    steps = 1 / np.array([8, 16, 32, 64])
    *runs, fine = (simulate(steady, 20, time_step=step, precision="float64") for step in (*steps, 1 / 4000))
    errors = [differences(run, fine)[0] for run in runs]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(1, abs=0.1)
