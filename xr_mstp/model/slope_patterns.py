"""The smooth patterns of which a zone's field of slopes is made."""

import numpy as np
from scipy.spatial.distance import cdist

from xr_mstp.model.distance import width

MOST_PATTERNS = 12
_LANDMARKS = 200
_RANGE = 1.0  # over the zone's width


def slope_patterns(points: np.ndarray) -> np.ndarray:
    """The leading eigenvectors (n, F) of a centred Matérn (ν = 1.5) at `points` (n, 2 or 3).

    Under independent weights of one variance, their sum has that variance on average over the
    cells. A large zone takes the eigenvectors of some of its cells, and kriges them to the others.
    """
    count, across = min(MOST_PATTERNS, len(points) // 2), width(points)
    if not (count and across):
        return np.zeros((len(points), 0))
    chosen = np.unique(np.linspace(0, len(points) - 1, _LANDMARKS).round().astype(int))
    apart = cdist(points, points[chosen]) / (_RANGE * across)
    correlation = (1 + apart) * np.exp(-apart)
    correlation -= correlation.mean(axis=1, keepdims=True)
    correlation -= correlation[chosen].mean(axis=0)
    values, vectors = np.linalg.eigh(correlation[chosen])
    kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1][:count]
    patterns = correlation @ vectors[:, kept] / np.sqrt(values[kept])
    return patterns / np.sqrt(np.square(patterns).sum(axis=1).mean())
