"""One zone's data as plain arrays, and the scaling between its units and the sampler's."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xr_mstp.model import splines
from xr_mstp.model.distance import coordinates
from xr_mstp.model.settings import Settings
from xr_mstp.model.standardizing import centre_and_scale


def axes(*dims: str) -> Any:
    """Declare a field as an array over the named axes, under which it is saved."""
    return field(metadata={"dims": dims})


@dataclass(frozen=True, eq=False)
class Zone:
    """The n fitted cells of a zone, in its T years with data.

    Attributes
    ----------
    years
        Ascending labels.
    clock
        What the curves are a function of: the year in decades, or the covariate.
    values
        In the data's units, with NaN gaps.
    lat, lon
        In degrees.
    centre, scale
        The sampler sees (values − centre) / scale.
    n_splines
        L.
    """

    years: np.ndarray = axes("year")
    clock: np.ndarray = axes("year")
    values: np.ndarray = axes("year", "cell", "index")
    lat: np.ndarray = axes("cell")
    lon: np.ndarray = axes("cell")
    centre: np.ndarray = axes("cell", "index")
    scale: np.ndarray = axes("cell", "index")
    n_splines: int = 0

    def basis(self, clock: np.ndarray) -> np.ndarray:
        """The splines at `clock` (k,), as (k, L); NaN outside the record."""
        first, last = self.clock.min(), self.clock.max()
        inside = (clock >= first) & (clock <= last)
        rows = splines.basis(np.where(inside, clock, first), first, last, self.n_splines)
        return np.where(inside[:, None], rows, np.nan)

    def line(self) -> np.ndarray:
        """The spline coefficients (L,) of the zone-wide slope's regressor, in decades."""
        return splines.line(self.years[0], self.years[-1], self.n_splines)

    def contrast(self, start: float | None = None, end: float | None = None) -> np.ndarray:
        """The weights (L,) that turn a curve into its mean slope between two clock readings."""
        start = self.clock.min() if start is None else start
        end = self.clock.max() if end is None else end
        rows = self.basis(np.array([start, end]))
        return (rows[1] - rows[0]) / ((end - start) or np.nan)

    def scaled(self) -> np.ndarray:
        """The values (T, n, P) in the sampler's units."""
        return (self.values - self.centre) / self.scale

    def points(self, metric: str) -> np.ndarray:
        """The cells' Cartesian coordinates, (n, 2 or 3)."""
        return coordinates(self.lat, self.lon, metric)


def pack(
    values: np.ndarray,
    years: np.ndarray,
    clock: np.ndarray,
    lat: np.ndarray,
    lon: np.ndarray,
    settings: Settings,
    held_out: tuple[int, ...] = (),
) -> Zone:
    """Sort `values` (year, cell, index) by year, drop empty years, and find each series' scaling.

    The years `held_out` stay in the record, but as gaps.
    """
    order = np.argsort(years)
    order = order[~np.isnan(values).all(axis=(1, 2))[order]]
    values, years, clock = values[order], years[order], clock[order]
    if np.isnan(clock).any():
        raise ValueError(
            f"The covariate has no value for {years[np.isnan(clock)].tolist()}, when there are "
            "data. Extend the covariate, or drop those years from the Dataset."
        )
    if np.ptp(clock) == 0:
        raise ValueError("The covariate is the same in all years with data. Give one that varies.")
    values = np.ascontiguousarray(values)
    values[np.isin(years, held_out)] = np.nan
    centre, scale = np.zeros(values.shape[1:]), np.ones(values.shape[1:])
    if settings.preset.standardize:
        centre, scale = centre_and_scale(values, clock, coordinates(lat, lon, "km"))
    n_splines = settings.n_splines or splines.default_count(int(years[-1] - years[0]) + 1)
    return Zone(years, clock, values, lat, lon, centre, scale, n_splines)
