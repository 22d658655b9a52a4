"""The map of significant trends."""

from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.results.core import joins
from xr_mstp.results.core.contents import Arrays, Contents, Output
from xr_mstp.results.core.periods import Period
from xr_mstp.results.core.result import Result
from xr_mstp.results.core.units import trend_units
from xr_mstp.results.trends.cells import cell_statistics, period_attrs
from xr_mstp.stats.false_discovery import discovered, sign_p_values


def sign_attrs(contents: Contents, fdr: float | None, period: Period) -> dict[str, object]:
    """Check the rate `fdr`, and describe the signs."""
    if fdr is not None and not (isinstance(fdr, Real) and 0 < fdr < 1):
        raise ValueError(f"fdr must be a rate between 0 and 1, such as 0.05, not {fdr!r}.")
    rule = "abs(t) > 2" if fdr is None else f"false discovery rate {fdr:g} over each index's map"
    return {
        "long_name": f"sign of significant trends ({rule})",
        **period_attrs(contents, period),
        "flag_values": np.array([-1.0, 0.0, 1.0]),
        "flag_meanings": "decrease not_significant increase",
    }


def significant(contents: Contents, fdr: float | None, period: Period) -> xr.DataArray:
    """−1, 0 or +1 for each fitted cell."""
    attrs = sign_attrs(contents, fdr, period)
    zoning, output = contents.zoning, Output({"index": len(contents.layout.indexes)}, attrs)
    signs = partial(_signs, output=output, zoning=zoning, fdr=fdr)
    result = Result(
        partial(cell_statistics, period=period, ratio_scale=None, full=fdr is not None),
        joins.combined(signs, point=zoning.source.size),
        {"significant": output},
    )
    units = labelling.units_coordinate(trend_units(contents))
    return result.of(contents)["significant"].assign_coords(units)


def _signs(zones: joins.Zones[Arrays], output: Output, zoning: Zoning, fdr: float | None) -> Arrays:
    t = joins.flat_grid(zones, "t_value", output, zoning)
    if fdr is None:
        found = np.abs(t) > 2
    else:
        p_values = sign_p_values(t, joins.flat_grid(zones, "prob_increase", output, zoning))
        own = zoning.source == np.arange(zoning.source.size)  # a repeated cell is tested once
        found = discovered(np.where(own, p_values, np.nan), fdr)[:, zoning.source]
    return {"significant": np.sign(t) * found + 0.0}
