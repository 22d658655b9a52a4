"""The distribution of one index in each cell of a zone, at any moment: pooled, or the process's."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from xr_mstp.model.noise import skewt
from xr_mstp.model.spans import reached
from xr_mstp.results.core.contents import ZoneFit
from xr_mstp.results.extremes.pooled import Reading, Rule, pooled_margin, read_curves

_PROCESS_DRAWS = 1000

Transform = Callable[[np.ndarray, int], np.ndarray]


class Margin(Protocol):
    """Draws of each cell's distribution. To pass a value is to go beyond it in the rule's tail.

    A reading of the clock is one number, or except in `transform` one for each cell (n,).
    """

    def levels(self, chance: float, readings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each reading, the level passed with that chance (n,), and its draws (draw, n)."""

    def chances(self, level: np.ndarray, reading: Reading) -> np.ndarray:
        """Draws (draw, n) of the chance of passing `level` (n,), or (draw, n)."""

    def counterpart(self, level: np.ndarray, reading: Reading, other: Reading) -> np.ndarray:
        """Draws (draw, n) of what is as rare at the `other` reading as `level` (n,) at its own."""

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        """What turns the process's noise (readings, n), under one of the `draws`, into values."""

    def moved(self, reading: Reading) -> np.ndarray:
        """The data (T, n) as they would have been at one reading."""


def margin_of(fit: ZoneFit, index: int, rule: Rule, extrapolate: bool = False) -> Margin:
    """The margin of that index. It is NaN beyond a series' years, unless told to `extrapolate`."""
    cells, inner = fit.zone.present[:, index], None
    if cells.any():
        kind = pooled_margin if rule.pooled else _Process
        inner = kind(fit, index, slice(None) if cells.all() else cells, rule)
    return _OnZone(fit, index, inner, extrapolate)


class _OnZone:
    """The margin of an index's own cells on all of the zone's; NaN where no series reaches."""

    def __init__(self, fit: ZoneFit, index: int, inner: Margin | None, extrapolate: bool) -> None:
        self.fit, self.index, self.inner = fit, index, inner
        self.cells, self.extrapolate = fit.zone.present[:, index], extrapolate

    def _reached(self, readings: np.ndarray | list[Reading]) -> np.ndarray:
        zone, preset = self.fit.zone, self.fit.settings.preset
        return reached(zone, preset, np.array(readings), self.extrapolate)[..., self.index]

    def _own(self, reading: Reading) -> Reading:
        return np.asarray(reading)[self.cells] if np.ndim(reading) else reading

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
        own = np.array([self._own(each) for each in readings])
        pairs = zip(self.inner.levels(chance, own), self._reached(readings), strict=True)
        return [(self._spread(level, at), self._spread(draws, at)) for (level, draws), at in pairs]

    def chances(self, level: np.ndarray, reading: Reading) -> np.ndarray:
        own = level[..., self.cells], self._own(reading)
        found = self.inner.chances(*own) if self.inner else None
        return self._spread(found, self._reached([reading]))

    def counterpart(self, level: np.ndarray, reading: Reading, other: Reading) -> np.ndarray:
        own = level[self.cells], self._own(reading), self._own(other)
        where = self._reached([reading]) & self._reached([other])
        return self._spread(self.inner.counterpart(*own) if self.inner else None, where)

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        if self.inner is None:
            return lambda noise, draw: np.full(noise.shape, np.nan)
        inner, where = self.inner.transform(draws, readings), self._reached(readings)
        return lambda noise, draw: self._spread(inner(noise[:, self.cells], draw), where)

    def moved(self, reading: Reading) -> np.ndarray:
        where = self._reached([reading]).repeat(self.fit.zone.years.size, axis=0)
        return self._spread(self.inner.moved(self._own(reading)) if self.inner else None, where)


class _Process:
    """The skew-t's own margins, which take each series' mean and SD as known."""

    def __init__(self, fit: ZoneFit, index: int, cells: slice | np.ndarray, rule: Rule) -> None:
        self.fit, self.index, self.cells, self.sign = fit, index, cells, rule.sign
        self.centre, self.unit = fit.zone.centre[cells, index], fit.zone.scale[cells, index]
        margins = fit.posterior.margins(_PROCESS_DRAWS)
        self.scale, self.skew, self.df, _ = (each[:, [index]] for each in margins)
        self.curves = fit.posterior.of_index(index, _PROCESS_DRAWS)[:, cells]

    def _locations(self, reading: Reading) -> np.ndarray:
        return read_curves(self.fit.zone, self.curves, reading)

    def levels(self, chance: float, readings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        height = -self.sign * self.scale * skewt.ppf(chance, -self.sign * self.skew, self.df)
        draws = (self.centre + self.unit * (self._locations(each) + height) for each in readings)
        return [(each.mean(axis=0), each) for each in draws]

    def chances(self, level: np.ndarray, reading: Reading) -> np.ndarray:
        apart = self._locations(reading) - (level - self.centre) / self.unit
        return skewt.cdf(self.sign * apart / self.scale, -self.sign * self.skew, self.df)

    def counterpart(self, level: np.ndarray, reading: Reading, other: Reading) -> np.ndarray:
        return level + self.unit * (self._locations(other) - self._locations(reading))

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        curves = self.fit.posterior.pooled("curves")[:, self.cells, self.index]
        basis = self.fit.zone.basis(readings)
        return lambda noise, draw: self.centre + self.unit * (basis @ curves[draw].T + noise)

    def moved(self, reading: Reading) -> np.ndarray:
        zone, typical = self.fit.zone, self.curves.mean(axis=0, dtype=float)
        change = read_curves(zone, typical, reading) - zone.regressors @ typical.T
        data = zone.values[:, self.cells, self.index]
        return data + self.unit * change
