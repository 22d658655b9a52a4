"""Attribute one year's extreme: from a grid and two covariates to a table and maps.

    python examples/event_attribution.py [GRID.nc COVARIATES.csv] [--year YEAR] [--cooler 1.2]

GRID.nc holds one yearly index. COVARIATES.csv has three columns: the year, the global mean
temperature in K, and a control such as an index of ENSO. Without them the data are synthetic.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xr_mstp  # noqa: F401  (registers ds.mstp)

NUMBERS = ("return_period", "probability_ratio", "change", "percent_change")


def synthetic() -> tuple[xr.DataArray, xr.Dataset]:
    """Rain that grows by 15% a degree and 10% for a unit of ENSO, with a storm in its last year."""
    rng, years = np.random.default_rng(1), np.arange(1955, 2025)
    covariates = xr.Dataset(
        {
            "warming": ("year", 1.3 * ((years - 1950) / 74) ** 2, {"units": "K"}),
            "enso": ("year", rng.normal(size=years.size)),
        },
        {"year": years},
    )
    grid = {"year": years, "lat": np.arange(37.0, 44), "lon": np.arange(-8.0, 0)}
    rain = xr.DataArray(rng.gumbel(30, 6, (70, 7, 8)) + rng.gumbel(0, 4, (70, 1, 1)), grid)
    rain = rain * (1 + 0.15 * covariates["warming"] + 0.1 * covariates["enso"])
    rain[-1] += 35 * np.exp(-((rain.lat - 39) ** 2 + (rain.lon + 3) ** 2) / 6)
    return rain.rename("Rx1day").assign_attrs(units="mm"), covariates


def table(event: xr.Dataset) -> pd.DataFrame:
    """Lay out one series' numbers with their intervals."""
    ends = {"estimate": "", "lower": "_lower", "upper": "_upper"}
    found = {name: [event[key + end].item() for key in NUMBERS] for name, end in ends.items()}
    return pd.DataFrame(found, NUMBERS).dropna()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the example with these command-line arguments."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="the grid, and then the covariates")
    parser.add_argument("--year", type=int, help="of the event; by default the last")
    parser.add_argument("--cooler", type=float, default=1.2, help="the counterfactual, in K less")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    options = parser.parse_args(arguments)

    if not options.files:
        print("No files were given, so these data are synthetic, not observations.")
        index, covariates = synthetic()
        attrs = {"synthetic": "true"}
    elif len(options.files) == 2:
        ds = xr.load_dataset(options.files[0])
        covariates = pd.read_csv(options.files[1], index_col=0).rename_axis("year").to_xarray()
        index, attrs = max(ds.data_vars.values(), key=np.size), ds.attrs
    else:
        parser.error("Give both the grid and the covariates, or neither.")
    warming, control = covariates.data_vars.values()
    model = {"covariate": warming, "curve": "line", "controls": control, "seed": 1}

    fit = index.to_dataset().assign_attrs(attrs).mstp.fit(regions="all", **model)
    year = options.year or int(fit.diagnostics()["last_year"].item())
    # Both climates have the control as it was during the event.
    climates = {"counterfactual": warming.sel(year=year) - options.cooler, "given": year}
    event = fit.event(year, **climates)

    # The area mean is a series of its own, whose extremes are not the mean of the cells'.
    mean = index.weighted(np.cos(np.radians(index["lat"]))).mean(["lat", "lon"], keep_attrs=True)
    area = mean.to_dataset().assign_attrs(attrs).mstp.fit(**model)
    found = table(area.event(year, **climates))
    print(f"The area mean of {year}, against a climate {options.cooler:g} K cooler:")
    print(found.round(2), event.attrs["caution"], sep="\n")

    figures = {
        "probability_ratio": fit.plot.event(year, **climates),
        "change": fit.plot.event(year, **climates, show="change"),
        "return_period": fit.plot.return_period(year, given=year),
        "level": fit.plot.level(100, year=year),
        "area_mean": area.plot.return_level(
            at=[climates["counterfactual"].item(), warming.sel(year=year).item()], given=year
        ),
    }
    options.output.mkdir(parents=True, exist_ok=True)
    for name, each in figures.items():
        each.savefig(options.output / f"{name}.png", dpi=200)
    found.to_csv(options.output / "event.csv")
    event.to_netcdf(options.output / "event.nc")
    (options.output / "methods.txt").write_text(fit.describe(), encoding="utf-8")
    print(f"Wrote the table, the maps and a methods paragraph to {options.output}")


if __name__ == "__main__":
    main()
