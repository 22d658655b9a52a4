"""Time chi against a loop over pymannkendall, for the US: python -m tests.benchmarks.chi"""

import time
import warnings
from functools import partial

import pymannkendall

from tests.benchmarks.timing import seconds, us_data

TARGET = 0.5


def main():
    ds = us_data()
    with warnings.catch_warnings(action="ignore"):
        fit = ds.mstp.fit(seed=1, chains=2, warmup=40, draws=200, progress=False)
    fitted = fit.trend().notnull()
    values = ds.to_dataarray("index").sel(index=fitted["index"]).transpose(*fitted.dims, ...).values
    series, timed = values[fitted.values], partial(seconds, clock=time.process_time)
    loop, _ = timed(lambda: [pymannkendall.original_test(each) for each in series], 3)
    print(f"The loop over {len(series)} series takes {loop:.2f} s. As shares of that:")
    shares = []
    for method in (fit.chi_cross, fit.chi_spatial):
        for options in ({"period": 10}, {}, {"period": [10, 100], "quantile": [0.025, 0.975]}):
            shares.append(timed(partial(method, **options))[0] / loop)  # the first makes the tables
            print(f"{method.__name__} {options}: {shares[-1]:.2f}")
    return int(max(shares) > TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
