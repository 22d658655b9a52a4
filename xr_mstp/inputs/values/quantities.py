"""Read values that carry their units as a pint Quantity, without needing pint."""

import re
from typing import Any, TypeVar

import xarray as xr

DIFFERENCE = "temperature: difference"

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def dequantified(data: Labelled) -> Labelled:
    """Move the units of each Quantity among the variables and coordinates to its attributes."""
    if isinstance(data, xr.DataArray):
        plain = dequantified(data.to_dataset(name="mstp_values"))["mstp_values"]
        return plain.rename(data.name)
    found = {k: _plain(v) for k, v in data.variables.items() if _quantity(v) is not None}
    coords = {name: found.pop(name) for name in data.coords if name in found}
    return data.assign_coords(coords).assign(found) if found or coords else data


def in_units(value: Any, units: str) -> Any:
    """Convert a Quantity, or a DataArray of one, to plain numbers in `units`; pass on all else."""
    labelled = isinstance(value, xr.DataArray)
    quantity = _quantity(value.variable) if labelled else value
    if not hasattr(quantity, "m_as"):
        return value
    try:
        # pint's own registry wants mm*day**-1 for CF's mm day-1.
        numbers = quantity.m_as(re.sub(r"(?<=[A-Za-z])(-?\d)", r"**\1", units))
    except (TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"A value in {quantity.units} cannot be converted to its index's units, {units!r}. "
            "Give plain numbers in those."
        ) from error
    return value.copy(data=numbers) if labelled else numbers * 1.0


def _quantity(variable: xr.Variable) -> Any:
    return variable._data if hasattr(variable._data, "m_as") else None  # `data` would read a file


def _plain(variable: xr.Variable) -> xr.Variable:
    quantity = _quantity(variable)
    units = f"{quantity.units:~C}"
    attrs = {"units_metadata": DIFFERENCE} if "Δ" in units else {}
    # To UDUNITS, "a" is not a year but 100 m².
    attrs["units"] = re.sub(r"\ba\b", "yr", re.sub("Δ?°", "deg", units)) or "1"
    return xr.Variable(variable.dims, quantity.magnitude, variable.attrs | attrs, variable.encoding)
