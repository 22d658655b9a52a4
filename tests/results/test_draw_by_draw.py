"""Trends, curves, significance and diagnostics, computed again from the posterior's draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.fits import RULES, quick
from tests.montecarlo import assert_mean_of, assert_sd_of
from tests.results.by_hand import (
    locations,
    on_cells,
    with_moments_of_draws,
    with_posterior,
    zone_fit,
)
from xr_mstp.sampler.recording import departures_for

YEARS = np.arange(1971, 2011)
TAILS = [0.025, 0.975]
ERRORS = {"mc_error": 0.06, "mc_error_max": 0.25, "mc_error_sd": 0.04, "mc_error_thirds": 0.15}


@pytest.fixture(scope="module")
def fit(ds):
    return quick(ds, zones="W", draws=100, warmup=60)


def assert_sums_up(found, draws):
    mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    lower, upper = np.quantile(draws, TAILS, axis=0)
    expected = {"trend": mean, "trend_sd": sd, "trend_lower": lower, "trend_upper": upper}
    for name, values in (expected | {"t_value": mean / sd}).items():
        assert_allclose(found[name], values, rtol=1e-4, atol=1e-4, err_msg=name)
    assert_allclose(found.prob_increase, np.mean(draws > 0, axis=0))


def with_t_values(fit, t, increase):
    """The fit with these t-values and shares of rising draws, each (cell, index)."""
    factor = t / on_cells(fit.t_value(), fit).values
    curve_mean = zone_fit(fit).posterior.curve_mean * factor[..., None]
    return with_posterior(fit, curve_mean=curve_mean, prob_increase=increase)


def test_a_periods_trends_are_the_slopes_of_the_drawn_curves(ds):
    """Two chains are too few to estimate the error of their own SD."""
    fit = quick(ds, zones="W", chains=8, draws=100, warmup=60)
    years = np.arange(1976, 2002)
    slopes = np.einsum(
        "t,dtnp->dnp", np.polyfit(years / 10, np.eye(26), 1)[0], locations(fit, years)
    )
    plain, found = with_moments_of_draws(fit), on_cells(fit.summary(1976, 2001), fit)
    assert_sums_up(on_cells(plain.summary(1976, 2001), fit), slopes)
    assert_mean_of(found.trend, np.split(slopes, 8))
    assert_sd_of(found.trend_sd, np.split(slopes, 8), departures_for(fit.settings))
    assert_sums_up(found, found.trend.values + found.trend_sd.values * stats.zscore(slopes, ddof=1))
    areas = np.cos(np.deg2rad(zone_fit(fit).zone.lat))
    mean = np.average(slopes, axis=1, weights=areas)
    assert_sums_up(plain.zone_trend(start=1976, end=2001).squeeze("zone"), mean)
    found = fit.zone_trend(start=1976, end=2001).squeeze("zone")
    assert_mean_of(found.trend, np.split(mean, 8))
    assert_sd_of(found.trend_sd, np.split(mean, 8))


def test_the_fitted_location_and_its_band_are_those_of_the_drawn_curves(fit):
    found, draws = on_cells(with_moments_of_draws(fit).fitted(), fit), locations(fit, YEARS)
    assert_mean_of(on_cells(fit.fitted().fitted_location, fit), np.split(draws, 2))
    assert_allclose(found.fitted_location, draws.mean(axis=0), rtol=1e-5)
    band = [found.fitted_location_lower, found.fitted_location_upper]
    assert_allclose(band, np.quantile(draws, TAILS, axis=0), rtol=1e-5)


def test_each_expected_curve_has_the_mean_of_its_series(fit, ds):
    expected = on_cells(fit.fitted().expected, fit).mean("time")
    assert_allclose(expected, on_cells(ds.to_dataarray("index"), fit).mean("time"), rtol=1e-5)


def test_without_a_rate_significance_starts_at_a_t_of_two(fit):
    shape = zone_fit(fit).zone.scale.shape
    t = np.resize([-2.01, -1.99, 1.99, 2.01], shape)
    found = with_t_values(fit, t, stats.norm.cdf(t)).significant()
    assert_array_equal(on_cells(found, fit), np.resize([-1, 0, 0, 1], shape))


def test_the_false_discovery_rate_is_held_over_each_indexs_map(fit):
    n = len(zone_fit(fit).zone.lat)
    p_values, step = np.full((n, 3), 0.5), 0.05 / n
    p_values[:3, 0] = 0.9 * step, 2.2 * step, 2.9 * step  # the third passes, and carries the second
    p_values[0, 1] = 1.1 * step  # it would pass in the company of those, or as a one-sided test
    p_values[:3, 2] = 0.1 * step, 0.1 * step, 0.5
    t = stats.norm.isf(p_values / 2) * [-1, 1, 1]
    increase = stats.norm.cdf(t)
    increase[1:3, 2] = 0.9, 1.0  # a tail that the draws contradict, and one they cannot resolve
    expected = np.zeros((n, 3))
    expected[:3, 0], expected[0, 2] = -1, 1
    assert_array_equal(on_cells(with_t_values(fit, t, increase).significant(0.05), fit), expected)


@pytest.mark.parametrize("rule", RULES)
def test_diagnostics_and_the_methods_report_the_worst_parameter(ds, rule):
    fit = quick(ds, zones="W", converge=rule)
    count = fit.diagnostics().parameter.size
    rhat, ess = np.full(count, 1.01), np.full(count, 900.0)
    rhat[2], ess[3] = 1.03, 190
    changed = with_posterior(fit, rhat=rhat, ess=ess, mc_errors=np.zeros(4))
    found = changed.diagnostics().squeeze("zone")
    assert (found.rhat_max, found.ess_min, found.converged) == (1.03, 190, rule == "trends")
    assert np.flatnonzero(~found.parameter_converged).tolist() == [2, 3]
    words = "R-hat was 1.030 and the smallest bulk effective sample size 190 "
    assert (words in changed.describe()) == (rule == "all")


@pytest.mark.parametrize("name", ERRORS)
@pytest.mark.parametrize("share", [0.99, 1.01])
def test_each_monte_carlo_error_has_its_own_limit(fit, name, share):
    errors = np.array([most * (share if each == name else 0.9) for each, most in ERRORS.items()])
    found = with_posterior(fit, mc_errors=errors).diagnostics().squeeze("zone")
    assert found[name] == share * ERRORS[name] and found.converged == (share < 1)
