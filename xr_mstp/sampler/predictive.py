"""New fields from the posterior predictive distribution."""

from collections.abc import Iterator

import numpy as np

from xr_mstp.model.zone import Zone
from xr_mstp.sampler.compiling import entry_point
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.sampler.spatial import empty_factor, factorize, unwhiten


def replicate(
    rng: np.random.Generator,
    zone: Zone,
    posterior: Posterior,
    geometry: Geometry,
    clock: np.ndarray,
    samples: int,
) -> Iterator[np.ndarray]:
    """Yield `samples` fields (k, n, P) in the data's units, at `clock` (k,).

    Each rests on one posterior draw, and its k fields are independent given that draw.
    """
    chains, draws = posterior.df.shape[:2]
    basis, n = zone.basis(clock), len(zone.lat)
    for place in rng.permutation(np.arange(samples) * (chains * draws) // samples):
        draw = divmod(place, draws)
        field = posterior.curves[draw] @ basis.T
        for number, group in enumerate(posterior.groups()):
            at = (*draw, number)
            matern = [posterior.range[at], posterior.smoothness[at], posterior.spatial_fraction[at]]
            white = rng.standard_normal((n, group.size * len(clock)))
            errors = _colour(geometry, np.array(matern), white).reshape(n, group.size, -1)
            root = np.linalg.cholesky(posterior.index_covariance[draw][np.ix_(group, group)])
            (half, whole), share = rng.standard_normal((2, len(clock))), posterior.skew_share
            shift = share * np.abs(half) + np.sqrt(1 - share**2) * whole
            shifts = posterior.skewness[draw][group, None] * shift
            df = posterior.df[at]
            sigma = 1.0 if np.isinf(df) else np.sqrt(df / rng.chisquare(df, len(clock)))
            field[:, group] += sigma * (shifts + root @ errors)
        yield zone.centre + zone.scale * field.transpose(2, 0, 1)


@entry_point
def _colour(geometry: Geometry, matern: np.ndarray, white: np.ndarray) -> np.ndarray:
    factor, out = empty_factor(geometry), np.empty(white.shape)
    factorize(geometry, matern, factor)
    unwhiten(geometry, factor, white, out)
    return out
