"""The density of whole years' fields under given parameters, with w, σ and the gaps summed out."""

from collections.abc import Mapping

import numpy as np

from xr_mstp.model.noise.skewt import field_logpdf
from xr_mstp.sampler.compiling import compiled, entry_point
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.density import layered_forms
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.linalg import (
    assign,
    cells_of,
    cholesky,
    dot,
    inverse_root,
    log_diagonal,
    multiply,
    product,
    rows_of,
)
from xr_mstp.sampler.recording import MATERN
from xr_mstp.sampler.spatial import empty_factor, factorize, solve

_VALUES_PER_BLOCK = 5_000_000


def year_log_density(
    values: np.ndarray,
    basis: np.ndarray,
    geometry: Geometry | KrigingOrder,
    draws: Mapping[str, np.ndarray],
    groups: list[np.ndarray],
    skew_share: float = 1.0,
) -> np.ndarray:
    """The log density (draw, T) of each year's observed values, in the sampler's units.

    Parameters
    ----------
    values : ndarray, shape (T, n, P)
        With NaN gaps.
    basis : ndarray, shape (T, L)
        The splines in those years.
    geometry : Geometry or KrigingOrder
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
            if isinstance(geometry, KrigingOrder):
                layered_forms(values[..., group], basis, geometry, part, group, forms)
            else:
                _shared_forms(values[..., group], basis, geometry, part, group, number, forms)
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


def _shared_forms(
    values: np.ndarray,
    basis: np.ndarray,
    geometry: Geometry,
    draws: Mapping[str, np.ndarray],
    group: np.ndarray,
    number: int,
    out: np.ndarray,
) -> None:
    years, cells, indexes = np.nonzero(np.isnan(values))
    gaps = np.searchsorted(years, np.arange(len(values) + 1)), cells.copy(), indexes.copy()
    matern = [draws[name][:, number] for name in MATERN]
    arrays = (
        np.nan_to_num(values).transpose(1, 2, 0),
        basis,
        draws["curves"][:, :, group],
        draws["skewness"][:, group],
        draws["index_covariance"][:, group[:, None], group],
        np.column_stack(matern),
    )
    _forms(geometry, gaps, *[*(np.array(each, float, order="C") for each in arrays), out])


def _blend(forms: np.ndarray, share: float) -> tuple[np.ndarray, ...]:
    """The forms for the skewness δv and the covariance C + (1 − δ²) vv', by Sherman-Morrison."""
    (square, along, strength, log_det), blur = forms.swapaxes(0, 1), 1 - share**2
    total = 1 + blur * strength
    square = square - blur * along**2 / total
    return square, share * along / total, share**2 * strength / total, log_det + np.log(total)


@entry_point
def _forms(
    geometry: Geometry,
    gaps: tuple[np.ndarray, np.ndarray, np.ndarray],
    values: np.ndarray,
    basis: np.ndarray,
    curves: np.ndarray,
    skewness: np.ndarray,
    covariance: np.ndarray,
    matern: np.ndarray,
    out: np.ndarray,
) -> None:
    """z'C⁻¹z, v'C⁻¹z, v'C⁻¹v and log |C| for C = Σ_S ⊗ Σ_I, z = Y_t − M_t and v = 1 ⊗ λ."""
    n, n_indexes, n_years = values.shape
    factor = empty_factor(geometry)
    # The last column holds v, so that one pass serves both.
    columns = np.empty((n, n_indexes, n_years + 1))
    half, solved = np.empty(columns.shape), np.empty(columns.shape)
    for k in range(out.shape[0]):
        forms, root = out[k], covariance[k]
        if not (factorize(geometry, matern[k], factor) and inverse_root(root)):
            assign(forms, forms, np.nan)
            continue
        precision = product(root.T, root)
        for s in range(n):
            for p in range(n_indexes):
                assign(columns[s, p, :n_years], values[s, p], 1.0)
                columns[s, p, n_years] = skewness[k, p]
        multiply(rows_of(columns)[:, :n_years], rows_of(curves[k]), basis.T, times=-1.0, keep=1.0)
        solve(geometry, factor, cells_of(columns), cells_of(half))
        strength = 0.0
        for s in range(n):
            multiply(solved[s], precision, half[s], times=1.0, keep=0.0)
            for p in range(n_indexes):
                strength += skewness[k, p] * solved[s, p, n_years]
                for t in range(n_years):
                    forms[0, t] += columns[s, p, t] * solved[s, p, t]
                    forms[1, t] += skewness[k, p] * solved[s, p, t]
        log_det = n_indexes * factor.log_det[0] - 2 * n * log_diagonal(root)
        for t in range(n_years):
            forms[2, t], forms[3, t] = strength, log_det
            start, stop = gaps[0][t], gaps[0][t + 1]
            if stop > start:
                cells, indexes = gaps[1][start:stop], gaps[2][start:stop]
                block = _gap_precision(geometry, factor.precision, precision, cells, indexes)
                _sum_out(block, solved, cells, indexes, t, forms)


@compiled
def _gap_precision(
    geometry: Geometry,
    over_cells: np.ndarray,
    over_indexes: np.ndarray,
    cells: np.ndarray,
    indexes: np.ndarray,
) -> np.ndarray:
    """The lower triangle of C⁻¹ among one year's gaps, which are sorted by cell."""
    block, row = np.empty((cells.size, cells.size)), np.zeros(geometry.order.size)
    for i in range(cells.size):
        start, stop = geometry.row_starts[cells[i]], geometry.row_starts[cells[i] + 1]
        for k in range(start, stop):
            row[geometry.columns[k]] = over_cells[k]
        for j in range(i + 1):
            block[i, j] = row[cells[j]] * over_indexes[indexes[i], indexes[j]]
        for k in range(start, stop):
            row[geometry.columns[k]] = 0.0
    return block


@compiled
def _sum_out(
    block: np.ndarray,
    solved: np.ndarray,
    cells: np.ndarray,
    indexes: np.ndarray,
    t: int,
    forms: np.ndarray,
) -> None:
    """Take year t's gaps out of its forms by a Schur complement, whatever stood in their place."""
    if not cholesky(block):
        forms[3, t] = np.nan
        return
    z, v = np.empty(cells.size), np.empty(cells.size)
    for i in range(cells.size):
        series = solved[cells[i], indexes[i]]
        z[i] = (series[t] - dot(block[i, :i], z[:i])) / block[i, i]
        v[i] = (series[series.size - 1] - dot(block[i, :i], v[:i])) / block[i, i]
    forms[0, t] -= dot(z, z)
    forms[1, t] -= dot(z, v)
    forms[2, t] -= dot(v, v)
    forms[3, t] += 2 * log_diagonal(block)
