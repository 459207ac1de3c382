"""Problems that users build or change, and every method on them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT, TINY, rms
from scipy import stats
from stream import numpy_model, weertman

import icelib
from icelib.methods.estimation import METHODS, why_not
from icelib.problem import Basis, GaussianPrior, Noise, Observer, Problem, ProcessNoise, Stream, build_bank

DISTANCE = np.linspace(0, 60e3, 41)
QUICK = replace(TINY, runs=96, epochs=1, test_cases=6, draws=40, state_members=20, joint_members=60, local_members=60)


class Uniform:
    def __init__(self, count, half_width):
        self.count, self.half_width = count, half_width

    def draw(self, rng):
        return rng.uniform(-self.half_width, self.half_width, self.count)


def own_problem(unknowns=(("bed", 6), ("friction", 6)), years=3, observed=("surface", "speed"), noises=None, **more):
    """An ice stream on land, with loose observations."""
    glacier = icelib.Glacier(
        DISTANCE, bed=500 - 0.008 * DISTANCE, thickness=900 - 0.002 * DISTANCE, inflow_speed=100.0, buttressing=0.95
    )
    mask = np.zeros((2, years + 1, len(DISTANCE)), bool)
    mask[[name in observed for name in ("surface", "speed")]] = True
    bases, priors = [], []
    for name, count in unknowns:
        mean = getattr(glacier, name)
        bases.append(Basis(name, DISTANCE, mean if name == "bed" else np.log(mean), count, logarithmic=name != "bed"))
        priors.append(GaussianPrior(np.zeros(count), 10.0 if name == "bed" else 0.1))
    observer = Observer(DISTANCE, mask, noises or [Noise("surface", 5.0), Noise("speed", 10.0)])
    return Problem(glacier, np.arange(2000, 2001 + years), bases, priors, observer, **more)


def test_each_argument_of_osse_problem_moves_what_it_names():
    problem = icelib.osse_problem("blind", "smoke", years=4, surface_error=3, speed_error=100, process_noise=False)
    case = problem.simulate(0, Stream.TEST, range(4))
    truth = problem.run(case.coefficients).observations
    errors = case.observations - truth
    assert len(problem.years) == 5 and rms(errors[:, 0]) == pytest.approx(3, rel=0.05)
    assert rms(errors[:, 1][truth[:, 1] > 80]) == pytest.approx(100, rel=0.05)
    assert icelib.osse_problem("blind", "smoke", observed="speed").observer.observed == ["speed"]
    surveys = [icelib.osse_problem("blind", "smoke", picks=count) for count in (0, 20, 50, 200)]
    widths = [np.linalg.norm(problem.priors[0].factor) for problem in surveys]
    assert widths == sorted(widths, reverse=True) and set(surveys[1].picks.bed) < set(surveys[3].picks.bed)


@pytest.mark.parametrize(("name", "functions"), [("stiffness", 1), ("accumulation", 5), ("width", 60), ("friction", 3)])
@pytest.mark.slow
def test_a_new_unknown_is_log_normal_about_the_glaciers(problem, name, functions):
    wider = problem.with_unknown(name, spread=0.2, functions=functions)
    ratios = np.log(
        getattr(wider.realise(wider.draw([np.random.default_rng(0)] * 2000)), name) / getattr(problem.glacier, name)
    )
    assert (ratios.mean(), rms(ratios)) == pytest.approx((0, 0.2), abs=0.015)
    assert (np.ptp(ratios, axis=1).max() < 1e-9) == (functions == 1)
    assert f"Unknown {name}" in wider._repr_html_() and "synthetic" in repr(wider)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda p: p.replace(priors=p.priors[:1]), r"priors draw \[6\].*bed 6, friction 6"),
        (lambda p: p.replace(priors=[Uniform(4, 1), Uniform(8, 1)]), "same order"),
        (lambda p: p.replace(priors=[object(), p.priors[1]]), "no method draw"),
        (lambda p: p.replace(years=np.arange(9)), "9 years, but its observer's mask has 4"),
        (lambda p: p.replace(years=[0, 2, 4, 6]), "consecutive"),
        (lambda p: p.replace(bases=[p.bases[0]] * 2), "bed has two bases"),
        (lambda p: p.replace(glacier=p.glacier.first(30)), "41 nodes.*glacier 30"),
        (lambda p: p.replace(observer=replace(p.observer, mask=~p.observer.mask)), "Nothing is observed"),
        (lambda p: p.with_unknown("viscosity"), "cannot be an unknown"),
        (lambda p: p.with_unknown("basal_melt"), "positive"),
        (lambda p: p.with_unknown("inflow_speed", functions=3), "single number"),
        (lambda p: Observer(DISTANCE, p.observer.mask, [Noise("speed", np.ones(3))]), "speed's noise has shape"),
        (lambda p: p.run(np.zeros((1, 3, 4))), r"\(member, 2, 6\)"),
        (lambda p: icelib.estimate(p, np.zeros((1, 2, 4, 41))), "one glacier"),
        (lambda p: icelib.estimate(p, np.zeros((2, 4, 41)), "mcmc"), "no such method"),
        (lambda p: icelib.run_osse(p.replace(process_noise=ProcessNoise()), methods=["gauss_newton"]), "process noise"),
        (lambda p: p.replace(process_noise=ProcessNoise()).log_likelihood(None, None), "process noise"),
    ],
)
def test_what_is_wrong_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        change(own_problem())


@pytest.mark.parametrize(("length", "fraction"), [(0.0, None), (0.0, 0.03), (4e3, None), (4e3, 0.03)])
def test_the_likelihood_is_scipys_dense_normal(length, fraction):
    lasting = [Noise("surface", 2.0, 9e3, np.array([1.0, -0.5]))] if length else []
    problem = own_problem(
        years=1, noises=[Noise("surface", 5.0), Noise("speed", 10.0, length, fraction=fraction), *lasting]
    )
    cases, gaps = problem.simulate(0, Stream.TEST, range(3)), np.abs(DISTANCE[:, None] - DISTANCE)
    seen, expected = cases.observations[0].astype(float), []
    seen[0, 1, 7] = np.nan
    for surface, speed in problem.run(cases.coefficients).observations.astype(float):
        covariance = 25 * np.eye(82) + (np.kron([[1, -0.5], [-0.5, 0.25]], 4 * np.exp(-gaps / 9e3)) if length else 0)
        known = np.isfinite(seen[0]).ravel()
        total = stats.multivariate_normal(surface.ravel()[known], covariance[known][:, known]).logpdf(
            seen[0].ravel()[known]
        )
        for true, observed in zip(speed, seen[1], strict=True):
            spread = np.minimum(10, fraction * true) if fraction else np.full(41, 10.0)
            correlation = np.exp(-gaps / length) if length else np.eye(41)
            total += stats.multivariate_normal(true, np.outer(spread, spread) * correlation).logpdf(observed)
        expected.append(total)
    assert problem.log_likelihood(cases.coefficients, seen) == pytest.approx(expected, rel=1e-4)


def test_gauss_newton_finds_an_exact_linear_posterior():
    """In its first year the surface is the bed plus a known thickness."""
    problem = own_problem([("bed", 8)], years=0, observed=["surface"], noises=[Noise("surface", 15.0)])
    seen = problem.simulate(0, Stream.TEST, [0]).observations[0]
    functions = problem.bases[0].matrix.toarray()
    covariance = np.linalg.inv(np.eye(8) / 10**2 + functions.T @ functions / 15**2)
    mean = covariance @ functions.T @ (seen[0, 0] - problem.glacier.bed - problem.glacier.thickness) / 15**2
    fit = icelib.filters.run_gauss_newton(problem, seen)
    assert fit.converged and 10 * fit.mean == pytest.approx(mean, abs=1e-3)
    assert 100 * np.linalg.inv(fit.precision) == pytest.approx(covariance, abs=1e-2)
    beds = icelib.estimate(problem, seen, "gauss_newton", draws=4000).bed
    assert beds.var("member").values == pytest.approx(np.diag(functions @ covariance @ functions.T), rel=0.1)


@pytest.mark.slow
def test_gauss_newton_agrees_with_mcmc_on_a_nonlinear_problem():
    problem, rng = own_problem([("friction", 3), ("bed", 3)]), np.random.default_rng(0)
    seen, spreads = problem.simulate(0, Stream.TEST, [0]).observations[0], np.repeat([0.1, 10.0], 3)

    def log_posterior(rows):
        return problem.log_likelihood(problem.from_rows(rows), seen) - 0.5 * np.sum((rows / spreads) ** 2, axis=1)

    # Differential evolution, from the prior, so that the chains owe nothing to the method that they test.
    chains, kept = spreads * rng.standard_normal((128, 6)), []
    density = log_posterior(chains)
    for step in range(500):
        proposed = chains + 0.6 * (chains[rng.permutation(128)] - chains[rng.permutation(128)])
        new = log_posterior(proposed)
        accepted = np.log(rng.random(128)) < new - density
        chains[accepted], density[accepted] = proposed[accepted], new[accepted]
        if step >= 300:
            kept.append(chains.copy())
    exact = np.concatenate(kept)
    found = problem.as_rows(icelib.filters.run_gauss_newton(problem, seen).draw(problem, 20_000, rng))
    assert (exact.std(axis=0) < 0.5 * spreads).all()
    assert (found.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0) == pytest.approx(0, abs=0.2)
    assert found.std(axis=0) == pytest.approx(exact.std(axis=0), rel=0.1)
    assert np.corrcoef(found.T) == pytest.approx(np.corrcoef(exact.T), abs=0.12)


def test_gauss_newton_warns_of_observations_that_it_cannot_fit():
    problem = own_problem()
    seen = problem.simulate(0, Stream.TEST, [0]).observations[0] + 40 * np.sin(np.arange(41.0) * 2)
    with pytest.warns(UserWarning, match="did not converge"):
        draws = icelib.estimate(problem, seen, "gauss_newton")
    assert draws.attrs["misfit"] > 5 and not draws.attrs["converged"]


@pytest.mark.parametrize("method", ["aug_enkf_local", "smoother"])
@pytest.mark.slow
def test_a_single_stiffness_is_found_beside_two_fields(method):
    problem = icelib.osse_problem("blind", "smoke", years=6).with_unknown("stiffness", spread=0.1)
    case = problem.simulate(0, Stream.TUNING, [0])
    found = np.log(
        icelib.estimate(problem, case.observations[0], method, draws=100, preset="smoke").stiffness[:, 0] / 0.3
    )
    assert 0.001 < found.std() < 0.02 and abs(found.mean() - case.coefficients[0, 2, 0]) < 0.02  # the prior's is 0.1


def random_problem(seed):
    rng = np.random.default_rng(seed)
    counts = {"bed": 9, "friction": 9, "stiffness": 1, "width": 3, "inflow_speed": 1, "thickness": 4}
    names = rng.choice(list(counts), rng.integers(1, 4), replace=False).tolist()
    observed = [["surface", "speed"], ["speed"], ["surface"]][seed % 3]
    noise = ProcessNoise(limit=2.0) if seed % 2 else None
    problem = own_problem([(name, counts[name]) for name in names], int(rng.integers(4)), observed, process_noise=noise)
    if "thickness" not in names and rng.random() < 0.5:
        problem = problem.replace(surface=problem.glacier.surface_of(problem.glacier.thickness))
    if seed % 4 == 1:
        problem = problem.replace(forcing=lambda year, glacier: glacier.replace(accumulation=2.0 * year))
    if seed % 5 == 2:
        problem = problem.replace(glacier=problem.glacier.replace(sliding=weertman))
    if seed in (8, 9):
        problem = problem.replace(simulator=numpy_model)
    first = Uniform(counts[names[0]], 15.0 if names[0] == "bed" else 0.15)
    return problem.replace(priors=[first, *problem.priors[1:]])


def from_the_prior(problem, _, draws, rng):
    return problem.draw([rng] * draws)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_every_method_runs_on_a_random_problem_or_says_why_not(seed):
    problem = random_problem(seed)
    case, prior = problem.simulate(seed, Stream.TEST, [0]), None
    for method in (*METHODS, from_the_prior):
        if method == "npi" and seed >= 6:  # six trainings meet every choice of observations and of noise
            continue
        if method in METHODS and why_not(method, problem):
            with pytest.raises(ValueError, match=method):
                icelib.estimate(problem, case.observations[0], method)
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.filterwarnings("ignore", "The forcing .* has no effect")  # true of a problem with one year
            draws = icelib.estimate(problem, case.observations[0], method, draws=40, preset=QUICK, checks=False)
        prior = draws if method == "prior" else prior
        assert set(draws) == {"thickness", "coefficients", *(basis.label for basis in problem.bases)}, method
        for basis in problem.bases:
            values, truth = draws[basis.label], problem.dataset(case)[basis.label][0]
            assert values.shape == (40, 41) and values.notnull().all() and values.attrs["units"]
            assert rms(values.mean("member") - truth) < 4 * prior[basis.label].std("member").mean(), method


@pytest.mark.slow
def test_an_experiment_scores_every_unknown_and_its_folder_answers_for_no_other(tmp_path):
    problem = own_problem([("stiffness", 1), ("friction", 9)], observed=["speed"])
    table = icelib.run_osse(problem, preset=QUICK, out=tmp_path)
    assert set(table.method) == set(METHODS) - {"aug_enkf_paper_start"}
    assert set(table.quantity) == {"stiffness", "friction", "thickness"}
    errors = (
        table.query("region == 'all' and metric == 'rmse' and cases == 6 and quantity == 'friction'")
        .set_index("method")
        .value
    )
    assert errors["gauss_newton"] < errors["prior"] / 2 and (tmp_path / "figures" / "stiffness.png").exists()
    for other, options in ((problem.with_unknown("stiffness", 0.2), {}), (problem, {"methods": ["smoother"]})):
        with pytest.raises(ValueError, match="other settings"):
            icelib.run_osse(other, preset=QUICK, out=tmp_path, **options)


def test_a_bank_never_answers_for_another_problem_or_seed(tmp_path):
    problem = own_problem()
    noisy = own_problem(noises=[Noise("surface", 250.0), Noise("speed", 10.0)])
    first = build_bank(problem, 20, str(tmp_path), seed=0)
    kept = first.chunk(0)[1]
    for other, seed in ((problem, 1), (noisy, 0), (problem.replace(priors=[Uniform(6, 9), problem.priors[1]]), 0)):
        bank = build_bank(other, 20, tmp_path, seed=seed)
        assert (bank.problem, bank.seed) == (other, seed)
        np.testing.assert_equal(bank.chunk(0), build_bank(other, 20, tmp_path / f"{id(other)}", seed=seed).chunk(0))
    np.testing.assert_array_equal(first.chunk(0)[1], kept)
    assert build_bank(own_problem(), 20, tmp_path, seed=0).paths == first.paths


def linear_network(input_shape, fields, functions):
    from keras import Input, Sequential, layers

    steps = [
        layers.Flatten(),
        layers.Dense(32),
        layers.Dense(fields * functions * 3),
        layers.Reshape((fields, functions, 3)),
    ]
    return Sequential([Input(input_shape), *steps])


@pytest.mark.slow
def test_a_users_network_learns_is_seeded_and_is_saved(tmp_path):
    from icelib.neural import Network, train

    problem = own_problem([("friction", 1), ("bed", 8)], years=1)
    bank, case = build_bank(problem, 1500, tmp_path, seed=0), problem.simulate(0, Stream.TEST, [0])
    network = train(bank, 12, architecture=linear_network)
    draws, truth = icelib.estimate(problem, case.observations[0], network=network), problem.dataset(case)
    assert rms(draws.bed.mean("member") - truth.bed[0]) < 4 and draws.friction.std("member").mean() < 0.001
    network.save(tmp_path / "own.npz")
    again = Network.load(tmp_path / "own.npz", architecture=linear_network)
    np.testing.assert_array_equal(again.predict(case.observations), network.predict(case.observations))
    first, second = (replace(network, seed=3).model.get_weights()[0] for _ in range(2))
    np.testing.assert_array_equal(first, second)
    with pytest.raises(ValueError, match="architecture="):
        Network.load(tmp_path / "own.npz")
    with pytest.raises(ValueError, match=r"must be \(2, 8, 3\)"):
        train(bank, 1, architecture=lambda shape, fields, functions: linear_network(shape, fields, 5))
    with pytest.raises(ValueError, match="train a network for it"):
        icelib.estimate(problem, case.observations[0], network=ROOT / "tests" / "format_2" / "network.npz")
