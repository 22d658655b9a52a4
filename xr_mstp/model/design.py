"""The terms of a curve: a level, a line and any number of bends. The sampler takes them as data."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from xr_mstp.model import splines
from xr_mstp.model.zone import Zone

# Every design starts with these two rows. The others are bends.
LEVEL, LINE, FIRST_BEND = 0, 1, 2


class Design(NamedTuple):
    """The k terms, in the T years that are sampled."""

    terms: np.ndarray  # (k, L) each term's spline coefficients
    rows: np.ndarray  # (k, T) each term's values; all but the level are 0 in years not seen
    seen: np.ndarray  # (T,) whether there are values
    follows: np.ndarray  # (T,) whether there are, and in the year before too

    def per_term(self, level: float, line: float, bend: float) -> np.ndarray:
        """One value (k,) for each term, by its kind."""
        return np.array([level, line] + [bend] * (len(self.rows) - FIRST_BEND))


def make_design(
    zone: Zone, observed: np.ndarray, bent: bool, seen: np.ndarray | None = None
) -> Design:
    """The design in the zone's years that are `observed`, with bends if `bent`.

    An index that is `seen` (T,) in only some of those gets terms that suit its own record.
    """
    years, basis = zone.years[observed], zone.basis(zone.clock[observed])
    seen = np.ones(years.size, bool) if seen is None else seen
    readings = zone.readings() if seen.all() else zone.readings(*years[seen][[0, -1]])
    middles = [zone.basis(each).mean(axis=0) @ zone.line() for each in (readings, zone.readings())]
    terms = np.array([np.ones(zone.n_splines), zone.line() - (middles[0] - middles[1])])
    if bent and zone.n_splines > splines.STRAIGHT:
        terms = np.vstack([terms, _bends(zone, terms, readings)])
    rows = terms @ basis.T * seen
    rows[LEVEL] = 1.0
    follows = (np.diff(years, prepend=-np.inf) == 1) & seen & np.roll(seen, 1)
    return Design(terms, rows, seen, follows)


def _bends(zone: Zone, straight: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The splines (L − 2, L) that are orthogonal to each other and to lines, at the `readings`.

    With independent coefficients of one SD they sum to an integrated random walk. The smoothest
    comes first, and has a root mean square of 1.
    """
    basis = zone.basis(readings)
    free = null_space(straight @ basis.T @ basis)
    precision = free.T @ splines.roughness(basis.shape[1]) @ free
    standard = np.linalg.solve(np.linalg.cholesky(precision), free.T)
    turn = np.linalg.svd(standard @ basis.T, full_matrices=False).U
    # Sized over the whole range, since a covariate that takes few values may show no bend at all.
    evenly = zone.basis(np.linspace(readings.min(), readings.max(), readings.size))
    bends = turn.T @ standard * np.sqrt(readings.size) / np.linalg.norm(standard @ evenly.T, 2)
    return bends * np.copysign(1.0, bends[:, :1])
