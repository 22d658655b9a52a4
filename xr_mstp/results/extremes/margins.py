"""The distribution of one index in each cell of a zone, at any moment: pooled, or the process's."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from xr_mstp.inputs.indexes.kinds import Kind
from xr_mstp.model.noise import skewt
from xr_mstp.model.spans import reached
from xr_mstp.results.core.contents import ZoneFit
from xr_mstp.sampler.chain import stream
from xr_mstp.stats.pooling import pool
from xr_mstp.stats.tails import Tails

_PROCESS_DRAWS, _POOLED_DRAWS = 1000, 400
# Below this share of its mean, an amount's curve fades toward zero and does not cross it.
_LEAST_LINEAR = 0.5
_NODES = np.sinh(np.linspace(-4, 4, 65))

Transform = Callable[[np.ndarray, int], np.ndarray]


class Rule(NamedTuple):
    """How one index's extremes are read."""

    name: str
    pooled: bool
    sign: int  # 1 for the upper tail and −1 for the lower
    kind: Kind
    stated: tuple[bool, bool] = (False, False)  # whether the user gave the bounds, and the response


class Margin(Protocol):
    """Draws of each cell's distribution. To pass a value is to go beyond it in the rule's tail."""

    def levels(self, chance: float, readings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each reading, the level passed with that chance (n,), and its draws (draw, n)."""

    def chances(self, level: np.ndarray, reading: float) -> np.ndarray:
        """Draws (draw, n) of the chance of passing `level` (n,)."""

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        """What turns the process's noise (readings, n), under one of the `draws`, into values."""

    def moved(self, reading: float) -> np.ndarray:
        """The data (T, n) as they would have been at one reading."""


def margin_of(fit: ZoneFit, index: int, rule: Rule) -> Margin:
    """The margin of the index at that place."""
    cells, inner = fit.zone.present[:, index], None
    if cells.any():
        kind = _Pooled if rule.pooled else _Process
        inner = kind(fit, index, slice(None) if cells.all() else cells, rule)
    return _OnZone(fit, index, inner)


class _OnZone:
    """The margin of an index's own cells on all of the zone's; NaN where no series reaches."""

    def __init__(self, fit: ZoneFit, index: int, inner: Margin | None) -> None:
        self.fit, self.index, self.inner = fit, index, inner
        self.cells = fit.zone.present[:, index]

    def _reached(self, readings: np.ndarray | list[float]) -> np.ndarray:
        fit = self.fit
        return reached(fit.zone, fit.settings.preset, np.array(readings))[..., self.index]

    def _spread(self, values: np.ndarray | None, where: np.ndarray) -> np.ndarray:
        out = np.full((*(() if values is None else values.shape[:-1]), self.cells.size), np.nan)
        out[..., self.cells] = values
        return np.where(where, out, np.nan)

    def levels(self, chance: float, readings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        if self.inner is None:
            return [
                (self._spread(None, each), self._spread(None, each[None]))
                for each in self._reached(readings)
            ]
        pairs = zip(self.inner.levels(chance, readings), self._reached(readings), strict=True)
        return [(self._spread(level, at), self._spread(draws, at)) for (level, draws), at in pairs]

    def chances(self, level: np.ndarray, reading: float) -> np.ndarray:
        found = self.inner.chances(level[self.cells], reading) if self.inner else None
        return self._spread(found, self._reached([reading]))

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        if self.inner is None:
            return lambda noise, draw: np.full(noise.shape, np.nan)
        inner, where = self.inner.transform(draws, readings), self._reached(readings)
        return lambda noise, draw: self._spread(inner(noise[:, self.cells], draw), where)

    def moved(self, reading: float) -> np.ndarray:
        where = self._reached([reading]).repeat(self.fit.zone.years.size, axis=0)
        return self._spread(self.inner.moved(reading) if self.inner else None, where)


class _Process:
    """The skew-t's own margins, which take each series' mean and SD as known."""

    def __init__(self, fit: ZoneFit, index: int, cells: slice | np.ndarray, rule: Rule) -> None:
        self.fit, self.index, self.cells, self.sign = fit, index, cells, rule.sign
        self.centre, self.unit = fit.zone.centre[cells, index], fit.zone.scale[cells, index]
        margins = fit.posterior.margins(_PROCESS_DRAWS)
        self.scale, self.skew, self.df, _ = (each[:, [index]] for each in margins)
        self.curves = fit.posterior.of_index(index, _PROCESS_DRAWS)[:, cells]

    def _locations(self, reading: float) -> np.ndarray:
        return self.curves @ self.fit.zone.basis(np.array([reading]))[0].astype(np.float32)

    def levels(self, chance: float, readings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        height = -self.sign * self.scale * skewt.ppf(chance, -self.sign * self.skew, self.df)
        draws = (self.centre + self.unit * (self._locations(each) + height) for each in readings)
        return [(each.mean(axis=0), each) for each in draws]

    def chances(self, level: np.ndarray, reading: float) -> np.ndarray:
        apart = self._locations(reading) - (level - self.centre) / self.unit
        return skewt.cdf(self.sign * apart / self.scale, -self.sign * self.skew, self.df)

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        curves = self.fit.posterior.pooled("curves")[:, self.cells, self.index]
        basis = self.fit.zone.basis(readings)
        return lambda noise, draw: self.centre + self.unit * (basis @ curves[draw].T + noise)

    def moved(self, reading: float) -> np.ndarray:
        zone = self.fit.zone
        change = zone.basis(np.array([reading])) - zone.regressors
        data = zone.values[:, self.cells, self.index]
        return data + self.unit * (change @ self.curves.mean(axis=0).T)


class _Pooled:
    """The fit's curves, with the zone's pooled residuals about them.

    With m(t) the curve through a cell's mean m and r a residual, a value is m(t) + r if the index
    shifts, and (m + r) m(t) / m if it scales.
    """

    def __init__(self, fit: ZoneFit, index: int, cells: slice | np.ndarray, rule: Rule) -> None:
        zone, posterior = fit.zone, fit.posterior
        self.fit, self.index, self.sign = fit, index, rule.sign
        self.data = zone.values[:, cells, index]
        years = ~np.isnan(self.data).all(axis=1) | (not self.fit.settings.preset.by_series)
        data, basis = self.data[years], zone.regressors[years]
        self.kind, known = _checked(rule, data, fit.label), ~np.isnan(data)
        self.mean = np.nanmean(data, axis=0)
        # Splines sum to one, so a curve is centred on its years with data through its coefficients.
        usual = known.T @ basis / known.sum(axis=0)[:, None]
        curves = posterior.of_index(index, _POOLED_DRAWS)[:, cells] * zone.scale[cells, index, None]
        curves -= np.sum(curves * usual, axis=-1, keepdims=True)
        self.curves = np.resize(curves, (_POOLED_DRAWS, *curves.shape[1:]))

        self.typical = curves.mean(axis=0)
        offsets, factors = self._follow(basis @ self.typical.T)
        residuals = (data - offsets) / factors - self.mean
        self.base = self.mean + np.nanmean(residuals, axis=0)
        residuals -= np.nanmean(residuals, axis=0)
        # Residuals are too small by what the mean and the curve have taken out of them.
        taken = np.sum(np.square((curves - self.typical) @ np.linalg.qr(basis).R.T), axis=(0, 2))
        taken = taken / len(curves) / len(basis) / np.nanvar(residuals, axis=0)
        residuals *= np.sqrt(1 + 1 / known.sum(axis=0) + taken.clip(0, 0.5))
        luck = stream(fit.settings.seed, fit.label, 0, 0, 0, 0)
        weights = luck.standard_exponential((_POOLED_DRAWS, len(basis)))
        lag = posterior.lag_correlation()[index]
        self.residuals = pool(residuals, weights, self.mean if self.kind.scales else None, lag)
        self.beyond = self.residuals if self.sign > 0 else self.residuals.mirrored()

    def _follow(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is added to a value, and the factor on it, for a `change` (..., n) in the curve."""
        if not self.kind.scales:
            return change, np.ones(change.shape)
        ratio = 1 + change / self.mean
        faded = _LEAST_LINEAR * np.exp(ratio.clip(-5, _LEAST_LINEAR) / _LEAST_LINEAR - 1)
        return np.zeros(change.shape), np.where(ratio < _LEAST_LINEAR, faded, ratio)

    def _at(self, reading: float) -> tuple[np.ndarray, np.ndarray]:
        return self._follow(self.curves @ self.fit.zone.basis(np.array([reading]))[0])

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return values.clip(self.kind.lower, self.kind.upper)

    def levels(self, chance: float, readings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        level = self.base + self.sign * self.beyond.predictive_level(chance)
        draws = self.base + self.sign * self.beyond.levels(chance)
        return [
            (
                self._bounded(offsets.mean(axis=0) + factors.mean(axis=0) * level),
                self._bounded(offsets + factors * draws),
            )
            for offsets, factors in map(self._at, readings)
        ]

    def chances(self, level: np.ndarray, reading: float) -> np.ndarray:
        offsets, factors = self._at(reading)
        found = self.beyond.chances(self.sign * ((level - offsets) / factors - self.base))
        near, far = sorted((self.sign * self.kind.lower, self.sign * self.kind.upper))
        bounded = np.where(
            self.sign * level >= far, 0, np.where(self.sign * level < near, 1, found)
        )
        return np.where(np.isnan(found), np.nan, bounded)

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        """The noise keeps its ranks, and with them the process's dependence."""
        draws, basis = np.unique(draws), self.fit.zone.basis(readings)
        scale, skew, df, _ = self.fit.posterior.margins()
        rows = draws * _POOLED_DRAWS // len(scale)
        scale, skew, df = (each[draws, self.index, None] for each in (scale, skew, df))
        nodes = _NODES * np.hypot(1, skew)
        scores = ndtri(skewt.cdf(nodes, skew, df).clip(1e-15, 1 - 1e-15))
        centres, spreads, tails = self.residuals

        def values(noise: np.ndarray, draw: int) -> np.ndarray:
            row = rows[k := np.searchsorted(draws, draw)]
            chance = ndtr(-np.interp(noise / scale[k], nodes[k], scores[k]))
            standard = Tails(*(each[row : row + 1] for each in tails)).level(chance)
            offsets, factors = self._follow(basis @ self.curves[row].T)
            residuals = centres[row] + spreads[row] * standard
            return self._bounded(offsets + factors * (self.base + residuals))

        return values

    def moved(self, reading: float) -> np.ndarray:
        zone = self.fit.zone
        old, new = (
            self._follow(zone.basis(each) @ self.typical.T)
            for each in (zone.clock, np.array([reading]))
        )
        return self._bounded(new[0] + new[1] * (self.data - old[0]) / old[1])


def _checked(rule: Rule, data: np.ndarray, label: str) -> Kind:
    """The rule's kind, less what the zone's `data` refute. The user's word is refused instead."""
    least, most, (lower, upper, scales) = np.nanmin(data), np.nanmax(data), rule.kind
    found = f"{rule.name} runs from {least:g} to {most:g} in zone {label}"
    if rule.stated[0] and (least < lower or most > upper):
        raise ValueError(f"{found}, beyond the bounds {lower:g} to {upper:g}. Give wider bounds.")
    if rule.stated[1] and scales and least < 0:
        raise ValueError(f"{found}, and only an amount of 0 or more can scale. Let it 'shift'.")
    if least < lower:  # anomalies, whose units say nothing of their bounds
        return Kind()
    return Kind(lower, upper if most <= upper else np.inf, scales and least >= 0)
