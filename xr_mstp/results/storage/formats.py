"""What a saved fit holds, under which names. docs/saving.md describes the format.

The tables map each name in the file to the field that it fills. To rename a field, change only
the right-hand side.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.covariates import Covariate
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.inputs.runs import Pool
from xr_mstp.model.degenerate import near_zero, repeating
from xr_mstp.model.settings import Preset, Settings
from xr_mstp.model.zone import Zone
from xr_mstp.results.core.contents import Contents
from xr_mstp.running.tasks import Outcome
from xr_mstp.sampler.convergence import Errors
from xr_mstp.sampler.families import family_of
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.sampler.recording import StepName, Steps, taken

FORMAT_VERSION = 4

COVARIATE = {"name": "name", "units": "units", "years": "years", "values": "values"}
SETTINGS = {
    "seed": "seed",
    "model": "model",
    "n_splines": "n_splines",
    "chains": "chains",
    "draws": "draws",
    "warmup": "warmup",
    "min_coverage": "min_coverage",
    "enough_years": "enough_years",
    "spatial_factor": "spatial_factor",
    "neighbors": "neighbors",
    "draw_budget": "draw_budget",
    "curve": "curve",
    "doublings": "doublings",
    "converge": "converge",
    "halo": "halo",
}
PRESET = {
    "name": "name",
    "standardize": "standardize",
    "metric": "metric",
    "max_range": "max_range",
    "slope_sd": "slope_sd",
    "df_min": "df_min",
    "df_max": "df_max",
    "df_log_spaced": "df_log_spaced",
    "df_shape": "df_shape",
    "df_rate": "df_rate",
    "mean_sd": "mean_sd",
    "skewness_sd": "skewness_sd",
    "log_smoothness_mean": "log_smoothness_mean",
    "log_smoothness_sd": "log_smoothness_sd",
    "index_df": "index_df",
    "index_scale": "index_scale",
    "spline_df": "spline_df",
    "spline_scale": "spline_scale",
    "skew_share": "skew_share",
    "tilt_df": "tilt_df",
    "tilt_scale": "tilt_scale",
    "definition": "definition",
    "bend_sd": "bend_sd",
    "layered": "layered",
    "index_scale_mean": "index_scale_mean",
    "zone_caution": "zone_caution",
    "cell_bend_sd": "cell_bend_sd",
    "persistence_sd": "persistence_sd",
    "zone_persistence_mean": "zone_persistence_mean",
    "zone_persistence_sd": "zone_persistence_sd",
    "typical_range": "typical_range",
    "log_range_sd": "log_range_sd",
    "logit_fraction_mean": "logit_fraction_mean",
    "logit_fraction_sd": "logit_fraction_sd",
    "range_spread": "range_spread",
    "smoothness_spread": "smoothness_spread",
    "fraction_spread": "fraction_spread",
    "near_zero_share": "near_zero_share",
    "near_zero_mean_trend": "near_zero_mean_trend",
    "learn_bends": "learn_bends",
    "slope_field_sd": "slope_field_sd",
    "own_slope_sd": "own_slope_sd",
    "own_slope_share": "own_slope_share",
    "scale_about_curve": "scale_about_curve",
    "staggered_entry": "staggered_entry",
    "halo": "halo",
}
ZONE = {
    "years": "years",
    "clock": "clock",
    "values": "values",
    "lat": "lat",
    "lon": "lon",
    "centre": "centre",
    "scale": "scale",
    "controls": "controls",
    "n_splines": "n_splines",
    "halo_cells": "halo_cells",
    "halo_km": "halo_km",
    "halo_mean": "halo_mean",
    "runs": "runs",
    "run_clocks": "run_clocks",
    "run_controls": "run_controls",
}
POSTERIOR = {
    "zone_mean": "zone_mean",
    "zone_slope": "zone_slope",
    "skewness": "skewness",
    "index_covariance": "index_covariance",
    "spline_covariance": "spline_covariance",
    "df": "df",
    "range": "range",
    "smoothness": "smoothness",
    "spatial_fraction": "spatial_fraction",
    "curves": "curves",
    "curve_mean": "curve_mean",
    "curve_covariance": "curve_covariance",
    "trend_interval": "trend_interval",
    "prob_increase": "prob_increase",
    "rhat": "rhat",
    "ess": "ess",
    "refused": "refused",
    "neighbors": "neighbors",
    "skew_share": "skew_share",
    "stride": "stride",
    "index_range": "index_range",
    "index_smoothness": "index_smoothness",
    "index_spatial_fraction": "index_spatial_fraction",
    "local_share": "local_share",
    "zone_covariance": "zone_covariance",
    "persistence": "persistence",
    "zone_persistence": "zone_persistence",
    "zone_bend_size": "zone_bend_size",
    "slope_field_sd": "slope_field_sd",
    "own_slope_share": "own_slope_share",
    "mc_errors": "mc_errors",
    "converge": "converge",
    "steps": "steps",
}
# What a fit of format 1 meant by the settings that it lacks. The rest count only if layered. The
# settings that formats 2 and 3 lack have defaults that mean what they did.
_SETTINGS_OF_1 = {"curve": "spline", "doublings": 0}
_PRESET_OF_1 = {"definition": "ends", "bend_sd": 0.0, "layered": False}


def _saved(table: Mapping[str, str], source: Any) -> dict[str, Any]:
    return {name: getattr(source, key) for name, key in table.items() if hasattr(source, key)}


def _fields(table: Mapping[str, str], saved: Mapping[Any, Any]) -> dict[str, Any]:
    return {field: saved[name] for name, field in table.items() if name in saved}


def to_tree(contents: Contents) -> xr.DataTree:
    """Everything that a computed fit holds, in the current format."""
    preset = contents.settings.preset
    settings = _saved(SETTINGS, contents.settings) | {"preset": _saved(PRESET, preset)}
    attrs = {
        "title": "A fit saved by xr_mstp; open it with xr_mstp.load",
        "xr_mstp_format": FORMAT_VERSION,
        "xr_mstp_version": contents.version,
        "settings": json.dumps(settings),
        "covariate": json.dumps(contents.covariate and _record(contents.covariate)),
        "controls": json.dumps([_record(each) for each in contents.controls]),
        "pool": json.dumps(contents.pool and [contents.pool.dim, contents.pool.labels]),
        "parameters": " ".join(contents.family.posterior.names),
    }
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "layout": contents.layout.to_dataset(),
        "zoning": contents.zoning.to_dataset(),
    }
    for number, (key, outcome) in enumerate(zip(contents.keys, contents.outcomes, strict=True)):
        ds = xr.Dataset({"status": ("candidate", outcome.status)})
        if outcome.series_status is not None:
            ds["series_status"] = ("candidate", "index"), outcome.series_status
        scalars = {"member": key[0], "zone": key[1], "error": outcome.error}
        for table, part in ((ZONE, outcome.zone), (POSTERIOR, outcome.posterior)):
            for name, value in _saved(table, part).items() if part else ():
                dims = part.__dataclass_fields__[table[name]].metadata.get("dims")
                if dims is None:
                    scalars[name] = value
                elif value is not None and (value.size or name != "controls"):
                    ds[name] = dims, value  # netCDF has no empty dimension
        groups[f"outcome_{number}"] = ds.assign_attrs(outcome=json.dumps(scalars))
    return xr.DataTree.from_dict(groups)


def from_tree(tree: xr.DataTree) -> Contents:
    """Rebuild a fit from a tree of this format or an earlier one."""
    layout = Layout.from_dataset(tree["layout"].to_dataset())
    zoning = Zoning.from_dataset(tree["zoning"].to_dataset())
    saved = json.loads(tree.attrs["settings"])
    if int(tree.attrs["xr_mstp_format"]) == 1:
        saved |= _SETTINGS_OF_1 | {"preset": saved["preset"] | _PRESET_OF_1}
    preset = Preset(**_fields(PRESET, saved["preset"]))
    settings = Settings(preset=preset, **_fields(SETTINGS, saved))
    covariate = _series(known) if (known := json.loads(tree.attrs["covariate"])) else None
    count = layout.n_members * len(zoning.labels)
    groups = (tree[f"outcome_{number}"].to_dataset() for number in range(count))
    outcomes = tuple(_outcome(ds, settings, covariate) for ds in groups)
    controls = tuple(map(_series, json.loads(tree.attrs.get("controls", "[]"))))
    version = tree.attrs["xr_mstp_version"]
    pool = (saved := json.loads(tree.attrs.get("pool", "null"))) and Pool(saved[0], tuple(saved[1]))
    about = layout, zoning, settings, covariate, outcomes
    return Contents(*about, version=version, controls=controls, pool=pool)


def _record(series: Covariate) -> dict[str, Any]:
    """A yearly series for JSON, which has null for NaN."""
    values = np.where(np.isnan(series.values), np.array(None), series.values)
    return _saved(COVARIATE, series) | {"years": series.years.tolist(), "values": values.tolist()}


def _series(record: dict[str, Any]) -> Covariate:
    """Before format 3, the values were one list and not one for each member."""
    values = np.atleast_2d(np.array(record["values"], float))
    arrays = {"years": np.array(record["years"], np.int64), "values": values}
    return Covariate(**_fields(COVARIATE, record | arrays))


def _outcome(ds: xr.Dataset, settings: Settings, covariate: Covariate | None) -> Outcome:
    saved, kind = json.loads(ds.attrs["outcome"]), family_of(settings.preset).posterior
    series = ds["series_status"].values if "series_status" in ds else None
    if "n_splines" not in saved:
        return Outcome(ds["status"].values, error=saved["error"], series_status=series)
    saved |= {name: variable.values for name, variable in ds.variables.items()}
    if "mc_errors" not in saved:
        saved |= _lacking_before_3(saved, kind)
    zone, posterior = Zone(**_fields(ZONE, saved)), kind(**_fields(POSTERIOR, saved))
    zone = replace(zone, covariate=covariate.of_member(saved["member"]) if covariate else None)
    if "steps" not in saved:
        posterior = replace(posterior, steps=_steps_before_4(zone, posterior, settings))
    return Outcome(ds["status"].values, zone, posterior, series_status=series)


def _lacking_before_3(saved: Mapping[str, Any], kind: type[Posterior]) -> dict[str, np.ndarray]:
    """The parameters that such a fit held fixed, and the bound that its ESS puts on its errors."""
    bound, by_index = saved["ess"][0] ** -0.5, 0 * saved["skewness"]
    fixed = {"zone_bend_size": by_index + 1, "slope_field_sd": by_index}
    fixed["own_slope_share"] = np.zeros(saved["df"].shape)
    found = {name: draws for name, draws in fixed.items() if name in kind.names}
    for name in ("rhat", "ess"):
        found[name] = np.append(saved[name], np.full(len(kind.names) - len(saved[name]), np.nan))
    return found | {"mc_errors": np.array(Errors(bound, bound, np.nan, np.nan))}


def _steps_before_4(zone: Zone, posterior: Posterior, settings: Settings) -> Steps:
    """The steps that follow from such a fit's data, which are all there, as it had no halo."""
    preset, heavy = settings.preset, settings.parts.heavy_tailed
    marks, light = near_zero(zone.values) & heavy, np.isinf(posterior.df[0, 0])
    steps: dict[StepName, ArrayLike] = {"gaussian": marks & light}
    if preset.layered:
        bent = settings.curve != "line" and bool(preset.bend_sd or preset.cell_bend_sd)
        steps["mean_slope"] = marks & ~light & preset.near_zero_mean_trend
        steps["blur"] = 0.01 * (repeating(zone.scaled()) & preset.standardize)
        steps["caution"] = preset.zone_caution
        steps["least_bends"] = 0.75 * (preset.learn_bends and bent)
        if preset.staggered_entry and np.isnan(zone.values[0]).all(axis=1).any():
            layout: Any = family_of(preset).layout(zone, preset, 1)
            steps["late_entry"] = (layout.opens > 0) @ zone.present[layout.order]
    return taken(steps, zone.present.any(axis=0))
