"""The sizes past which a fit is refused, before anything is allocated for it."""

import math
from collections.abc import Mapping
from numbers import Real

from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.recording import count_kept, count_trends

MAX_CELLS = 25_000
MAX_DENSE_CELLS = 2_000
MEMORY_LIMIT = 16.0  # GB
_FEWEST_KEPT = 4


def zone_bytes(
    n_cells: int, n_indexes: int, n_years: int, settings: Settings
) -> tuple[float, float]:
    """Estimate what a zone leaves in the fit, and what it needs besides while it runs."""
    size = settings.splines_for(n_years)
    series = n_cells * n_indexes
    groups = 1 if settings.parts.joint else n_indexes
    parameters = 8 * settings.chains * (n_indexes * (n_indexes + 3) + groups * (size**2 + 4))
    moments = 8 * series * (size**2 + size)
    kept = count_kept(settings, series * size)
    draws = kept * (4 * settings.chains * series * size + parameters)
    trends = 4 * settings.chains * series * math.prod(count_trends(settings, series))
    neighbors = settings.neighbors_for(n_cells)
    pairs = min(n_cells, MAX_DENSE_CELLS) ** 2 if neighbors is None else n_cells * neighbors**2
    chains = settings.chains * (8 * series * 6 * (n_years + size) + 3 * moments)
    chains *= 2 if settings.doublings else 1  # they are copied before they go on
    running = draws + 3 * trends + 2 * settings.draws * parameters + chains + 80 * pairs
    return draws + moments + 8 * series * n_years, running


def check_job(
    cells: Mapping[str, int],
    n_indexes: int,
    n_years: int,
    n_members: int,
    settings: Settings,
    memory_limit: float,
) -> None:
    """Refuse zones of the given numbers of `cells` if they are past a limit."""
    if not (isinstance(memory_limit, Real) and float(memory_limit) > 0):
        raise ValueError(f"memory_limit must be a positive number of GB, not {memory_limit!r}.")
    if (settings.n_splines or 0) > n_years // 2:
        raise ValueError(
            f"n_splines={settings.n_splines} is more than half of the {n_years} years, so curves "
            "could not be told from noise. One spline per decade is usual."
        )
    label = max(cells, key=lambda label: cells[label])
    if cells[label] > MAX_CELLS:
        raise ValueError(
            f"Zone {label} has {cells[label]:,} cells, and the limit is {MAX_CELLS:,}. Split it "
            "with regions=, or coarsen the grid with ds.coarsen. Empty cells count only if the "
            "data are behind dask: ds.load() leaves them out."
        )
    sizes = [zone_bytes(count, n_indexes, n_years, settings) for count in cells.values()]
    need = (n_members * sum(kept for kept, _ in sizes) + max(run for _, run in sizes)) / 1e9
    if need > memory_limit:
        raise ValueError(
            f"This fit would need about {need:,.1f} GB, and the limit is {memory_limit:g} GB. Fit "
            "fewer zones or members at a time, lower draw_budget= or draws=, or raise "
            "memory_limit= if the memory is there."
        )


def check_zone(zone: Zone, settings: Settings, where: str) -> None:
    """Refuse a zone for reasons that show only once its cells without data are gone."""
    n_years, n_cells, n_indexes = zone.values.shape
    if settings.spatial_factor == "dense" and n_cells > MAX_DENSE_CELLS:
        raise ValueError(
            f"{n_cells:,} cells have data in {where}, and the dense factor's limit is "
            f"{MAX_DENSE_CELLS:,}. Use spatial_factor='vecchia' or 'auto'."
        )
    numbers = n_cells * n_indexes * zone.n_coefficients
    if count_kept(settings, numbers) < _FEWEST_KEPT:
        least = 4e-6 * numbers * settings.chains * _FEWEST_KEPT
        raise ValueError(
            f"draw_budget={settings.draw_budget:g} MB holds fewer than {_FEWEST_KEPT} draws a "
            f"chain in {where}. Raise it above {least:.3g}."
        )
    if settings.parts.joint and n_indexes > n_cells * (n_years - zone.n_coefficients):
        raise ValueError(
            f"The {n_cells} cells and {n_years} years of {where} are too few to estimate the "
            f"covariance of {n_indexes} indexes. Choose fewer with indexes=, or larger zones."
        )
