"""Reading one zone for the exploratory tools."""

import numpy as np

from xr_mstp.inputs.cube import Cube
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.inputs.screening import check_values


def zone_values(cube: Cube, zoning: Zoning, label: str) -> np.ndarray:
    """Read one zone as (member, year, cell, index), refusing infinities and undeclared fills."""
    values = np.asarray(cube.take(zoning.cells[label]))
    check_values(values, cube.layout.indexes, f"zone {label}")
    return values
