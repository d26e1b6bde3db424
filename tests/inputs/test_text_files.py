"""One station table, saved in the ways that people save tables."""

import re

import numpy as np
import pytest
import xarray as xr

import xrda
from tests import cases

CLEAN = """station,name,time,lat,lon,t,error
00123,Zürich,2024-03-04 12:00,47.375,8.5,281.25,0.5
01007,Málaga,2024-03-04 12:00,36.75,-4.125,279.5,0.5
00045,Perth,2024-03-04 13:30,-31.875,115.75,,0.5
99000,Lima,2024-03-04 11:00,-12.125,-77.25,280.125,0.75
10000,Oslo,2024-03-25 12:00,59.875,10.75,280.5,0.5
"""
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(pattern):
    return re.sub(r"(\d{4})-(\d\d)-(\d\d) (\d\d):(\d\d)", pattern, CLEAN)


def shifted(zone, hours):
    return dated(lambda m: f"{m[1]}-{m[2]}-{m[3]}T{int(m[4]) + hours:02}:{m[5]}:00{zone}")


FORMS = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": dated(r"\1-\2-\3T\4:\5").replace(",,", ",NaN,").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "sep line": "sep=;\n" + EUROPEAN,
    "titles": "Surface report, March 2024\nSource: a network; all rights reserved\n\n" + CLEAN,
    "padded title": "Stations;;;;;;\n;;;;;;\n" + EUROPEAN,
    "remarks": "# made by hand\n" + HEADER + "\n# first batch\n" + BODY + "# end\n",
    "header as a remark": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,,\n  \n"),
    "header again": CLEAN.replace("99000", HEADER + "\n99000"),
    "trailing delimiter": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "header case": " Station , Name,TIME,Latitude ,LONGITUDE, T ,Error\n" + BODY,
    "units in header": HEADER.replace(",t,", ",t [K],").replace("lat", "lat (°N)") + "\n" + BODY,
    "units row": HEADER + "\n,,UTC,degrees_north,degrees_east,K,K\n" + BODY,
    "ruled": HEADER + "\n,,,-,-,-,-\n" + BODY + "--------\n",
    "spaces": CLEAN.replace(",", " , "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "missing words": CLEAN.replace(",,", ",#N/A,"),
    "missing code": CLEAN.replace(",,", ",-9999.0,"),
    "true minus": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    "compass": CLEAN.replace("-31.875", "31.875 S").replace("-77.25", "77°15'W"),
    "day first": dated(r"\3/\2/\1 \4:\5"),
    "month first": dated(r"\2/\3/\1 \4:\5"),
    "dots": dated(r"\3.\2.\1 \4:\5"),
    "month name": dated(r"\3-Mar-\1 \4:\5"),
    "compact": dated(r"\1\2\3\4\5"),
    "spaced": dated(r"\1 \2 \3 \4:\5 UTC"),
    "zone": shifted("+02:00", 2),
    "zulu": shifted("Z", 0),
    "zone name": shifted(" CET", 1),
    "zone in header": shifted("", 1).replace("time", "time (CET)"),
    "two columns": dated(r"\1-\2-\3,\4:\5").replace("time", "date,time"),
    "five columns": dated(r"\1,\2,\3,\4,\5").replace("time", "year,month,day,hour,minute"),
    "spreadsheet days": dated(
        lambda m: f"{45351 + int(m[3]) + int(m[4]) / 24 + int(m[5]) / 1440:.8f}"
    ),
}


@pytest.fixture(scope="module")
def analyse(tmp_path_factory):
    prior = cases.globe().assign_coords(time=np.datetime64("2024-03-04T12", "ns"))
    path = tmp_path_factory.mktemp("text") / "stations.csv"

    def run(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return prior.da.assimilate(path, "etkf", **options)

    return run


def test_the_clean_table(analyse):
    result = analyse(CLEAN)
    assert result.obs_status.values.tolist() == [0, 0, 1, 0, 5]
    assert result.obs_id.values.tolist() == ["00123", "01007", "00045", "99000", "10000"]
    np.testing.assert_array_equal(result.obs_value, [281.25, 279.5, np.nan, 280.125, 280.5])
    assert result.obs_time.values[2] == np.datetime64("2024-03-04T13:30")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_analysis(analyse, form):
    xr.testing.assert_equal(analyse(FORMS[form]), analyse(CLEAN))


@pytest.mark.parametrize("code", ["#N/A", "#DIV/0!", "#VALUE!", "#NAME?"])
def test_a_spreadsheets_error_in_the_first_column_is_no_remark(code, tmp_path):
    (path := tmp_path / "obs.csv").write_text(f"t,x,y\n{code},1,1\n# a remark\n280,2,2\n")
    result = cases.planar().da.assimilate(path, "etkf", obs_error=1.0)
    assert cases.reasons(result) == ["missing_value", "used"]


def test_a_first_row_of_ones_is_no_row_of_units(tmp_path):
    (path := tmp_path / "obs.csv").write_text("t,x,y\n1,1,1\n0,2,2\n")
    result = (cases.planar() - 280).da.assimilate(path, "etkf", obs_error=1.0)
    assert result.obs_value.values.tolist() == [1.0, 0.0]


def test_day_and_month_are_not_guessed(analyse):
    unclear = FORMS["day first"].replace("25/03", "05/03")
    with pytest.raises(xrda.InputError, match=r"ambiguous.*time_format='%d/%m/%Y %H:%M'"):
        analyse(unclear)
    xr.testing.assert_equal(analyse(unclear, time_format="%d/%m/%Y %H:%M").t, analyse(CLEAN).t)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CLEAN.replace("279.5", "x279"), "'x279' in row 1"),
        (CLEAN.replace("279.5", "27.9.5"), "row 1"),
        (CLEAN.replace("279.5", "279.5 or so"), "different text"),
        (CLEAN.replace("279.5", "279,5"), "more cells"),
        (CLEAN.replace("name", "T").replace(",t,", ",T,"), "could be 't'"),
        (CLEAN.replace("2024-03-25", "soon"), "cannot read the time"),
        (shifted(" XYZ", 0), "cannot read the time"),
        (CLEAN.replace("Lima", '"Lima'), "not a regular table"),
        ("lat;lon;t;error\n1;2;1,280;1\n", "decimal comma or a thousands"),
        (b"PK\x03\x04 half a spreadsheet", "Cannot unpack"),
        (b"GRIB and so on", "not text"),
    ],
)
def test_what_cannot_be_read_is_named(analyse, content, message):
    with pytest.raises(xrda.InputError, match=message):
        analyse(content)
