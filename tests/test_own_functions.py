"""A method, a forcing and a simulator of the user's own."""

import numpy as np
import pytest
import xarray as xr
from conftest import rms
from stream import FEW, case_of, numpy_model, stream_glacier, stream_problem

import icelib
from icelib.filters import Tuning, analyse, run_filter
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
def test_an_experiment_runs_ones_own_method_again_and_keeps_all_other_work(tmp_path):
    shift, folder = tmp_path / "shift.txt", tmp_path / "run"

    def mine(problem, observations, draws, rng):
        return one_update(problem, observations, draws, rng) + float(shift.read_text())

    def bed_errors():
        table = icelib.run_osse(PROBLEM, methods=["smoother", mine], preset=FEW, out=folder)
        chosen = table.query("quantity == 'bed' and region == 'all' and metric == 'rmse' and cases == 1")
        return chosen.set_index("method").value

    with pytest.raises(FileNotFoundError):
        bed_errors()
    pieces = {path: path.stat().st_mtime_ns for path in folder.rglob("*.npz")}
    shift.write_text("0")
    first, scores = bed_errors(), (folder / "scores.csv").read_text()
    assert first["mine"] < first["prior"] / 2 and (folder / "figures" / "bed.png").exists()
    assert "coefficients" in icelib.read_posterior(folder)
    shift.write_text("0.1")
    second = bed_errors()
    assert second["mine"] != first["mine"] and second["smoother"] == first["smoother"]
    assert (folder / "scores.earlier-1.csv").read_text() == scores
    assert pieces and pieces == {path: path.stat().st_mtime_ns for path in folder.rglob("*.npz")}
    with pytest.raises(ValueError, match="Two methods are called lambda"):
        icelib.run_osse(PROBLEM, methods=[lambda: 0, lambda: 1])


def test_every_draw_of_a_method_is_kept_and_it_cannot_change_the_problem():
    def chain(problem, observations, draws, rng):
        members = problem.draw([rng] * (3 * draws))
        for array in (problem.glacier.bed, problem.bases[0].mean, problem.priors[0].mean, observations):
            array += 1
        return members[np.argsort(members[:, 0, 0])]

    problem = stream_problem()
    seen = case_of(problem).observations[0]
    draws = icelib.estimate(problem, seen, chain, draws=50, checks=False)
    assert draws.sizes["member"] == 150 and abs(draws.coefficients[:, 0, 0].mean()) < 3
    assert problem.fingerprint == PROBLEM.fingerprint
    np.testing.assert_array_equal(seen, case_of(PROBLEM).observations[0])


@pytest.mark.parametrize(("name", "scored_as"), [("NA", "NA"), ("1", "1"), ("kriging", "kriging (own)")])
def test_a_method_has_rows_of_its_own_whatever_its_name(name, scored_as):
    def method(problem, observations, draws, rng):
        return problem.draw([rng] * draws)

    method.__name__ = name
    assert set(icelib.run_osse(PROBLEM, methods=[method], preset=FEW).method) == {"prior", scored_as}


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
    [
        (lambda year, ice: None, "returned a NoneType"),
        (lambda year, ice: ice.replace(sea_level=1.0), "sea_level"),
        (lambda year, ice: (ice.bed.fill(0), ice)[1], "changes the bed"),
        (lambda year, ice: stream_glacier(accumulation=2.0), "In year 1 .* a thickness of its own"),
    ],
)
def test_a_forcing_that_cannot_act_says_why(forcing, cause):
    with pytest.raises(ValueError, match=cause):
        icelib.simulate(stream_glacier(), 2, forcing=forcing)


def test_a_forcing_may_work_in_place_and_may_thin_the_ice():
    def in_place(year, glacier):
        for field, change in ((glacier.accumulation, 1), (glacier.thickness, -2)):
            field += change
        return glacier

    still = stream_glacier(friction=5.0).replace(inflow_speed=0.0)  # so that it only gathers snow
    run = icelib.simulate(still, 3, forcing=in_place)
    assert run.thickness[-1, 20] - still.thickness[20] == pytest.approx(3 * (1.5 - 2), abs=0.01)
    assert still.accumulation == 0.5 and still.thickness[0] == 900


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


@pytest.mark.parametrize("noise", [None, ProcessNoise(limit=1.0)])
def test_a_simulator_may_work_in_place_mask_a_member_and_leave_a_margin_bare(noise):
    def careless(glacier, years):
        glacier.stiffness[...] = 9.0
        thickness = np.ma.array(np.repeat(glacier.thickness[:, None], years + 1, axis=1))
        thickness[..., -1], thickness[0] = 0.0, np.ma.masked
        return thickness, np.ones(thickness.shape)

    problem = stream_problem(simulator=careless, process_noise=noise)
    cases = problem.simulate(0, Stream.TEST, range(2))
    assert cases.failed.tolist() == [True, False] and not cases.thickness[1, :, -1].any()
    assert problem.glacier.stiffness == 0.3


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

    def tilt(coefficients):
        fields = xr.Dataset({name: (("member", "node"), each) for name, each in problem.fields(coefficients).items()})
        return xr.corr(fields.bed, fields.friction, "member")[5:-5].mean().item()

    rng = np.random.default_rng(0)
    exact = tilt(icelib.estimate(problem, seen, "gauss_newton", draws=1000, checks=False).coefficients.values)
    found = tilt(joint.sample(seen, 1000, rng))
    joint.coupling = None
    assert abs(tilt(joint.sample(seen, 1000, rng))) < 0.1 and exact < -0.5 and found < exact / 2
