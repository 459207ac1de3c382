"""A table gives one glacier, whatever the route. The glaciers are synthetic, but for the tests that can skip."""

import numpy as np
import pytest
import xarray as xr
from conftest import TINY, field_table, real_file
from scipy.ndimage import gaussian_filter1d

import icelib
from icelib.support.storage import save_dataset

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

IN_GREENLAND = ["79north", "helheim", "helheim_south_branch", "inngia", "kangerlussuup", "petermann", "rink"]
PINE_ISLAND = [f"pine_island_{line}" for line in ("central", "flank", "long_modelled_speed", "tributary")]
SNAPSHOTS = [*IN_GREENLAND, *PINE_ISLAND, "pope", "smith"]


def zoet_iverson(speed, friction, height, threshold):
    return friction * np.cbrt(speed * threshold / (speed + threshold))


def table(name):
    return icelib.read_flowline(real_file(f"glaciers/tables/{name}.csv"))


def drawn(line, route):
    if route == "infer":
        return icelib.infer(line, draws=32)
    if route == "calibrate":
        return icelib.calibrate(line, preset=TINY)
    if route == "kriged":
        posed = icelib.flowline_problem(line, surface_relief=False)
        return icelib.estimate(*posed, "gauss_newton", draws=32, checks=False)
    return icelib.estimate(*icelib.flowline_problem(line), route, draws=32, checks=False)


def start_of(line, draws):
    """On the grounded ice: the speed's median miss, the share afloat, and the first year's rate less the table's."""
    run = icelib.simulate(icelib.as_glacier(draws), 1)
    rows = line.distance.values[draws.grounded.values]
    run = run.sel(distance=slice(rows.min(), rows.max() - 2e3))
    seen = line.mean("year") if "year" in line.dims else line
    seen = seen.interpolate_na("distance").interp(distance=run.distance)
    miss = abs(run.velocity.isel(year=0) / seen.speed - 1).median()
    shock = run.thickness.diff("year").isel(year=0) - seen.get("dhdt", 0.0)
    afloat = 1 - run.grounded.isel(year=0).mean()
    return miss.item(), afloat.item(), np.sqrt((shock**2).mean("distance")).median().item()


@pytest.fixture(scope="module")
def snapshot():
    line = icelib.datasets.example_flowline().sel(year=[2015])
    return line.assign(dhdt=-3 * line.distance / line.distance.max())


@pytest.fixture(scope="module")
def posed(snapshot):
    return icelib.flowline_problem(snapshot, nodes=60)


@pytest.mark.parametrize("route", ["infer", "calibrate", "gauss_newton", "smoother", "kriged"])
def test_draws_start_at_the_observed_speed_and_thinning(snapshot, route):
    miss, afloat, shock = start_of(snapshot, drawn(snapshot, route))
    assert miss < 0.06 and afloat < 0.02 and shock < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", SNAPSHOTS)
def test_on_real_tables_too(name):
    line = table(name)
    for route in ["infer", "gauss_newton"] + ["calibrate"] * (line.sizes["year"] == 1):
        miss, afloat, shock = start_of(line, drawn(line, route))
        assert miss < 0.06 and afloat < 0.02 and shock < 1, route


@pytest.mark.slow
def test_kriged_draws_leave_an_ice_plain_grounded():
    line = table("pine_island_central")
    miss, afloat, shock = start_of(line, drawn(line, "kriged"))
    assert miss < 0.06 and afloat < 0.02 and shock < 1


@pytest.mark.slow
@pytest.mark.parametrize("route", ["infer", "gauss_newton", "calibrate"])
def test_with_several_years_they_start_at_the_surfaces_own_rate(route):
    line = table("haynes")
    line["dhdt"] = line.surface.polyfit("year", 1).polyfit_coefficients.sel(degree=1, drop=True)
    miss, afloat, shock = start_of(line, drawn(line.drop_vars("dhdt"), route))
    assert miss < 0.06 and afloat < 0.02 and shock < 1


@pytest.mark.slow
@pytest.mark.parametrize("route", ["infer", "gauss_newton", "calibrate"])
def test_a_glacier_that_speeds_up_starts_at_the_speed_of_its_own_date(route):
    line = table("jakobshavn_sparse")  # whose speed is known at two rows, and grows by half
    velocity = icelib.simulate(icelib.as_glacier(drawn(line, route)), 0).velocity.isel(year=0)
    seen = line.speed.dropna("year", how="all").dropna("distance", how="all")
    # `infer` describes the middle of the years, and the others the last. One row's own mean is of too early a date.
    midway = xr.polyval(seen.year.mean(), seen.polyfit("year", 1).polyfit_coefficients)
    speed = midway if route == "infer" else seen.isel(year=-1).dropna("distance")
    assert abs(velocity.interp(distance=speed.distance) / speed - 1).median() < 0.1


def test_a_tongue_of_a_few_nodes_gets_a_melt_that_an_ocean_could_give():
    assert icelib.infer(table("rink"), draws=8).basal_melt.max() <= 200


def test_with_no_rate_a_glacier_starts_steady_and_says_so(snapshot):
    draws = icelib.infer(snapshot.drop_vars("dhdt"), draws=8)
    with pytest.warns(UserWarning, match="starts steady"):
        run = icelib.simulate(icelib.as_glacier(draws), 1)
    assert abs(run.thickness.diff("year")).max() < 0.5


def test_every_route_has_the_same_melt_friction_and_bed(snapshot):
    first, *others = (drawn(snapshot, route) for route in ("infer", "calibrate", "gauss_newton"))
    for other in others:
        assert other.basal_melt.max().item() == pytest.approx(first.basal_melt.max().item(), rel=0.2)
        gap = abs(np.log(other.friction.median("member") / first.friction.median("member")))
        assert gap.where(first.grounded).median() < 0.15
        gap = abs(other.bed.mean("member") - first.bed.mean("member")) / first.bed.std("member")
        assert gap.where(first.grounded).median() < 0.5


@pytest.mark.parametrize(
    ("name", "value"),
    [("coulomb_speed", 3000.0), ("friction_exponent", 0.3), ("weakening_height", 100.0), ("water_density", 1020.0)],
)
def test_a_result_carries_its_physics(posed, name, value):
    problem, observations = posed
    problem = problem.replace(glacier=problem.glacier.replace(**{name: value}))
    draws = icelib.estimate(problem, observations, "prior", draws=8, checks=False)
    glacier = icelib.as_glacier(draws)
    assert np.mean(getattr(glacier, name)) == pytest.approx(value)

    speed, height = draws.modelled_speed, draws.thickness + draws.bed.clip(max=0) / glacier.density_ratio
    stress = draws.friction * (speed / (1 + speed / glacier.coulomb_speed)) ** glacier.friction_exponent
    stress *= height / (height + np.mean(glacier.weakening_height))
    assert abs(draws.basal_stress / stress - 1).where(height > 1).max() < 1e-3


def test_an_unknown_comes_back_as_draws_and_reaches_the_glacier(posed):
    problem, observations = posed
    problem = problem.replace(glacier=problem.glacier.replace(accumulation=2.0)).with_unknown("accumulation", 0.2)
    draws = icelib.estimate(problem, observations, "prior", draws=40, checks=False)
    assert draws.accumulation.std("member").min() > 0.2
    np.testing.assert_allclose(icelib.as_glacier(draws).accumulation[:, 30], draws.accumulation[:, 30], rtol=1e-4)


@pytest.mark.slow
def test_the_friction_is_centred_for_ones_own_law_which_a_file_keeps(snapshot, tmp_path):
    posed = icelib.flowline_problem(snapshot, nodes=60, sliding=zoet_iverson, parameters={"threshold": 300.0})
    assert np.nanmedian(abs(posed[0].glacier.velocity / posed[1].speed[0] - 1)) < 0.05
    save_dataset(tmp_path / "posterior.nc", icelib.estimate(*posed, "gauss_newton", draws=32, checks=False))
    draws = icelib.read_posterior(tmp_path)
    miss, afloat, shock = start_of(snapshot, draws)
    assert miss < 0.06 and afloat < 0.02 and shock < 0.5
    stress = zoet_iverson(draws.modelled_speed, draws.friction, None, 300.0)
    assert abs(draws.basal_stress / stress - 1).where(draws.grounded).median() < 1e-3


@pytest.mark.slow
def test_several_years_give_a_forcings_own_number(snapshot):
    def slipping(year, glacier):
        return glacier.replace(friction=glacier.friction * np.exp(-glacier.parameters["fall"] * year))

    truth = icelib.as_glacier(icelib.infer(snapshot, draws=1, seed=5)).replace(parameters={"fall": 0.01})
    run = icelib.simulate(truth, 8, forcing=slipping).isel(member=0).interp(distance=snapshot.distance)
    errors = np.random.default_rng(0).standard_normal((2, *run.surface.shape))
    series = {"surface": run.surface + 0.5 * errors[0], "speed": run.velocity * (1 + 0.01 * errors[1])}
    line = snapshot.drop_dims("year").drop_vars("dhdt").assign(series).assign_coords(year=2015 + run.year.values)

    problem, observations = icelib.flowline_problem(line, nodes=60, firn=0, parameters={"fall": 0.005})
    problem = problem.replace(forcing=slipping).with_unknown("fall", spread=0.7)
    fall = icelib.estimate(problem, observations, "gauss_newton", draws=64, checks=False).fall
    assert fall.mean().item() == pytest.approx(0.01, rel=0.15) and fall.std() < 0.001


def test_what_the_shelf_holds_back_is_not_the_beds_stress():
    draws = icelib.infer(table("haynes"), draws=100)
    stress = draws.basal_stress.median("member")
    to_go = draws.attrs["grounding_line"] - draws.distance
    assert stress.where(to_go < 1.5e3).max() < 1.5 * stress.where((to_go > 3e3) & (to_go < 10e3)).max()


def test_picks_that_err_alike_keep_their_stated_error():
    line = field_table("tidewater")
    error = gaussian_filter1d(np.random.default_rng(0).standard_normal(len(line.distance)), 10)
    given = line.assign(bed=line.bed_reference + 60 * error / error.std(), bed_error=0 * line.bed_reference + 60)
    low, _, high = icelib.scores.describe(icelib.infer(given, draws=200).bed)
    assert ((low <= line.bed_reference) & (line.bed_reference <= high)).mean() > 0.85


@pytest.mark.slow
def test_a_finer_grid_has_the_same_glacier(snapshot):
    coarse, fine = (icelib.calibrate(snapshot, preset=TINY, refine=refine) for refine in (1, 2))
    assert fine.sizes["node"] == 2 * coarse.sizes["node"] - 1
    assert abs(fine.bed - coarse.bed).where(coarse.grounded).median() < 5
    assert start_of(snapshot, fine)[0] < 0.06
    with pytest.raises(ValueError, match="refine"):
        icelib.calibrate(snapshot, refine=2, path="paper")
