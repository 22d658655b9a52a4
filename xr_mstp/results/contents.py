"""The contents of a fit, and the way from a function of one zone to a labelled result.

A zone's outcome is either there or a dask task. Results are written once, as plain functions of a
`ZoneFit`, and are NumPy or dask arrays accordingly.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.inputs.covariate import Covariate, clock
from xr_mstp.inputs.layout import Layout
from xr_mstp.inputs.zones import Zoning
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.results import alerts
from xr_mstp.results.intervals import USUAL
from xr_mstp.running import graph
from xr_mstp.running.planning import Plan
from xr_mstp.running.tasks import Outcome, build_geometry
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.version import __version__

MAX_RESULT_GB = 8.0

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class ZoneFit:
    """One fitted zone of one member. `fields` are the caller's arrays on its cells, (..., n)."""

    label: str
    zone: Zone
    posterior: Posterior
    settings: Settings
    fields: tuple[np.ndarray, ...] = ()
    lazy: bool = False
    mass: float = USUAL  # of the intervals asked for

    def in_record(self, rows: np.ndarray) -> np.ndarray:
        """Pass on spline `rows`, warning of any outside the record; a lazy fit could not yet."""
        if self.lazy and np.isnan(rows).any():
            alerts.tell(
                f"The years asked for are not within the record of zone {self.label} "
                f"({self.zone.years[0]}-{self.zone.years[-1]}), so the result there is NaN."
            )
        return rows

    def geometry(self) -> Geometry:
        """The layout of the spatial factor that the zone was fitted with."""
        return build_geometry(self.zone, self.settings, self.posterior.neighbors)


@dataclass(frozen=True)
class Output:
    """One variable of a result: its axes between member and cell or zone, and its labels."""

    sizes: Mapping[str, int]
    attrs: Mapping[str, Any]
    dtype: Any = np.float64
    fill: Any = np.nan

    def on_grid(self, name: str, zoning: Zoning, results: Sequence[Any]) -> np.ndarray:
        """Put the arrays `name` of one member's zones on the flat grid, (..., point)."""
        parts = []
        for label, result in zip(zoning.labels, results, strict=True):
            shape = (*self.sizes.values(), zoning.cells[label].size)
            parts.append(np.full(shape, self.fill, self.dtype))
            if result is not None:
                parts[-1][..., result[0]] = result[1][name]
        return labelling.onto_points(parts, zoning, self.fill)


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

    @classmethod
    def of(
        cls,
        plan: Plan,
        settings: Settings,
        held_out: tuple[int, ...] = (),
        blocks: dict[str, Any] | None = None,
    ) -> "Contents":
        """A lazy fit with the tasks of `Plan.tasks`."""
        outcomes, chains = plan.tasks(settings, held_out, blocks)
        return cls(plan.cube.layout, plan.zoning, settings, plan.covariate, outcomes, chains)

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

    def where(self, member: int, label: str) -> str:
        """Name a zone, and its member if there are several, for messages."""
        return self.layout.where(member, label)

    def clock(self, years: Any) -> np.ndarray:
        """What the curves are a function of in `years`."""
        return clock(np.atleast_1d(years), self.covariate)

    def with_outcomes(self, outcomes: Sequence[Any]) -> "Contents":
        """The same fit once its chains have been computed or handed to a scheduler."""
        return replace(self, outcomes=tuple(outcomes), chains={})

    def alert(self) -> Any:
        """Warn of what went wrong: now, or as a task if the fit is lazy."""
        notes = [
            graph.apply(alerts.note, [outcome], self.where(*key))
            for key, outcome in zip(self.keys, self.outcomes, strict=True)
        ]
        return graph.apply(alerts.warn, notes, self.settings, 1)

    def each(
        self, function: Callable[..., Any], *arguments: Any, fields: Sequence[np.ndarray] = ()
    ) -> Iterator[Any]:
        """``function(part, *arguments)`` for each outcome, with its mask of fitted cells.

        Each of `fields` is (member or 1, ..., point). A zone without a posterior gives None.
        """
        for (member, label), outcome in zip(self.keys, self.outcomes, strict=True):
            local = tuple(f[member % len(f)][..., self.zoning.cells[label]] for f in fields)
            constants = function, arguments, label, self.settings, local, self.lazy, self.mass
            yield graph.apply(_on_part, [outcome], *constants, name=function.__name__)

    def per_cell(
        self, results: Iterable[Any], outputs: Mapping[str, Output]
    ) -> dict[str, xr.DataArray]:
        """Put `each`'s arrays (..., n) on the input's grid."""
        last = {"point": self.zoning.source.size}
        return self.gather(_onto_grid, results, outputs, last, self.zoning)

    def per_zone(
        self, results: Iterable[Any], outputs: Mapping[str, Output]
    ) -> dict[str, xr.DataArray]:
        """Stack `each`'s arrays along `zone`."""
        listed = [label in self.zones for label in self.zoning.labels]
        arrays = self.gather(_along_zones, results, outputs, {"zone": len(self.zones)}, listed)
        labels = np.array(self.zones, dtype=object)
        return {name: array.assign_coords(zone=labels) for name, array in arrays.items()}

    def gather(
        self,
        join: Callable[..., np.ndarray],
        results: Iterable[Any],
        outputs: Mapping[str, Output],
        last: Mapping[str, int],
        context: Any = None,
    ) -> dict[str, xr.DataArray]:
        """Label ``join(name, output, context, a member's results)``, which ends in axes `last`."""
        members, count = self.layout.n_members, len(self.zoning.labels)
        sizes = {name: {**output.sizes, **last} for name, output in outputs.items()}
        self._check_size(outputs, last)
        results = list(results)  # only now is the work done
        alert = [self.alert()] if self.lazy else [None]
        arrays = {}
        for name, output in outputs.items():
            constants = join, name, output, context
            rows = [
                graph.apply(_join, [*alert, *results[start : start + count]], *constants, name=name)
                for start in range(0, members * count, count)
            ]
            arrays[name] = self.layout.label(
                graph.stack(rows, tuple(sizes[name].values()), output.dtype),
                ("member", *sizes[name]),
                name=name,
                attrs={**output.attrs, **labelling.origin_attrs(self.layout)},
            )
        return arrays

    def _check_size(self, outputs: Mapping[str, Output], last: Mapping[str, int]) -> None:
        """Refuse a result that would not fit in memory."""
        each = sum(
            math.prod(o.sizes.values()) * np.dtype(o.dtype).itemsize for o in outputs.values()
        )
        need = each * math.prod(last.values()) * (1 if self.lazy else self.layout.n_members) / 1e9
        if need > MAX_RESULT_GB:
            raise ValueError(
                f"This result would take {need:,.1f} GB on the input's grid, and the limit is "
                f"{MAX_RESULT_GB:g} GB. Ask for less (by='zone', fewer years or samples, one "
                "member with fit.sel), or cut the Dataset to the zones before fitting."
            )

    def dataset(
        self, variables: Mapping[str, xr.DataArray], title: str, units: Sequence[str] | None = None
    ) -> xr.Dataset:
        """Gather results as CF, with the settings in the history."""
        s = self.settings
        how = (
            f"fit with preset={s.preset.name}, model={s.model}, chains={s.chains}, "
            f"draws={s.draws}, warmup={s.warmup}, seed={s.seed}"
        )
        return labelling.dataset(variables, self.layout, title, units, how)

    def output(self, long_name: str, units: str | Sequence[str], **sizes: int) -> Output:
        """Describe a variable over `sizes` and then `index`, in one unit or one for each index."""
        long_name = long_name.replace(f"{USUAL:.0%}", f"{100 * self.mass:g}%")
        attrs = {"units": units} if isinstance(units, str) else labelling.units_attrs(units)
        return Output(
            sizes | {"index": len(self.layout.indexes)}, {"long_name": long_name, **attrs}
        )


def _on_part(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    label: str,
    settings: Settings,
    fields: tuple[np.ndarray, ...],
    lazy: bool,
    mass: float,
    outcome: Outcome,
) -> tuple[np.ndarray, Any] | None:
    if outcome.zone is None or outcome.posterior is None:
        return None
    local = tuple(array[..., outcome.fitted] for array in fields)
    fit = ZoneFit(label, outcome.zone, outcome.posterior, settings, local, lazy, mass)
    return outcome.fitted, function(fit, *arguments)


def _join(
    join: Callable[..., np.ndarray], name: str, output: Output, context: Any, _: Any, *results: Any
) -> np.ndarray:
    return np.asarray(join(name, output, context, results), output.dtype)


def _onto_grid(name: str, output: Output, zoning: Zoning, results: Sequence[Any]) -> np.ndarray:
    return output.on_grid(name, zoning, results)


def _along_zones(
    name: str, output: Output, listed: list[bool], results: Sequence[Any]
) -> np.ndarray:
    out = np.full((*output.sizes.values(), len(results)), output.fill, output.dtype)
    for place, result in enumerate(results):
        if result is not None:
            out[..., place] = result[1][name]
    return out[..., listed]
