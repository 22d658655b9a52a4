"""The period that each time step covers, and so the year that it belongs to."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.inputs.axes.dates import DAY, read_dates
from xr_mstp.notices import notify

_SLACK = 2.5 * DAY  # bounds may be inclusive or exclusive, and in another time zone


class Steps(NamedTuple):
    """A time axis in years with a fraction: stamps (time,), and bounds (time, 2) if known."""

    stamps: np.ndarray
    bounds: np.ndarray | None = None

    @classmethod
    def of(cls, ds: xr.Dataset, time: str) -> "Steps":
        """Read ``ds[time]``. Bounds that do not hold their stamps are another axis's leftovers."""
        stamps, bounds = read_dates(ds[time]), _read_bounds(ds, time)
        if bounds is not None:
            start, end = bounds.T
            if not ((start - _SLACK <= stamps) & (stamps <= end + _SLACK)).all():
                bounds = None
        return cls(stamps, bounds)

    @property
    def last_years(self) -> np.ndarray | None:
        """The year in which each period ends, if the periods span New Year."""
        if self.bounds is None:
            return None
        first, last = np.floor(self.bounds + np.array([_SLACK, -_SLACK])).T
        return last.astype(np.int64) if 2 * (last == first + 1).sum() > last.size else None

    @property
    def years(self) -> np.ndarray:
        """The year of each stamp, unless the bounds show that it has slipped over New Year."""
        years = np.floor(self.stamps).astype(np.int64)
        if self.bounds is None or not years.size:
            return years
        if (last := self.last_years) is not None:
            # The middle of a winter falls on either side of New Year, as leap days move it.
            return last + round(float(np.median(years - last)))
        within = np.ptp(self.bounds, axis=1) <= 1 + 2 * _SLACK
        return np.where(within, np.floor(self.bounds.mean(axis=1)), years).astype(np.int64)

    @property
    def incomplete(self) -> np.ndarray:
        """Mark the steps whose period is much shorter than the others'."""
        if self.bounds is None or not self.stamps.size:
            return np.zeros(self.stamps.size, dtype=bool)
        lengths = np.ptp(self.bounds, axis=1)
        return lengths < 0.8 * np.median(lengths) - _SLACK


def pair_winters(steps: Mapping[str, Steps]) -> dict[str, np.ndarray]:
    """Give the years of each named file, such that one winter has one year in all of them."""
    years = {name: each.years for name, each in steps.items()}
    last = {name: ends for name, each in steps.items() if (ends := each.last_years) is not None}
    early = [name for name in last if (years[name] < last[name]).any()]
    if early and len(early) < len(last):
        other = next(name for name in last if name not in early)
        notify(
            f"{early[0]} stamps a season that spans New Year in the year that it begins, and "
            f"{other} in the year that it ends. Every such season now has the year that it ends."
        )
        return years | last
    # Without bounds, only stamps that face each other across New Year give a hint.
    unsure = {
        name: float(np.median(each.stamps % 1))
        for name, each in steps.items()
        if each.stamps.size and (each.bounds is None or name in last)
    }
    before = [name for name, at in unsure.items() if 0.75 <= at < 1 - 1.5 * DAY or name in early]
    after = [name for name, at in unsure.items() if 1.5 * DAY < at < 1 / 3]
    if pairs := [(a, b) for a in before for b in after if a != b and not {a, b} <= last.keys()]:
        notify(
            f"{pairs[0][0]} is stamped late in the year and {pairs[0][1]} early, and time bounds "
            "do not show what they cover. They are paired by the year of their stamps. If both "
            "hold the same winter, move the first's indexes on with .shift(time=1)."
        )
    return years


def _read_bounds(ds: xr.Dataset, time: str) -> np.ndarray | None:
    times = ds[time]
    name = times.attrs.get("bounds", times.encoding.get("bounds"))
    if not isinstance(name, str) or name not in ds.variables:
        return None
    bounds = ds.variables[name]
    if bounds.ndim != 2 or times.dims[0] not in bounds.dims or bounds.size != 2 * times.size:
        return None
    values = bounds.transpose(times.dims[0], ...).values.ravel()
    edges = xr.DataArray(values, name=time, attrs=times.attrs | bounds.attrs)
    edges.encoding = times.encoding
    if edges.isnull().any():
        return None
    try:
        return np.sort(read_dates(edges).reshape(-1, 2), axis=1)
    except ValueError:
        return None
