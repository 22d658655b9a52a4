"""Fit the normal, t, skew-t and GEV to plain arrays of series, each about a spline."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr, stdtr

from xr_mstp.explore import newton
from xr_mstp.model.noise import skewt

# The likelihood often rises without end toward a normal's tails or a half t, so shapes need limits.
DF_LIMITS = (2.0, 200.0)
SKEW_LIMITS = (-30.0, 30.0)
GEV_LIMITS = (-0.5, 1.0)
# A scale this small, in residual SDs, has collapsed onto tied values.
_MIN_LOG_SCALE = np.log(1e-3)
_SPARE_YEARS = 10


class Family(NamedTuple):
    """A standard distribution in shapes that suit Newton's method: 1 / df and asinh(skew)."""

    logpdf: newton.LogDensity
    cdf: Callable[..., np.ndarray]
    limits: tuple[np.ndarray, ...]


def _skewt_logpdf(x: np.ndarray, tail: np.ndarray, slant: np.ndarray) -> np.ndarray:
    """Scaled by √(λ² + b), which the data fix even when they leave the skewness open."""
    return skewt.logpdf(x * np.cosh(slant), np.sinh(slant), 1 / tail) + np.log(np.cosh(slant))


def _skewt_cdf(x: np.ndarray, tail: np.ndarray, slant: np.ndarray) -> np.ndarray:
    return skewt.cdf(x * np.cosh(slant), np.sinh(slant), 1 / tail)


def _gumbel(x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """log(1 + shape · x) / shape, which makes a GEV variable Gumbel; NaN outside its support."""
    return x / exprel(np.log1p(shape * x))


def _gev_logpdf(x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    gumbel = _gumbel(x, shape)
    return -(1 + shape) * gumbel - np.exp(-gumbel)


_TAIL_LIMITS = 1 / np.array(DF_LIMITS[::-1])
FAMILIES = {
    "normal": Family(lambda x: -(x**2 + np.log(2 * np.pi)) / 2, ndtr, ()),
    "t": Family(
        lambda x, tail: skewt.logpdf(x, 0, 1 / tail),
        lambda x, tail: stdtr(1 / tail, x),
        (_TAIL_LIMITS,),
    ),
    "skew-t": Family(_skewt_logpdf, _skewt_cdf, (_TAIL_LIMITS, np.arcsinh(SKEW_LIMITS))),
    "gev": Family(
        _gev_logpdf, lambda x, shape: np.exp(-np.exp(-_gumbel(x, shape))), (np.array(GEV_LIMITS),)
    ),
}
PER_YEAR = ("fitted_location", "probability")
PER_SERIES = ("scale", "skew", "df", "shape", "log_likelihood", "status")
STATUSES = ("converged", "at_limit", "failed")


def fit(series: np.ndarray, basis: np.ndarray) -> dict[str, np.ndarray]:
    """Fit each of `FAMILIES` to each series by maximum likelihood.

    Parameters
    ----------
    series : ndarray, shape (N, T)
        NaN marks a gap.
    basis : ndarray, shape (T, L)
        Splines whose rows sum to one.

    Returns
    -------
    dict of ndarray
        `PER_YEAR` results have shape (4, N, T) and `PER_SERIES` results (4, N), in the data's
        units. `status` is a position in `STATUSES`. A failed fit is NaN in all else, as is a
        parameter that a family lacks.
    """
    results = {name: np.full((len(FAMILIES), *series.shape), np.nan) for name in PER_YEAR}
    results |= {name: np.full((len(FAMILIES), len(series)), np.nan) for name in PER_SERIES}
    results["status"][:] = STATUSES.index("failed")

    curve, sd, usable = _least_squares(series, basis)
    rows, curve, sd = np.flatnonzero(usable), curve[usable], sd[usable]
    residuals = (series[usable] - curve) / sd[:, None]
    found: dict[str, np.ndarray] = {}
    for position, (name, family) in enumerate(FAMILIES.items()):
        starts = _starts(name, found, residuals.shape[0], basis.shape[1])
        found[name], height, status = _best(family, residuals, basis, starts)
        described = _describe(name, found[name], residuals, basis)
        described["fitted_location"] = curve + sd[:, None] * described["fitted_location"]
        described["scale"] *= sd
        described["log_likelihood"] = height - np.sum(~np.isnan(residuals), axis=1) * np.log(sd)
        good = status != STATUSES.index("failed")
        for key, value in (described | {"status": status}).items():
            results[key][position, rows[good]] = value[good]
    return results


def _least_squares(series: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each series' curve, the SD about it, and whether enough is left to fit a distribution to."""
    known = ~np.isnan(series)
    filled, count = np.where(known, series, 0), known.sum(axis=1)
    curve = (np.linalg.pinv(known[..., None] * basis) @ filled[..., None])[..., 0] @ basis.T
    sd = np.sqrt(np.sum((filled - curve) ** 2, axis=1, where=known) / np.maximum(count, 1))
    varies = sd > 1e-10 * np.abs(filled).max(axis=1)
    return curve, sd, varies & (count >= basis.shape[1] + _SPARE_YEARS)


def _starts(name: str, found: dict[str, np.ndarray], size: int, count: int) -> list[np.ndarray]:
    """Points to climb from, for residuals of mean 0 and variance 1."""

    def at(location: float, scale: float, *shapes: float) -> np.ndarray:
        return np.tile([*[location] * count, np.log(scale), *shapes], (size, 1))

    if name == "normal":
        return [at(0, 1)]
    if name == "t":
        return [at(0, 1, 0.01), at(0, 0.5, 0.5)]
    if name == "gev":
        return [at(-0.45, 0.8, 0)]
    # The skew-t can have a maximum on each side, and others near the half t. Starting at the
    # fitted t as well keeps it above the t.
    sides = [at(-sign * 1.1, 1.35, 0.1, sign * 2) for sign in (1, -1)]
    halves = [at(-sign * 1.6, 1.8, 0.05, sign * 4) for sign in (1, -1)]
    return [np.column_stack([found["t"], np.zeros(size)]), *sides, *halves]


def _best(
    family: Family, residuals: np.ndarray, basis: np.ndarray, starts: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters, log likelihood and status of the highest point reached from `starts`."""
    count = basis.shape[1]
    bounds = np.array([*[(-np.inf, np.inf)] * count, (_MIN_LOG_SCALE, np.inf), *family.limits]).T
    climbs = [newton.maximise(family.logpdf, residuals, basis, start, bounds) for start in starts]
    parameters, height, converged = (np.array(each) for each in zip(*climbs, strict=True))
    best = np.nan_to_num(height, nan=-np.inf).argmax(axis=0), np.arange(len(residuals))
    at_limit = (parameters[best] <= bounds[0]) | (parameters[best] >= bounds[1])
    failed = ~converged[best] | at_limit[:, count]
    status = np.where(failed, STATUSES.index("failed"), at_limit.any(axis=1))
    return parameters[best], height[best], status


def _describe(
    name: str, parameters: np.ndarray, residuals: np.ndarray, basis: np.ndarray
) -> dict[str, np.ndarray]:
    """Turn the optimiser's parameters into the usual ones, and transform the residuals."""
    count = basis.shape[1]
    log_scale, *shapes = parameters.T[count:]
    x = newton.standardise(parameters, residuals, basis)
    described = {
        # Across a long gap nothing holds the spline.
        "fitted_location": np.where(np.isnan(residuals), np.nan, parameters[:, :count] @ basis.T),
        "probability": FAMILIES[name].cdf(x, *(shape[:, None] for shape in shapes)),
        "scale": np.exp(log_scale),
    }
    if name in ("t", "skew-t"):
        described["df"] = 1 / shapes[0]
    if name == "skew-t":
        described["skew"] = np.sinh(shapes[1])
        described["scale"] /= np.cosh(shapes[1])
    if name == "gev":
        described["shape"] = shapes[0]
    return described
