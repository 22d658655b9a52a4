"""Fit yearly indexes, print the trends by zone, and write a summary and a map.

    python examples/quickstart.py [FOLDER] [--output DIR]

FOLDER holds one netCDF file for each index, as GHCNDEX does. Without it the data are synthetic.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import xr_mstp


def table(fit: xr_mstp.Fit) -> str:
    """Lay out each zone's mean trends, and whether its chains can be trusted."""
    trends, checks = fit.zone_trend(), fit.diagnostics()
    stars = (abs(trends["t_value"]) > 2).to_pandas().map(lambda found: "*" if found else " ")
    rows = trends["trend"].to_pandas().map("{:+z.2f}".format) + stars
    rows.insert(0, "units", trends["units"].values)
    chains = {
        "cells": checks["n_cells"].to_pandas().map("{} ".format),
        "MC error, in SDs": checks["mc_error"].to_pandas().map("{:.3f} ".format),
        "converged": checks["converged"].to_pandas().map({True: "yes ", False: "NO "}),
    }
    text = pd.concat([rows, pd.DataFrame(chains).T]).to_string(na_rep="")
    return f"Area-weighted trend of each zone; * marks |t| > 2.\n{text}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the example with these command-line arguments."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="index files; by default synthetic")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    options = parser.parse_args(arguments)

    if options.folder is None:
        print("No folder was given, so these data are synthetic, not observations.")
        ds = xr_mstp.simulate(seed=1, indexes=["R95p", "R99p", "PRCPTOT", "CWD"])
    else:
        try:
            ds = xr_mstp.open_indexes(options.folder)
        except (OSError, ValueError) as error:
            parser.error(str(error))
        print(f"Data: {ds.attrs.get('credit', options.folder)}")
    options.output.mkdir(parents=True, exist_ok=True)

    print("Fitting. The first run also compiles the sampler, which takes a while.", flush=True)
    fit = ds.mstp.fit(seed=1)
    print(f"\n{table(fit)}\n")

    summary, picture = options.output / "summary.nc", options.output / "t_values.png"
    fit.summary().to_netcdf(summary)
    print(f"Wrote {summary}")
    fit.plot.t_value().savefig(picture, dpi=200)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
