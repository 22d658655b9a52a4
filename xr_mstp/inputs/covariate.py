"""Yearly series that a fit is against: one that takes the place of time, or a control."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.axes.years import yearly_series
from xr_mstp.inputs.values.cleaning import Declared, refuse_fills
from xr_mstp.inputs.values.packing import true_values
from xr_mstp.inputs.values.quantities import dequantified


@dataclass(frozen=True, eq=False)
class Covariate:
    """The name, units and values of a yearly series."""

    name: str
    units: str
    years: np.ndarray  # (k,) in which some member has a value
    values: np.ndarray  # (member, k) with NaN gaps; one row if all members share it

    @property
    def by_member(self) -> bool:
        """Whether each member has its own."""
        return len(self.values) > 1

    @property
    def unit(self) -> str:
        """One unit in words, as in "K of warming"."""
        return f"{self.units if self.units not in ('', '1') else 'unit'} of {self.name}"

    def of_member(self, member: int) -> dict[int, float]:
        """One member's values, by year."""
        values = self.values[member % len(self.values)]
        return dict(zip(self.years.tolist(), values.tolist(), strict=True))

    def read(self, years: np.ndarray, member: int) -> np.ndarray:
        """One member's values in some `years`, NaN where unknown."""
        known = self.of_member(member)
        return np.array([known.get(year, np.nan) for year in years], dtype=float)

    def select(self, members: np.ndarray) -> "Covariate":
        """The same for the members with these numbers."""
        return replace(self, values=self.values[members]) if self.by_member else self


def read_covariate(
    series: xr.DataArray, layout: Layout | None = None, role: str = "covariate"
) -> Covariate:
    """Read a DataArray with one number a year, for all the `layout`'s members or for each."""
    if not isinstance(series, xr.DataArray):
        raise TypeError(f"The {role} must be a DataArray over time, not {type(series).__name__}.")
    series, name = dequantified(series), role if series.name is None else str(series.name)
    members = layout.by_member(series) if layout else [series]
    try:
        read = [yearly_series(each) for each in members]
    except ValueError as error:
        raise ValueError(f"The {role} {name!r} needs one value a year. {error}") from None
    years, values = read[0][0], np.array([values for _, values in read])
    refuse_fills(values.T, Declared(name, true=true_values(series.variable)))
    known = ~np.isnan(values).all(axis=0)
    return Covariate(name, str(series.attrs.get("units", "")), years[known], values[:, known])


def clock(years: np.ndarray, covariate: Covariate | None, member: int) -> np.ndarray:
    """What a member's curves are a function of in `years`: decades, or the covariate."""
    return np.asarray(years) / 10 if covariate is None else covariate.read(years, member)
