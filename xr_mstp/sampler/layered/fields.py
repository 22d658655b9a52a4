"""The local layer's errors on the cells, made from white contrasts."""

import numpy as np

from xr_mstp.sampler.compiling import entry_point
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.posterior import INDEX_MATERN
from xr_mstp.sampler.layered.roots import (
    Roots,
    empty_roots,
    find_root,
    join,
    local_sds,
    to_coordinates,
)
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.sampler.reference import by_reference

# With more contrasts than this, as many random mixtures of them stand for all.
_PROBES = 128
_OVERLAP_DRAWS = 32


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


def draw_errors(
    rng: np.random.Generator,
    posterior: Posterior,
    kriging: KrigingOrder,
    at: tuple[int, int, int],
    group: np.ndarray,
    count: int,
) -> np.ndarray:
    """Gaussian errors (n, group, count) of both layers, for the chain, draw and group `at`."""
    kriging = kriging.of(group)

    def layer(name: str, series: int) -> np.ndarray:
        covariance = getattr(posterior, name)[at[:2]][np.ix_(group, group)]
        # An index of one cell has no local variance, and no use for what stands in for it.
        root = np.linalg.cholesky(covariance + np.diag(covariance.diagonal() == 0))
        return np.tensordot(root, rng.standard_normal((group.size, series, count)), 1)

    matern = to_coordinates(*(getattr(posterior, name)[at[:2]][group] for name in INDEX_MATERN))
    local = local_fields(kriging, matern, layer("index_covariance", kriging.order.size - 1))
    return local + layer("zone_covariance", 1)[:, 0]


def cell_overlaps(
    rng: np.random.Generator, posterior: Posterior, kriging: KrigingOrder
) -> np.ndarray:
    """The `overlaps` (n, P, P) under some of the posterior's draws."""
    n, size = posterior.curve_mean.shape[:2]
    there, found = (
        np.flatnonzero(kriging.counts[kriging.patterns]),
        np.full((n, size, size), np.nan),
    )
    places = to_coordinates(*posterior.matern(_OVERLAP_DRAWS))[:, there]
    found[:, there[:, None], there] = overlaps(rng, kriging.of(there), places)
    return found


@entry_point
def _join_all(kriging: KrigingOrder, matern: np.ndarray, roots: Roots, fields: np.ndarray) -> None:
    kriging, roots = by_reference(kriging), by_reference(roots)
    for p in range(len(fields)):
        find_root(kriging, matern[p], roots, p)
        join(kriging, roots, p, fields[p])
