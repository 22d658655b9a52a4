"""Return levels, and how the chance of passing a level has changed."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.model import skewt
from xr_mstp.results.arguments import read_levels
from xr_mstp.results.periods import Moments, Period
from xr_mstp.results.record import Arrays, Part, Record
from xr_mstp.sampler.posterior import interval

_DRAWS = 1000
_VALUES_PER_BATCH = 2_000_000
_NO_BOUND = "The model knows no lower bound, so low levels of a positive index can be negative."


def _locations(part: Part, reading: float) -> np.ndarray:
    """Draws (draw, n, P) of M_t at one reading of the clock, in the sampler's units."""
    basis = part.in_record(part.zone.basis(np.array([reading])))[0].astype(np.float32)
    return part.posterior.pooled("curves", _DRAWS) @ basis


def _levels(part: Part, periods: np.ndarray, when: Moments) -> Arrays:
    """Each (period, year, P, n)."""
    zone, (scale, skew, df, _) = part.zone, part.posterior.margins(_DRAWS)
    clock = when.readings(zone)
    heights = -scale * skewt.ppf(1 / periods[:, None, None], -skew, df)
    out = np.empty((3, periods.size, clock.size, *zone.scale.shape))
    for year, reading in enumerate(clock):
        location = _locations(part, reading)
        for place, height in enumerate(heights):
            draws = location + height[:, None]
            out[:, place, year] = draws.mean(axis=0), *interval(draws)
    out = (zone.centre + zone.scale * out).swapaxes(-1, -2)
    return dict(zip(("level", "lower", "upper"), out, strict=True))


def return_level(record: Record, return_period: ArrayLike, when: Moments) -> xr.Dataset:
    """Levels over (period, [year or at,] index, *grid)."""
    periods = np.atleast_1d(return_period)
    valid = periods.ndim == 1 and periods.size and periods.dtype.kind in "iuf"
    if not (valid and np.all((periods > 1) & np.isfinite(periods))):
        raise ValueError(
            f"period must be one or more numbers of years above 1, not {return_period!r}."
        )
    sizes = {"period": periods.size, "when": when.size}
    long_names = {
        "level": "posterior mean of the return level",
        "lower": "lower end of the 95% credible interval of the return level",
        "upper": "upper end of the 95% credible interval of the return level",
    }
    units = record.layout.units
    outputs = {name: record.output(text, units, **sizes) for name, text in long_names.items()}
    results = record.each(_levels, periods, when)
    result = record.dataset(record.per_cell(results, outputs), "Return levels", units)
    # Not "years": CF readers would take that for a time span and decode it.
    attrs = {"long_name": "return period in years", "units": "1"}
    result = result.assign_coords(period=("period", periods, attrs)).assign_attrs(comment=_NO_BOUND)
    return when.label(result)


_CHANGES = {
    "probability_start": "chance of passing the level at the start",
    "probability_end": "chance of passing the level at the end",
    "change": "posterior mean of the difference in that chance",
    "change_lower": "lower end of the 95% credible interval of the difference",
    "change_upper": "upper end of the 95% credible interval of the difference",
    "ratio": "posterior median of the later chance over the earlier",
    "ratio_lower": "lower end of the 95% credible interval of the ratio",
    "ratio_upper": "upper end of the 95% credible interval of the ratio",
}


def _changes(part: Part, period: Period) -> Arrays:
    """Each (P, n)."""
    zone = part.zone
    scale, skew, df, _ = (array[:, None] for array in part.posterior.margins(_DRAWS))
    level = (part.fields[0].T - zone.centre) / zone.scale
    locations = [_locations(part, reading) for reading in period.ends(zone)]
    out = np.empty((len(_CHANGES), *level.shape))
    for cells in np.array_split(np.arange(len(level)), 1 + locations[0].size // _VALUES_PER_BATCH):
        before, after = (
            skewt.cdf((m[:, cells] - level[cells]) / scale, -skew, df) for m in locations
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # both chances can underflow
            change, ratio = after - before, after / before
            means = before.mean(axis=0), after.mean(axis=0), change.mean(axis=0)
            out[:, cells] = *means, *interval(change), np.median(ratio, axis=0), *interval(ratio)
    return dict(zip(_CHANGES, out.swapaxes(-1, -2), strict=True))


def probability_change(record: Record, level: Any, period: Period) -> xr.Dataset:
    """The chance of passing a fixed level at two moments, over (index, *grid)."""
    levels, named = read_levels(record.layout, level)
    results = record.each(_changes, period, fields=[levels])
    outputs = {name: record.output(text, "1") for name, text in _CHANGES.items()}
    result = record.dataset(record.per_cell(results, outputs), "Change in the chance of a level")
    return result.isel(index=named).assign_attrs(period=period.text(record))
