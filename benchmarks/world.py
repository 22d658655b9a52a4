"""The default fit against a Mann-Kendall loop: `python -m benchmarks.world [WORLD ...]`.

The worlds are `us`, `era5` and `globe`, each for three seeds. They need the real data, and
skyborn the extra `benchmark`. Times are the processor's, which other work disturbs less.
"""

import importlib.util
import resource
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks import timing
from benchmarks.timing import us_data, warm_up
from studies.worlds import all_indexes, world
from xr_mstp.inputs.screening import Status
from xr_mstp.stats.slopes import sen_slopes

seconds = partial(timing.seconds, clock=time.process_time)
WORLDS = {
    "us": lambda: (us_data().load(), None),
    "era5": lambda: world("Arabia, ERA5"),
    "globe": lambda: (all_indexes(), "ar6"),
}


def floors(series, years):
    """The seconds of two compiled Sen's slopes, for the same series."""
    places = {"lat": ("site", np.zeros(len(series))), "lon": ("site", np.arange(len(series)) / 100)}
    ds = xr.Dataset({"values": (("site", "year"), series)}, {"year": years, **places})
    found = {"ds.mstp.sen()": seconds(ds.mstp.sen, 2)[0]}
    if importlib.util.find_spec("skyborn"):
        from skyborn.calc import mann_kendall_multidim

        found["skyborn"] = seconds(lambda: mann_kendall_multidim(series.T, axis=0), 2)[0]
    return found


def saved_megabytes(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.nc"))
        return path.stat().st_size / 1e6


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
    status = fit.summary().series_status
    fitted = int((status == Status.FITTED).sum())
    # Usable on its own: two thirds of the input's years, and some spread.
    usable = ((ds.count("time") >= 0.66 * ds.sizes["time"]) & (ds.std("time") > 0)).to_dataarray(
        "index"
    )
    usable &= status != Status.OUTSIDE
    share = float((status == Status.FITTED).where(usable).mean())
    print(f"{fitted:,} series fitted, with {share:.1%} of the {int(usable.sum()):,} usable ones")
    table = beside_sen(fit)
    print(
        f"Of {len(table)} regional trends, {table.inside.mean():.1%} hold Sen's slope in their "
        f"interval, and {table.overlap.mean():.1%} overlap its interval. Those that do not hold it:"
    )
    print(table[~table.inside].round(1).to_string())


def between_seeds(runs, cells):
    """Each zone's Monte Carlo error as the seeds' differences show it, and as the fits state it."""
    trends, chains = (xr.concat(each, "seed") for each in zip(*runs, strict=True))
    squares = trends.trend.var("seed", ddof=1) / (trends.trend_sd**2).mean("seed")
    table = {
        "found": {zone: float(squares.where(own).mean()) for zone, own in cells.items()},
        "stated": (chains.mc_error**2).mean("seed").to_series(),
    }
    table = np.sqrt(pd.DataFrame(table))
    table["ratio"] = table.found / table.stated
    return table.join(chains.draws.to_pandas().T).sort_values("ratio").round(3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warm_up(["robust"])
    for name in sys.argv[1:] or WORLDS:
        (ds, regions), runs = WORLDS[name](), []
        for seed in (1, 2, 3):
            start = time.perf_counter()
            spent, fit = seconds(partial(ds.mstp.fit, regions=regions, seed=seed))
            waited, chains = time.perf_counter() - start, fit.diagnostics()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
            loop = timing.loop_seconds(series := timing.fitted_series(ds, fit))
            print(
                f"{name}, seed {seed}: {spent / loop:.2f} times the loop's {loop:.1f} s for "
                f"{len(series):,} series; {waited:.1f} s on the clock; {peak:.1f} GB so far; "
                f"{int(chains.converged.sum())} of {chains.sizes['zone']} zones converged; draws "
                f"{chains.draws.to_series().value_counts().to_dict()}",
                flush=True,
            )
            if seed == 1:
                for rival, each in floors(series, fit._contents.layout.years).items():
                    print(f"  {rival}: {each / loop:.3f} times the loop")
                print(f"  Saved: {saved_megabytes(fit):.1f} MB")
                if name == "globe":
                    report(ds, fit)
            runs.append((fit.summary()[["trend", "trend_sd"]], chains))
            cells = {zone: fit.in_zone(zone) for zone in chains.zone.values.tolist()}
            del fit
        print(between_seeds(runs, cells).tail(40).to_string(), flush=True)
