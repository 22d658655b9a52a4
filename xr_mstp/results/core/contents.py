"""The contents of a fit, one fitted zone of it, and the description of a result's variable."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.exceptions import notify
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.covariates import Covariate, clock
from xr_mstp.inputs.indexes import Kind, kinds_of
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.inputs.runs import Pool
from xr_mstp.inputs.units import percent_units, rate_units
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.results.core import alerts, findings
from xr_mstp.running import graph
from xr_mstp.running.planning import Plan
from xr_mstp.sampler.families import Family, SpatialLayout, family_of
from xr_mstp.sampler.posterior import Posterior, interval
from xr_mstp.stats.slopes import known_mean
from xr_mstp.version import __version__

USUAL = 0.95


def read_interval(mass: Any) -> float:
    """Check the argument `interval`."""
    if not (isinstance(mass, Real) and 0 < float(mass) < 1):
        raise ValueError(
            f"interval must be a probability between 0 and 1, such as 0.9 for 90%, not {mass!r}."
        )
    return float(mass)


def central(draws: np.ndarray, mass: float) -> np.ndarray:
    """The ends (2, ...) between which lies the share `mass` of `draws` (draw, ...)."""
    if mass == USUAL:  # the sampler's own is faster
        return interval(draws)
    return np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)


Arrays = Mapping[str, np.ndarray]

IN_PERCENT = ", in percent of the observed mean"
ASSOCIATION = "This is association, and no proof of cause: it includes all that changed in step."


class Given(NamedTuple):
    """The controls' values that a result is for."""

    scaled: np.ndarray  # (member, C) as a `Zone` has them
    words: tuple[str, ...]  # (C,)


class Kriged(Protocol):
    """What gives the curves and the margins of places without a gauge."""

    @property
    def gauges(self) -> "ZoneFit":
        """The fitted zone that they come from."""

    def curves(self, index: int) -> Any:
        """As `curves_of`."""

    def margin(self, index: int, rule: Any) -> Any:
        """The margin of all the places, which `Margin` then limits to the years they reach."""


class Network(Protocol):
    """The fitted cells as a source of results at other places."""

    @property
    def attrs(self) -> dict[str, str]:
        """What tells an interpolated result from a fitted one."""

    def as_series(self, zone: Zone) -> Zone:
        """The zone as one series, with the years that its places answer for."""

    def evaluate(self, contents: "Contents", result: Any, chunked: bool) -> dict[str, xr.DataArray]:
        """As `Result.of`."""

    def statuses(self, contents: "Contents") -> dict[str, xr.DataArray]:
        """The variables `series_status`, `zone` and `status` of a summary."""


@dataclass(frozen=True, eq=False)
class ZoneFit:
    """One fitted zone of one member, with what the `Result` being made brings for its n cells.

    The cells may be places that are `kriged` from the zone. Their `zone.values` then only mark the
    years that they answer for, and their curves and margins come from `curves_of` and `Margin`.
    """

    label: str
    zone: Zone
    posterior: Posterior
    settings: Settings
    fields: Arrays = field(default_factory=dict)  # each (..., n)
    marked: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # (n,)
    lazy: bool = False
    mass: float = USUAL  # of the intervals asked for
    joint: bool = False  # whether draws must be joint across zones and places
    kriged: Kriged | None = None
    run: int | None = None  # of pooled ones, the one whose data are `observed`

    @property
    def observed(self) -> np.ndarray:
        """The data (T, n, P) that a result shows."""
        runs = self.zone.runs
        return self.zone.values if runs is None or self.run is None else runs[self.run]

    @property
    def fitted(self) -> "ZoneFit":
        """The zone with the data: this one, or the one that it is kriged from."""
        return self.kriged.gauges if self.kriged else self

    @property
    def family(self) -> Family:
        """The family of the fit's preset."""
        return family_of(self.settings.preset)

    def in_record(self, rows: np.ndarray) -> np.ndarray:
        """Pass on spline `rows`, warning of any outside the record; a lazy fit could not yet."""
        if self.lazy and np.isnan(rows).any():
            notify(
                f"The years asked for are not within the record of zone {self.label} "
                f"({self.zone.years[0]}-{self.zone.years[-1]}), so the result there is NaN."
            )
        return rows

    def geometry(self) -> SpatialLayout:
        """The layout of the spatial factor that the zone was fitted with."""
        return self.family.layout(self.zone, self.settings.preset, self.posterior.neighbors)


@dataclass(frozen=True)
class Output:
    """One variable of a result: its axes between member and cell or zone, and its labels."""

    sizes: Mapping[str, int]
    attrs: Mapping[str, Any]
    dtype: Any = np.float64
    fill: Any = np.nan
    units: Sequence[str] = ()  # of each index, unless one is for all


@dataclass(frozen=True, eq=False)
class Contents:
    """Everything that a fit holds. `outcomes` runs over members and, within each, over zones."""

    layout: Layout
    zoning: Zoning
    settings: Settings
    covariate: Covariate | None
    outcomes: tuple[Any, ...]
    chains: Mapping[str, float] = field(default_factory=dict)  # tasks yet to run, with weights
    version: str = __version__
    mass: float = USUAL  # of the intervals in the result being made; not saved
    controls: tuple[Covariate, ...] = ()
    given: Given | None = None  # for the result being made, if not their means; not saved
    joint: bool = False  # as in `ZoneFit`, for the result being made; not saved
    pool: Pool | None = None
    run: int | None = None  # as in `ZoneFit`, for the result being made; not saved
    network: Network | None = None  # if results are for other places, which `layout` then holds

    @classmethod
    def of(
        cls,
        plan: Plan,
        settings: Settings,
        held_out: tuple[int, ...] = (),
        blocks: dict[str, Any] | None = None,
        mostly_zero: dict[str, np.ndarray] | None = None,
    ) -> "Contents":
        """A lazy fit with the tasks of `Plan.tasks`."""
        outcomes, chains = plan.tasks(settings, held_out, blocks, mostly_zero)
        layout, covariate, controls = plan.reported
        about = layout, plan.zoning, settings, covariate
        return cls(*about, outcomes, chains, controls=controls, pool=plan.pool)

    def by_run(self, result: Callable[["Contents"], xr.Dataset], *names: str) -> xr.Dataset:
        """A `result` whose variables of those `names`, or all, are for each pooled run's data."""
        if self.pool is None:
            return result(self)
        runs = [result(replace(self, run=run)) for run in range(len(self.pool.labels))]
        along = xr.DataArray(list(self.pool.labels), dims=self.pool.dim, name=self.pool.dim)
        own = list(names or runs[0].data_vars.keys() - {"converged"})
        return xr.concat(runs, along, own, "minimal", "override")

    def refuse_process(self, argument: str) -> None:
        """The process of a pooled fit is that of the runs' mean, which is far calmer than a run."""
        if self.pool:
            raise ValueError(
                "With pool=, the process describes the mean of the runs, not their years. "
                f"Leave out {argument}."
            )

    @property
    def family(self) -> Family:
        """The family of the fit's preset."""
        return family_of(self.settings.preset)

    @cached_property
    def lazy(self) -> bool:
        """Whether results are dask-backed."""
        return any(map(graph.is_lazy, self.outcomes))

    @cached_property
    def keys(self) -> list[tuple[int, str]]:
        """The member and the zone's label of each outcome."""
        return [(m, label) for m in range(self.layout.n_members) for label in self.zoning.labels]

    @cached_property
    def zones(self) -> tuple[str, ...]:
        """The zones that results list: all but those known to have had nothing to fit."""
        busy = {
            label
            for (_, label), outcome in zip(self.keys, self.outcomes, strict=True)
            if graph.is_lazy(outcome) or outcome.zone is not None or outcome.error
        }
        return tuple(label for label in self.zoning.labels if label in busy)

    @property
    def known_zones(self) -> dict[str, Zone]:
        """The zones known to be fitted, by their names in messages; none while the fit is lazy."""
        outcomes = [] if self.lazy else zip(self.keys, self.outcomes, strict=True)
        zones = {self.where(*key): each.zone for key, each in outcomes if each.zone is not None}
        return {k: self.network.as_series(v) for k, v in zones.items()} if self.network else zones

    def where(self, member: int, label: str) -> str:
        """Name a zone, and its member if there are several, for messages."""
        return self.layout.where(member, label)

    def clock(self, years: Any) -> np.ndarray:
        """What the curves are a function of in k `years`, as (member, k)."""
        members = range(self.layout.n_members)
        return np.array([clock(np.atleast_1d(years), self.covariate, each) for each in members])

    def given_to(self, member: int) -> tuple[float, ...]:
        """What a member's zones get as `Zone.given`; nothing for the controls' means."""
        return tuple(self.given.scaled[member].tolist()) if self.given else ()

    def with_outcomes(self, outcomes: Sequence[Any]) -> "Contents":
        """The same fit once its chains have been computed or handed to a scheduler."""
        return replace(self, outcomes=tuple(outcomes), chains={})

    def alert(self, examined: Sequence[Any] = ()) -> Any:
        """Warn of what went wrong: now, or as a task if the fit is lazy.

        The zones are `examined` here, unless that has been done.
        """
        notes = [
            graph.apply(alerts.note, [outcome], self.where(*key))
            for key, outcome in zip(self.keys, self.outcomes, strict=True)
        ]
        told = graph.apply(alerts.warn, notes, self.settings, 1)
        found = graph.apply(findings.worst, examined or self.examined(), self.layout)
        if self.pool:
            about = self.pool, self.layout.indexes
            doubts = [
                graph.apply(alerts.unlike_runs, [outcome], *about, self.where(*key))
                for key, outcome in zip(self.keys, self.outcomes, strict=True)
            ]
            told = graph.apply(alerts.warn_of_runs, [told, *doubts], self.pool)
        return graph.apply(alerts.warn_of_data, [found, told])

    def examined(self) -> list[Any]:
        """What the checks of the data find in each outcome, or a task for that."""
        return [
            graph.apply(findings.examined, [outcome], member, label, self.zoning.cells[label])
            for (member, label), outcome in zip(self.keys, self.outcomes, strict=True)
        ]

    def dataset(
        self, variables: Mapping[str, xr.DataArray], title: str, units: Sequence[str] | None = None
    ) -> xr.Dataset:
        """Gather results as CF, with the settings in the history."""
        s = self.settings
        how = (
            f"fit with preset={s.preset.name}, model={s.model}, chains={s.chains}, "
            f"draws={None if s.doublings else s.draws}, warmup={s.warmup}, seed={s.seed}, "
            f"converge={s.converge}"
        )
        result = labelling.dataset(variables, self.layout, title, units, how)
        if self.controls:
            words = self.given.words if self.given else ["its mean"] * len(self.controls)
            each = zip(self.controls, words, strict=True)
            result.attrs["controls"] = "; ".join(f"{c.name} at {value}" for c, value in each)
        return result.assign_attrs(self.network.attrs) if self.network else result

    def output(self, long_name: str, units: str | Sequence[str], **sizes: int) -> Output:
        """Describe a variable over `sizes` and then `index`, in one unit or one for each index."""
        long_name = long_name.replace(f"{USUAL:.0%}", f"{100 * self.mass:g}%")
        names = self.layout.indexes
        attrs = {"units": units} if isinstance(units, str) else labelling.units_attrs(units, names)
        each, attrs = () if isinstance(units, str) else units, {"long_name": long_name, **attrs}
        return Output(sizes | {"index": len(names)}, attrs, units=each)


def trend_name(contents: Contents, percent: bool = False, regional: bool = False) -> str:
    """What a long name calls the trend."""
    kind = "interpolated " * bool(contents.network) + "regional mean " * regional
    against = f" against {contents.covariate.name}" if contents.covariate else ""
    return f"{kind}trend{against}{IN_PERCENT * percent}"


def statistics_of(stem: str, what: str) -> dict[str, str]:
    """The long names of the statistics of a trend or an effect, by their variables' names."""
    plain = what.removesuffix(IN_PERCENT)
    return {
        stem: f"posterior mean of the {what}",
        f"{stem}_sd": f"posterior standard deviation of the {what}",
        "t_value": f"t-value of the {plain} (its estimate divided by its standard deviation)",
        f"{stem}_lower": f"lower end of the 95% credible interval of the {what}",
        f"{stem}_upper": f"upper end of the 95% credible interval of the {what}",
        "prob_increase": f"posterior probability of a positive {plain}",
    }


def with_ends(name: str, what: str, stem: str | None = None) -> dict[str, str]:
    """The long names of a variable and its interval, whose ends are named after it or a `stem`."""
    stem = f"{name}_" if stem is None else stem
    ends = {
        stem + end: f"{end} end of the 95% interval of the {what}" for end in ("lower", "upper")
    }
    return {name: what} | ends


def trend_units(contents: Contents, percent: bool = False) -> list[str]:
    """Each index's units per decade, or per unit of the covariate."""
    per = contents.covariate.units if contents.covariate else "decade"
    return [
        rate_units(percent_units(u, "mean") if percent else u, per) for u in contents.layout.units
    ]


def bounds_in(zone: Zone, kinds: Sequence[Kind]) -> np.ndarray:
    """The least and greatest value (2, P) of each index, unless the zone's data refute them."""
    found = (kind.given(zone.weather.values[..., index]) for index, kind in enumerate(kinds))
    return np.array([(kind.lower, kind.upper) for kind in found]).T


def ratio_scales(contents: Contents) -> np.ndarray:
    """For which indexes (P,) a percentage can mean something."""
    return np.array([kind.has_percent for kind in kinds_of(contents.layout)])


def base_of_percent(zone: Zone, ratio_scale: np.ndarray) -> np.ndarray:
    """Each series' observed mean (n, P), or NaN where a percentage of it has no meaning."""
    meaningful = ratio_scale & (np.fmin.reduce(zone.weather.values) >= 0)
    return np.where(meaningful, known_mean(zone.values), np.nan)
