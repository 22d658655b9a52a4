"""A fit of one zone as plain arrays, from which tests compute its results by another route."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

import xr_mstp
from xr_mstp.results.core.contents import ZoneFit


def zone_fit(fit):
    (outcome,) = fit._contents.outcomes
    return ZoneFit(*fit.zones, outcome.zone, outcome.posterior, fit.settings)


def with_posterior(fit, **fields):
    """The fit with other values in some fields of its posterior."""
    (outcome,) = fit._contents.outcomes
    changed = replace(outcome, posterior=replace(outcome.posterior, **fields))
    return xr_mstp.Fit(fit._contents.with_outcomes([changed]))


def with_moments_of_draws(fit):
    """The fit with the moments of its kept curves, in place of its more precise ones."""

    def plain(posterior):
        curves = posterior.pooled("curves").astype(float)
        apart = curves - curves.mean(axis=0)
        covariance = np.einsum("d...k,d...l->...kl", apart, apart) / (len(curves) - 1)
        return replace(posterior, curve_mean=curves.mean(axis=0), curve_covariance=covariance)

    outcomes = fit._contents.outcomes
    outcomes = [replace(o, posterior=o.posterior and plain(o.posterior)) for o in outcomes]
    return xr_mstp.Fit(fit._contents.with_outcomes(outcomes))


def on_cells(result, fit):
    """A gridded result over (..., cell, index), in the order of the zone's arrays."""
    zone = zone_fit(fit).zone
    lon = zone.lon % 360 if result.lon.max() > 180 else zone.lon
    cells = {"lat": xr.Variable("cell", zone.lat), "lon": xr.Variable("cell", lon)}
    return result.sel(cells).transpose(..., "cell", "index")


def trend_draws(fit, zone="W"):
    """The kept draws (chain, draw, cell, index) of a zone's trends, converged or not."""
    with warnings.catch_warnings(action="ignore", category=xr_mstp.ConvergenceWarning):
        return fit.draws(zone, log_likelihood=False).posterior.trend


def locations(fit, years, curves=None):
    """Draws (draw, year, cell, index) of the location in the data's units."""
    zone, posterior = zone_fit(fit).zone, zone_fit(fit).posterior
    curves = posterior.pooled("curves") if curves is None else curves
    basis = zone.basis(fit._contents.clock(years)[0])
    return zone.centre + zone.scale * np.einsum("tl,dnpl->dtnp", basis, curves)
