"""All 16 indexes in the AR6 regions: `python -m tests.benchmarks.world [SEED ...]`.

It needs both folders of real data. Processor times are set against that of the US rain fit under
`calibrated`.
"""

import resource
import sys
import time
import warnings
from functools import partial

import numpy as np
import pymannkendall
import xarray as xr

from tests.benchmarks import timing
from tests.benchmarks.timing import us_data, warm_up
from tests.studies.worlds import all_indexes
from xr_mstp.inputs.screening import Status
from xr_mstp.stats.slopes import sen_slopes

# Other work disturbs the processor's time less than the wall clock's.
seconds = partial(timing.seconds, clock=time.process_time)


def us_times():
    """The US rain fit under both presets, and a loop over pymannkendall for the same series."""
    ds = us_data().load()
    older, _ = seconds(lambda: ds.mstp.fit(preset="calibrated", seed=1), 3)
    default, fit = seconds(lambda: ds.mstp.fit(seed=1), 3)
    values = ds.to_dataarray("index").where(fit.trend().notnull())
    series = values.stack(series=["index", "lat", "lon"]).dropna("series", how="all").values.T
    loop, _ = seconds(lambda: [pymannkendall.original_test(each) for each in series], 2)
    print(
        f"US rain: calibrated {older:.1f} s; the default {default / older:.2f} times that, and "
        f"{default / loop:.1f} times a loop over pymannkendall ({loop:.1f} s)"
    )
    return older


def beside_sen(fit):
    """Each regional trend's distance from Sen's slope of the area mean, in its own SDs."""
    series, found = fit.zone_series(), fit.zone_trend()
    # A year's mean stands for the region only if most of it has data.
    means = series.observed.where(series.coverage > 0.5).transpose("index", "zone", "time")
    slopes = sen_slopes(means.values, series.calendar_year.values)
    sen, lower, upper = (found.trend.copy(data=slopes[..., part]) for part in range(3))
    table = {
        "apart": (found.trend - sen) / found.trend_sd,
        "inside": (found.trend_lower <= sen) & (sen <= found.trend_upper),
        "overlap": (found.trend_lower <= upper) & (lower <= found.trend_upper),
        "flat": (means == means.median("time")).sum("time") > means.count("time") / 2,
    }
    table = xr.Dataset({name: each.reset_coords(drop=True) for name, each in table.items()})
    return table.to_dataframe().dropna()


def report(ds, fit):
    status, chains = fit.summary().series_status, fit.diagnostics()
    fitted = int((status == Status.FITTED).sum())
    # Usable on its own: two thirds of the input's years, and some spread.
    usable = ((ds.count("time") >= 0.66 * ds.sizes["time"]) & (ds.std("time") > 0)).to_dataarray(
        "index"
    )
    usable &= status != Status.OUTSIDE
    share = float((status == Status.FITTED).where(usable).mean())
    print(f"{fitted:,} series fitted, with {share:.1%} of the {int(usable.sum()):,} usable ones")
    slow = chains.zone[~chains.converged].values.tolist()
    print(
        f"{chains.sizes['zone'] - len(slow)} of {chains.sizes['zone']} zones converged; not {slow}"
    )
    print(
        "Zones by draws a chain:",
        dict(zip(*np.unique(chains.draws, return_counts=True), strict=True)),
    )
    table = beside_sen(fit)
    print(
        f"Of {len(table)} regional trends, {table.inside.mean():.1%} hold Sen's slope in their "
        f"interval, and {table.overlap.mean():.1%} overlap its interval. Those that do not hold it:"
    )
    print(table[~table.inside].round(1).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warm_up()
    unit, world = us_times(), all_indexes()
    for seed in map(int, sys.argv[1:] or [1, 2, 3]):
        start = time.perf_counter()
        spent, fit = seconds(lambda: world.mstp.fit(regions="ar6", seed=seed))  # noqa: B023
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(f"\nSeed {seed}: {spent:.0f} s, {spent / unit:.0f} times calibrated; {peak:.1f} GB")
        print(f"{(time.perf_counter() - start) / 60:.1f} minutes on the clock")
        report(world, fit)
        del fit
