"""New errors on the cells, under one Matérn for all indexes."""

import numpy as np

from xr_mstp.sampler.compiling import entry_point
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.sampler.spatial import empty_factor, factorize, unwhiten


def draw_errors(
    rng: np.random.Generator,
    posterior: Posterior,
    geometry: Geometry,
    at: tuple[int, int, int],
    group: np.ndarray,
    count: int,
) -> np.ndarray:
    """Gaussian errors (n, group, count) for the chain, draw and group `at`."""
    matern = [posterior.range[at], posterior.smoothness[at], posterior.spatial_fraction[at]]
    white = rng.standard_normal((geometry.order.size, group.size * count))
    errors = _colour(geometry, np.array(matern), white).reshape(len(white), group.size, -1)
    return np.linalg.cholesky(posterior.index_covariance[at[:2]][np.ix_(group, group)]) @ errors


def cell_overlaps(rng: np.random.Generator, posterior: Posterior, geometry: Geometry) -> np.ndarray:
    """(1, P, P): indexes keep all of Σ_I's correlation in every cell."""
    return np.ones((1, *posterior.index_covariance.shape[2:]))


@entry_point
def _colour(geometry: Geometry, matern: np.ndarray, white: np.ndarray) -> np.ndarray:
    factor, out = empty_factor(geometry), np.empty(white.shape)
    factorize(geometry, matern, factor)
    unwhiten(geometry, factor, white, out)
    return out
