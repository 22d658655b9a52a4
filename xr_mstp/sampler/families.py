"""The two families of presets behind one interface. Nothing else chooses between their sweeps."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from xr_mstp.model.settings import Preset
from xr_mstp.model.zone import Zone
from xr_mstp.sampler import geometry
from xr_mstp.sampler.layered import density as layered_density
from xr_mstp.sampler.layered import kriging_order
from xr_mstp.sampler.layered import run as layered_run
from xr_mstp.sampler.layered.kriging_order import opening_years
from xr_mstp.sampler.layered.posterior import LayeredPosterior
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.sampler.recording import Block, StepName
from xr_mstp.sampler.separable import density as separable_density
from xr_mstp.sampler.separable import run as separable_run

# Each family knows its own, and all other code only hands it back.
SpatialLayout = geometry.Geometry | kriging_order.KrigingOrder


class Walk(Protocol):
    """One chain on one group of indexes."""

    steps: dict[StepName, ArrayLike]  # a number for all its indexes, or for each

    def warm_up(self, rng: np.random.Generator) -> Iterator[int]:
        """Tune the chain, yielding the length of each block of sweeps."""

    def draw(self, rng: np.random.Generator, length: int) -> Iterator[Block]:
        """Yield `length` further draws."""


class Family(NamedTuple):
    """What differs between the families. The layered one's functions document each part."""

    layout: Callable[[Zone, Preset, int | None], SpatialLayout]  # for so many Vecchia neighbours
    walk: Callable[..., Walk]
    posterior: type[Posterior]
    year_forms: Callable[..., None]
    draw_errors: Callable[..., np.ndarray]
    cell_overlaps: Callable[..., np.ndarray]
    restarts: bool  # whether chains that lie far apart warm up again

    @property
    def persistent(self) -> bool:
        """Whether the noise may persist from year to year."""
        return "persistence" in self.posterior.names


def _kriging_order(zone: Zone, preset: Preset, neighbors: int | None) -> SpatialLayout:
    points = zone.points(preset.metric)
    opens = opening_years(points, ~np.isnan(zone.values)) if preset.staggered_entry else None
    return kriging_order.build(points, zone.present, preset.max_range, neighbors, opens)


def _geometry(zone: Zone, preset: Preset, neighbors: int | None) -> SpatialLayout:
    return geometry.build(zone.points(preset.metric), preset.max_range, neighbors)


LAYERED = Family(
    _kriging_order,
    layered_run.Walk,
    LayeredPosterior,
    layered_density.year_forms,
    layered_density.draw_errors,
    layered_density.cell_overlaps,
    restarts=True,
)
SEPARABLE = Family(
    _geometry,
    separable_run.Walk,
    Posterior,
    separable_density.year_forms,
    separable_density.draw_errors,
    separable_density.cell_overlaps,
    restarts=False,
)


def family_of(preset: Preset) -> Family:
    """The family whose sweep fits a preset."""
    return LAYERED if preset.layered else SEPARABLE
