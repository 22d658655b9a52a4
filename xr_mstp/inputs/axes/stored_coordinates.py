"""Store coordinates so that they come back exactly from netCDF and zarr.

Both formats would decode, convert or refuse some of them: undecoded times, cftime, text.
So numbers are stored under neutral names without attributes, and all else as JSON.
"""

from typing import Any

import cftime
import numpy as np
import xarray as xr

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def store_coordinates(
    coords: xr.Dataset, stem: str = "coordinate"
) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """Split a Dataset of coordinates into plain numeric variables and a JSON-ready record."""
    levels = {
        dim: list(index.names)
        for dim in coords.dims
        if dim in coords.xindexes and (index := coords[dim].to_index()).nlevels > 1
    }
    arrays, entries = {}, []
    for number, (name, variable) in enumerate(coords.reset_index(list(levels)).variables.items()):
        zone = getattr(variable.dtype, "tz", None)
        stamps = variable.to_index().tz_convert(None) if zone else variable
        values = np.asarray(stamps.values)
        entry = {
            "name": name,
            "dims": variable.dims,
            "shape": values.shape,
            "attrs": {key: _to_json(value) for key, value in variable.attrs.items()},
        }
        if zone:
            entry["time_zone"] = str(zone)
        if values.dtype.kind == "f":
            entry["variable"] = key = f"{stem}_{number}"
            arrays[key] = xr.Variable(f"{key}_size", values.ravel())
        else:
            entry["values"] = _to_json(values.ravel())
        entries.append(entry)
    return arrays, {"entries": entries, "levels": levels}


def restore_coordinates(ds: xr.Dataset, record: dict[str, Any]) -> xr.Dataset:
    """Undo `store_coordinates`."""
    variables = {}
    for entry in record["entries"]:
        stored = "variable" in entry
        values = ds[entry["variable"]].values if stored else _from_json(entry["values"])
        attrs = {key: _from_json(value) for key, value in entry["attrs"].items()}
        variable = xr.Variable(entry["dims"], values.reshape(entry["shape"]), attrs)
        if "time_zone" in entry:
            stamps = variable.to_index().tz_localize("UTC").tz_convert(entry["time_zone"])
            variable = xr.Variable(entry["dims"], stamps, attrs)
        variables[entry["name"]] = variable
    return xr.Dataset(coords=variables).set_index(record["levels"])


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype.kind == "T":  # NumPy's variable-width text has no name to restore it by
            array = array.astype(object)
        plain = array.astype(np.int64) if array.dtype.kind in "mM" else array
        return {"dtype": array.dtype.str, "items": _to_json(plain.tolist())}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, cftime.datetime):
        fields = [getattr(value, field) for field in _DATE_FIELDS]
        return {"date": fields, "calendar": value.calendar, "year_zero": value.has_year_zero}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    return value if isinstance(value, str | int | float | None) else str(value)


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "bytes" in value:
        return bytes.fromhex(value["bytes"])
    if "date" in value:
        # xarray wants the calendar's own subclass, which only decoding gives.
        date: Any = type(cftime.num2date(0, "days since 2000-01-01", value["calendar"]))
        return date(*value["date"], has_year_zero=value["year_zero"])
    dtype, items = np.dtype(value["dtype"]), _from_json(value["items"])
    return np.array(items, np.int64 if dtype.kind in "mM" else dtype).astype(dtype)[()]
