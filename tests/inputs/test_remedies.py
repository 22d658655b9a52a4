"""Following an error's remedy in docs/inputs.md gives the clean synthetic Dataset's values."""

import geopandas
import numpy as np
import pytest
import xarray as xr

from tests.inputs.datasets import REGIONS, YEARS, assert_same, blocks, clean, dates
from tests.inputs.forms import FORMS, timed
from xr_mstp.inputs.screening import screen


def screened(ds, **options):
    found = blocks(ds, **options)
    for years, _, _, values in found.values():
        screen(values[0], years, options.get("indexes", list(ds)))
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
