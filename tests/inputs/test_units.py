"""Units mean what UDUNITS says, as CF requires."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xrda
from xrda.grid.units import conversion


@pytest.fixture
def udunits():
    if os.environ.get("XRDA_REQUIRE_UDUNITS"):
        return __import__("cf_units")
    return pytest.importorskip("cf_units")


def reference(udunits, source, target):
    zero, one = udunits.Unit(source).convert(np.array([0.0, 1.0]), udunits.Unit(target))
    return pytest.approx((one - zero, zero), rel=2e-6, abs=0)


def test_each_name_of_udunits_agrees_or_is_refused(udunits):
    tables = Path(udunits.__file__).parent.rglob("udunits2-*.xml")
    text = "".join(one.read_text("utf-8") for one in tables if "prefix" not in one.name)
    agreed = 0
    for name in set(re.findall(r"<(?:singular|symbol|plural)[^>]*>([A-Za-z_]+)<", text)):
        base = re.sub(r"^[\d.e+-]+ | @.*|[.]rad", "", udunits.Unit(name).definition)
        try:
            found = conversion(name, base, "")
        except xrda.InputError:
            continue
        assert found == reference(udunits, name, base), name
        agreed += 1
    assert agreed > 380


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("bbl/day", "m3 s-1"),
        ("1.e-3", "1"),
        ("1E-3", "1e-6"),
        ("10^-6", "ppb"),
        ("1e-3 kg m-3", "mg/L"),
        ("1e-5 s-1", "1/day"),
        ("0.01/s", "s-1"),
        ("kg.m-2.s-1", "g/cm2/h"),
        ("W/m^2", "mW m**-2"),
        ("DU", "mol m-2"),
        ("nmile/h", "m s-1"),
        ("mm/yr", "m/s"),
        ("degC/day", "K s-1"),
        ("degree_C m s-1", "K m/s"),
        ("degF", "K"),
        ("dbar", "hPa"),
        ("%", "1"),
        ("umol/kg", "mol kg-1"),
    ],
)
def test_compound_units_agree_with_udunits(udunits, source, target):
    assert conversion(source, target, "") == reference(udunits, source, target)


def read(prior, ours, theirs, value):
    prior.t.attrs = ours
    obs = xr.Dataset({"t": ("n", [value], theirs), "x": ("n", [1.0]), "y": ("n", [1.0])})
    return prior.da.assimilate(obs, "etkf", obs_error=1e6).obs_value.item()


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ({"units": "1"}, {"units": "psu"}, 35),
        ({"units": "PSU"}, {"units": "1"}, 35),
        ({"units": "1e-3"}, {"units": "ppt"}, 35),
        ({"units": "1", "standard_name": "sea_water_practical_salinity"}, {"units": "0.001"}, 35),
        ({"units": "kg/kg"}, {"units": "psu"}, 0.035),
        ({"units": "K", "units_metadata": "temperature: difference"}, {"units": "degC"}, 35),
        ({"units": "K"}, {"units": "degF", "units_metadata": "temperature: difference"}, 35 / 1.8),
        ({"units": "K", "standard_name": "air_temperature_anomaly"}, {"units": "degC"}, 35),
        ({"units": "K", "units_metadata": "temperature: on_scale"}, {"units": "degC"}, 308.15),
    ],
)
def test_salinities_and_temperature_differences(prior, ours, theirs, expected):
    assert read(prior, ours, theirs, 35.0) == pytest.approx(expected)


def test_a_true_difference_has_no_offset(prior):
    truth = prior.t.mean("member").assign_attrs(units="degC")
    prior.t.attrs["units_metadata"] = "temperature: difference"
    assert prior.da.verify(truth).t_rmse < 1e-9


@pytest.mark.parametrize("blank", [np.nan, None])
def test_a_blank_cell_is_not_the_text_nan(prior, obs, blank):
    table = obs[:2].assign(t=[280.0, 7.0], units=["K", blank], id=["a", blank])
    result = prior.da.assimilate(table.rename(columns={"t": "t (degC)"}), "etkf")
    np.testing.assert_allclose(result.obs_value, [280.0, 280.15])
    assert result.obs_id.values.tolist() == ["a", ""]
