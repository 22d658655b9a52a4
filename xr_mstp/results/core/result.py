"""How a result is declared, and the way from that to labelled arrays.

A `Result` is a plain function of one `ZoneFit`, a `Join` of a member's zones, and the `Output`s
that they make. A zone's outcome is either there or a dask task, and results are NumPy or dask
arrays accordingly.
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
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.model.settings import Settings
from xr_mstp.results.core.contents import Contents, Output, ZoneFit
from xr_mstp.results.core.joins import Found, Join
from xr_mstp.running import graph
from xr_mstp.running.tasks import Outcome

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Result(Generic[T]):
    """What to compute in each zone, how to join the zones, and the variables that come of it.

    Attributes
    ----------
    of_zone : callable
        The work on one fitted zone. Bind any other arguments with `functools.partial`.
    join : Join
        From `joins.on_grid`, `joins.along_zones` or `joins.combined`.
    outputs : mapping of str to Output
        The variables to label, by their names in the arrays that are joined.
    fields : mapping of str to ndarray
        Arrays (member or 1, ..., point). A zone finds its cells' share in `ZoneFit.fields`.
    marked : ndarray or task, optional
        Flat positions on the grid. A zone finds a mask of them in `ZoneFit.marked`.
    """

    of_zone: Callable[[ZoneFit], T]
    join: Join[T, Any]
    outputs: Mapping[str, Output]
    fields: Mapping[str, np.ndarray] = field(default_factory=dict)
    marked: Any = None

    def of(self, contents: Contents) -> dict[str, xr.DataArray]:
        """The labelled variables of a fit."""
        return assemble(contents, self._in_each_zone(contents), self.join, self.outputs)

    def _in_each_zone(self, contents: Contents) -> Iterator[Any]:
        name = getattr(self.of_zone, "func", self.of_zone).__name__
        for (member, label), outcome in zip(contents.keys, contents.outcomes, strict=True):
            cells = contents.zoning.cells[label]
            work = partial(
                _in_zone,
                of_zone=self.of_zone,
                label=label,
                cells=cells,
                fields={key: f[member % len(f)][..., cells] for key, f in self.fields.items()},
                settings=contents.settings,
                lazy=contents.lazy,
                mass=contents.mass,
                given=contents.given_to(member),
            )
            yield graph.apply(_call, [outcome, self.marked], work, name=name)


def assemble(
    contents: Contents, found: Iterable[Any], join: Join[T, Any], outputs: Mapping[str, Output]
) -> dict[str, xr.DataArray]:
    """Join and label what was `found` in each outcome: a `Found`, None, or a task for either."""
    count = len(contents.zoning.labels)
    check_size(contents, outputs, join.last)
    found = list(found)  # only now is the work done
    members = [
        graph.apply(_combine, found[start : start + count], join.combine)
        for start in range(0, len(found), count)
    ]
    alert = contents.alert() if contents.lazy else None
    arrays = {}
    for name, output in outputs.items():
        sizes = {**output.sizes, **join.last}
        rows = [
            graph.apply(_array, [member, alert], join.array, name, output, name=name)
            for member in members
        ]
        values = graph.stack(rows, tuple(sizes.values()), output.dtype)
        array = labelled(contents.layout, values, sizes, name, outputs)
        arrays[name] = array.assign_coords(join.coords) if join.coords else array
    return arrays


def labelled(
    layout: Layout, values: Any, dims: Iterable[str], name: str, outputs: Mapping[str, Output]
) -> xr.DataArray:
    """The variable `name` of the `outputs`, from its `values` over the members and the `dims`."""
    attrs = outputs[name].attrs
    of = next(iter(outputs)) if name in ("lower", "upper") else name  # what they bound
    return layout.label(
        values,
        ("member", *dims),
        name=name,
        attrs={**attrs, **labelling.origin_attrs(layout)}
        | labelling.temperature_attrs(of, attrs, layout.units_metadata),
    )


def check_size(contents: Contents, outputs: Mapping[str, Output], last: Mapping[str, int]) -> None:
    """Refuse a result that would not fit in memory."""
    each = sum(math.prod(o.sizes.values()) * np.dtype(o.dtype).itemsize for o in outputs.values())
    members = 1 if contents.lazy else contents.layout.n_members
    need = each * math.prod(last.values()) * members / 1e9
    if need > MAX_GB:
        raise ValueError(
            f"This result would take {need:,.1f} GB on the input's grid, and the limit is "
            f"{MAX_GB:g} GB. Ask for less (by='zone', fewer years or samples, one "
            "member with fit.sel), or cut the Dataset to the zones before fitting."
        )


def _in_zone(
    outcome: Outcome,
    marked: np.ndarray | None,
    *,
    of_zone: Callable[[ZoneFit], T],
    label: str,
    cells: np.ndarray,
    fields: Mapping[str, np.ndarray],
    settings: Settings,
    lazy: bool,
    mass: float,
    given: tuple[float, ...],
) -> Found[T] | None:
    if outcome.zone is None or outcome.posterior is None:
        return None
    fit = ZoneFit(
        label,
        replace(outcome.zone, given=given) if given else outcome.zone,
        outcome.posterior,
        settings,
        fields={name: array[..., outcome.fitted] for name, array in fields.items()},
        marked=np.isin(cells[outcome.fitted], [] if marked is None else marked),
        lazy=lazy,
        mass=mass,
    )
    return Found(outcome.fitted, of_zone(fit))


def _call(
    work: Callable[[Outcome, np.ndarray | None], T], outcome: Outcome, marked: np.ndarray | None
) -> T:
    return work(outcome, marked)


def _combine(
    combine: Callable[[Sequence[Found[T] | None]], object], *zones: Found[T] | None
) -> object:
    return combine(zones)


def _array(
    array: Callable[[T, str, Output], np.ndarray], name: str, output: Output, member: T, alert: None
) -> np.ndarray:
    """One member's variable. It depends on `alert` so that a lazy fit warns when it is computed."""
    return np.asarray(array(member, name, output), output.dtype)
