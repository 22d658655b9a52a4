"""Return levels of gauge networks in unseen years: `python -m tests.studies.short_records FILE...`.

Each file holds yearly maxima over (year, station), and is fitted as one zone with the default
settings. Every fifth year is held out in turn, and then each gauge's last five years, which are set
against the level that the gauge gets by default. Each figure is passes over those expected.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xr_mstp  # noqa: F401

PERIODS, FOLDS, AHEAD = [10, 100], 5, 5
SHORT = 30  # fitted years


def passes(ds, held, ahead):
    """Passes times the period, and values, over (period, length, year) for the values `held`."""
    fit, data = ds.where(~held).mstp.fit(regions="all", seed=1), ds.to_dataarray("index")
    if ahead:
        level = fit.return_level(PERIODS).level
    else:
        seen = data.where(~held).dropna("year", how="all").year
        years = data.where(held).dropna("year", how="all").year
        years = years[(years > seen.min()) & (years < seen.max())]
        level = fit.return_level(PERIODS, years.values).level
    short = data.where(~held).count("year") < SHORT
    lengths = xr.concat([short, ~short], pd.Index(["short", "long"], name="length"))
    passed = (level.period * (data > level)).where((data + level).notnull() & held & lengths)
    found = {
        "passes": passed.sum(["index", "station"]),
        "values": passed.count(["index", "station"]),
    }
    return xr.Dataset(found).reindex(year=ds.year, fill_value=0)


def rates(counts):
    """The rate, and its standard error if years are independent."""
    counts = xr.concat([counts, counts.sum("length").expand_dims(length=["all"])], "length")
    total = counts.sum("year")
    rate = total["passes"] / total["values"]
    error = np.sqrt(np.square(counts["passes"] - rate * counts["values"]).sum("year"))
    found = {"passed": rate, "standard error": error / total["values"], "values": total["values"]}
    return xr.Dataset(found).to_dataframe(["length", "period"])[list(found)].unstack("period")


def study(ds):
    known = ds.to_dataarray("index").notnull().any("index")
    last = known & (known.sum("year") - known.cumsum("year") < AHEAD)
    folds = (passes(ds, ds.year % FOLDS == fold, ahead=False) for fold in range(FOLDS))
    counts = {"every fifth year": sum(folds), "the years ahead": passes(ds, last, ahead=True)}
    return pd.concat({name: rates(each) for name, each in counts.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    warnings.simplefilter("ignore", UserWarning)
    for path in parser.parse_args().files:
        print(f"\n{path.name}\n{study(xr.load_dataset(path)).round(2).to_string()}", flush=True)
