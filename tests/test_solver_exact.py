"""The solver against exact solutions and an independent code."""

import numpy as np
import pandas as pd
import pytest
from conftest import real_file, rms
from scipy.optimize import brentq

from icelib import Glacier, simulate, spin_up
from icelib.scores import grounding_line
from icelib.ssa import exact


def order(nodes, errors):
    return -np.polyfit(np.log(np.array(nodes) - 1), np.log(errors), 1)[0]


def velocity_error(glacier, **options):
    run = simulate(glacier.replace(velocity=100.0), 0, precision="float64", **options)
    return np.abs(run.velocity[0].values - glacier.velocity).max()


def position(glacier):
    return grounding_line(glacier.thickness, glacier.bed - glacier.sea_level, glacier.distance, glacier.density_ratio)


def test_exact_solutions_match_their_published_values():
    shelf, sheet = exact.van_der_veen_shelf(21), exact.bueler_marine_sheet(40)
    assert shelf.velocity[[1, 5, 10, 20]] == pytest.approx([81.017, 138.023, 195.019, 303.854], abs=1e-3)
    assert sheet.thickness[[0, 35, 39]] == pytest.approx([2880, 570, 182.938], abs=1e-3)
    assert sheet.velocity[[0, 35, 39]] == pytest.approx([100, 450, 464.092], abs=1e-3)
    assert exact.schoof_positions("1a", 1e-25) == pytest.approx([1391.2e3], abs=50)
    assert exact.schoof_positions("3a", 1e-25) == pytest.approx([799.8e3, 1124.3e3, 1376.3e3], abs=50)


def test_shelf_velocity_converges_at_second_order():
    nodes = [51, 101, 201, 401]
    errors = [velocity_error(exact.van_der_veen_shelf(count)) for count in nodes]
    assert errors[0] < 1
    assert order(nodes, errors) == pytest.approx(2, abs=0.1)


def test_shelf_steady_thickness_converges():
    nodes, errors = [51, 101, 201], []
    for count in nodes:
        shelf = exact.van_der_veen_shelf(count)
        errors.append(rms(spin_up(shelf, tolerance=1e-7).thickness - shelf.thickness))
    assert order(nodes, errors) > 1.7


def test_marine_sheet_velocity_converges_faster_with_the_subgrid_rule():
    nodes = [51, 101, 201, 401, 801, 1601]
    subgrid = [velocity_error(exact.bueler_marine_sheet(count)) for count in nodes]
    node = [velocity_error(exact.bueler_marine_sheet(count), grounding_line="node") for count in nodes]
    assert order(nodes, subgrid) > 1.8
    assert 0.7 < order(nodes, node) < 1.4


def test_marine_sheet_stays_near_its_steady_state():
    nodes, errors = [101, 201, 401, 801], []
    for count in nodes:
        sheet = exact.bueler_marine_sheet(count)
        run = simulate(sheet, 100, save_every=100, time_step=0.1, precision="float64")
        errors.append(rms(run.thickness[-1].values - sheet.thickness))
    assert order(nodes, errors) > 0.9
    assert errors[-1] < 1


@pytest.mark.slow
def test_mismip_advances_and_retreats_to_schoofs_position():
    glacier = exact.mismip("1a", 1e-25, 2400.0)
    for rate_factor in (1e-25, 4.6416e-26, 1e-25):
        stiffness = exact.stiffness_from_rate_factor(rate_factor)
        glacier = spin_up(glacier.replace(stiffness=stiffness), tolerance=1e-3, limit=100_000)
        assert position(glacier) == pytest.approx(exact.schoof_positions("1a", rate_factor)[0], rel=0.02)


@pytest.mark.parametrize(
    ("changes", "stress"),
    [
        ({}, lambda u: 0.01 * u ** (1 / 3)),
        ({"friction_exponent": 0.5}, lambda u: 0.01 * u**0.5),
        ({"coulomb_speed": 500.0}, lambda u: 0.01 * (u * 500 / (u + 500)) ** (1 / 3)),
        ({"coulomb_speed": 500.0, "friction_exponent": 0.5}, lambda u: 0.01 * (u * 500 / (u + 500)) ** 0.5),
        ({"channel_width": 20e3}, lambda u: 0.01 * u ** (1 / 3) + 2 * 1000 * 0.3 / 20e3 * (5 * u / 20e3) ** (1 / 3)),
    ],
)
def test_a_slab_slides_at_the_speed_of_its_friction_law(changes, stress):
    distance = np.linspace(0, 600e3, 601)
    speed = brentq(lambda u: stress(u) - 910 * 9.81e-6 * 1000 * 0.006, 1, 1e5)
    slab = Glacier(distance, 2720 - 0.006 * distance, 1000.0, friction=0.01, inflow_speed=speed, **changes)
    assert simulate(slab, 0, precision="float64", iterations=3000).velocity[0, 100] == pytest.approx(speed, rel=1e-3)


def test_a_narrowing_band_carries_the_snow_that_falls_on_it():
    shelf = exact.van_der_veen_shelf(401)
    steady = spin_up(shelf.replace(width=np.exp(-shelf.distance / 200e3)), tolerance=1e-6)
    expected = 50 * 500 + 0.3 * 200e3 * (1 - steady.width)
    assert steady.width * steady.velocity * steady.thickness == pytest.approx(expected, rel=2e-3)


def test_node_rule_matches_the_authors_solver():
    peer = pd.read_csv(real_file("../reference/peer_run.csv"))
    glacier = Glacier(distance=peer.distance, bed=peer.bed, friction=peer.friction, thickness=peer.thickness)
    end = simulate(glacier, 20, grounding_line="node").isel(year=-1)
    assert rms(end.thickness.values - peer.thickness_year20) < 2.5
    assert rms(end.velocity.values - peer.velocity_year20) < 0.015 * rms(peer.velocity_year20)
