"""The projection that suits an extent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj

Extent = tuple[float, float, float, float]  # west, east, south and north

_TROPICS = 15  # a cone about a latitude below this is all but a cylinder


@dataclass(frozen=True)
class Projection:
    """A PROJ projection about the longitude `middle`, for a map of `extent`."""

    name: str
    parameters: str
    middle: float
    extent: Extent

    @property
    def polar(self) -> bool:
        """Whether the map is a disc about a pole."""
        return self.name == "laea"

    @cached_property
    def _proj(self) -> pyproj.Proj:
        return pyproj.Proj(f"+proj={self.name} {self.parameters} +R=57.3 +over")

    def forward(self, places: np.ndarray) -> np.ndarray:
        """Project longitudes and latitudes, (n, 2)."""
        east = places[:, 0] - self.middle
        # What is far off the map must not come round the cone and back into it.
        east = east % 360 if self.polar else east.clip(-270, 270)
        return np.column_stack(self._proj(east, places[:, 1].clip(-89.999, 89.999)))

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """The longitudes and latitudes of projected points, (n, 2)."""
        east, north = self._proj(points[:, 0], points[:, 1], inverse=True)
        return np.column_stack([east + self.middle, north])

    def bounds(self, extent: Extent) -> np.ndarray:
        """The lower left and upper right corners of the rectangle about an extent, (2, 2)."""
        mesh = np.meshgrid(np.linspace(*extent[:2], 41), np.linspace(*extent[2:], 41))
        points = self.forward(np.reshape(mesh, (2, -1)).T)
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def shape(self) -> float:
        """The map's height over its width."""
        width, height = np.ptp(self.bounds(self.extent), axis=0)
        return float(height / width)

    @property
    def tilt(self) -> float:
        """The angle in degrees between the map's western edge and the vertical."""
        west, _, south, north = self.extent
        across, up = np.ptp(self.forward(np.array([[west, south], [west, north]])), axis=0)
        return float(np.degrees(np.arctan2(across, up)))


def suited_to(extent: Extent) -> Projection:
    """Albers' conic for a region, but a plate in the tropics, a polar disc, or Robinson's."""
    west, east, south, north = extent
    middle, latitude, inset = (west + east) / 2, (south + north) / 2, (north - south) / 6
    if east - west > 180 and (south > 40 or north < -40):
        cap = (-180, 180, south, 90) if south > 0 else (-180, 180, -90, north)
        return Projection("laea", f"+lat_0={np.copysign(90, latitude)}", 0, cap)
    if east - west > 180 or north - south > 90:
        return Projection("robin", "", middle, extent)
    if abs(latitude) < _TROPICS:
        return Projection("eqc", f"+lat_ts={latitude}", middle, extent)
    return Projection("aea", f"+lat_1={south + inset} +lat_2={north - inset}", middle, extent)
