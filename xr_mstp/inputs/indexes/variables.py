"""Tell indexes from the variables beside them."""

import re
from collections.abc import Sequence

import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.inputs.axes.grid import Grid
from xr_mstp.inputs.axes.years import TIME_NAME

REFERENCE_ATTRS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")

_SIDE_NAME = re.compile(
    r"day_of_.*|.*_(bnds|bounds|flags?|qc)|(.*_|land|ls|sea)?mask|crs"
    r"|(n|num|number_of)_?(obs|observations|stations|stns|gauges|missing)(_.*)?"
    # CDO writes a count of spells beside each index of their length.
    r"|number_of_\w+_periods_with_.*|(heat|cold)_waves_per_time_period"
    r"|\w+_spell_periods_per_time_period",
    re.IGNORECASE,
)
_SIDE_STANDARD_NAME = re.compile(r"(.* )?(number_of_observations|\w+_flag)|.* standard_error")
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)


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
    if len(ds.data_vars) == 1:  # there is nothing that it could lie beside
        names = usable
    if not names:
        found = {name: variable.dims for name, variable in ds.data_vars.variables.items()}
        raise ValueError(
            f"No index was found: an index is a numeric variable over {dims}, and the variables "
            f"are {found}. Give one these dimensions, or if it has them, name it with indexes=."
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
    if not (timed and large):
        return False
    return variable.dtype.kind in "iufm" or (variable.dtype.kind in "OUT" and _is_numbers(variable))


def _is_numbers(variable: xr.Variable) -> bool:
    """Tell numbers that were read as text from a table's names and codes."""
    if variable.chunks is not None:
        return True
    distinct = {str(value) for value in variable.values.flat} - {"nan", "None"}
    numbers = sum(bool(re.fullmatch(r"\s*[-+]?\d*[.,]?\d+\s*", text)) for text in distinct)
    timed = [dim for dim in variable.dims if TIME_NAME.fullmatch(str(dim))]
    places = variable.size // variable.sizes[timed[0]] if timed else 0
    return 2 * numbers > len(distinct) and len(distinct) != places


def _side_variables(ds: xr.Dataset) -> set[str]:
    """Name the variables that only describe others: bounds, masks, flags and the like."""
    names = set()
    for name, variable in ds.variables.items():
        described = _SIDE_STANDARD_NAME.fullmatch(str(variable.attrs.get("standard_name")))
        if _SIDE_NAME.fullmatch(str(name)) or described or "flag_meanings" in variable.attrs:
            names.add(str(name))
        for key in REFERENCE_ATTRS:
            names.update(str(variable.attrs.get(key, variable.encoding.get(key, ""))).split())
    return names
