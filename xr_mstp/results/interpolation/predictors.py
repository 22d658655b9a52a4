"""The scale on which each predictor enters the kriging, and how far it may be extrapolated."""

from typing import NamedTuple

import numpy as np

# A place may lie beyond the gauges' range of a predictor by this share of that range.
BEYOND = 0.5
# How far below its least value a predictor's log may have its zero, over median less least.
_OFFSETS = 10.0 ** -np.arange(0, 3.1, 0.5)
# A log must leave this share of the residual variance or less, and gain this much deviance.
_MOST_LEFT, _LEAST_GAIN = 0.9, 10.0


def within_range(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which rows of `values` (m, q) are near enough to the range of the `known` (n, q)."""
    low, high = known.min(axis=0), known.max(axis=0)
    slack = BEYOND * (high - low) + 1e-6 * abs(high)  # a constant may have been rounded
    return np.all((values >= low - slack) & (values <= high + slack), axis=1)


class Scales(NamedTuple):
    """Each of q predictors enters as it is, or as the log of its excess over an origin.

    A flood grows as a power of its catchment's area, and rain in step with the elevation. The
    origin is learned too, so that nothing depends on the predictor's own origin or unit.
    """

    origins: np.ndarray  # (q,) NaN for no log
    floors: np.ndarray  # (q,) below which a log is held
    centres: np.ndarray
    units: np.ndarray

    @classmethod
    def learn(cls, known: np.ndarray, target: np.ndarray) -> "Scales":
        """Choose the scales of predictors (n, q) that explain the `target` (n,) best."""
        origins, least = np.full(known.shape[1], np.nan), known.min(axis=0)
        needed = min(_MOST_LEFT, np.exp(-_LEAST_GAIN / max(len(known) - origins.size - 3, 1)))

        def left(origin: float, place: int) -> float:
            tried = np.where(np.arange(origins.size) == place, origin, origins)
            design, apart = cls._of(known, tried).apply(known), target - target.mean()
            return np.sum(np.square(apart - design @ np.linalg.lstsq(design, apart)[0]))

        for place, gap in list(enumerate(np.median(known, axis=0) - least)) * 2:
            if gap > 0:
                tried = [np.nan, *(least[place] - gap * _OFFSETS)]
                costs = np.array([left(origin, place) for origin in tried])
                costs[0] *= needed
                origins[place] = tried[costs.argmin()]
        return cls._of(known, origins)

    @classmethod
    def _of(cls, known: np.ndarray, origins: np.ndarray) -> "Scales":
        floors = origins + (known.min(axis=0) - origins) / 10
        raw = cls(origins, floors, np.zeros(origins.size), np.ones(origins.size)).apply(known)
        units = np.where(np.ptp(raw, axis=0) > 0, raw.std(axis=0), np.inf)
        return cls(origins, floors, raw.mean(axis=0), units)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Predictors (m, q) on these scales, standardised over the gauges."""
        logs = np.log(np.maximum(values, self.floors) - self.origins)
        return (np.where(np.isnan(self.origins), values, logs) - self.centres) / self.units

    def hold(self, values: np.ndarray) -> np.ndarray:
        """Which rows of `values` (m, q) lie above the floors of the logs."""
        return ~np.any(values < self.floors, axis=1)
