"""What the public arguments take."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import xarray as xr

if TYPE_CHECKING:  # they are slow to import
    import geopandas
    import regionmask
    import shapely

Names: TypeAlias = str | Sequence[str] | None
# The text is "ar6".
Polygons: TypeAlias = Union[
    "regionmask.Regions", "geopandas.GeoDataFrame", "geopandas.GeoSeries", "shapely.Geometry", str
]
# Polygons, "all", or labels on the grid.
Regions: TypeAlias = Polygons | xr.DataArray | None
# Polygons, or a mask or weights on the grid.
Weights: TypeAlias = Polygons | xr.DataArray | None
# Two values of the covariate.
Between: TypeAlias = tuple[float, float] | None
# One choice for all indexes, or one for each of some.
Choice: TypeAlias = str | Mapping[str, str] | None
Range: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = Range | Mapping[str, Range] | None
# Thresholds by index, or the result of `return_level`.
Levels: TypeAlias = Mapping[str, float | xr.DataArray] | xr.DataArray | xr.Dataset
