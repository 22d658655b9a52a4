"""The learned response, the kind of quantity, and the reuse of margins. All synthetic."""

import gc
import warnings
import weakref
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import xr_mstp
from studies import known_margins
from tests.fits import quick
from tests.montecarlo import limit
from tests.results.by_hand import with_posterior, zone_fit
from xr_mstp.inputs.indexes import kind_of
from xr_mstp.results.extremes import margins
from xr_mstp.stats.pooling import Response

GROWING = "mm, power 1, +60%"
# A level or change near 0 is a difference of single-precision numbers of about 100.
ROUNDING = 100 * np.finfo(np.float32).eps


@cache
def growing():
    return known_margins.fitted(GROWING, 0)


def converted(name, units, standard_name="", factor=1.0, origin=0.0):
    """The fit as it would be of factor × the data + origin, since it standardises each series."""
    contents = growing()._contents
    (outcome,) = contents.outcomes
    values, centre = (factor * each + origin for each in (outcome.zone.values, outcome.zone.centre))
    zone = replace(outcome.zone, values=values, centre=centre, scale=factor * outcome.zone.scale)
    names = {"indexes": (name,), "units": (units,), "standard_names": (standard_name,)}
    layout = replace(contents.layout, **names)
    return xr_mstp.Fit(replace(contents, layout=layout, outcomes=(replace(outcome, zone=zone),)))


# A name, a standard name, whether the origin is free, and the size of each of some units.
QUANTITIES = [
    ("Rx1day", "", False, {"mm": 1, "m": 1000, "inch": 25.4, "kg m-2 s-1": 86400, "": 1}),
    ("x", "precipitation_amount", False, {"kg m-2": 1, "m": 1000}),
    ("x", "", False, {"mm": 1, "m3 s-1": 0.02, "l/s": 2e-5, "cfs": 5.7e-4}),
    ("SU", "", False, {"days": 1, "hours": 1 / 24}),
    ("TX90p", "", False, {"%": 4, "1": 400}),
    ("TXx", "", True, {"K": 1, "degF": 5 / 9, "": 1}),
    ("x", "", True, {"m": 1, "ft": 0.3048}),
    ("x", "sea_surface_height_above_geoid", True, {"mm": 1, "m": 1000}),
]


@pytest.mark.parametrize(("name", "standard_name", "free", "sizes"), QUANTITIES)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(data=st.data())
def test_units_and_origins_change_results_only_by_the_conversion(
    name, standard_name, free, sizes, data
):
    first, *others = sizes
    tail, found = data.draw(st.sampled_from(["upper", "lower"])), []
    origins = 0, data.draw(st.floats(-300, 300).filter(bool)) if free else 0
    for units, origin in zip((first, data.draw(st.sampled_from(others))), origins, strict=True):
        size, how = sizes[units], {"tail": tail, "between": (0, 2)}
        fit = converted(name, units, standard_name, 1 / size, origin)
        results = (
            (fit.return_level([2, 100], at=[0, 2], tail=tail) - origin) * size,
            fit.level_change(50, **how) * size,
            fit.level_change(50, percent=True, **how),
            fit.probability_change({name: 70 / size + origin}, **how),
        )
        found.append([each.to_dataarray().values for each in results])
        assert fit.trend(percent=True).isnull().all() == free
    for before, after, atol in zip(*found, [ROUNDING] * 3 + [1e-6], strict=True):
        np.testing.assert_allclose(after, before, rtol=1e-5, atol=atol)


@pytest.mark.parametrize("response", ["learned", 0.5])
@pytest.mark.parametrize("origin", [-500, 40])
def test_a_stated_lower_bound_serves_as_the_zero_wherever_it_lies(response, origin):
    found = []
    for zero in (0, origin):
        fit, how = converted("x", "m", origin=zero), {"bounds": (zero, None), "response": response}
        levels = fit.return_level([2, 100], at=[0, 2], **how) - zero
        event = fit.event(2020, counterfactual=-1, **how)[["change", "change_upper"]]
        found.append([each.to_dataarray().values for each in (levels, event)])
    for before, after in zip(*found, strict=True):
        np.testing.assert_allclose(after, before, rtol=1e-5, atol=1e-6)


def test_a_standard_name_is_read_saved_and_described(tmp_path):
    ds, _ = known_margins.draw("gev", 0)
    ds["y"] = known_margins.draw("gev", 1)[0].x - 60
    ds.x.attrs["standard_name"], ds.y.attrs["units"] = "sea_surface_height", "mm"
    quick(ds, regions="all").save(tmp_path / "fit.nc")
    text = xr_mstp.load(tmp_path / "fit.nc").describe()
    assert "x as a height above a datum with no true zero, judging by the standard name" in text
    assert "y as a quantity of either sign" in text
    assert "Rx1day as an amount that is never negative, judging by the name" in (
        converted("Rx1day", "m").describe()
    )


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_no_level_or_interval_leaves_its_bounds_far_from_the_record(tail):
    for fit, most in ((converted("q", "m3 s-1"), np.inf), (converted("SU", "days"), 366)):
        levels = fit.return_level([1.01, 2, 1e4], at=[-20, 0, 20], tail=tail).to_dataarray()
        assert ((levels >= 0) & (levels <= most) & np.isfinite(levels)).all()


def test_rounding_refutes_no_bound():
    rule = margins.Rule("GSL", True, 1, kind_of("GSL", "days"))
    assert margins.kind_in(rule, np.array([-1e-12, 366.0001]), "") == rule.kind
    assert margins.kind_in(rule, np.array([0, 367]), "").upper == np.inf


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_power_is_found_and_its_replicates_show_its_error(power):
    rng, found = np.random.default_rng(0), []
    change, mean = np.linspace(-8, 8, 80)[:, None] * np.ones(10), np.full(10, 20.0)
    response = Response(mean, np.ones(10), np.zeros(10), 0.0)
    for _ in range(60):
        noise = rng.standard_normal((80, 1)) + rng.standard_normal((80, 10))
        data = mean + change + (1 + change / mean) ** power * noise
        weights = rng.exponential(size=(200, 80))
        best, replicates = response.learn(data, change, change, weights, (0.5, 5))
        found.append((best - power, replicates.std()))
    errors, claimed = np.transpose(found)
    assert abs(errors.mean()) < limit(3) * errors.std() / np.sqrt(60)
    assert abs(np.log(errors.std() / claimed.mean())) < limit(3) / np.sqrt(2 * 59)


def test_the_powers_error_is_not_understated_for_skewed_data_about_a_fitted_curve():
    rng, found, time = np.random.default_rng(0), [], np.linspace(-1, 1, 80)[:, None]
    for _ in range(300):
        data = 20 + 8 * time + rng.gamma(1.5, size=time.shape)
        change = time * np.sum(time * data) / np.sum(time**2)
        response = Response(data.mean(axis=0), np.ones(1), np.zeros(1), 0.0)
        weights = rng.exponential(size=(50, 80))
        best, replicates = response.learn(data, change, change, weights, (0, 5))
        found.append(best / replicates.std())
    assert np.log(np.std(found)) < limit(1) / np.sqrt(2 * 299)


@pytest.mark.thorough
def test_a_wet_year_in_a_desert_does_not_hide_in_its_own_spread():
    """It raises the curve, and so the factor that it is divided by."""
    rng, truth, passed = np.random.default_rng(0), stats.gamma(0.6, scale=10), []
    like = known_margins.draw("gev", 0)[0]
    for _ in range(30):
        field = 0.6 * rng.standard_normal((60, 1, 1)) + 0.8 * rng.standard_normal(like.x.shape)
        fit = quick(like.copy(data={"x": truth.ppf(stats.norm.cdf(field))}), regions="all")
        passed.append(100 * truth.sf(fit.return_level(100, [1975, 1990, 2005]).level).mean())
    assert np.mean(passed) - limit(1, 29) * np.std(passed, ddof=1) / np.sqrt(30) < 1.1


def test_years_that_a_series_lacks_do_not_widen_its_spread():
    contents = growing()._contents
    (outcome,) = contents.outcomes
    early = (np.arange(60) < 40)[:, None, None] & (np.arange(20) == 0)[:, None]
    zone = replace(outcome.zone, values=np.where(early, np.nan, outcome.zone.values))
    # An error of the slope that vanishes in the middle of the series' own years
    lever = np.linalg.lstsq(zone.regressors, zone.clock - zone.clock[40:].mean())[0]
    spreads = []
    for size in (0, 0.3):
        covariance = outcome.posterior.curve_covariance.copy()
        covariance[0] += size * np.outer(lever, lever)
        changed = replace(outcome.posterior, curve_covariance=covariance)
        fit = replace(zone_fit(growing()), zone=zone, posterior=changed)
        rule = margins.Rule("x", True, 1, kind_of("x", "mm"), "shift")
        estimate = margins.pooled_margin(fit, 0, slice(None), rule).estimate
        spreads.append(estimate.residuals.spreads[:, 0].mean())
    added = 0.3 * zone.clock[40:].var() * zone.scale[0, 0] ** 2 / estimate.response.sd[0] ** 2
    assert 1 < spreads[1] / spreads[0] < np.sqrt(1 + added)


@pytest.mark.thorough
def test_the_mean_of_skewed_data_grows_by_more_than_their_curve():
    before, after = (known_margins.distribution(GROWING, at).isf(0.1) for at in (0, 1.2))
    fits = [known_margins.fitted(GROWING, seed) for seed in range(20)]
    changes = (fit.level_change(10, between=(0, 1.2)).change for fit in fits)
    found = np.array([(each.values / (after - before)).mean() for each in changes])
    assert abs(found.mean() - 1) < limit(1, 19) * found.std(ddof=1) / np.sqrt(20)


def test_levels_rest_on_the_curves_moments_and_not_on_their_few_draws():
    fit = growing()
    posterior = zone_fit(fit).posterior
    astray = posterior.curve_mean + 2 * (posterior.curves - posterior.curve_mean) + [0, 1]
    found, expected = (
        each.level_change(20, between=(0, 1)) for each in (with_posterior(fit, curves=astray), fit)
    )
    np.testing.assert_allclose(found.change, expected.change, rtol=0.01)
    # The draws are coupled a little differently, and an end of 400 errs by 3.4% of the width.
    apart = abs(found - expected) / (expected.upper - expected.lower)
    assert apart.to_dataarray().max() < 0.034 * limit(2)


def test_margins_are_estimated_once_and_go_with_their_fit(monkeypatch):
    fit, calls, estimate = with_posterior(growing()), [], margins._estimate
    monkeypatch.setattr(margins, "_estimate", lambda *a: calls.append(1) or estimate(*a))
    first = fit.return_level(10)
    fit.level_change(50, tail="lower")
    fit.predictive(samples=2)
    xr.testing.assert_identical(fit.return_level(10), first)
    assert len(calls) == 1
    assert not fit.return_level(10, response=0).equals(first)
    posterior = weakref.ref(zone_fit(fit).posterior)
    del fit
    gc.collect()
    assert posterior() is None


def test_only_the_processs_margins_need_every_parameter_to_have_converged():
    fit = growing()
    short = with_posterior(
        fit, converge="trends", ess=np.full_like(zone_fit(fit).posterior.ess, 50)
    )
    for call in (short.return_level, lambda x, **how: short.probability_change({"x": x}, **how)):
        with pytest.warns(xr_mstp.ConvergenceWarning, match="converge='all'"):
            call(50, margins="process")
        with warnings.catch_warnings(action="error"):
            call(50)
