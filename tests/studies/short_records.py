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

from tests.studies import held_out

PERIODS, FOLDS, AHEAD = [10, 100], 5, 5
SHORT = 30  # fitted years


def passes(ds, held, level):
    """Passes times the period, and values, over (period, length, year) for the values `held`."""
    data = ds.to_dataarray("index")
    short = data.where(~held).count("year") < SHORT
    lengths = xr.concat([short, ~short, short | True], "length")
    passed = (level.period * (data > level)).where((data + level).notnull() & held & lengths)
    over = ["index", "station"]
    found = {"passes": passed.sum(over), "values": passed.count(over)}
    return xr.Dataset(found).reindex(year=ds.year, fill_value=0)


def between(ds, held):
    """For years `held` out of the middle of the record."""
    fit, known = ds.where(~held).mstp.fit(regions="all", seed=1), _known(ds).any("station")
    seen, years = ds.year[known & ~held], ds.year[known & held]
    years = years[(years > seen.min()) & (years < seen.max())]
    return passes(ds, held, fit.return_level(PERIODS, years.values).level)


def ahead(ds):
    """For each gauge's last years: under our default level, and under a GEV of its own."""
    known = _known(ds)
    held = known & (known.sum("year") - known.cumsum("year") < AHEAD)
    ours = ds.where(~held).mstp.fit(regions="all", seed=1).return_level(PERIODS).level
    data = ds.where(~held).to_dataarray("index").transpose("year", "index", "station")
    site = held_out.rivals(data.values.reshape(len(data), -1), 1)[0]
    site = ours.copy(data=site[np.isin(held_out.PERIODS, PERIODS)].reshape(ours.shape))
    return passes(ds, held, ours), passes(ds, held, site.where(ours.notnull()))


def _known(ds):
    return ds.to_dataarray("index").notnull().any("index")


def rates(counts):
    """The rate, and its standard error if years are independent."""
    counts = counts.assign_coords(length=["short", "long", "all"])
    total = counts.sum("year")
    rate = total["passes"] / total["values"]
    error = np.sqrt(np.square(counts["passes"] - rate * counts["values"]).sum("year"))
    found = {"passed": rate, "standard error": error / total["values"], "values": total["values"]}
    return xr.Dataset(found).to_dataframe(["length", "period"])[list(found)].unstack("period")


def study(ds):
    folds = sum(between(ds, ds.year % FOLDS == fold) for fold in range(FOLDS))
    names = "every fifth year", "the years ahead", "the same, GEV at each site"
    counts = dict(zip(names, (folds, *ahead(ds)), strict=True))
    return pd.concat({name: rates(each) for name, each in counts.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    warnings.simplefilter("ignore")
    for path in parser.parse_args().files:
        print(f"\n{path.name}\n{study(xr.load_dataset(path)).round(2).to_string()}", flush=True)
