"""What goes into a paper: intervals, labels, the printout and ArviZ."""

import warnings

import arviz_stats
import numpy as np
import pytest
import xarray as xr

from tests.fits import cell_of, quick
from tests.montecarlo import assert_share_of
from tests.results.by_hand import trend_draws, with_moments_of_draws


def intervals_with_draws(fit):
    """The ends of 90% intervals in zone W, with their draws: of its cells, and of its mean."""
    draws = trend_draws(fit)
    found = fit.at(draws.lat, draws.lon, interval=0.9).transpose("cell", ...)
    mean = draws.weighted(np.cos(np.deg2rad(draws.lat))).mean("cell")
    for result, values in ((found, draws), (fit.zone_trend(interval=0.9).sel(zone="W"), mean)):
        yield [result.trend_lower.values, result.trend_upper.values], values.values


def test_a_90_percent_interval_is_that_of_the_draws(fit, older_fit):
    for ends, draws in intervals_with_draws(older_fit):
        np.testing.assert_allclose(ends, np.quantile(draws, [0.05, 0.95], (0, 1)), atol=1e-4)
    for (lower, upper), draws in intervals_with_draws(fit):
        assert_share_of(0.05, np.stack([draws < lower, draws > upper], axis=-1))


def test_every_interval_can_be_chosen(ds):
    fit = quick(ds, zones="W")
    for call, stem in (
        (fit.summary, "trend_"),
        (fit.zone_trend, "trend_"),
        (fit.zone_series, "expected_"),
        (fit.fitted, "fitted_location_"),
        (lambda **k: fit.series(**cell_of(ds), **k), "expected_"),
        (lambda **k: fit.return_level(10, **k), ""),
        (lambda **k: fit.level_change(10, **k), ""),
        (lambda **k: fit.probability_change({"R95p": 250}, **k), "change_"),
    ):
        usual, half = call(), call(interval=0.5)
        wide, narrow = (each[f"{stem}upper"] - each[f"{stem}lower"] for each in (usual, half))
        assert (narrow < wide).sum() == wide.count() > 0
        assert "95%" in usual[f"{stem}lower"].long_name and "50%" in half[f"{stem}lower"].long_name
        with pytest.raises(ValueError, match=r"such as 0\.9 for 90%, not 90"):
            call(interval=90)


def test_a_percentage_of_a_percentage_is_labelled_apart(ds):
    ds = ds[["R95p"]].assign(R95pT=(ds.CWD + 20).assign_attrs(units="%"))
    fit = quick(ds, zones="W")
    assert fit.trend().units.values.tolist() == ["mm decade-1", "% decade-1"]
    assert fit.zone_trend(percent=True).units.values.tolist() == [
        "% decade-1",
        "% of mean decade-1",
    ]
    assert fit.level_change(10, percent=True).units.values.tolist() == ["%", "% of level"]
    plain, relative = (fit.summary(flat=True, percent=p).R95pT_trend for p in (False, True))
    assert plain.attrs["units"] == relative.attrs["units"] == "% dekayear-1"
    assert "not one in percentage points" in relative.comment and "R95pT" not in relative.comment
    points = "For R95pT, the change is in percentage points."
    assert plain.comment == points and "percentage points" in repr(fit)
    for change in (fit.trend(), fit.zone_trend().trend_lower, fit.level_change(10).upper):
        assert change.comment.endswith(points)
    for other in (fit.trend(percent=True), fit.return_level(10).upper, fit.t_value()):
        assert points not in other.attrs.get("comment", "")


def test_the_printout_starts_with_the_zones_trends(fit):
    text, found = repr(fit), fit.zone_trend().sel(zone="W")
    for shown in (text, fit._repr_html_()):
        assert shown.index("Zone trends per decade, 1971 to 2010") < shown.index("chains of")
    row = next(line for line in text.splitlines() if line.startswith("W ")).split()[1:]
    printed = np.array([float(number.rstrip("*")) for number in row])
    assert (abs(printed - found.trend) < found.trend_sd / 10).all()
    assert [n.endswith("*") for n in row] == list(found.trend_lower * found.trend_upper > 0)


def test_the_printout_stars_clear_rises_and_falls_only(ds):
    ds = ds.reset_coords(drop=True)
    level = ds + ds.isel(time=slice(None, None, -1)).assign_coords(time=ds.time)  # no slope at all
    slopes = xr.Dataset({"R95p": 1.0, "CWD": -1.0, "SDII": 0.002}) * level.std("time")
    text = repr(quick(level + slopes * (ds.time.dt.year - 1990), zones="W"))
    row = next(line for line in text.splitlines() if line.startswith("W ")).split()[-3:]
    assert [number.endswith("*") for number in row] == [True, True, False]


@pytest.mark.parametrize("model", ["mstp", "gp"])
def test_arviz_takes_to_arviz(ds, model):
    fit = with_moments_of_draws(quick(ds[["R95p", "CWD"]], zones="W", model=model))
    tree = fit.to_arviz("W")
    assert ("df" in tree.posterior) == (model == "mstp")
    with warnings.catch_warnings(action="ignore"):  # the chains are short
        table = arviz_stats.summary(tree, var_names=["trend", "range"], round_to="none")
        assert arviz_stats.loo(tree).n_data_points == 40
    place = tree.constant_data.to_dataset().isel(cell=3)
    expected = fit.at(place.lat.item(), place.lon.item()).trend.sel(index="CWD")
    assert table.loc["trend[3, CWD]", "mean"] == pytest.approx(expected.item(), rel=1e-4)


@pytest.mark.filterwarnings("ignore::xr_mstp.FitWarning")
def test_years_may_each_lie_in_another_zones_record(ds):
    year, west = ds.time.dt.year, ds.lon % 360 < 260
    fit = quick(ds.where(xr.where(west, year < 2000, year > 1980)))
    both = fit.return_level(10, [1975, 2005]).level
    for each in (1975, 2005):
        xr.testing.assert_equal(both.sel(year=each), fit.return_level(10, each).level)
    for call in (lambda: fit.trend(1975, 2005), lambda: fit.return_level(10, [1975, 2050])):
        with pytest.raises(ValueError, match="beyond the record"):
            call()
