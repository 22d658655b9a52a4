"""A small synthetic Dataset in the plainest form, and what the pipeline makes of any form."""

import numpy as np
import regionmask
import shapely
import xarray as xr

from xr_mstp.inputs.cube import read_cube
from xr_mstp.inputs.regions.zones import assign_zones
from xr_mstp.inputs.screening import check_values

YEARS = np.arange(1981, 2005)
DIMS = ("time", "lat", "lon")
# One zone across Greenwich and one across the date line; both gain cells by overlap alone.
REGIONS = regionmask.Regions(
    [shapely.box(-25, 12, 22, 41), shapely.box(152, -32, 203, 3)], abbrevs=["G", "D"]
)
# Far too short to converge, which comparing two fits with one seed does not need.
TINY = {"regions": "all", "chains": 2, "draws": 40, "warmup": 40, "seed": 1}


def dates(calendar="standard", month=1, years=YEARS):
    stamps = xr.date_range(
        f"{years[0]}-{month:02}-01",
        periods=len(years),
        freq="12MS",
        calendar=calendar,
        use_cftime=calendar != "standard",
    )
    return stamps.values


def clean():
    """Whole numbers with a few gaps, so that every way of storing them is exact."""
    rng = np.random.default_rng(0)
    lat, lon = np.arange(-40, 51, 10) + 0.1, np.arange(-180, 180, 20.0)
    rain, wet = rng.integers(5, 120, (2, YEARS.size, lat.size, lon.size)).astype(float)
    rain[3, 6], wet[5, :, 0] = np.nan, np.nan
    return xr.Dataset(
        {"rain": (DIMS, rain, {"units": "mm"}), "wet": (DIMS, wet, {"units": "days"})},
        {"time": dates(), "lat": lat, "lon": lon},
        {"synthetic": "random whole numbers"},
    )


def maxima(**attrs):
    """One index of 3 x 4 cells, with values like annual maxima of rain."""
    rain = np.random.default_rng(0).gumbel(60, 5, (YEARS.size, 3, 4))
    coords = {"time": dates(), "lat": [32.0, 34, 36], "lon": [-100.0, -98, -96, -94]}
    return xr.Dataset({"rain": (DIMS, rain, {"units": "mm"} | attrs)}, coords)


def read(ds):
    """The checked values that a fit would get from a form of `maxima`, in its shape."""
    cube = read_cube(ds)
    values = np.asarray(cube.take(np.arange(12)))
    check_values(values, cube.layout.indexes)
    return values.reshape(-1, 3, 4)


def with_longitudes_from(ds, west):
    return ds.assign_coords(lon=(ds.lon - west) % 360 + west).sortby("lon")


def curvilinear(ds):
    lat, lon = xr.broadcast(ds.lat, ds.lon)
    ds = ds.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return ds.assign_coords(nav_lat=(("y", "x"), lat.values), nav_lon=(("y", "x"), lon.values))


def stations(ds):
    ds = ds.stack(site=("lat", "lon")).reset_index("site")
    return ds.assign_coords(site=[f"station {i}" for i in range(ds.sizes["site"])])


def blocks(ds, regions=REGIONS, min_overlap=0.15, **names):
    """What a sampler would be given for each zone: years, places and values."""
    cube = read_cube(ds, **names)
    layout = cube.layout
    order = np.argsort(layout.years)
    return {
        label: (
            layout.years[order],
            layout.lat[cells],
            layout.lon[cells],
            np.asarray(cube.take(cells))[:, order],
        )
        for label, cells in assign_zones(layout, regions, min_overlap).cells.items()
    }


def assert_same(found, expected):
    assert list(found) == list(expected)
    for label in expected:
        for a, b in zip(found[label], expected[label], strict=True):
            np.testing.assert_array_equal(a, b, strict=True)
