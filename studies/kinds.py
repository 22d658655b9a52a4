"""The kind that each yearly indicator of xclim is taken for: `python -m studies.kinds`.

Every indicator of xclim 1 that runs with its defaults is computed from synthetic daily weather.
"""

import warnings
from collections import defaultdict

import numpy as np
import xarray as xr
import xclim
from xclim.core.calendar import percentile_doy
from xclim.core.indicator import registry

from xr_mstp.inputs.indexes import kind_of
from xr_mstp.inputs.values.cleaning import Declared


def weather(years=6):
    time = xr.date_range("1981", f"{1980 + years}-12-31")
    rng, season = np.random.default_rng(0), -np.cos(2 * np.pi * time.dayofyear.values / 365)
    tas = 281 + 15 * season + 4 * rng.normal(size=time.size)
    pr = rng.gamma(0.4, 9, time.size) / 86400
    snow, wind = (279 - tas).clip(0) * (season < 0), rng.gamma(4, 1.2, time.size)
    fields = {
        "tas": (tas, "K", "air_temperature"),
        "tasmax": (tas + rng.uniform(2, 8, time.size), "K", "air_temperature"),
        "tasmin": (tas - rng.uniform(2, 8, time.size), "K", "air_temperature"),
        "pr": (pr, "kg m-2 s-1", "precipitation_flux"),
        "prc": (pr / 3, "kg m-2 s-1", "convective_precipitation_flux"),
        "prsn": (pr * (tas < 273), "kg m-2 s-1", "snowfall_flux"),
        "evspsbl": ((1 + season) / 86400, "kg m-2 s-1", "water_evapotranspiration_flux"),
        "evspsblpot": ((2 + season) / 86400, "kg m-2 s-1", "water_potential_evaporation_flux"),
        "snd": (snow / 30, "m", "surface_snow_thickness"),
        "snw": (10 * snow, "kg m-2", "surface_snow_amount"),
        "sfcWind": (wind, "m s-1", "wind_speed"),
        "sfcWindmax": (2 * wind, "m s-1", "wind_speed"),
        "hurs": (rng.uniform(30, 100, time.size), "%", "relative_humidity"),
        "psl": (rng.normal(101_000, 900, time.size), "Pa", "air_pressure_at_sea_level"),
        "sund": (rng.uniform(0, 40_000, time.size), "s", "duration_of_sunshine"),
        "q": (rng.gamma(3, 20, time.size), "m3 s-1", "water_volume_transport_in_river_channel"),
    }
    ds = xr.Dataset(
        {k: ("time", v, {"units": u, "standard_name": s}) for k, (v, u, s) in fields.items()},
        {"time": time, "lat": ((), 45.0, {"units": "degrees_north", "standard_name": "latitude"})},
    )
    for name, method in (("tas", "mean"), ("tasmax", "maximum"), ("tasmin", "minimum")):
        ds[name].attrs["cell_methods"] = f"time: {method}"
    for name in ("tas", "tasmax", "tasmin", "pr"):
        ds[f"{name}_per"] = percentile_doy(ds[name], per=75).squeeze("percentiles")
    return ds.assign(discharge=ds.q)


def indicators():
    """Each yearly output by name, and the names of the indicators that did not run."""
    ds, found, failed = weather(), {}, []
    for name, indicator in registry.items():
        if not hasattr(indicator, "missing"):  # it keeps the time step of its input
            continue
        free = indicator.parameters.get("freq")
        options = {"freq": "YS"} if free and not str(free.default).startswith("Y") else {}
        wanted = {"threshold": "10 degC"} if name.startswith("cf.") else {}
        options |= {k: v for k, v in wanted.items() if k in indicator.parameters}
        try:
            outputs = indicator(ds=ds, **options)
        except Exception:  # it needs an input or a parameter that is not here
            failed.append(name)
            continue
        for each in outputs.values():
            if 4 < each.sizes.get("time", 0) < 9:
                found[f"{name}/{each.name}"] = each
    return found, failed


def report(found, failed):
    table, refuted = defaultdict(list), []
    for name, each in found.items():
        keys = ("units", "standard_name", "long_name", "cell_methods", "units_metadata")
        kind = kind_of(str(each.name), *(str(each.attrs.get(key, "")) for key in keys))
        if Declared.of(str(each.name), each.variable, "standard").year_length:
            kind = kind.dated(365)
        table[kind[:3]].append(f"{each.name} [{each.units}]" + " (minimum)" * kind.minimum)
        refuted += [name] * (kind.given(each.values)[:3] != kind[:3])
    for kind, names in table.items():
        print(kind, len(names), ", ".join(sorted(set(names))), end="\n\n")
    print(f"xclim {xclim.__version__}: {len(found)} outputs. Their data correct: {refuted}")
    print(f"Did not run: {failed}")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        report(*indicators())
