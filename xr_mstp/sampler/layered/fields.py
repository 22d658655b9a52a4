"""The local layer's errors on the cells, made from white contrasts."""

import numpy as np

from xr_mstp.sampler.compiling import entry_point
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.roots import Roots, empty_roots, find_root, join, local_sds
from xr_mstp.sampler.reference import by_reference

# With more contrasts than this, as many random mixtures of them stand for all.
_PROBES = 128


def local_fields(geometry: Geometry, matern: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Map `contrasts` (P, n − 1, k) by the roots at `matern` (P, 3) to fields (n, P, k).

    Contrasts of unit variance give cells of unit variance, in the zone's own order.
    """
    roots = empty_roots(geometry, len(contrasts))
    fields = np.zeros((len(contrasts), geometry.order.size, contrasts.shape[2]))
    if contrasts.size:
        fields[:, 1:] = contrasts
        _join_all(geometry, np.ascontiguousarray(matern), roots, fields)
        fields /= local_sds(roots.sizes)[:, None, None]
    return fields.swapaxes(0, 1)[np.argsort(geometry.order)]


def overlaps(rng: np.random.Generator, geometry: Geometry, matern: np.ndarray) -> np.ndarray:
    """(n, P, P): the share of Σ_I's correlation that two indexes keep in each cell.

    It is 1 where their roots are alike. `matern` is (draw, P, 3), and the draws are averaged.
    """
    count, size = geometry.order.size - 1, matern.shape[1]
    total = np.full((count + 1, size, size), float(count == 0))
    for draw in matern:
        probes = np.eye(count) if count <= _PROBES else rng.standard_normal((count, _PROBES))
        fields = local_fields(geometry, draw, np.broadcast_to(probes, (size, *probes.shape)))
        total += fields @ fields.swapaxes(1, 2)
    sds = np.sqrt(total.diagonal(0, 1, 2))
    return total / (sds[:, :, None] * sds[:, None, :])


@entry_point
def _join_all(geometry: Geometry, matern: np.ndarray, roots: Roots, fields: np.ndarray) -> None:
    geometry, roots = by_reference(geometry), by_reference(roots)
    for p in range(len(fields)):
        find_root(geometry, matern[p], roots, p)
        join(geometry, roots, p, fields[p])
