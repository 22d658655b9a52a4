"""Means over polygons and weights, their yearly series, and what is said of each region."""

import io

import geopandas
import numpy as np
import pandas as pd
import pytest
import regionmask
import xarray as xr
from shapely import box

import xr_mstp
from tests.fits import RULES, ZONES, cell_of, converged_but, quick
from tests.montecarlo import limit
from tests.results.by_hand import with_moments_of_draws


def area_mean(field, mask):
    return field.where(mask).weighted(np.cos(np.deg2rad(field.lat))).mean(["lat", "lon"])


@pytest.mark.parametrize("turn", [0, 360])
def test_a_polygon_weighs_each_cell_by_the_share_that_it_covers(fit, ds, turn):
    # All of the cell at 37.5°N, 120°W, a fifth of the next east, and half of those north of them.
    polygon = box(-121.25 + turn, 36.25, -118.25 + turn, 40)
    coords = {"lat": [37.5, 40.0], "lon": [cell_of(ds)["lon"], cell_of(ds)["lon"] + 2.5]}
    by_hand = fit.zone_trend(xr.DataArray([[1, 0.2], [0.5, 0.1]], coords))
    found = fit.zone_trend(polygon).squeeze("zone", drop=True)
    xr.testing.assert_allclose(found, by_hand, rtol=1e-6)
    assert found.n_cells == 4


def test_polygons_may_overlap_be_projected_or_miss_the_data(fit):
    states = xr_mstp.us_states()
    polygons = [states["CA"].polygon, xr_mstp.karl_koss()["W"].polygon, states["TX"].polygon]
    frame = geopandas.GeoDataFrame({"name": ["CA", "West", "TX"]}, geometry=polygons, crs=4326)
    found = fit.zone_trend(frame.to_crs(5070))
    assert found.trend.dims == ("index", "zone")
    expected = fit.zone_trend(states["CA"]).trend.squeeze("zone")
    np.testing.assert_allclose(found.trend.sel(zone="CA"), expected, rtol=1e-3)
    assert found.n_cells.sel(zone="West") > found.n_cells.sel(zone="CA")
    empty = found.sel(zone="TX")
    assert empty.trend.isnull().all() and empty.n_cells == 0 and not empty.converged
    with pytest.raises(TypeError, match=r"not 'TX'. Pick fitted zones"):
        fit.zone_trend("TX")


def test_stations_are_in_a_polygon_or_out(ds):
    sites = ds.reset_coords(drop=True).stack(site=["lat", "lon"]).reset_index("site").dropna("site")
    fit = quick(sites, zones="W")
    inside = fit.trend().where(sites.lat > 38)
    found = fit.zone_trend(box(-130, 38, -110, 50)).squeeze("zone")
    np.testing.assert_allclose(found.trend, inside.mean("site"), rtol=1e-6)
    assert found.n_cells == inside[0].count()


def test_a_table_has_names_years_and_cells(fit):
    def table(result):
        return pd.read_csv(io.StringIO(result.to_dataframe().to_csv())).query("index == 'CWD'")

    zones, states = (
        table(fit.zone_trend()),
        table(fit.zone_trend(xr_mstp.us_states()[["NV", "ME"]])),
    )
    assert zones.zone.tolist() == ZONES and zones.zone_name.tolist() == ["Northeast", "West"]
    assert zones.n_cells.tolist() == fit.diagnostics().n_cells.values.tolist()
    assert dict(zip(states.zone, states.zone_name, strict=True)) == {"ME": "Maine", "NV": "Nevada"}
    assert {*states.first_year, *states.last_year} == {1971, 2010}


def test_a_regions_record_spans_those_of_its_zones(ds):
    year, west = ds.time.dt.year, ds.lon % 360 < 260
    fit = quick(ds.where(xr.where(west, year <= 2005, year >= 1976)))
    found = fit.zone_trend(xr.ones_like(ds.lat))
    assert (found.first_year, found.last_year) == (1971, 2010)


def test_weights_made_from_labels_are_weights(fit, ds):
    zones, expected = ds.mstp.zones(), fit.zone_trend().trend.sel(zone="W")
    for factor in (1.0, 3.0, 1e4):  # the first two are zones' numbers too
        weights = ((zones == 7) * factor).assign_attrs(zones.attrs)
        np.testing.assert_allclose(fit.zone_trend(weights).trend, expected)
    labels = regionmask.Regions(xr_mstp.karl_koss()[ZONES].polygons).mask(ds)
    with pytest.raises(ValueError, match="holds labels"):
        fit.zone_trend(labels)


def test_a_zones_series_is_the_area_mean_of_its_cells(fit, ds):
    found, west = fit.zone_series(), ds.mstp.zones(zones="W").notnull()
    assert found.observed.dims == ("time", "index", "zone")
    found = found.sel(zone="W")
    np.testing.assert_allclose(found.observed.T, area_mean(ds.to_dataarray("index"), west))
    np.testing.assert_allclose(found.expected, area_mean(fit.fitted().expected, west), rtol=1e-5)
    slope = np.polyfit(found.calendar_year / 10, found.expected, 1)[0]
    np.testing.assert_allclose(slope, fit.zone_trend().trend.sel(zone="W"), rtol=1e-6)


@pytest.mark.parametrize("preset", ["robust", "paper"])
def test_the_band_of_one_cell_is_that_cells(ds, preset):
    fit, place = quick(ds, zones="W", preset=preset), cell_of(ds)
    mask = (ds.lat == place["lat"]) & (ds.lon == place["lon"])
    plain = with_moments_of_draws(fit) if preset == "robust" else fit
    found, expected = plain.zone_series(mask, interval=0.8), plain.series(**place, interval=0.8)
    for name in ("observed", "expected", "expected_lower", "expected_upper"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)

    found, expected = fit.zone_series(mask, interval=0.8), fit.series(**place, interval=0.8)
    np.testing.assert_allclose(found.expected, expected.expected, rtol=1e-4)
    # The cell's ends are deciles of 80 draws, each with a normal's error of 1.71 SDs / √80.
    error = (found.expected_upper - found.expected_lower) / (2 * 1.28) * 1.71 / np.sqrt(80)
    for name in ("expected_lower", "expected_upper"):
        assert abs((found[name] - expected[name]) / error).max() < limit(2 * error.size)


def test_gaps_do_not_move_the_yearly_mean(ds):
    wet, year = ds.lat >= 40, ds.time.dt.year
    ds = ds[["CWD"]] + 1000 * wet
    found = quick(ds.where(~wet | (year != 1990)), zones="W").zone_series().squeeze()
    gappy = found.sel(time="1990-01-01")
    assert 0 < gappy.coverage < 1 and np.isclose(found.coverage, 1).sum() == 39
    assert abs(gappy.observed - found.observed.mean()) < 10  # a plain mean would fall by hundreds


def test_a_year_with_gaps_is_as_unusual_as_the_cells_that_it_has(ds):
    year, north = ds.time.dt.year, ds.lat >= 40
    fit = quick(ds.where(~north | (year != 1990)), zones="W")
    usual, inside = fit.fitted().expected.mean("time"), fit.trend().notnull()
    anomaly = ds.to_dataarray("index").sel(time="1990-01-01") - usual
    expected = area_mean(usual, inside) + area_mean(anomaly, inside & ~north)
    found = fit.zone_series().observed.sel(time="1990-01-01", zone="W")
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.thorough
def test_bands_and_intervals_cover_a_known_truth_within_and_across_zones():
    """Four zones share most of their noise; their independent draws would cover about 60%."""
    rng, rounds, years = np.random.default_rng(0), 30, np.arange(1981, 2011)
    coords = {"round": range(rounds), "year": years, "lat": [40.0, 42.0], "lon": range(0, 16, 2)}
    noise = xr.DataArray(0.5 * rng.normal(size=(rounds, 30, 2, 8)), coords)
    noise += xr.DataArray(rng.normal(size=(rounds, 30)), dims=["round", "year"])
    truth = 10 + noise.lon + 0.03 * (noise.year - 1995)
    options = {"regions": noise.lon // 4, "chains": 1, "draws": 80, "warmup": 30}
    fit = quick((truth + noise).to_dataset(name="synthetic"), **options)
    everywhere = xr.ones_like(noise.lon)
    by_zone = truth.groupby(noise.lon // 4).mean().rename(lon="zone").drop_vars("zone")
    for weights, true in ((None, by_zone), (everywhere, truth.mean("lon"))):
        band, trend = (f(weights, interval=0.9) for f in (fit.zone_series, fit.zone_trend))
        for covered in (
            (band.expected_lower < true) & (true < band.expected_upper),
            (trend.trend_lower < 0.3) & (trend.trend_upper > 0.3),
        ):
            each = covered.mean([dim for dim in covered.dims if dim != "round"])
            assert abs(each.mean() - 0.9) < limit(4) * np.sqrt(0.9 * 0.1 / rounds)


def test_zones_with_one_noise_are_no_surer_together_than_alone(ds):
    west = ds.reset_coords(drop=True).where(ds.mstp.zones(zones="W").notnull(), drop=True)
    twice = xr.concat([west, west.assign_coords(lon=west.lon + 30)], "lon")
    fit = quick(twice, regions=1 * (twice.lon > west.lon.max()), draws=200)
    whole, alone = fit.zone_trend(xr.ones_like(twice.lon)), fit.zone_trend()
    # The two fits' residuals differ only by the Monte Carlo error of their curves.
    np.testing.assert_allclose(whole.trend_sd, alone.trend_sd.mean("zone"), rtol=0.01)


@pytest.mark.parametrize("rule", RULES)
def test_what_has_not_converged_is_marked_wherever_its_numbers_go(ds, rule):
    fit, west = converged_but(quick(ds, zones=ZONES, converge=rule), "W"), ds.mstp.zones() == 7
    for summary in (fit.summary(), fit.summary(flat=True)):
        expected = (~west).where(summary.status == 0)
        np.testing.assert_array_equal(summary.converged, expected)
    for result in (fit.zone_trend(), fit.zone_series(), fit.at([42.5, 37.5], [-72.5, -120])):
        assert result.converged.values.tolist() == [True, False]
    assert fit.zone_trend(~west).converged and not fit.zone_trend(ds.lat > 0).converged
    assert "W (!)" in repr(fit) and "NE (!)" not in repr(fit)
    assert "did not converge" in fit.describe() and "in zone W, so" in fit.describe()
