"""Warnings of series that do not reach the years asked for. A lazy fit gives them as it runs."""

from collections.abc import Callable

import numpy as np

from xr_mstp.model import spans
from xr_mstp.model.settings import Preset
from xr_mstp.model.zone import Zone
from xr_mstp.results.core import alerts
from xr_mstp.results.core.contents import Contents, ZoneFit
from xr_mstp.results.core.periods import Moments, Period

_TOO_SHORT = (
    "start too late or end too early for what was asked, so they have no result and count in no "
    "mean. fit.summary() has each series' first and last year. With extrapolate=True, their curves "
    "follow their neighbours' through the other years."
)


def _tell_of_short(contents: Contents, short: Callable[[Zone], np.ndarray]) -> None:
    """Warn of the series (n, P) of each zone that are too `short`, by index."""
    counts = np.sum([short(zone).sum(axis=0) for zone in contents.known_zones.values()], axis=0)
    if np.any(counts):
        each = (
            f"{n} of {name}" for n, name in zip(counts, contents.layout.indexes, strict=True) if n
        )
        alerts.tell(f"Some series ({', '.join(each)}) {_TOO_SHORT}")


def _tell_if_lazy(fit: ZoneFit, short: np.ndarray) -> None:
    if fit.lazy and short.any():
        alerts.tell(f"{short.sum()} series of zone {fit.label} {_TOO_SHORT}")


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
) -> dict[int, np.ndarray]:
    """`of_series` for each of the `indexes`, with the warnings that a lazy fit could not give."""
    zone, preset = fit.zone, fit.settings.preset
    found = {index: when.of_series(zone, preset, [index]) for index in indexes}
    if fit.lazy:
        asked = np.unique(np.concatenate([each.ravel() for each in found.values()]))
        if (asked := asked[~np.isnan(asked)]).size:
            fit.in_record(zone.basis(asked))
        short = [_short_of(zone, preset, each, [i], when.extrapolate) for i, each in found.items()]
        _tell_if_lazy(fit, np.array(short))
    return found


def check_trend(contents: Contents, period: Period) -> Period:
    """Pass on a `period`, warning of the series that are too short for a trend over it."""
    if contents.settings.preset.by_series and not period.whole:
        _tell_of_short(contents, lambda zone: period.weights(zone, contents.settings.preset)[1])
    return period


def checked_weights(fit: ZoneFit, period: Period) -> tuple[np.ndarray, np.ndarray]:
    """`Period.weights`, with the warnings that a lazy fit could not give before."""
    found, short = period.weights(fit.zone, fit.settings.preset)
    fit.in_record(found[fit.zone.present & ~short])
    _tell_if_lazy(fit, short)
    return found, short
