"""The units of trends, and when a percentage has a meaning."""

import numpy as np

from xr_mstp.inputs.indexes.kinds import Kind, kind_of
from xr_mstp.inputs.indexes.units import percent_units, rate_units
from xr_mstp.model.zone import Zone
from xr_mstp.results.core.contents import Contents
from xr_mstp.stats.lines import known_mean


def trend_units(contents: Contents, percent: bool = False) -> list[str]:
    """Each index's units per decade, or per unit of the covariate."""
    per = contents.covariate.units if contents.covariate else "decade"
    return [
        rate_units(percent_units(u, "mean") if percent else u, per) for u in contents.layout.units
    ]


def kinds(contents: Contents) -> list[Kind]:
    """The kind of quantity that each index is taken for."""
    layout = contents.layout
    return list(
        map(kind_of, layout.indexes, layout.units, layout.standard_names, layout.long_names)
    )


def ratio_scales(contents: Contents) -> np.ndarray:
    """For which indexes (P,) a percentage can mean something."""
    return np.array([kind.has_percent for kind in kinds(contents)])


def base_of_percent(zone: Zone, ratio_scale: np.ndarray) -> np.ndarray:
    """Each series' observed mean (n, P), or NaN where a percentage of it has no meaning."""
    meaningful = ratio_scale & (np.fmin.reduce(zone.values) >= 0)
    return np.where(meaningful, known_mean(zone.values), np.nan)
