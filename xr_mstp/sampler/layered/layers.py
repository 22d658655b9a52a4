"""Empty layers for a zone's years and series."""

from collections.abc import Sequence

import numpy as np

from xr_mstp.model.design import LEVEL
from xr_mstp.sampler.layered.priors import TermPrior
from xr_mstp.sampler.layered.state import Layer

# The coarsest band ends at this contrast, and each further one at four times the last. A prior
# learned from a fine grid's many small contrasts would say little of its few large ones.
_FIRST_BAND, _BAND_GROWTH = 32, 4
_ROUNDS_PER_HOLE, _MOST_ROUNDS = 12, 8


def _band_ends(count: int) -> list[int]:
    ends = [0, _FIRST_BAND]
    while 2 * ends[-1] <= count:
        ends.append(_BAND_GROWTH * ends[-1])
    return [*ends[:-1], count]


def _changes(mask: np.ndarray) -> np.ndarray:
    """The columns of `mask` that differ from the one before."""
    return 1 + np.flatnonzero((mask[:, 1:] != mask[:, :-1]).any(axis=0))


def _rounds(mask: np.ndarray) -> int:
    """More where series lack earlier indexes, since the errors drawn for those hold Σ in place."""
    holes = np.sum(~mask & np.logical_or.accumulate(mask[::-1])[::-1])
    return int(min(1 + _ROUNDS_PER_HOLE * holes / max(mask.sum(), 1), _MOST_ROUNDS))


def empty_layer(
    mask: np.ndarray,
    seen: np.ndarray,
    follows: np.ndarray,
    design: np.ndarray,
    lagged: np.ndarray,
    priors: Sequence[TermPrior],
    df: float,
    n_terms: int = 0,
    n_slopes: int = 0,
    opens: np.ndarray | None = None,
) -> Layer:
    """A layer whose series have the indexes in `mask` (P, m), with zeros or ones for all draws.

    `priors` has one for each row of the `design`, `n_slopes` is J, and `opens` (m,) has each
    series' first year. The other arguments are the fields of a `Layer`.
    """
    (size, count), (k, _, n_years) = mask.shape, design.shape
    kinds = np.array([each.kind for each in priors], np.int64)
    sds, ends = np.array([each.sd for each in priors], float), _band_ends(count)
    opens = np.zeros(count, np.int64) if opens is None else opens
    eras = np.array([0, *_changes(opens[None]), count])
    starts = np.union1d([*ends, *eras], _changes(mask)).astype(np.int64)
    opens = np.append(opens, 0)[eras[:-1]]
    live = seen & (np.arange(n_years) >= opens[:, None, None])
    offsets = np.vecdot(design, live[:, None]) / live.sum(axis=2).clip(1)[:, None]
    offsets[opens == 0], offsets[:, : LEVEL + 1] = 0.0, 0.0
    has = mask[:, starts[:-1]].T
    apart = ~(has.T @ has | np.eye(size, dtype=bool))
    years = np.array([0, *_changes(seen), n_years])
    runs = np.column_stack([years[:-1], years[1:]])
    return Layer(
        np.ascontiguousarray(design),
        np.ascontiguousarray(lagged),
        np.array(seen, float, order="C"),
        np.array(follows, float, order="C"),
        runs[~seen[:, years[:-1]].all(axis=0)],
        kinds,
        sds,
        np.array([each.sized and each.sd > 0 for each in priors], float),
        float(df),
        scale=np.ones(1),
        units=np.ones(size),
        starts=starts,
        members=np.ascontiguousarray(np.argsort(~has, axis=1, kind="stable")),
        sizes=has.sum(axis=1),
        bands=np.searchsorted(starts, ends),
        eras=eras,
        opens=opens,
        segment_of=np.arange(len(has)).repeat(np.diff(starts)),
        era_of=np.searchsorted(eras, starts[:-1], "right") - 1,
        offsets=np.ascontiguousarray(offsets),
        extents=np.max(mask * np.arange(1, count + 1), axis=1, initial=0),
        disjoint=np.ascontiguousarray(np.argsort(~apart, axis=1, kind="stable")),
        n_disjoint=apart.sum(axis=1),
        rounds=_rounds(mask),
        series=np.zeros((size, count, n_years)),
        errors=np.zeros((size, count, n_years)),
        spare=np.zeros((2, size, count, n_years)),
        coefficients=np.zeros((k, size, count)),
        variances=np.repeat(sds[:, None] ** 2, len(ends) - 1, axis=1),
        multipliers=np.ones((k, size)),
        families=np.arange(size),
        anchors=np.zeros((2, size, count, n_terms + n_slopes)),
        n_terms=n_terms,
        own_roots=np.tile(np.eye(size), (k, len(ends) - 1, 1, 1)),
        persistence=np.zeros(size),
        root=np.eye(size),
        precisions=np.zeros((len(has), size, size)),
        information=np.zeros((len(has), k * size, k * size)),
        pulls=np.zeros((k * size, count)),
        priors=np.zeros((k, len(has), size, size)),
        posterior_roots=np.zeros((k, len(has), size, size)),
    )


def segment_mask(layer: Layer) -> np.ndarray:
    """(S, P): which indexes each segment has."""
    return np.argsort(layer.members, axis=1) < layer.sizes[:, None]


def series_mask(layer: Layer) -> np.ndarray:
    """(P, m): which indexes each series has."""
    return segment_mask(layer).repeat(np.diff(layer.starts), axis=0).T


def open_years(layer: Layer) -> np.ndarray:
    """(m, T): the years in which each series counts."""
    return np.arange(layer.seen.shape[1]) >= layer.opens.repeat(np.diff(layer.eras))[:, None]
