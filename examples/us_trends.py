"""The figures, tables and methods of a paper on trends in the contiguous United States.

    python examples/us_trends.py FOLDER [--indexes R95p PRCPTOT ...] [--output DIR]

FOLDER holds one netCDF file for each index, as GHCNDEX does.
"""

import argparse
from pathlib import Path

import pandas as pd

import xr_mstp

CITIES = {
    "Boston": (42.36, -71.06),
    "Miami": (25.76, -80.19),
    "New Orleans": (29.95, -90.07),
    "San Diego": (32.72, -117.16),
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
parser.add_argument("--indexes", nargs="+", help="by default all")
parser.add_argument("--output", type=Path, default=Path("output/us"), metavar="DIR")
options = parser.parse_args()
try:
    ds = xr_mstp.open_indexes(options.folders)
    fit = ds.mstp.fit(options.indexes, regions=xr_mstp.karl_koss(), seed=1)
except (OSError, ValueError) as error:
    parser.error(str(error))
print(fit)

out, states = options.output, xr_mstp.us_states()
out.mkdir(parents=True, exist_ok=True)
cities = pd.DataFrame(CITIES, index=["lat", "lon"]).T
fit.zone_trend(interval=0.9).to_dataframe().to_csv(out / "regions.csv")
fit.zone_trend(states, interval=0.9).to_dataframe().to_csv(out / "states.csv")
fit.at(cities["lat"], cities["lon"], interval=0.9).to_dataframe().to_csv(out / "cities.csv")
fit.summary(flat=True, interval=0.9).to_netcdf(out / "trends.nc")
(out / "methods.txt").write_text(fit.describe(), encoding="utf-8")

fit.plot.zones().savefig(out / "regions.png", dpi=300)
fit.plot.trend(fdr=0.1).savefig(out / "trends.png", dpi=300)
fit.plot.zone_series("NE", interval=0.9).savefig(out / "northeast.png", dpi=300)
fit.plot.zone_series(states["TX"], interval=0.9).savefig(out / "texas.png", dpi=300)
fit.plot.series(*CITIES["Miami"], interval=0.9).savefig(out / "miami.png", dpi=300)
print(f"Wrote the figures, tables and methods to {out}")
