"""Axes that show a projection while their data, limits and ticks stay in degrees.

Unlike its neighbours this module needs matplotlib to import, so it is imported only to draw.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.transforms import (
    Affine2DBase,
    Bbox,
    BboxTransformFrom,
    BboxTransformTo,
    IdentityTransform,
    Transform,
    TransformWrapper,
    blended_transform_factory,
)

from xr_mstp.plot.projection import Projection

_CURVE_STEPS = 90


class _Project(Transform):
    """From degrees to the projection's plane, or `back`."""

    input_dims = output_dims = 2  # type: ignore[assignment]

    def __init__(self, projection: Projection, back: bool = False) -> None:
        super().__init__()
        self._projection, self._back = projection, back

    def transform_non_affine(self, values: Any) -> np.ndarray:
        points: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
        move = self._projection.inverse if self._back else self._projection.forward
        return move(points.reshape(-1, 2)).reshape(points.shape)

    def transform_path_non_affine(self, path: Any) -> Path:
        # Grid lines and spans ask for more vertices this way, as on polar axes.
        return super().transform_path_non_affine(path.interpolated(path._interpolation_steps))

    def inverted(self) -> Transform:
        return _Project(self._projection, not self._back)


class _Fill(Affine2DBase):
    """From the projection's plane to the unit square, which the current limits fill."""

    _invalid: int

    def __init__(self, projection: Projection, limits: Bbox) -> None:
        super().__init__()
        self._projection, self._limits = projection, limits
        self.set_children(limits)

    def get_matrix(self) -> np.ndarray:
        if self._invalid:
            bounds = self._projection.bounds((*self._limits.intervalx, *self._limits.intervaly))
            self._matrix = BboxTransformFrom(Bbox(bounds)).get_matrix()
            self._inverted, self._invalid = None, 0
        return self._matrix


class MapAxes(Axes):
    """Axes in a `projection`, framed by the meridians and parallels of their limits."""

    def __init__(self, *arguments: Any, view: Projection, **options: Any) -> None:
        self._view = view  # not `projection`, by which cartopy's axes are known
        super().__init__(*arguments, **options)
        for spine in self.spines.values():
            spine.get_path()._interpolation_steps = _CURVE_STEPS  # type: ignore[attr-defined]

    def clear(self) -> None:
        """Clear the axes, and keep their frame."""
        super().clear()
        self.patch.set_transform(BboxTransformTo(self.viewLim) + self.transData)
        self.set(xlim=self._view.extent[:2], ylim=self._view.extent[2:], aspect=1)

    def get_data_ratio(self) -> float:
        """The height of the projected map over its width."""
        width, height = np.ptp(self._view.bounds((*self.get_xlim(), *self.get_ylim())), axis=0)
        return float(height / width)

    def _set_lim_and_transforms(self) -> None:
        self.transAxes = BboxTransformTo(self.bbox)
        self.transScale = TransformWrapper(IdentityTransform())
        self.transLimits = _Fill(self._view, self.viewLim)
        self.transData = _Project(self._view) + (self.transLimits + self.transAxes)
        degrees, share = IdentityTransform(), BboxTransformTo(self.viewLim)
        self._xaxis_transform = blended_transform_factory(degrees, share) + self.transData
        self._yaxis_transform = blended_transform_factory(share, degrees) + self.transData

    def _gen_axes_patch(self) -> PathPatch:
        square = Path.unit_rectangle().vertices
        return PathPatch(Path(square).interpolated(_CURVE_STEPS))
