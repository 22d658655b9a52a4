"""How a result is declared, and the way from that to labelled arrays.

A `Result` is a plain function of one `ZoneFit`, a `Join` of a member's zones, and the `Output`s
that they make. A zone's outcome is either there or a dask task, and results are NumPy or dask
arrays accordingly. A result `on_grid` that reads only `curves_of` and `Margin` serves places
without a gauge too.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.arguments import MAX_GB
from xr_mstp.inputs.axes.layout import Layout, named_coords
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.model.settings import Settings
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.running import graph
from xr_mstp.running.tasks import Outcome

T = TypeVar("T")
Whole = TypeVar("Whole")
CHUNK_BYTES = 64e6


@dataclass(frozen=True, eq=False)
class Found(Generic[T]):
    """What was computed in one zone, and for which of its candidate `cells`."""

    cells: np.ndarray | slice
    value: T


# In the order of `Zoning.labels`, with None for a zone that has no posterior.
Zones = Sequence[Found[T] | None]


@dataclass(frozen=True, eq=False)
class Join(Generic[T, Whole]):
    """`combine` a member's zones once; then make each variable's `array`, which ends in `last`."""

    combine: Callable[[Zones[T]], Whole]
    array: Callable[..., np.ndarray]  # of the whole, a name, its `Output`, and perhaps a `cut`
    last: Mapping[str, int]
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)


def on_grid(contents: Contents) -> Join[Arrays, Zones[Arrays]]:
    """Put the zones' arrays (..., n) on the input's grid."""
    zoning = contents.zoning
    return Join(tuple, partial(flat_grid, zoning=zoning), {"point": zoning.source.size})


def along_zones(contents: Contents) -> Join[Arrays, Zones[Arrays]]:
    """Stack the zones' arrays along `zone`."""
    listed = [label in contents.zones for label in contents.zoning.labels]
    sizes, coords = {"zone": len(contents.zones)}, named_coords(zone=contents.zones)
    return Join(tuple, partial(_stacked, listed=listed), sizes, coords)


def combined(combine: Callable[[Zones[T]], Arrays], **last: int) -> Join[T, Arrays]:
    """Let one function see all zones. A variable that it leaves out holds its fill value."""
    return Join(combine, _picked, last)


def of_marked_cell() -> Join[Arrays | None, Arrays]:
    """Take the arrays of the zone that holds the marked cell; the other zones give None."""
    return combined(_first)


def flat_grid(
    zones: Zones[Arrays], name: str, output: Output, zoning: Zoning, cut: slice = slice(None)
) -> np.ndarray:
    """The zones' arrays `name` on a `cut` of the flat grid, (..., point)."""
    source, sizes = zoning.source, tuple(output.sizes.values())
    first, end, _ = cut.indices(source.size)
    out = np.full((*sizes, end - first), output.fill, output.dtype)
    repeats = np.flatnonzero(source != np.arange(source.size))
    for label, found in zip(zoning.labels, zones, strict=True):
        if found is not None:
            own = zoning.cells[label][found.cells]
            twins, of = np.nonzero(source[repeats, None] == own)
            points, columns = np.r_[own, repeats[twins]] - first, np.r_[: own.size, of]
            inside = (points >= 0) & (points < end - first)
            values = np.broadcast_to(found.value[name], (*sizes, own.size))
            out[..., points[inside]] = values[..., columns[inside]]
    return out


def cuts_of(layout: Layout, outputs: Mapping[str, Output], most: float = np.inf) -> list[slice]:
    """Whole rows of the flat grid that make chunks of a good size, of at `most` so many points."""
    row = layout.lat.size // layout.grid.shape[0] if layout.grid_dims else 1
    size = max(int(min(most, CHUNK_BYTES / _bytes_of(outputs)) // row), 1) * row
    return [slice(start, start + size) for start in range(0, layout.lat.size, size)]


def _bytes_of(outputs: Mapping[str, Output]) -> int:
    return sum(math.prod(o.sizes.values()) * np.dtype(o.dtype).itemsize for o in outputs.values())


def _stacked(zones: Zones[Arrays], name: str, output: Output, listed: list[bool]) -> np.ndarray:
    out = np.full((*output.sizes.values(), len(zones)), output.fill, output.dtype)
    for place, found in enumerate(zones):
        if found is not None:
            out[..., place] = found.value[name]
    return out[..., listed]


def _picked(arrays: Arrays, name: str, output: Output) -> np.ndarray:
    return arrays[name] if name in arrays else np.full(tuple(output.sizes.values()), output.fill)


def _first(zones: Zones[Arrays | None]) -> Arrays:
    return next((found.value for found in zones if found is not None and found.value), {})


@dataclass(frozen=True, eq=False)
class Result(Generic[T]):
    """What to compute in each zone, how to join the zones, and the variables that come of it.

    Attributes
    ----------
    of_zone : callable
        The work on one fitted zone. Bind any other arguments with `functools.partial`.
    join : Join
        From `on_grid`, `along_zones` or `combined`.
    outputs : mapping of str to Output
        The variables to label, by their names in the arrays that are joined.
    fields : mapping of str to ndarray
        Arrays (member or 1, ..., point), or tasks. A zone finds its share in `ZoneFit.fields`.
    marked : ndarray or task, optional
        Flat positions on the grid. A zone finds a mask of them in `ZoneFit.marked`.
    check : task, optional
        What a lazy fit can only refuse once its zones are known.
    blended : bool
        Whether a place between zones gets a weighted mean of their answers, or the nearest one's.
    """

    of_zone: Callable[[ZoneFit], T]
    join: Join[T, Any]
    outputs: Mapping[str, Output]
    fields: Mapping[str, Any] = field(default_factory=dict)
    marked: Any = None
    check: Any = None
    blended: bool = True

    def of(self, contents: Contents, chunked: bool = False) -> dict[str, xr.DataArray]:
        """The labelled variables of a fit. If `chunked`, those `on_grid` are lazy and in chunks."""
        if contents.network:
            return contents.network.evaluate(contents, self, chunked)
        found = self._in_each_zone(contents, chunked)
        return assemble(contents, found, self.join, self.outputs, chunked)

    def shares(self, member: int, cells: np.ndarray | slice) -> list[Any]:
        """A member's part of each of the `fields` in some cells, or a task for it."""
        return [graph.apply(_share, [each], member, cells) for each in self.fields.values()]

    def _in_each_zone(self, contents: Contents, chunked: bool) -> Iterator[Any]:
        name = getattr(self.of_zone, "func", self.of_zone).__name__
        for (member, label), outcome in zip(contents.keys, contents.outcomes, strict=True):
            cells = contents.zoning.cells[label]
            work = partial(
                _in_zone, self.of_zone, opener(contents, member, label), cells, tuple(self.fields)
            )
            given = [held(outcome) if chunked else outcome, self.marked, self.check]
            yield graph.apply(_call, given + self.shares(member, cells), work, name=name)


def held(value: Any) -> Any:
    """A task for a value, which all tasks that need it share."""
    return value if graph.is_lazy(value) else graph.deferred(value)


def opener(contents: Contents, member: int, label: str) -> Callable[[Outcome], ZoneFit | None]:
    """What makes a `ZoneFit` of that zone's outcome. It is small enough to go into a task."""
    how = {
        "lazy": contents.lazy,
        "mass": contents.mass,
        "joint": contents.joint,
        "run": contents.run,
    }
    return partial(_opened, label, contents.settings, contents.given_to(member), how)


def _opened(
    label: str, settings: Settings, given: tuple[float, ...], how: dict[str, Any], outcome: Outcome
) -> ZoneFit | None:
    if outcome.zone is None or outcome.posterior is None:
        return None
    zone = replace(outcome.zone, given=given) if given else outcome.zone
    return ZoneFit(label, zone, outcome.posterior, settings, **how)


def assemble(
    contents: Contents,
    found: Iterable[Any],
    join: Join[T, Any],
    outputs: Mapping[str, Output],
    chunked: bool = False,
) -> dict[str, xr.DataArray]:
    """Join and label what was `found` in each outcome: a `Found`, None, or a task for either."""
    count, layout = len(contents.zoning.labels), contents.layout
    pieces = [(join.array, tuple(join.last.values()))]
    if chunked:
        cuts = cuts_of(layout, outputs)
        pieces = [(partial(join.array, cut=cut), layout.lat[cut].shape) for cut in cuts]
    else:
        check_size(contents, outputs, join.last)
    found = list(found)  # only now is the work done
    members = [
        graph.apply(_combine, found[start : start + count], join.combine)
        for start in range(0, len(found), count)
    ]
    alert = contents.alert() if contents.lazy else None
    arrays = {}
    for name, output in outputs.items():
        parts = [
            graph.stack(
                [graph.apply(_array, [m, alert], array, name, output, name=name) for m in members],
                (*output.sizes.values(), *last),
                output.dtype,
            )
            for array, last in pieces
        ]
        whole = labelled(layout, parts, {**output.sizes, **join.last}, name, outputs)
        arrays[name] = whole.assign_coords(join.coords) if join.coords else whole
    return arrays


def labelled(
    layout: Layout, parts: list[Any], dims: Iterable[str], name: str, outputs: Mapping[str, Output]
) -> xr.DataArray:
    """The variable `name` of the `outputs`, over members and `dims`, from `parts` of the last."""
    attrs = outputs[name].attrs
    of = next(iter(outputs)) if name in ("lower", "upper") else name  # what they bound
    units = zip(layout.units, outputs[name].units, strict=False)
    return layout.label(
        parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1),
        ("member", *dims),
        name=name,
        attrs={**attrs, **labelling.origin_attrs(layout)}
        | labelling.temperature_attrs(of, attrs, layout.units_metadata)
        | labelling.points_attrs(of, attrs, dict(zip(layout.indexes, units, strict=False))),
    )


def check_size(contents: Contents, outputs: Mapping[str, Output], last: Mapping[str, int]) -> None:
    """Refuse a result that would not fit in memory."""
    members = 1 if contents.lazy else contents.layout.n_members
    need = _bytes_of(outputs) * math.prod(last.values()) * members / 1e9
    if need > MAX_GB:
        raise ValueError(
            f"This result would take {need:,.1f} GB on the input's grid, and the limit is "
            f"{MAX_GB:g} GB. Ask for less (by='zone', fewer years or samples, one "
            "member with fit.sel), or cut the Dataset to the zones before fitting."
        )


def _share(member: int, cells: np.ndarray | slice, whole: np.ndarray) -> np.ndarray:
    return whole[member % len(whole)][..., cells]


def _in_zone(
    of_zone: Callable[[ZoneFit], T],
    opened: Callable[[Outcome], ZoneFit | None],
    cells: np.ndarray,
    names: tuple[str, ...],
    outcome: Outcome,
    marked: np.ndarray | None,
    checked: None,
    *fields: np.ndarray,
) -> Found[T] | None:
    if (fit := opened(outcome)) is None:
        return None
    own = {name: each[..., outcome.fitted] for name, each in zip(names, fields, strict=True)}
    marks = np.isin(cells[outcome.fitted], [] if marked is None else marked)
    return Found(outcome.fitted, of_zone(replace(fit, fields=own, marked=marks)))


def _call(work: Callable[..., T], *values: Any) -> T:
    return work(*values)


def _combine(
    combine: Callable[[Sequence[Found[T] | None]], object], *zones: Found[T] | None
) -> object:
    return combine(zones)


def _array(
    array: Callable[[T, str, Output], np.ndarray], name: str, output: Output, member: T, alert: None
) -> np.ndarray:
    """One member's variable. It depends on `alert` so that a lazy fit warns when it is computed."""
    return np.asarray(array(member, name, output), output.dtype)
