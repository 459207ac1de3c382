"""The shipped network's training data and weights."""

import numpy as np
import pytest

from icelib.support.storage import save_arrays
from icelib.tools.pretrained.inputs import encode
from icelib.tools.pretrained.network import NAMES_BY_POSITION, Pretrained, shipped
from icelib.tools.pretrained.sensing import observe
from icelib.tools.pretrained.world import glacier_nodes, simulate_glaciers


@pytest.fixture(scope="module")
def examples():
    rng = np.random.default_rng(0)
    return observe(simulate_glaciers(rng, glacier_nodes(64), 96), 64, rng)


def test_a_training_grid_is_spaced_by_its_picks_and_not_by_the_truth(examples):
    lines = examples.lines
    lone = (np.isfinite(lines.picks).sum(axis=1) == 1) & np.isfinite(lines.surface).all(axis=1)
    thicknesses = {
        "picked": np.nanmean((lines.surface - lines.picks)[lone], axis=1),
        "true": (lines.surface - examples.bed)[lone].mean(axis=1),
    }
    scatter = {}
    for name, thickness in thicknesses.items():
        ratios = np.log(thickness / lines.spacing[lone, 0])
        scatter[name] = np.median(np.abs(ratios - np.median(ratios)))
    assert lone.sum() >= 5 and scatter["picked"] < scatter["true"] / 3


@pytest.mark.slow
def test_numpy_gives_what_keras_trained(examples):
    from icelib.neural.network import restore_weights
    from icelib.tools.pretrained.training import build_shipped_model

    inputs = encode(examples.lines)
    features, joining = inputs.features[:2], inputs.joining[:2]
    model = build_shipped_model(features.shape[-1])
    restore_weights(model, shipped().weights)
    np.testing.assert_allclose(shipped().output(features, joining), model([features, joining]), atol=1e-3)


def test_weights_that_were_stored_by_position_get_their_names(tmp_path):
    network = shipped()
    arrays = {f"weight_{index}": network.weights[name] for index, name in enumerate(NAMES_BY_POSITION)}
    save_arrays(tmp_path / "weights.npz", arrays, ranges=network.ranges, record=network.record)
    loaded = Pretrained.load(tmp_path).weights
    assert all(np.array_equal(loaded[name], values) for name, values in network.weights.items())
