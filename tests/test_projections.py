"""Changing a projection's assumptions moves it as the physics says. The glacier is a synthetic twin."""

import json

import numpy as np
import pytest
from conftest import TINY

import icelib
from icelib import scores
from icelib.support.units import DENSITY_RATIO

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def result(twin):
    return icelib.calibrate(twin, preset=TINY)


def loss(projection):
    area = projection.area_above_flotation
    return (area.isel(year=0) - area.isel(year=-1)).median().item()


def test_more_melt_loses_more_ice(result):
    losses = [loss(icelib.project(result, 40, melt_factor=factor)) for factor in (0, 1, 2, 4)]
    assert np.all(np.diff(losses) > 0)
    with pytest.raises(ValueError, match="only one of them"):
        icelib.project(result, 5, melt=10, melt_factor=2)


def test_a_melt_under_the_calibrated_one_is_said_to_be_so(result):
    with pytest.warns(UserWarning, match="melt_factor"):
        icelib.project(result, 2, melt=0.01)


def test_the_profiles_are_those_of_the_areas(result):
    future = icelib.project(result, 20)
    thickness = future.thickness.median("member")
    assert future.profile_year[0] == result.attrs["last_year"] and future.profile_year[-1] == future.year[-1]
    assert np.sign(
        (thickness[0] - thickness[-1]).sel(distance=slice(result.attrs["grounding_line"])).mean()
    ) == np.sign(loss(future))
    assert not future.retreated.any()


def test_the_draws_as_a_glacier_change_as_their_projection_does(result):
    glacier = icelib.as_glacier(result)
    run = icelib.simulate(glacier, 10)
    beds = np.asarray(glacier.bed)[:, None]
    area = scores.area_above_flotation(run.thickness.values, beds, glacier.distance, DENSITY_RATIO)
    # They are not the same run: a projection's forcing wanders, and its melt follows the shelf's thickness.
    assert np.nanmedian(area[:, 0] - area[:, -1]) == pytest.approx(loss(icelib.project(result, 10)), rel=0.3)


def speed_up(result, friction=1.0, sea_level=0.0):
    """The logarithm of the factor by which the grounded ice answers a change at once."""
    glacier = icelib.as_glacier(result)
    changed = glacier.replace(friction=friction * glacier.friction, sea_level=sea_level)
    before, after = (icelib.simulate(each, 0) for each in (glacier, changed))
    return np.log(after.velocity.where(after.grounded) / before.velocity).mean().item()


@pytest.mark.parametrize(
    ("options", "change", "least", "most"),
    [
        ({"sliding": "coulomb"}, {"friction": 0.9}, 1.1, 5),  # fast ice has reached the most that its bed can hold
        ({"sliding": "linear"}, {"friction": 0.9}, 0.3, 0.6),  # the speed goes as the stress, and not as its cube
        ({"weakening_height": 0.0}, {"sea_level": 10.0}, -np.inf, 0.8),  # the bed feels nothing until the ice floats
    ],
    ids=str,
)
def test_another_law_fits_the_same_stress_and_answers_as_its_physics_says(result, twin, options, change, least, most):
    other = icelib.calibrate(twin, preset=TINY, **options)
    assert (other.basal_stress / result.basal_stress).median() == pytest.approx(1, abs=0.05)
    assert least < speed_up(other, **change) / speed_up(result, **change) < most
    assert json.loads(other.attrs["settings"]).items() >= options.items()
    assert other.attrs["release"] == icelib.__version__
