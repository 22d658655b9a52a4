"""The tables of reproduce_paper.py."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mstp import Fit

# Places that the paper names, as latitude and longitude.
PLACES = {
    "Houston": (29.8, -95.4),
    "New Jersey": (40.1, -74.7),
    "Connecticut": (41.6, -72.7),
    "Seattle": (47.6, -122.3),
    "South-east Wyoming": (41.8, -105.0),
}
CRITERIA = ("dic", "waic", "mean_trend_sd")


class Table(NamedTuple):
    """Rows with their caption, and the decimals to print."""

    caption: str
    rows: pd.DataFrame
    decimals: int = 2

    def markdown(self) -> str:
        """Spell the table in Markdown."""
        rows = self.rows.reset_index()
        body = rows.map(lambda x: f"{x:z.{self.decimals}f}" if isinstance(x, float) else str(x))
        lines = [map(str, rows.columns), ["---"] * rows.shape[1], *body.to_numpy()]
        return "\n".join([self.caption, "", *(f"| {' | '.join(line)} |" for line in lines)])


def chi_between_indexes(chi: xr.DataArray) -> Table:
    """The left of the paper's figure 2, in numbers."""
    return Table("F-madogram chi, mean over cells.", chi.mean(["lat", "lon"]).to_pandas())


def chi_of_neighbours(empirical: xr.DataArray, fit: Fit) -> Table:
    """Chi at the grid's spacing."""
    both = {"F-madogram": empirical, "model": fit.chi_spatial(2.5, by="zone")}
    rows = {name: chi.sel(distance=2.5).mean("zone").to_pandas() for name, chi in both.items()}
    return Table("Chi of cells 2.5 degrees apart, mean over zones.", _stack(rows, "estimate"))


def qq_deviations(marginals: xr.Dataset) -> Table:
    """How far the lines of figure 3 stray from the diagonal."""
    levels = np.linspace(0.01, 0.99, 99)
    quantiles = marginals["probability"].quantile(levels, ["time", "lat", "lon"])
    apart = abs(quantiles - quantiles["quantile"])
    parts = {"all": apart, "above 0.9": apart.sel(quantile=slice(0.9, None))}
    rows = {name: part.max("quantile").to_pandas() for name, part in parts.items()}
    caption = "Largest distance from the diagonal in the QQ plots."
    return Table(caption, pd.concat(rows, names=["quantiles"]), 3)


def skewt_parameters(marginals: xr.Dataset) -> Table:
    """The paper's table 2."""
    rows = {name: marginals[f"skewt_{name}"].to_pandas() for name in ("mean", "cv")}
    caption = "Skew-t fits to each series: mean and CV within zones, averaged over zones."
    return Table(caption, pd.concat(rows, names=["statistic"]))


def scores(comparison: xr.Dataset, along: str) -> Table:
    """The paper's tables 3 and 4, with the checks that they lack."""
    names = (*CRITERIA, "waic_unreliable", "rhat_max", "ess_min")
    rows = {name: comparison[name].transpose(along, "zone").to_pandas() for name in names}
    caption = "DIC and WAIC per cell and year, and the mean SD of the trend; lower is better."
    return Table(caption, pd.concat(rows, names=["score"]))


def rankings(comparison: xr.Dataset) -> Table:
    """The models of each zone in order."""
    rows = {
        name: comparison[name]
        .transpose("model", "zone")
        .to_pandas()
        .apply(lambda zone: " ".join(zone.sort_values().index).upper())
        for name in CRITERIA
    }
    return Table("The models from best to worst.", pd.DataFrame(rows))


def houston(fits: Mapping[str, Fit], indexes: list[str]) -> Table:
    """The numbers behind the paper's figure 4."""
    rows = {}
    for name, fit in fits.items():
        cell = fit.series(*PLACES["Houston"]).sel(index=indexes)
        columns = {
            "trend": _at(fit.trend(), "Houston"),
            "trend_sd": _at(fit.trend_sd(), "Houston"),
            "expected in 2017": cell["expected"].sel(time="2017").squeeze("time"),
            "observed in 2017": cell["observed"].sel(time="2017").squeeze("time"),
            "largest before": cell["observed"].sel(time=slice("2016")).max("time"),
        }
        rows[name] = pd.DataFrame({k: v.sel(index=indexes).to_pandas() for k, v in columns.items()})
    return Table("Houston's cell; trends are per decade.", pd.concat(rows, names=["model"]), 1)


def significant_cells(fit: Fit) -> Table:
    """Count the rises and falls of the paper's figure 6."""
    signs, rows = fit.significant(), {}
    for zone in fit.zones:
        inside = signs.where(_cells_of(fit, zone))
        rises, falls = ((inside == sign).sum(["lat", "lon"]).to_pandas() for sign in (1, -1))
        rows[zone] = rises.astype(str) + " / " + falls.astype(str)
    table = _stack(rows, "zone")
    table.insert(0, "cells", fit.diagnostics()["n_cells"].to_pandas())
    return Table(f"Cells with t > 2 / t < -2, preset {fit.settings.preset.name}.", table)


def places(ds: xr.Dataset, *fits: Fit) -> Table:
    """The t-values at the places that the paper names, beside a test of each series alone."""
    fields = {fit.settings.preset.name: fit.t_value() for fit in fits}
    fields["Mann-Kendall"] = ds.mstp.sen()["z"]
    rows = {
        place: _stack({name: _at(t, place).to_pandas() for name, t in fields.items()}, "fit")
        for place in PLACES
    }
    caption = "t-value of the nearest cell under each preset, and the Mann-Kendall z."
    return Table(caption, pd.concat(rows, names=["place"]).dropna(), 1)


def convergence(fits: Mapping[str, Fit]) -> Table:
    """The diagnostics of the fits behind the maps."""
    rows = {
        (name, check): fit.diagnostics()[check].to_pandas()
        for name, fit in fits.items()
        for check in ("rhat_max", "ess_min")
    }
    return Table("Convergence.", pd.DataFrame(rows).T.rename_axis(["preset", "check"]), 3)


def zone_trends(ds: xr.Dataset, fits: Mapping[str, Fit], zone: str) -> Table:
    """A zone's mean trend by least squares and under each fit."""
    inside = _cells_of(next(iter(fits.values())), zone)
    mean = ds.to_dataarray("index").weighted(inside * np.cos(np.deg2rad(ds["lat"])))
    series = mean.mean(["lat", "lon"]).transpose("time", "index").dropna("time").to_pandas()
    (slope, _), covariance = np.polyfit(series.index.year / 10, series, 1, cov=True)
    found = {"least squares": (slope, np.sqrt(covariance[0, 0]))}
    for name, fit in fits.items():
        trend = fit.zone_trend().sel(zone=zone, index=series.columns)
        found[name] = trend["trend"].values, trend["trend_sd"].values
    rows = {
        name: pd.Series(
            [f"{a:+z.2f} ± {b:.2f}" for a, b in zip(*pair, strict=True)], series.columns
        )
        for name, pair in found.items()
    }
    return Table(f"Area-weighted trend per decade of zone {zone}, ± one SD.", _stack(rows, "fit"))


def _cells_of(fit: Fit, zone: str) -> xr.DataArray:
    """Mark the fitted cells of a zone on the grid."""
    summary = fit.summary()
    flags = summary["zone"].attrs
    number = flags["flag_values"][flags["flag_meanings"].split().index(zone)]
    return (summary["zone"] == number) & summary["trend"].notnull().any("index")


def _at(field: xr.DataArray, place: str) -> xr.DataArray:
    lat, lon = PLACES[place]
    field = field.assign_coords(lon=(field["lon"] + 180) % 360 - 180).sortby("lon")
    return field.sel(lat=lat, lon=lon, method="nearest")


def _stack(rows: Mapping[str, pd.Series], name: str) -> pd.DataFrame:
    return pd.DataFrame(rows).T.rename_axis(name)
