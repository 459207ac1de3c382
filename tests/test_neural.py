"""The Gaussian head, training, and the saved network."""

import json
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from conftest import ROOT, rms
from scipy.stats import multivariate_normal
from stream import case_of, stream_problem

import icelib
from icelib.neural import Network, train
from icelib.neural.architectures import Shape, build_model
from icelib.neural.fitting import Fit, keras
from icelib.neural.head import gaussian_loss, unwhitened
from icelib.problem import Bank, Noise, build_bank
from icelib.problem.basis import Basis, expand_all
from icelib.problem.observations import Pooling
from icelib.support.randomness import Stream
from icelib.support.storage import DamagedFileError, load_arrays, save_arrays

pytestmark = pytest.mark.slow

CORE = {"ssa", "problem", "neural", "filters", "methods"}
IN_A_FRESH_PROCESS = """
import json, os, sys
import keras, numpy as np
network = icelib.neural.Network.load(sys.argv[1])
draws = network.sample(np.load("observations.npy")[0], 5, np.random.default_rng(0))
print(json.dumps({
    "friction": network.bases[1].expand(draws[:, 1]).tolist(),
    "backend": keras.backend.backend(),
    "growth": os.environ["TF_FORCE_GPU_ALLOW_GROWTH"],
    "modules": list(sys.modules),
}))
"""


def dense_covariance(output):
    factor = np.diag(np.exp(output[:, 1])) + np.diag(output[:-1, 2], -1)
    return np.linalg.inv(factor @ factor.T)


def test_loss_is_a_dense_normal_log_density():
    rng = np.random.default_rng(0)
    output, values = rng.normal(0, 0.5, (3, 2, 7, 3)), rng.normal(size=(3, 2, 7))
    expected = [
        -sum(
            multivariate_normal(field[:, 0], dense_covariance(field)).logpdf(x) for field, x in zip(*case, strict=True)
        )
        for case in zip(output, values, strict=True)
    ]
    assert np.asarray(gaussian_loss(values.astype("f4"), output.astype("f4"))) == pytest.approx(expected, rel=1e-5)


def test_draws_have_the_heads_mean_and_covariance():
    rng = np.random.default_rng(0)
    output = rng.normal(0, 0.4, (1, 5, 3))
    draws = unwhitened(output, rng.standard_normal((200_000, *output.shape[:2])))[:, 0]
    assert draws.mean(axis=0) == pytest.approx(output[0, :, 0], abs=0.02)
    assert np.cov(draws.T) == pytest.approx(dense_covariance(output[0]), abs=0.03)


@pytest.mark.parametrize("options", [{"architecture": "tailored"}, {"decorrelate": True}], ids=str)
def test_network_recovers_a_linear_gaussian_posterior(tmp_path, options):
    rng, distance = np.random.default_rng(0), np.linspace(0, 11, 48)
    basis = Basis("bed", distance, np.zeros(48), 12, 1.2)
    mask = np.zeros((2, 1, 48), bool)
    mask[0] = True
    operator, pooling = basis.matrix.toarray(), Pooling.around_centres(mask, 12, 4)
    prior = 0.5 ** np.abs(np.subtract.outer(range(12), range(12)))
    coefficients = rng.multivariate_normal(np.zeros(12), prior, 8020)
    observations = np.zeros((8020, 2, 1, 48), "f4")
    observations[:, 0, 0] = coefficients @ operator.T + rng.normal(size=(8020, 48))
    chunk = {
        "coefficients": coefficients[20:, None],
        "features": pooling(observations[20:]),
        "failed": np.zeros(8000, bool),
    }
    save_arrays(tmp_path / "chunk.npz", chunk)
    network = train(Bank((tmp_path / "chunk.npz",), (basis,), pooling, 8000, 0), 4, **options)

    covariance = np.linalg.inv(np.linalg.inv(prior) + operator.T @ operator)
    spread = np.sqrt(np.diag(covariance))
    draws = np.array([network.sample(case, 4000, rng)[:, 0] for case in observations[:20]])
    assert rms((draws.mean(axis=1) - observations[:20, 0, 0] @ operator @ covariance) / spread) < 0.2
    assert draws.std(axis=1).mean(axis=0) == pytest.approx(spread, rel=0.1)


@pytest.fixture(scope="module")
def trained(problem, tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    network = train(build_bank(problem, 256, folder, seed=0), 2)
    network.save(folder / "network.npz")
    return network, folder / "network.npz", problem.simulate(0, Stream.TEST, range(3)).observations


@pytest.fixture(scope="module")
def fresh_process(trained, tmp_path_factory):
    """What one process reports after it has loaded the core and used the network. Keras is slow to load."""
    folder, (_, network, observations) = tmp_path_factory.mktemp("fresh"), trained
    np.save(folder / "observations.npy", observations)
    paths = [path.relative_to(ROOT) for name in CORE for path in (ROOT / "icelib" / name).glob("*.py")]
    modules = [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths]
    command = [sys.executable, "-c", f"import {', '.join(modules)}" + IN_A_FRESH_PROCESS, network]
    environment = dict(os.environ)
    environment.pop("TF_FORCE_GPU_ALLOW_GROWTH")  # which this process has set
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def test_one_file_predicts_the_same_in_a_fresh_process(trained, fresh_process):
    network, _, observations = trained
    expected = expand_all(network.bases, network.sample(observations[0], 5, np.random.default_rng(0)))["friction"]
    np.testing.assert_array_equal(fresh_process["friction"], expected)


def test_keras_takes_a_card_as_needed(fresh_process):
    assert fresh_process["growth"] == "true"


def test_a_training_that_diverges_says_so():
    def fit(rate, validation):
        model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, kernel_initializer="zeros")])
        training = Fit(model, keras.optimizers.SGD(rate), keras.losses.mean_squared_error, None, fuse=False)
        training.run(2, lambda _: ([(ones, ones)], [(ones, validation * ones)]))

    ones = np.ones((2, 1), "f4")
    with pytest.raises(RuntimeError, match="diverged in epoch 1"):
        fit(0.1, np.nan)
    with pytest.warns(UserWarning, match="diverged"):
        fit(10.0, 1)


def test_an_input_that_never_varied_in_training_has_no_effect(tmp_path):
    def standing(glacier, years):
        thickness = np.repeat(glacier.thickness[:, None], years + 1, axis=1)
        return thickness, np.broadcast_to(glacier.distance / 100, thickness.shape)

    problem = stream_problem(simulator=standing, noises=[Noise("surface", 5.0), Noise("speed", 9.0, fraction=0.2)])
    network, seen = train(build_bank(problem, 64, tmp_path), 1), case_of(problem).observations
    nudged = seen.copy()
    nudged[0, 1, :, 0] = 0.5  # the speed of the first node, which was always zero
    np.testing.assert_array_equal(network.predict(nudged), network.predict(seen))


def test_the_core_loads_nothing_of_the_rest(fresh_process):
    rooms = {name.split(".")[1] for name in fresh_process["modules"] if name.startswith("icelib.")}
    assert rooms == CORE | {"support", "scores"}


def test_muon_takes_the_layer_that_reads_the_correlated_inputs(trained):
    model = trained[0].model
    assert not model.optimizer._should_use_adamw(model.get_layer("embedding").kernel)
    assert model.optimizer._should_use_adamw(model.get_layer("position").offset)


@pytest.mark.parametrize(
    ("origin", "resumed"),
    [
        ({"identity": "ours"}, True),
        ({"identity": "theirs"}, False),
        ({}, False),
        ({"identity": "ours", "device": "TPU"}, False),
    ],
    ids=str,
)
def test_a_checkpoint_is_resumed_only_by_its_own_training(tmp_path, recwarn, origin, resumed):
    def fit():
        model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
        return Fit(model, keras.optimizers.SGD(), keras.losses.mean_squared_error, path, fuse=False, identity="ours")

    path, batches = tmp_path / "checkpoint.npz", [(np.ones((2, 1), "f4"), np.ones((2, 1), "f4"))]
    fit().run(1, lambda _: (batches, batches))
    arrays, description = load_arrays(path)
    save_arrays(path, arrays, history=description["history"], **origin)
    assert len(fit().history) == resumed
    assert any("starts afresh" in str(warning.message) for warning in recwarn) != resumed


@pytest.mark.parametrize(
    ("system", "kinds", "compiled"),
    [("Darwin", ["CPU", "GPU"], False), ("Darwin", ["CPU"], True), ("Linux", ["CPU", "GPU"], True)],
)
def test_only_apples_gpu_trains_without_xla(monkeypatch, system, kinds, compiled):
    """The devices are mocks."""
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr("icelib.neural.fitting.devices", lambda: kinds)
    with mock.patch("tensorflow.function") as function:
        model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
        Fit(model, keras.optimizers.SGD(), keras.losses.mean_squared_error, None)
    assert any(call.kwargs.get("jit_compile") for call in function.call_args_list) == compiled


def test_observations_must_fill_the_networks_mask(trained):
    network, _, observations = trained
    with pytest.raises(ValueError, match="missing where"):
        network.predict(np.where(np.arange(201) == 5, np.nan, observations))
    with pytest.raises(ValueError, match="shape"):
        network.predict(observations[..., :-1])


def test_loading_runs_no_code_from_the_file(tmp_path):
    class Payload:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.savez(tmp_path / "network.npz", header=np.array([Payload()], object))
    with pytest.raises(DamagedFileError):
        Network.load(tmp_path / "network.npz")
    assert not (tmp_path / "ran").exists()


def test_papers_network_has_its_57_million_weights():
    model = build_model("paper", (2001, 21, 2), Shape((150, 150), 150), 0)
    assert model.count_params() == 1632 + 18_496 + 32_896 + (250 * 2 * 128 + 1) * 898
    assert model.output_shape == (None, 2, 150, 3)


def test_shipped_network_still_fits_the_published_problem():
    path = ROOT / "data" / "published_network.npz"
    assert path.stat().st_size < 2e6
    network, problem = Network.load(path), icelib.osse_problem("published", "quick")
    cases = problem.simulate(5, Stream.TEST, range(8))
    for observations, truth in zip(
        cases.observations, expand_all(problem.bases, cases.coefficients)["bed"], strict=True
    ):
        beds = expand_all(network.bases, network.sample(observations, 100, np.random.default_rng(0)))["bed"]
        assert rms((beds.mean(axis=0) - truth)[:1000]) < 4


def test_the_papers_inputs_are_standardised_with_zeros_in_the_gaps(tmp_path):
    problem = icelib.osse_problem("published", "smoke", years=9)
    network = train(build_bank(problem, 32, tmp_path, pooled=False), 1, architecture="paper")
    observations = problem.simulate(0, Stream.BANK, range(32)).observations
    images = np.nan_to_num(observations).transpose(0, 3, 2, 1).astype(float)
    expected = (images - images.mean(axis=(0, 1, 2))) / images.std(axis=(0, 1, 2))
    network.save(tmp_path / "network.npz")
    for each in (network, Network.load(tmp_path / "network.npz")):
        np.testing.assert_allclose(each.arrange(each.inputs(each.pooling(observations))), expected, atol=0.01)

    # A file of format 5 has no gaps, and they read as zero, as they did when it was trained.
    arrays, description = load_arrays(tmp_path / "network.npz")
    save_arrays(tmp_path / "old.npz", {name: arrays[name] for name in arrays.keys() - {"gap"}}, **description)
    old = Network.load(tmp_path / "old.npz")
    gaps = np.isnan(observations).transpose(0, 3, 2, 1)
    assert gaps.any() and not old.arrange(old.inputs(old.pooling(observations)))[gaps].any()
