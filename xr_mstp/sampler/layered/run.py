"""A layered chain from its start, and its draws as the parameters of a year on its own."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from xr_mstp.model.degenerate import BLUR, parted, repeating
from xr_mstp.model.design import LEVEL, LINE, Design, make_design, slope_patterns
from xr_mstp.model.noise.skewt import mean_shift
from xr_mstp.model.settings import RUNS, Model, Preset, Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.geometry import SKEW
from xr_mstp.sampler.layered import warmup
from xr_mstp.sampler.layered.density import local_fields
from xr_mstp.sampler.layered.gaps import empty_factors, find_gaps, largest_block
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.roots import LOCAL, contrast_columns, empty_roots, local_sds, split_all
from xr_mstp.sampler.layered.start import (
    empty_point,
    families,
    field_axes,
    local_correlation,
    make_prior,
    matern_prior,
    own_caution,
    rough_range,
    scatter_point,
)
from xr_mstp.sampler.layered.state import OWN, Moves
from xr_mstp.sampler.layered.sweep import Trace, empty_trace, run_sweeps
from xr_mstp.sampler.layered.variances import LEAST_SIZE
from xr_mstp.sampler.layered.warmup import make_moves, rarer
from xr_mstp.sampler.recording import (
    MATERN,
    Block,
    StepName,
    block_lengths,
    check_finite,
    departures_for,
)
from xr_mstp.stats.slopes import known_mean

# The trend of the mean, for indexes that are mostly near zero.
#
# Their high years are those of a large σ_t, which count for less. So their curves follow the calm
# years, whose rise is smaller than the mean's. What the zone's mean residual still has of a slope
# is therefore added to the curves that are reported. The chain itself is left as it is.

_MOST_WIDENING = 2.0


class MeanTrend:
    """The least-squares slope of one index's yearly mean, for its `values` (T, n) with NaN gaps.

    Those include the halo's. The posterior of the own cells' mean borrows from it, and would be too
    narrow for a slope that does not.
    """

    def __init__(self, values: np.ndarray, zone: Zone, design: Design) -> None:
        known, self.line = ~np.isnan(values), zone.line()
        counts, line = known.sum(axis=1), zone.regressors @ self.line
        apart = line - np.average(line, weights=counts)
        # Each series is taken about its own mean, so that its level and its gaps move no slope.
        weights = known * (apart[:, None] - apart @ known / known.sum(axis=0).clip(1))
        weights /= line @ weights.sum(axis=1)
        self.observed = np.sum(weights * np.nan_to_num(values))
        self.readers = weights.T @ zone.regressors @ design.shapes.T

    def restore(self, curves: np.ndarray, trace: Trace, p: int) -> None:
        """Change the `curves` (own cell, draw, copy, L) of a `trace`'s index p, in place.

        Weighing years alike costs precision: the variance grows by E σ² E σ⁻² = a / (a − 2).
        """
        (n, k), df = self.readers.shape, trace.df
        cells = trace.deviations[p, :n].reshape(n, df.size, -1, k)
        slopes = np.einsum("ndck,nk->dc", cells, self.readers)
        slopes += trace.effects[:, :, :SKEW, p] @ self.readers.sum(axis=0)
        slopes[:, 0] -= slopes[:, 1]
        widening = np.sqrt(1 / (1 - 2 / df).clip(_MOST_WIDENING**-2))
        change = (widening[:, None] - 1) * slopes
        change[:, 1] = self.observed - slopes[:, 1]
        change[:, 0] += change[:, 1]
        curves += change[..., None] * self.line


# Few cells mix more slowly and cost less, so a draw takes this many sweeps over their number,
# and at most four.
_CELL_SWEEPS = 16
# Matérn moves are half of a sweep, and the trends hardly feel them. A short run makes them
# once in so many sweeps.
_WARM_UP_PERIOD, _MATERN_PERIOD = 4, 12
# With so many series, the noise is so well known that its other updates may skip a sweep too.
_SERIES_TO_SKIP, _NOISE_PERIOD = 200, 2
# Where a short run is not enough, the slow part is mostly which series have slopes of their own.
# So a chain that reaches this many draws updates the local slopes several times in a sweep.
# With many indexes that is too dear, so the rounds times the indexes are bounded too.
_LONG_RUN, _SLOPE_ROUNDS, _INDEX_ROUNDS = 2 * RUNS["trends"]["draws"], 5, 30
# The shifts w hold a skewed zone's slope in place. Beside so many cells for each index, it costs
# little to let the two take several turns in a sweep.
_CELLS_FOR_TURNS = 24
# Related indexes force one Matérn on each other, though a total is smoother than an extreme. With a
# halo, the zone's own mean rests on the coarsest contrasts, so this many get a Σ of their own.
_COARSE = 10
_GAPPY = 0.01  # share of the values missing
_GAPPY_SERIES = 0.1  # and of one series' years


class Walk:
    """One chain on `values` (T, n, P), whose indexes are sorted by falling number of cells.

    `mostly_zero` (P,) marks those that are `near_zero`. Draws are of the zone's `own` cells,
    which come before those of its halo.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        values: np.ndarray,
        zone: Zone,
        kriging: KrigingOrder,
        settings: Settings,
        model: Model,
        mostly_zero: np.ndarray,
        own: KrigingOrder,
    ) -> None:
        self.own, given = own, values
        observed, preset = ~np.isnan(values).all(axis=(1, 2)), settings.preset
        blurred = repeating(values) & preset.standardize
        values = parted(values, blurred)
        values, self.settings = values[observed], settings
        seen = ~np.isnan(values).all(axis=1)
        self.kriging = kriging = kriging.in_years(observed, seen.T)
        missing = kriging.once_open(np.isnan(values))
        kinds, kind_of = np.unique(seen.T, axis=0, return_inverse=True)
        designs = [make_design(zone, observed, True, each) for each in kinds]
        self.designs = [designs[kind] for kind in kind_of.ravel()]
        restored = mostly_zero & model.heavy_tailed & preset.near_zero_mean_trend
        self.mean_trends = {
            p: MeanTrend(given[:, kriging.order[kriging.own_places(p)], p], zone, self.designs[p])
            for p in np.flatnonzero(restored).tolist()
        }
        points = zone.points(preset.metric)
        patterns = slope_patterns(points, zone.halo_cells)
        preset = own_caution(preset, zone.halo_cells / own.order.size)
        self.prior = make_prior(preset, model, kriging)
        complete = kriging.contrast_mask()[:, : 2 * _COARSE].all(axis=0).sum() == 2 * _COARSE
        self.coarse = _COARSE * bool(zone.halo_cells and len(mostly_zero) > 1 and complete)
        self.point = empty_point(preset, model, self.designs, kriging, patterns, self.coarse)
        self.point.state.weights[:] = self.point.state.worth[:] = zone.worth[observed]
        if preset.standardize:
            correlation = local_correlation(values)
            self.point.slopes.axes[:] = field_axes(correlation) @ self.point.slopes.axes
            self.point.local.families[:] = families(correlation)
        scatter_point(rng, self.point, values, kriging, self.prior, rough_range(values, points))
        # A trend far beyond the prior would be left to the noise.
        if preset.standardize and preset.slope_sd:
            wide, sloped = self.point.zone, np.flatnonzero(self.point.local.kinds == OWN)
            wide.sds[sloped] = (
                np.abs(wide.coefficients[sloped]).max(axis=(1, 2)).clip(preset.slope_sd)
            )
            wide.variances[sloped] = wide.sds[sloped, None] ** 2
        self.gappy = bool(missing.mean() > _GAPPY)
        missing &= seen[:, None] & ~np.isnan(values).all(axis=0)
        self.columns = contrast_columns(kriging)
        self.gaps = find_gaps(missing, kriging, largest_block(missing))
        if missing.mean(axis=0).max() > _GAPPY_SERIES:
            self.point = self.point.overshooting()
        if model.skewed and kriging.order.size >= _CELLS_FOR_TURNS * len(mostly_zero):
            turns = self.point.zone._replace(slope_rounds=departures_for(settings))
            self.point = self.point._replace(zone=turns)
        self.short = settings.converge == "trends" and settings.draws < RUNS["all"]["draws"]
        if self.short and kriging.contrast_mask().sum() >= _SERIES_TO_SKIP:
            self.point = self.point._replace(local=self.point.local._replace(period=_NOISE_PERIOD))
        self.factors = empty_factors(self.gaps)
        self.moves: Moves | None = None
        self.drawn = 0
        self.n_cells = int(kriging.counts[kriging.patterns].max())
        self.steps: dict[StepName, ArrayLike] = {"mean_slope": restored, "blur": BLUR * blurred}
        self.steps |= self._steps_of_layers(preset)

    def _steps_of_layers(self, preset: Preset) -> dict[StepName, ArrayLike]:
        """What the layers were built with, for a `preset` that has the zone's own caution."""
        wide, local, kriging = self.point.zone, self.point.local, self.kriging
        places = map(kriging.own_places, range(len(self.designs)))
        steepest, bands = wide.sds[np.flatnonzero(local.kinds == OWN)].max(), len(local.bands) - 1
        sized = bool(local.series.size and local.sized.any())
        shared = sized & (np.bincount(local.families)[local.families] > 1)
        return {
            "late_entry": [kriging.opens[each].any() for each in places],
            "caution": preset.zone_caution,
            "wide_slope": steepest * (steepest > preset.slope_sd),
            "least_bends": LEAST_SIZE * (sized or wide.sized.any()),
            "shared_bends": (1 + local.families) * shared,
            "bands": bands * (bands > 1),
            "coarse": self.coarse,
        }

    def _traces(
        self, rng: np.random.Generator, length: int, copies: int, rate: float
    ) -> Iterator[Trace]:
        assert self.moves is not None  # `_tune` comes first
        point, trial = self.point, empty_roots(self.kriging)
        fixed = self.kriging, self.columns, self.gaps, self.factors, self.prior, self.moves
        thinning = max(1, _CELL_SWEEPS // max(self.n_cells, 4))
        for count in block_lengths(length, point.state.values.size):
            trace = empty_trace(point.state, point.local, count, copies)
            point.state.refused[:] = 0
            run_sweeps(rng, *fixed, *point, trial, trace, thinning, rate)
            check_finite(point.zone.root, point.local.root)
            yield trace

    def _tune(self, climbs: int, seen: np.ndarray, period: int) -> None:
        """Shape the moves by `climbs` toward the mode, or else by the Matérn draws `seen`.

        In a short run for the trends alone, each move is made in one sweep of a `period`.
        """
        point, last = self.point, self.moves
        if climbs or not len(seen):
            shape = warmup.climb(point, self.kriging, self.prior, climbs)
            around = point.state.matern[None]
        else:
            around = seen[len(seen) // 3 :]
            shape = warmup.shape_at(around.mean(axis=0), point, self.kriging, self.prior)
        check_finite(shape.height)
        self.moves = moves = make_moves(
            around, shape.information, self.prior, self.n_cells, self.gappy
        )
        if last is not None and last.adapts.sum() == moves.adapts.sum():
            moves.log_angles[moves.adapts] = last.log_angles[last.adapts]
        if self.short:
            self.moves = rarer(moves, period)
        self.factors.units[:] = 0.0

    def _anchor(self, trace: Trace) -> None:
        """Move the anchors to the cells' mean curves in a `trace` of two copies."""
        anchors, k = self.point.state.anchors, trace.variances.shape[1]
        anchors[..., LINE:k] = trace.deviations[..., k + LINE :].mean(axis=2)
        self.point.split(self.kriging)

    def warm_up(self, rng: np.random.Generator) -> Iterator[int]:
        """Tune the chain, yielding the length of each block of sweeps."""
        seen = np.empty((0, *self.point.state.matern.shape))
        for window in warmup.windows(self.settings.warmup):
            self._tune(window.climbs, seen, _WARM_UP_PERIOD)
            for trace in self._traces(rng, window.length, 2, window.rate):
                seen = np.concatenate([seen, trace.matern])
                self._anchor(trace)
                yield len(trace.df)
        self._tune(0, seen, _MATERN_PERIOD)

    def draw(self, rng: np.random.Generator, length: int) -> Iterator[Block]:
        """Yield `length` further draws."""
        self.drawn += length
        if self.drawn >= _LONG_RUN:
            rounds = int(np.clip(_INDEX_ROUNDS // len(self.designs), 1, _SLOPE_ROUNDS))
            self.point = self.point._replace(local=self.point.local._replace(slope_rounds=rounds))
        for trace in self._traces(rng, length, 2 + departures_for(self.settings), 0.0):
            parameters = _parameters(trace, self.designs)
            cells = self.kriging.zone_order(trace.deviations, self.own.order.size)
            if len(cells) < self.kriging.order.size:
                parameters |= self._without_halo(parameters, cells, trace)
            parameters |= _typical_values(rng, trace.matern, self.settings.preset)
            parameters["slope_field_sd"] *= bool(self.point.slopes.weights.size)
            parameters["own_slope_share"] *= bool(self.point.slopes.own_sd)
            curves = _curves(cells, trace.effects, self.designs)
            for p, mean_trend in self.mean_trends.items():
                mean_trend.restore(curves[:, p], trace, p)
            yield Block(parameters, curves, self.point.state.refused)

    def _without_halo(
        self, parameters: dict[str, np.ndarray], cells: np.ndarray, trace: Trace
    ) -> dict[str, np.ndarray]:
        """Those `parameters` that are otherwise for the zone's own `cells` (n, P, D, C K) alone.

        Their mean departs from that of zone and halo together, so a part of the local layer passes
        to the zone-wide one. For one index, the model of a year is then exactly what it was.
        """
        points, which = np.unique(trace.matern, axis=0, return_inverse=True)
        found = (_own_shares(self.kriging, self.own, point, self.coarse) for point in points)
        weights, share, coarse = (np.array(x)[which.ravel()] for x in zip(*found, strict=True))
        departures = self.own.own_order(cells[..., [LEVEL, LINE]].swapaxes(0, 1))
        means = np.einsum("dpn,pndk->kdp", weights, departures)
        kept = (share / parameters["local_share"].clip(np.finfo(float).tiny)).clip(0, 1)
        whole = np.stack([kept, 1 - kept], axis=1)
        coarse = coarse.clip(0, whole)
        local = _outer(np.sqrt(whole - coarse)) * parameters["index_covariance"][:, None]
        local += _outer(np.sqrt(coarse)) * _in_a_cell(trace, self.designs, 3)[:, None]
        stays, passes = local.swapaxes(0, 1)
        wide, lag = parameters["zone_covariance"] + passes, parameters["zone_persistence"]
        pull = passes.diagonal(0, 1, 2) / wide.diagonal(0, 1, 2)
        return {
            "zone_mean": parameters["zone_mean"] + means[0],
            "zone_slope": parameters["zone_slope"] + means[1],
            "index_covariance": stays,
            "zone_covariance": wide,
            "local_share": share,
            "zone_persistence": lag + pull * (parameters["persistence"] - lag),
        }


def _own_shares(
    kriging: KrigingOrder, own: KrigingOrder, matern: np.ndarray, coarse: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `own` cells' weights (P, n) in their mean, and their local share (P,) of the Matérn.

    Also the shares (2, P) of the whole local layer that its `coarse` contrasts put about that mean,
    and into it.
    """
    (size, n), roots = (len(matern), own.order.size), empty_roots(own)
    split_all(own, matern, roots, *(np.zeros((size, count, 1)) for count in (n, 1, n)))
    shares = np.zeros((2, size))
    if coarse:
        units = np.broadcast_to(
            np.eye(kriging.order.size - 1, coarse), (size, kriging.order.size - 1, coarse)
        )
        fields = local_fields(kriging, matern, units)[:n]
        mean = np.einsum("pn,pnc->pc", roots.means, own.own_order(fields.swapaxes(0, 1)))
        shares[:] = known_mean(np.square(fields - mean)).sum(axis=1), np.square(mean).sum(axis=1)
    return roots.means, roots.sizes[:, LOCAL], shares


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]


def _linked(designs: list[Design]) -> np.ndarray:
    """The share (P,) of each index's years that follow another."""
    return np.array([each.follows.sum() / each.seen.sum() for each in designs])


def _in_a_cell(trace: Trace, designs: list[Design], place: int) -> np.ndarray:
    """One of the `trace`'s covariances of contrasts, as that (D, P, P) of a cell in any year."""
    gains = 1 / (1 - _outer(np.sqrt(_linked(designs)) * trace.persistence[:, 1]))
    return trace.covariances[:, place] * gains * _outer(local_sds(trace.sizes))


def _natural(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """ρ, ν and γ from their coordinates (..., 3)."""
    return np.exp(points[..., 0]), np.exp(points[..., 1]), expit(points[..., 2])


def _typical_values(
    rng: np.random.Generator, matern: np.ndarray, preset: Preset
) -> dict[str, np.ndarray]:
    """Draw the zone's typical Matérn parameters, given the indexes' (draw, P, 3)."""
    mean, sd, spread = matern_prior(preset)
    precision = sd**-2 + matern.shape[1] * spread**-2
    centre = (mean * sd**-2 + matern.sum(axis=1) * spread**-2) / precision
    return dict(zip(MATERN, _natural(rng.normal(centre, precision**-0.5)), strict=True))


def _parameters(trace: Trace, designs: list[Design]) -> dict[str, np.ndarray]:
    """Those of the skew-t with a year's mean and variance. The `trace` gets its level, in place.

    The sweep's are those of a year given the one before. Persistence φ makes a mean 1 / (1 − φ)
    times as large, and a variance 1 / (1 − φ²) times, in the years that follow another.
    """
    linked, lag = _linked(designs), trace.persistence
    terms = np.array([each.shapes for each in designs])
    gains = 1 / (1 - _outer(np.sqrt(linked) * lag[:, :1]))
    effects, shift = trace.effects[:, :, :SKEW], mean_shift(trace.df.clip(1.1))[:, None, None]
    skewness = trace.effects[:, :, SKEW] * np.sqrt(gains.diagonal(0, 2, 3))
    mean = (effects[:, :, LEVEL] + trace.effects[:, :, SKEW] * shift) / (1 - linked * lag[:, :1])
    effects[:, :, LEVEL] = mean - skewness * shift
    sizes = np.exp(2 * np.log(trace.multipliers[:, 1]).mean(axis=1, keepdims=True))
    bent = designs[0].places("bends")
    bends = terms[:, bent]
    shapes = np.mean(_outer(bends), axis=0)
    parameters = {
        "zone_mean": effects[:, 0, LEVEL],
        "zone_slope": effects[:, 0, LINE],
        "skewness": skewness[:, 0],
        "index_covariance": _in_a_cell(trace, designs, 1),
        "spline_covariance": np.tensordot(trace.variances[:, bent] * sizes, shapes, 1),
        "df": trace.df,
        "zone_covariance": trace.covariances[:, 0] * gains[:, 0],
        "persistence": lag[:, 1],
        "zone_persistence": lag[:, 0],
        "local_share": trace.sizes[..., LOCAL],
        "zone_bend_size": trace.multipliers[:, 0],
        "slope_field_sd": np.sqrt(trace.covariances[:, 2].diagonal(0, 1, 2)),
        "own_slope_share": trace.share,
    }
    own = zip(MATERN, _natural(trace.matern), strict=True)
    return parameters | {f"index_{name}": draws for name, draws in own}


def _curves(cells: np.ndarray, effects: np.ndarray, designs: list[Design]) -> np.ndarray:
    """The curves as a `Block` has them, from the `cells`' departures (n, P, D, C K)."""
    terms, (n, size, length, _) = np.array([each.shapes for each in designs]), cells.shape
    cells += np.moveaxis(effects[:, :, :SKEW], 3, 0).reshape(size, length, -1)
    curves = cells.reshape(n, size, -1, terms.shape[1]) @ terms
    return curves.reshape(n, size, length, effects.shape[1], -1)
