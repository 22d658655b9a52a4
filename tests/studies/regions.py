"""Do the bands of states and of the whole US cover? `python -m tests.studies.regions [ROUNDS]`.

Each round draws whole years of the real residuals with replacement, so the true curve is flat at
the series' mean. The states and the country span zones that are fitted apart.
"""

import sys
import warnings

import numpy as np
import shapely
import xarray as xr

import xr_mstp
from tests.studies.worlds import CREDIT, SAMPLING, all_indexes, usable


def covered(fit, truth, regions):
    """Whether the 90% band and interval hold the truth, over (index, zone)."""
    band, trend = fit.zone_series(regions, interval=0.9), fit.zone_trend(regions, interval=0.9)
    inside = (band.expected_lower < truth) & (truth < band.expected_upper)
    found = {"band": inside.mean("time"), "trend": trend.trend_lower * trend.trend_upper < 0}
    return xr.Dataset({name: each.drop_vars("units") for name, each in found.items()}).where(
        trend.n_cells > 0
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xr_mstp.FitWarning)
    ds, _ = usable(all_indexes()[["R95p", "PRCPTOT", "SU", "FD"]])
    time = ds.time.dt.year - ds.time.dt.year.mean()
    residuals = ds - ds.mean("time") - time * (ds * time).mean("time") / (time**2).mean()
    country = shapely.union_all(xr_mstp.karl_koss().polygons)
    kinds = {"zones": None, "states": xr_mstp.us_states(), "country": country}
    rounds, rng = [], np.random.default_rng(0)
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 40):
        drawn = residuals.isel(time=rng.integers(time.size, size=time.size))
        fit = drawn.assign_coords(time=ds.time).mstp.fit(seed=seed, **SAMPLING)
        each = [covered(fit, 0, regions).mean("zone") for regions in kinds.values()]
        rounds.append(xr.concat(each, "kind").assign_coords(kind=list(kinds)))
    shares = 100 * xr.concat(rounds, "round")
    errors = shares.std("round", ddof=1) / np.sqrt(len(rounds))
    table = shares.mean("round").merge(errors.rename(band="band_se", trend="trend_se"))
    print(f"{CREDIT}\nCoverage of 90% bands and intervals, in %:\n{table.to_dataframe().round(1)}")
