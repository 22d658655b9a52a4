"""Tell indexes from the variables beside them, and turn their stored values into numbers."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.inputs.grid import Grid
from xr_mstp.inputs.names import pick
from xr_mstp.inputs.years import TIME_NAME

PACKING_ATTRS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype")
REFERENCE_ATTRS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")

_SIDE_NAME = re.compile(r"day_of_.*|.*_(bnds|bounds)|(.*_|land|ls|sea)?mask|crs", re.IGNORECASE)
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)


class Packing(NamedTuple):
    """What remains to be undone in a variable's values."""

    fills: tuple[float, ...]
    scale: float
    offset: float
    unsigned: bool

    @classmethod
    def of(cls, variable: xr.Variable) -> "Packing":
        """Read it from the attributes, and from the encoding in case masking has failed."""
        attrs, encoding = variable.attrs, variable.encoding
        fills = _fills(attrs)
        if "scale_factor" not in encoding and "add_offset" not in encoding:
            fills += [fill for fill in _fills(encoding) if fill != 0]
        return cls(
            tuple(sorted(set(fills))),
            float(np.ravel(attrs.get("scale_factor", 1))[0]),
            float(np.ravel(attrs.get("add_offset", 0))[0]),
            str(attrs.get("_Unsigned")).lower() == "true",
        )


def unpack(stored: np.ndarray, packing: Packing, dtype: Any = np.float64) -> np.ndarray:
    """Turn stored values into a new array of floats with NaN gaps; durations become days."""
    if stored.dtype.kind == "m":
        stored = stored / np.timedelta64(1, "D")
    if stored.dtype.kind == "f":
        # In float32, because a fill is often declared in another precision than the data.
        with np.errstate(over="ignore"):
            gaps = np.isin(stored.astype(np.float32), np.array(packing.fills).astype(np.float32))
    else:
        gaps = np.isin(stored, [*packing.fills, float(np.iinfo(np.int64).min)])  # that is NaT
        if packing.unsigned:
            stored = stored.astype(f"u{stored.itemsize}")
    values = stored.astype(dtype)
    if (packing.scale, packing.offset) != (1, 0):
        values = values * packing.scale + packing.offset
    values[gaps] = np.nan
    return values


def units_of(variable: xr.Variable) -> str:
    """Give the units of the unpacked values, or "" if the variable states none."""
    return "days" if variable.dtype.kind == "m" else str(variable.attrs.get("units", "")).strip()


def find_indexes(
    ds: xr.Dataset, grid: Grid, time_dim: str, wanted: str | Sequence[str] | None = None
) -> list[str]:
    """Name the index variables: those `wanted`, or all that vary over time and the grid."""
    dims = (time_dim, *(dim for dim, size in grid.sizes.items() if size > 1))
    usable = [
        str(name)
        for name, variable in ds.data_vars.variables.items()
        if set(dims) <= set(variable.dims) and variable.dtype.kind in "iufm"
        if name not in (grid.lat_name, grid.lon_name)
    ]
    if wanted is not None and usable:
        return pick(wanted, usable, f"index over {dims} named")
    beside = _side_variables(ds) | {grid.lat_name, grid.lon_name}
    annual = any(name.lower() == "ann" for name in usable)
    names = [n for n in usable if n not in beside and not (annual and _MONTH.fullmatch(n))]
    if not names:
        found = {name: variable.dims for name, variable in ds.data_vars.variables.items()}
        raise ValueError(
            f"No index was found: an index is a numeric variable over {dims}, and the variables "
            f"are {found}. If one of them is an index, name it with indexes=."
        )
    for name, variable in ds.data_vars.variables.items():
        if name not in usable and name not in beside and _resembles_index(variable, dims):
            raise ValueError(
                f"{name!r} holds {variable.dtype} over {variable.dims}, unlike the indexes, "
                f"which are numbers over {dims}. Make it like them, drop it, or choose the "
                "others with indexes=."
            )
    return names


def _resembles_index(variable: xr.Variable, dims: tuple[str, ...]) -> bool:
    """Tell whether passing over a variable could lose an index on other axes."""
    timed = any(dim == dims[0] or TIME_NAME.fullmatch(str(dim)) for dim in variable.dims)
    large = sum(size > 2 for size in variable.shape) >= max(len(dims), 2)
    return timed and large and variable.dtype.kind in "iufmO"


def _fills(attrs: dict) -> list[float]:
    fills = []
    for key in ("_FillValue", "missing_value"):
        for value in np.ravel(attrs.get(key, [])):
            with contextlib.suppress(TypeError, ValueError):  # None, or text such as "NA"
                fills.append(float(value))
    return [fill for fill in fills if not np.isnan(fill)]


def _side_variables(ds: xr.Dataset) -> set[str]:
    """Name the variables that only describe others: bounds, masks, flags and the like."""
    names = set()
    for name, variable in ds.variables.items():
        if _SIDE_NAME.fullmatch(str(name)) or "flag_meanings" in variable.attrs:
            names.add(str(name))
        for key in REFERENCE_ATTRS:
            names.update(str(variable.attrs.get(key, variable.encoding.get(key, ""))).split())
    return names
