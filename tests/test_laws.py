"""A sliding law of the user's own: what it compiles to, and what it leaves alone."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numba import njit
from scipy.optimize import brentq
from stream import FEW, NODES, case_of, stream_glacier, stream_problem, weertman

import icelib
from icelib.osse.problem import steady_glacier
from icelib.problem import Noise
from icelib.ssa.lanes import load, store
from icelib.ssa.laws import compiled_stress, formula_of, kernel_with


def in_place(speed, friction, height):
    stress = alias = friction * speed
    stress *= 2
    np.minimum(stress, height, out=stress)
    return alias


def newton_steps(speed, friction, height, steps=6):
    """Solves stress³ + stress = speed."""
    stress = np.cbrt(speed)
    for _ in range(steps):
        stress = stress - (stress**3 + stress - speed) / (3 * stress**2 + 1)
    return friction * stress


LAWS = {
    "in place": in_place,
    "newton": newton_steps,
    "nan": lambda speed, friction, height: np.minimum(np.sqrt(height - 50), 1) + np.maximum(np.log(speed - 1), 0),
    "negative base": lambda speed, friction, height: (height - 50) ** (1 / 3) + np.cbrt(speed - 2) * speed**-0.4,
    "where": lambda speed, friction, height: np.where(np.sqrt(height - 50) <= 5, speed, friction),
    "clip": lambda speed, friction, height: np.clip(height, None, 60) + np.clip(speed, min=1) + np.clip(friction, 0, 1),
    "logic": lambda speed, friction, height: ((speed > 1) + (height >= 50)) * 3 + ((speed < 9) & (height != 0)),
    "pascals": lambda speed, friction, height: np.cbrt((9e3 * height) ** 9 * speed) / (1 + 9e3 * height) ** 3,
    "curves": lambda speed, friction, height: np.tanh(height / 99) * np.exp(-abs(speed) / 500),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_compiled_law_gives_what_numpy_gives(name, precision):
    stress = compiled_stress(formula_of(LAWS[name]))
    speed = [1e-3, 0.5, 2, 10, 100, 1e3, 1e4, 30]
    rows = np.array([speed, np.linspace(0.01, 2, 8), [0, 80, 50, 20, 900, 3000, 60, 0], np.zeros(8)], precision)
    with np.errstate(all="ignore"):
        expected = LAWS[name](*rows[:3].astype(float))
    njit(lambda rows: store(rows, 3, stress(0, load(rows, 0), load(rows, 1), load(rows, 2))))(rows)
    np.testing.assert_allclose(rows[3], expected, rtol=1e-6 if precision == "float32" else 1e-12)


def test_a_formula_grows_with_the_laws_length():
    short, long = (formula_of(lambda *given, steps=steps: newton_steps(*given, steps)) for steps in (10, 20))
    assert len(long) < 2 * len(short)


@pytest.mark.slow
def test_each_law_is_its_own_in_any_order_and_with_any_cache(tmp_path):
    """The first process fills Numba's cache, from which the second loads the built-in law after compiling others."""
    script = """
import sys, numpy as np, icelib
distance = np.linspace(0, 100e3, 51)
glacier = icelib.Glacier(distance, bed=0.0, thickness=1200 - 0.008 * distance)
laws = {"built-in": None, "sticky": lambda speed, friction, _: 2 * friction * np.cbrt(speed)}
for name in sys.argv[1:]:
    print(icelib.simulate(glacier.replace(sliding=laws[name]), 0).velocity[0, 15].item())
"""

    def speeds(*names):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        printed = subprocess.check_output([sys.executable, "-c", script, *names], env=environment)
        return list(map(float, printed.split()))

    built_in, sticky = speeds("built-in", "sticky")
    assert built_in > 5 * sticky and speeds("sticky", "built-in") == [sticky, built_in]


@pytest.mark.slow
def test_weertmans_law_as_a_function_is_the_built_in_one():
    glacier = steady_glacier(201).replace(stiffness=0.3, weakening_height=30.0)
    own, usual = (icelib.simulate(glacier.replace(sliding=law), 10) for law in (weertman, None))
    xr.testing.assert_allclose(own.thickness, usual.thickness, atol=0.02)
    assert abs(usual.thickness[-1] - usual.thickness[0]).max() > 10


@pytest.mark.slow
def test_a_slab_slides_as_its_law_says_and_fails_where_that_is_nan():
    """With full buttressing and the right inflow nothing stretches, so the bed holds just the driving stress."""

    def law(speed, friction, height):
        stress = friction * np.sqrt(speed) * np.tanh(height / 2000) + 1e-3 * np.log(1 + speed) ** 1.7
        return stress * np.minimum(np.sqrt(height - 700), 1)

    thickness, slope = 800.0, 0.008
    driving = 910 * 9.81e-6 * thickness * slope
    speed = brentq(lambda speed: law(speed, 0.01, thickness) - driving, 1, 1e4)
    slab = icelib.Glacier(NODES, 900 - slope * NODES, thickness, 0.01, inflow_speed=speed, buttressing=1.0)
    run = icelib.simulate(slab.replace(sliding=law), 0, precision="float64")
    assert run.velocity.values == pytest.approx(speed, rel=1e-4)
    assert icelib.simulate(slab, 0).velocity.values[0, 20] != pytest.approx(speed, rel=0.1)
    with pytest.warns(RuntimeWarning, match="law that gives NaN"):
        assert icelib.simulate(slab.replace(sliding=law, thickness=600.0), 0, precision="float64").failed


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda speed, friction, height: friction if height > 0 else 0, "branches"),
        (lambda speed, friction, height: math.sqrt(speed), "real number"),
        (lambda speed, friction, height: np.sin(speed), "calls sin"),
        (lambda speed, friction, height: np.add.accumulate(speed), "accumulate"),
        (lambda speed, friction, height: np.sqrt(speed, where=height > 0), "with where"),
        (lambda speed, friction, height: speed * NODES, "ndarray"),
        (lambda speed, friction: friction * speed, "3 were given"),
        (lambda speed, friction, height: None, "NoneType"),
    ],
)
def test_a_law_that_cannot_be_compiled_is_told_why(law, cause):
    with pytest.raises(ValueError, match=f"cannot be compiled.*{cause}"):
        icelib.simulate(stream_glacier(sliding=law), 1)


def test_a_laws_own_error_is_shown():
    with pytest.raises(KeyError, match="exponnent"):
        icelib.simulate(stream_glacier(sliding=lambda speed, friction, _: friction * speed ** {}["exponnent"]), 0)


def regularised(speed, friction, height, threshold, factor=1.0):
    return factor * friction * np.cbrt(speed * threshold / (speed + threshold))


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_each_member_has_its_own_parameters_with_one_compilation(precision):
    thresholds, usual = np.geomspace(1e3, 1e5, 20), stream_glacier()
    glacier = usual.replace(sliding=regularised, parameters={"unread": 7.0, "threshold": thresholds})
    run = icelib.simulate(glacier, 2, precision=precision)
    compiled = kernel_with.cache_info().misses
    for member in (0, 9, 19):
        built_in = icelib.simulate(usual.replace(coulomb_speed=thresholds[member]), 2, precision=precision)
        np.testing.assert_allclose(run.velocity[member], built_in.velocity, rtol=1e-3)
    reversed_run = icelib.simulate(glacier.replace(threshold=thresholds[::-1]), 2, precision=precision)
    np.testing.assert_array_equal(reversed_run.velocity[::-1], run.velocity)
    assert kernel_with.cache_info().misses == compiled


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({}, "threshold"),
        ({"threshold": np.ones((2, 3))}, "one for each member"),
        ({"threshold": np.nan}, "threshold has missing"),
        ({"threshold": [1, 2], "factor": [1, 2, 3]}, "one number of members"),
        ({"friction": 1.0}, "cannot be called"),
    ],
)
def test_a_wrong_parameter_is_named(parameters, cause):
    with pytest.raises(ValueError, match=cause):
        icelib.simulate(stream_glacier(sliding=regularised, parameters=parameters), 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss_newton", "smoother", "aug_enkf_local"])
def test_a_number_of_a_law_and_one_of_a_forcing_are_inferred(method, tmp_path):
    def snowing(year, glacier):
        return glacier.replace(accumulation=glacier.parameters["snow_rate"] * year)

    def posed(**parameters):
        problem = stream_problem(forcing=snowing, noises=[Noise("surface", 0.5), Noise("speed", 1.0)])
        glacier = stream_glacier(sliding=regularised, parameters=parameters)
        return problem.replace(glacier=glacier, bases=problem.bases[0], priors=problem.priors[0])

    seen = case_of(posed(threshold=1500.0, snow_rate=1.5)).observations[0]
    problem = posed(threshold=2000.0, snow_rate=1.0).with_unknown("threshold", 0.3).with_unknown("snow_rate", 0.5)
    draws = icelib.estimate(problem, seen, method)
    for name, truth in {"threshold": 1500, "snow_rate": 1.5}.items():
        assert draws[name].dims == ("member",) and draws[name].std() < 0.1 * truth
        assert abs(draws[name].mean() - truth) < 3.5 * draws[name].std()
    assert "threshold" in repr(problem)


@pytest.mark.slow
def test_an_experiment_scores_a_parameter_and_one_that_nothing_reads_is_named(tmp_path):
    glacier = stream_glacier(sliding=regularised, parameters={"threshold": 2000.0, "unread": 1.0})
    problem = stream_problem().replace(glacier=glacier)
    table = icelib.run_osse(problem.with_unknown("threshold"), methods=["npi"], preset=FEW, out=tmp_path)
    assert "threshold" in set(table.quantity) and "threshold" in icelib.read_posterior(tmp_path)
    with pytest.warns(UserWarning, match="unknown unread has no effect"):
        icelib.estimate(problem.with_unknown("unread"), case_of(problem).observations[0], "prior", checks=False)
