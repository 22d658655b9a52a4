"""Large zones: `python -m benchmarks.fine_grids [crossover accuracy us …]`."""

import resource
import sys
import warnings
from time import process_time

import dask
import numpy as np
import xarray as xr

import xr_mstp
from benchmarks.timing import seconds, us_data, warm_up
from tests.montecarlo import moments


def first_cells(ds, count):
    """A mask of the `count` cells with data that lie nearest to their middle."""
    known = next(iter(ds.data_vars.values())).isel(time=0, drop=True).notnull()
    lat, lon = (ds[name].where(known) for name in ("lat", "lon"))
    apart = np.hypot(lat - lat.mean(), lon - lon.mean()).transpose(*known.dims)
    return known.copy(data=(apart.values.ravel().argsort().argsort() < count).reshape(known.shape))


def crossover():
    """Time with the dense factor over time with the Vecchia one."""
    ds = xr_mstp.simulate(0, resolution=0.5, zones="S")
    for count in (30, 50, 75, 100, 150, 300):
        options = {"regions": first_cells(ds, count), "chains": 1, "draws": 300, "warmup": 100}
        with dask.config.set(scheduler="sync"), warnings.catch_warnings(action="ignore"):
            dense, sparse = (
                seconds(lambda f=f, o=options: ds.mstp.fit(spatial_factor=f, seed=1, **o), 2)[0]
                for f in ("dense", "vecchia")
            )
        print(f"{count} cells: dense / Vecchia = {dense / sparse:.2f}")


def accuracy():
    """The Vecchia fit against the exact one on 500 cells, in posterior SDs."""
    fields = {
        "rough": {"smoothness": 0.4, "spatial_fraction": 0.7},
        "smooth": {"smoothness": 2.5, "spatial_fraction": 0.999, "range_km": 150},
    }
    for name, field in fields.items():
        ds = xr_mstp.simulate(0, resolution=0.5, zones="S", indexes=3, **field)
        options = {"regions": first_cells(ds, 500), "seed": 1, "chains": 2, "draws": 1500}
        fits = (ds.mstp.fit(spatial_factor=f, **options) for f in ("dense", "vecchia"))
        trends = (fit.draws("mask", log_likelihood=False).posterior.trend for fit in fits)
        ((mean, error), (sd, _)), ((other, other_error), (other_sd, _)) = map(moments, trends)
        apart, noise = np.abs(other - mean) / sd, np.hypot(error, other_error) / sd
        ratio = other_sd / sd
        print(
            f"{name}: trends differ by {np.sqrt(np.mean(apart**2)):.3f} SD (RMS; Monte Carlo error "
            f"{np.sqrt(np.mean(noise**2)):.3f}), at most {apart.max():.3f}, and by at most "
            f"{np.max(apart - 3 * noise):.3f} beyond three errors; SD ratios {ratio.min():.3f} to "
            f"{ratio.max():.3f}, mean {ratio.mean():.3f}"
        )


def us():
    """The synthetic US at 0.25°, with ten indexes and 67 years; its zones share no noise."""
    ds = xr_mstp.simulate(0, resolution=0.25)
    time, fit = seconds(lambda: ds.mstp.fit(seed=1, halo=0), clock=process_time)
    summary, truth = fit.summary(), xr_mstp.true_trend(ds)
    covered = ((summary.trend_lower < truth) & (truth < summary.trend_upper)).sum() / truth.count()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(fit, fit.diagnostics()[["draws", "kept_draws"]].to_pandas().T, sep="\n")
    print(f"{time / 60:.1f} processor minutes, {peak:.2f} GB at most")
    print(f"Intervals cover {float(covered):.1%}", flush=True)


def interpolated():
    """Three US zones interpolated to 0.5°, against the fit of the cells that they came from."""
    coarse = us_data()
    coarse = coarse.assign_coords(lon=coarse.lon % 360).sel(lat=slice(22, 52), lon=slice(230, 298))
    fine = coarse.interp(lat=np.arange(25, 50, 0.5), lon=np.arange(235, 294, 0.5))
    # Cells with no noise of their own mix slowly, and all nine zones take many minutes.
    options = {"zones": ["W", "NW", "NE"], "seed": 1}
    time, fit = seconds(lambda: fine.mstp.fit(**options))
    original = coarse.mstp.fit(**options)
    print(fit, f"{time:.0f} s", sep="\n")
    for zone in fit.zones:
        draws = fit.draws(zone, log_likelihood=False).posterior
        print(zone, f"1 − γ = {1 - float(draws.spatial_fraction.median()):.0e}", end="; ")
    for name, ratio in {
        "cells": xr.apply_ufunc(np.divide, fit.trend_sd(), original.trend_sd(), join="inner"),
        "zones": fit.zone_trend().trend_sd / original.zone_trend().trend_sd,
    }.items():
        low, middle, high = np.nanquantile(ratio, [0.05, 0.5, 0.95])
        print(f"\nSD of {name}, fine over coarse: {middle:.2f} (90% in {low:.2f} to {high:.2f})")


if __name__ == "__main__":
    warm_up()
    for part in sys.argv[1:] or ("crossover", "accuracy", "interpolated", "us"):
        print(f"\n{globals()[part].__doc__}")
        globals()[part]()
