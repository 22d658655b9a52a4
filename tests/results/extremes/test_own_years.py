"""Levels of gauges that open late or close. The data are synthetic."""

import numpy as np
import pytest
import xarray as xr

import xr_mstp
from tests.fits import quick

pytestmark = pytest.mark.filterwarnings("error", "ignore::xr_mstp.FitWarning")
YEARS = np.arange(1961, 2021)
# The last gauge has no data.
FIRST = np.array([1961, 1961, 1961, 1961, 1961, 1961, 1985, 1961, 1975, np.nan])
LAST = np.array([2020, 2020, 2020, 2020, 2020, 2017, 2020, 1995, 2005, np.nan])
SHORT = "start too late or end too early.*extrapolate=True"
OPTIONS = {"regions": "all", "min_coverage": 0.3}


@pytest.fixture(scope="module")
def ds():
    rng, years = np.random.default_rng(0), YEARS[:, None]
    rain = 60 + 0.6 * (years - 1990) + rng.gumbel(0, 5, (YEARS.size, FIRST.size))
    rain[~((years >= FIRST) & (years <= LAST))] = np.nan
    places = {name: ("station", rng.uniform(40, 43, FIRST.size)) for name in ("lat", "lon")}
    data = {"Rx1day": (("year", "station"), rain, {"units": "mm"})}
    return xr.Dataset(data, {"year": YEARS, **places})


@pytest.fixture(scope="module")
def fit(ds):
    return quick(ds, **OPTIONS)


def assert_same(found, expected, station):
    for name in expected:
        one, other = (each[name].isel(station=station) for each in (found, expected))
        assert one.notnull().all()
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("margins", ["pooled", "process"])
def test_each_gauge_has_the_level_of_its_own_last_year(fit, margins):
    found = fit.return_level([10, 100], margins=margins)
    assert found.level.dims == ("period", "index", "station")
    assert list(found) == ["level", "lower", "upper"]
    np.testing.assert_array_equal(found.level.series_year, [LAST])
    for station in (0, 5, 7, 8):
        expected = fit.return_level([10, 100], LAST[station], margins=margins, extrapolate=True)
        assert_same(found, expected, station)
        assert "series_year" not in expected.coords


def test_a_change_runs_between_each_gauges_own_ends(fit):
    for method, first in ((fit.level_change, 20), (fit.probability_change, fit.return_level(20))):
        found = method(first)
        np.testing.assert_array_equal(found.series_start_year, [FIRST])
        np.testing.assert_array_equal(found.series_end_year, [LAST])
        for station in (0, 6, 8):
            expected = method(first, FIRST[station], LAST[station], extrapolate=True)
            assert_same(found, expected, station)


def test_a_gauge_that_closed_before_the_start_has_no_change(fit):
    with pytest.warns(xr_mstp.FitWarning, match=rf"\(1 of Rx1day\) {SHORT}"):
        found = fit.level_change(20, 1997)  # near enough to 1995, but after it
    np.testing.assert_array_equal(found.change.notnull().squeeze(), LAST > 1997)
    assert "series_start_year" not in found.coords
    assert_same(found, fit.level_change(20, 1997, 2005, extrapolate=True), 8)


def test_years_that_a_gauge_does_not_reach_are_nan_unless_extrapolated(fit):
    for result in (
        lambda **how: fit.return_level(20, 2020, **how).level,
        lambda **how: fit.level_change(20, 1990, 2020, **how).change,
        lambda **how: fit.probability_change({"Rx1day": 80}, 1990, 2020, **how).ratio,
        lambda **how: fit.predictive(2020, samples=1, **how).Rx1day,
        lambda **how: fit.trend(1990, 2020, **how),
        lambda **how: fit.summary(1990, 2020, **how).trend_upper,
    ):
        with pytest.warns(xr_mstp.FitWarning, match=rf"\(2 of Rx1day\) {SHORT}"):
            own = result().values.ravel()
        everywhere = result(extrapolate=True).values.ravel()
        np.testing.assert_array_equal(np.isfinite(own), LAST >= 2017)
        np.testing.assert_array_equal(np.isfinite(everywhere), np.isfinite(LAST))
        np.testing.assert_allclose(own[LAST == 2020], everywhere[LAST == 2020])


def test_an_extrapolated_gauge_follows_its_neighbours(fit):
    np.testing.assert_array_equal(
        fit.return_level(2, extrapolate=True).series_year, [0 * LAST + 2020]
    )
    change = fit.level_change(2, 1995, 2020, extrapolate=True, interval=0.999).isel(station=7)
    assert 0 < change.lower.item() < 0.6 * 25 < change.upper.item()
    assert fit.zone_trend(start=1990, extrapolate=True).n_series == 9
    with pytest.raises(ValueError, match="beyond the record"):
        fit.return_level(10, 2030, extrapolate=True)
    with pytest.raises(TypeError, match="extrapolate must be True or False"):
        fit.return_level(10, extrapolate="no")


def test_a_lazy_fit_gives_the_same_years_and_warning(fit, ds):
    lazy = quick(ds, **OPTIONS, compute=False)
    found = lazy.return_level(20)
    assert found.series_year.chunks
    xr.testing.assert_allclose(found.compute(scheduler="sync"), fit.return_level(20))
    with pytest.warns(xr_mstp.FitWarning, match=f"2 series of zone .* {SHORT}"):
        lazy.return_level(20, 2020).compute(scheduler="sync")


def test_the_figure_names_the_year_of_a_closed_gauge(fit, ds):
    plt, gauge = pytest.importorskip("matplotlib.pyplot"), ds.isel(station=7)
    figure = fit.plot.return_level(gauge.lat.item(), gauge.lon.item())
    assert [each.get_text() for each in figure.legends[0].get_texts()] == ["1995"]
    plt.close(figure)
