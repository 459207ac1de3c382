"""Flowline tables as people save them."""

import re

import numpy as np
import pytest
import xarray as xr
from conftest import real_file

import icelib
from icelib import read_flowline, write_flowline
from icelib.io import flowline

CLEAN = """distance,bed,surface_2015,surface_2016,speed_2016
0,-1200.5,1100.25,1099.5,150.5
1500,,1050.5,1049.25,
3000,-900,990.125,988,1210.75
"""
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

VARIANTS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": ("Glacier d'Argentière, relevé\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal comma": SEMICOLONS,
    "separator hint": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1500", "1.500").replace("1100,25", "1.100,25"),
    "quoted thousands": CLEAN.replace("1500", '"1,500"').replace("1100.25", '"1,100.25"'),
    "spaces": re.sub(r",(?=,|\n)", ",NaN", CLEAN).replace(",", "   "),
    "case and padding": "Distance , BED,Surface 2015,SURFACE-2016,Speed2016\n" + BODY,
    "order": "\n".join(",".join(reversed(line.split(","))) for line in CLEAN.splitlines()),
    "units": "distance (km),bed [m],surface_2015,surface_2016,speed_2016 (m a-1)\n"
    + BODY.replace("1500", "1.5").replace("3000", "3"),
    "unit suffix": HEADER.replace("distance", "distance_km")
    + "_m_per_yr\n"
    + BODY.replace("1500", "1.5").replace("3000", "3"),
    "unit row": HEADER + "\nkm,m,m,m,m/yr\n" + BODY.replace("1500", "1.5").replace("3000", "3"),
    "fill values": CLEAN.replace(",,", ",-9999,").replace(",\n", ",NA\n"),
    "comments": "# distance, bed and so on\nA title\n\n"
    + HEADER
    + "\n# note\n"
    + BODY.replace("\n", "\n\n")
    + ",,,,\n",
    "commented header": "# " + CLEAN,
    "index": "".join(f"{index or ''},{line}\n" for index, line in enumerate(CLEAN.splitlines())),
    "row names": HEADER + "\n" + "".join(f"{index + 1},{line}\n" for index, line in enumerate(BODY.splitlines())),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
}


def read(tmp_path, content):
    path = tmp_path / "line.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_flowline(path)


def test_a_clean_table(tmp_path):
    line = read(tmp_path, CLEAN)
    np.testing.assert_array_equal(line.speed, [[np.nan] * 3, [150.5, np.nan, 1210.75]])
    assert line.year.values.tolist() == [2015, 2016]
    assert line.surface.sel(year=2015, distance=3000) == 990.125
    assert line.speed.attrs["units"] == "m yr-1"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_variants_read_as_the_clean_table(tmp_path, name):
    xr.testing.assert_identical(read(tmp_path, VARIANTS[name]), read(tmp_path, CLEAN))


@pytest.mark.parametrize("words", [("1", "1", "0"), ("True", "True", "False"), ("TRUE", "yes", "No")])
def test_grounded_may_be_written_in_words(tmp_path, words):
    rows = zip(CLEAN.splitlines(), ("grounded", *words), strict=True)
    assert read(tmp_path, "\n".join(map(",".join, rows))).grounded.values.tolist() == [1, 1, 0]


def test_speeds_are_converted_and_distance_follows_from_the_map(tmp_path):
    line = read(tmp_path, "x,y,bed,surface_2015,speed_2015 (m/day)\n0,0,-5,9,1\n300,400,-5,9,2\n")
    assert line.distance.values.tolist() == [0, 500]
    assert line.speed.values.tolist() == [[365.25, 730.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        (HEADER, "no rows"),
        (CLEAN.replace("distance", "place"), "no distance column"),
        (CLEAN.encode("utf-16-le"), "no byte-order mark"),
        (re.sub(r",[^,]*\n", "\n", CLEAN), "no speed_YYYY column"),
        (CLEAN.replace("3000", "1000"), "line 4 .* does not increase"),
        (CLEAN.replace("1050.5", "high"), "Line 3 .*'high' under surface_2015"),
        (CLEAN.replace("1500", "#VALUE!"), "Line 3 .* under distance"),
        (CLEAN.replace("1500,", ",", 1), "Line 3 .* no distance"),
        (CLEAN.replace("-900", "-900,5"), "Line 4 .* 6 cells"),
        (CLEAN.replace("surface_2016", "Surface 2015"), "two columns"),
        (CLEAN.replace("speed_2016", "speed_2016 (knots)"), "knots"),
        (SEMICOLONS.replace("150,5", "150.5"), "mixes decimal marks"),
        ("distance;bed;surface_2015;speed_2015\n0;-1,200;5;5\n", "decimals or thousands"),
        (CLEAN.replace("surface_2015", "surface_1015"), "over 200 years"),
        (b"PK\x03\x04", "save it as CSV"),
        ("# @format_version = 99\n" + CLEAN, "upgrade icelib"),
    ],
)
def test_bad_tables_name_their_fault(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_misspelt_column_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="left out: surfce_2016"):
        read(tmp_path, CLEAN.replace("surface_2016", "surfce_2016"))


def test_too_many_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(flowline, "MAXIMUM_ROWS", 2)
    with pytest.raises(ValueError, match="over 2 rows"):
        read(tmp_path, CLEAN)


@pytest.mark.parametrize("name", ["line.csv", "line.nc"])
def test_flowlines_round_trip_with_their_text(twin, tmp_path, name):
    line = twin.assign_attrs(title='Étroit,=1+1;\t@x\n"$a$"')
    write_flowline(line, tmp_path / name)
    again = read_flowline(tmp_path / name)
    xr.testing.assert_equal(again, line)
    assert line.attrs.items() <= again.attrs.items()
    assert b",=" not in (tmp_path / name).read_bytes() or name.endswith(".nc")


def test_real_table():
    line = read_flowline(real_file("thwaites_itslive_flowline.csv"))
    assert dict(line.surface.sizes) == {"year": 11, "distance": 2001}
    assert (line.bed.count(), line.surface.sel(year=2020).count()) == (30, 1564)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("unit", ["km yr\N{SUPERSCRIPT MINUS}\N{SUPERSCRIPT ONE}", "km a\N{MINUS SIGN}1"])
def test_a_unit_beyond_ascii_is_read_in_any_unicode(tmp_path, encoding, unit):
    rows = "".join(f"{300.0 * row},{2156.9 - 3 * row:.1f},{1.5 + row}\n" for row in range(30))
    (tmp_path / "line.csv").write_text(f"distance,surface,speed ({unit})\n{rows}", encoding=encoding)
    assert icelib.read_flowline(tmp_path / "line.csv").speed[0] == 1500


def test_a_row_of_totals_is_left_out(tmp_path):
    rows = "stake,distance,surface,speed\nA,0,900,50\nB,1000,890,55\nC,2000,878,61\nSumme,3000,2668,166"
    (tmp_path / "line.csv").write_text(rows)
    with pytest.warns(UserWarning, match="Line 5 .* totals"):
        assert icelib.read_flowline(tmp_path / "line.csv").distance.values.tolist() == [0, 1000, 2000]


@pytest.mark.parametrize("name", ["line.csv", "line.CSV.GZ", "line.txt", "line", "line.nc", "line.nc4"])
@pytest.mark.parametrize(
    "change",
    [
        lambda line: line.assign_coords(year=line.year.astype(float)),
        lambda line: line.sel(year=2015),
        lambda line: line.drop_vars("surface"),
    ],
)
def test_what_is_written_is_read(twin, tmp_path, name, change):
    line = change(twin)
    icelib.write_flowline(line, tmp_path / name)
    again = icelib.read_flowline(tmp_path / name)
    np.testing.assert_array_equal(again.speed.squeeze(), line.speed)
    np.testing.assert_array_equal(again.year.squeeze(), line.year)


@pytest.mark.parametrize(("name", "first_year"), [("line.xlsm", 2000), ("line.nc.gz", 2000), ("line.csv", 0)])
def test_what_could_not_be_read_is_not_written(twin, tmp_path, name, first_year):
    with pytest.raises(ValueError, match=r"misnamed|no column surface_0"):
        icelib.write_flowline(twin.assign_coords(year=first_year + np.arange(len(twin.year))), tmp_path / name)
    assert not list(tmp_path.iterdir())
