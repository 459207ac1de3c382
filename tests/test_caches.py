"""A bank, a run folder, a checkpoint and a network never answer for parts that have been edited."""

import pickle
import shutil
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import ROOT
from scipy import stats
from stream import FEW, case_of, perceptron, stream_problem

import icelib
from icelib.problem import Problem, build_bank, forward
from icelib.support.fingerprints import contents, digest

DEPTH = 50.0


class Boxcar:
    def __init__(self, half_width):
        self.half_width = half_width

    def draw(self, rng):
        rare_trough = DEPTH * (rng.random() < 1e-6)
        return rng.uniform(-self.half_width, self.half_width, 6) - rare_trough


def snow_more(monkeypatch):
    """An edit to the physics that no part of a problem shows."""
    usual = forward.integrate
    monkeypatch.setattr(
        forward, "integrate", lambda ice, *rest, **options: usual(ice.replace(accumulation=2.0), *rest, **options)
    )


@pytest.mark.slow
def test_an_edited_prior_gets_its_own_bank_and_gaussian_and_is_refused_its_old_folder(tmp_path):
    prior = Boxcar(10.0)
    problem = stream_problem(bed_prior=prior)
    first = build_bank(problem, 20, tmp_path / "bank")
    fingerprint, _ = first.fingerprint, problem.gaussian_prior
    icelib.run_osse(problem, methods=[], preset=FEW, out=tmp_path / "run")
    prior.half_width = 80.0
    assert build_bank(problem, 20, tmp_path / "bank").coefficients().max() > 70
    assert first.coefficients().max() < 10 and first.fingerprint == fingerprint
    assert np.linalg.norm(problem.gaussian_prior.factor[0]) == pytest.approx(80 / np.sqrt(3), rel=0.05)
    with pytest.raises(ValueError, match="other settings: problem"):
        icelib.run_osse(problem, methods=[], preset=FEW, out=tmp_path / "run")


def test_a_constant_that_only_a_rare_event_reads_is_part_of_the_fingerprint(monkeypatch):
    problem = stream_problem(bed_prior=Boxcar(10.0))
    before = problem.fingerprint
    assert stream_problem(bed_prior=Boxcar(10.0)).fingerprint == before
    monkeypatch.setitem(globals(), "DEPTH", 200.0)
    assert problem.fingerprint != before


def test_a_forcing_is_known_by_its_settings_but_not_by_its_log_its_count_or_its_folder(tmp_path):
    class Melting:
        def __init__(self):
            self.calls, self.log, self.rates, self.folder = 0, [], {}, tmp_path
            self.settings = SimpleNamespace(ocean=SimpleNamespace(melt=1.0))
            self.series = np.genfromtxt(["year,melt", "0,0.0", "1,0.5"], delimiter=",", names=True)

        def __call__(self, year, glacier):
            self.calls += 1
            self.log.append(year)
            return glacier.replace(basal_melt=self.rates.setdefault(year, self.settings.ocean.melt * year))

    forcing = Melting()
    problem = stream_problem(forcing=forcing)  # on land, so that no probe can see the melt
    first = build_bank(problem, 8, tmp_path).paths
    assert build_bank(problem, 8, tmp_path).paths == first
    assert build_bank(stream_problem(forcing=Melting()), 8, tmp_path).paths == first
    forcing.settings.ocean.melt = 2.0
    assert build_bank(problem, 8, tmp_path).paths != first


@pytest.mark.slow
def test_a_worker_with_an_older_module_adds_nothing_to_a_bank_or_a_run(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    (tmp_path / "weather.py").write_text("SNOW = 0.5\ndef snowing(year, ice): return ice.replace(accumulation=SNOW)\n")
    monkeypatch.syspath_prepend(tmp_path)
    weather = import_module("weather")
    weather.SNOW = 3.0
    problem = stream_problem(forcing=weather.snowing)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with pytest.raises(RuntimeError, match="restart the workers"):
            build_bank(problem, 8, tmp_path / "bank", client=client)
        with pytest.raises(RuntimeError, match="restart the workers"):
            icelib.run_osse(problem, methods=["smoother"], preset=FEW, out=tmp_path / "run", client=client)
    assert not list(tmp_path.rglob("*.npz"))


def test_a_librarys_object_is_known_by_its_settings():
    same, other = (digest(contents(stats.norm(0, spread))) for spread in (10, 20))
    assert digest(contents(stats.norm(0, 10))) == same != other


def test_a_subclass_with_other_physics_has_its_own_fingerprint():
    class Snowy(Problem):
        def start(self, coefficients):
            glacier, failed = super().start(coefficients)
            return glacier.replace(accumulation=2.0), failed

    problem = stream_problem()
    assert Snowy(**vars(problem)).fingerprint != problem.fingerprint


@pytest.mark.slow
def test_the_probe_finds_physics_that_was_edited_elsewhere(tmp_path, monkeypatch):
    problem = stream_problem()
    first = build_bank(problem, 16, tmp_path / "bank")
    icelib.run_osse(problem, methods=[], preset=FEW, out=tmp_path / "run")
    snow_more(monkeypatch)
    assert np.abs(build_bank(problem, 16, tmp_path / "bank").chunk(0)[1] - first.chunk(0)[1]).max() > 3
    with pytest.raises(ValueError, match="simulates otherwise now"):
        icelib.run_osse(problem, methods=[], preset=FEW, out=tmp_path / "run")


def test_another_processors_rounding_keeps_a_bank(tmp_path, monkeypatch):
    problem = stream_problem()
    first, probe = build_bank(problem, 16, tmp_path), np.array(problem.probe())
    monkeypatch.setattr(Problem, "probe", lambda _: list(probe * (1 + 1e-5)))
    assert build_bank(problem, 16, tmp_path).paths == first.paths


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_stored_network_still_suits_its_problem_and_no_other_and_is_never_trained_over(tmp_path):
    from icelib.neural import Network
    from icelib.neural.training import stage_one

    path, problem = Path(shutil.copy(ROOT / "tests/format_4/stream_run/network.npz", tmp_path)), stream_problem()
    Network.load(path).check_suits(problem)
    Network.load(ROOT / "data" / "published_network.npz").check_suits(icelib.osse_problem())
    with pytest.warns(UserWarning, match="another problem"):
        Network.load(path).check_suits(stream_problem(bed_prior=Boxcar(10.0)))
    stored = path.read_bytes()
    stage_one(build_bank(problem, 32, tmp_path), 1, 0, path)
    assert (tmp_path / "network.earlier-1.npz").read_bytes() == stored


@pytest.mark.slow
def test_weights_do_not_answer_for_another_activation(tmp_path, monkeypatch):
    from icelib.neural import Network, train

    problem = stream_problem()
    bank, seen = build_bank(problem, 64, tmp_path), case_of(problem).observations
    network = train(bank, 1, architecture=perceptron("tanh"), checkpoint=tmp_path / "checkpoint.npz")
    with pytest.warns(UserWarning, match="another training"):
        other = train(bank, 1, architecture=perceptron("relu"), checkpoint=tmp_path / "checkpoint.npz")
    assert other.history[0]["validation"] != network.history[0]["validation"]

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    network.save("~/own.npz")
    np.testing.assert_allclose(
        Network.load(tmp_path / "own.npz", perceptron("tanh")).predict(seen), network.predict(seen)
    )
    with pytest.raises(ValueError, match="other outputs"):
        Network.load(tmp_path / "own.npz", perceptron("relu"))

    snow_more(monkeypatch)
    with pytest.warns(UserWarning, match="another problem"):
        icelib.course.assess(problem, network, 2)


@pytest.mark.slow
def test_a_network_survives_pickling():
    from icelib.neural import Network

    network = Network.load(ROOT / "tests" / "format_4" / "stream_run" / "network.npz")
    seen = case_of(stream_problem()).observations
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(network)).predict(seen), network.predict(seen))
