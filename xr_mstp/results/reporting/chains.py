"""A look at the chains: their diagnostics, their likelihood, and their draws for ArviZ."""

from collections.abc import Mapping
from importlib import import_module, metadata
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from xr_mstp import labelling
from xr_mstp.arguments import pick
from xr_mstp.inputs.axes.layout import named_coords
from xr_mstp.inputs.covariates import mean_and_sd
from xr_mstp.model.spans import trend_weights
from xr_mstp.results.core import alerts, result
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit, trend_units
from xr_mstp.results.core.result import Result
from xr_mstp.results.trends.cells import RECORD_YEARS, record_years
from xr_mstp.running import graph
from xr_mstp.running.blas import one_blas_thread
from xr_mstp.sampler.chain import year_log_density
from xr_mstp.sampler.convergence import MEANINGS
from xr_mstp.sampler.posterior import MAX_RHAT, MIN_ESS, Posterior

_POSITIVE = ("df", "range", "smoothness", "index_range", "index_smoothness")
_SHARED = ("df", "range", "smoothness", "spatial_fraction")
_CHEAP_OPERATIONS = 1e12
# Above this variance of a year's log likelihood, WAIC cannot be relied on (Vehtari et al. 2017).
_RELIABLE_VARIANCE = 0.4


def is_cheap(fit: ZoneFit) -> bool:
    """Whether summing out the gaps, at the cube of their number in a year, takes seconds."""
    gaps = (np.isnan(fit.zone.values) & fit.zone.present).sum(axis=(1, 2)).astype(float)
    return bool(np.sum(gaps**3) * fit.posterior.df[..., 0].size < _CHEAP_OPERATIONS)


def _needed(posterior: Posterior) -> dict[str, np.ndarray]:
    own = posterior.noise_names
    return {
        name: posterior.pooled(name) for name in ("curves", "skewness", "index_covariance", *own)
    }


def log_likelihood(
    fit: ZoneFit, values: np.ndarray | None = None, draws: Mapping[str, np.ndarray] | None = None
) -> np.ndarray:
    """(draw, T): the log density of the zone's data, or of `values` (T, n, P) in its years."""
    zone, posterior = fit.zone, fit.posterior
    values = zone.values if values is None else values
    draws = draws or _needed(posterior)
    scaled, basis = (values - zone.centre) / zone.scale, zone.regressors
    with one_blas_thread():
        density = year_log_density(
            fit.family,
            scaled,
            basis,
            fit.geometry(),
            draws,
            posterior.groups(),
            posterior.skew_share,
        )
    return density - np.sum(np.where(np.isnan(values), 0, np.log(zone.scale)), axis=(1, 2))


def log_mean_density(pointwise: np.ndarray) -> float:
    """The log of each year's posterior mean density, summed over years."""
    return float(np.sum(logsumexp(pointwise, axis=0) - np.log(len(pointwise))))


def criteria(fit: ZoneFit) -> dict[str, float]:
    """DIC and WAIC per cell and year, their effective numbers of parameters, and WAIC's health."""
    pointwise = log_likelihood(fit)
    variances, mean_deviance = pointwise.var(axis=0, ddof=1), -2 * pointwise.sum(axis=1).mean()
    p_dic = mean_deviance + 2 * log_likelihood(fit, draws=_typical(fit.posterior)).sum()
    size = fit.zone.values[..., 0].size
    return {
        "dic": (mean_deviance + p_dic) / size,
        "waic": -2 * (log_mean_density(pointwise) - variances.sum()) / size,
        "p_dic": p_dic,
        "p_waic": variances.sum(),
        "waic_unreliable": np.mean(variances > _RELIABLE_VARIANCE),
    }


def _typical(posterior: Posterior) -> dict[str, np.ndarray]:
    """The point at which DIC plugs in: the mean over the more probable of λ's mirror images.

    The mean over both would fit neither. Positive parameters are averaged in logs, where the ridge
    between ρ and ν is straighter.
    """
    draws = _needed(posterior)
    point = {name: np.zeros((1, *values.shape[1:])) for name, values in draws.items()}
    skew = posterior.margins().skew
    for number, group in enumerate(posterior.groups()):
        if not group.size:
            continue
        side = skew[:, group] @ np.linalg.eigh(skew[:, group].T @ skew[:, group])[1][:, -1] >= 0
        chosen = np.flatnonzero(side if side.mean() >= 0.5 else ~side)
        for name, values in draws.items():
            place: Any = number if name in _SHARED else group
            place = np.s_[:, group] if name == "curves" else place
            taken = np.log(values[chosen]) if name in _POSITIVE else values[chosen]
            mean = taken.mean(axis=0, dtype=float)[place]
            point[name][0][place] = np.exp(mean) if name in _POSITIVE else mean
    return point


_UPDATES = ("matern", "spline_covariance", "shifts")
_ERRORS = ("mc_error", "mc_error_max", "mc_error_sd", "mc_error_thirds")


def _diagnose(fit: ZoneFit) -> Arrays:
    posterior = fit.posterior
    values: dict[str, Any] = {
        "rhat_max": np.nanmax(posterior.rhat),
        "ess_min": np.nanmin(posterior.ess),
        "converged": posterior.converged,
        **dict(zip(_ERRORS, posterior.errors, strict=True)),
        "rhat": posterior.rhat,
        "ess": posterior.ess,
        "parameter_converged": ~((posterior.rhat > MAX_RHAT) | (posterior.ess < MIN_ESS)),
        "refused": posterior.refused,
        "n_cells": len(fit.zone.lat),
        "n_splines": fit.zone.n_splines,
        "n_series": fit.zone.present.sum(),
        "draws": fit.settings.draws * posterior.stride,
        "kept_draws": posterior.df[..., 0].size,
        "vecchia": posterior.neighbors is not None,
        "halo_cells": fit.zone.halo_cells,
        "halo_km": fit.zone.halo_km,
    }
    return values | dict(record_years(fit))


def diagnostics(contents: Contents) -> xr.Dataset:
    """Convergence, and what was fitted how, over `zone`."""

    def output(long_name: str, dtype: Any = float, **sizes: int) -> Output:
        return Output(sizes, {"long_name": long_name}, dtype, np.nan if dtype is float else 0)

    parameters = contents.family.posterior.names
    limits, each = f"R-hat <= {MAX_RHAT} and ESS >= {MIN_ESS:.0f}", len(parameters)
    aim = "whether the trends' Monte Carlo errors are within their limits"
    aim = f"{limits} for every trend and parameter" if contents.settings.converge == "all" else aim
    outputs = {
        "rhat_max": output("largest rank-normalised split R-hat"),
        "ess_min": output("smallest bulk effective sample size"),
        "converged": output(aim, bool),
        **{
            name: output(f"Monte Carlo error of {what}, in posterior SDs")
            for name, what in zip(_ERRORS, MEANINGS, strict=True)
        },
        "rhat": output("largest R-hat among a parameter's entries", parameter=each),
        "ess": output("smallest bulk ESS among a parameter's entries", parameter=each),
        "parameter_converged": output(f"{limits} for a parameter's entries", bool, parameter=each),
        "refused": output("proposals refused for numerical reasons", int, update=len(_UPDATES)),
        "n_cells": output("cells fitted", int),
        "n_splines": output("splines in each curve", int),
        "n_series": output("series fitted", int),
        "draws": output("draws that each chain made after warm-up", int),
        "kept_draws": output("draws kept, over all chains", int),
        "vecchia": output("whether the Vecchia factor ran, not the dense one", bool),
    }
    outputs |= RECORD_YEARS
    outputs["halo_cells"] = output("cells in the zone's halo", int)
    outputs["halo_km"] = output("reach of the zone's halo, in km")
    variables = Result(_diagnose, result.along_zones(contents), outputs).of(contents)
    names = named_coords(parameter=parameters, update=_UPDATES)
    return contents.dataset(variables, "Diagnostics of the chains").assign_coords(names)


_DRAWN = {
    "trend": "trend over the whole record",
    "effect": "effect of one unit of a control",
    "zone_mean": "zone-wide level, standardised",
    "zone_slope": "zone-wide slope, standardised",
    "skewness": "skewness of the zone-wide noise, standardised",
    "index_covariance": "covariance between indexes of the spatial noise, standardised",
    "zone_covariance": "covariance between indexes of the zone-wide noise, standardised",
    "spline_covariance": "covariance of the cells' own spline coefficients",
    "df": "degrees of freedom of the noise",
    "range": "Matérn range of the zone",
    "smoothness": "Matérn smoothness of the zone",
    "spatial_fraction": "1 less the Matérn nugget of the zone",
    "index_range": "Matérn range of each index",
    "index_smoothness": "Matérn smoothness of each index",
    "index_spatial_fraction": "1 less the Matérn nugget of each index",
    "local_share": "share of the Matérn variance in the local noise",
    "persistence": "lag-1 correlation of the local noise",
    "zone_persistence": "lag-1 correlation of the zone-wide noise",
    "zone_bend_size": "size of the zone-wide bends over the preset's",
    "slope_field_sd": "SD of the smooth field of slopes, standardised",
    "own_slope_share": "share of series with a slope unlike their neighbours'",
    "centre": "value subtracted to standardise a series",
    "scale": "divisor that standardises a series",
}


def draws(contents: Contents, label: str, with_likelihood: bool | None) -> xr.DataTree:
    """One zone's kept draws, its data and, if wanted or cheap, each year's log likelihood."""
    layout = contents.layout
    if layout.n_members > 1:
        raise ValueError(
            f"The fit has the extra dimensions {layout.extra_sizes}, and draws are those of one "
            f"member. Choose it first, as in fit.sel({layout.extra_dims[0]}=...).draws(zone)."
        )
    (label,) = pick([label], contents.zones, "fitted zone")
    outcome = contents.outcomes[contents.zoning.labels.index(label)]
    if graph.is_lazy(outcome):  # which cells there are is known only from the data
        (outcome,) = graph.run([outcome], contents.chains, progress=False)
        if outcome.posterior is not None:
            alerts.warn(contents.settings, 1, alerts.note(contents.where(0, label), outcome))
    if outcome.posterior is None:
        reason = outcome.error or "no cell could be fitted"
        raise ValueError(f"Zone {label} has no draws: {reason}. Choose another zone.")
    alerts.warn_of_parameters(contents.where(0, label), outcome.posterior)
    fit = ZoneFit(label, outcome.zone, outcome.posterior, contents.settings)
    zone, (chains, length) = fit.zone, fit.posterior.df.shape[:2]

    run = named_coords(chain=np.arange(chains), draw=np.arange(length))
    cells = named_coords("cell", cell=np.arange(len(zone.lat)), lat=zone.lat, lon=zone.lon)
    cells, years = cells | named_coords(index=layout.indexes), named_coords(year=zone.years)
    posterior = xr.Dataset(_variables(fit), run | cells | named_coords(other_index=layout.indexes))
    posterior = posterior.assign_coords(labelling.units_coordinate(trend_units(contents)))
    if contents.controls:
        sds = mean_and_sd(contents.controls, layout, 0)[1]
        effects = fit.posterior.curves[..., zone.n_splines :] * zone.scale[..., None] / sds
        posterior["effect"] = ("chain", "draw", "cell", "index", "control"), effects
        posterior.coords.update(named_coords(control=[each.name for each in contents.controls]))
    for name in {"range", "index_range"} & set(posterior):
        posterior[name].attrs["units"] = contents.settings.preset.metric
    observed = {"values": (("year", "cell", "index"), zone.values.copy(), {"long_name": "data"})}
    scaling = {
        name: (("cell", "index"), getattr(zone, name).copy()) for name in ("centre", "scale")
    }
    groups = {
        "posterior": posterior,
        "observed_data": xr.Dataset(observed, years | cells),
        "constant_data": xr.Dataset(scaling, cells),
    }
    if is_cheap(fit) if with_likelihood is None else with_likelihood:
        pointwise = log_likelihood(fit).reshape(chains, length, -1)
        variables = {
            "values": (("chain", "draw", "year"), pointwise, {"long_name": "log likelihood"})
        }
        groups["log_likelihood"] = xr.Dataset(variables, run | years)
    for group in ("posterior", "constant_data"):
        for key, array in groups[group].items():
            array.attrs["long_name"] = _DRAWN[str(key)]
    attrs = {"inference_library": "xr_mstp", "inference_library_version": contents.version}
    attrs |= {"zone": label, **labelling.origin_attrs(layout)}
    return xr.DataTree.from_dict({name: ds.assign_attrs(attrs) for name, ds in groups.items()})


def for_arviz(tree: xr.DataTree) -> Any:
    """`draws` without what ArviZ stumbles on: side coordinates, and parameters that are fixed."""
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    posterior = groups["posterior"]
    side = posterior.coords.to_dataset().reset_coords()
    fixed = [name for name, v in posterior.items() if ((v == v[0, 0]) | v.isnull()).all()]
    groups["posterior"] = posterior.drop_vars(fixed)
    groups = {name: ds.reset_coords(drop=True) for name, ds in groups.items()}
    groups["constant_data"] = groups["constant_data"].assign(side.data_vars)
    if _arviz_has_its_own_container():
        return import_module("arviz").InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _arviz_has_its_own_container() -> bool:
    try:
        return metadata.version("arviz").startswith("0.")
    except metadata.PackageNotFoundError:
        return False


def _variables(fit: ZoneFit) -> dict[str, Any]:
    """The trend in the data's units, and the parameters in the sampler's."""
    posterior = fit.posterior
    weights = trend_weights(fit.zone, fit.settings.preset) * fit.zone.scale[..., None]
    trend = np.einsum("cdnpl,npl->cdnp", posterior.curves, weights)
    variables = {"trend": xr.Variable(("chain", "draw", "cell", "index"), trend)}
    for name in posterior.names[1:]:
        dims = posterior.__dataclass_fields__[name].metadata["dims"]
        variable = xr.Variable(dims, getattr(posterior, name).copy())
        if "group" in dims and fit.settings.parts.joint:
            variable = variable.isel(group=0)
        variable.dims = tuple("index" if dim == "group" else dim for dim in variable.dims)
        variables[name] = variable
    return variables
