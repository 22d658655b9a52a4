"""The quadratic forms of whole years' fields under the layered model, with the gaps summed out."""

from collections.abc import Mapping

import numpy as np

from xr_mstp.sampler.compiling import compiled, entry_point
from xr_mstp.sampler.layered.blocks import (
    Block,
    Gaps,
    errors_of,
    fill_precision,
    find_block,
    find_gaps,
    gradient_of,
)
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.layers import empty_layer
from xr_mstp.sampler.layered.noise import add_squares
from xr_mstp.sampler.layered.posterior import INDEX_MATERN
from xr_mstp.sampler.layered.roots import (
    CONTRAST,
    LOCAL,
    Roots,
    contrast_columns,
    empty_roots,
    find_root,
    split,
    to_coordinates,
)
from xr_mstp.sampler.layered.segments import among, members_of, segment_precisions
from xr_mstp.sampler.layered.state import Columns, Layer
from xr_mstp.sampler.linalg import (
    assign,
    cells_of,
    cholesky,
    dot,
    inverse_root,
    log_diagonal,
    multiply,
    product,
    solve_lower,
)
from xr_mstp.sampler.reference import by_reference


def year_forms(
    values: np.ndarray,
    basis: np.ndarray,
    kriging: KrigingOrder,
    draws: Mapping[str, np.ndarray],
    group: np.ndarray,
    number: int,
    out: np.ndarray,
) -> None:
    """z'C⁻¹z, v'C⁻¹z, v'C⁻¹v and log |C| for z = Y_t − M_t and v = 1 ⊗ λ, into `out` (draw, 4, T).

    `values` (T, n, group) has NaN gaps, and `draws` are fields of a `Posterior`.
    """
    # The forms are those of all cells, with the ones that open later among the gaps.
    kriging = kriging.of(group)._replace(opens=np.zeros_like(kriging.opens))
    size, n_years = group.size, len(values)
    seen, none = np.ones((size, n_years), bool), np.zeros((0, size, n_years))
    zone, local = (
        empty_layer(mask, seen, ~seen, none, none, (), 0)
        for mask in (np.ones((size, 1), bool), kriging.contrast_mask())
    )
    present = ~np.isnan(kriging.zone_order(np.zeros((size, kriging.order.size, 1)))[..., 0])
    covariances = np.stack([draws["zone_covariance"], draws["index_covariance"]], axis=1)
    arrays = (
        kriging.own_order(np.nan_to_num(values).T),
        basis,
        kriging.own_order(draws["curves"][:, :, group].transpose(2, 1, 0, 3)).transpose(2, 0, 1, 3),
        draws["skewness"][:, group],
        covariances[..., group[:, None], group],
        to_coordinates(*(draws[name][:, group] for name in INDEX_MATERN)),
    )
    gaps = find_gaps(np.isnan(values) & present, kriging, np.inf)
    copies = [np.array(array, float, order="C") for array in arrays]
    _find_forms(
        kriging, gaps, contrast_columns(kriging), empty_roots(kriging), zone, local, *[*copies, out]
    )


@entry_point
def _find_forms(
    kriging: KrigingOrder,
    gaps: Gaps,
    columns: Columns,
    roots: Roots,
    zone: Layer,
    local: Layer,
    values: np.ndarray,
    basis: np.ndarray,
    curves: np.ndarray,
    skewness: np.ndarray,
    covariances: np.ndarray,
    matern: np.ndarray,
    out: np.ndarray,
) -> None:
    """`values` (P, n, T) and `curves` (draw, P, n, L) are in own order; the rest is overwritten."""
    kriging, gaps, roots = by_reference(kriging), by_reference(gaps), by_reference(roots)
    zone, local, columns = by_reference(zone), by_reference(local), by_reference(columns)
    size, n, n_years = values.shape
    field, ones = np.empty((n, n_years)), np.empty(n_years)
    for t in range(n_years):
        ones[t] = 1.0
    for draw in range(len(out)):
        forms, near = out[draw], covariances[draw, 1]
        for p in range(size):
            find_root(kriging, matern[draw, p], roots, p)
            assign(field, values[p], 1.0)
            multiply(field, curves[draw, p], basis.T, times=-1.0, keep=1.0)
            split(kriging, roots, p, field, zone.errors[p], local.errors[p])
            if not local.extents[p]:
                near[p, p] = 1.0  # unused, but the matrix must be definite
                continue
            gain = (roots.sizes[p, CONTRAST] / roots.sizes[p, LOCAL]) ** 0.5
            for q in range(size):  # from a cell's variance to that of a contrast
                near[p, q] *= gain
                near[q, p] *= gain
        _add_layer(zone, covariances[draw, 0], forms)
        _add_layer(local, near, forms)
        direction = product(skewness[draw : draw + 1], zone.precisions[0])
        multiply(forms[1:2], direction, cells_of(zone.errors), times=1.0, keep=0.0)
        assign(forms[2], ones, dot(direction, skewness[draw]))
        for number in range(gaps.years.size):
            block = find_block(gaps, columns, number, roots, zone, local, ones)
            _sum_out(block, zone, local, gaps.years[number], direction[0], forms)


@compiled
def _add_layer(layer: Layer, covariance: np.ndarray, forms: np.ndarray) -> None:
    """Give a layer its `covariance`, and add its squares and log determinant to `forms`."""
    log_det = 0.0
    for segment in range(layer.sizes.size):
        lower = among(covariance, members_of(layer, segment))
        count = layer.starts[segment + 1] - layer.starts[segment]
        log_det += 2 * count * log_diagonal(lower) if cholesky(lower) else np.nan
    for t in range(forms.shape[1]):
        forms[3, t] += log_det
    inverse_root(covariance)
    segment_precisions(layer, covariance, 0, layer.precisions)
    add_squares(layer, forms[0], np.zeros(forms.shape[1]))


@compiled
def _sum_out(
    block: Block, zone: Layer, local: Layer, t: int, direction: np.ndarray, forms: np.ndarray
) -> None:
    """Take a year's gaps out of its forms by a Schur complement, whatever stood in their place."""
    z = gradient_of(block, zone, local, errors_of(block, zone, local, t))  # −C⁻¹z in the gaps
    lower, v = np.empty((z.size, z.size)), np.empty(z.size)
    for i in range(z.size):
        v[i] = -block.weights[block.starts[i]] * direction[block.indexes[i]]
    fill_precision(block, zone, local, lower)
    if not cholesky(lower):
        forms[3, t] = np.nan
        return
    solve_lower(lower, z)
    solve_lower(lower, v)
    forms[0, t] -= dot(z, z)
    forms[1, t] -= dot(z, v)
    forms[2, t] -= dot(v, v)
    forms[3, t] += 2 * log_diagonal(lower)
