"""Levels against known margins, on synthetic data: `python -m tests.studies.known_margins`.

A Gaussian field with a Matérn correlation is given GEV margins that scale with a synthetic warming,
or normal ones that shift with it.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xr_mstp  # noqa: F401
from xr_mstp.model.distance import coordinates
from xr_mstp.model.noise import simulation

YEARS, BETWEEN = np.arange(1961, 2021), (0.0, 1.2)
GRID = xr.Dataset(coords={"lat": 30.0 + np.arange(4), "lon": np.arange(5.0)})
MARGINS = ("gev", "normal")


def distribution(name, warming):
    """The true distribution over (..., lat, lon). Cells differ in both mean and spread."""
    warming, east = np.asarray(warming)[..., None, None], GRID.lon.values
    north = GRID.lat.values[:, None] - 30
    if name == "gev":
        size = (40 + 4 * east) * (1 + 0.1 * warming)
        return stats.genextreme(-0.12, size, (0.28 + 0.01 * north) * size)
    return stats.norm(30 - north + (1.2 + 0.1 * east) * warming, 1.2 + 0.1 * north)


def draw(name, seed):
    """One synthetic Dataset, and its covariate."""
    rng, (lat, lon) = np.random.default_rng(seed), xr.broadcast(GRID.lat, GRID.lon)
    root = simulation.spatial_root(
        coordinates(lat.values.ravel(), lon.values.ravel(), "km"), 150, 1, 0.9
    )
    field = (rng.standard_normal((YEARS.size, lat.size)) @ root.T).reshape(-1, *lat.shape)
    warming = 1.2 * ((YEARS - YEARS[0]) / np.ptp(YEARS)) ** 1.5
    values = distribution(name, warming).ppf(stats.norm.cdf(field))
    attrs = {"units": "mm" if name == "gev" else "degC"}
    ds = GRID.assign(x=(("year", "lat", "lon"), values, attrs)).assign_coords(year=YEARS)
    covariate = xr.DataArray(warming, {"year": YEARS}, name="warming", attrs={"units": "K"})
    return ds.assign_attrs(synthetic="true"), covariate


def covered(name, seed, curve="line"):
    """The share of one replicate's cells in which each interval holds the truth."""
    ds, warming = draw(name, seed)
    options = {"chains": 1, "draws": 400, "warmup": 60, "seed": seed}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = ds.mstp.fit(regions="all", covariate=warming, curve=curve, **options)
    (before, after), row = (distribution(name, each) for each in BETWEEN), {}

    def share(lower, upper, truth):
        lower, upper = (each.transpose(..., "lat", "lon").values for each in (lower, upper))
        return np.mean((lower <= truth) & (truth <= upper))

    levels, lows = (fit.return_level([10, 100], at=[0.5, 1.2], tail=t) for t in ("upper", "lower"))
    changes = fit.level_change([10, 100], between=BETWEEN)
    for period in (10, 100):
        for at, when in ((0.5, "middle"), (1.2, "end")):
            found, truth = levels.sel(period=period, at=at), distribution(name, at).isf(1 / period)
            row[f"{period}-year level, {when}"] = share(found.lower, found.upper, truth)
        found = lows.sel(period=period, at=1.2)
        row[f"{period}-year low, end"] = share(found.lower, found.upper, after.ppf(1 / period))
        found, level = changes.sel(period=period), after.isf(1 / period)
        row[f"{period}-year change"] = share(
            found.lower, found.upper, level - before.isf(1 / period)
        )
        level = before.isf(1 / period)
        found = fit.probability_change({"x": ds.x[0].copy(data=level)}, between=BETWEEN)
        row[f"{period}-year ratio"] = share(
            found.ratio_lower, found.ratio_upper, after.sf(level) * period
        )
    return row


def run(name, replicates, curve="line"):
    return pd.DataFrame([covered(name, seed, curve) for seed in range(replicates)])


if __name__ == "__main__":
    tables = {(n, c): run(n, 100, c) for n in MARGINS for c in ("line", "spline")}
    print("Synthetic data: coverage of 95% intervals, %")
    print((100 * pd.DataFrame({key: table.mean() for key, table in tables.items()})).round(1))
    print(
        f"Standard errors: at most {100 * max(table.sem().max() for table in tables.values()):.1f}"
    )
