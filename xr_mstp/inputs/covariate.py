"""A yearly series that takes the place of time."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_mstp.inputs.axes.years import yearly_series
from xr_mstp.inputs.values.cleaning import Declared, refuse_fills
from xr_mstp.inputs.values.packing import true_values
from xr_mstp.inputs.values.quantities import dequantified


@dataclass(frozen=True)
class Covariate:
    """The name, units and known values of a covariate."""

    name: str
    units: str
    years: tuple[int, ...]
    values: tuple[float, ...]


def read_covariate(series: xr.DataArray | None) -> Covariate | None:
    """Read a DataArray with one number a year."""
    if series is None:
        return None
    series = dequantified(series) if isinstance(series, xr.DataArray) else series
    years, values = yearly_series(series)
    known = ~np.isnan(values)
    name = "covariate" if series.name is None else str(series.name)
    refuse_fills(values[:, None], Declared(name, true=true_values(series.variable)))
    units = str(series.attrs.get("units", ""))
    return Covariate(name, units, tuple(years[known].tolist()), tuple(values[known].tolist()))


def clock(years: np.ndarray, covariate: Covariate | None) -> np.ndarray:
    """What curves are a function of in `years`: decades, or the covariate (NaN if unknown)."""
    if covariate is None:
        return np.asarray(years) / 10
    known = dict(zip(covariate.years, covariate.values, strict=True))
    return np.array([known.get(year, np.nan) for year in years], dtype=float)
