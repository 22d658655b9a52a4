"""Series and indexes that are absent or short, under the default preset. The data are synthetic."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xr_mstp
from tests.fits import cell_of, every_result, quick, small
from tests.montecarlo import FALSE_ALARM, assert_mean_of
from tests.results.by_hand import with_moments_of_draws
from xr_mstp.inputs.screening import Status

pytestmark = pytest.mark.filterwarnings("error", "ignore::xr_mstp.FitWarning")
LAST = 1995  # of CWD


def years_of(ds):
    return ds.time.dt.year


@pytest.fixture(scope="module")
def ds():
    """SDII is absent from NE, CWD ends early, and W has a constant, a sparse and a short series."""
    ds = small()
    west = ds.mstp.zones(zones="W").notnull()
    rank = west.stack(cell=["lat", "lon"]).cumsum().unstack().where(west)
    ds["SDII"] = ds.SDII.where(west).where((rank != 1) | (years_of(ds) % 3 == 0))
    ds["CWD"] = ds.CWD.where(rank != 2, 3.0).where(years_of(ds) <= LAST)
    ds["R95p"] = ds.R95p.where((rank != 3) | (years_of(ds) > 1980))
    return ds.assign_coords(rank=rank.fillna(0))


@pytest.fixture(scope="module")
def fit(ds):
    with pytest.warns(
        xr_mstp.FitWarning, match="1 with too few.*1 constant.*; 1 of CWD, 1 of SDII"
    ):
        return quick(ds)


def at(result, ds, rank):
    lat, lon = np.argwhere(ds["rank"].transpose("lat", "lon").values == rank)[0]
    return result.isel(lat=lat, lon=lon)


def test_a_series_is_left_out_and_its_cell_kept(fit, ds):
    summary = fit.summary()
    assert at(summary.series_status, ds, 1).values.tolist() == [0, 0, Status.TOO_FEW_YEARS]
    assert at(summary.series_status, ds, 2).values.tolist() == [0, Status.CONSTANT, 0]
    assert ((summary.status == Status.FITTED) == ds.R95p.notnull().any("time")).all()
    east = (summary.status == Status.FITTED) & (ds["rank"] == 0)
    assert (
        (summary.series_status.sel(index="SDII").where(east) == Status.NO_DATA).sum()
        == east.sum()
        > 0
    )
    for name in ("trend", "trend_sd", "trend_lower", "prob_increase", "persistence"):
        assert (summary[name].notnull() == (summary.series_status == Status.FITTED)).all()
    assert at(summary.series_first_year, ds, 3).values.tolist() == [1981, 1971, 1971]
    assert at(summary.series_last_year, ds, 3).values.tolist() == [2010, LAST, 2010]
    assert "left out 2 that were nearly constant" in fit.describe()


def test_a_series_that_is_nearly_always_one_value_is_left_out():
    ds = small(zones="W", indexes=["R95p"])
    year = years_of(ds)
    whole_year = 365 + ds.time.dt.is_leap_year + 0 * ds.R95p
    ds["GSL"] = whole_year.where(year % 10 != 1, 300 + ds.R95p / 20).assign_attrs(units="days")
    ds["WSDI"] = (ds.R95p[::-1].assign_coords(time=ds.time) * (year % 3 == 0)).drop_attrs()
    ds["WSDI"] = ds.WSDI.assign_attrs(units="days")
    status = quick(ds, zones="W").summary().series_status.where(ds.R95p.notnull().all("time"))
    assert status.mean(["lat", "lon"]).values.tolist() == [0, Status.CONSTANT, 0]


def test_older_presets_leave_out_the_cell(ds):
    with pytest.warns(xr_mstp.FitWarning, match="Cells were left out"):
        summary = quick(ds, preset="calibrated", zones="W", min_coverage=0.6).summary()
    assert (summary.series_status == summary.status).all()
    assert at(summary.trend, ds, 1).isnull().all() and at(summary.trend, ds, 2).isnull().all()


def test_every_result_exists_just_where_a_series_does(fit, ds):
    fitted = fit.summary().series_status == Status.FITTED
    results = every_result(fit, ds)
    pairs = fitted & fitted.rename(index="other_index").drop_vars("units")
    for found, expected in (
        (results["significant"], fitted),
        (results["chi_cross"], pairs),
        (results["chi_spatial"], fitted),
        (results["chi_map"], fitted & (ds["rank"] > 0) & fitted.sel(cell_of(ds), drop=True)),
        (results["return_level"].upper, fitted),
        (results["probability_change"].change, fitted.sel(index=["R95p"])),
        (fit.level_change(10).change, fitted),
        (results["fitted"].expected.isel(time=20), fitted),
        (fit.predictive(1990, samples=2).to_dataarray("index"), fitted),
        (fit.return_level(10, margins="process").level, fitted),
    ):
        assert (found.notnull() == expected).all(), found.name
    absent = xr.DataArray([[0, 0], [0, 0], [1, 0]], dims=["index", "zone"]).astype(bool)
    for found in (
        results["zone_trend"].trend_sd,
        results["zone_series"].expected.isel(time=0),
        results["check"].spatial_replicated,
        results["chi_cross by zone"].sel(other_index="R95p"),
    ):
        assert (found.sel(zone=["NE", "W"]).isnull() == absent).all(), found.name
    assert results["weighted"].trend.notnull().all()
    assert results["compound"].probability.notnull().all()
    assert np.isfinite(fit.draws("NE")["log_likelihood"]["values"]).all()
    assert "SDII" in repr(fit)


def test_no_result_is_for_years_that_a_series_does_not_reach(fit, ds):
    with pytest.warns(xr_mstp.FitWarning, match=r"Some series \(\d+ of CWD\).*end too early"):
        late = fit.trend(1990, 2010)
    assert late.sel(index="CWD").isnull().all()
    assert at(late, ds, 3).notnull().values.tolist() == [True, False, True]
    assert at(fit.trend(end=LAST), ds, 3).notnull().values.tolist() == [False, True, True]
    assert fit.zone_trend(start=1990).trend.sel(index="CWD").isnull().all()
    assert fit.return_level(10, 2010).level.sel(index="CWD").isnull().all()
    for curves in (at(fit.fitted(), ds, 4), fit.zone_series().sel(zone="W")):
        known = curves.expected.sel(index="CWD").notnull()
        assert (known == (years_of(ds) <= LAST)).all()


def test_labels_say_where_a_result_keeps_to_shorter_years(fit):
    assert fit.trend().period == "1971 to 2010, or the part that a series has"
    assert fit.trend(1982, LAST).period == f"1982 to {LAST}"
    assert fit.level_change(10).span == "1971 to 2010, or the part that a series has"
    assert fit.level_change(10, 1982, LAST).span == f"1982 to {LAST}"
    assert fit.return_level(10).year == "each series' last year with data"
    assert fit.trend(extrapolate=True).period == "1971 to 2010"
    assert fit.level_change(10, extrapolate=True).span.endswith("the part that an index has")
    assert "last year with data in the index" in fit.return_level(10, extrapolate=True).year


def test_a_short_series_has_the_slope_of_its_own_years(fit, ds):
    curves = at(fit.fitted().fitted_location, ds, 3)
    for name in ("R95p", "CWD"):
        own = curves.sel(index=name).dropna("time")
        slope = np.polyfit(years_of(own) / 10, own, 1)[0]
        assert at(fit.trend(), ds, 3).sel(index=name) == pytest.approx(slope, rel=1e-3)
        draws = fit.draws("W")["posterior"].to_dataset().trend.sel(index=name)
        place = at(ds, ds, 3)
        here = (draws.lat == place.lat) & (draws.lon % 360 == place.lon % 360)
        draws = draws.isel(cell=here.values).squeeze("cell")
        assert_mean_of(slope, draws)
        plain = at(with_moments_of_draws(fit).trend(), ds, 3).sel(index=name)
        assert draws.mean() == pytest.approx(plain.item(), rel=1e-3)
    # Within a tenth of the period, the series' own part of it stands in.
    near, own = (fit.trend(1971, end).sel(index="CWD") for end in (LAST + 2, LAST))
    np.testing.assert_allclose(near, own)


@pytest.mark.parametrize("start", [None, 1975])
def test_a_regional_trend_is_the_mean_of_the_series_that_have_one(fit, ds, start):
    trend = fit.trend(start)
    expected = trend.weighted(np.cos(np.radians(ds.lat))).mean(["lat", "lon"])
    found = fit.zone_trend(ds.lat > -90, start=start)
    np.testing.assert_allclose(found.trend, expected, rtol=1e-6)
    np.testing.assert_array_equal(found.n_series, trend.count(["lat", "lon"]))


def test_it_is_saved_whole_and_the_same_when_lazy(fit, ds, tmp_path):
    fit.save(tmp_path / "fit.nc")
    expected = fit.summary(1975)
    for other in (xr_mstp.load(tmp_path / "fit.nc"), quick(ds, compute=False)):
        with warnings.catch_warnings(action="ignore", category=xr_mstp.ConvergenceWarning):
            xr.testing.assert_equal(other.summary(1975).compute(), expected)


def test_one_index_at_a_time_and_the_studies_take_such_data(ds):
    apart = quick(ds, model="tp")
    assert (apart.trend().notnull() == (apart.summary().series_status == Status.FITTED)).all()
    assert apart.predictive(1990, samples=1).SDII.count() == apart.trend().sel(index="SDII").count()
    short = {"chains": 2, "draws": 40, "warmup": 40, "seed": 1}
    with warnings.catch_warnings(action="ignore", category=xr_mstp.ConvergenceWarning):
        scores = ds.mstp.compare(["mstp", "gp"], folds=2, zones=["NE", "W"], **short)
    assert np.isfinite(scores[["dic", "waic", "log_score", "mean_trend_sd"]].to_dataarray()).all()
    found = ds.mstp.validate(1, **short)
    for name in ("rmse", "coverage", "zone_rmse"):
        assert (found[name].notnull() == (found.n_series > 0)).all()
    assert (found.n_series == 0).sum() == 1


def test_known_trends_are_covered_where_indexes_have_their_own_cells_and_years(ds):
    rounds = xr.concat(
        [
            ds.mstp.validate(1, seed=seed, zones="W", draws=150).coverage.sel({"method": "model"})
            for seed in range(12)
        ],
        "round",
    )
    error = rounds.std("round", ddof=1) / np.sqrt(rounds.sizes["round"])
    margin = stats.t.isf(FALSE_ALARM / 3, rounds.sizes["round"] - 1) * error
    assert (rounds.mean("round") + margin >= 0.91).all()


def test_cells_that_repeat_each_other_in_one_index_leave_the_others_whole():
    ds = small(zones="W")
    alone = quick(ds[["R95p"]], draws=200)
    ds["CWD"] = ds.CWD.mean(["lat", "lon"]) * (1 + ds.lat / 100) + 0 * ds.CWD
    both = quick(ds, draws=200)
    assert both.trend().count() == 3 * alone.trend().count()
    apart = abs(both.trend() - alone.trend()) / alone.trend_sd()
    assert apart.mean() < 1
    assert "repeated each other" in both.describe() and "repeated" not in alone.describe()


def test_many_indexes_do_not_make_light_tails_heavy():
    """A prior of fixed scale on 16 indexes' covariance would drive a to its least value."""
    rng, like = np.random.default_rng(0), small(zones="W", indexes=["R95p"]).R95p
    ds = xr.Dataset({f"x{i}": 0 * like + rng.standard_normal(like.shape) for i in range(16)})
    ds = ds.map(lambda each: each.assign_attrs(units="1"))
    assert quick(ds, zones="W", draws=100).draws("W")["posterior"]["df"].quantile(0.05) > 10
