"""Turn a variable's stored values into numbers, by what its attributes declare."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

PACKING_ATTRS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype")
RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
UNLIMITED = (-np.inf, np.inf)
MASKED = "mstp_masked"  # in the encoding: the fill values that `open_indexes` has made gaps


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
        return cls(tuple(sorted(set(fills))), *_scaling(attrs))


def unpack(stored: np.ndarray, packing: Packing, dtype: Any = np.float64) -> np.ndarray:
    """Turn stored values into a new array of floats with NaN gaps; durations become days."""
    if stored.dtype.kind == "m":
        stored = stored / np.timedelta64(1, "D")
    if stored.dtype.kind == "f":
        # R writes its NA as a signalling NaN, at which any arithmetic would warn.
        stored = np.where(np.isnan(stored), np.nan, stored)
        gaps = is_among(stored, packing.fills)
    else:
        gaps = np.isin(stored, [*packing.fills, float(np.iinfo(np.int64).min)])  # that is NaT
        if packing.unsigned:
            stored = stored.astype(f"u{stored.itemsize}")
    values = stored.astype(dtype)
    if (packing.scale, packing.offset) != (1, 0):
        values = values * packing.scale + packing.offset
    values[gaps] = np.nan
    return values


def declared_fills(variable: xr.Variable) -> tuple[float, ...]:
    """Give the unpacked values that are read as gaps, or that xarray has masked already.

    Packing with an offset spreads the data over the stored type, and spares a number for gaps.
    """
    scale, offset, _ = _scaling(variable.encoding | variable.attrs)
    fills = () if offset else _fills(variable.attrs) + _fills(variable.encoding)
    earlier = _numbers(variable.encoding.get(MASKED))
    return tuple(sorted({*(fill * scale for fill in fills), *earlier}))


def true_values(variable: xr.Variable) -> tuple[float, ...]:
    """Give the numbers that the user has vouched for, with the attribute `true_values`."""
    return tuple(_numbers(variable.attrs.get("true_values")))


def is_among(values: np.ndarray, numbers: Sequence[float]) -> np.ndarray:
    """Compare in float32, because a number is often declared in another precision than the data."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(numbers).astype(np.float32))


def valid_range(variable: xr.Variable) -> tuple[float, float]:
    """Give the declared limits of the unpacked values, infinite where there is none."""
    declared = variable.encoding | variable.attrs
    scale, offset, unsigned = _scaling(declared)
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    limits = list(UNLIMITED)
    for key, ends in zip(RANGE_ATTRS, ((0, 1), (0,), (1,)), strict=True):
        numbers = _numbers(declared.get(key, []))
        if len(numbers) != len(ends):
            continue
        # CF has the limits in the stored type. Floats on packed integers are unpacked already.
        floats = np.asarray(declared[key]).dtype.kind == "f"
        for end, number in zip(ends, numbers, strict=True):
            if floats and stored.kind in "iu":
                limits[end] = number
            else:
                number += 256**stored.itemsize if unsigned and number < 0 else 0
                limits[end if scale > 0 else 1 - end] = number * scale + offset
    return min(limits), max(limits)


def _scaling(attrs: dict) -> tuple[float, float, bool]:
    return (
        float(np.ravel(attrs.get("scale_factor", 1))[0]),
        float(np.ravel(attrs.get("add_offset", 0))[0]),
        str(attrs.get("_Unsigned")).lower() == "true",
    )


def _fills(attrs: dict) -> list[float]:
    return [fill for key in ("_FillValue", "missing_value") for fill in _numbers(attrs.get(key))]


def _numbers(attribute: Any) -> list[float]:
    if isinstance(attribute, str):
        attribute = re.split(r"[\s,]+", attribute)
    numbers = []
    for value in np.ravel(attribute):
        with contextlib.suppress(TypeError, ValueError):  # None, or text such as "NA"
            numbers.append(float(value))
    return [number for number in numbers if not np.isnan(number)]
