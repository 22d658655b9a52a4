"""The main job and harder ones, on the real GHCNDEX files (Donat et al. 2013)."""

import warnings

import numpy as np
import pytest
import regionmask
import xarray as xr
from scipy import stats
from shapely import box

import xr_mstp
from studies import gaps, held_out, real_noise
from studies.worlds import WORLDS, world
from tests.montecarlo import limit

OVERSEAS = {
    "Iberia and France": box(-11, 36, 8, 49),
    "British Isles to Poland": box(-11, 49, 20, 60),
    "Scandinavia": box(4, 60, 32, 71),
    "Eastern Europe": box(20, 44, 40, 60),
    "Western Australia": box(112, -36, 129, -12),
    "South-east Australia": box(129, -44, 154, -27),
    "North-east Australia": box(129, -27, 154, -10),
}

pytestmark = pytest.mark.thorough


@pytest.fixture(scope="module")
def ds(ghcndex_folder):
    return xr_mstp.open_indexes(ghcndex_folder)


@pytest.fixture(scope="module")
def fit(ds):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return ds.mstp.fit(regions=xr_mstp.karl_koss(), seed=1)


def test_the_default_fit_converges_without_a_warning(fit, ds):
    diagnostics = fit.diagnostics()
    assert diagnostics.zone.size == 9
    assert diagnostics.converged.all()
    assert diagnostics.mc_error.max() <= 0.06 and diagnostics.mc_error_sd.max() <= 0.04
    assert (diagnostics.first_year == 1951).all() and (diagnostics.last_year == 2017).all()
    # The 138 complete cells, and one in Texas that lacks two values.
    assert diagnostics.n_cells.sum() == 139
    xr.align(ds, fit.summary(), fit.chi_cross(), join="exact")


@pytest.mark.slow
def test_every_parameter_converges_when_that_is_asked_for(ds):
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit = ds.mstp.fit(regions=xr_mstp.karl_koss(), seed=1, converge="all")
    diagnostics = fit.diagnostics()
    assert diagnostics.zone.size == 9
    assert diagnostics.rhat_max.max() <= 1.02 and diagnostics.ess_min.min() >= 200


@pytest.mark.parametrize("pattern", gaps.PATTERNS)
def test_trends_survive_the_loss_of_a_tenth_of_the_values(fit, ds, pattern):
    """Losing the share f of the information moves an estimate by √f of its new SD, on average.

    Each fit adds a Monte Carlo variance of 1 / ESS. A series also leans on its neighbours, so it
    is allowed at least their mean loss.
    """
    less = gaps.knock_out(ds, pattern, 0)
    gappy = less.mstp.fit(regions=xr_mstp.karl_koss(), seed=1)
    assert gappy.diagnostics().converged.all()
    # A series that lost its ends has the trend of its own years.
    curves = fit.fitted().fitted_location.where(gappy.fitted().expected.notnull())
    decades = (curves.time.dt.year / 10).where(curves.notnull())
    decades = decades - decades.mean("time")
    whole = (decades * curves).mean("time") / (decades**2).mean("time")
    moved = (gappy.trend() - whole) / gappy.trend_sd()
    assert moved.count() == 8 * fit.diagnostics().n_cells.sum()

    lost = gaps.information_lost(ds, less).where(moved.notnull())
    chance = sum(1 / each.diagnostics().ess.sel(parameter="trend").min() for each in (fit, gappy))
    assert np.square(moved).mean() < lost.mean() + chance
    z = moved / np.sqrt(np.maximum(lost, lost.mean()) + chance)
    assert abs(z).max() < limit(int(z.count()))


@pytest.mark.slow
@pytest.mark.parametrize("pattern", gaps.PATTERNS)
def test_their_sds_grow_on_average_over_such_losses(ds, pattern):
    """One loss can lower them, since it also changes what is learned of the noise."""
    assert gaps.run(ds, pattern).growth.mean() > 1


@pytest.mark.slow
def test_europe_and_australia_converge_gaps_and_all(ds):
    names = list(OVERSEAS)
    regions = regionmask.Regions(list(OVERSEAS.values()), names=names, abbrevs=names)
    with pytest.warns(xr_mstp.FitWarning, match="Check the data.*\n- SDII .* steps") as caught:
        fit = ds.mstp.fit(regions=regions, seed=1, draws=1000)
    # Every series has 20 years of its own.
    assert not any("left out" in str(each.message) for each in caught)
    assert fit.diagnostics().converged.all() and fit.zones == tuple(names)
    assert fit.trend().sel(lat=52.5, lon=[357.5, 0]).notnull().all()


def test_a_short_study_on_real_noise_beats_sen(worlds):
    """Two rounds are too few for the targets, but rain's margin over Sen's slope is wide."""
    scores = real_noise.run("US rain", "pattern", 2)
    row = real_noise.headline(scores)
    assert scores.n_cells.sum() == 138 and row["rmse/sen"] < 1 and row["widest/ls"] < 1.15


def test_a_short_study_on_real_noise_meets_the_targets_index_by_index(worlds):
    """Rain and heat together, where a mean over indexes would hide one that fails."""
    rounds = 10
    scores = real_noise.run("US mixed", "pattern", rounds)
    coverage, rmse, width = (
        real_noise.pooled(scores, name, "zone") for name in ("coverage", "rmse", "width")
    )
    model, count = {"method": "model"}, scores.sizes["index"]
    # Over 40 rounds, an index's coverage has a standard error of up to 1.5 points.
    assert coverage.sel(model).min() > 0.91 - limit(count) * 0.015 * np.sqrt(40 / rounds)
    assert (width.sel(model) / width.sel({"method": "least_squares"})).max() < 1.15
    # At worst a zone's cells err as one, which leaves an RMSE a value for each zone and round.
    error = 1 / np.sqrt(2 * rounds * scores.sizes["zone"])
    assert np.log(rmse.sel(model) / rmse.sel({"method": "sen"})).max() < limit(count) * error


def test_an_unrelated_index_leaves_a_clear_trend_clear(worlds):
    ds, zones = world("US mixed")
    alone, joined = (
        ds.mstp.fit(names, regions=zones, zones="C", seed=1).zone_trend().sel(index="R95p")
        for names in (["R95p"], ["R95p", "FD"])
    )
    assert joined.trend_sd < 1.15 * alone.trend_sd and joined.t_value > 2


def test_a_period_gets_its_own_trend(fit, ds):
    """Zone S's PRCPTOT rises over the whole record, but not since 1981."""
    late = ds.PRCPTOT.sel(time=slice("1981", "2017"))
    cells = ds.mstp.zones(zones="S").notnull() & fit.trend().notnull().all("index")
    mean = late.where(cells).weighted(np.cos(np.deg2rad(ds.lat))).mean(["lat", "lon"])
    line = stats.linregress(mean.time.dt.year / 10, mean)
    whole, part = (fit.zone_trend(start=s).sel(zone="S", index="PRCPTOT") for s in (None, 1981))
    assert line.slope < 0 < whole.trend and abs(part.trend - line.slope) < line.stderr / 2
    assert part.trend_sd > 1.5 * whole.trend_sd


@pytest.mark.slow
def test_the_gauges_levels_come_true(gauge_file):
    table = held_out.relative(held_out.scores(*held_out.gauges())).droplevel(["tail", "index"])
    assert (table.loss.loc["pooled"] <= table.loss.loc["flood"] + 0.01).all()
    assert (table.passed.loc["pooled"] <= [1.15, 1.3, 1.6]).all()
    assert table.passed.loc["process", 100] > 3


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_the_default_preset_meets_its_targets_on_real_noise(worlds, name):
    row = real_noise.headline(real_noise.run(name, "pattern", 40))
    assert row["worst index"] >= 0.91 and row["widest/ls"] <= 1.15 and row["zone_covered"] >= 0.92
    # Room for large and uneven trends may cost this much over the settings of 0.1.
    earlier = dict(zip(WORLDS, (0.74, 0.69, 0.83, 0.96, 0.99, 0.86), strict=True))
    assert row["rmse/sen"] <= earlier[name] + 0.04
    assert row["zone_rmse/sen"] <= 1
