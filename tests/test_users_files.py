"""Ordinary files that once crashed icelib or were misread, and work that a command must not lose. All are synthetic."""

import gc
import os
import subprocess
import sys

import numpy as np
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from conftest import real_file
from test_tables import read

import icelib
from icelib.cli import main, notebooks
from icelib.io import catalogue
from icelib.io.catalogue import download, open_remote
from icelib.io.grids import open_groups
from icelib.io.layers import finding
from icelib.support.storage import keeping_earlier

pytestmark = pytest.mark.filterwarnings("ignore:.*(picks|radar)")

X, Y = np.arange(-1560e3, -1440e3, 2e3), np.arange(-460e3, -440e3, 2e3)
START, EAST = (-1450e3, -450e3), xr.DataArray(X, {"x": X})
ROWS = "distance,surface,speed,bed\n0,900,50,-300\n1000,890,55,\n2000,878,61,-350\n"


def grid(values, unit):
    return (xr.DataArray(np.zeros((len(Y), len(X))), {"y": Y, "x": X}) + values).assign_attrs(units=unit)


def write(path, **variables):
    xr.Dataset(variables, attrs={"crs": "EPSG:3031"}).to_netcdf(path)
    return str(path)


@pytest.fixture
def flow(tmp_path):
    layers = {"vx": grid(-500, "m/yr"), "vy": grid(0.001, "m/yr"), "surface": grid(1500 + 0.008 * (EAST - X[-1]), "m")}
    return write(tmp_path / "flow.nc", **layers, mapping=xr.DataArray("polar"))


def line_of(flow, **layers):
    return icelib.build_flowline(START, vx=flow, surface=flow, spacing=2000, length=100e3, **layers)


def balance(days, values, unit="mm w.e. per day"):
    time = xr.DataArray(days, dims="time", attrs={"units": "DAYS since 2021-01-01"})
    return grid(xr.DataArray(np.broadcast_to(values, len(days)), {"time": time}), unit)


def test_a_file_is_opened_once_for_all_its_layers(flow, monkeypatch):
    opened = []
    monkeypatch.setattr(finding, "open_groups", lambda path: opened.append(path) or open_groups(path))
    assert line_of(flow).speed.values == pytest.approx(500) and opened == [flow]


@pytest.mark.slow
def test_grids_of_a_file_with_a_string_can_come_and_go(flow):
    script = f"import gc, icelib; kept = icelib.open_grid({flow!r}, 'vx')\n"
    script += f"for _ in range(4): icelib.open_grid({flow!r}, 'vy').load(); gc.collect()"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_file_is_closed_with_its_last_grid_and_read_anew(flow):
    assert icelib.open_grid(flow, "vx").mean() == -500
    gc.collect()
    assert icelib.open_grid(write(flow, vx=grid(7, "m/yr")), "vx").mean() == 7


def test_bedmap3_gives_all_its_layers():
    from icelib.io.layers.layer import Overrides

    layers = finding.open_layers({"surface": real_file("native/bedmap3_grid_crop.nc")}, Overrides())
    assert [layer.role for layer in layers] == ["vx", "vy", "surface", "grounded", "outline", "geoid"]


def test_a_pattern_and_a_name_that_is_not_ascii(flow, tmp_path):
    os.rename(flow, tmp_path / "glacière.nc")
    assert line_of(str(tmp_path / "gla*.nc")).speed.values == pytest.approx(500)


@pytest.mark.parametrize("kind", ["netcdf", "geotiff", "array"])
def test_a_masks_zero_ends_the_ice_though_it_is_also_the_fill(flow, tmp_path, kind):
    mask = grid(START[0] - 50e3 < EAST, "1").astype("u1").rio.write_crs(3031)
    flags = {"flag_values": np.uint8([0, 1]), "flag_meanings": "non-ice ice", "missing_value": np.uint8(0)}
    mask.rio.write_nodata(0).rio.to_raster(tmp_path / "mask.tif")
    sources = {
        "netcdf": write(tmp_path / "mask.nc", landice=mask.assign_attrs(flags)),
        "geotiff": tmp_path / "mask.tif",
    }
    assert line_of(flow, outline=sources.get(kind, mask.rio.write_nodata(0))).distance[-1] == 48e3


def test_polygons_say_what_is_grounded(flow):
    line = line_of(flow, grounded=shapely.box(START[0] - 31e3, -500e3, 0, 0), to_front=False)
    np.testing.assert_array_equal(line.grounded, line.distance < 31e3)


@pytest.mark.slow
def test_snow_is_averaged_over_whole_years_of_any_number_of_files(flow, tmp_path):
    days = np.arange(365.0 + 91)
    daily = np.where(days % 365 < 91, 10.0, 0.0)  # 910 mm in each winter
    quarters = [
        write(tmp_path / f"smb{part[0]}.nc", smb=balance(days[part], daily[part]))
        for part in np.array_split(np.arange(len(days)), 5)
    ]
    for sources in (quarters, write(tmp_path / "all.nc", smb=balance(days, daily))):
        assert line_of(flow, accumulation=sources).accumulation.values == pytest.approx(0.99, abs=0.02)
    with pytest.raises(ValueError, match="92 of a year's 365 steps"):
        line_of(flow, accumulation=quarters[0])


def test_a_seas_constant_is_not_mixed_into_the_snow_on_the_coast(flow, tmp_path):
    monthly = balance(15 + 30.4 * np.arange(12), 917 / 12, "kg m-2").where(EAST > -1500e3, -0.003)
    shifted = monthly.assign_coords(x=X + 700)
    snow = line_of(flow, accumulation=write(tmp_path / "smb.nc", smb=shifted)).accumulation
    assert snow.count() > 20 and snow.min() == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("product", "older", "newer"),
    [
        ("bedmachine", "BedMachineAntarctica_2020-07-15_v02.nc", "BedMachineAntarctica-v3.nc"),
        ("velocity_2015", "ITS_LIVE_velocity_120m_RGI19A_2015_v02.nc", "NSIDC-0776_RGI19A_2015_V02.1.nc"),
        ("accumulation", "smb_monthlyS_ANT27_CESM2_RACMO2.3p2_2100.nc", "smb_monthlyS_ANT27_ERA5_RACMO2.3p2_2022.nc"),
    ],
)
def test_the_newest_version_of_a_product_is_taken_and_named(tmp_path, product, older, newer):
    for name in (older, newer):
        (tmp_path / name).touch()
    with pytest.warns(UserWarning, match=f"{newer} is used"):
        assert catalogue.locate(product, tmp_path) == [tmp_path / newer]


@pytest.mark.parametrize(
    "comment",
    [
        "# Converted to m/yr from the original speed in m/d.",
        "# All in metres. The 1962 survey gave the bed in feet.",
        "# Original speed in m/d",
        "# speed not in m/d",
        "Before scaling: speed (km/yr)",
    ],
)
def test_prose_that_names_a_unit_changes_nothing_and_warns(tmp_path, comment):
    with pytest.warns(UserWarning, match="no plain statement of units"):
        line = read(tmp_path, f"{comment}\n{ROWS}")
    assert (line.speed[0], line.bed[0]) == (50, -300)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("comment", "speed", "bed"),
    [
        ("# columns: distance, surface, speed, bed, thickness, width", 50, -300),
        ("# Sampled every 1 km; speeds are good to 0.1 m/d", 50, -300),
        ("# surface and bed in ft, speed in km/yr", 50e3, -91.44),
        ("# Heights are in feet. Velocities are in m/d.", 18262.5, -91.44),
    ],
)
def test_only_a_statement_of_units_gives_units(tmp_path, comment, speed, bed):
    line = read(tmp_path, f"{comment}\n{ROWS}")
    assert (line.speed[0].item(), line.bed[0].item()) == pytest.approx((speed, bed))


def test_a_short_row_warns_and_a_note_may_span_lines(tmp_path):
    with pytest.warns(UserWarning, match="Line 4 .* ends early"):
        read(tmp_path, ROWS.removesuffix(",-350\n"))
    noted = 'note,distance,surface,speed\n"two\nlines, here",0,900,50\n,1000,890,55\n'
    assert read(tmp_path, noted).speed.values.tolist() == [50, 55]


@pytest.mark.skipif(os.name != "posix", reason="needs a umask")
def test_a_download_follows_the_umask_and_a_login_is_named(server, tmp_path):
    server.put({"radar.csv": b"x,y,bed\n"})
    usual = os.umask(0o027)
    try:
        assert download(f"{server.url}/radar.csv", tmp_path / "radar.csv").stat().st_mode & 0o777 == 0o640
    finally:
        os.umask(usual)
    with pytest.raises(OSError, match="needs a login"):
        open_remote(f"{server.url}/private/grid.nc")
    with pytest.raises(OSError, match="needs a login"):
        download(f"{server.url}/private/grid.nc", tmp_path / "grid.nc")


def test_the_earlier_file_is_safe_before_the_new_one_is_written(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("first")
    with pytest.raises(KeyboardInterrupt), keeping_earlier(path):
        assert (tmp_path / "result.earlier-1.txt").read_text() == "first"
        path.write_text("sec")
        raise KeyboardInterrupt
    with keeping_earlier(path):
        path.write_text("sec")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {
        "result.txt": "sec",
        "result.earlier-1.txt": "first",
    }


def test_a_copy_that_fails_leaves_no_half_of_a_pair(tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        if path.suffix == ".py":
            raise OSError("No space left")
        path.write_bytes(content)

    monkeypatch.setattr(notebooks, "write_bytes", fill_the_disk)
    assert main(["notebooks", str(tmp_path), "--no-lab"]) == 1 and not list(tmp_path.glob("0*"))


@pytest.mark.slow
def test_a_table_of_other_settings_is_kept(flow, tmp_path):
    command = ["flowline", "--start", "{},{}".format(*START), "--vx", flow, "--out", str(tmp_path / "line.csv")]
    for length in ("8000", "8000", "4000"):
        assert main([*command, "--surface", flow, "--spacing", "1000", "--length", length]) == 0
    lengths = {path.name: icelib.read_flowline(path).distance[-1].item() for path in tmp_path.glob("*.csv")}
    assert lengths == pytest.approx({"line.csv": 4000, "line.earlier-1.csv": 8000})
