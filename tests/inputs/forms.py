"""Ways in which people hold the same data: each turns the clean Dataset into one."""

import numpy as np
import xarray as xr

from tests.inputs.datasets import YEARS, curvilinear, dates, with_longitudes_from


def timed(values, **attrs):
    return lambda ds: ds.assign_coords(time=("time", values, attrs))


def repeated_column(ds):
    ds = with_longitudes_from(ds, 0)
    return xr.concat([ds, ds.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")


def swapped_units(ds):
    ds = ds.rename(lat="latitude", lon="longitude")
    ds.latitude.attrs["units"], ds.longitude.attrs["units"] = "degrees_east", "degrees_north"
    return ds


def cf_attributes_only(ds):
    ds = ds.rename(lat="j", lon="i", time="step")
    ds.j.attrs["units"], ds.i.attrs["standard_name"] = "degrees_north", "longitude"
    return ds


def rotated(ds):
    ds = curvilinear(ds).rename(y="rlat", x="rlon")
    return ds.assign_coords(
        rlat=("rlat", np.arange(10.0), {"standard_name": "grid_latitude", "axis": "Y"}),
        rlon=("rlon", np.arange(18.0), {"standard_name": "grid_longitude", "axis": "X"}),
    )


def radians(ds):
    return ds.assign_coords(
        {k: np.deg2rad(ds[k]).assign_attrs(units="radian") for k in ("lat", "lon")}
    )


def timedelta(ds):
    return ds.assign(wet=(ds.wet.dims, ds.wet.values * np.timedelta64(86_400, "s")))


def integers(ds):
    return ds.assign(wet=ds.wet.fillna(-1).astype("int16").assign_attrs(_FillValue=np.int16(-1)))


def packed(ds):
    stored = ((ds.rain - 100) * 4).fillna(-32767).astype("int16")
    attrs = {"scale_factor": 0.25, "add_offset": 100.0, "_FillValue": np.int16(-32767)}
    return ds.assign(rain=stored.assign_attrs(attrs))


def unmasked_fill(ds):
    ds["rain"] = ds.rain.fillna(-99.9).astype("float32")
    ds.rain.encoding["missing_value"] = -99.9
    return ds


def side_variables(ds):
    ds = ds.assign(
        lat_bnds=(("lat", "nv"), ds.lat.values[:, None] + [-5, 5]),
        time_bnds=(("time", "nv"), np.stack([ds.time, dates(years=YEARS + 1)], axis=1)),
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"}),
        land=ds.rain.isel(time=0, drop=True) * 0,
        day_of_rain=ds.rain * 2,
    ).assign_coords(height=2.0)
    ds.lat.attrs["bounds"], ds.time.attrs["bounds"] = "lat_bnds", "time_bnds"
    ds.time.encoding["units"] = "days since 1950-01-01"
    ds.rain.attrs["grid_mapping"] = "crs"
    return ds


def stamped_at_the_end(ds):
    ds = side_variables(ds)
    return ds.assign_coords(time=ds.time.copy(data=ds.time_bnds.values[:, 1]))


STEPS = YEARS - YEARS[0]
FORMS = {
    "clean": lambda ds: ds,
    "0 to 360": lambda ds: with_longitudes_from(ds, 0),
    "-300 to 60": lambda ds: with_longitudes_from(ds, -300),
    "unsorted longitudes": lambda ds: ds.assign_coords(lon=ds.lon % 360),
    "repeated column": repeated_column,
    "descending": lambda ds: ds.isel(lat=slice(None, None, -1), time=slice(None, None, -1)),
    "transposed": lambda ds: ds.transpose("lon", "time", "lat"),
    "one index transposed": lambda ds: ds.assign(wet=ds.wet.T),
    "cut-out": lambda ds: ds.sel(lat=slice(-35, 45), lon=[-180, -160, -20, 0, 20, 160]),
    "capitals": lambda ds: ds.rename(lat="LAT", lon="LON", time="TIME"),
    "swapped units": swapped_units,
    "CF attributes only": cf_attributes_only,
    "radians": radians,
    "curvilinear": curvilinear,
    "coordinates as variables": lambda ds: curvilinear(ds).reset_coords(),
    "coordinates repeated in time": lambda ds: (
        curvilinear(ds).reset_coords().broadcast_like(ds.time)
    ),
    "rotated": rotated,
    "float32": lambda ds: ds.assign_coords(lat=ds.lat.astype("f4"), lon=ds.lon.astype("f4")),
    "noise": lambda ds: ds.assign_coords(lat=ds.lat + 3e-6, lon=ds.lon - 1e-9),
    "July": timed(dates(month=7)),
    "noleap": timed(dates("noleap")),
    "360_day": timed(dates("360_day", month=12)),
    "whole years": timed(YEARS, units="years"),
    "decimal years": timed(YEARS + 0.5),
    "years as text": timed(YEARS.astype(str)),
    "groupby": lambda ds: ds.groupby("time.year").max(keep_attrs=True),
    "YYYYMMDD": timed(YEARS * 1e4 + 101, units="day as %Y%m%d.%f"),
    "bare YYYYMMDD": timed(YEARS * 10_000 + 1231),
    "years since": timed(STEPS, units="years since 1981-07-01"),
    "months since": timed(STEPS * 12 + 6, units="months since 1980-7-1"),
    "days since": timed(STEPS * 360 + 359, units="days since 1981-01-01", calendar="360_day"),
    "stamped at the end": stamped_at_the_end,
    "timedelta": timedelta,
    "integers": integers,
    "packed": packed,
    "unmasked fill": unmasked_fill,
    "side variables": side_variables,
    "length 1": lambda ds: ds.assign(rain=ds.rain.expand_dims(percentiles=[95])),
    "chunked by year": lambda ds: ds.chunk(time=1),
    "one index chunked": lambda ds: ds.assign(wet=ds.wet.chunk(lat=3, lon=7)),
}
