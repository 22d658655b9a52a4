"""A Gaussian fit with gaps, whose likelihood, scores and extremes SciPy can compute directly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import xr_mstp
from tests.fits import quick, small
from tests.results.by_hand import locations, on_cells, with_posterior, zone_fit
from xr_mstp.model.noise import process
from xr_mstp.results.core.contents import Contents
from xr_mstp.running.planning import plan

pytestmark = pytest.mark.filterwarnings("ignore::xr_mstp.FitWarning")
YEARS = np.arange(1981, 2011)
OPTIONS = {"zones": "W", "preset": "calibrated", "chains": 2, "draws": 25, "warmup": 60, "seed": 1}
PARAMETERS = ("curves", "index_covariance", "range", "smoothness", "spatial_fraction")
OWN = {"margins": "process"}
TAILS = [0.025, 0.975]


@pytest.fixture(scope="module")
def ds():
    ds, rng = small(zones="W", indexes=2, years=YEARS, model="mgp"), np.random.default_rng(0)
    # In the same units, an index that is never below the other would have its margin raised.
    ds.R99p.attrs["units"] = "kg m-2"
    return ds.map(lambda v: v.where(rng.random(v.shape) > 0.03), keep_attrs=True)


@pytest.fixture(scope="module")
def fit(ds):
    return quick(ds, model="mgp", **OPTIONS)


@pytest.fixture(scope="module")
def table(ds):
    return ds.mstp.compare("mgp", folds=2, **OPTIONS).squeeze()


@pytest.fixture(scope="module")
def pointwise(fit, ds):
    return log_densities(fit, ds, parameters(fit))


def parameters(fit):
    return {name: zone_fit(fit).posterior.pooled(name).astype(float) for name in PARAMETERS}


def log_densities(fit, ds, draws, years=YEARS):
    """(draw, year): the normal density of each year's observed values, in the data's units."""
    zone, data = zone_fit(fit).zone, on_cells(ds.to_dataarray("index"), fit).values
    data, scale = data[np.isin(YEARS, years)].reshape(len(years), -1), zone.scale.ravel()
    found = np.empty((len(draws["curves"]), len(years)))
    for k, means in enumerate(locations(fit, years, draws["curves"])):
        between = process.matrix(zone.points("km"), *(draws[n][k, 0] for n in PARAMETERS[2:]))
        covariance = np.kron(between, draws["index_covariance"][k]) * np.outer(scale, scale)
        for t, residuals in enumerate(data - means.reshape(data.shape)):
            seen = ~np.isnan(residuals)
            normal = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)])
            found[k, t] = normal.logpdf(residuals[seen])
    return found


def margins(fit, year):
    """The normal distribution (draw, cell, index) of each series in one year."""
    variances = parameters(fit)["index_covariance"].diagonal(0, 1, 2)[:, None]
    return stats.norm(locations(fit, [year])[:, 0], zone_fit(fit).zone.scale * np.sqrt(variances))


def test_the_draws_hold_the_data_and_each_draws_likelihood(fit, ds, pointwise):
    tree = fit.draws("W")
    assert_allclose(tree.observed_data["values"], on_cells(ds.to_dataarray("index"), fit))
    assert_allclose(tree.log_likelihood["values"], pointwise.reshape(2, 25, -1), atol=1e-3)


def test_dic_and_waic_follow_their_definitions(fit, ds, table, pointwise):
    typical = {
        name: stats.gmean(each) if name in ("range", "smoothness") else each.mean(axis=0)
        for name, each in parameters(fit).items()
    }
    plugged_in = -2 * log_densities(fit, ds, {k: v[None] for k, v in typical.items()}).sum()
    p_dic = -2 * pointwise.sum(axis=1).mean() - plugged_in
    variances, size = pointwise.var(axis=0, ddof=1), zone_fit(fit).zone.values[..., 0].size
    expected = {
        "p_dic": p_dic,
        "dic": (plugged_in + 2 * p_dic) / size,
        "p_waic": variances.sum(),
        "waic": -2 * np.sum(logsumexp(pointwise, axis=0, b=1 / 50) - variances) / size,
        "waic_unreliable": np.mean(variances > 0.4),
        "rhat_max": fit.diagnostics().rhat.max(),
        "ess_min": fit.diagnostics().ess.min(),
    }
    for name, value in expected.items():
        assert_allclose(table[name], value, rtol=1e-4, err_msg=name)


def test_held_out_years_are_scored_by_fits_that_never_saw_them(ds, table):
    planned, score, rhats = plan(ds, model="mgp", **OPTIONS), 0.0, []
    for held in (YEARS[::2], YEARS[1::2]):
        refit = xr_mstp.Fit(Contents.of(planned, planned.settings, tuple(held))).compute()
        zone = zone_fit(refit).zone
        assert np.isnan(zone.values[np.isin(zone.years, held)]).all()
        densities = log_densities(refit, ds, parameters(refit), held)
        score += logsumexp(densities, axis=0, b=1 / 50).sum() / (YEARS.size * len(zone.lat))
        rhats.append(refit.diagnostics().rhat.max())
    assert_allclose([table.log_score, table.refit_rhat_max], [score, max(rhats)], rtol=1e-4)


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_return_level_is_a_quantile_in_the_last_year(fit, tail):
    draws = margins(fit, 2010).ppf(0.9 if tail == "upper" else 0.1)
    found = on_cells(fit.return_level(10, tail=tail, **OWN).squeeze("period"), fit)
    passed = margins(fit, 2010).sf if tail == "upper" else margins(fit, 2010).cdf
    assert_allclose(passed(found.level.values).mean(axis=0), 0.1, rtol=2e-3)
    assert_allclose([found.lower, found.upper], np.quantile(draws, TAILS, axis=0), rtol=1e-5)
    for estimate, middle in (("0.2", np.mean), ("median", np.median)):
        other = fit.return_level(10, tail=tail, estimate=estimate, **OWN).level.squeeze("period")
        assert_allclose(on_cells(other, fit), middle(draws, axis=0), rtol=1e-5)


def test_a_slice_is_the_mixture_of_its_years(fit):
    found = on_cells(fit.return_level(10, slice(1986, 2005), **OWN).level.squeeze("period"), fit)
    chances = [margins(fit, year).sf(found.values) for year in range(1986, 2006)]
    assert_allclose(np.mean(chances, axis=(0, 1)), 0.1, rtol=5e-3)


@pytest.mark.parametrize("percent", [False, True])
def test_a_levels_change_is_from_the_first_year_to_the_last(fit, percent):
    def change(before, after):
        return (after - before) * (100 / before if percent else 1)

    before, after = (margins(fit, year).isf(0.1) for year in (1981, 2010))
    found = on_cells(fit.level_change(10, percent=percent, **OWN).squeeze("period"), fit)
    assert_allclose(found.change, change(before.mean(axis=0), after.mean(axis=0)), atol=1e-3)
    ends = np.quantile(change(before, after), TAILS, axis=0)
    assert_allclose([found.lower, found.upper], ends, atol=1e-3)


def test_a_chances_change_and_ratio_are_taken_draw_by_draw(fit):
    levels = {"Rx5day": 110.0, "R99p": 90.0}
    before, after = (margins(fit, year).sf(list(levels.values())) for year in (1981, 2010))
    expected = {
        "probability_start": before.mean(axis=0),
        "probability_end": after.mean(axis=0),
        "change": np.mean(after - before, axis=0),
        "ratio": after.mean(axis=0) / before.mean(axis=0),
    }
    for name, draws in (("change", after - before), ("ratio", after / before)):
        expected[f"{name}_lower"], expected[f"{name}_upper"] = np.quantile(draws, TAILS, axis=0)
    found = on_cells(fit.probability_change(levels, **OWN), fit)
    for name in expected:
        assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-6, err_msg=name)
    former = on_cells(fit.probability_change(levels, estimate="0.2", **OWN).ratio, fit)
    assert_allclose(former, np.median(after / before, axis=0), rtol=1e-4)


def test_predictive_fields_draw_on_the_whole_posterior(fit):
    curves = zone_fit(fit).posterior.curves.copy()
    curves[1] += 1000  # the second chain's curves, by so many SDs
    fields = with_posterior(fit, curves=curves).predictive(samples=100, **OWN)
    assert (fields.Rx5day.max(["lat", "lon"]) > 5000).sum() == 50
