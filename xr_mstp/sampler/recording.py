"""What a chain keeps of its sweeps, whichever sweep it runs."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.convergence import BATCHES, watched_trends

# Between blocks the chain reports progress and can be stopped. This many values take about 30 ms.
_VALUES_PER_BLOCK = 2_000_000
MATERN = ("range", "smoothness", "spatial_fraction")
_BY_GROUP = ("df", *MATERN, "spline_covariance", "own_slope_share")
# Where chains are short, pairs of further trends are drawn beside them, up to about this many.
_PAIRS, _MOST_DEPARTURES = 1200, 4

# The steps that a zone's data decide. A chain records a number for each index, which is 0 if the
# step did not touch it. Saved fits hold these names, and docs/saving.md says what each number is.
StepName = Literal[
    "gaussian",
    "mean_slope",
    "blur",
    "late_entry",
    "caution",
    "wide_slope",
    "least_bends",
    "shared_bends",
    "bands",
    "coarse",
    "spline_df",
]
Steps = Mapping[StepName, list[float]]


def taken(steps: Mapping[StepName, ArrayLike], present: ArrayLike) -> Steps:
    """Those `steps` that touched any of the `present` (P,) indexes, with a number for each."""
    found = {name: np.where(present, each, 0.0) for name, each in steps.items()}
    return {name: each.tolist() for name, each in found.items() if each.any()}


class Block(NamedTuple):
    """Some consecutive draws for one group of indexes, in the sampler's units.

    The first copy of the curves is the draw. Any second is a conditional mean, which gives other
    draws when one of the further copies is added or subtracted.
    """

    parameters: dict[str, np.ndarray]  # (draw, ...) under their names in `Posterior`
    curves: np.ndarray  # (n, P, draw, copy, L)
    refused: np.ndarray  # (3,)


class Chain(NamedTuple):
    """A chain's draws in the sampler's units. G is 1, or P if indexes are fitted apart."""

    parameters: dict[str, np.ndarray]  # every draw; shapes as in `Posterior`
    kept: dict[str, np.ndarray]  # those that go with the `curves`
    trend: np.ndarray  # (draws, n, P) over the whole record, thinned only if very large
    pairs: np.ndarray  # (draws, 2 R or 0, n, P) the trends drawn beside those
    batches: np.ndarray  # (BATCHES, 2, n, P, periods) the mean of trends and of their squares
    curves: np.ndarray  # (kept, n, P, L) the spline coefficients of M_t
    curve_mean: np.ndarray  # (n, P, L) over every draw
    curve_covariance: np.ndarray  # (n, P, L, L) over every draw
    refused: np.ndarray  # (3,) after warm-up
    stride: int  # the chain has made this many draws for each that it holds
    steps: Steps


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


def departures_for(settings: Settings) -> int:
    """R: how many departures from its conditional mean go with each draw."""
    return min(math.ceil(_PAIRS / (settings.chains * settings.draws)), _MOST_DEPARTURES)


def _pairs_for(settings: Settings) -> int:
    """Long chains have trends enough of their own."""
    return departures_for(settings) if departures_for(settings) > 1 else 0


def count_kept(settings: Settings, numbers_per_draw: int) -> int:
    """How many draws of a chain fit its share of the zone's budget, as float32."""
    room = settings.draw_budget * 1e6 / (4 * numbers_per_draw * settings.chains)
    return int(min(settings.draws, room))


def count_trends(settings: Settings, n_series: int) -> tuple[int, int]:
    """The draws whose trends a chain keeps, and the trends of each. It may use the whole budget."""
    each = 1 + 2 * _pairs_for(settings)
    return count_kept(settings, math.ceil(each * n_series / settings.chains)), each


class Recorder:
    """Gathers `stride` times the settings' draws into a `Chain`, with the moments of all."""

    def __init__(self, zone: Zone, settings: Settings, stride: int = 1) -> None:
        (n, n_indexes), size = zone.scale.shape, zone.n_coefficients
        self.parameters: dict[str, np.ndarray] = {}
        counts = (
            count_kept(settings, n * n_indexes * size),
            count_trends(settings, n * n_indexes)[0],
        )
        self.kept, self.kept_trends = (np.arange(c) * settings.draws // max(c, 1) for c in counts)
        self.curves = np.full((self.kept.size, n, n_indexes, size), np.nan, np.float32)
        self.trend = np.full((self.kept_trends.size, n, n_indexes), np.nan, np.float32)
        self.pairs = np.empty((len(self.trend), 0, n, n_indexes), np.float32)
        self.origin, self.sums = np.zeros((2, n, n_indexes, size))
        self.squares = np.zeros((n, n_indexes, size, size))
        self.sums[~zone.present] = np.nan
        self.refused = np.zeros(3, np.int64)
        self.weights = watched_trends(zone, settings.preset)
        self.batches = np.zeros((BATCHES, 2, n, n_indexes, self.weights.shape[3]))
        self.draws, self.joint, self.stride = settings.draws, settings.parts.joint, stride
        self.absent, self.n_pairs = ~zone.present.any(axis=0), _pairs_for(settings)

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
            n, size, length, copies, _ = block.curves.shape
            trends = block.curves.reshape(n, size, length * copies, -1) @ self.weights[:, group]
            trends = trends.reshape(n, size, length, copies, -1)
            self._keep(block, trends[..., 0], group, start)
            self._add_moments(block.curves, trends, group, start)
            self.refused += block.refused
            start += length
            yield length

    def _keep(self, block: Block, trends: np.ndarray, group: np.ndarray, start: int) -> None:
        """Keep those of the block's draws that are due, with their `trends` (n, P, draw, copy)."""
        stride, first = self.stride, self.stride - 1 - start % self.stride
        rows = slice(start // stride, (start + trends.shape[2]) // stride)
        for name, draws in block.parameters.items():
            self._add_parameter(name, draws[first::stride], rows, group)

        def due(kept: np.ndarray) -> tuple[slice, np.ndarray]:
            low, high = np.searchsorted(kept, [rows.start, rows.stop])
            return slice(low, high), first + stride * (kept[low:high] - rows.start)

        places, chosen = due(self.kept)
        self.curves[places, :, group] = np.moveaxis(block.curves[:, :, chosen, 0], 2, 0)
        places, chosen = due(self.kept_trends)
        trends = trends[:, :, chosen].transpose(2, 3, 0, 1)
        self.trend[places, :, group] = trends[:, 0]
        if self.n_pairs and trends.shape[1] > 2:
            if not self.pairs.size:
                shape = len(self.trend), 2 * self.n_pairs, *self.trend.shape[1:]
                self.pairs = np.full(shape, np.nan, np.float32)
            both = np.concatenate([trends[:, 2:], -trends[:, 2:]], axis=1)
            self.pairs[places, :, :, group] = trends[:, 1:2] + both

    def _add_moments(
        self, curves: np.ndarray, trends: np.ndarray, group: np.ndarray, start: int
    ) -> None:
        """A variance is that of the conditional means, and the mean square of the departures."""
        n, size, length, copies, width = curves.shape
        mean, count = min(copies - 1, 1), max(copies - 2, 1)
        # Moments about the first draw lose no digits to a large mean.
        if start == 0:
            self.origin[:, group] = curves[:, :, 0, mean]
        means = curves[:, :, :, mean] - self.origin[:, group, None]
        departures = curves[:, :, :, 2:].reshape(n, size, -1, width)
        self.sums[:, group] += means.sum(axis=2)
        self.squares[:, group] += means.mT @ means + departures.mT @ departures / count
        means, departures = trends[:, :, :, mean], trends[:, :, :, 2:]
        squares = means**2 + np.einsum("npdcw,npdcw->npdw", departures, departures) / count
        batch = np.arange(self.draws * self.stride) * BATCHES // (self.draws * self.stride)
        shares = (batch[start : start + length] == np.arange(BATCHES)[:, None]) / np.bincount(
            batch
        )[:, None]
        found = shares @ np.stack([means, squares])
        self.batches[:, :, :, group] += np.moveaxis(found, 3, 0)

    def finish(self, steps: Steps) -> Chain:
        """The chain that took those `steps`, once every draw has been added."""
        shift, squares = (each / (self.draws * self.stride) for each in (self.sums, self.squares))
        return Chain(
            self.parameters,
            {name: draws[self.kept] for name, draws in self.parameters.items()},
            self.trend,
            self.pairs,
            self.batches,
            self.curves,
            self.origin + shift,
            squares - shift[..., :, None] * shift[..., None, :],
            self.refused,
            self.stride,
            steps,
        )


def follow_on(first: Chain, second: Chain) -> Chain:
    """Join two runs of equal length, keeping every second draw but the moments of all."""

    def halved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.concatenate([a[1::2], b[1 - len(a) % 2 :: 2]])

    batches = np.concatenate([first.batches, second.batches])
    apart = (second.curve_mean - first.curve_mean) / 2
    within = (first.curve_covariance + second.curve_covariance) / 2
    return Chain(
        {name: halved(draws, second.parameters[name]) for name, draws in first.parameters.items()},
        {name: halved(draws, second.kept[name]) for name, draws in first.kept.items()},
        halved(first.trend, second.trend),
        halved(first.pairs, second.pairs),
        (batches[::2] + batches[1::2]) / 2,
        halved(first.curves, second.curves),
        first.curve_mean + apart,
        within + apart[..., :, None] * apart[..., None, :],
        first.refused + second.refused,
        2 * first.stride,
        first.steps,
    )
