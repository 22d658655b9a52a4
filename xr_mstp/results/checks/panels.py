"""The series and zones that `plot.check` draws, each beside what is expected of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xr_mstp.plot.checks import Panel
from xr_mstp.results.core.concerns import KINDS, Examined, examined, worded
from xr_mstp.results.core.contents import Contents
from xr_mstp.results.core.findings import Series, at_usual_controls
from xr_mstp.results.core.nearest import find_nearest
from xr_mstp.running.tasks import Outcome
from xr_mstp.stats.rows import mean_of

_MOST = 6
_CERTAIN = 1e-6  # under this p-value, size alone orders the findings


class _Subject(NamedTuple):
    outcome: Outcome
    found: Examined
    at: tuple[int, ...]  # the index, and for a series its cell

    def flags(self) -> list[str]:
        """The names of its findings."""
        table = self.found.table
        return [
            k for k in KINDS if table[k].ndim == len(self.at) and np.isfinite(table[k][self.at])
        ]

    def rank(self) -> tuple[bool, float, float]:
        """Findings that are large enough for a warning come first, and then the clearest."""
        ranks = []
        for kind in map(KINDS.__getitem__, self.flags()):
            size = abs(self.found.table[kind.size][self.at])
            chance = self.found.table[kind.chance][self.at] if kind.chance else 0
            ranks.append((not size >= kind.least, max(chance, _CERTAIN), -np.nan_to_num(size)))
        return min(ranks)


def chosen(
    contents: Contents,
    names: list[str],
    place: tuple[float, float, float | None] | None,
    label: str | None,
) -> list[Panel]:
    """The indexes `names` at a `place` or in a zone; given neither, the gravest findings."""
    indexes = [contents.layout.indexes.index(name) for name in names]
    point = find_nearest(contents, *place).points[0] if place else None
    zones = [
        (outcome, found)
        for (_, own), outcome in zip(contents.keys, contents.outcomes, strict=True)
        if label in (None, own)
        and (point is None or point in contents.zoning.cells[own])
        and (found := examined(0, own, contents.zoning.cells[own], outcome))
    ]
    if point is not None:
        ((outcome, found),) = zones
        cell = found.points.tolist().index(point)
        subjects = [_Subject(outcome, found, (index, cell)) for index in indexes]
    else:
        subjects = [_Subject(*zone, (index,)) for zone in zones for index in indexes]
    subjects = [each for each in subjects if _series_at(each).any()]
    if not subjects:
        raise ValueError(f"No series of {names} was fitted there. fit.summary() shows which were.")
    if place is None and label is None:
        flagged = [each for zone in subjects for each in _flagged(zone)]
        subjects = (sorted(flagged, key=_Subject.rank) or subjects)[:_MOST]
    return [_panel(contents, each) for each in subjects]


def _series_at(subject: _Subject) -> np.ndarray:
    return np.isfinite(subject.found.table["step_p_value"][subject.at])


def _flagged(zone: _Subject) -> Iterator[_Subject]:
    """The zone and each of its series, if they have a finding."""
    series = (zone._replace(at=(*zone.at, int(cell))) for cell in np.flatnonzero(_series_at(zone)))
    return (each for each in (zone, *series) if each.flags())


def _panel(contents: Contents, subject: _Subject) -> Panel:
    (outcome, found, at), layout, flags = subject, contents.layout, subject.flags()
    assert outcome.zone is not None and outcome.posterior is not None
    series = Series.of(zone := at_usual_controls(outcome.zone, outcome.posterior))
    rows = np.cumsum(series.present).reshape(series.present.shape) - 1
    if len(at) == 1:
        own = series.group[rows[at][series.present[at]][0]]
        observed = series.typical(series.values)[own]
        curves = series.values - series.residuals(zone, outcome.posterior)
        expected, where, units = series.typical(curves)[own], f"zone {found.label}", None
    else:
        row, where, units = rows[at], layout.point_label(found.points[at[1]]), layout.units[at[0]]
        apart = series.departures(series.values)[row]
        if "step_year" in flags:  # the two then agree on the longer side of the step
            later = series.years >= found.table["step_year"][at]
            later &= ~(series.years >= found.table["step_end_year"][at])
            apart = apart - mean_of(apart[later if later.mean() >= 0.5 else ~later])
        observed = series.centre[row] + series.sd[row] * series.values[row]
        expected = observed - series.sd[row] * apart
    return Panel(
        f"{layout.indexes[at[0]]}, {where}",
        [worded(KINDS[name], layout, found, at) for name in flags],
        units,
        series.years,
        observed,
        expected,
        [found.table[name][at] - 0.5 * (name != "odd_year") for name in flags if "year" in name],
    )
