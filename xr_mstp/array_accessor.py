"""`da.mstp`: the accessor on a DataArray, as on a Dataset of that one index."""

import xarray as xr

from xr_mstp.accessor import MSTPAccessor


@xr.register_dataarray_accessor("mstp")
class MSTPArrayAccessor(MSTPAccessor):
    """All of ``ds.mstp`` for a single index, as ``da.mstp``.

    The index has the array's name, or is called "values" if the array has none.
    """

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @property
    def _ds(self) -> xr.Dataset:  # type: ignore[override]
        # Made anew each time: xarray keeps this object while the array's name or attributes change.
        name = self._array.name
        return self._array.to_dataset(name="values" if name is None else str(name))
