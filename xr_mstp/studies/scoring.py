"""One zone's trends set against a known truth, by the model and by its rivals."""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from xr_mstp.results.core.contents import ZoneFit
from xr_mstp.results.trends.curves import expected_shifts
from xr_mstp.sampler.posterior import interval
from xr_mstp.stats.false_discovery import discovered, sign_p_values
from xr_mstp.stats.lines import known_mean
from xr_mstp.stats.slopes import least_squares, sen_slopes

METHODS = ("model", "sen", "least_squares")
FDR = 0.05
_BAND_DRAWS = 500

# Each (method, P), under a name in parts, such as ("zone", "late", "rmse").
Scores = dict[tuple[str, ...], np.ndarray]


class Truth(NamedTuple):
    """What a round added to a zone's noise."""

    years: np.ndarray  # (T,)
    curves: np.ndarray  # (T, n, P) in the data's units
    sd: np.ndarray  # (n, P) of the noise
    area: np.ndarray  # (n,)
    knee: int | None
    groups: Mapping[str, np.ndarray] = MappingProxyType({})  # as a `Trial` has them

    def of_cells(self, cells: np.ndarray) -> "Truth":
        """The same for some of the cells."""
        groups = {name: each[:, cells] for name, each in self.groups.items()}
        return Truth(
            self.years, self.curves[:, cells], self.sd[cells], self.area[cells], self.knee, groups
        )


class _Series(NamedTuple):
    """Some series, each in SDs of its noise: the cells', or means of them."""

    values: np.ndarray  # (T, m, P)
    truth: np.ndarray  # (T, m, P)
    curves: np.ndarray  # (draw, m, P, L) the spline coefficients of the expected value


def _series(fit: ZoneFit, truth: Truth) -> dict[tuple[str, ...], _Series]:
    zone, posterior = fit.zone, fit.posterior
    shifts, offsets = expected_shifts(fit, _BAND_DRAWS)
    curves = posterior.pooled("curves", _BAND_DRAWS)
    curves = curves + (posterior.curve_mean - curves.mean(axis=0))
    curves = curves + (shifts[:, None] + offsets)[..., None]
    curves = curves * zone.scale[..., None] + zone.centre[..., None]
    true = np.where(zone.present, truth.curves[np.isin(truth.years, zone.years)], np.nan)
    cells = _Series(zone.values / truth.sd, true / truth.sd, curves / truth.sd[..., None])

    usual, known = known_mean(zone.values), ~np.isnan(zone.values)

    def means(groups: np.ndarray) -> _Series:
        """A year's mean is that of the anomalies which it has, so that gaps do not move it."""
        areas = truth.area[:, None] * (groups & zone.present)
        shares = areas / np.where(areas.any(axis=1), areas.sum(axis=1), np.nan)[:, None]
        total = partial(np.einsum, "knp,tnp...->tkp...", shares)
        present, sd = total(known), total(np.nan_to_num(truth.sd)[None])
        values = total(np.nan_to_num(zone.values - usual)) / np.where(present, present, np.nan)
        return _Series(
            values / sd,
            total(np.nan_to_num(true)) / sd,
            total(np.nan_to_num(curves)) / sd[..., None],
        )

    groups = {"zone": zone.present[None], **truth.groups}
    found: dict[tuple[str, ...], _Series] = {(): cells}
    found |= {(name,): means(each) for name, each in groups.items()}
    if ("thirds",) in found:
        found["east_west",] = _Series(*(np.diff(each, axis=1) for each in found["thirds",]))
    return found


def _estimates(
    fit: ZoneFit, series: _Series, start: int, end: int, units: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each method's trend, interval and p-value (4, method, m, P), and the truth (m, P).

    For cells, whose moments the posterior has, `units` (n, P) converts from the sampler's.
    """
    zone = fit.zone
    chosen = (zone.years >= start) & (zone.years <= end)
    values, years = series.values[chosen], zone.years[chosen]
    readings = zone.readings(start, end)
    ends = fit.settings.preset.definition == "ends"
    weights = zone.slope(readings[[0, -1]] if ends else readings)
    draws = series.curves @ weights
    if units is not None:
        draws = fit.posterior.trend_draws(np.broadcast_to(weights, series.curves.shape[1:])) * units
    mean = draws.mean(axis=0)
    p_values = sign_p_values(mean / draws.std(axis=0), np.mean(draws > 0, axis=0))
    sen = np.moveaxis(sen_slopes(np.moveaxis(values, 0, -1), years), -1, 0)[[0, 1, 2, 4]]
    found = np.stack([[mean, *interval(draws), p_values], sen, least_squares(values, years)], 1)
    apart = (years - years.mean()) / 10
    rise = series.truth[chosen] - series.truth[chosen][0]
    return found, np.tensordot(apart, rise, 1) / (apart @ apart)


def _curve_coverage(series: _Series, basis: np.ndarray) -> np.ndarray:
    """The share (P,) of years and series in which the model's band holds the true curve."""
    coefficients, inside = series.curves.reshape(-1, basis.shape[1]), []
    for row, true in zip(basis, series.truth, strict=True):
        low, high = interval((coefficients @ row).reshape(series.curves.shape[:-1]))
        inside.append(np.where(np.isnan(true), np.nan, (low <= true) & (true <= high)))
    return known_mean(np.array(inside), axis=(0, 1))


def score_zone(fit: ZoneFit, truth: Truth) -> tuple[Scores, np.ndarray]:
    """The means over a zone's series, and what `discoveries` needs of its cells."""
    zone, scores, tests = fit.zone, Scores(), np.empty(0)
    first, last = zone.years[[0, -1]]
    periods: dict[tuple[str, ...], tuple[int, int]] = {(): (first, last)}
    if truth.knee is not None:
        periods |= {("early",): (first, truth.knee), ("late",): (truth.knee, last)}
    for where, series in _series(fit, truth).items():
        units = None if where else zone.scale / truth.sd
        for when, years in periods.items():
            (trend, lower, upper, p_values), true = _estimates(fit, series, *years, units)
            each = {
                "coverage": np.where(np.isnan(trend), np.nan, (lower <= true) & (true <= upper)),
                "rmse": (trend - true) ** 2,
                "bias": trend - true,
                "width": upper - lower,
                "truth": true + 0 * trend,
            }
            scores |= {(*where, *when, name): known_mean(x, 1) for name, x in each.items()}
            if not where and not when:
                tests = np.stack(np.broadcast_arrays(np.sign(trend), p_values, np.sign(true)))
        held = np.full((len(METHODS), series.truth.shape[2]), np.nan)
        held[0] = _curve_coverage(series, zone.regressors)
        scores[*where, "curve_coverage"] = held
    return scores, tests


def discoveries(tests: np.ndarray) -> np.ndarray:
    """The false discovery rate and the power (2, method, P) of maps by Benjamini-Hochberg.

    `tests` (3, method, n, P) holds the trend's sign, its p-value and the true sign. A discovery is
    false if the true trend is zero or has the other sign.
    """
    signs, p_values, true = tests
    p_values = np.where(np.isnan(true), np.nan, np.nan_to_num(p_values, nan=1.0))
    found = discovered(p_values.swapaxes(1, 2), FDR).swapaxes(1, 2)
    right = np.sum(found & (signs == true) & (true != 0), axis=1)
    count, real = found.sum(axis=1), np.sum(np.abs(true) > 0, axis=1)
    return np.array([(count - right) / count.clip(1), right / np.where(real, real, np.nan)])
