"""The figures, table and methods of a paper on trends in the IPCC's regions of the world.

    python examples/world_trends.py FOLDER [--indexes PRCPTOT FD ...] [--output DIR]

FOLDER holds one netCDF file for each index, as GHCNDEX does.
"""

import argparse
from pathlib import Path

import xr_mstp

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
parser.add_argument("--indexes", nargs="+", help="by default all")
parser.add_argument("--output", type=Path, default=Path("output/world"), metavar="DIR")
options = parser.parse_args()
try:
    fit = xr_mstp.open_indexes(options.folders).mstp.fit(options.indexes, regions="ar6", seed=1)
except (OSError, ValueError) as error:
    parser.error(str(error))
print(fit)

out, trends = options.output, fit.zone_trend(interval=0.9)
out.mkdir(parents=True, exist_ok=True)
fit.save(out / "fit.nc")  # the world takes minutes; xr_mstp.load brings it back
trends.to_dataframe().to_csv(out / "regions.csv")
fit.zone_series(interval=0.9).to_netcdf(out / "series.nc")
fit.summary(flat=True, interval=0.9).to_netcdf(out / "trends.nc")
(out / "methods.txt").write_text(fit.describe(), encoding="utf-8")

fit.plot.zones().savefig(out / "regions.png", dpi=300)
fit.plot.trend(fdr=0.1).savefig(out / "trends.png", dpi=300)
for zone in trends["n_cells"].to_pandas().nlargest(2).index:
    fit.plot.zone_series(zone, interval=0.9).savefig(out / f"series_{zone}.png", dpi=300)
print(f"Wrote the figures, table and methods to {out}")
