"""The years that each series of a zone reaches, and trends that stay within them."""

from collections.abc import Callable

import numpy as np

from xr_mstp.model.settings import Preset
from xr_mstp.model.zone import Zone

# A series answers for a period or a year if it falls short by at most this share.
SLACK = 0.1


def spans(zone: Zone, preset: Preset) -> np.ndarray:
    """The first and last year (2, n, P) that results speak for; NaN for a series left out.

    They are the series' own if the preset goes `by_series`, and otherwise the zone's.
    """
    known = ~np.isnan(zone.values) | (not preset.by_series)
    places = known.argmax(axis=0), -1 - known[::-1].argmax(axis=0)
    return np.where(zone.present, zone.years[np.array(places)], np.nan)


def by_span(zone: Zone, preset: Preset, find: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """``find(first, last)`` (...) for each series' `spans`, as (n, P, ...); NaN if left out."""
    pairs = spans(zone, preset)[:, zone.present].astype(np.int64)
    _, first, kind = np.unique(pairs[0] * 100_000 + pairs[1], True, True)
    found = np.array([find(*pairs[:, place].tolist()) for place in first])
    out = np.full((*zone.present.shape, *found.shape[1:]), np.nan)
    out[zone.present] = found[kind]
    return out


def trend_weights(zone: Zone, preset: Preset, definition: str | None = None) -> np.ndarray:
    """The weights (n, P, L) that turn each curve into its trend over its whole span."""
    definition = definition or preset.definition
    return by_span(zone, preset, lambda first, last: zone.contrast(definition, first, last))


def within(zone: Zone, preset: Preset, years: np.ndarray) -> np.ndarray:
    """Which of the `years` (k,) lie in each series' span, as (k, n, P); or all years."""
    first, last = spans(zone, preset)
    years = years[:, None, None]
    return ((years >= first) & (years <= last)) | (not preset.by_series)


def reached(
    zone: Zone, preset: Preset, readings: np.ndarray, extrapolate: bool = False
) -> np.ndarray:
    """Which `readings` of the clock each series comes near enough to, as (k, n, P).

    They are (k,), or (k, n) if each cell has its own.
    """
    readings = readings.reshape(len(readings), -1, 1)
    if extrapolate or not preset.by_series or np.isinf(zone.domain[0]):
        return zone.present & ~np.isnan(readings)
    clock = np.where(np.isnan(zone.values), np.nan, zone.clock[:, None, None])
    low, high = np.fmin.reduce(clock), np.fmax.reduce(clock)
    # The slack is of a usual series, so that one very long record does not widen it for all.
    slack = SLACK * np.median((high - low)[zone.present])
    return (readings >= low - slack) & (readings <= high + slack)


def shared_span(zone: Zone, preset: Preset, indexes: list[int]) -> np.ndarray:
    """The first and last year (2,) of the record that those `indexes` share."""
    first, last = spans(zone, preset)[..., indexes]
    if np.isnan(first).all():
        return zone.years[[0, -1]]
    return np.array([np.nanmax(np.fmin.reduce(first)), np.nanmin(np.fmax.reduce(last))])


def usual_ends(zone: Zone, preset: Preset, index: int, extrapolate: bool) -> np.ndarray:
    """The years (2, n) that stand in for ends not given: each series' own, or else the index's."""
    own = spans(zone, preset)[..., index]
    return shared_span(zone, preset, [index])[:, None] + 0 * own if extrapolate else own
