"""Ten times the cells, and twice the cores, under `regions="auto"`: `python -m benchmarks.zones`.

It takes UKCP's 5 km grid, which lies beside the file that XR_MSTP_MODEL_RUNS names, and a tenth of
it from its middle. Run it on a machine that is otherwise idle.
"""

import os
import resource
import time
import warnings
from pathlib import Path

import dask
import xarray as xr

from benchmarks import timing


def measure(ds, seed, cores):
    """The seconds of the processor and of the clock, and the fit."""
    start = time.process_time()
    with dask.config.set(num_workers=cores):
        waited, fit = timing.seconds(lambda: ds.mstp.fit(regions="auto", seed=seed))
    return time.process_time() - start, waited, fit


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timing.warm_up(["robust"])
    whole = xr.load_dataset(Path(os.environ["XR_MSTP_MODEL_RUNS"]).with_name("ukcp_rx1hour_5km.nc"))
    grid = [dim for dim, size in whole.sizes.items() if size == max(whole.sizes.values())]
    tenth, loop = whole.isel(dict.fromkeys(grid, slice(41, 79))), None
    for seed in (1, 2, 3):
        small, on_one = measure(tenth, seed, 2)[0], measure(whole, seed, 1)[1]
        large, on_two, fit = measure(whole, seed, 2)
        loop = loop or timing.loop_seconds(timing.fitted_series(whole, fit))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        chains = fit.diagnostics()
        print(
            f"Seed {seed}: ten times the cells take {large / small:.1f} times as long, which is "
            f"{large / loop:.1f} times the loop's {loop:.0f} s, in {peak:.1f} GB; "
            f"{int(chains.converged.sum())} of {chains.sizes['zone']} zones converged. "
            f"Two cores are {on_one / on_two:.2f} times as fast as one.",
            flush=True,
        )
        del fit
