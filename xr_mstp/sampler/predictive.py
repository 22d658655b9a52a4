"""New noise from the posterior predictive distribution."""

from collections.abc import Iterator

import numpy as np

from xr_mstp.sampler.families import Family, SpatialLayout
from xr_mstp.sampler.posterior import Posterior


def replicate(
    family: Family,
    rng: np.random.Generator,
    posterior: Posterior,
    geometry: SpatialLayout,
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
            errors = family.draw_errors(rng, posterior, geometry, at, group, count)
            (half, whole), share = rng.standard_normal((2, count)), posterior.skew_share
            shift = share * np.abs(half) + np.sqrt(1 - share**2) * whole
            shifts = posterior.skewness[draw][group, None] * shift
            df = posterior.df[at]
            sigma = 1.0 if np.isinf(df) else np.sqrt(df / rng.chisquare(df, count))
            noise[:, group] = sigma * (shifts + errors)
        yield noise.transpose(2, 0, 1)
