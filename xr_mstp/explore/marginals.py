"""Normal, t, skew-t and GEV fits to each series on its own, put back on the grid."""

from typing import Any

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.arguments import check_count
from xr_mstp.explore import families
from xr_mstp.explore.reading import zone_values
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.cube import Cube
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.model import splines
from xr_mstp.stats.lines import known_mean

_SERIES_PER_BLOCK = 512
_SKEWT = list(families.FAMILIES).index("skew-t")
_LONG_NAMES = {
    "fitted_location": "fitted location",
    "probability": "fitted distribution function at the observed value",
    "scale": "fitted scale",
    "skew": "skewness over scale of the skew-t",
    "df": "degrees of freedom of the t and skew-t",
    "shape": "shape of the GEV, positive for a heavy tail",
    "log_likelihood": "log likelihood in the data's units",
    "status": "outcome of the fit",
}


def marginal_fits(cube: Cube, zoning: Zoning, n_splines: int | None = None) -> xr.Dataset:
    """Fit four distributions to each series by maximum likelihood, with a spline as location.

    Parameters
    ----------
    cube, zoning : Cube, Zoning
        The input and its zones.
    n_splines : int, optional
        By default one for each decade of the zone's record, and at least four.

    Returns
    -------
    Dataset
        As `Dataset.mstp.marginal_fits` describes it.
    """
    if n_splines is not None:
        check_count("n_splines", n_splines, splines.MIN_SPLINES)
    layout = cube.layout
    fits = [
        _fit_zone(zone_values(cube, zoning, label), layout.years, n_splines)
        for label in zoning.labels
    ]
    units = [each or "1" for each in layout.units]
    variables = {}
    for name in _LONG_NAMES:
        year = ("year",) if name in families.PER_YEAR else ()
        array = labelling.onto_points([fit[name] for fit in fits], zoning)
        dims = ("member", "distribution", *year, "index", "point")
        variables[name] = layout.label(array, dims, attrs=_attrs(name, units))
    result = labelling.dataset(variables | _table(fits, layout), layout, "Marginal fits", units)
    return result.assign_coords(distribution=np.array(list(families.FAMILIES), dtype=object))


def _attrs(name: str, units: list[str]) -> dict[str, Any]:
    attrs = {"long_name": _LONG_NAMES[name]}
    if name == "status":
        values = np.arange(len(families.STATUSES), dtype=float)
        return attrs | {"flag_values": values, "flag_meanings": " ".join(families.STATUSES)}
    return attrs | labelling.units_attrs(units if name in ("fitted_location", "scale") else ["1"])


def _fit_zone(values: np.ndarray, years: np.ndarray, count: int | None) -> dict[str, np.ndarray]:
    """From (member, year, cell, index) to (member, distribution, [year,] index, cell)."""
    members = [_fit_member(each, years, count) for each in values]
    return {name: np.stack([member[name] for member in members]) for name in _LONG_NAMES}


def _fit_member(values: np.ndarray, years: np.ndarray, count: int | None) -> dict[str, np.ndarray]:
    series = values.T.reshape(-1, len(years))
    basis = _basis(years, ~np.isnan(series).all(axis=0), count)
    starts = range(0, len(series), _SERIES_PER_BLOCK)
    blocks = [families.fit(series[start : start + _SERIES_PER_BLOCK], basis) for start in starts]
    fit = {name: np.concatenate([block[name] for block in blocks], axis=1) for name in _LONG_NAMES}
    fit["status"][:, np.isnan(series).all(axis=1)] = np.nan
    for name in families.PER_YEAR:  # These two are nearly all of the memory on a global grid.
        fit[name] = fit[name].swapaxes(1, 2).astype(np.float32)
    return {name: each.reshape(*each.shape[:-1], *values.T.shape[:2]) for name, each in fit.items()}


def _basis(years: np.ndarray, recorded: np.ndarray, count: int | None) -> np.ndarray:
    """Splines from the first to the last year with any data, as the joint model has them."""
    record = years[recorded] if recorded.sum() > 1 else years
    first, last = int(record.min()), int(record.max())
    count = count or splines.default_count(last - first + 1)
    return splines.basis(np.clip(years, first, last), first, last, count)


def _table(fits: list[dict[str, np.ndarray]], layout: Layout) -> dict[str, xr.DataArray]:
    """The mean and CV over each zone's cells of the skew-t's parameters, averaged over zones."""
    means, cvs = [], []
    for fit in fits:
        estimates = np.stack([fit["skew"], fit["df"], fit["scale"] ** 2], axis=2)[:, _SKEWT]
        mean, count = known_mean(estimates, -1), np.sum(~np.isnan(estimates), axis=-1)
        variance = known_mean((estimates - mean[..., None]) ** 2, -1) * count
        variance /= np.where(count > 1, count - 1, np.nan)
        means.append(mean)
        cvs.append(np.sqrt(variance) / np.where(mean == 0, np.nan, np.abs(mean)))
    attrs = {
        "skewt_mean": {
            "long_name": "mean within zones of the skew-t parameters, averaged over zones",
            "comment": "variance is in the square of the index's units; the others have none.",
        },
        "skewt_cv": {
            "long_name": "coefficient of variation within zones, averaged over zones",
            "units": "1",
        },
    }
    return {
        name: layout.label(
            known_mean(np.stack(by_zone, axis=-1), -1),
            ("member", "parameter", "index"),
            attrs=attrs[name],
            coords={"parameter": np.array(["skew", "df", "variance"], dtype=object)},
        )
        for name, by_zone in (("skewt_mean", means), ("skewt_cv", cvs))
    }
