"""When a result is for: years or values of the covariate, and what no curve reaches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.arguments import check_choice
from xr_mstp.exceptions import notify
from xr_mstp.inputs.axes.layout import named_coords
from xr_mstp.inputs.values.supplied import read_supplied
from xr_mstp.model import spans
from xr_mstp.model.settings import DEFINITIONS, Preset
from xr_mstp.model.zone import Zone
from xr_mstp.results.core.contents import Contents, ZoneFit

_READINGS_BETWEEN = 101
_MOST_YEARS = 100_000
# Of the clock: one for all series, one for each (n,), or k years' together, (k, n or 1).
Reading = float | np.ndarray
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
    together: bool = False  # whether the years make one climate

    @property
    def size(self) -> int:
        """How many there are."""
        return 1 if self.labels is None or self.together else self.labels.size

    def apart(self, readings: np.ndarray) -> list[Reading]:
        """Each moment's part of the readings `of_series`."""
        return [readings[:, None]] if self.together else list(readings)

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
        if self.together:
            return result.isel(when=0).assign_attrs(year=_spelt(self.labels.values))
        if self.dim in result.dims:
            raise ValueError(
                f"This result needs the name {self.dim!r}, which is a dimension of the data or the "
                f"places. Rename that, as with .rename({self.dim}='place')."
            )
        result = result.rename(when=self.dim) if self.labels.ndim else result.isel(when=0)
        return result.assign_coords({self.dim: self.labels})


def _spelt(years: np.ndarray) -> str:
    return f"{years[0]}-{years[-1]}" if years.size > 1 else str(years[0])


@dataclass(frozen=True)
class Period:
    """The span of a trend or change. An end that is None is that of each zone's record."""

    definition: str
    start: int | None
    end: int | None
    between: tuple[float, float] | None
    years: np.ndarray  # from start to end, wherever the clock is known
    extrapolate: bool = False
    lengths: tuple[int, int] = (1, 1)  # of the climates that begin at `start` and close at `end`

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

        An end that is a climate has a row for each of its years. They are NaN for a series that
        ends before the start, or starts after the end.
        """
        if self.between is not None:
            return np.array(self.between)
        years = self._ends_or(spans.usual_ends(zone, preset, indexes[0], self.extrapolate))
        first, last = self._climates(*years)
        forward = first.mean(axis=0) < last.mean(axis=0)
        return np.where(forward, zone.clock_in(np.concatenate([first, last])), np.nan)

    def _climates(self, start: Any, end: Any) -> tuple[np.ndarray, np.ndarray]:
        first, last = map(np.arange, self.lengths)
        return np.add.outer(first, start), np.add.outer(-last[::-1], end)

    def apart(self, readings: np.ndarray) -> list[Reading]:
        """Each end's part of the readings `of_series`."""
        ends = np.split(readings, self.lengths[:1])
        return [each.reshape(len(each), -1) if len(each) > 1 else each[0] for each in ends]

    def reaches(self, zone: Zone) -> bool:
        """Whether the zone's curves span it."""
        return self.whole or not np.isnan(self._of_zone(zone)).any()

    def within(self, zone: Zone) -> "Period":
        """The part of it in the zone's record, if the record falls only a little short."""
        start, end = self._ends_or(zone.years[[0, -1]]).tolist()
        first, last = max(start, int(zone.years[0])), min(end, int(zone.years[-1]))
        if self.between or self.reaches(zone) or last - first < (1 - spans.SLACK) * (end - start):
            return self
        years = self.years[(self.years >= first) & (self.years <= last)]
        return replace(self, start=first, end=last, years=years)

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
        zones, ends, preset = contents.known_zones.values(), [], contents.settings.preset
        records = [zone.years[[0, -1]] for zone in zones]
        if contents.network and not self.extrapolate:
            own = [spans.spans(zone, preset).reshape(2, -1) for zone in zones]
            records = [np.array([np.nanmin(first), np.nanmax(last)]) for first, last in own]
        for side, (given, word) in enumerate(((self.start, "first"), (self.end, "last"))):
            years = {str(int(record[side])) for record in records}
            years = years if given is None else {_spelt(self._climates(given, given)[side])}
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
            record = zone.years
            if contents.network and not self.extrapolate:
                record = np.array([np.nanmin(first), np.nanmax(last)])
            late = first > max(record[0], self.years[0])
            early = last < min(record[-1], self.years[-1])
            return bool(np.any(matters & [late.any(), early.any()]))

        short = (
            matters.any() if contents.lazy else any(map(falls_short, contents.known_zones.values()))
        )
        whose = "an index" if self.extrapolate else "a series"
        return f", or the part that {whose} has" if short and preset.by_series else ""


def check_domain(
    contents: Contents, readings: np.ndarray, subject: str, apart: bool, quiet: bool = False
) -> None:
    """Refuse `readings` (member, k) that no zone's curves reach, and warn if only some zones' do.

    Readings that give results `apart` from each other may each lie in another zone's record.
    A caller that is `quiet` tells of the zones that fall short itself.
    """
    if contents.covariate and contents.settings.curve == "line":
        return
    axis, members = contents.layout.years, {contents.where(*key): key[0] for key in contents.keys}
    records = [(w, z.years, z.clock, readings[members[w]]) for w, z in contents.known_zones.items()]
    if contents.lazy:
        records = [
            ("the input", axis, *p) for p in zip(contents.clock(axis), readings, strict=True)
        ]
    held = np.array([(r >= np.nanmin(c)) & (r <= np.nanmax(c)) for _, _, c, r in records])
    short = [
        f"{where} ({years.min()}-{years.max()}"
        + (
            f", from {np.nanmin(clock):.3g} to {np.nanmax(clock):.3g})"
            if contents.covariate
            else ")"
        )
        for (where, years, clock, _), reached in zip(records, held, strict=True)
        if not reached.all()
    ]
    if short:
        finding = f"{subject} goes beyond the record of {', '.join(dict.fromkeys(short))}"
        if not (held.any(axis=0).all() if apart else held.all(axis=1).any()):
            remedy = "stay within it, or fit with curve='line'"
            remedy = remedy if contents.covariate else "choose years within it"
            raise ValueError(
                f"{finding}. Curves are not extrapolated beyond a zone's record, even with "
                f"extrapolate=True: {remedy}."
            )
        if not quiet:
            notify(f"{finding}, so the result there is NaN.")


def _years_in(contents: Contents, climate: slice) -> np.ndarray:
    """The years of a slice, which includes its end as xarray's do. An open end is the record's."""
    known = _known_years(contents)
    ends = (known.min(), climate.start), (known.max(), climate.stop)
    first, last = (usual if given is None else given for usual, given in ends)
    whole = all(isinstance(each, Real) and not float(each) % 1 for each in (first, last))
    if climate.step not in (None, 1) or not whole or not 0 <= last - first < _MOST_YEARS:
        raise ValueError(
            "A slice stands for the climate of all years from its first to its last, as in "
            f"slice(1991, 2020); not {climate!r}."
        )
    return np.arange(first, last + 1).astype(np.int64)


def _known_years(contents: Contents) -> np.ndarray:
    return np.concatenate(
        [z.years for z in contents.known_zones.values()] or [contents.layout.years]
    )


def _check_years(contents: Contents, years: Any, what: str, partly: bool = False) -> np.ndarray:
    """Zones that reach the years only `partly` may each have some of them, and bring no warning."""
    if isinstance(years, slice):
        raise ValueError(
            f"A slice of years serves for levels, chances and their changes, and not here. Give "
            f"the {what} as whole years, such as 1990."
        )
    given, years = years, np.atleast_1d(years)
    if years.ndim != 1 or not years.size or years.dtype.kind not in "iuf" or np.any(years % 1):
        named = years.dtype.kind == "U" and np.isin(years, contents.layout.indexes).any()
        raise ValueError(
            f"The {what} must be given as whole years, such as 1990, not {given!r}."
            + " Pick an index from the result, with .sel(index=...)." * bool(named)
        )
    years = years.astype(np.int64)
    readings = contents.clock(years)
    if (unknown := np.isnan(readings)).any():
        lacking = [contents.layout.member_label(m) for m, row in enumerate(unknown) if row.any()]
        some = f" in {'; '.join(lacking)}" * (len(lacking) < len(readings))
        raise ValueError(
            f"The covariate has no value for {years[unknown.any(axis=0)].tolist()}{some}. Choose "
            f"other years{' or, with fit.sel, other members' * bool(some)}, or fit with a longer "
            "covariate."
        )
    subject = f"The {what} {_spelt(years) if what == 'climate of' else years.tolist()}"
    if contents.covariate and what != "climate of":
        subject = f"The covariate in {years.tolist()}"
        subject += f", at {readings[0].round(3).tolist()}," * (not contents.covariate.by_member)
    check_domain(contents, readings, subject, partly or what == "year", partly)
    return years


def _check_values(
    contents: Contents, given: Any, what: str, instead: str, partly: bool = False
) -> np.ndarray:
    if contents.covariate is None:
        raise ValueError(
            f"{what}= takes values of a covariate, and this fit has none. Give {instead}, or fit "
            "with covariate=."
        )
    values = np.atleast_1d(read_supplied(given, what, contents.covariate.target))
    valid = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (valid and np.isfinite(values).all()):
        raise ValueError(
            f"{what} must be finite values of {contents.covariate.name}, not {given!r}."
        )
    readings = np.tile(values, (contents.layout.n_members, 1))
    check_domain(contents, readings, f"{what}={values.tolist()}", partly or what == "at", partly)
    return values.astype(float)


def read_moments(
    contents: Contents, year: Any, at: Any, extrapolate: bool = False, slices: bool = False
) -> Moments:
    """Check the arguments `year`, `at` and `extrapolate`, for a result that may take `slices`."""
    if slices and isinstance(year, slice) and at is None:
        years = _check_years(contents, _years_in(contents, year), "climate of")
        found = Moments("year", xr.Variable("year", years), together=True)
    else:
        found = _read_moments(contents, year, at)
    return replace(found, extrapolate=read_extrapolate(extrapolate))


def read_extrapolate(extrapolate: Any) -> bool:
    """Check the argument `extrapolate`."""
    if not isinstance(extrapolate, bool | np.bool_):
        raise TypeError(f"extrapolate must be True or False, not {extrapolate!r}.")
    return bool(extrapolate)


def _read_moments(contents: Contents, year: Any, at: Any) -> Moments:
    if at is None and year is None:
        own = " in the index, or in all that are taken together"
        return Moments(last=Moments.last + own * contents.settings.preset.by_series)
    if at is None:
        years = _check_years(contents, year, "year")
        labels = named_coords(year=years)["year"]
        return Moments("year", labels if np.ndim(year) else labels[0])
    if year is not None:
        raise ValueError("Give year or at, not both: each says when the result is for.")
    values, covariate = _check_values(contents, at, "at", "year="), contents.covariate
    attrs = {"long_name": covariate.name, "units": covariate.units} if covariate else {}
    labels = xr.Variable("at", values, {key: text for key, text in attrs.items() if text})
    return Moments("at", labels if isinstance(at, list | tuple) or np.ndim(at) else labels[0])


def read_change(
    contents: Contents, start: Any, end: Any, between: Any, extrapolate: bool
) -> Period:
    """Check the two ends of a change, either of which may be a slice of years."""
    if not (isinstance(start, slice) or isinstance(end, slice)):
        return read_period(contents, start, end, between, "ends", extrapolate)
    first, last = (
        _check_years(contents, _years_in(contents, each), "climate of")
        if isinstance(each, slice)
        else [each]
        for each in (start, end)
    )
    found = read_period(contents, first[0], last[-1], between, "ends", extrapolate)
    if start is not None and end is not None and np.mean(first) >= np.mean(last):
        raise ValueError(f"start must come before end, and here they are {start!r} and {end!r}.")
    return replace(found, lengths=(len(first), len(last)))


def read_period(
    contents: Contents,
    start: int | None,
    end: int | None,
    between: Any,
    definition: str | None,
    extrapolate: bool = False,
    partly: bool = False,
) -> Period:
    """Check the arguments that say over what, and how, a trend or change is taken.

    A result that can do with zones that reach it only `partly` tells of those itself.
    """
    preset = contents.settings.preset
    definition = preset.definition if definition is None else definition
    check_choice("definition", definition, DEFINITIONS)
    given = [year for year in (start, end) if year is not None]
    if any(np.ndim(each) or isinstance(each, slice) for each in given):
        raise ValueError(
            f"start and end must be single years, as in start=1981, end=2010, not {start!r} and "
            f"{end!r}."
        )
    if given:
        _check_years(contents, given, "period", partly)
    if between is not None:
        between = tuple(
            _check_values(contents, between, "between", "start and end", partly).tolist()
        )
        if given or len(between) != 2 or between[0] == between[1]:
            raise ValueError(
                "between must be two different values of the covariate, such as (0, 1.2), and "
                "takes the place of start and end."
            )

    known = _known_years(contents)
    first, last = known.min() if start is None else start, known.max() if end is None else end
    years = np.arange(first, last + 1).astype(np.int64)
    clock = contents.clock(years)
    years, clock = (each[..., ~np.isnan(clock).any(axis=0)] for each in (years, clock))
    used = clock[:, [0, -1]] if definition == "ends" and len(given) == 2 and clock.size else clock
    if first >= last or (given and any(np.unique(each).size < 2 for each in used)):
        raise ValueError(
            f"There is no trend from {first} to {last}: start must come before end, and a "
            "covariate must differ between them."
        )
    part = first > known.min() or last < known.max() or between is not None
    if part and not preset.bend_sd and contents.settings.curve != "line":
        notify(
            f"The preset {preset.name!r} cannot see a bend that the whole zone shares, so part of "
            "the record gets nearly the whole record's trend, with too narrow an interval. Fit "
            "with preset='robust', or fit those years alone."
        )
    return Period(definition, start, end, between, years, read_extrapolate(extrapolate))


_TOO_SHORT = (
    "start too late or end too early for what was asked, so they have no result and count in no "
    "mean. fit.summary() has each series' first and last year. With extrapolate=True, their curves "
    "follow their neighbours' through the other years."
)


def _tell_of_short(contents: Contents, short: Callable[[Zone], np.ndarray]) -> None:
    """Warn of the series (n, P) of each zone that are too `short`, by index."""
    if contents.network:
        for where, zone in contents.known_zones.items():
            _tell_of_network(where, zone, contents.settings.preset, short(zone))
        return
    counts = np.sum([short(zone).sum(axis=0) for zone in contents.known_zones.values()], axis=0)
    if np.any(counts):
        each = (
            f"{n} of {name}" for n, name in zip(counts, contents.layout.indexes, strict=True) if n
        )
        notify(f"Some series ({', '.join(each)}) {_TOO_SHORT}")


def _tell_of_network(where: str, zone: Zone, preset: Preset, short: np.ndarray) -> None:
    if short.any():
        first, last = spans.spans(zone, preset)[:, short][:, 0]
        notify(
            f"The network of {where} was open from {first:.0f} to {last:.0f}, which does not reach "
            "what was asked, so its places are NaN there. With extrapolate=True it is taken from "
            f"{zone.years[0]} to {zone.years[-1]}."
        )


def _tell_if_lazy(fit: ZoneFit, short: np.ndarray) -> None:
    if fit.lazy and fit.kriged:
        _tell_of_network(f"zone {fit.label}", fit.zone, fit.settings.preset, short)
    elif fit.lazy and short.any():
        notify(f"{short.sum()} series of zone {fit.label} {_TOO_SHORT}")


def _short_of(
    zone: Zone, preset: Preset, asked: np.ndarray, group: list[int], extrapolate: bool
) -> np.ndarray:
    """The series (n, group) that miss some of the readings `asked` within the zone's record."""
    beyond = ((asked < zone.domain[0]) | (asked > zone.domain[1])).reshape(len(asked), -1, 1)
    missed = ~(spans.reached(zone, preset, asked, extrapolate) | beyond).all(axis=0)
    return (missed & zone.present)[:, group]


def check_series(
    contents: Contents,
    readings: Callable[[Zone, Preset, list[int]], np.ndarray],
    groups: list[list[int]] | None = None,
    extrapolate: bool = False,
) -> None:
    """Warn of series that do not reach the `readings` for their group of indexes, or for them."""
    preset = contents.settings.preset

    def short(zone: Zone) -> np.ndarray:
        found = np.zeros_like(zone.present)
        for group in groups or [[index] for index in range(found.shape[1])]:
            asked = readings(zone, preset, group)
            found[:, group] = _short_of(zone, preset, asked, group, extrapolate)
        return found

    if preset.by_series:
        _tell_of_short(contents, short)


def series_readings(
    fit: ZoneFit, when: Moments | Period, indexes: list[int]
) -> dict[int, list[Reading]]:
    """Each moment's reading by index, with the warnings that a lazy fit could not give before."""
    zone, preset = fit.zone, fit.settings.preset
    found = {index: when.of_series(zone, preset, [index]) for index in indexes}
    if fit.lazy:
        asked = np.unique(np.concatenate([each.ravel() for each in found.values()]))
        if (asked := asked[~np.isnan(asked)]).size:
            fit.in_record(zone.basis(asked))
        short = np.zeros_like(zone.present)
        for index, each in found.items():
            short[:, [index]] = _short_of(zone, preset, each, [index], when.extrapolate)
        _tell_if_lazy(fit, short)
    return {index: when.apart(each) for index, each in found.items()}


def trend_period(contents: Contents, *when: Any, partly: bool = False) -> Period:
    """As `read_period`, with a warning of the series that are too short for a trend over it."""
    period = read_period(contents, *when, partly=partly)  # type: ignore[misc]
    preset = contents.settings.preset
    if preset.by_series and not period.whole:
        _tell_of_short(
            contents, lambda z: (period.within(z) if partly else period).weights(z, preset)[1]
        )
    return period


def checked_weights(fit: ZoneFit, period: Period) -> tuple[np.ndarray, np.ndarray]:
    """`Period.weights`, with the warnings that a lazy fit could not give before."""
    found, short = period.weights(fit.zone, fit.settings.preset)
    fit.in_record(found[fit.zone.present & ~short])
    _tell_if_lazy(fit, short)
    return found, short
