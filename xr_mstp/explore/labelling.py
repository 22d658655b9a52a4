"""What the exploratory tools share: reading a zone, and labelling what comes out."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from xr_mstp.inputs.cube import Cube
from xr_mstp.inputs.layout import Layout
from xr_mstp.inputs.screening import check_values
from xr_mstp.inputs.zones import Zoning
from xr_mstp.version import __version__


def zone_values(cube: Cube, zoning: Zoning, label: str) -> np.ndarray:
    """Read one zone as (member, year, cell, index), refusing infinities and undeclared fills."""
    values = np.asarray(cube.take(zoning.cells[label]))
    check_values(values, cube.layout.indexes, f"zone {label}")
    return values


def onto_points(by_zone: Sequence[np.ndarray], zoning: Zoning) -> np.ndarray:
    """Join each zone's floats, (..., cell), into (..., point), with NaN outside the zones."""
    result = np.full((*by_zone[0].shape[:-1], zoning.source.size), np.nan, by_zone[0].dtype)
    for label, part in zip(zoning.labels, by_zone, strict=True):
        result[..., zoning.cells[label]] = part
    twins = np.flatnonzero(zoning.source != np.arange(zoning.source.size))
    result[..., twins] = result[..., zoning.source[twins]]
    return result


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean along the last axis without the NaN, and NaN, quietly, if there is nothing else."""
    count = np.sum(~np.isnan(values), axis=-1)
    return np.nansum(values, axis=-1) / np.where(count > 0, count, np.nan)


def units_attrs(units: Iterable[str]) -> dict[str, str]:
    """A `units` attribute if all indexes agree, and otherwise a pointer to the coordinate."""
    distinct = set(units)
    if len(distinct) == 1:
        return {"units": distinct.pop()}
    return {"comment": "Units differ between indexes: see the coordinate 'units'."}


def dataset(
    variables: dict[str, xr.DataArray], layout: Layout, title: str, units: Sequence[str]
) -> xr.Dataset:
    """Gather results with each index's `units`, keeping the input's credit."""
    kept = ("credit", "synthetic")
    attrs = {key: layout.attrs[key] for key in kept if key in layout.attrs}
    attrs |= {"title": title, "Conventions": "CF-1.11", "history": f"xr_mstp {__version__}"}
    return xr.Dataset(variables, {"units": ("index", np.array(units, dtype=object))}, attrs)
