"""Errors, coverage and false discoveries on real noise: `python -m tests.studies.real_noise`.

It reads the folder that XR_MSTP_GHCNDEX names, and prints the tables of docs/validation.md.
"""

import argparse
import os
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xr_mstp
from tests.studies.shuffles import CASES, make_case, real_noise

FITS = {
    "paper": {"preset": "paper"},
    "calibrated": {},
    "calibrated, mtp": {"model": "mtp"},
    "blended": {"preset": "blended"},
}
# Monte Carlo error then adds about 0.1% to an RMSE.
SAMPLING = {"chains": 2, "draws": 300, "warmup": 120, "seed": 1}
FDR = 0.05


def least_squares(ds):
    y = ds.to_dataarray("index")
    x = (y.time.dt.year - 1984) / 10
    trend = (y * x).sum("time", skipna=False) / (x * x).sum()
    sd = (y - trend * x).std("time", ddof=2) / np.sqrt((x * x).sum())
    half = stats.t.isf(0.025, x.size - 2) * sd
    bounds = {"trend_lower": trend - half, "trend_upper": trend + half}
    return xr.Dataset({"trend": trend, "t_value": trend / sd, **bounds})


def estimates(ds, zones, fits):
    """Yield each method's name, its trends with intervals, and its fit if it has one."""
    yield "least squares", least_squares(ds), None
    yield "Sen's slope", ds.mstp.sen().rename(z="t_value"), None
    for name in fits:
        with warnings.catch_warnings(action="ignore", category=xr_mstp.ConvergenceWarning):
            fit = ds.mstp.fit(regions=zones, **FITS[name], **SAMPLING)
        yield name, fit.summary(), fit


def scores(result, truth, sd, scored):
    """Each shuffle's and index's mean over the scored cells."""
    error = result.trend / sd - truth
    each = xr.Dataset(
        {
            "bias": error,
            "square": error**2,
            "covered": (result.trend_lower / sd <= truth) & (truth <= result.trend_upper / sd),
            "abs(t) > 2": abs(result.t_value) > 2,
        }
    )
    return each.where(scored).mean(["lat", "lon"]).reset_coords(drop=True)


def discoveries(fit, truth):
    """For each map: the share of discoveries that are false, and of true trends that are found."""
    signs, grid = fit.significant(fdr=FDR), ["lat", "lon"]
    found, real = abs(signs) == 1, (truth != 0) & signs.notnull()
    false = found & (signs != np.sign(truth))
    rate = false.sum(grid) / found.sum(grid).clip(1)
    return {"false discoveries": rate, "power": (found & ~false).sum(grid) / real.sum(grid).clip(1)}


def run(folder, shuffles, cases, fits=tuple(FITS)):
    """The scores over (case, method, shuffle, index)."""
    ds, zones = real_noise(folder)
    table = []
    for case in cases:
        data, truth, sd, scored = make_case(ds, zones, case, shuffles)
        for method, result, fit in estimates(data, zones, fits):
            row = scores(result, truth, sd, scored)
            if fit is not None:
                row = row.assign(discoveries(fit, truth))
                row["zone abs(t) > 2"] = (abs(fit.zone_trend().t_value) > 2).mean("zone")
            frame = row.reset_coords(drop=True).to_dataframe().reset_index()
            table.append(frame.assign(case=case, method=method))
    return pd.concat(table, ignore_index=True)


def report(table):
    """Print the tables. A ± is the standard error over shuffles."""

    def show(title, frame, digits=1):
        print(f"\n{title}\n{frame.round(digits).to_string()}")

    by_shuffle = table.groupby(["case", "method", "shuffle"], sort=False).mean(numeric_only=True)
    groups = by_shuffle.groupby(["case", "method"], sort=False)
    mean, error = groups.mean(), groups.sem()
    rmse = np.sqrt(mean.square)
    overall = pd.DataFrame({"bias": mean.bias, "RMSE": rmse})
    overall["over Sen's"] = rmse / rmse.xs("Sen's slope", level="method")
    for name in ("covered", "abs(t) > 2", "false discoveries", "power"):
        overall[f"{name} %"], overall[f"± {name[:3]}"] = 100 * mean[name], 100 * error[name]
    show("All indexes; errors in SD per decade", overall, 3)
    for case, name in (
        ("pattern", "covered"),
        ("patterns", "covered"),
        ("none", "zone abs(t) > 2"),
    ):
        rows = table[table.case == case].groupby(["method", "index"], sort=False)[name]
        if len(rows):
            title = f"{name} %, case {case}; ± at most {100 * rows.sem().max():.1f}"
            show(title, 100 * rows.mean().unstack(sort=False).dropna())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shuffles", type=int, default=30)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    arguments = parser.parse_args()
    print("Data: GHCNDEX (Donat et al. 2013, from the Climdex website), shuffled; synthetic trends")
    report(
        run(
            os.environ["XR_MSTP_GHCNDEX"],
            range(arguments.shuffles),
            arguments.cases,
            arguments.fits,
        )
    )
