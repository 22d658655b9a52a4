"""The cells beyond a zone's border that it is fitted with, and does not report.

Coordinates give the `candidates` at once. The zone's own task then sees their values, and finds the
reach and the cells that are worth their cost.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xr_mstp.model.degenerate import BLUR
from xr_mstp.model.distance import width
from xr_mstp.stats.slopes import fit_lines, known_mean

FARTHEST = 1500.0  # km, unless the user names a reach
_FEWEST, _PER_SIDE = 28, 4.0
_CANDIDATES_EACH = 10  # for each cell of a halo, since many may lie at sea
FADED = 0.1  # the correlation at the reach
_SAMPLED = 64  # own cells from which that is judged
_NEAR = 0.25  # of the reach: cells are twice as far apart there as at the border


def most_cells(n_own: int) -> int:
    """A halo grows as its zone's border does, so a large zone pays a small share for it."""
    return max(_FEWEST, round(_PER_SIDE * math.sqrt(n_own)))


def candidates(
    points: np.ndarray, zones: list[np.ndarray], reach: float | None
) -> Iterator[np.ndarray]:
    """For each of the `zones`, rows of `points` (m, 3) in km that lie within `reach` outside it.

    If there are many, fewer are kept the further off they lie.
    """
    tree = KDTree(points)
    # Chance that depends on the place alone, whatever else the input holds.
    luck = np.round(points) @ np.sqrt([2, 3, 5]) % 1
    for own in zones:
        inside, centre = KDTree(points[own]), points[own].mean(axis=0)
        radius = np.linalg.norm(points[own] - centre, axis=1).max()
        enough = tree.query(centre, [min(own.size + 2 * _FEWEST, len(points))])[0][0]
        limit = reach or min(FARTHEST, 2 * max(width(points[own]), enough))
        near = np.setdiff1d(tree.query_ball_point(centre, radius + limit), own)
        apart = inside.query(points[near])[0]
        near, apart = near[apart <= limit], apart[apart <= limit]
        order = np.argsort(luck[near] * apart**2, kind="stable")
        yield np.sort(near[order[: _CANDIDATES_EACH * most_cells(own.size)]])


def choose(
    values: np.ndarray, clock: np.ndarray, points: np.ndarray, n_own: int, reach: float | None
) -> tuple[np.ndarray, float]:
    """Pick a halo among the cells of `values` (T, n, P) that follow the first `n_own`.

    Returns their places, and the reach in km. Each next cell is the one in the widest gap, for its
    distance from the zone. Full records count for more.
    """
    noise = np.nan_to_num(fit_lines(values, clock).residuals)
    noise /= np.linalg.norm(noise, axis=0).clip(np.finfo(float).tiny)
    apart = KDTree(points[:n_own]).query(points)[0]
    reach = reach or _reach(noise, points, n_own, apart)
    worth = np.mean(~np.isnan(values), axis=(0, 2)) * (apart <= reach) / (apart + _NEAR * reach)
    gaps, taken = apart.copy(), list(range(n_own))
    while len(taken) < n_own + most_cells(n_own) and (gaps * worth).any():
        cell = int(np.argmax(gaps * worth))
        worth[cell] = 0.0
        # A copy tells nothing, and its contrast would have no variance.
        likeness = np.einsum("tp,tnp->np", noise[:, cell], noise[:, taken])
        if likeness.max() < 1 - BLUR**2:
            taken.append(cell)
            gaps = np.minimum(gaps, np.linalg.norm(points - points[cell], axis=1))
    return np.sort(taken)[n_own:], float(reach)


def _reach(noise: np.ndarray, points: np.ndarray, n_own: int, apart: np.ndarray) -> float:
    """The distance at which the `noise` is hardly correlated, or else two rings of cells."""
    some = np.unique(np.linspace(0, n_own - 1, _SAMPLED).astype(int))
    products = noise[:, some].transpose(2, 1, 0) @ noise[:, n_own:].transpose(2, 0, 1)
    correlation = known_mean(np.where(products == 0, np.nan, products)).ravel()
    distance = cdist(points[some], points[n_own:]).ravel()[~np.isnan(correlation)]
    order = np.argsort(distance)
    falling = isotonic_regression(correlation[~np.isnan(correlation)][order], increasing=False).x
    faded = distance[order][falling > FADED].max(initial=0)
    return min(max(faded, 2.5 * apart[n_own:].min()), apart.max(), FARTHEST)
