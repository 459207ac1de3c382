"""Downloads and windowed reads, against a server on loopback."""

import hashlib
import shutil

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from conftest import real_file

from icelib import open_grid, read_flowline, regrid
from icelib.cli import main
from icelib.datasets import thwaites_lines as thwaites
from icelib.datasets.thwaites import load_site
from icelib.io import catalogue
from icelib.io.catalogue import download
from icelib.io.lines import resample

CONTENT = bytes(range(256)) * 400
CHECKSUM = "sha256:" + hashlib.sha256(CONTENT).hexdigest()
LOGIN = b"<!DOCTYPE html><html>Please log in</html>"


def test_a_download_is_checked_kept_and_not_repeated(server, tmp_path):
    server.put({"a.bin": CONTENT})
    for _ in range(2):
        assert download(f"{server.url}/a.bin", tmp_path / "a.bin", CHECKSUM).read_bytes() == CONTENT
    assert server.sent == len(CONTENT)


@pytest.mark.parametrize(
    ("address", "checksum", "message"),
    [
        ("none.bin", CHECKSUM, "404"),
        ("login.bin", None, "login"),
        ("cut/a.bin", None, "was cut"),
        ("b.bin", CHECKSUM, "wrong checksum"),
    ],
)
def test_a_bad_download_is_named_and_not_kept(server, tmp_path, address, checksum, message):
    server.put({"a.bin": CONTENT, "b.bin": CONTENT[1:], "login.bin": LOGIN})
    with pytest.raises(OSError, match=message):
        download(f"{server.url}/{address}", tmp_path / "a.bin", checksum)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def served(server, tmp_path):
    axis = np.arange(2000.0) * 100
    grid = xr.DataArray(np.add.outer(axis, 2 * axis).astype("f4"), {"y": axis, "x": axis}, ("y", "x"), name="v")
    grid.to_dataset().assign_attrs(crs="EPSG:3031").to_netcdf(
        tmp_path / "grid.nc", encoding={"v": {"chunksizes": (200, 200)}}
    )
    grid.rio.write_crs(3031).rio.to_raster(tmp_path / "grid.tif", tiled=True)
    server.put({name: (tmp_path / name).read_bytes() for name in ("grid.nc", "grid.tif")})
    server.put({"login.nc": LOGIN, "login.tif": LOGIN})
    return resample(np.array([150e3, 160e3]), np.array([170e3, 175e3]), 3031, 20)


@pytest.mark.parametrize("name", ["grid.nc", "grid.tif"])
def test_a_remote_grid_is_read_by_window(server, served, name):
    sampled = regrid(open_grid(f"{server.url}/{name}", "v"), served)
    assert sampled.values == pytest.approx((2 * served.x + served.y).values)
    assert server.sent < (server.folder / name).stat().st_size / 5


@pytest.mark.parametrize("ending", ["nc", "tif"])
@pytest.mark.parametrize(("address", "message"), [("none", "404"), ("login", "login"), ("cut/grid", "was cut")])
@pytest.mark.slow
def test_a_bad_remote_grid_is_named(server, served, address, message, ending):
    with pytest.raises(OSError, match=message):
        regrid(open_grid(f"{server.url}/{address}.{ending}", "v"), served)


@pytest.mark.slow
def test_official_route_reads_and_downloads_what_is_not_local(server, products_folder, tmp_path, monkeypatch):
    for name, product in catalogue.OFFICIAL.items():
        path = catalogue.present(name, products_folder)[0]
        server.put({path.name: path.read_bytes()})
        addresses = (f"{server.url}/{path.name}",) if product.addresses else ()
        monkeypatch.setitem(catalogue.OFFICIAL, name, product._replace(addresses=addresses))
    shutil.copy(catalogue.present("bedmachine", products_folder)[0], tmp_path)
    with pytest.warns(UserWarning, match="vertical datum of .*GroundedIceHeight.* is unknown"):
        remote = thwaites.from_products(tmp_path, 101)
    local = thwaites.from_products(products_folder, 101, surface_datum="geoid", online=False)
    xr.testing.assert_allclose(remote.drop_vars("grounded"), local.drop_vars("grounded"))
    assert len(list(tmp_path.iterdir())) == 3


def test_sample_files_are_fetched_by_checksum(server, tmp_path, monkeypatch):
    monkeypatch.setenv("ICELIB_DATA", str(tmp_path))
    monkeypatch.setitem(catalogue.PUBLIC_FOLDERS, "boundaries", f"{server.url}/")
    server.put({"Coastline_Antarctica_v2.dbf": CONTENT})
    with pytest.raises(OSError, match="wrong checksum"):
        catalogue.fetch_public("boundaries")
    assert not catalogue.has_public("boundaries")


def test_every_public_set_is_downloaded_with_its_terms(server, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ICELIB_DATA", str(tmp_path))
    assert all(catalogue._checksums(folder) for folder in catalogue.PUBLIC_FOLDERS)
    monkeypatch.setattr(catalogue, "PUBLIC_FOLDERS", dict.fromkeys(catalogue.PUBLIC_FOLDERS, f"{server.url}/"))
    monkeypatch.setattr(catalogue, "_checksums", lambda folder: {f"{folder}/part/a.bin": CHECKSUM})
    assert main(["thwaites", "--source", "itslive", "--out", str(tmp_path / "run")]) == 1
    assert "SOURCE=synthetic" in capsys.readouterr().err
    server.put({"a.bin": CONTENT})
    assert main(["data", "--download"]) == 0
    said = capsys.readouterr().err
    for folder in ("thwaites-series", "thwaites-grids", "boundaries", "thwaites-radar", "aletsch"):
        assert (tmp_path / folder / "part" / "a.bin").read_bytes() == CONTENT
        assert catalogue.PUBLIC_TERMS[folder] in said


@pytest.mark.slow
def test_the_authors_series_give_the_reference_table():
    expected = read_flowline(real_file("thwaites_itslive_flowline.csv"))
    for folder in ("thwaites-series", "thwaites-grids", "boundaries"):
        real_file(folder)
    line = load_site("itslive").flowline
    for name in expected.data_vars:
        np.testing.assert_allclose(line[name], expected[name], atol=0.06, err_msg=name)
    assert line.attrs["firn_air"] == 20
    assert load_site("itslive", first_year=2000).flowline.surface.dropna("year", how="all").year[0] == 2000
