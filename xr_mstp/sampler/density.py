"""The density of whole years' fields under given parameters, with w, σ and the gaps summed out."""

from collections.abc import Mapping

import numpy as np

from xr_mstp.model.noise.skewt import field_logpdf
from xr_mstp.sampler.families import Family, SpatialLayout

_VALUES_PER_BLOCK = 5_000_000


def year_log_density(
    family: Family,
    values: np.ndarray,
    basis: np.ndarray,
    geometry: SpatialLayout,
    draws: Mapping[str, np.ndarray],
    groups: list[np.ndarray],
    skew_share: float = 1.0,
) -> np.ndarray:
    """The log density (draw, T) of each year's observed values, in the sampler's units.

    Parameters
    ----------
    family : Family
        The preset's.
    values : ndarray, shape (T, n, P)
        With NaN gaps.
    basis : ndarray, shape (T, L)
        The splines in those years.
    geometry : SpatialLayout
        The zone's.
    draws : mapping of ndarray
        The fields of a `Posterior`, with one leading axis of draws.
    groups : list of ndarray
        The sets of indexes that are independent of each other.
    skew_share : float
        δ.
    """
    total = np.zeros((len(draws["df"]), len(values)))
    for number, group in enumerate(groups):
        if not group.size:
            continue
        missing = np.isnan(values[..., group])
        size, block = np.sum(~missing, axis=(1, 2)), max(1, _VALUES_PER_BLOCK // missing.size)
        for start in range(0, len(total), block):
            part = {name: array[start : start + block] for name, array in draws.items()}
            forms = np.zeros((len(part["df"]), 4, len(values)))
            family.year_forms(values[..., group], basis, geometry, part, group, number, forms)
            square, along, strength, log_det = _blend(forms, skew_share)
            density = field_logpdf(
                square.clip(0),
                along,
                strength.clip(0),
                log_det,
                size.clip(1),
                part["df"][:, [number]],
            )
            total[start : start + block] += np.where(size > 0, density, 0.0)
    return total


def _blend(forms: np.ndarray, share: float) -> tuple[np.ndarray, ...]:
    """The forms for the skewness δv and the covariance C + (1 − δ²) vv', by Sherman-Morrison."""
    (square, along, strength, log_det), blur = forms.swapaxes(0, 1), 1 - share**2
    total = 1 + blur * strength
    square = square - blur * along**2 / total
    return square, share * along / total, share**2 * strength / total, log_det + np.log(total)
