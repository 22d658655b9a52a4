"""What all labelled results share: the way back to the grid, units, credit and history."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.exceptions import notify
from xr_mstp.inputs.axes.layout import Layout, named_coords, with_mapping
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.inputs.units import for_machines, is_percent
from xr_mstp.inputs.values.decoding import DIFFERENCE
from xr_mstp.inputs.values.measures import measure
from xr_mstp.inputs.values.supplied import Target, read_supplied
from xr_mstp.model.distance import coordinates, default_distances
from xr_mstp.version import __version__

# The names of results that are a difference between values of an index, or a rate.
_DIFFERENCES = re.compile(
    r"(own_)?(trend|change|effect|(step|lone|selected)_size|scale)(_sd|_lower|_upper)?"
)


def onto_points(by_zone: Sequence[np.ndarray], zoning: Zoning, fill: Any = np.nan) -> np.ndarray:
    """Join each zone's (..., cell) into (..., point), with `fill` outside the zones."""
    result = np.full((*by_zone[0].shape[:-1], zoning.source.size), fill, by_zone[0].dtype)
    for label, part in zip(zoning.labels, by_zone, strict=True):
        result[..., zoning.cells[label]] = part
    repeats = np.flatnonzero(zoning.source != np.arange(zoning.source.size))
    result[..., repeats] = result[..., zoning.source[repeats]]
    return result


def units_attrs(units: Iterable[str], indexes: Sequence[str] = ()) -> dict[str, str]:
    """A `units` attribute if all indexes agree, and otherwise a comment with those of each.

    Unlike the coordinate `units`, which xarray silently replaces when a variable is put into
    another result, the comment stays with its variable.
    """
    units = list(units)
    distinct = set(map(for_machines, units))
    if len(distinct) == 1:
        attrs = {"units": unit} if (unit := distinct.pop()) else {}
        if any(each.startswith("% of ") for each in units):
            attrs["comment"] = "A relative change, not one in percentage points."
        return attrs
    each = (f"{name}: {unit or 'none'}" for name, unit in zip(indexes, units, strict=False))
    listed = "; ".join(each) or "See the coordinate 'units'"
    return {"comment": f"Units differ between indexes. {listed}."}


def temperature_attrs(
    name: str, attrs: Mapping[str, Any], stated: Collection[str] = ()
) -> dict[str, str]:
    """CF's mark of whether a result in units of temperature is a difference (section 3.1.2).

    Without it, converting a change from °C to K adds 273.15. A result whose `name` is not that of
    a difference is of the kind that the input has `stated` for its indexes.
    """
    if not ((found := measure(str(attrs.get("units", "")))) and found.thermal):
        return {}
    kinds = {DIFFERENCE} if _DIFFERENCES.fullmatch(name) else set(stated)
    if not any(kinds):
        return {}
    return {"units_metadata": kinds.pop() if len(kinds) == 1 else "temperature: unknown"}


def points_attrs(
    name: str, attrs: Mapping[str, Any], units: Mapping[str, tuple[str, str]]
) -> dict[str, str]:
    """A comment that a difference between percentages is in points, which no `units` can say.

    `units` has each index's own, and those of the result `name`.
    """
    shares = [
        index
        for index, (own, found) in units.items()
        if is_percent(own) and found.startswith(own.strip()) and " of " not in found
    ]
    if not (shares and _DIFFERENCES.fullmatch(name)):
        return {}
    comment = f"For {', '.join(shares)}, the change is in percentage points."
    return {"comment": f"{attrs.get('comment', '')} {comment}".strip()}


def origin_attrs(layout: Layout) -> dict[str, str]:
    """The input's credit, and whether it is synthetic, which every result repeats."""
    return {key: layout.attrs[key] for key in ("credit", "synthetic") if key in layout.attrs}


def dataset(
    variables: Mapping[str, xr.DataArray],
    layout: Layout,
    title: str,
    units: Sequence[str] | None = None,
    how: str = "",
) -> xr.Dataset:
    """Gather results as CF, with each index's `units` and with `how` they came in the history."""
    line = f"xr_mstp {__version__}: {how or title}"
    history = "\n".join(filter(None, [line, layout.attrs.get("history")]))
    attrs = origin_attrs(layout) | {"title": title, "Conventions": "CF-1.11", "history": history}
    if clash := {dim for array in variables.values() for dim in array.dims} & set(variables):
        raise ValueError(
            f"This result has a variable {clash.pop()!r}, and the input has a dimension of that "
            "name. Rename the input's with ds.rename."
        )
    # A side coordinate of the input gives way to a result of its name.
    variables = {
        name: v.drop_vars(list(variables), errors="ignore") for name, v in variables.items()
    }
    own = dict(zip(layout.indexes, layout.units_metadata, strict=True))
    for name, array in variables.items():  # some have had their attributes written anew
        if "units_metadata" not in array.attrs:
            stated = [own[name]] if name in own else layout.units_metadata
            array.attrs = array.attrs | temperature_attrs(name, array.attrs, stated)
        if "grid_mapping" not in array.attrs and set(layout.grid_dims) <= set(array.dims):
            variables[name] = with_mapping(array, layout.grid)
    result = xr.Dataset(variables, attrs=attrs)
    return result if units is None else result.assign_coords(units_coordinate(units))


def units_coordinate(units: Sequence[str]) -> dict[str, Any]:
    """The coordinate `units` along `index`."""
    return named_coords("index", units=units)


def distance_coordinate(
    distance: ArrayLike | None, layout: Layout, zoning: Zoning, metric: str
) -> xr.Variable:
    """Check the distances that the user asked for; by default, multiples of the grid spacing."""
    if distance is None:
        places = [(layout.lat[cells], layout.lon[cells]) for cells in zoning.cells.values()]
        distance = default_distances([coordinates(*place, metric) for place in places])
    distances = np.atleast_1d(read_supplied(distance, "distance", Target(metric)))
    distances = distances.astype(float) if distances.dtype.kind in "iuf" else np.empty(0)
    valid = distances[np.isfinite(distances) & (distances >= 0)]
    if not distances.size or np.unique(valid).shape != distances.shape:
        raise ValueError(
            f"distance must be one or more distinct, finite numbers of 0 or more, not {distance!r}."
        )
    attrs = {"long_name": "distance between two cells", "units": metric}
    return xr.Variable("distance", distances, attrs)


def period_coordinate(period: ArrayLike) -> xr.Variable:
    """Check the return periods that the user asked for."""
    periods = np.atleast_1d(read_supplied(period, "period", Target("years")))
    if isinstance(period, xr.DataArray) and np.array_equal(periods, np.ravel(period.data)):
        periods = np.atleast_1d(period.data)  # whole numbers stay so
    valid = periods.ndim == 1 and periods.size and periods.dtype.kind in "iuf"
    if not (valid and np.all((periods > 1) & np.isfinite(periods))):
        raise ValueError(f"period must be one or more numbers of years above 1, not {period!r}.")
    # Not "years": CF readers would take that for a time span and decode it.
    return xr.Variable("period", periods, {"long_name": "return period in years", "units": "1"})


def counted_periods(period: ArrayLike | None, layout: Layout) -> dict[str, xr.Variable]:
    """The coordinate `period`, if any, of events that are to be counted in the data."""
    if period is None:
        return {}
    periods = period_coordinate(period)
    if (longest := periods.values.max()) > layout.years.size + 1:
        notify(
            f"{layout.years.size} years of data hold no {longest:g}-year event to count, so chi is "
            "NaN there. Ask for a shorter period, or use fit.chi_cross and fit.chi_spatial, which "
            "extrapolate."
        )
    return {"period": periods}
