"""Following an error's remedy in docs/inputs.md gives the clean synthetic Dataset's values."""

import re

import geopandas
import numpy as np
import pytest
import xarray as xr

from tests.inputs.datasets import REGIONS, YEARS, assert_same, blocks, clean, dates, stations
from tests.inputs.forms import FORMS, timed
from xr_mstp.inputs.screening import Status, check_independent, screen


def screened(ds, **options):
    found = blocks(ds, **options)
    for years, _, _, values in found.values():
        names = options.get("indexes", list(ds))
        fitted = screen(values[0], years, names) == Status.FITTED
        check_independent(values[0][:, fitted], years, names)
    return found


def unchanged(ds):
    return ds


@pytest.mark.parametrize(
    ("spoil", "message", "mend", "options"),
    [
        (
            lambda ds: ds.resample(time="MS").ffill(),
            "monthly",
            lambda ds: ds.resample(time="YS").max(),
            {},
        ),
        (timed(np.arange(24)), "dates, whole years", timed(YEARS), {}),
        (lambda ds: ds.drop_vars("time"), "assign_coords", timed(dates()), {}),
        (lambda ds: ds.rename(lat="a"), "lat=", unchanged, {"lat": "a"}),
        (
            lambda ds: ds.rename(lat="lon", lon="lat"),
            "lat= and lon=",
            unchanged,
            {"lat": "lon", "lon": "lat"},
        ),
        (
            lambda ds: ds.assign(wet=ds.wet.expand_dims(run=2)),
            "select along",
            lambda ds: ds.sel(run=0),
            {},
        ),
        (
            lambda ds: ds.to_dataarray("index").to_dataset(name="all"),
            "to_dataset",
            lambda ds: ds["all"].to_dataset("index"),
            {},
        ),
        *(
            (
                lambda ds, name=name: ds.rename(rain=name),
                "not a string.*rename",
                lambda ds, name=name: ds.rename({name: "rain"}),
                {},
            )
            for name in (24, None)
        ),
        (lambda ds: ds.fillna(np.inf), "isfinite", lambda ds: ds.where(np.isfinite(ds)), {}),
        (
            lambda ds: ds.assign(twice=2 * ds.wet),
            "indexes=",
            unchanged,
            {"indexes": ["rain", "wet"]},
        ),
    ],
)
def test_remedies_for_a_dataset(spoil, message, mend, options):
    ds = spoil(clean())
    with pytest.raises(ValueError, match=message):
        screened(ds)
    assert_same(screened(mend(ds), **options), blocks(clean()))


@pytest.mark.parametrize("asked", [24, "24"])
def test_a_name_that_is_no_string_is_refused_however_it_is_asked_for(asked):
    with pytest.raises(ValueError, match="variable 24 is not a string"):
        blocks(clean().rename(rain=24), indexes=[asked])


def test_equal_coordinates_before_a_merge():
    rain, wet = clean().rain, FORMS["float32"](clean()).wet
    with pytest.raises(ValueError, match="same coordinates before merging"):
        blocks(xr.merge([rain, wet], join="outer"))
    assert_same(blocks(xr.merge([rain, wet.assign_coords(rain.coords)])), blocks(clean()))


@pytest.mark.parametrize("declared", [None, 4326])
def test_declaring_the_projection_of_polygons(declared):
    regions = geopandas.GeoSeries(REGIONS.polygons[:1], ["G"], crs=4326).to_crs(3857)
    regions = regions.set_crs(declared, allow_override=True)
    with pytest.raises(ValueError, match="allow_override"):
        blocks(clean(), regions)
    mended = regions.set_crs(3857, allow_override=True)
    assert_same(blocks(clean(), mended), {"G": blocks(clean())["G"]})


def remedy_of(job, pattern):
    """The code that a message ends in."""
    with pytest.raises(ValueError, match=pattern) as caught:
        job()
    return re.search(pattern, str(caught.value))[1]


@pytest.mark.parametrize("seed", range(3))
def test_peaks_dated_by_their_day_are_all_kept(seed):
    starts = dates(month=10, years=YEARS - 1)
    days = np.random.default_rng(seed).integers(365, size=YEARS.size).astype("timedelta64[D]")
    ds = clean().assign_coords(time=starts + days)
    code = remedy_of(lambda: blocks(ds), r"water year ends: (ds\..*)\.$")
    assert_same(blocks(eval(code)), blocks(clean()))


def test_several_peaks_in_a_year_keep_the_highest():
    lower = (clean() - 1).assign_coords(time=dates(month=2))
    ds = xr.concat([lower, clean().assign_coords(time=dates(month=3))], "time")
    code = remedy_of(lambda: blocks(ds), r"(ds.groupby\(.*?\))\.first.*take \.max\(\)")
    assert_same(blocks(eval(code).max()), blocks(clean()))


@pytest.mark.parametrize("names", [["rain"], ["rain", "wet"]])
def test_numbers_that_were_read_as_text(names):
    ds = clean()[names].assign(rain=clean().rain.astype(str))
    code = remedy_of(lambda: blocks(ds), r"'rain' holds text.*convert it with (.*float\))")
    assert_same(blocks(ds.assign(rain=eval(code))), blocks(clean()[names]))


def test_declaring_a_fill_value():
    ds = clean().fillna(-9999)
    for _ in ds:
        exec(remedy_of(lambda: blocks(ds), r"Declare it: set (.*?= -9999)"))
    assert_same(blocks(ds), blocks(clean()))


def test_a_long_table_is_indexed():
    table = stations(clean()).rename(site="station").to_dataframe().reset_index()
    code = remedy_of(
        lambda: blocks(table.rename_axis("row").to_xarray()), r"with (table.*?xarray\(\))"
    )
    assert_same(blocks(eval(code)), blocks(stations(clean())))


def test_a_station_that_moved_gets_one_place():
    ds = stations(clean())
    ds = ds.assign_coords(lat=ds.lat + 0.1 * (ds.time.dt.year == 1990))
    exec(remedy_of(lambda: blocks(ds), r"for example with (.*)\.$"))
    assert_same(blocks(ds), blocks(stations(clean())))
