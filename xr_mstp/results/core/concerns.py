"""Which findings would change a fit's answers, and the words for them.

A finding must be large, and so clear that a fit of any size rarely has one by chance.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.model.spans import SLACK
from xr_mstp.results.core.findings import Table, examine
from xr_mstp.running.tasks import Outcome


class Kind(NamedTuple):
    """A finding is a concern if the absolute value of `size` is `least` or more.

    Its p-value, named `chance`, must also be under `risk` over the number of such tests in the fit.
    `what` is filled from the findings, and from {index}, {place}, {units} and {back}.
    """

    size: str
    least: float
    chance: str | None
    risk: float
    what: str
    remedy: str


# By the name of the finding. The gravest come first. The risks sum to about 0.06.
KINDS = {
    "smooth_in_time": Kind(
        *("smooth_in_time", 0, "smooth_in_time_p_value", 0.01),
        "{index} in {place} is too smooth in time to be yearly values",
        "intervals and return levels need data that were not smoothed over the years",
    ),
    "zone_step_year": Kind(
        *("zone_step_in_sd", 1, "zone_step_p_value", 0.005),
        "{index} steps by {zone_step_size:+.1f} SD throughout {place} in {zone_step_year:.0f}",
        "look for a change of units or of source; if the step is real, fit the years on each side "
        "apart, since a curve smooths it into a trend",
    ),
    "odd_year": Kind(
        *("odd_size", 1, "odd_p_value", 0.015),
        "{index} is {odd_size:+.1f} SD off throughout {place} in {odd_year:.0f}",
        "drop the year if it is incomplete",
    ),
    "step_year": Kind(
        *("step_in_sd", 1, "step_p_value", 0.02),
        "{index} at {place} steps by {step_size:+.3g}{units} against its neighbours in "
        "{step_year:.0f}{back}",
        "correct or mask the years that are off, unless the step is real",
    ),
    "spread_year": Kind(
        *("spread_doublings", 1, "spread_p_value", 0.002),
        "the spread of {index} at {place} changes by a factor of {spread_ratio:.2g} against its "
        "neighbours in {spread_year:.0f}",
        "look for a change of units or of instrument",
    ),
    "smooth_in_space": Kind(
        *("smooth_in_space", 0, None, 0),
        "{index} in {place} looks interpolated from a coarser grid, which can make its intervals "
        "too narrow",
        "fit the original grid, or a coarser one",
    ),
    "curve_miss": Kind(
        *("curve_miss", 0.5, "curve_miss_p_value", 0.005),
        "the curve of {index} misses the mean of {place} by {curve_miss:.1f} SD",
        "try more splines under preset='robust', a covariate, or a shorter period",
    ),
    "own_trend": Kind(
        *("own_trend_missed", 1, "own_trend_p_value", 0.005),
        "{index} at {place} has a trend of its own, {own_trend:+.2g}{units} a decade against its "
        "neighbours",
        "the fit does not follow it, so take its trend from ds.mstp.sen()",
    ),
}
# These spoil the other tests of their index and zone, whose concerns are then left unsaid.
_MASKING = ("smooth_in_time", "zone_step_year")


class Examined(NamedTuple):
    """The findings in one zone of one member."""

    member: int
    label: str
    points: np.ndarray  # (n,) the flat positions of its cells
    table: Table  # each (P,) or (P, n)


class Concern(NamedTuple):
    """The worst finding of a kind, and how many there are."""

    text: str
    number: int
    remedy: str

    def __str__(self) -> str:
        return self.text + (f" (and {self.number - 1:,} more like it)" if self.number > 1 else "")


def examined(member: int, label: str, cells: np.ndarray, outcome: Outcome) -> Examined | None:
    """Check the outcome of a zone with those candidate `cells`, if it has a posterior."""
    if outcome.zone is None or outcome.posterior is None:
        return None
    series, zone = examine(outcome.zone, outcome.posterior)
    return Examined(member, label, cells[outcome.fitted], series | zone)


def concerns(layout: Layout, *found: Examined | None) -> list[Concern]:
    """One concern for each kind that the zones have."""
    zones = [each for each in found if each is not None]
    return [*_short_members(layout, zones), *_of_findings(layout, zones)] if zones else []


def _of_findings(layout: Layout, zones: Sequence[Examined]) -> Iterator[Concern]:
    masked = np.zeros((len(zones), len(layout.indexes)), bool)
    told = [np.zeros(zone.table["step_year"].shape, bool) for zone in zones]
    for name, kind in KINDS.items():
        tests = sum(np.isfinite(zone.table[kind.chance or kind.size]).sum() for zone in zones)
        hits = []
        for number, zone in enumerate(zones):
            size = abs(zone.table[kind.size])
            clear = zone.table[kind.chance] * tests < kind.risk if kind.chance else True
            hit = ((clear & (size >= kind.least)).T & ~masked[number]).T
            if hit.ndim == 2:  # a series is named once
                hit &= ~told[number]
                told[number] |= hit
            elif name in _MASKING:
                masked[number] |= hit
            hits += [(size[at], number, at) for at in map(tuple, np.argwhere(hit))]
        if hits:
            _, number, at = max(hits)
            yield Concern(worded(kind, layout, zones[number], at), len(hits), kind.remedy)


def worded(kind: Kind, layout: Layout, zone: Examined, at: tuple[int, ...]) -> str:
    """Say what was found `at` an index of the zone, or an index and a cell."""
    place, units = layout.where(zone.member, zone.label), layout.units[at[0]]
    if len(at) > 1:
        member = layout.member_label(zone.member)
        place = layout.point_label(zone.points[at[1]]) + f" ({member})" * bool(member)
    values = {name: each[at] for name, each in zone.table.items() if each.ndim == len(at)}
    units = "" if units in ("", "1") else f" {units}"
    end = values.get("step_end_year", np.nan)
    words = {
        "place": place,
        "units": units,
        "back": f" and back in {end:.0f}" * (not np.isnan(end)),
    }
    return kind.what.format(index=layout.indexes[at[0]], **words, **values)


def _short_members(layout: Layout, zones: Sequence[Examined]) -> Iterator[Concern]:
    """Members whose trends and levels are for other years than the rest's."""
    hits = []
    for label in dict.fromkeys(zone.label for zone in zones):
        members = [zone for zone in zones if zone.label == label]
        first, last = (np.array([m.table[k] for m in members]) for k in ("first_year", "last_year"))
        start, end = np.fmin.reduce(first), np.fmax.reduce(last)
        lack = np.maximum(first - start, end - last) / (end - start)
        for row, index in np.argwhere(lack > SLACK):
            text = (
                f"{layout.indexes[index]} in {layout.where(members[row].member, label)} covers "
                f"{first[row, index]:.0f}-{last[row, index]:.0f} while the members together cover "
                f"{start[index]:.0f}-{end[index]:.0f}, so its trends and levels are for other years"
            )
            hits.append((lack[row, index], text))
    if hits:
        remedy = "cut all members to the years they share, or give start=, end= and year="
        yield Concern(max(hits)[1], len(hits), remedy)
