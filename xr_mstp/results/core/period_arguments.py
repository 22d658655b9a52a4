"""Reading the arguments that say when a result is for, and refusing what no curve reaches."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.arguments import check_choice
from xr_mstp.model.settings import DEFINITIONS
from xr_mstp.results.core import alerts
from xr_mstp.results.core.contents import Contents
from xr_mstp.results.core.periods import Moments, Period


def check_domain(contents: Contents, readings: np.ndarray, subject: str, apart: bool) -> None:
    """Refuse `readings` (member, k) that no zone's curves reach, and warn if only some zones' do.

    Readings that give results `apart` from each other may each lie in another zone's record.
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
        alerts.tell(f"{finding}, so the result there is NaN.")


def _check_years(contents: Contents, years: Any, what: str) -> np.ndarray:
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
    subject = f"The {what} {years.tolist()}"
    if contents.covariate:
        subject = f"The covariate in {years.tolist()}"
        subject += f", at {readings[0].round(3).tolist()}," * (not contents.covariate.by_member)
    check_domain(contents, readings, subject, apart=what == "year")
    return years


def _check_values(contents: Contents, given: Any, what: str, instead: str) -> np.ndarray:
    if contents.covariate is None:
        raise ValueError(
            f"{what}= takes values of a covariate, and this fit has none. Give {instead}, or fit "
            "with covariate=."
        )
    values = np.atleast_1d(given)
    valid = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (valid and np.isfinite(values).all()):
        raise ValueError(
            f"{what} must be finite values of {contents.covariate.name}, not {given!r}."
        )
    readings = np.tile(values, (contents.layout.n_members, 1))
    check_domain(contents, readings, f"{what}={values.tolist()}", apart=what == "at")
    return values.astype(float)


def read_moments(contents: Contents, year: Any, at: Any, extrapolate: bool = False) -> Moments:
    """Check the arguments `year`, `at` and `extrapolate`."""
    return replace(_read_moments(contents, year, at), extrapolate=read_extrapolate(extrapolate))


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
        labels = xr.Variable("year", years)
        return Moments("year", labels if np.ndim(year) else labels[0])
    if year is not None:
        raise ValueError("Give year or at, not both: each says when the result is for.")
    values, covariate = _check_values(contents, at, "at", "year="), contents.covariate
    attrs = {"long_name": covariate.name, "units": covariate.units} if covariate else {}
    labels = xr.Variable("at", values, {key: text for key, text in attrs.items() if text})
    return Moments("at", labels if np.ndim(at) else labels[0])


def read_period(
    contents: Contents,
    start: int | None,
    end: int | None,
    between: Any,
    definition: str | None,
    extrapolate: bool = False,
) -> Period:
    """Check the arguments that say over what, and how, a trend or change is taken."""
    preset = contents.settings.preset
    definition = preset.definition if definition is None else definition
    check_choice("definition", definition, DEFINITIONS)
    given = [year for year in (start, end) if year is not None]
    if any(map(np.ndim, given)):
        raise ValueError(
            f"start and end must be single years, as in start=1981, end=2010, not {start!r} and "
            f"{end!r}."
        )
    if given:
        _check_years(contents, given, "period")
    if between is not None:
        between = tuple(_check_values(contents, between, "between", "start and end").tolist())
        if given or len(between) != 2 or between[0] == between[1]:
            raise ValueError(
                "between must be two different values of the covariate, such as (0, 1.2), and "
                "takes the place of start and end."
            )

    known = np.concatenate(
        [z.years for z in contents.known_zones.values()] or [contents.layout.years]
    )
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
        alerts.tell(
            f"The preset {preset.name!r} cannot see a bend that the whole zone shares, so part of "
            "the record gets nearly the whole record's trend, with too narrow an interval. Fit "
            "with preset='robust', or fit those years alone."
        )
    return Period(definition, start, end, between, years, read_extrapolate(extrapolate))
