"""Results of several kinds go into one Dataset and one file, and keep their own labels."""

import re

import cf_xarray  # noqa: F401
import numpy as np
import pytest
import xarray as xr

import xr_mstp
from tests.fits import cell_of, every_result, quick


def written(merged, folder, **options):
    merged.to_netcdf(folder / "all.nc")
    return xr.load_dataset(folder / "all.nc", **options)


def assert_stands_alone(name, variable):
    """Its long name neither leans on another variable's nor quotes a name that merging changes."""
    text = variable.attrs.get("long_name", "")
    assert text and not re.search(r"_|\bthose (two|could)|(^|of |in |after )that ", text), name


def test_a_summary_a_percentage_a_level_zones_and_an_event_keep_their_labels(fit, tmp_path):
    results = {
        "trend": fit.summary(),
        "percent": fit.trend(percent=True),
        "level": fit.return_level(100, 2000),
        "change": fit.level_change(100),
        "zone": fit.zone_trend(),
        "event": fit.event(2010, counterfactual=1980),
    }
    untouched = {key: each.copy(deep=True) for key, each in results.items()}
    merged = xr_mstp.merge(**results)
    again = written(merged, tmp_path)
    for key, result in results.items():
        xr.testing.assert_identical(result, untouched[key])
        assert again[f"{key}_units"].values.tolist() == result["units"].values.tolist()
    np.testing.assert_array_equal(again.change_lower, results["change"].lower)
    np.testing.assert_array_equal(again.level_lower, results["level"].lower)
    np.testing.assert_array_equal(again.zone_trend, results["zone"].trend)
    estimates = ("trend", "percent", "zone_trend", "change", "event_change", "event_percent_change")
    for end in ("", "_lower"):
        texts = [again[name + end].long_name for name in estimates if name + end in again]
        assert len(set(texts)) == len(texts) > 4
    assert "percent" in again.percent.long_name and "regional" in again.zone_trend.long_name
    assert again.level_year.long_name == "year that the result is for (level)"
    assert results["level"]["year"].long_name == "year that the result is for"
    assert again.level_year == 2000 and again.zone_name.values.tolist() == ["Northeast", "West"]
    assert again.change.span == results["change"].span and again.synthetic == "true"
    assert "R95p: mm; CWD: days" in again.level.comment and "an amount" in again.level.comment
    assert (again.trend_zone.cf == "W").variable.equals(fit.in_zone("West").variable)
    raw = written(merged, tmp_path, decode_coords=False)
    assert raw.trend.coordinates == "trend_units" and raw.trend.grid_mapping == "spatial_ref"
    assert set(raw.level.coordinates.split()) == {"level_units", "level_year"}


@pytest.mark.filterwarnings("ignore:The chains of zone W ran for the trends")
def test_every_result_merges_with_all_the_others(ds, tmp_path):
    results = every_result(fit := quick(ds), ds)
    results["event"], results["in_zone"] = fit.event(2010, counterfactual=1980), fit.in_zone("W")
    results["checks"], results["year"] = fit.check(), fit.return_level(10, 2000)
    for group in fit.draws("W").children.values():
        for name, variable in group.variables.items():
            assert_stands_alone(name, variable)
    results = {f"r{number}": each for number, each in enumerate(results.values())}
    again = written(xr_mstp.merge(**results), tmp_path)
    for name, variable in again.variables.items():
        assert_stands_alone(name, variable)
    for key, result in results.items():
        if isinstance(result, xr.Dataset):
            texts = [each.long_name for each in result.data_vars.values()]
            assert len(set(texts)) == len(texts), key
        named = {key: result} if isinstance(result, xr.DataArray) else result.data_vars
        for name, array in named.items():
            found = again[name if name == key else f"{key}_{name}"]
            if array.dtype.kind in "fib":
                assert found.count() == array.count(), (key, name)
                np.testing.assert_allclose(found.sum(), array.sum(), rtol=1e-5)


def test_a_selection_labels_only_its_own_result(fit):
    level = fit.return_level([10, 100], 2000).sel(period=100, index="CWD")
    merged = xr_mstp.merge(trend=fit.trend(), level=level, ten=fit.return_level(10, 2000))
    assert merged.level_index == "CWD" and merged.level_period == 100
    assert merged.level.dims == ("lat", "lon") and merged.period.values.tolist() == [10]
    both = xr_mstp.merge(trend=fit.trend().sel(index="CWD"), level=level)
    assert both["index"] == "CWD" and "period" not in both.coords


def test_what_a_result_lacks_is_nan_and_the_indexes_keep_their_order(fit, tmp_path):
    chance = fit.probability_change({"SDII": 10.0})
    again = written(xr_mstp.merge(trend=fit.trend(), chance=chance), tmp_path)
    assert again["index"].values.tolist() == ["R95p", "CWD", "SDII"]
    assert again.chance_beyond_record.notnull().any(["lat", "lon"]).values.tolist() == [0, 0, 1]


def test_other_regions_and_places_are_not_mixed_up(fit, ds):
    states = fit.zone_trend(xr_mstp.us_states()[["NE", "CA"]])
    place = cell_of(ds)
    one, two = (fit.at([place["lat"]] * count, [place["lon"]] * count) for count in (1, 2))
    merged = xr_mstp.merge(zone=fit.zone_trend(), state=states, one=one, two=two, map=fit.trend())
    assert merged.zone_name.sel(zone="NE") == "Northeast"
    assert merged.state_zone_name.sel(state_zone="NE") == "Nebraska"
    assert merged.one_trend.size == 3 and merged.two_trend.size == 6
    assert merged.one_lat.item() == place["lat"] and merged.lat.size == ds.lat.size


def test_a_variable_keeps_its_units_when_xarray_drops_its_coordinate(fit):
    summary = fit.summary()
    summary["level"] = fit.return_level(100, 2000)["level"]
    assert summary["units"][0] == "mm decade-1"
    assert "R95p: mm; CWD: days" in summary["level"].comment
    assert "R95p: mm decade-1; CWD: days decade-1" in summary["trend"].comment


def test_names_that_would_clash_are_refused(fit):
    trend = fit.trend()
    for results in (
        {"change": fit.level_change(100), "change_lower": trend},
        {"lat": trend},
        {"zone": trend, "regions": fit.zone_trend()},
    ):
        with pytest.raises(ValueError, match="Choose another"):
            xr_mstp.merge(**results)
    with pytest.raises(TypeError, match="not Fit"):
        xr_mstp.merge(trend=fit)
