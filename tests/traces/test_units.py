"""A unit is found wherever it stands, converted, and never guessed in silence."""

import numpy as np
import pytest

from eh_aoi_env.traces import read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*is taken as W/m²")

STEP = 900
# What one of the header's unit is worth.
SUNLIGHT = {
    "time,GHI (kW m-2)": 1e3,
    "time,GHI [W m⁻²]": 1,
    "time,ghi_kw_m2": 1e3,
    "time,irradiance in kilowatts per square metre": 1e3,
    "time,SlrMJ_Tot": 1e6 / STEP,
    "time,Global radiation (J/cm2)": 1e4 / STEP,
    "time,ssrd (J m**-2)": 1 / STEP,
    "time,GHI (Wh/m2)": 3600 / STEP,
    "time,Global (kW-hr/m^2)": 3.6e6 / STEP,
    "time,GHI (kWh/m2/day)": 1e3 / 24,
    "time,Solar (langleys/min)": 697.3333,
    "time,GHI (Btu/(hr·ft²))": 3.154591,
    "time,irr (mW/cm²)": 10,
    "time,GHI (0.1 W/m2)": 0.1,
    "time,ghi\n-,kW/m2": 1e3,
    "time,ghi\n# units: kW/m2": 1e3,
    ",kW/m2\ntime,ghi": 1e3,
    "# All values are in kilowatts per square meter\ntime,value": 1e3,
    "# ghi: global irradiance [kW/m2]\n# t: air [C]\ntime,ghi": 1e3,
    "# Q = global radiation (in J/cm2) during the division\ntime,Q": 1e4 / STEP,
    # These only look as if they gave a unit.
    "time,GHI (Kipp & Zonen)": 1,
    "time,Solar radiation (hourly)": 1,
    "time,GHI (CMP22)": 1,
    "# 5 kW array on the roof\ntime,ghi": 1,
    "# Sensitivity 10 uV/W/m2\ntime,ghi": 1,
    "Lux Building, Cal Poly, kept by Kim Ly\ntime,ghi": 1,
}
POWER = {
    "time,Power (kW)": 1e3,
    "time,power_uW": 1e-6,
    "time,P [MW]": 1e6,
    "time,pv_watts": 1,
    "time,harvested_mJ": 1e-3 / STEP,
    "time,Yield(Wh)": 3600 / STEP,
    "# Power in mW\ntime,value": 1e-3,
}
LUX = {"time,illuminance (klx)": 1e3, "time,light_lux": 1, "time,Light (fc)": 10.76391}


@pytest.mark.parametrize(
    ("header", "worth", "unit"),
    [
        (header, worth, unit)
        for unit, headers in {"W/m²": SUNLIGHT, "W": POWER, "lx": LUX}.items()
        for header, worth in headers.items()
    ],
)
def test_a_stated_unit_is_converted(write_log, days, header, worth, unit):
    trace = read_trace(write_log(header, days.light / worth))
    np.testing.assert_allclose(trace.irradiance, days.light, rtol=1e-6)
    assert trace.unit == unit


def test_a_column_of_units(write_log, days):
    path = write_log("time,value,unit", days.light / 1e3, ["kW/m2"] * 192)
    np.testing.assert_allclose(read_trace(path).irradiance, days.light)


def test_decibels_are_undone(write_log):
    trace = read_trace(write_log("time,RF power (dBm)", [-30, -10, 0] * 64))
    np.testing.assert_allclose(trace.irradiance, [1e-6, 1e-4, 1e-3] * 64)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("time,GHI (furlongs)", "furlongs"),
        ("time,GHI (Counts)", "Counts"),
        ("time,GHI_mV", "mV"),
        ("TIME,POWER (MW)", "MW"),
        ("time,PAR (umol/m2/s)", "umol/m2/s"),
        ("time,GHI (W/m2 x 10)", "W/m2 x 10"),
        ("time,ghi\n-,W/acre", "W/acre"),
        ("# units: suns\ntime,ghi", "suns"),
    ],
)
def test_an_unknown_unit_is_refused_by_name(write_log, days, header, unit):
    path = write_log(header)
    with pytest.raises(ValueError, match=f"unknown unit '{unit}'; set trace_unit"):
        read_trace(path)
    np.testing.assert_allclose(read_trace(path, unit="0.5 W/m2").irradiance, days.light / 2)
    assert read_trace(path, unit="relative").unit == "relative"


@pytest.mark.parametrize("unit", ["furlongs", "V", "cumulative W", "0 W", 3])
def test_a_bad_unit_keyword(write_log, unit):
    with pytest.raises(ValueError, match="trace_unit"):
        read_trace(write_log("time,ghi"), unit=unit)


@pytest.mark.parametrize(
    ("header", "scale", "cause"),
    [
        ("time,GHI (kW/m2)", 1, "more than the sun gives"),
        ("time,GHI (W/m2)", 1e-3, "dim for sunlight"),
        ("time,GHI (W/m2)", 3, "above any day's"),
        ("time,Power (W)", -1, "negative"),
        ("time,power", 1, "no known unit"),
    ],
)
def test_implausible_values_are_pointed_out(write_log, read_warned, days, header, scale, cause):
    assert cause in read_warned(write_log(header, scale * days.light))[1]


def test_the_limits_of_sunlight_apply_only_to_it(write_log, days):
    for header in ("time,Power (W)", "time,lux"):
        trace = read_trace(write_log(header, 100 * days.light))
        np.testing.assert_allclose(trace.irradiance, 100 * days.light)


def test_voltage_times_current(write_log, days):
    path = write_log("time,vbat (V),vpv (mV),ipv (mA)", [3.7] * 192, [2000] * 192, days.light)
    with pytest.raises(ValueError, match=r'trace_column, as "voltage\*current"'):
        read_trace(path)
    trace = read_trace(path, "vpv*ipv")
    np.testing.assert_allclose(trace.irradiance, days.light * 2e-3)
    assert trace.unit == "W"


def test_capitals_make_no_megaamperes(write_log, days):
    path = write_log("TIME,VOLTAGE (V),CURRENT (MA)", [2] * 192, days.light)
    np.testing.assert_allclose(read_trace(path).irradiance, days.light * 2e-3)
