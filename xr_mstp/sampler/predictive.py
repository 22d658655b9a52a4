"""New noise from the posterior predictive distribution."""

from collections.abc import Iterator

import numpy as np

from xr_mstp.sampler.compiling import entry_point
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.fields import local_fields
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.roots import to_coordinates
from xr_mstp.sampler.posterior import INDEX_MATERN, Posterior
from xr_mstp.sampler.spatial import empty_factor, factorize, unwhiten


def replicate(
    rng: np.random.Generator,
    posterior: Posterior,
    geometry: Geometry | KrigingOrder,
    count: int,
    places: np.ndarray,
) -> Iterator[np.ndarray]:
    """For each of the pooled draws at `places`, yield Y_t − M_t in the sampler's units.

    That holds `count` independent years, as (count, n, P).
    """
    draws = posterior.df.shape[1]
    groups = [(number, group) for number, group in enumerate(posterior.groups()) if group.size]
    for place in places:
        draw = divmod(place, draws)
        noise = np.full((*posterior.curve_mean.shape[:2], count), np.nan)
        for number, group in groups:
            at = (draw[0], draw[1], number)
            errors = (
                _layered_errors(rng, posterior, geometry.of(group), at, group, count)
                if isinstance(geometry, KrigingOrder)
                else _shared_errors(rng, posterior, geometry, at, group, count)
            )
            (half, whole), share = rng.standard_normal((2, count)), posterior.skew_share
            shift = share * np.abs(half) + np.sqrt(1 - share**2) * whole
            shifts = posterior.skewness[draw][group, None] * shift
            df = posterior.df[at]
            sigma = 1.0 if np.isinf(df) else np.sqrt(df / rng.chisquare(df, count))
            noise[:, group] = sigma * (shifts + errors)
        yield noise.transpose(2, 0, 1)


def _shared_errors(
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


def _layered_errors(
    rng: np.random.Generator,
    posterior: Posterior,
    kriging: KrigingOrder,
    at: tuple[int, int, int],
    group: np.ndarray,
    count: int,
) -> np.ndarray:
    """The same as the sum of the two layers."""

    def layer(name: str, series: int) -> np.ndarray:
        covariance = getattr(posterior, name)[at[:2]][np.ix_(group, group)]
        # An index of one cell has no local variance, and no use for what stands in for it.
        root = np.linalg.cholesky(covariance + np.diag(covariance.diagonal() == 0))
        return np.tensordot(root, rng.standard_normal((group.size, series, count)), 1)

    matern = to_coordinates(*(getattr(posterior, name)[at[:2]][group] for name in INDEX_MATERN))
    local = local_fields(kriging, matern, layer("index_covariance", kriging.order.size - 1))
    return local + layer("zone_covariance", 1)[:, 0]


@entry_point
def _colour(geometry: Geometry, matern: np.ndarray, white: np.ndarray) -> np.ndarray:
    factor, out = empty_factor(geometry), np.empty(white.shape)
    factorize(geometry, matern, factor)
    unwhiten(geometry, factor, white, out)
    return out
