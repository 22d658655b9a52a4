"""Compute ten precipitation indexes with xclim and fit them as they come.

    python examples/from_xclim.py

The daily rain is synthetic: its wet days grow 5% wetter each decade.
"""

import numpy as np
import xarray as xr
import xclim
from xclim.core.calendar import percentile_doy

import xr_mstp  # noqa: F401  (registers ds.mstp)


def synthetic_rain(years: int = 40, seed: int = 0) -> xr.DataArray:
    """Draw daily rain, partly shared between cells, on a small grid over Texas and Oklahoma."""
    rng = np.random.default_rng(seed)
    time = xr.date_range("1981-01-01", periods=365 * years, calendar="noleap", use_cftime=True)
    coords = {"time": time, "lat": [31.0, 33.0, 35.0], "lon": [260.0, 262.0, 264.0]}
    shared, own = (time.size, 1, 1), (time.size, 3, 3)
    wet = rng.normal(size=shared) + rng.normal(size=own) > 0.6
    amount = rng.gamma(0.4, 10, shared) + rng.gamma(0.4, 10, own)
    growth = 1 + 0.05 * np.arange(time.size).reshape(shared) / 3650
    attrs = {"units": "mm d-1", "standard_name": "lwe_precipitation_rate"}
    return xr.DataArray(wet * amount * growth, coords, name="pr", attrs=attrs)


def annual_indexes(pr: xr.DataArray) -> xr.Dataset:
    """Compute ten annual indexes, leaving xclim's units, stamps and dimensions as they are."""
    atmos = xclim.atmos
    base = pr.isel(time=slice(365 * 20))
    very_wet = percentile_doy(base.where(base >= 1), window=5, per=95)
    with xclim.set_options(as_dataset=False, cf_compliance="log", data_validation="log"):
        indexes = {
            "rx1day": atmos.max_1day_precipitation_amount(pr, freq="YS"),
            "rx5day": atmos.max_n_day_precipitation_amount(pr, window=5, freq="YS"),
            "prcptot": atmos.wet_precip_accumulation(pr, freq="YS"),
            "sdii": atmos.daily_pr_intensity(pr, freq="YS"),
            "cdd": atmos.dry_spell_max_length(pr, window=1, freq="YS"),
            "cwd": atmos.wet_spell_max_length(pr, window=1, freq="YS"),
            "r10mm": atmos.wetdays(pr, thresh="10 mm/d", freq="YS"),
            "r20mm": atmos.wetdays(pr, thresh="20 mm/d", freq="YS"),
            "r95p": atmos.days_over_precip_doy_thresh(pr, very_wet, freq="YS"),
            "r95ptot": atmos.fraction_over_precip_doy_thresh(pr, very_wet, freq="YS"),
        }
    return xr.Dataset(indexes, attrs={"synthetic": "xclim's indexes of random daily rain"})


def main() -> xr.Dataset:
    """Fit the indexes, print each one's mean trend, and return the summary."""
    ds = annual_indexes(synthetic_rain())
    # These cells are equally alike at any distance, which leaves the Matérn slow to settle.
    fit = ds.mstp.fit(draws=3000, warmup=600, seed=1)
    print("Mean trend over the cells, from synthetic rain:")
    for trend in fit.trend().mean(["lat", "lon"]):
        print(f"{trend['index'].item():>8} {trend.item():8.3f} {trend['units'].item()}")
    return fit.summary()


if __name__ == "__main__":
    main()
