"""What each correction of the margins buys: `python -m studies.corrections`.

Each is switched off in turn, on the same fits of the synthetic data of `studies.known_margins`.
"""

import argparse
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd

from studies import known_margins
from xr_mstp.results.extremes import margins
from xr_mstp.stats import pooling, tails

TRUTHS = ("gev", "days, power 1, +60%", "mm, power 0, +60%")
WITHOUT = {
    "nothing": (margins, "PULL", margins.PULL),
    "the pull of 2/3": (margins, "PULL", 0),
    "the tail's widening of 1.6": (tails, "CAUTION", 1),
    "the power's widening of 1.15": (pooling, "CAUTION", 1),
}


def scores(name, fit):
    """The percentages of cells covered at 100 years, and the true chance over the stated one."""
    before, after = (known_margins.distribution(name, at) for at in known_margins.BETWEEN)
    level = fit.return_level(100, at=list(known_margins.BETWEEN)).squeeze()
    change = fit.level_change(100, between=known_margins.BETWEEN).squeeze()
    truths = after.isf(0.01), after.isf(0.01) - before.isf(0.01)
    found = {
        f"{key} covered": 100 * np.mean((each.lower <= truth) & (truth <= each.upper)).item()
        for key, each, truth in zip(
            ("level", "change"), (level.isel(at=1), change), truths, strict=True
        )
    }
    passes = [each.sf(at).mean() for each, at in zip((before, after), level.level, strict=True)]
    return found | {"passes": 100 * np.mean(passes)}


def study(name, replicates, curve):
    """The scores, and their differences from the default's with standard errors."""
    fits, tables = [known_margins.fitted(name, seed, curve) for seed in range(replicates)], {}
    for label, change in WITHOUT.items():
        margins._ESTIMATES.clear()
        with patch.object(*change):
            tables[label] = pd.DataFrame([scores(name, fit) for fit in fits])
    errors = {k: (v - (k != "nothing") * tables["nothing"]).sem() for k, v in tables.items()}
    means = pd.DataFrame({k: v.mean() for k, v in tables.items()}).T
    return means.join(pd.DataFrame(errors).T.add_prefix("± "))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--curve", choices=["line", "spline"], default="line")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    table = pd.concat({name: study(name, given.replicates, given.curve) for name in TRUTHS})
    print("Synthetic data, without:", table.round(2).to_string(), sep="\n")
