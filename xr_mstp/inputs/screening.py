"""Decide which of a zone's cells or series can be fitted, and refuse values that mislead."""

import itertools
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from xr_mstp.inputs.axes.years import MIN_YEARS
from xr_mstp.stats.slopes import fit_lines

_ROUNDING = 2e-7  # spread, relative to a series' size, that float32 storage alone can cause
_DEPENDENT = 1e-8  # share of variance left unexplained below which a relation is exact
# A series with one value in this share of its years has no noise to speak of, and upsets its zone.
NEARLY_CONSTANT = 0.8


class Status(IntEnum):
    """Whether a cell or a series was fitted, and if not, why."""

    FITTED = 0
    OUTSIDE = 1
    NO_DATA = 2
    TOO_FEW_YEARS = 3
    CONSTANT = 4
    FAILED = 5


def screen(
    values: np.ndarray,
    years: np.ndarray,
    indexes: Sequence[str],
    min_coverage: float = 0.66,
    where: str = "",
) -> np.ndarray:
    """Give the `Status` of each cell of one zone.

    Parameters
    ----------
    values : ndarray, shape (year, cell, index)
        With NaN gaps.
    years : ndarray of int, shape (year,)
        In any order; absent years count as gaps.
    indexes : sequence of str
        Names, for messages.
    min_coverage : float
        Share of the zone's record, from its first to its last year with any data, that a cell
        needs in every index.
    where : str
        For messages, such as "zone S".

    Returns
    -------
    ndarray of int8, shape (cell,)

    Raises
    ------
    ValueError
        For infinities.
    """
    _check_arguments(values, indexes, min_coverage, where)
    return _cell_rule(values, np.asarray(years), min_coverage)


def _cell_rule(
    values: np.ndarray, years: np.ndarray, min_coverage: float, enough_years: int | None = None
) -> np.ndarray:
    """The `Status` (cell,) if a cell needs all the indexes of `values`."""
    present = ~np.isnan(values)
    status = np.where(present.any(axis=(0, 2)), Status.TOO_FEW_YEARS, Status.NO_DATA).astype(
        np.int8
    )
    if present.any(axis=(1, 2)).sum() < MIN_YEARS:
        return status
    enough, flat = _judge_series(values, years, min_coverage, enough_years)
    covered = enough.all(axis=1)
    status[covered] = np.where(flat.any(axis=1), Status.CONSTANT, Status.FITTED)[covered]
    fitted = status == Status.FITTED
    # What is left may be a much shorter record than the zone's.
    if present[:, fitted].any(axis=(1, 2)).sum() < MIN_YEARS:
        status[fitted] = Status.TOO_FEW_YEARS
    return status


def screen_series(
    values: np.ndarray,
    years: np.ndarray,
    indexes: Sequence[str],
    min_coverage: float = 0.66,
    where: str = "",
    enough_years: int | None = None,
) -> np.ndarray:
    """Give the `Status` (cell, index) of each series of one zone, as `screen` does of cells.

    Each index is judged as if it were alone, and so by its own record in the zone. A series with
    `enough_years` needs no share of that record. One that is nearly constant counts as constant.
    """
    _check_arguments(values, indexes, min_coverage, where)
    years = np.asarray(years)
    each = np.moveaxis(values, 2, 0)[..., None]
    status = np.column_stack([_cell_rule(own, years, min_coverage, enough_years) for own in each])
    status[(status == Status.FITTED) & (_sameness(values) >= NEARLY_CONSTANT)] = Status.CONSTANT
    return status


def telling(values: np.ndarray) -> np.ndarray:
    """`values` without the series that mostly have one value, and so can agree by chance."""
    return np.where(_sameness(values) < 0.5, values, np.nan)


def _sameness(values: np.ndarray) -> np.ndarray:
    """The share (cell, index) of each series' values that equal its median."""
    values = np.where(np.abs(values - 366) < 1e-3, 365, values)  # every day, leap year or not
    counts, ordered = np.sum(~np.isnan(values), axis=0), np.sort(values, axis=0)
    median = np.take_along_axis(ordered, counts[None] // 2, axis=0)
    return np.sum(np.abs(values - median) <= _ROUNDING * np.abs(median), axis=0) / counts.clip(1)


def cell_status(series: np.ndarray) -> np.ndarray:
    """Each cell's `Status`: the best of its `series` (cell, index)."""
    best = [Status.FITTED, Status.CONSTANT, Status.TOO_FEW_YEARS]
    found = np.select([(series == each).any(axis=1) for each in best], best, Status.NO_DATA)
    return found.astype(np.int8)


def _check_arguments(
    values: np.ndarray, indexes: Sequence[str], min_coverage: float, where: str
) -> None:
    if not 0 <= min_coverage <= 1:
        raise ValueError(f"min_coverage is {min_coverage}. Give a share from 0 to 1.")
    check_values(values, indexes, where)


def indexes_at_fault(
    values: np.ndarray, years: np.ndarray, indexes: Sequence[str], status: np.ndarray, share: float
) -> tuple[str, ...]:
    """Name the indexes for whose sake `screen`, with min_coverage `share`, left out others."""
    lost = np.isin(status, (Status.TOO_FEW_YEARS, Status.CONSTANT))
    if len(indexes) < 2 or not lost.any():
        return ()
    covered, flat = _judge_series(values, years, share)
    unfit = (~covered | flat)[lost]
    return tuple(np.compress(unfit[~unfit.all(axis=1)].any(axis=0), indexes).tolist())


def _judge_series(
    values: np.ndarray, years: np.ndarray, min_coverage: float, enough_years: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the series, (cell, index), that have enough years, and those that have no spread."""
    present = ~np.isnan(values)
    counts, recorded = present.sum(axis=0), years[present.any(axis=(1, 2))]
    needed = max(min_coverage * (np.ptp(recorded) + 1) - 1e-9, 3)  # two points are always a line
    needed = min(needed, enough_years or np.inf)
    spread = np.sqrt((_residuals(values, years) ** 2).sum(axis=0) / np.maximum(counts, 1))
    return counts >= needed, spread <= _ROUNDING * np.abs(np.where(present, values, 0)).max(axis=0)


def check_values(values: np.ndarray, indexes: Sequence[str], where: str = "") -> None:
    """Raise ValueError if `values` (..., index) hold infinities."""
    for position, name in enumerate(indexes):
        if np.isinf(values[..., position]).any():
            raise ValueError(
                f"{name!r} holds infinities{_in(where)}. If they are gaps, mark them so: "
                f"ds[{name!r}] = ds[{name!r}].where(np.isfinite(ds[{name!r}]))."
            )


def _residuals(values: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Subtract each series' least-squares line from (year, cell, index); gaps become 0."""
    return np.nan_to_num(fit_lines(values, years).residuals)


def _shared_residuals(values: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, int]:
    """Give residuals over the years that all indexes have, and their degrees of freedom."""
    complete = ~np.isnan(values).any(axis=2)
    complete &= complete.sum(axis=0) > 2
    freedom = int(complete.sum() - 2 * complete.any(axis=0).sum())
    return _residuals(np.where(complete[..., None], values, np.nan), years), freedom


def check_independent(
    values: np.ndarray, years: np.ndarray, indexes: Sequence[str], where: str = ""
) -> None:
    """Refuse indexes that follow exactly from others, in the cells that have them all."""
    if not (there := ~np.isnan(values).all(axis=0)).any():
        return
    values = values[:, there.any(axis=1)][..., there.any(axis=0)]
    indexes = np.compress(there.any(axis=0), indexes).tolist()
    _check_no_copies(values, years, indexes, where)
    covers = ~np.isnan(values).all(axis=0)
    for cover in np.unique(covers, axis=0):
        # A relation found among a few cells must also hold in all that have its indexes.
        if _related(values, years, related := _related(values, years, cover)).any():
            raise ValueError(
                f"One of {np.compress(related, indexes).tolist()} is an exact linear combination "
                f"of the others{_in(where)}, so their joint distribution has no density. Leave "
                "one out with indexes=."
            )


def _check_no_copies(
    values: np.ndarray, years: np.ndarray, indexes: Sequence[str], where: str
) -> None:
    """Refuse two indexes that are multiples of each other in every cell, by whatever factor."""
    fullest = np.argsort(np.isnan(values).sum(axis=(0, 2)))[:1]

    def copies(pair: np.ndarray) -> bool:
        residuals, freedom = _shared_residuals(pair, years)
        squares = (residuals**2).sum(axis=0).prod(axis=-1)
        product = residuals.prod(axis=-1).sum(axis=0)
        exact = product**2 >= (1 - _DEPENDENT) * squares
        return freedom < 5 or bool(exact.all())

    for i, j in itertools.combinations(range(len(indexes)), 2):
        # One cell clears nearly every pair, at a fraction of the cost.
        if not copies(values[:, fullest][..., [i, j]]):
            continue
        pair = values[..., [i, j]]
        if copies(pair) and _shared_residuals(pair, years)[1] >= 5:
            raise ValueError(
                f"{indexes[i]!r} and {indexes[j]!r} are exact copies or multiples of each other"
                f"{_in(where)}, so their joint distribution has no density. Leave one out with "
                "indexes=."
            )


def _related(values: np.ndarray, years: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Mark those of the `chosen` (index,) that are in an exact relation, where all have data."""
    found = np.zeros(chosen.size, bool)
    if not chosen.any():
        return found
    residuals, freedom = _shared_residuals(values[..., chosen], years)
    columns = residuals.reshape(-1, chosen.sum())
    norms = np.linalg.norm(columns, axis=0)
    if freedom >= chosen.sum() + 5 and norms.all():
        variances, directions = np.linalg.eigh((columns / norms).T @ (columns / norms))
        found[chosen] = (variances[0] < _DEPENDENT) & (np.abs(directions[:, 0]) > 1e-3)
    return found


def _in(where: str) -> str:
    return f" in {where}" if where else ""
