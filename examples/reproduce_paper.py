"""Redo the analysis of Hazra, Reich and Staicu from a folder of GHCNDEX files.

    python examples/reproduce_paper.py FOLDER [--output DIR] [--quick]

Tables are printed, gathered in tables.md and written as CSV; figures are written as PNG. Both are
numbered as in the paper. docs/paper.md sets the results beside the published ones.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import paper_tables as tables
import xarray as xr
from matplotlib.figure import Figure

import xr_mstp

# The paper's order, which groups the indexes that depend on each other.
INDEXES = ("Rx5day", "R99p", "Rx1day", "R95p", "R95pT", "SDII", "CWD", "R10mm", "PRCPTOT", "R20mm")
ZONES = ("W", "NW", "SW", "WNC", "S", "ENC", "SE", "C", "NE")
MODELS = ("gp", "tp", "stp", "mgp", "mtp", "mstp")
SETTINGS = {"preset": "paper", "seed": 1, "zones": ZONES, "draws": 1200, "warmup": 400}
QUICK = {"zones": ("S", "NE"), "chains": 2, "draws": 30, "warmup": 30}

Results = Iterator[tuple[str, tables.Table | Figure]]


def explore(ds: xr.Dataset, fit: xr_mstp.Fit, quick: bool) -> Results:
    """Section 2: the zones, empirical chi, and fits to each series alone."""
    yield "figure1_zones", fit.plot.zones()
    cross = ds.mstp.empirical_chi_cross(zones=fit.zones)
    yield "figure2_chi_cross", xr_mstp.plot.chi_cross(cross)
    spatial = ds.mstp.empirical_chi_spatial(
        [2.5, 5, 7.5, 10], by="zone", metric="degrees", tolerance=0.5, zones=fit.zones
    )
    yield "figure2_chi_spatial", xr_mstp.plot.chi_spatial(spatial)
    yield "chi_cross_model", fit.plot.chi_cross()
    yield "chi_spatial_model", fit.plot.chi_spatial(empirical=spatial)
    yield "chi_between_indexes", tables.chi_between_indexes(cross)
    yield "chi_of_neighbours", tables.chi_of_neighbours(spatial, fit)
    marginals = ds.mstp.marginal_fits(zones="NE" if quick else fit.zones)
    yield "figure3_qq", xr_mstp.plot.qq(marginals)
    yield "qq_deviations", tables.qq_deviations(marginals)
    yield "table2_skewt", tables.skewt_parameters(marginals)


def compare(ds: xr.Dataset, settings: dict[str, Any]) -> Results:
    """Section 5: the six models, and 5, 7 or 10 splines."""
    models = ds.mstp.compare(MODELS, 7, **settings).sel(zone=list(settings["zones"]))
    others = ds.mstp.compare("mstp", [5, 10], **settings).sel(zone=list(settings["zones"]))
    splines = xr.concat([models.sel(model=["mstp"]), others], "n_splines").sortby("n_splines")
    models, splines = models.squeeze("n_splines", drop=True), splines.squeeze("model", drop=True)
    yield "table3_models", tables.scores(models, "model")
    yield "rankings", tables.rankings(models)
    yield "table4_splines", tables.scores(splines, "n_splines")


def houston(ds: xr.Dataset, fit: xr_mstp.Fit, settings: dict[str, Any]) -> Results:
    """Section 5: hurricane Harvey in the last year, under the skew-t and a Gaussian model."""
    fits = {"MSTP": fit, "GP": ds.mstp.fit(model="gp", **settings | {"zones": "S"})}
    shown = [name for name in ("Rx1day", "Rx5day", "R99p") if name in ds]
    yield "figure4_houston", xr_mstp.plot.series(fits, *tables.PLACES["Houston"], shown)
    yield "houston", tables.houston(fits, shown)


def trends(ds: xr.Dataset, fit: xr_mstp.Fit, robust: xr_mstp.Fit) -> Results:
    """Section 5: the maps, and what the default preset finds instead."""
    yield "figure5_trends", fit.plot.trend()
    yield "figure6_t_values", fit.plot.t_value()
    yield "t_values_robust", robust.plot.t_value()
    yield "significant_cells", tables.significant_cells(fit)
    yield "significant_cells_robust", tables.significant_cells(robust)
    yield "places", tables.places(ds, fit, robust)
    yield "convergence", tables.convergence({"paper": fit, "robust": robust})

    figure, axes = plt.subplots(1, 2, figsize=(7.2, 2.3), layout="compressed")
    for ax, each in zip(axes, (fit, robust), strict=True):
        each.plot.trend("PRCPTOT", limit=40, ax=ax)
        ax.set_title(f"PRCPTOT, preset {each.settings.preset.name}", loc="left", fontsize="small")
        ax.tick_params(labelsize="x-small")
        note = ax.texts[-1]  # each map brings the same footnote, and one will do
        note.remove()
    words = note.get_text().replace("\n", " ").replace(" Data:", "\nData:")
    figure.supxlabel(words, x=0.01, ha="left", fontsize="x-small", color="0.25")
    yield "presets", figure


def north_east(
    ds: xr.Dataset, fit: xr_mstp.Fit, robust: xr_mstp.Fit, settings: dict[str, Any]
) -> Results:
    """Why the presets differ: change parts of the paper's model."""
    alone, paper = settings | {"zones": "NE"}, fit.settings.preset
    # In the data's own units, the slope's prior must be as wide as that of the zone's mean.
    changes = {
        "zone-wide slope": {"slope_sd": 100.0},
        "standardised": {"standardize": True},
        "standardised, zone-wide slope": {"standardize": True, "slope_sd": 1.0},
    }
    fits = {"paper": fit, "paper, no skewness": ds.mstp.fit(model="mtp", **alone)}
    for name, change in changes.items():
        fits[f"paper, {name}"] = ds.mstp.fit(**alone | {"preset": replace(paper, **change)})
    fits["robust"] = robust
    yield "north_east", tables.zone_trends(ds, fits, "NE")


def analysis(ds: xr.Dataset, quick: bool) -> Results:
    """Every table and figure, by name."""
    settings = SETTINGS | (QUICK if quick else {})
    fit = ds.mstp.fit(min_coverage=1, **settings)  # complete series only: the paper's 138 cells
    ds = ds.where(fit.trend().notnull().any("index"))
    robust = ds.mstp.fit(**settings | {"preset": "robust"})
    yield from explore(ds, fit, quick)
    yield from houston(ds, fit, settings)
    yield from trends(ds, fit, robust)
    yield from north_east(ds, fit, robust, settings)
    yield from compare(ds, settings)


def read(folder: Path) -> xr.Dataset:
    """Open the paper's indexes and years."""
    ds = xr_mstp.open_indexes(folder)
    if missing := [name for name in ("R99p", "PRCPTOT") if name not in ds]:
        raise ValueError(f"{folder} lacks {' and '.join(missing)}. Add those GHCNDEX files.")
    return ds[[name for name in INDEXES if name in ds]].sel(time=slice("1951", "2017"))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the analysis with these command-line arguments."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="GHCNDEX files, one for each index")
    parser.add_argument("--output", type=Path, default=Path("output/paper"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a trial: two zones and few draws")
    options = parser.parse_args(arguments)
    try:
        ds = read(options.folder)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    options.output.mkdir(parents=True, exist_ok=True)

    pages = [f"Data: {ds.attrs.get('credit', options.folder)}\n"]
    if options.quick:
        pages.append("Quick run: the chains are too short to converge. Do not quote it.\n")
    print(*pages, sep="\n", flush=True)
    with warnings.catch_warnings():
        if options.quick:
            warnings.simplefilter("ignore", xr_mstp.ConvergenceWarning)
        for name, result in analysis(ds, options.quick):
            if isinstance(result, Figure):
                result.savefig(options.output / f"{name}.png", dpi=200)
                plt.close(result)
            else:
                result.rows.to_csv(options.output / f"{name}.csv")
                pages.append(f"## {name}\n{result.markdown()}\n")
                print(pages[-1], flush=True)
    (options.output / "tables.md").write_text("\n".join(pages), encoding="utf-8")
    print(f"Wrote the tables and figures to {options.output}")


if __name__ == "__main__":
    main()
