"""`Interpolated.plot`: the maps of places without a gauge."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.plot import geometry
from xr_mstp.plot.drawable import AtPlaces
from xr_mstp.plot.map_methods import MapPlots
from xr_mstp.plot.wording import Wording


class PlacePlots(MapPlots):
    """The maps of `Fit.interpolate`, which take the arguments of those in ``fit.plot``."""

    def __init__(self, found: AtPlaces, layout: Layout) -> None:
        self._found, self._layout, self._wording = found, layout, Wording.of(found)

    @cached_property
    def _computed(self) -> AtPlaces:
        return self._found.compute()

    @cached_property
    def _places(self) -> geometry.Places:
        facts, zoning = self._computed._facts(), self._found._contents.zoning
        numbers, slow = (
            self._layout.grid.flat(facts["zone"].variable),
            self._flat(facts["converged"]) == 0,
        )
        if np.isnan(numbers).all():
            raise ValueError("No place has a result to map. summary()['status'] says why.")
        cells = {
            label: np.flatnonzero(numbers == number)
            for label, number in zip(zoning.labels, zoning.numbers, strict=True)
        }
        unconverged = tuple(label for label, own in cells.items() if slow[own].any())
        zoning = replace(zoning, cells=cells, source=np.arange(numbers.size))
        places = geometry.lay_out(self._layout, zoning, ~np.isnan(numbers), unconverged)
        (lon, lat), west = self._computed._gauges(), places.extent[0]
        return replace(places, gauges=np.column_stack([(lon - west) % 360 + west, lat]))
