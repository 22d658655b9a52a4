"""The likelihood of whole years in the data's own units, and the criteria built on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logsumexp

from xr_mstp.results.core.contents import ZoneFit
from xr_mstp.running.blas import one_blas_thread
from xr_mstp.sampler.density import year_log_density
from xr_mstp.sampler.posterior import Posterior

_POSITIVE = ("df", "range", "smoothness", "index_range", "index_smoothness")
_SHARED = ("df", "range", "smoothness", "spatial_fraction")
_CHEAP_OPERATIONS = 1e12
# Above this variance of a year's log likelihood, WAIC cannot be relied on (Vehtari et al. 2017).
_RELIABLE_VARIANCE = 0.4


def is_cheap(fit: ZoneFit) -> bool:
    """Whether summing out the gaps, at the cube of their number in a year, takes seconds."""
    gaps = (np.isnan(fit.zone.values) & fit.zone.present).sum(axis=(1, 2)).astype(float)
    return bool(np.sum(gaps**3) * fit.posterior.df[..., 0].size < _CHEAP_OPERATIONS)


def _needed(posterior: Posterior) -> dict[str, np.ndarray]:
    own = posterior.noise_names
    return {
        name: posterior.pooled(name) for name in ("curves", "skewness", "index_covariance", *own)
    }


def log_likelihood(
    fit: ZoneFit, values: np.ndarray | None = None, draws: Mapping[str, np.ndarray] | None = None
) -> np.ndarray:
    """(draw, T): the log density of the zone's data, or of `values` (T, n, P) in its years."""
    zone, posterior = fit.zone, fit.posterior
    values = zone.values if values is None else values
    draws = draws or _needed(posterior)
    scaled, basis = (values - zone.centre) / zone.scale, zone.regressors
    with one_blas_thread():
        density = year_log_density(
            fit.family,
            scaled,
            basis,
            fit.geometry(),
            draws,
            posterior.groups(),
            posterior.skew_share,
        )
    return density - np.sum(np.where(np.isnan(values), 0, np.log(zone.scale)), axis=(1, 2))


def log_mean_density(pointwise: np.ndarray) -> float:
    """The log of each year's posterior mean density, summed over years."""
    return float(np.sum(logsumexp(pointwise, axis=0) - np.log(len(pointwise))))


def criteria(fit: ZoneFit) -> dict[str, float]:
    """DIC and WAIC per cell and year, their effective numbers of parameters, and WAIC's health."""
    pointwise = log_likelihood(fit)
    variances, mean_deviance = pointwise.var(axis=0, ddof=1), -2 * pointwise.sum(axis=1).mean()
    p_dic = mean_deviance + 2 * log_likelihood(fit, draws=_typical(fit.posterior)).sum()
    size = fit.zone.values[..., 0].size
    return {
        "dic": (mean_deviance + p_dic) / size,
        "waic": -2 * (log_mean_density(pointwise) - variances.sum()) / size,
        "p_dic": p_dic,
        "p_waic": variances.sum(),
        "waic_unreliable": np.mean(variances > _RELIABLE_VARIANCE),
    }


def _typical(posterior: Posterior) -> dict[str, np.ndarray]:
    """The point at which DIC plugs in: the mean over the more probable of λ's mirror images.

    The mean over both would fit neither. Positive parameters are averaged in logs, where the ridge
    between ρ and ν is straighter.
    """
    draws = _needed(posterior)
    point = {name: np.zeros((1, *values.shape[1:])) for name, values in draws.items()}
    skew = posterior.margins().skew
    for number, group in enumerate(posterior.groups()):
        if not group.size:
            continue
        side = skew[:, group] @ np.linalg.eigh(skew[:, group].T @ skew[:, group])[1][:, -1] >= 0
        chosen = np.flatnonzero(side if side.mean() >= 0.5 else ~side)
        for name, values in draws.items():
            place: Any = number if name in _SHARED else group
            place = np.s_[:, group] if name == "curves" else place
            taken = np.log(values[chosen]) if name in _POSITIVE else values[chosen]
            mean = taken.mean(axis=0, dtype=float)[place]
            point[name][0][place] = np.exp(mean) if name in _POSITIVE else mean
    return point
