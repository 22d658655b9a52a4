"""Chi at a period and in the limit: against known values, and on awkward fits."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_mstp
from tests.fits import cell_of, quick, small
from tests.montecarlo import limit
from xr_mstp.model.noise.chi import chi_at
from xr_mstp.model.noise.process import correlation
from xr_mstp.results.dependence import process

PAIR, INTERVAL = ["R95p", "PRCPTOT"], [0.025, 0.975]
FORMATS = Path(__file__).parents[1] / "storage" / "formats"


def pair(seed=0, **options):
    defaults = {"indexes": PAIR, "zones": "S", "model": "mtp", "df": 5, "years": range(1901, 2021)}
    return xr_mstp.simulate(seed, **defaults | options).reset_coords(drop=True)


@pytest.fixture(scope="module")
def student():
    ds = pair()
    return ds, quick(ds, zones="S")


@pytest.fixture(scope="module")
def short():
    return quick(small(), zones="W")


def assert_near(chi, truth):
    """Quantiles (2.5%, 50%, 97.5%) against the truth, by the SD that they imply."""
    lower, median, upper = chi.values
    assert np.all(np.abs(median - truth) < limit(4 * median.size) * (upper - lower) / (2 * 1.96))
    assert np.all(upper - lower < 0.3)


@pytest.mark.parametrize("period", [2, 10, 200, None])
def test_pooled_chi_finds_a_student_process(student, period):
    ds, fit = student
    asked = {"by": "zone", "period": period, "quantile": [0.025, 0.5, 0.975]}
    chance, distances = 1 / period if period else 0, np.array([280, 600])
    cross = fit.chi_cross(**asked).isel(index=0, other_index=1).squeeze()
    assert_near(cross, chi_at(chance, 0, 0, ds.attrs["true_index_correlation"][1], 5))
    r = correlation(distances, 300, 1.2, 0.9)
    assert_near(fit.chi_spatial(distances, **asked).squeeze(), chi_at(chance, 0, 0, r, 5))


def test_gaussian_noise_has_a_chi_at_ten_years_and_none_in_the_limit():
    ds = pair(model="mgp")
    fit, asked = quick(ds, zones="S"), {"by": "zone", "quantile": [0.025, 0.5, 0.975]}
    truth = chi_at(0.1, 0, 0, ds.attrs["true_index_correlation"][1], np.inf)
    assert_near(fit.chi_cross(period=10, **asked)[:, 0, 0, 1, 0], truth)
    assert fit.chi_cross("zone")[0, 1, 0] < 0.02


@pytest.mark.parametrize("near_zero", [False, True])
def test_unrelated_indexes_leave_chi_alone(student, near_zero):
    ds, alone = student
    others = pair(1, indexes=["SDII", "CWD"], model="mgp")
    if near_zero:  # the process's noise is then Gaussian
        others = np.exp(1.2 * (others - others.mean("time")) / others.std("time"))
    together = quick(ds.assign(others.data_vars), zones="S")
    for period in (10, None):
        for method in ("chi_cross", "chi_spatial"):
            one, two = (getattr(f, method)(by="zone", period=period) for f in (alone, together))
            assert abs(one - two).max() < 0.05
    with warnings.catch_warnings(action="ignore", category=xr_mstp.ConvergenceWarning):
        own = together.chi_cross("zone", dependence="process")[0, 1, 0]
    assert own < alone.chi_cross("zone")[0, 1, 0] - 0.1


def test_chi_follows_the_upper_tail_where_the_process_cannot(student):
    """One index is the other in its high years, and independent of it in the rest."""
    ds = student[0]
    high = ds.R95p > ds.R95p.quantile(0.7, "time")
    lower = ds.R95p.where(~high).roll(time=7).fillna(ds.R95p.quantile(0.4, "time"))
    both = ds.assign(PRCPTOT=ds.R95p.where(high, lower).drop_vars("quantile", errors="ignore"))
    upper, mirrored = (
        quick(each, zones="S").chi_cross("zone", period=10)[0, 0, 1, 0] for each in (both, -both)
    )
    assert upper > 0.8 and mirrored < 0.3


def test_a_shared_trend_is_no_dependence():
    ds = pair(model="gp", trend=0)
    ds = ds + ds.std("time") * (ds.time.dt.year - 1900) / 20
    chi = quick(ds, zones="S").chi_cross("zone", period=10, quantile=[0.025, 0.5, 0.975])
    assert_near(chi[:, 0, 0, 1, 0], 0.1)
    assert ds.mstp.empirical_chi_cross("zone", period=10, zones="S")[0, 0, 1, 0] > 0.3


@pytest.mark.parametrize("dependence", ["pooled", "process"])
@pytest.mark.filterwarnings("ignore::xr_mstp.ConvergenceWarning")
def test_periods_and_quantiles_lead_and_are_in_order(short, dependence):
    asked = {"period": [10, 100, 1e9], "dependence": dependence, "draws": 20}
    place = cell_of(small())
    for method in (short.chi_cross, short.chi_spatial, lambda **k: short.chi_map(**place, **k)):
        limit_, mean = method(dependence=dependence, draws=20), method(**asked)
        ends = method(**asked, quantile=[0, 1])
        assert ends.dims == ("quantile", "period", *limit_.dims)
        assert ends.period.values.tolist() == asked["period"]
        assert mean.count() == 3 * limit_.count() > 0
        assert not (mean.diff("period") > 1e-3).any()
        assert not ((ends[0] > mean + 1e-9) | (ends[1] < mean - 1e-9)).any()
        assert abs(mean[-1] - limit_).max() < 0.05
        xr.testing.assert_allclose(method(**asked | {"period": 100}), mean[[1]])


def test_pooled_chi_falls_with_distance_and_the_map_follows_it(student):
    fit = student[1]
    curve = fit.chi_spatial(np.arange(0, 9000, 10), "zone", period=10).squeeze()
    assert (curve[:, 0] == 1).all() and (curve.diff("distance") < 1e-12).all()
    from_cell = fit.chi_map(32.5, -97.5, period=10).sel(lat=[32.5, 35], lon=-97.5).squeeze()
    np.testing.assert_allclose(from_cell, curve.interp(distance=[0, 278]), atol=1e-3)


def test_the_process_at_a_period_is_what_its_fields_do():
    fit = quick(small(zones="W", indexes=2), zones="W", preset="calibrated", draws=100)
    fields = fit.predictive(samples=4000, margins="process").sel(cell_of(small()))
    high = (fields > fields.quantile(0.8, "sample")).to_dataarray()
    counted = float(high.all("variable").sum()) / 800
    chi = fit.chi_cross("zone", period=5)
    assert chi.attrs["dependence"] == "process"
    assert abs(chi[0, 0, 1, 0] - counted) < limit(1) * np.sqrt(counted * (1 - counted) / 800)


def test_the_processs_many_distances_are_interpolated_closely(short):
    asked, many = {"period": 10, "dependence": "process", "draws": 4}, np.linspace(0, 1500, 101)
    few = short.chi_spatial(many[::7], "zone", **asked)
    np.testing.assert_allclose(short.chi_spatial(many, "zone", **asked)[:, :, ::7], few, atol=3e-3)


def test_indexes_that_share_no_years_have_no_pooled_chi():
    ds = small(zones="W", years=range(1951, 2011)).reset_coords(drop=True)
    early = ds.time.dt.year <= 1980
    ds = ds.assign(R95p=ds.R95p.where(early), CWD=ds.CWD.where(~early))
    fit = quick(ds, zones="W")
    cross = fit.chi_cross("zone", period=10).squeeze()
    assert np.argwhere(cross.isnull().values).tolist() == [[0, 1], [1, 0]]
    assert fit.chi_spatial(300, "zone", period=10).notnull().all()


def test_a_copy_of_an_index_has_a_chi_of_one():
    ds = small(zones="W", indexes="R95p").reset_coords(drop=True)
    noise = np.random.default_rng(0).standard_normal(ds.R95p.shape)
    fit = quick(ds.assign(copy=ds.R95p + 0.01 * noise), zones="W")
    assert fit.chi_cross("zone", period=10).min() > 0.98


@pytest.mark.parametrize("path", sorted(FORMATS.glob("synthetic_fit_?.nc")), ids=lambda p: p.stem)
def test_saved_fits_of_every_format_have_chi_at_a_period(path):
    fit, asked = xr_mstp.load(path), {"period": 10, "quantile": INTERVAL, "dependence": "pooled"}
    for method in (fit.chi_cross, fit.chi_spatial):
        chi = method(by="zone", **asked)
        assert chi.dims[:3] == ("member", "quantile", "period")
        assert chi.count() == 2 * method(by="zone", dependence="process", draws=2).count()
        assert 0 <= chi.min() < 0.9


def test_a_saved_fit_of_pooled_runs_has_it_too_without_their_dimension():
    chi = xr_mstp.load(FORMATS / "synthetic_fit_4_pooled.nc").chi_spatial(by="zone", period=10)
    assert chi.dims[0] == "period" and "member" not in chi.dims and 0 <= chi.min() < 0.9


def test_the_process_warns_of_short_chains_and_pooled_chi_need_not(short):
    with pytest.warns(xr_mstp.ConvergenceWarning, match='converge="all".*draws='):
        short.chi_cross("zone", quantile=INTERVAL, dependence="process")
    with warnings.catch_warnings(action="error"):
        short.chi_cross("zone", quantile=INTERVAL)


def test_a_compound_chance_owns_up_to_chains_that_disagree():
    ds = small(zones="W", indexes="R95p")
    fit, level = quick(ds, zones="W"), {"R95p": ds.R95p.quantile(0.8, "time").drop_vars("quantile")}
    asked = {"share": 0.5, "samples": 4000, "margins": "process"}
    with warnings.catch_warnings(action="error"):
        before = fit.compound_probability(level, **asked).mc_error
    fit._contents.outcomes[0].posterior.curves[0] -= 3
    with pytest.warns(xr_mstp.ConvergenceWarning, match='converge="all"'):
        after = fit.compound_probability(level, **asked)
    assert after.mc_error > 0.2 * after.probability and after.mc_error > before


def test_the_errors_of_correlated_draws_are_those_of_theory():
    rng, lag, count, series = np.random.default_rng(0), 0.8, 4000, 200
    draws = rng.standard_normal((count, series))
    for t in range(1, count):
        draws[t] = lag * draws[t - 1] + np.sqrt(1 - lag**2) * draws[t]
    size = count * (1 - lag) / (1 + lag)
    assert process.effective_size(draws).mean() == pytest.approx(size, rel=0.1)
    assert np.mean(process.batch_error(draws) ** 2) == pytest.approx(1 / size, rel=0.1)


def test_the_check_counts_the_events_of_each_period(short):
    ds, asked = small(), {"by": "zone", "period": [4, 10], "zones": "W"}
    check = short.check_dependence(280, period=[4, 10], samples=5)
    xr.testing.assert_allclose(check.cross_observed, ds.mstp.empirical_chi_cross(**asked))
    xr.testing.assert_allclose(check.spatial_observed, ds.mstp.empirical_chi_spatial(280, **asked))
    assert (check.cross_lower <= check.cross_upper).all()


def test_events_rarer_than_the_record_cannot_be_counted():
    with pytest.warns(xr_mstp.FitWarning, match="40 years of data hold no 100-year event"):
        chi = small().mstp.empirical_chi_cross("zone", period=[10, 100], zones="W")
    assert chi[0].notnull().all() and chi[1].isnull().all()


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"period": 0.1}, "years above 1"),
        ({"period": "10"}, "years above 1"),
        ({"quantile": 95}, "from 0 to 1"),
        ({"quantile": []}, "from 0 to 1"),
        ({"dependence": "model"}, "pooled, process"),
    ],
)
def test_bad_arguments_are_refused(short, options, match):
    with pytest.raises(ValueError, match=match):
        short.chi_cross(**options)
