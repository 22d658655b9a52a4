"""The methods text names each step that a fit took, with the code's numbers, and no other."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_mstp
from tests.fits import RULES, cell_of, quick, small
from tests.results.trends.test_near_zero import YEARS, with_spells
from xr_mstp.inputs import screening
from xr_mstp.inputs.regions import halos
from xr_mstp.model import degenerate
from xr_mstp.results import attribution
from xr_mstp.results.core import curves
from xr_mstp.results.extremes import margins
from xr_mstp.results.storage import formats
from xr_mstp.results.trends import regional
from xr_mstp.sampler import posterior
from xr_mstp.sampler.layered import kriging_order
from xr_mstp.stats import pooling, tails

pytestmark = pytest.mark.filterwarnings("ignore::xr_mstp.FitWarning")

STEPS = {
    "skew-t": "a spatial skew-t process,",
    "t": "a spatial Student-t process",
    "gaussian": "a spatial Gaussian process",
    "scale": "erratic years count for less",
    "apart": "for each index on its own",
    "departs": "departs from it",
    "to-zero": "drawn toward zero",
    "line-sd": "about a least-squares line",
    "curve-sd": "about a least-squares curve",
    "own-slopes": "a slope of its own",
    "field": "vary smoothly in space",
    "bends": "not allowed below 75% of the prior's scale",
    "layers": "a zone-wide part",
    "one-skewed": "only the first was skewed",
    "persistence": "could persist",
    "caution": "the prior enlarged",
    "blend": "blends a half-normal",
    "ends": "from end to end",
    "vecchia": "Vecchia, A. V.",
    "covariate": "per K of warming",
    "event": "An event's probability ratio",
    "conditional": "Once a draw fixes all other unknowns",
    "process": "constant spread and no bounds",
    "bootstrap": "Bayesian bootstrap",
    "halo": "(its halo)",
    "reach": "That reach was",
    "step": "jump at the zone's border",
    "coupled": "errors that the zones share",
    "gaps": "treated as unknowns",
    "left-out": "left out",
    "coarse": "10 coarsest spatial patterns",
    "bands": "separately for distant and for nearby places",
    "duplicates": "their local bends shared one size",
    "steep": "widened to hold a steep trend",
    "few": "too few for the splines' prior",
    "late": "from about their first year",
    "blur": "fixed noise",
    "made-gaussian": "the noise was Gaussian",
    "replaced": "slope from least squares",
    "runs": "We pooled",
    "controls": "controls fixed",
    "auto": "by clustering",
    "again": "further warm-up",
}
OLDER = "scale departs line-sd ends bootstrap"
LAYERED = "scale departs own-slopes layers one-skewed persistence caution bootstrap"
FIRST = f"skew-t {LAYERED} line-sd"
ROBUST = f"skew-t {LAYERED} conditional curve-sd field bends"


def steps(fit):
    text = fit.describe()
    return {step for step, words in STEPS.items() if words in text}


def warming_of(ds):
    return (ds.time.dt.year / 40).rename("warming").assign_attrs(units="K")


@pytest.fixture(scope="module")
def neighbours():
    return small(zones=["W", "SW", "NW"], years=YEARS)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ROBUST),
        ({"preset": "robust-0.1"}, f"{FIRST} conditional"),
        ({"preset": "paper"}, "skew-t scale to-zero ends process"),
        ({"preset": "paper", "model": "gp"}, "gaussian apart departs to-zero ends process"),
        ({"preset": "calibrated", "model": "mtp"}, f"t {OLDER}"),
        ({"model": "mtp"}, ROBUST.replace("skew-t", "t")),
        ({"preset": "blended"}, f"skew-t {OLDER} blend own-slopes"),
        ({"model": "stp", "spatial_factor": "vecchia"}, f"{ROBUST} apart vecchia"),
        ({"covariate": True, "curve": "line"}, f"{FIRST} conditional field covariate event"),
    ],
)
def test_each_model_has_its_own_steps_and_no_others(ds, options, expected):
    options = options | {"covariate": warming_of(ds)} if "covariate" in options else options
    fit = quick(ds, zones="W", **options)
    unskewed = {"one-skewed"} if options.get("model") == "mtp" else set()
    assert steps(fit) == set(expected.split()) - unskewed
    text, _ = fit.describe().split("\n\nReferences\n")
    assert "synthetic" in text and "2 chains of 40 draws" in text and "\n\n" not in text


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "halo reach step"),
        ({"halo": 400}, "halo step"),
        ({"preset": "robust-0.2"}, ""),
        ({"preset": "robust-0.1", "halo": 400}, "halo"),
    ],
)
def test_the_halo_is_described_as_it_was_made(neighbours, options, expected):
    fit = quick(neighbours, indexes="R95p", zones="W", **options)
    assert steps(fit) & {"halo", "reach", "step", "coarse", "coupled"} == set(expected.split())
    found = fit.diagnostics().squeeze("zone")
    said = f"{found.halo_cells:.0f} grid cells of the neighbouring zones (its halo), spread over "
    said += f"the {found.halo_km:.0f} km"
    text, share = fit.describe(), min(found.halo_cells / found.n_cells, 1)
    assert (said in text) == bool(expected)
    caution = fit.settings.preset.zone_caution
    assert f"variance by about {(1 + share) * caution / (1 - caution):.0%}." in text


@pytest.mark.parametrize(
    ("version", "expected", "preset"),
    [
        (1, f"skew-t {OLDER} blend own-slopes vecchia covariate event coupled gaps", "blended."),
        (2, f"{FIRST} left-out again", "robust-0.1"),
    ],
)
def test_an_old_file_has_the_steps_of_its_version(version, expected, preset):
    fit = xr_mstp.load(Path(__file__).parents[1] / f"storage/formats/synthetic_fit_{version}.nc")
    assert steps(fit) == set(expected.split())
    text = fit.describe()
    assert "with xr_mstp 0.1.0 (" in text and f"with version {xr_mstp.__version__}" in text
    assert f"those of the preset {preset}" in text and "quantiles of 16 draws." in text


def test_a_fit_of_version_2_is_of_the_preset_of_that_name():
    fit = xr_mstp.load(Path(__file__).parents[1] / "storage/formats/synthetic_fit_3.nc")
    assert "those of the preset robust-0.2 with slope_field_sd=0.05" in fit.describe()
    assert {"conditional", "field"} <= steps(fit) and not steps(fit) & {"halo", "step", "coarse"}


def late_gauges():
    rng, years = np.random.default_rng(0), np.arange(1951, 2011)
    values = 50 + rng.normal(size=(years.size, 40))
    values[:35, 8:] = np.nan
    lat, lon = rng.uniform([[44], [5]], [[48], [11]], (2, 40))
    coords = {"year": years, "lat": ("gauge", lat), "lon": ("gauge", lon)}
    return xr.Dataset({"Rx1day": (("year", "gauge"), values)}, coords)


def repeated(ds):
    return ds.assign(CWD=ds.CWD.mean(["lat", "lon"]) * (1 + ds.lat / 100) + 0 * ds.CWD)


def duplicated(ds):
    return ds.assign(SDII=ds.R95p + 0.1 * ds.R95p.std() * ds.SDII / ds.SDII.std())


def steep(ds):
    return ds.assign(SDII=ds.SDII + (ds.time.dt.year - 1950) * ds.SDII.std())


def one_series(ds):
    return ds[["R95p"]].sel({name: [value] for name, value in cell_of(ds).items()})


ALONE = {"zones": "W", "halo": 0}
RECORDED = {"coarse", "bands", "late", "replaced", "made-gaussian", "blur", "duplicates"}
RECORDED |= {"steep", "few"}


@pytest.mark.parametrize(
    ("make", "options", "expected"),
    [
        (lambda ds: ds, {"zones": "W"}, "coarse bands"),
        (lambda ds: ds, {"zones": "W", "model": "stp"}, ""),
        (lambda ds: ds.sel(lat=slice(36, 43)), {"zones": "W", "halo": 250}, ""),
        (repeated, ALONE, "blur"),
        (duplicated, ALONE, "duplicates"),
        (duplicated, ALONE | {"curve": "line"}, ""),
        (steep, ALONE, "steep"),
        (one_series, ALONE | {"preset": "paper"}, "few"),
        (lambda ds: with_spells(ds, 0), ALONE, "replaced"),
        (lambda ds: with_spells(ds, 0), {"zones": "W", "preset": "robust-0.1"}, ""),
        (lambda ds: with_spells(ds, 0), ALONE | {"model": "stp"}, "made-gaussian"),
        (lambda ds: late_gauges(), {"regions": "all"}, "late"),
        (lambda ds: late_gauges(), {"regions": "all", "preset": "robust-0.1"}, ""),
        (lambda ds: late_gauges().isel(gauge=slice(13)), {"regions": "all"}, ""),
    ],
)
def test_the_text_agrees_with_what_the_chain_did(neighbours, monkeypatch, make, options, expected):
    monkeypatch.setattr(kriging_order, "_CORE", 12)
    fit = quick(make(neighbours), draws=4, warmup=0, **options)
    assert steps(fit) & RECORDED == set(expected.split())
    (outcome,) = fit._contents.outcomes
    if not outcome.zone.halo_cells:  # as in older files, whose steps are worked out on loading
        unknown = {"bands", "shared_bends", "wide_slope", "spline_df"}
        known = {k: v for k, v in outcome.posterior.steps.items() if k not in unknown}
        assert formats._steps_before_4(outcome.zone, outcome.posterior, fit.settings) == known


def test_what_only_the_halo_brought_about_is_named(neighbours):
    outside = ~quick(neighbours, indexes="R95p", zones="W", halo=0, draws=4).in_zone("W")
    ds = neighbours.where(~outside, steep(neighbours))
    assert "steep" in steps(quick(ds, zones="W", draws=4, warmup=0))
    assert "steep" not in steps(quick(ds, draws=4, warmup=0, **ALONE))


@pytest.mark.parametrize("options", [{}, {"draws": 700}, {"preset": "calibrated"}, {"draws": 20}])
def test_the_intervals_are_formed_as_the_text_says(ds, monkeypatch, options):
    counts, interval = [], posterior.interval
    monkeypatch.setattr(posterior, "interval", lambda x: counts.append(len(x)) or interval(x))
    fit = quick(ds, indexes="R95p", zones="W", **options)
    text, zone = fit.describe(), fit.zone_trend().squeeze()
    assert f"between quantiles of {counts[0]:,} draws" in text
    reach = [zone.trend - zone.trend_lower, zone.trend_upper - zone.trend] / zone.trend_sd.values
    normal = np.allclose(reach, 1.959964)
    assert normal == ("is a normal approximation" in text) == (not options)
    assert normal != ("its interval lies between quantiles" in text)


def test_pooled_runs_controls_and_automatic_zones_are_named(neighbours):
    runs = xr.concat([small(seed, zones="W") for seed in (0, 1)], "member")
    enso = (runs.time.dt.year % 4 - 1.5).rename("enso")
    fit = quick(runs, indexes="R95p", zones="W", pool="member", controls=enso, draws=4)
    assert steps(fit) == {*ROBUST.split(), "runs", "controls"}
    assert {"auto", "coupled"} <= steps(quick(neighbours, indexes="R95p", regions="auto", draws=4))


@pytest.fixture(scope="module")
def eventful(neighbours):
    ds = with_spells(neighbours.where(neighbours.lat < 44, repeated(neighbours)), 0)
    ds.SDII.loc[cell_of(ds)] = 3.0
    ds = ds.assign(R10mm=small(1, zones=["W", "SW", "NW"], years=YEARS).CWD.clip(1))
    return quick(ds, zones=["W", "NW"], covariate=warming_of(ds))


@pytest.mark.parametrize(
    ("module", "name", "value", "words"),
    [
        (screening, "NEARLY_CONSTANT", 0.77, "one value in 77%"),
        (halos, "FADED", 0.17, "fell to 0.17"),
        (halos, "FARTHEST", 1700.0, "1,700 km"),
        (degenerate, "VARIATION", 0.77, "over 0.77 of its mean"),
        (regional, "MANY_DRAWS", 10, "its interval lies between quantiles"),
        (curves, "LAG", 0.7, "correlation of 0.7"),
        (margins, "PULL", 0.77, "enlarged by 77% of"),
        (margins, "_AMOUNT_PRIOR", (0.7, 0.17), "(exponent 0.7 ± 0.17,"),
        (margins, "_AMOUNT_SHAPE", (0.07, 0.17), "shape 0.07 ± 0.17)"),
        (tails, "SHARE", 0.27, "lowest 27%"),
        (tails, "CAUTION", 1.77, "widened by 77%"),
        (pooling, "CAUTION", 1.17, "17% for the exponent"),
        (attribution, "RAREST", 1e-4, "capped at 10,000 "),
    ],
)
def test_a_changed_constant_changes_the_text(eventful, monkeypatch, module, name, value, words):
    assert words not in eventful.describe()
    monkeypatch.setattr(module, name, value)
    assert words in eventful.describe()


def test_a_step_is_quoted_as_it_was_taken(eventful, monkeypatch):
    monkeypatch.setattr(degenerate, "BLUR", 0.017)
    assert "fixed noise of 1% of an SD was added to CWD" in eventful.describe()


def test_the_enlarged_covariance_is_that_of_the_preset(ds):
    for caution, words in ((0.2, "by about 25%."), (0.0, None)):
        preset = replace(xr_mstp.PRESETS["robust"], zone_caution=caution)
        text = quick(ds, zones="W", preset=preset, draws=4).describe()
        assert words in text if words else "prior enlarged" not in text


def test_indexes_are_said_to_be_held_in_order_only_if_they_are(ds):
    both = xr.Dataset({"Rx1day": ds.R95p, "Rx5day": ds.R95p + ds.SDII**2})
    both["Rx5day"].attrs = ds.R95p.attrs
    assert "never below another" in quick(both, zones="W", draws=4).describe()
    assert "never below another" not in quick(ds, zones="W", draws=4).describe()


@pytest.mark.filterwarnings("ignore::xr_mstp.FitWarning")
@pytest.mark.parametrize("rule", RULES)
def test_the_methods_count_the_data_and_follow_a_changed_preset(ds, rule):
    ds, place = ds.copy(deep=True), cell_of(ds)
    ds.CWD.loc[place | {"time": slice("1980", "1982")}] = np.nan
    ds.SDII.loc[place | {"lat": 40.0}] = 3.0
    preset = replace(xr_mstp.PRESETS["robust"], persistence_sd=0.0, zone_persistence_sd=0.0)
    fit = quick(ds, regions="ar6", zones="WNA", preset=preset, converge=rule, compute=False)
    text, found = fit.describe(), fit.compute().diagnostics().squeeze("zone")
    cells = found.n_cells.item()
    assert f"R95p, CWD and SDII at {cells} grid cells, from 1971 to 2010" in text
    assert f"Gaps (3 values, or {100 * 3 / (cells * 3 * 40):.2g}%)" in text
    assert "Iturbide, M." in text and "Karl" not in text
    assert "with persistence_sd=0.0 and zone_persistence_sd=0.0" in text
    assert "could persist" not in text and "taken as independent" in text
    assert "left out 1 that" in text and "filled by regression" in text
    said = {
        "all": f"R-hat was {found.rhat_max:.3f} ",
        "trends": f"was {found.mc_error:.2g} posterior SDs, and that of their SDs "
        f"{found.mc_error_sd:.1%}",
    }
    assert [name for name, words in said.items() if words in text] == [rule]
