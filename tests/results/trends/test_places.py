"""The nearest fitted cell, and results that other programs can place on a map."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xr_mstp
from tests.fits import cell_of, every_result, quick

AT_SEA = {"lat": 36.0, "lon": -124.0}  # its own cell, at 35°N, 125°W, has no data


def test_a_place_at_sea_gets_the_nearest_fitted_cell_and_its_distance(fit, ds):
    cells = fit.trend()[0].stack(cell=["lat", "lon"]).dropna("cell")
    sphere, n = pyproj.Geod(a=6371e3, f=0), cells.size
    km = sphere.inv([AT_SEA["lon"]] * n, [AT_SEA["lat"]] * n, cells.lon, cells.lat)[2]
    nearest = cells[np.argmin(km)]
    expected = fit.summary(1980, percent=True).sel(lat=nearest.lat.item(), lon=nearest.lon.item())
    for lon in (AT_SEA["lon"], AT_SEA["lon"] + 360):
        found = fit.at(AT_SEA["lat"], lon, start=1980, percent=True)
        xr.testing.assert_equal(found.reset_coords(drop=True), expected.reset_coords(drop=True))
        assert (found.lat, found.lon, found.zone_name) == (nearest.lat, nearest.lon, "West")
    series = fit.series(**AT_SEA)
    for result in (found, series, fit.chi_map(**AT_SEA, draws=4)):
        assert result.distance == pytest.approx(np.min(km) / 1e3)
        assert (result.cell_lat, result.cell_lon % 360) == (nearest.lat, nearest.lon % 360)
    np.testing.assert_array_equal(series.observed[:, 0], ds.R95p.sel(lat=found.lat, lon=found.lon))


def test_several_places_keep_their_labels(fit):
    cities = pd.DataFrame({"lat": [42.36, 32.72], "lon": [-71.06, 242.84]}, ["Boston", "San Diego"])
    found = fit.at(cities.lat, cities.lon)
    assert found.trend.dims == ("index", "place")
    xr.testing.assert_equal(found.sel(place="Boston").drop_vars("place"), fit.at(42.36, -71.06))
    xr.testing.assert_equal(found.drop_vars("place"), fit.at([42.36, 32.72], [-71.06, 242.84]))
    lattice = fit.at(xr.DataArray([37.5, 40], dims="y"), xr.DataArray([-120, -117.5], dims="x"))
    assert lattice.trend.dims == ("index", "y", "x") and not lattice.distance.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.at(**AT_SEA, reach=50), r"\d+ km away, beyond the reach of 50 km"),
        (lambda f: f.at([37.5, 37.5], [-120, 120]), "lon=120.*west is negative"),
        (lambda f: f.at(-95, 30), "latitude first"),
        (lambda f: f.at(np.nan, 30), "no place"),
        (lambda f: f.at([37, 38, 39], [-120, -121]), "same length"),
        (lambda f: f.at([], []), "at least one place"),
        (lambda f: f.at(37, -120, reach="far"), "distance in km"),
        (lambda f: f.series([37, 38], [-120, -120]), "Only fit.at takes several"),
    ],
)
def test_bad_places_are_refused(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


@pytest.mark.filterwarnings("ignore::xr_mstp.FitWarning")
def test_a_lazy_fit_passes_over_a_cell_that_turns_out_to_be_empty(ds):
    place = cell_of(ds)
    ds = ds.where((ds.lat != place["lat"]) | (ds.lon != place["lon"]))
    lazy, computed = quick(ds, compute=False), quick(ds)
    for call in (lambda f: f.series(**place), lambda f: f.at(**place), lambda f: f.zone_trend()):
        xr.testing.assert_equal(call(lazy).compute(), call(computed))
    assert computed.at(**place).distance > 200


def test_stations_give_their_names_and_twins_differ_by_the_nugget(ds):
    sites = ds.reset_coords(drop=True).stack(site=["lat", "lon"]).reset_index("site").dropna("site")
    noise = xr.DataArray(np.random.default_rng(0).normal(size=40), dims="time")
    sites = xr.concat([sites, sites.isel(site=[0]) + 0.5 * sites.std() * noise], "site")
    sites = sites.assign_coords(site=[f"s{i}" for i in range(sites.site.size)])
    fit, place = quick(sites, regions="all"), (sites.lat[0].item(), sites.lon[0].item())
    assert fit.at(sites.lat[3].item() + 0.1, sites.lon[3].item()).site == "s3"
    twins = fit.chi_map(*place).isel(site=[0, -1])
    np.testing.assert_allclose(twins.max("site"), 1)
    np.testing.assert_allclose(
        twins.min("site"), fit.chi_spatial(1e-6, "zone").squeeze(), atol=1e-3
    )
    assert "grid_mapping" not in twins.attrs


def test_every_gridded_result_has_a_grid_mapping(fit, ds):
    results = every_result(fit, ds) | {"sen": ds.mstp.sen(), "zones": ds.mstp.zones()}
    for name, result in results.items():
        for array in result.values() if isinstance(result, xr.Dataset) else [result]:
            assert ("grid_mapping" in array.attrs) == ("lat" in array.dims), name
            if "lat" in array.dims:
                assert pyproj.CRS.from_cf(array[array.grid_mapping].attrs).to_epsg() == 4326


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("projected", [False, True])
def test_rioxarray_and_gdal_place_a_result(ds, projected, tmp_path):
    rasterio, _ = pytest.importorskip("rasterio"), pytest.importorskip("rioxarray")
    ds = ds.reset_coords(drop=True).sel(lat=[35, 37.5, 40]).dropna("lon").drop_attrs()
    x, y, code = ds.lon.values, ds.lat.values, 4326
    if projected:
        x, y, code = 1e5 * np.arange(x.size), 2e6 + 1e5 * np.arange(3), 5070
        ds = ds.rename(lat="y", lon="x").assign_coords(x=x, y=y)
        ds["crs"] = (), 0, pyproj.CRS(code).to_cf()
    quick(ds, regions="all").save(tmp_path / "fit.nc")
    summary = xr_mstp.load(tmp_path / "fit.nc").summary(flat=True)
    xr.merge([ds, summary], compat="no_conflicts", join="exact")
    summary.to_netcdf(tmp_path / "summary.nc")
    summary.CWD_trend.rio.to_raster(tmp_path / "trend.tif")
    for path in (tmp_path / "trend.tif", f"netcdf:{tmp_path / 'summary.nc'}:CWD_trend"):
        with rasterio.open(path) as raster:
            assert raster.crs.to_epsg() == code
            assert raster.read(1)[raster.index(x[1], y[0])] == summary.CWD_trend[0, 1]
