"""The main job and harder ones, on the real GHCNDEX files (Donat et al. 2013)."""

import warnings

import numpy as np
import pytest
import regionmask
import xarray as xr
from shapely import box

import xr_mstp
from tests.montecarlo import limit
from tests.studies import gaps, real_noise

OVERSEAS = {
    "Iberia and France": box(-11, 36, 8, 49),
    "British Isles to Poland": box(-11, 49, 20, 60),
    "Scandinavia": box(4, 60, 32, 71),
    "Eastern Europe": box(20, 44, 40, 60),
    "Western Australia": box(112, -36, 129, -12),
    "South-east Australia": box(129, -44, 154, -27),
    "North-east Australia": box(129, -27, 154, -10),
}


@pytest.fixture(scope="module")
def ds(ghcndex_folder):
    return xr_mstp.open_indexes(ghcndex_folder)


@pytest.fixture(scope="module")
def fit(ds):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return ds.mstp.fit(seed=1)


def test_the_default_fit_converges_without_a_warning(fit, ds):
    diagnostics = fit.diagnostics()
    assert diagnostics.zone.size == 9
    assert diagnostics.rhat_max.max() <= 1.02 and diagnostics.ess_min.min() >= 200
    assert (diagnostics.first_year == 1951).all() and (diagnostics.last_year == 2017).all()
    # The 138 complete cells, and one in Texas that lacks two values.
    assert diagnostics.n_cells.sum() == 139
    xr.align(ds, fit.summary(), fit.chi_cross(), join="exact")


@pytest.mark.parametrize("pattern", gaps.PATTERNS)
def test_trends_survive_the_loss_of_a_tenth_of_the_values(fit, ds, pattern):
    gappy = gaps.knock_out(ds, pattern, 0).mstp.fit(seed=1, draws=800)
    assert gappy.diagnostics().converged.all()
    moved = abs(gappy.trend() - fit.trend()) / gappy.trend_sd()
    assert moved.count() == 139 * 8 and moved.max() < limit(139 * 8)
    assert (moved < 1.96).sum() / moved.count() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("pattern", gaps.PATTERNS)
def test_their_sds_grow_on_average_over_such_losses(ds, pattern):
    """One loss can lower them, since it also changes what is learned of the noise."""
    assert gaps.run(ds, pattern).growth.mean() > 1


def test_europe_and_australia_converge_gaps_and_all(ds):
    names = list(OVERSEAS)
    regions = regionmask.Regions(list(OVERSEAS.values()), names=names, abbrevs=names)
    with pytest.warns(xr_mstp.FitWarning, match="left out"):
        fit = ds.mstp.fit(regions=regions, seed=1, draws=1000)
    assert fit.diagnostics().converged.all() and fit.zones == tuple(names)
    assert fit.trend().sel(lat=52.5, lon=[357.5, 0]).notnull().all()


def test_the_study_on_real_noise_runs(ghcndex_folder, capsys):
    table = real_noise.run(ghcndex_folder, [0, 1], ["pattern"])
    real_noise.report(table)
    assert "blended" in capsys.readouterr().out
    assert table.groupby("method").covered.count().tolist() == [16] * 6


@pytest.mark.slow
def test_the_default_preset_meets_its_targets_on_real_noise(ghcndex_folder):
    table = real_noise.run(
        ghcndex_folder, range(30), ["none", "uniform", "pattern"], ["calibrated"]
    )
    means = table.groupby(["method", "case"]).mean(numeric_only=True)
    ours, sen = means.loc["calibrated"], means.loc["Sen's slope"]
    assert (ours.covered >= 0.92).all() and ours.loc["none", "abs(t) > 2"] <= 0.06
    assert (ours.bias.abs() <= 0.015).all() and (np.sqrt(ours.square / sen.square) <= 1.05).all()
