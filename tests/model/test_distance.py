import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from xr_mstp.model.distance import coordinates, default_distances


def grid(step, size):
    lat, lon = np.meshgrid(30 + step * np.arange(size), step * np.arange(size))
    return coordinates(lat.ravel(), lon.ravel(), "degrees")


@pytest.mark.parametrize("lon", [[10, 13], [358, 1], [-2, 1], [179, -178], [-300, 63]])
def test_degrees_cross_any_meridian(lon):
    assert_allclose(pdist(coordinates([40, 44], lon, "degrees")), 5)


def test_km_is_the_chord():
    points = coordinates([0, 0, 90], [0, 180, 77], "km")
    assert_allclose(pdist(points), 6371 * np.array([2, 2**0.5, 2**0.5]))


def test_unknown_metric_lists_the_valid_ones():
    with pytest.raises(ValueError, match=r"'miles'.*degrees, km"):
        coordinates([0], [0], "miles")


def test_default_distances_count_grid_steps():
    assert_allclose(default_distances([grid(2.5, 4), grid(2.5, 1)]), 2.5 * np.arange(1, 13))


def test_default_distances_span_a_fine_zone():
    distances = default_distances([grid(0.25, 41)])
    assert len(distances) == 12
    assert_allclose(distances[[0, -1]], [0.25, 14.25])


def test_lone_cells_have_only_distance_zero():
    assert default_distances([grid(2.5, 1)]).tolist() == [0]
