"""The ways in which the zones of one member become one array for each variable of a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from xr_mstp import labelling
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.results.core.contents import Arrays, Contents, Output

T = TypeVar("T")
Whole = TypeVar("Whole")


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
    array: Callable[[Whole, str, Output], np.ndarray]
    last: Mapping[str, int]
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)


def on_grid(contents: Contents) -> Join[Arrays, Zones[Arrays]]:
    """Put the zones' arrays (..., n) on the input's grid."""
    zoning = contents.zoning
    return Join(tuple, partial(flat_grid, zoning=zoning), {"point": zoning.source.size})


def along_zones(contents: Contents) -> Join[Arrays, Zones[Arrays]]:
    """Stack the zones' arrays along `zone`."""
    listed = [label in contents.zones for label in contents.zoning.labels]
    labels = np.array(contents.zones, dtype=object)
    return Join(tuple, partial(_stacked, listed=listed), {"zone": labels.size}, {"zone": labels})


def combined(combine: Callable[[Zones[T]], Arrays], **last: int) -> Join[T, Arrays]:
    """Let one function see all zones. A variable that it leaves out holds its fill value."""
    return Join(combine, _picked, last)


def of_marked_cell() -> Join[Arrays | None, Arrays]:
    """Take the arrays of the zone that holds the marked cell; the other zones give None."""
    return combined(_first)


def flat_grid(zones: Zones[Arrays], name: str, output: Output, zoning: Zoning) -> np.ndarray:
    """The zones' arrays `name` on the flat grid, (..., point)."""
    blocks = []
    for label, found in zip(zoning.labels, zones, strict=True):
        shape = (*output.sizes.values(), zoning.cells[label].size)
        blocks.append(np.full(shape, output.fill, output.dtype))
        if found is not None:
            blocks[-1][..., found.cells] = found.value[name]
    return labelling.onto_points(blocks, zoning, output.fill)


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
