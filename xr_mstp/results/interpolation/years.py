"""The years that a place's results are for: those in which its zone's network was open.

The network stands in for one series, so a place follows the same rules as a gauge.
"""

from dataclasses import replace

import numpy as np

from xr_mstp.model import spans
from xr_mstp.model.zone import Zone
from xr_mstp.results.core import alerts
from xr_mstp.results.core.contents import Contents, ZoneFit
from xr_mstp.results.core.periods import Moments, Period

# Of the most gauges that were ever open at once; so one early gauge does not set the years.
_LEAST_OPEN = 0.1


def network(zone: Zone) -> Zone:
    """The zone as one cell, which has a value whenever enough gauges of the index have."""
    counts = np.sum(~np.isnan(zone.values), axis=1, keepdims=True)
    values = np.where(counts >= np.maximum(_LEAST_OPEN * counts.max(axis=0), 1), 0.0, np.nan)
    one = {name: getattr(zone, name)[:1] for name in ("lat", "lon", "centre", "scale")}
    return replace(zone, values=values, **one)


def for_wording(contents: Contents, when: Moments | Period) -> Contents:
    """The fit with only its networks' years, by which to say `when`. It has no curves."""

    def cut(zone: Zone) -> Zone:
        zone = network(zone)
        known = ~np.isnan(zone.values).all(axis=(1, 2))
        return replace(zone, years=zone.years[known], values=zone.values[known])

    if contents.lazy or when.extrapolate or not contents.settings.preset.by_series:
        return contents
    return contents.with_outcomes(
        [replace(each, zone=each.zone and cut(each.zone)) for each in contents.outcomes]
    )


def last_year(contents: Contents, when: Moments) -> str:
    """Say what year a level is for if none is given."""
    outcomes = () if contents.lazy else for_wording(contents, when).outcomes
    zones = [each.zone for each in outcomes if each.zone is not None]
    ends = [np.fmax.reduce(spans.spans(zone, contents.settings.preset)[1]) for zone in zones]
    known = {int(year) for year in np.ravel(ends) if not np.isnan(year)}
    return str(*known) if len(known) == 1 else "the last year of each zone's network"


def trend_weights(fit: ZoneFit, index: int, period: Period) -> np.ndarray:
    """The weights (1, L) that turn a place's curve into its trend."""
    zone = network(fit.zone)
    return _checked(fit, zone, index, period.weights(zone, fit.settings.preset)[0][:, index])


def regressors(fit: ZoneFit, index: int, when: Moments | Period) -> np.ndarray:
    """The rows (k, L) that read a place's curve at some moments, or at a period's two ends."""
    zone, preset = network(fit.zone), fit.settings.preset
    readings = when.of_series(zone, preset, [index]).ravel()
    reached = spans.reached(zone, preset, readings, when.extrapolate)[..., index]
    return _checked(fit, zone, index, np.where(reached, zone.basis(readings), np.nan))


def _checked(fit: ZoneFit, zone: Zone, index: int, rows: np.ndarray) -> np.ndarray:
    if np.isnan(rows).any():
        first, last = spans.spans(zone, fit.settings.preset)[:, 0, index]
        more = ""
        if (first, last) != (zone.years[0], zone.years[-1]):
            more = f" With extrapolate=True it is taken from {zone.years[0]} to {zone.years[-1]}."
        alerts.tell(
            f"The network of zone {fit.label} was open from {first:.0f} to {last:.0f}, which does "
            f"not reach what was asked, so its places are NaN there.{more}"
        )
    return rows
