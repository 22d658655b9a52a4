import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xr_mstp.model import matern, simulation, skewt

POINTS = np.array([[0, 0], [1, 0], [0, 3.0]])
COVARIANCE, SKEWNESS = np.array([[4, -1], [-1, 1.0]]), np.array([3, -0.5])


@pytest.mark.parametrize("df", [12, np.inf])
def test_noise_has_the_models_marginals_and_second_moments(df):
    root = simulation.spatial_root(POINTS, 2, 1.5, 0.9)
    draws = simulation.noise(np.random.default_rng(0), 40_000, root, COVARIANCE, SKEWNESS, df)
    assert stats.kstest(draws[:, 2, 0] / 2, lambda x: skewt.cdf(x, 1.5, df)).pvalue > 1e-3

    flat, skewness = draws.reshape(-1, 6), np.tile(SKEWNESS, 3)
    products = flat[:, :, None] * flat[:, None, :]
    shape = np.kron(matern.matrix(POINTS, 2, 1.5, 0.9), COVARIANCE) + np.outer(skewness, skewness)
    assert (np.abs(products.mean(axis=0) - shape / (1 - 2 / df)) < 4 * stats.sem(products)).all()


def test_a_singular_field_still_has_a_root():
    points = np.random.default_rng(0).random((200, 2))
    root = simulation.spatial_root(points, 50, 20, 1)
    assert_allclose(root @ root.T, matern.matrix(points, 50, 20, 1), atol=1e-7)
