"""What holds for every result, and what a fit tells its user."""

import re
import shutil
import subprocess
import warnings
from dataclasses import fields
from inspect import signature

import numpy as np
import pytest
import xarray as xr
from arviz_stats import ess, loo, rhat
from scipy import stats

import xr_mstp
from tests.fits import RULES, ZONES, cell_of, every_result, quick, small
from tests.montecarlo import limit
from xr_mstp.model.settings import MODELS, RUNS, Settings
from xr_mstp.running.planning import plan


def test_results_align_with_the_input_and_can_be_written(ds, tmp_path):
    ds = ds.isel(lat=slice(None, None, -1), time=slice(None, None, -1)).transpose("lon", ...)
    before = ds.copy(deep=True)
    for name, result in every_result(quick(ds), ds).items():
        xr.align(ds, result, join="exact")
        result.to_netcdf(tmp_path / "result.nc")
        with xr.open_dataset(tmp_path / "result.nc") as written:
            for variable in written.data_vars.values():
                assert variable.attrs["long_name"], name
        assert result.attrs["synthetic"], name
    xr.testing.assert_identical(ds, before)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("factor", ["dense", "vecchia"])
def test_every_method_works_with_gaps_on_thinned_draws(ds, model, factor):
    rng = np.random.default_rng(0)
    ds = ds.map(lambda v: v.where(rng.random(v.shape) > 0.03), keep_attrs=True)
    options = {"zones": "W", "model": model, "spatial_factor": factor, "neighbors": 4}
    options["n_splines"] = 10  # so that a budget too small for the curves holds all the trends
    thinned, whole = quick(ds, draw_budget=0.06, **options), quick(ds, **options)
    diagnostics = thinned.diagnostics()
    assert diagnostics.vecchia.item() == (factor == "vecchia")
    assert 8 <= diagnostics.kept_draws.item() < whole.diagnostics().kept_draws.item() == 80
    assert diagnostics.kept_draws * diagnostics.n_cells * 3 * diagnostics.n_splines * 4 <= 0.06e6
    xr.testing.assert_identical(thinned.trend_sd(1980, 2000), whole.trend_sd(1980, 2000))
    # The persistence, like all parameters, is from the kept draws.
    xr.testing.assert_identical(*(f.summary().drop_vars("persistence") for f in (thinned, whole)))
    for name, result in every_result(thinned, ds).items():
        result = result.to_dataset() if isinstance(result, xr.DataArray) else result
        assert all(variable.count() for variable in result.values()), name
    assert np.isfinite(thinned.draws("W").log_likelihood["values"]).all()


def test_a_budget_too_small_for_the_trends_thins_only_their_intervals(ds):
    thinned, whole = (quick(ds, zones="W", draw_budget=each).summary() for each in (0.02, 200))
    xr.testing.assert_identical(*(each[["trend", "trend_sd"]] for each in (thinned, whole)))
    # At worst the 14 draws of each of two chains count as one each; 2.67 is for a normal's 2.5%.
    moved = ((thinned - whole)[["trend_lower", "trend_upper"]] / whole.trend_sd).to_dataarray()
    assert 0 < np.sqrt(np.square(moved).mean()) < 2.67 / np.sqrt(28)


def test_arviz_reads_the_draws(fit):
    tree, diagnostics = fit.draws("W"), fit.diagnostics().sel(zone="W")
    for name in ("trend", "skewness", "df", "range", "index_covariance"):
        found = diagnostics.sel(parameter=name)
        assert rhat(tree, var_names=name)[name].max().item() == pytest.approx(
            found.rhat.item(), rel=1e-4
        )
        assert ess(tree, var_names=name)[name].min().item() == pytest.approx(
            found.ess.item(), rel=1e-3
        )
    with warnings.catch_warnings(action="ignore"):  # a year is a large unit for importance sampling
        assert loo(tree).n_data_points == 40


def test_members_are_fitted_apart_and_keep_their_dimension():
    members = [small(seed).reset_coords(drop=True) for seed in range(4)]
    ds = xr.concat(members, "all").assign_coords(all=range(4))
    ds = ds.coarsen(all=2).construct(all=("source", "member")).drop_vars("all")
    ds = ds.assign_coords(source=["a", "b"], member=[7, 8])
    fit, alone = quick(ds, zones=ZONES), quick(members[2], zones=ZONES)
    expected = every_result(alone, ds)
    for name, result in every_result(fit, ds).items():
        xr.testing.assert_equal(result.sel(source="b", member=7, drop=True), expected[name])
    one = fit.sel(source="b", member=7)
    xr.testing.assert_equal(one.draws("W"), alone.draws("W"))
    levels = fit.return_level(10).level.squeeze("period", drop=True).isel(member=[1, 0])
    xr.testing.assert_equal(
        fit.probability_change(levels).sel(source="b", member=7, drop=True),
        alone.probability_change(levels.sel(source="b", member=7, drop=True)),
    )
    with pytest.raises(ValueError, match=r"fit.sel\(source="):
        fit.draws("W")


@pytest.mark.parametrize("rule", RULES)
def test_one_warning_names_the_zones_that_have_not_converged(ds, rule):
    with pytest.warns(xr_mstp.ConvergenceWarning) as caught:
        fit = ds.mstp.fit(chains=2, draws=8, seed=1, converge=rule)
    (warning,) = caught
    assert warning.filename == __file__
    causes = re.search(r"zone NE \((.+?)\).*zone W \((.+?)\).*draws=32,", str(warning.message))
    # Eight draws may meet any one limit by chance, and then the others are named.
    for cause, error in zip(causes.groups(), fit.diagnostics().mc_error.values, strict=True):
        if rule == "all":
            assert cause.startswith("R-hat")
        else:
            assert re.match(r"0\.\d+ for the .*, above 0\.\d+", cause)
            assert ("for the trends, above 0.06" in cause) == (error > 0.06)
    assert not fit.diagnostics().converged.any()
    assert "NOT CONVERGED" in repr(fit)
    assert fit.zones == tuple(ZONES)  # the seven without data are left out quietly


def test_cells_left_out_are_counted_once_and_marked(ds):
    ds, (short, flat) = ds.copy(deep=True), (cell_of(ds), cell_of(ds) | {"lat": 40.0})
    ds.CWD.loc[short | {"time": slice("1971", "1990")}] = np.nan
    ds.SDII.loc[flat] = 3.0
    with pytest.warns(xr_mstp.FitWarning, match="1 with too few years .* 1 with a const") as caught:
        summary = quick(ds, preset="calibrated").summary()
    assert len(caught) == 1
    meanings = summary.status.attrs["flag_meanings"].split()
    places = (short, flat, cell_of(ds) | {"lat": 35.0}, {"lat": 40.0, "lon": flat["lon"] + 20})
    found = [meanings[summary.status.sel(place).item()] for place in places]
    assert found == ["too_few_years", "constant", "fitted", "no_data"]
    assert (summary.trend.notnull() == (summary.status == 0)).all()


def test_an_absent_year_equals_a_year_of_gaps(ds):
    kept = ~ds.time.dt.year.isin([1975, 1990, 1991])
    xr.testing.assert_identical(quick(ds.where(kept)).trend(), quick(ds.isel(time=kept)).trend())


def test_a_long_run_of_absent_years_leaves_splines_to_their_prior():
    ds = small(years=[*range(1901, 1936), *range(1985, 2020)], zones="W")
    sd = quick(ds, min_coverage=0.5, draws=2000, warmup=200, n_splines=16).trend_sd(1901, 1960)
    assert sd.count() == ds.to_dataarray().isel(time=0).count()
    assert (sd < ds.std("time").to_dataarray("index")).sum() == sd.count()


def test_the_order_and_names_of_indexes_change_no_trend(ds):
    renamed = ds[["SDII", "R95p", "CWD"]].rename(R95p="a")
    for model in ("mstp", "tp"):
        found = quick(renamed, model=model).trend().sel(index=["a", "CWD", "SDII"])
        np.testing.assert_array_equal(found, quick(ds, model=model).trend())


def test_one_index_in_one_cell_converges(ds):
    fit = ds[["R95p"]].sel({k: [v] for k, v in cell_of(ds).items()}).mstp.fit(seed=1, draws=1000)
    assert fit.diagnostics().converged.item() and fit.trend().shape == (1, 1, 1)


def test_a_fresh_seed_is_recorded(ds):
    first, second = quick(ds, seed=None), quick(ds, seed=None)
    assert not first.trend().equals(second.trend())
    xr.testing.assert_identical(quick(ds, seed=first.settings.seed).trend(), first.trend())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "MSTP"}, "mstp, mtp, mgp, stp, tp, gp"),
        ({"preset": "default"}, "calibrated, blended, paper"),
        ({"spatial_factor": "sparse"}, "auto, dense, vecchia"),
        ({"draws": 1.5}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"n_splines": 3}, "at least 4"),
        ({"n_splines": 30}, "more than half of the 40 years"),
        ({"draw_budget": 1e-4}, "fewer than 4 draws"),
        ({"zones": "S"}, r"No cell in the zones can be fitted: \d+ series have no data"),
    ],
)
def test_bad_options_are_refused(ds, options, message):
    with pytest.raises(ValueError, match=message):
        quick(ds, **options)


def test_the_accessor_the_plan_and_the_settings_have_the_same_defaults():
    parameters = signature(xr_mstp.MSTPAccessor.fit).parameters
    for field in fields(Settings)[2:]:
        if field.name in ("converge", *RUNS["all"]):  # None leaves these to the preset and its rule
            assert field.name == "doublings" or parameters[field.name].default is None
            assert field.default == (RUNS["all"] | {"converge": "all", "doublings": 0})[field.name]
        elif field.name in ("min_coverage", "enough_years"):  # and these to the preset alone
            assert parameters["min_coverage"].default is None
        elif field.name == "halo":
            assert parameters["halo"].default is None
        else:
            assert parameters[field.name].default == field.default
    for name, parameter in signature(plan).parameters.items():
        assert name in ("ds", "options") or parameter.default == parameters[name].default


def test_names_stay_plain_text_in_html(ds):
    html = quick(ds.rename(CWD="<img src=x>", SDII=r"US$ \(a\) in k$"))._repr_html_()
    assert html.startswith('<div class="tex2jax_ignore mathjax_ignore">')
    texts = re.split("<[^>]*>", html)
    assert r"US$ \(a\) in k$" in "".join(texts)
    assert {text for text in texts if "$" in text or "\\" in text} == {"$", "\\"}
    assert "&lt;img src=x&gt;" in html and "<img" not in html
    assert "<td>NE</td>" in html and "synthetic" in html


def test_xclim_and_pint_read_the_units(fit):
    from cf_xarray.units import units
    from xclim.core.units import convert_units_to

    summary = fit.summary(flat=True)
    np.testing.assert_allclose(
        convert_units_to(summary.R95p_trend, "mm yr-1"), summary.R95p_trend / 10
    )
    for variable in summary.drop_vars(["zone", "status"]).values():
        assert units.Quantity(1, variable.attrs["units"]).to_base_units().magnitude > 0


@pytest.mark.skipif(not shutil.which("cdo"), reason="CDO is not installed")
def test_cdo_reads_the_flat_summary(fit, tmp_path):
    summary, path = fit.summary(flat=True), tmp_path / "summary.nc"
    summary.to_netcdf(path)
    command = ["cdo", "-s", "outputf,%.8g", "-fldmax", "-selname,R95p_trend", path]
    found = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(found) == pytest.approx(summary.R95p_trend.max().item())


def stations(ds, dim="site"):
    flat = ds.reset_coords(drop=True).stack({dim: ["lat", "lon"]}).reset_index(dim)
    return flat.dropna(dim).assign_coords({dim: lambda d: [f"s{i}" for i in range(d.sizes[dim])]})


@pytest.mark.parametrize("factor", ["dense", "vecchia"])
def test_stations_fit_as_the_grid_does_whatever_their_names(ds, factor):
    sites = stations(ds, "location")
    sites = sites.assign_coords(first_year=sites.lat, lower=sites.lat)
    fit, options = quick(sites, spatial_factor=factor), {"min_overlap": None}
    expected = quick(ds, spatial_factor=factor, **options).trend().sel(lat=sites.lat, lon=sites.lon)
    np.testing.assert_array_equal(fit.trend(), expected)
    assert fit.summary().first_year.max() == 1971 and "lower" in fit.return_level(10).data_vars
    assert "fitted_location" in fit.fitted().data_vars
    one = fit.trend().dropna("location").isel(location=[0])
    mask = xr.ones_like(one.isel(index=0, drop=True))
    np.testing.assert_allclose(fit.zone_trend(mask).trend, one.squeeze(), rtol=1e-6)


def test_a_result_is_never_hidden_by_a_dimension_of_its_name(ds):
    fit = quick(xr.concat([ds, ds + 1], "level").assign_coords(level=[850, 500]), zones="W")
    with pytest.raises(ValueError, match=r"variable 'level'.*ds\.rename"):
        fit.return_level(10)


def test_members_get_independent_predictive_fields():
    ds = xr.concat([small(seed, zones="W").reset_coords(drop=True) for seed in (1, 2)], "member")
    fields = quick(ds).predictive(samples=1000).R95p.sel(cell_of(ds))
    assert abs(stats.spearmanr(*fields.values).statistic) < limit(1) / np.sqrt(1000)


def test_unknown_options_are_named(ds):
    for call in (
        lambda: ds.mstp.sen(zone="W"),
        lambda: ds.mstp.zones(zone="W"),
        lambda: ds.mstp.compare(zone="W"),
    ):
        with pytest.raises(TypeError, match="no option 'zone' here"):
            call()
