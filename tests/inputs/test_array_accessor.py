import pytest
import xarray as xr

from tests.inputs.datasets import TINY, maxima


@pytest.mark.filterwarnings("ignore::xr_mstp.ConvergenceWarning")
def test_an_array_is_fitted_as_a_dataset_of_that_index():
    ds = maxima()
    xr.testing.assert_identical(ds.rain.mstp.fit(**TINY).trend(), ds.mstp.fit(**TINY).trend())


def test_the_index_follows_the_arrays_name():
    array = maxima().rain.rename(None)
    assert array.mstp.sen()["index"].item() == "values"
    array.name = "day_of_peak"  # beside an index, this would be none
    assert array.mstp.sen()["index"].item() == "day_of_peak"
