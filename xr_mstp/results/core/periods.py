"""When a result is for: years or values of the covariate, and the period of a trend or change."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xr_mstp.model import spans
from xr_mstp.model.settings import Preset
from xr_mstp.model.zone import Zone
from xr_mstp.results.core.contents import Contents

_READINGS_BETWEEN = 101
_ENDS = ("series_start_year", "series_end_year")
UNSTATED = {
    "series_year": "year that the series' result is for",
    _ENDS[0]: "year in which the series' change starts",
    _ENDS[1]: "year in which the series' change ends",
}


@dataclass(frozen=True)
class Moments:
    """The years, or values of the covariate, that a result is for. None is the last with data."""

    dim: str = "year"
    labels: xr.Variable | None = None  # a scalar if one number was given
    last: str = "each zone's last year with data"
    extrapolate: bool = False

    @property
    def size(self) -> int:
        """How many there are."""
        return 1 if self.labels is None else self.labels.size

    def readings(self, zone: Zone, preset: Preset, indexes: list[int]) -> np.ndarray:
        """The zone's clock at those moments, for a result on some `indexes`."""
        if self.labels is None:
            return zone.clock_in(spans.shared_span(zone, preset, indexes)[1:])
        asked = np.atleast_1d(self.labels.values)
        return zone.clock_in(asked) if self.dim == "year" else asked

    def unstated(self, zone: Zone, preset: Preset, index: int) -> dict[str, np.ndarray]:
        """The year (n,) of each series of an index, under its name in results, if none is given."""
        last = spans.usual_ends(zone, preset, index, self.extrapolate)[1]
        return dict.fromkeys(self.open, last)

    @property
    def open(self) -> tuple[str, ...]:
        """The names in `UNSTATED` of the years that were not given."""
        return ("series_year",) if self.labels is None else ()

    def of_series(self, zone: Zone, preset: Preset, indexes: list[int]) -> np.ndarray:
        """Like `readings` for one index, but (1, n) if each series is read in its own last year."""
        if self.labels is not None:
            return self.readings(zone, preset, indexes)
        return zone.clock_in(spans.usual_ends(zone, preset, indexes[0], self.extrapolate)[1:])

    def label(self, result: xr.Dataset) -> xr.Dataset:
        """Name the axis `when`, or drop it if one moment was asked for."""
        if self.labels is None:
            return result.isel(when=0).assign_attrs(year=self.last)
        result = result.rename(when=self.dim) if self.labels.ndim else result.isel(when=0)
        return result.assign_coords({self.dim: self.labels})


@dataclass(frozen=True)
class Period:
    """The span of a trend or change. An end that is None is that of each zone's record."""

    definition: str
    start: int | None
    end: int | None
    between: tuple[float, float] | None
    years: np.ndarray  # from start to end, wherever the clock is known
    extrapolate: bool = False

    @property
    def whole(self) -> bool:
        """Whether it is the whole record."""
        return self.start is None and self.end is None and self.between is None

    def _ends_or(self, others: np.ndarray) -> np.ndarray:
        """The years (2, ...) of the start and the end, from the `others` where none is given."""
        first, last = others
        first = first if self.start is None else self.start
        return np.array(np.broadcast_arrays(first, last if self.end is None else self.end))

    @property
    def open(self) -> tuple[str, ...]:
        """The names in `UNSTATED` of the ends that were not given."""
        ends = zip(_ENDS, (self.start, self.end), strict=True)
        return tuple(name for name, given in ends if given is None and self.between is None)

    def unstated(self, zone: Zone, preset: Preset, index: int) -> dict[str, np.ndarray]:
        """The years (n,) of each series of an index, by name, for the ends that were not given."""
        ends = spans.usual_ends(zone, preset, index, self.extrapolate)
        return {name: ends[_ENDS.index(name)] for name in self.open}

    def of_series(self, zone: Zone, preset: Preset, indexes: list[int]) -> np.ndarray:
        """The clock (2,) at both ends for one index; (2, n) if each series has an end of its own.

        They are NaN for a series that ends before the start, or starts after the end.
        """
        if self.between is not None:
            return np.array(self.between)
        years = self._ends_or(spans.usual_ends(zone, preset, indexes[0], self.extrapolate))
        return np.where(years[0] < years[1], zone.clock_in(years), np.nan)

    def _of_zone(self, zone: Zone) -> np.ndarray:
        """The weights (L,) for a series with the zone's whole record."""
        if self.between is not None:
            count = 2 if self.definition == "ends" else _READINGS_BETWEEN
            return zone.slope(np.linspace(*self.between, count))
        if self.definition == "ends":
            return zone.slope(zone.clock_in(self._ends_or(zone.years[[0, -1]])))
        before = (self.years < zone.years[0]) & (self.start is not None)
        after = (self.years > zone.years[-1]) & (self.end is not None)
        readings = zone.readings(self.start, self.end)
        return zone.slope(np.append(readings, zone.clock_in(self.years[before | after])))

    def _of_span(self, zone: Zone, first: int, last: int) -> np.ndarray:
        """The weights (L,) for a series from `first` to `last`: of its own part of the period."""
        start, end = self._ends_or(zone.years[[0, -1]])
        own = max(start, first), min(end, last)
        if own == (start, end) or (first, last) == tuple(zone.years[[0, -1]]):
            return self._of_zone(zone)
        readings = zone.readings(*own)
        if own[1] - own[0] < (1 - spans.SLACK) * (end - start) or not readings.size:
            return np.full(zone.n_coefficients, np.nan)
        return zone.slope(readings[[0, -1]] if self.definition == "ends" else readings)

    def weights(self, zone: Zone, preset: Preset) -> tuple[np.ndarray, np.ndarray]:
        """The weights (n, P, L) that turn curves into trends, and the series (n, P) too short.

        The weights are NaN for those, for series left out, and beyond the zone's record.
        """
        if self.extrapolate:
            found = np.where(zone.present[..., None], self._of_zone(zone), np.nan)
            return found, np.zeros_like(zone.present)
        if self.whole:
            return spans.trend_weights(zone, preset, self.definition), np.zeros_like(zone.present)
        common = self._of_zone(zone)
        if np.isnan(common).any():
            return np.broadcast_to(common, (*zone.scale.shape, common.size)), zone.present & False
        if self.between is None:
            found = spans.by_span(zone, preset, partial(self._of_span, zone))
        else:
            reached = spans.reached(zone, preset, np.array(self.between))[..., None]
            found = np.where(reached.all(axis=0), common, np.nan)
        return found, zone.present & np.isnan(found[..., 0])

    def text(self, contents: Contents, trend: bool = False) -> str:
        """Say between what something changes, or over what a `trend` is taken."""
        if self.between is not None and contents.covariate:
            (low, high), covariate = self.between, contents.covariate
            return f"{covariate.name} of {low:g} to {high:g} {covariate.units}".strip()
        ends = []
        for given, place, word in ((self.start, 0, "first"), (self.end, -1, "last")):
            years = {int(zone.years[place]) for zone in contents.known_zones.values()}
            years = years if given is None else {given}
            ends.append(str(*years) if len(years) == 1 else f"each zone's {word} year with data")
        return " to ".join(ends) + self._exception(contents, trend)

    def _exception(self, contents: Contents, trend: bool) -> str:
        """A trend keeps to its series' years, and so does a change whose ends are not given."""
        preset = contents.settings.preset
        matters = np.array([trend or given is None for given in (self.start, self.end)])
        matters &= not (trend and self.extrapolate)

        def falls_short(zone: Zone) -> bool:
            first, last = spans.spans(zone, preset)
            if self.extrapolate:
                first, last = np.fmin.reduce(first), np.fmax.reduce(last)
            late = first > max(zone.years[0], self.years[0])
            early = last < min(zone.years[-1], self.years[-1])
            return bool(np.any(matters & [late.any(), early.any()]))

        short = (
            matters.any() if contents.lazy else any(map(falls_short, contents.known_zones.values()))
        )
        whose = "an index" if self.extrapolate else "a series"
        return f", or the part that {whose} has" if short and preset.by_series else ""
