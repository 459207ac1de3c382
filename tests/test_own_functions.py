"""A method, a sliding law, a forcing and a simulator of the user's own."""

import math
from functools import partial

import numpy as np
import pytest
import xarray as xr
from conftest import rms
from scipy.optimize import brentq
from stream import FEW, NODES, case_of, numpy_model, stream_glacier, stream_problem, weertman

import icelib
from icelib.filters import Tuning, analyse, run_filter
from icelib.osse.problem import steady_glacier
from icelib.problem import ProcessNoise, Stream, build_bank

PROBLEM = stream_problem()


def one_update(problem, observations, draws, rng):
    coefficients, errors = problem.draw([rng] * draws), np.array([5.0, 10.0])[:, None, None]
    predicted = (problem.run(coefficients).observations / errors).reshape(draws, -1)
    return problem.from_rows(analyse(problem.as_rows(coefficients), predicted, (observations / errors).ravel(), rng))


def snowier(year, glacier):
    return glacier.replace(accumulation=glacier.accumulation + 3.0 * year)


# Methods


@pytest.mark.parametrize("noise", [None, ProcessNoise(limit=1.0)])
@pytest.mark.slow
def test_a_function_is_a_method(noise):
    problem = PROBLEM.replace(process_noise=noise)
    case = case_of(problem)
    draws, truth = icelib.estimate(problem, case.observations[0], one_update), problem.dataset(case)
    assert draws.attrs["method"] == "one_update" and draws.attrs["passed_prior"]
    assert rms(draws.bed.mean("member") - truth.bed[0]) < 4
    assert rms(draws.thickness.mean("member") - truth.thickness[0, -1]) < 4
    np.testing.assert_array_equal(problem.fields(draws.coefficients.values)["bed"], draws.bed)


@pytest.mark.parametrize(
    ("returned", "cause"),
    [(np.zeros((9, 12)), r"shape \(9, 12\)"), (None, "a NoneType"), (np.full((9, 2, 6), np.nan), "NaN or infinity")],
)
def test_a_wrong_answer_is_refused_by_the_functions_name(returned, cause):
    def careless(*_):
        return returned

    with pytest.raises(ValueError, match=f"method careless returned {cause}"):
        icelib.estimate(PROBLEM, case_of(PROBLEM).observations[0], careless, checks=False)


@pytest.mark.slow
def test_an_experiment_scores_draws_resumes_and_knows_a_function(tmp_path):
    calls, shift = [], 0.0

    def mine(problem, observations, draws, rng):
        calls.append(1)
        return one_update(problem, observations, draws, rng) + shift

    run = partial(icelib.run_osse, PROBLEM, methods=["smoother", mine], preset=FEW, out=tmp_path)
    table = run().query("quantity == 'bed' and region == 'all' and metric == 'rmse' and cases == 1").set_index("method")
    assert table.value["mine"] < table.value["prior"] / 2 and (tmp_path / "figures" / "bed.png").exists()
    assert "coefficients" in icelib.read_posterior(tmp_path)
    (tmp_path / "scores.csv").unlink()
    run()
    assert len(calls) == 1
    shift = 0.1
    with pytest.raises(ValueError, match=r"other settings: code\.mine"):
        run()
    with pytest.raises(ValueError, match="Two methods are called lambda"):
        icelib.run_osse(PROBLEM, methods=[lambda: 0, lambda: 1])


@pytest.mark.slow
def test_a_cluster_runs_ones_own_method_law_and_forcing():
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    problem = stream_problem(forcing=lambda year, glacier: glacier.replace(accumulation=year))
    problem = problem.replace(glacier=stream_glacier(sliding=lambda speed, friction, _: friction * np.cbrt(speed)))
    methods = [lambda problem, _, draws, rng: problem.draw([rng] * draws)]
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        there = icelib.run_osse(problem, methods=methods, preset=FEW, client=client)
    assert there.equals(icelib.run_osse(problem, methods=methods, preset=FEW))


# Sliding laws


@pytest.mark.slow
def test_weertmans_law_as_a_function_is_the_built_in_one():
    glacier = steady_glacier(201).replace(stiffness=0.3, weakening_height=30.0)
    own, usual = (icelib.simulate(glacier.replace(sliding=law), 10) for law in (weertman, None))
    xr.testing.assert_allclose(own.thickness, usual.thickness, atol=0.02)
    assert abs(usual.thickness[-1] - usual.thickness[0]).max() > 10


@pytest.mark.slow
def test_a_slab_slides_as_its_law_says():
    """With full buttressing and the right inflow nothing stretches, so the bed holds just the driving stress."""

    def every_operation(speed, friction, height):
        stress = friction * np.sqrt(speed) * np.tanh(height / 2000) + 1e-3 * np.log(1 + speed) ** 1.7
        stress += 0.01 * (speed / (speed + 50)) ** (2 / 3) - 1e-3 * np.exp(-abs(speed) / 100)
        return np.where(height >= 10, np.clip(stress, 0, 1), 0.0)

    thickness, slope = 800.0, 0.008
    driving = 910 * 9.81e-6 * thickness * slope
    speed = brentq(lambda speed: every_operation(speed, 0.01, thickness) - driving, 1, 1e4)
    slab = icelib.Glacier(NODES, 900 - slope * NODES, thickness, 0.01, inflow_speed=speed, buttressing=1.0)
    run = icelib.simulate(slab.replace(sliding=every_operation), 0, precision="float64")
    assert run.velocity.values == pytest.approx(speed, rel=1e-4)
    assert icelib.simulate(slab, 0).velocity.values[0, 20] != pytest.approx(speed, rel=0.1)


@pytest.mark.parametrize(
    "law",
    [
        lambda speed, friction, height: friction if height > 0 else 0,
        lambda speed, friction, height: math.sqrt(speed),
        lambda speed, friction, height: np.sin(speed),
        lambda speed, friction, height: speed * NODES,
        lambda speed, friction: friction * speed,
        lambda speed, friction, height: None,
    ],
)
def test_a_law_that_cannot_be_compiled_gets_one_sentence(law):
    with pytest.raises(ValueError, match=r"cannot be compiled.*cbrt.*where") as caught:
        icelib.simulate(stream_glacier(sliding=law), 1)
    assert ". " not in str(caught.value) and len(str(caught.value)) < 300


# Forcings


@pytest.mark.parametrize("changes", [{}, {"friction_trend": -0.02}, {"friction": [[0.02], [0.03]]}], ids=str)
def test_a_forcing_that_changes_nothing_changes_no_result(changes):
    glacier = stream_glacier(**changes)
    plain, same = (icelib.simulate(glacier, 6, save_every=3, forcing=each) for each in (None, lambda _, ice: ice))
    xr.testing.assert_allclose(same.velocity, plain.velocity, rtol=3e-4)
    xr.testing.assert_allclose(same.boundary_gain, plain.boundary_gain, rtol=2e-3)
    xr.testing.assert_allclose(same.thickness, plain.thickness, atol=0.01)


def test_a_forcing_sees_the_first_glacier_under_its_present_thickness():
    seen = []

    def watching(year, glacier):
        seen.append((year, float(glacier.accumulation), glacier.thickness[20]))
        return snowier(year, glacier)

    still = stream_glacier(friction=5.0).replace(inflow_speed=0.0)  # so that it only gathers snow
    run = icelib.simulate(still, 4, forcing=watching)
    assert seen == [(year, 0.5, run.thickness[year, 20]) for year in range(4)]
    assert run.thickness[:, 20].diff("year").values == pytest.approx([0.5, 3.5, 6.5, 9.5], abs=0.01)


@pytest.mark.parametrize(
    ("forcing", "cause"),
    [(lambda year, ice: None, "returned a NoneType"), (lambda year, ice: ice.replace(sea_level=1.0), "sea_level")],
)
def test_a_forcing_that_cannot_act_says_why(forcing, cause):
    with pytest.raises(ValueError, match=cause):
        icelib.simulate(stream_glacier(), 1, forcing=forcing)


@pytest.mark.parametrize("simulator", [None, numpy_model])
def test_a_filter_steps_through_the_forcing_as_one_run_does(simulator):
    problem = stream_problem(forcing=snowier, simulator=simulator)
    case, rng = case_of(problem), np.random.default_rng(0)
    twins = np.repeat(case.coefficients, 2, axis=0)  # which have no spread, so no analysis moves them
    filtered = run_filter(problem, case.observations[0], twins, Tuning(), rng)
    np.testing.assert_allclose(filtered.mean, case.thickness[0], atol=0.01)
    assert np.mean(case.thickness[0, -1] - case_of(PROBLEM).thickness[0, -1]) == pytest.approx(9, abs=1)


# Simulators


def test_a_numpy_solver_gives_icelibs_cases_with_the_same_process_noise():
    problem = stream_problem(process_noise=ProcessNoise(limit=3.0), warm_up=1)
    ours, theirs = (problem.replace(simulator=each).simulate(0, Stream.TEST, range(3)) for each in (None, numpy_model))
    assert rms(ours.thickness - theirs.thickness) < 0.3 < 3 < rms(ours.thickness - PROBLEM.run(ours.coefficients)[1])
    assert rms(ours.observations[:, 1] / theirs.observations[:, 1] - 1) < 0.02


def test_a_simulators_failures_are_counted_and_its_wrong_shapes_named():
    def unreliable(glacier, years):
        thickness, speed = numpy_model(glacier, years)
        speed[0] = np.nan
        return thickness, speed

    assert stream_problem(simulator=unreliable).simulate(0, Stream.TEST, range(2)).failed.tolist() == [True, False]
    with pytest.raises(ValueError, match=r"simulator lambda returned .* \(1, 4, 41\)"):
        case_of(stream_problem(simulator=lambda glacier, years: (glacier.thickness, glacier.velocity)))


def test_each_function_has_its_own_bank_also_after_an_edit(tmp_path):
    settings = {"rate": 1.0}

    def forcing(year, glacier):
        return glacier.replace(accumulation=settings["rate"] * year)

    def model(glacier, years):
        return numpy_model(glacier.replace(accumulation=settings["rate"]), years)

    problems = [PROBLEM, stream_problem(forcing=forcing), stream_problem(simulator=model)]
    sliding = PROBLEM.replace(glacier=stream_glacier(sliding=lambda speed, *_: settings["rate"] * speed / 1e3))
    paths, fingerprint = {build_bank(each, 4, tmp_path).paths for each in problems}, sliding.fingerprint
    settings["rate"] = 2.0
    assert len(paths | {build_bank(each, 4, tmp_path).paths for each in problems}) == 5
    assert len({PROBLEM.fingerprint, fingerprint, sliding.fingerprint}) == 3


# Joint draws


@pytest.mark.slow
def test_joint_draws_tilt_as_the_exact_posterior_does_and_are_saved(tmp_path):
    from icelib.neural import Network, train

    problem = stream_problem(bed_prior=icelib.problem.GaussianPrior(np.zeros(6), 40.0))
    problem = problem.replace(surface=problem.glacier.surface_of(problem.glacier.thickness))
    seen = case_of(problem).observations[0]
    train(build_bank(problem, 3000, tmp_path), 5, architecture="compact", joint=True).save(tmp_path / "joint.npz")
    joint = Network.load(tmp_path / "joint.npz")

    def tilt(**options):
        draws = icelib.estimate(problem, seen, draws=1000, checks=False, **options)
        return xr.corr(draws.bed, draws.friction, "member")[5:-5].mean().item()

    exact, found = tilt(method="gauss_newton"), tilt(network=joint)
    joint.coupling = None
    assert abs(tilt(network=joint)) < 0.1 and exact < -0.5 and found < exact / 2
