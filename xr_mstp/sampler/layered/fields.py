"""The local layer's errors on the cells, made from white contrasts."""

import numpy as np

from xr_mstp.sampler.compiling import entry_point
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.roots import Roots, empty_roots, find_root, join, local_sds
from xr_mstp.sampler.reference import by_reference

# With more contrasts than this, as many random mixtures of them stand for all.
_PROBES = 128


def local_fields(kriging: KrigingOrder, matern: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Map `contrasts` (P, n − 1, k) by the roots at `matern` (P, 3) to fields (n, P, k).

    Contrasts of unit variance give cells of unit variance, in the zone's own order. Series that the
    zone lacks are NaN.
    """
    roots = empty_roots(kriging)
    fields = np.zeros((len(contrasts), kriging.order.size, contrasts.shape[2]))
    if contrasts.size:
        for index, field in enumerate(fields):
            rows = kriging.own_places(index)[1:] - 1
            field[1 : rows.size + 1] = contrasts[index, rows]
        _join_all(kriging, np.ascontiguousarray(matern), roots, fields)
        fields /= local_sds(roots.sizes).clip(np.finfo(float).tiny)[:, None, None]
    return kriging.zone_order(fields)


def overlaps(rng: np.random.Generator, kriging: KrigingOrder, matern: np.ndarray) -> np.ndarray:
    """(n, P, P): the share of Σ_I's correlation that two indexes keep in each cell.

    It is 1 where their roots are alike, and NaN where the cell lacks either. `matern` is
    (draw, P, 3), and the draws are averaged.
    """
    count, size = kriging.order.size - 1, matern.shape[1]
    total = np.zeros((count + 1, size, size))
    for draw in matern:
        few = count <= _PROBES
        probes = np.eye(count, count or 1) if few else rng.standard_normal((count, _PROBES))
        fields = local_fields(kriging, draw, np.broadcast_to(probes, (size, *probes.shape)))
        total += fields @ fields.mT
    sds = np.sqrt(total.diagonal(0, 1, 2))
    sds = np.where(sds == 0, 1.0, sds)  # an index of one cell has no local layer
    return total / (sds[:, :, None] * sds[:, None, :])


@entry_point
def _join_all(kriging: KrigingOrder, matern: np.ndarray, roots: Roots, fields: np.ndarray) -> None:
    kriging, roots = by_reference(kriging), by_reference(roots)
    for p in range(len(fields)):
        find_root(kriging, matern[p], roots, p)
        join(kriging, roots, p, fields[p])
