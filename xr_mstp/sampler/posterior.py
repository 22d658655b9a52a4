"""A zone's chains, merged and diagnosed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from xr_mstp.model.noise.skewt import mean_shift
from xr_mstp.model.settings import Preset, Settings
from xr_mstp.model.zone import Zone, axes
from xr_mstp.sampler.convergence import LIMITS, Errors, diagnose, monte_carlo_errors
from xr_mstp.sampler.recording import MATERN, Chain, Steps

PARAMETERS = (
    "zone_mean",
    "zone_slope",
    "skewness",
    "index_covariance",
    "spline_covariance",
    "df",
    *MATERN,
)
MAX_RHAT, MIN_ESS = 1.02, 200.0
_ASTRAY_RHAT, _ASTRAY_ERRORS = 1.2, 4.0
INTERVAL = (0.025, 0.975)


class Margins(NamedTuple):
    """Each (draws, P). Between cells, errors have the correlation 1 − sill (1 − Matérn)."""

    scale: np.ndarray
    skew: np.ndarray  # standardised
    df: np.ndarray
    sill: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """The kept draws of one zone, in the sampler's units, and summaries of all its draws.

    `group` has length 1, or one place for each index if they were fitted apart. `curves` are the
    spline coefficients of M_t. `trend_interval` and `prob_increase` are for the whole record.
    `rhat` and `ess` are the worst over the entries of each of `names`, and `refused` counts
    the Matérn, Σ_B and w proposals that were refused for numerical reasons. All is
    NaN for a series or an index that the zone lacks.
    """

    zone_mean: np.ndarray = axes("chain", "draw", "index")
    zone_slope: np.ndarray = axes("chain", "draw", "index")
    skewness: np.ndarray = axes("chain", "draw", "index")
    index_covariance: np.ndarray = axes("chain", "draw", "index", "other_index")
    spline_covariance: np.ndarray = axes("chain", "draw", "group", "spline", "other_spline")
    df: np.ndarray = axes("chain", "draw", "group")
    range: np.ndarray = axes("chain", "draw", "group")
    smoothness: np.ndarray = axes("chain", "draw", "group")
    spatial_fraction: np.ndarray = axes("chain", "draw", "group")
    curves: np.ndarray = axes("chain", "draw", "cell", "index", "spline")
    curve_mean: np.ndarray = axes("cell", "index", "spline")
    curve_covariance: np.ndarray = axes("cell", "index", "spline", "other_spline")
    trend_interval: np.ndarray = axes("bound", "cell", "index")
    prob_increase: np.ndarray = axes("cell", "index")
    rhat: np.ndarray = axes("parameter")
    ess: np.ndarray = axes("parameter")
    refused: np.ndarray = axes("update")
    mc_errors: np.ndarray = axes("error")  # as `Errors` has them
    neighbors: int | None = None  # of the Vecchia factor; None if the dense one ran
    skew_share: float = 1.0
    stride: int = 1  # the chains ran this many times the settings' draws, and were thinned so
    converge: str = "all"
    steps: Steps = field(default_factory=dict)  # that any chain took

    # What `rhat` and `ess` are of: the trend, and then the parameters.
    names: ClassVar[tuple[str, ...]] = ("trend", *PARAMETERS)
    # The parameters that a year's density needs beside the curves, λ and Σ_I.
    noise_names: ClassVar[tuple[str, ...]] = ("df", *MATERN)

    @classmethod
    def known_entries(cls, name: str, draws: np.ndarray, zone: Zone, preset: Preset) -> np.ndarray:
        """A parameter's `draws`, with a constant in any entry of which the data say nothing."""
        return draws

    @classmethod
    def skew_share_of(cls, preset: Preset) -> float:
        """δ under a preset."""
        return preset.skew_share

    @property
    def errors(self) -> Errors:
        """The Monte Carlo errors of the trends."""
        return Errors(*self.mc_errors)

    @property
    def converged(self) -> bool:
        """Whether what was asked for has: the trends, or all."""
        return self.mixed if self.converge == "all" else not np.any(self.mc_errors > LIMITS)

    @property
    def astray(self) -> bool:
        """Whether the chains lie so far apart that no doubling would outweigh their draws."""
        if self.converge == "all":
            return bool(np.nanmax(self.rhat) > _ASTRAY_RHAT)
        return bool(np.any(self.mc_errors > _ASTRAY_ERRORS * np.array(LIMITS)))

    @property
    def mixed(self) -> bool:
        """Whether every trend and parameter meets the limits on R-hat and ESS."""
        return bool(np.nanmax(self.rhat) <= MAX_RHAT and np.nanmin(self.ess) >= MIN_ESS)

    def pooled(self, name: str, most: int | None = None) -> np.ndarray:
        """A field with chains and draws on one axis, thinned evenly to at `most` draws."""
        return _pooled(getattr(self, name), most)

    def trend_moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD (n, P) of the curves under `weights` (n, P, L), from every sweep."""
        variance = np.vecdot(weights, (self.curve_covariance @ weights[..., None])[..., 0])
        return np.vecdot(self.curve_mean, weights), np.sqrt(variance)

    def trend_draws(self, weights: np.ndarray) -> np.ndarray:
        """The kept draws (draws, n, P) of those trends, moved to the more precise moments."""
        draws = np.einsum("dnpl,npl->dnp", self.pooled("curves"), weights.astype("f4"))
        (mean, sd), spread = self.trend_moments(weights), draws.std(axis=0, ddof=1)
        draws -= draws.mean(axis=0)
        draws *= sd / np.where(spread > 0, spread, np.inf)
        draws += mean
        return draws

    def of_index(self, index: int, most: int) -> np.ndarray:
        """One index's `pooled` curves, (draws, n, L)."""
        return _pooled(self.curves[:, :, :, index], most)

    def zone_wide(self, most: int | None = None) -> np.ndarray:
        """The covariance (draws, P, P) of the symmetric errors that all cells share."""
        loading = self.pooled("skewness", most)
        return (1 - self.skew_share**2) * loading[:, :, None] * loading[:, None, :]

    def matern(self, most: int | None = None) -> list[np.ndarray]:
        """Each index's ρ, ν and γ, each (draws, P or 1)."""
        return [self.pooled(name, most) for name in MATERN]

    def margins(self, most: int | None = None) -> Margins:
        """The skew-t of each index on its own, for `pooled` draws."""
        local = self.pooled("index_covariance", most).diagonal(0, 1, 2)
        variance = local + self.zone_wide(most).diagonal(0, 1, 2)
        scale, sill = np.sqrt(variance), local / variance
        df = np.broadcast_to(self.pooled("df", most), scale.shape)
        return Margins(scale, self.skew_share * self.pooled("skewness", most) / scale, df, sill)

    def shifts(self, most: int | None = None) -> np.ndarray:
        """How far the expected value lies above the location, (draws, P)."""
        scale, skew, df, _ = self.margins(most)
        with np.errstate(invalid="ignore"):  # a df of 1 or less has no mean
            return scale * skew * mean_shift(df)

    def offsets(self, zone: Zone) -> np.ndarray:
        """What each series' expected value has beyond its location and the `shifts`, (n, P)."""
        return np.zeros(zone.scale.shape)

    def lag_correlation(self) -> np.ndarray:
        """The correlation (P,) of a cell's noise from one year to the next."""
        return np.zeros(self.skewness.shape[-1])

    def zone_lag_correlation(self) -> np.ndarray:
        """The same for the noise that all cells share."""
        return np.zeros(self.skewness.shape[-1])

    def groups(self) -> list[np.ndarray]:
        """The indexes of each group, less those that the zone lacks."""
        groups = np.array_split(np.arange(self.skewness.shape[-1]), self.df.shape[-1])
        return [group[~np.isnan(self.skewness[0, 0, group])] for group in groups]


def _pooled(draws: np.ndarray, most: int | None) -> np.ndarray:
    draws = draws.reshape(-1, *draws.shape[2:])
    if most is None or most >= len(draws):
        return draws
    return draws[np.arange(most) * len(draws) // most]


def merge(
    kind: type[Posterior], chains: Sequence[Chain], zone: Zone, settings: Settings
) -> Posterior:
    """Stack the chains, diagnose them on all their draws, and keep what fits the budget."""
    names = kind.names
    draws = {name: np.stack([chain.parameters[name] for chain in chains]) for name in names[1:]}
    trend = np.stack([chain.trend for chain in chains])
    rhat, ess = np.empty((2, len(names)))
    for place, (name, values) in enumerate(({"trend": trend} | draws).items()):
        values = kind.known_entries(name, values, zone, settings.preset)
        if name.endswith("covariance"):
            values = values[(..., *np.tril_indices(values.shape[-1]))]
        each_rhat, each_ess = diagnose(values)
        rhat[place], ess[place] = np.fmax.reduce(each_rhat, None), np.fmin.reduce(each_ess, None)

    means = np.stack([chain.curve_mean for chain in chains])
    apart = means - means.mean(axis=0)
    covariance = sum(chain.curve_covariance for chain in chains)
    covariance = covariance + np.einsum("c...i,c...j->...ij", apart, apart)
    total = len(chains) * settings.draws
    if chains[0].pairs.size:
        trend = np.stack([chain.pairs for chain in chains])
    trend = trend.reshape(-1, *zone.present.shape)
    steps: Steps = {
        name: np.max([each.steps[name] for each in chains if name in each.steps], axis=0).tolist()
        for chain in chains
        for name in chain.steps
    }
    return kind(
        **{name: np.stack([chain.kept[name] for chain in chains]) for name in draws},
        curves=np.stack([chain.curves for chain in chains]),
        curve_mean=means.mean(axis=0),
        curve_covariance=covariance * (settings.draws / (total - 1)),
        trend_interval=interval(trend),
        prob_increase=np.where(zone.present, np.mean(trend > 0, axis=0), np.nan),
        rhat=rhat,
        ess=ess,
        refused=np.sum([chain.refused for chain in chains], axis=0),
        mc_errors=np.array(monte_carlo_errors(np.stack([chain.batches for chain in chains]))),
        converge=settings.converge,
        neighbors=settings.neighbors_for(len(zone.lat)),
        skew_share=kind.skew_share_of(settings.preset),
        stride=chains[0].stride,
        steps=steps,
    )


def interval(draws: np.ndarray) -> np.ndarray:
    """The central 95% interval (2, ...) of `draws` (draw, ...); faster than `np.quantile`."""
    ordered = np.moveaxis(draws, 0, -1).copy()
    ordered.sort(axis=-1)
    at = np.array(INTERVAL) * (len(draws) - 1)
    low, high = ordered[..., np.floor(at).astype(int)], ordered[..., np.ceil(at).astype(int)]
    return np.moveaxis(low + (high - low) * (at % 1), -1, 0)
