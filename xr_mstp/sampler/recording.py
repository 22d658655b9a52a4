"""What a chain keeps of its sweeps, whichever sweep it runs."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xr_mstp.model.settings import Settings
from xr_mstp.model.spans import trend_weights
from xr_mstp.model.zone import Zone

# Between blocks the chain reports progress and can be stopped. This many values take about 30 ms.
_VALUES_PER_BLOCK = 2_000_000
MATERN = ("range", "smoothness", "spatial_fraction")
_BY_GROUP = ("df", *MATERN, "spline_covariance")


class Block(NamedTuple):
    """Some consecutive draws for one group of indexes, in the sampler's units."""

    parameters: dict[str, np.ndarray]  # (draw, ...) under their names in `Posterior`
    curves: np.ndarray  # (draw, n, P, L)
    refused: np.ndarray  # (3,)


class Chain(NamedTuple):
    """A chain's draws in the sampler's units. G is 1, or P if indexes are fitted apart."""

    parameters: dict[str, np.ndarray]  # every draw; shapes as in `Posterior`
    kept: dict[str, np.ndarray]  # those that go with the `curves`
    trend: np.ndarray  # (draws, n, P) over the whole record, thinned only if very large
    curves: np.ndarray  # (kept, n, P, L) the spline coefficients of M_t
    curve_mean: np.ndarray  # (n, P, L) over every draw
    curve_covariance: np.ndarray  # (n, P, L, L) over every draw
    refused: np.ndarray  # (3,) after warm-up
    stride: int  # the chain has made this many draws for each that it holds


def block_lengths(sweeps: int, n_values: int) -> list[int]:
    """Divide a number of sweeps over `n_values` data into blocks."""
    most = int(np.clip(_VALUES_PER_BLOCK // n_values, 2, 300))
    return [min(most, sweeps - start) for start in range(0, sweeps, most)]


def check_finite(*arrays: ArrayLike) -> None:
    """Stop a chain whose covariances have broken down."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise FloatingPointError(
            "the covariance between indexes became singular; leave out an index that "
            "nearly repeats others, or use a preset that standardises the data"
        )


def kept_draws(settings: Settings, numbers_per_draw: int) -> np.ndarray:
    """The evenly spaced draws of a chain that fit its share of the zone's budget, as float32."""
    room = settings.draw_budget * 1e6 / (4 * numbers_per_draw * settings.chains)
    count = int(min(settings.draws, room))
    return np.arange(count) * settings.draws // max(count, 1)


def trend_draws(settings: Settings, n_series: int) -> np.ndarray:
    """The draws of the trend that the diagnostics see: each chain may use the whole budget."""
    return kept_draws(settings, math.ceil(n_series / settings.chains))


class Recorder:
    """Gathers blocks into a `Chain`, with exact moments however few draws are kept."""

    def __init__(self, zone: Zone, settings: Settings) -> None:
        (n, n_indexes), size = zone.scale.shape, zone.n_splines
        self.parameters: dict[str, np.ndarray] = {}
        self.kept = kept_draws(settings, n * n_indexes * size)
        self.kept_trends = trend_draws(settings, n * n_indexes)
        self.curves = np.full((self.kept.size, n, n_indexes, size), np.nan, np.float32)
        self.trend = np.full((self.kept_trends.size, n, n_indexes), np.nan, np.float32)
        self.origin, self.sums = np.zeros((2, n, n_indexes, size))
        self.squares = np.zeros((n, n_indexes, size, size))
        self.sums[~zone.present] = np.nan
        self.refused = np.zeros(3, np.int64)
        self.weights = trend_weights(zone, settings.preset)
        self.draws, self.joint = settings.draws, settings.parts.joint
        self.absent = ~zone.present.any(axis=0)

    def _add_parameter(self, name: str, draws: np.ndarray, rows: slice, group: np.ndarray) -> None:
        n_indexes = self.origin.shape[1]
        if name in _BY_GROUP:
            shape = (1 if self.joint else n_indexes, *draws.shape[1:])
            place: tuple[np.ndarray | int, ...] = (0 if self.joint else group[0],)
        else:
            shape, place = (n_indexes,) * (draws.ndim - 1), np.ix_(*[group] * (draws.ndim - 1))
        if name not in self.parameters:
            self.parameters[name] = np.zeros((self.draws, *shape))
            if name not in _BY_GROUP or not self.joint:
                self.parameters[name][:, self.absent] = np.nan
            if name not in _BY_GROUP:
                self.parameters[name][..., self.absent] = np.nan
        self.parameters[name][(rows, *place)] = draws

    def add(self, blocks: Iterable[Block], group: np.ndarray) -> Iterator[int]:
        """Record all draws of the indexes in `group`, yielding the length of each block."""
        start = 0
        for block in blocks:
            self._add_block(block, group, start)
            start += len(block.curves)
            yield len(block.curves)

    def _add_block(self, block: Block, group: np.ndarray, start: int) -> None:
        curves, stop = block.curves, start + len(block.curves)
        for name, draws in block.parameters.items():
            self._add_parameter(name, draws, slice(start, stop), group)
        self.refused += block.refused
        trend = np.einsum("dnpl,npl->dnp", curves, self.weights[:, group])
        for kept, out, draws in (
            (self.kept, self.curves, curves),
            (self.kept_trends, self.trend, trend),
        ):
            low, high = np.searchsorted(kept, [start, stop])
            chosen = draws if high - low == len(draws) else draws[kept[low:high] - start]
            out[low:high, :, group] = chosen
        # Moments about the first draw lose no digits to a large mean.
        if start == 0:
            self.origin[:, group] = curves[0]
        curves -= self.origin[:, group]
        self.sums[:, group] += curves.sum(axis=0)
        self.squares[:, group] += curves.transpose(1, 2, 3, 0) @ curves.transpose(1, 2, 0, 3)

    def finish(self, stride: int) -> Chain:
        """The chain, once every draw has been added."""
        shift = self.sums / self.draws
        covariance = self.squares / self.draws - shift[..., :, None] * shift[..., None, :]
        mean = self.origin + shift
        kept = {name: draws[self.kept] for name, draws in self.parameters.items()}
        return Chain(
            self.parameters, kept, self.trend, self.curves, mean, covariance, self.refused, stride
        )


def follow_on(first: Chain, second: Chain) -> Chain:
    """Join two runs of equal length, keeping every second draw but the moments of all."""

    def halved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.concatenate([a[1::2], b[1 - len(a) % 2 :: 2]])

    apart = (second.curve_mean - first.curve_mean) / 2
    within = (first.curve_covariance + second.curve_covariance) / 2
    return Chain(
        {name: halved(draws, second.parameters[name]) for name, draws in first.parameters.items()},
        {name: halved(draws, second.kept[name]) for name, draws in first.kept.items()},
        halved(first.trend, second.trend),
        halved(first.curves, second.curves),
        first.curve_mean + apart,
        within + apart[..., :, None] * apart[..., None, :],
        first.refused + second.refused,
        2 * first.stride,
    )
