"""Values that cannot be data, and true ones that look like them. All are synthetic unless real."""

import warnings

import numpy as np
import pytest
import xarray as xr

from tests.inputs.datasets import YEARS, dates, maxima, read
from xr_mstp import FitWarning
from xr_mstp.inputs.covariate import read_covariate
from xr_mstp.inputs.cube import read_cube
from xr_mstp.inputs.files.combining import open_indexes
from xr_mstp.inputs.screening import check_values

pytestmark = pytest.mark.filterwarnings("error::xr_mstp.FitWarning")


def with_gaps(ds, where):
    values = ds.rain.values.copy()
    values[where] = np.nan
    return values


@pytest.mark.parametrize("fill", [999.9, 65535, -9999 / 25.4, -9999 - 273.15, 4321.5, -1])
@pytest.mark.parametrize("where", [(slice(3, 8), 0, 0), (slice(None), 1, 1), 7])
def test_any_repeated_fill_is_refused_and_the_remedy_works(fill, where):
    ds = maxima()
    ds.rain[where] = fill
    with pytest.raises(ValueError, match=r"'rain' holds .* fill value") as error:
        ds.mstp.sen()
    exec(str(error.value).split("Declare it: ")[1].rstrip("."))
    np.testing.assert_array_equal(read(ds), with_gaps(maxima(), where))


@pytest.mark.parametrize("scale", [1, 1e-3, 1 / 86_400])
def test_a_single_fill_is_refused_in_any_unit(scale):
    ds = maxima()
    ds.rain[5, 1, 1] = -9999
    with pytest.raises(ValueError, match="fill value"):
        read(ds * scale)


def test_two_codes_do_not_hide_each_other():
    ds = maxima()
    ds.rain[:2, 0, 0], ds.rain[2:4, 0, 0], ds.rain[5:7, 0, 0] = -7777, -8888, 7777
    with pytest.raises(ValueError, match="fill value"):
        read(ds)


def test_a_fill_is_found_although_wetter_places_reach_it():
    ds = maxima()
    ds.rain[:, 2] *= 12
    ds.rain[[4, 9], 0, 0] = 777.7
    with pytest.raises(ValueError, match=r"777\.7"):
        read(ds)


def test_a_single_value_that_may_be_either_is_kept_with_a_warning():
    ds = maxima()
    ds.rain[5, 1, 1] = 612.5
    with pytest.warns(FitWarning, match=r"'rain' holds 612\.5 among") as caught:
        np.testing.assert_array_equal(read(ds), ds.rain)
    assert caught[0].filename.endswith("datasets.py")


def test_a_covariates_fill_is_refused_and_the_remedy_works():
    warming = xr.DataArray(np.r_[np.linspace(0, 1, 23), -999], {"year": YEARS})
    with pytest.raises(ValueError, match="missing_value"):
        read_covariate(warming)
    assert read_covariate(warming.assign_attrs(missing_value=-999)).years == tuple(YEARS[:-1])


def events(rng, shape, rate, least):
    counts = rng.poisson(rate, shape)
    return counts * least + rng.poisson(counts * least / 4)


TRUE = {
    "a storm of three times the record": lambda rng, shape: (
        np.r_[rng.gumbel(60, 10, (shape[0] - 1, *shape[1:])), np.full((1, *shape[1:]), 330.0)]
        * rng.uniform(0.9, 1.1, shape)
    ),
    "desert rain": lambda rng, shape: (
        rng.lognormal(1, 1, shape).round(1) * (rng.random(shape) > 0.3)
    ),
    "one event in the whole record": lambda rng, shape: 380 * (np.indices(shape).sum(axis=0) == 0),
    "a rare count": lambda rng, shape: rng.poisson(0.2, shape),
    "rain above a high threshold": lambda rng, shape: events(rng, shape, 0.6, 40),
    "spells of six days or more": lambda rng, shape: events(rng, shape, 1.5, 6),
    "a season that some years never ends": lambda rng, shape: np.where(
        rng.random(shape) < 0.2, 365, rng.integers(200, 230, shape)
    ),
    "whole degrees about zero": lambda rng, shape: rng.normal(0, 2, shape).round(),
}


@pytest.mark.parametrize("kind", TRUE)
def test_true_values_pass_quietly_and_unchanged(kind):
    ds = maxima()
    ds.rain[:] = TRUE[kind](np.random.default_rng(0), ds.rain.shape)
    np.testing.assert_array_equal(read(ds), ds.rain)


def test_real_ghcndex_passes_quietly_and_unchanged(ghcndex_folder):
    ds = open_indexes(ghcndex_folder)
    for part in (ds, ds.sel(lat=[30], lon=[265])):  # the globe, and Houston alone
        values = read_cube(part).values()
        check_values(values, list(ds))
        np.testing.assert_array_equal(
            values[0].T,
            part.to_dataarray().stack(p=["lat", "lon"]).transpose("variable", "p", "time"),
        )


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("missing", [("1981", "1985-08"), ("1990", "1990"), ("1992", "2004")])
def test_years_that_a_sum_made_zero_are_gaps(missing, chunked):
    days = xr.date_range("1981-01-01", "2004-12-31")
    rain = np.random.default_rng(0).gamma(0.3, 8, (days.size, 3, 4))
    daily = maxima().drop_dims("time").assign(rain=(("time", "lat", "lon"), rain))
    daily = daily.assign_coords(time=days)
    daily.rain.loc[slice(*missing), 32] = np.nan
    years = daily.resample(time="YS")
    with pytest.warns(FitWarning, match=f"'rain' is exactly 0 in {missing[0]}.* 4 series"):
        found = read(years.sum().chunk(time=5) if chunked else years.sum())
    np.testing.assert_array_equal(found, years.sum(min_count=1).rain)
    np.testing.assert_array_equal(read(years.sum(skipna=False)), years.sum(skipna=False).rain)
    np.testing.assert_allclose(read(years.sum().clip(min=1e-30)), years.sum().rain, atol=1e-29)


@pytest.mark.parametrize(
    ("attrs", "bad"),
    [
        ({"valid_range": [0.0, 500.0]}, [-1, 900]),
        ({"valid_min": 0}, [-1, -2]),
        ({"valid_max": 500.0}, [800, 900]),
        ({"valid_range": "0, 500"}, [-1, 900]),
    ],
)
def test_values_outside_the_valid_range_are_gaps(attrs, bad, tmp_path):
    ds = maxima(**attrs)
    ds.rain[:2, 0, 0] = bad
    ds.to_netcdf(tmp_path / "a.nc")
    expected = with_gaps(ds, (slice(2), 0, 0))
    for found in (read(ds), read(ds.chunk(time=1)), open_indexes(tmp_path).rain):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("limits", [np.array([-200, 200], "i2"), np.array([0, 200], "f4")])
def test_the_range_of_packed_data_is_in_stored_or_in_true_units(limits, tmp_path):
    ds = maxima(valid_range=limits).round()
    ds.rain[3, 0, 0] = -20
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -999}
    ds.to_netcdf(tmp_path / "a.nc", encoding={"rain": packing})
    for opened in (open_indexes(tmp_path), xr.load_dataset(tmp_path / "a.nc")):
        np.testing.assert_array_equal(read(opened), with_gaps(ds, (3, 0, 0)))


@pytest.mark.parametrize("limits", [[200, 350], [0, 65]], ids=["other units", "daily values"])
def test_a_range_that_is_left_over_loses_nothing(limits):
    with pytest.warns(FitWarning, match="'rain' is outside its valid range.*ignored"):
        np.testing.assert_array_equal(read(maxima(valid_range=limits)), maxima().rain)


def test_a_record_just_outside_the_range_is_not_dropped_in_silence():
    with pytest.warns(FitWarning, match="outside its valid range.*read as a gap"):
        found = read(maxima(valid_max=maxima().rain.max().item() - 0.01))
    assert np.isnan(found).sum() == 1


@pytest.mark.parametrize(("calendar", "length"), [("standard", 365), ("360_day", 360)])
@pytest.mark.parametrize("attrs", [{"is_dayofyear": 1}, {"standard_name": "day_of_year"}])
def test_a_day_of_the_year_counts_on_past_new_year(attrs, calendar, length, tmp_path):
    days = (maxima().rain + 295).round().values
    days[:, 0] -= 200  # a season that is nowhere near New Year
    ds = maxima(**attrs).assign_coords(time=dates(calendar))
    ds.rain[:] = (days - 1) % length + 1
    ds.to_netcdf(tmp_path / "a.nc")
    assert (ds.rain != days).any()
    for form in (ds, ds.chunk(time=3), open_indexes(tmp_path)):
        np.testing.assert_array_equal(read(form), days)


def test_an_undeclared_day_of_the_year_draws_a_warning():
    ds = (maxima() + 302).round() % 365 + 1
    with pytest.warns(FitWarning, match="is_dayofyear"):
        read(ds)


def test_a_signalling_nan_is_a_quiet_gap():
    ds = maxima()
    ds.rain.values.view(np.uint64)[3, 0, 0] = 0x7FF00000000007A2
    with warnings.catch_warnings(action="error"):
        assert np.isnan(read(ds) + 1).sum() == 1


def test_a_warning_from_a_cluster_reaches_the_caller():
    distributed = pytest.importorskip("distributed")
    ds = maxima(valid_range=[200, 350]).chunk()
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(**options), pytest.warns(FitWarning, match="valid range"):
        read(ds)
