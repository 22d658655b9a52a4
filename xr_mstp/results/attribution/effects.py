"""The effect of a control on each series."""

from functools import partial

import numpy as np
import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.inputs.controls import mean_and_sd
from xr_mstp.inputs.indexes.units import percent_units, rate_units
from xr_mstp.results.core import joins
from xr_mstp.results.core.contents import ASSOCIATION, Arrays, Contents, ZoneFit
from xr_mstp.results.core.intervals import central
from xr_mstp.results.core.result import Result
from xr_mstp.results.core.units import base_of_percent, ratio_scales
from xr_mstp.results.trends.summaries import with_convergence

_STATISTICS = {
    "effect": "posterior mean of the effect",
    "effect_sd": "posterior standard deviation of the effect",
    "t_value": "posterior mean of the effect over its standard deviation",
    "effect_lower": "lower end of the 95% credible interval of the effect",
    "effect_upper": "upper end of the 95% credible interval of the effect",
    "prob_increase": "posterior probability of a positive effect",
}


def _effects(fit: ZoneFit, place: int, ratio_scale: np.ndarray | None) -> Arrays:
    """Each (P, n); in percent if `ratio_scale` (P,) says which indexes allow it."""
    zone, posterior = fit.zone, fit.posterior
    scale = zone.scale / fit.fields["sd"][:, None]
    if ratio_scale is not None:
        scale = 100 * scale / base_of_percent(zone, ratio_scale)
    weights = np.zeros(posterior.curve_mean.shape)
    weights[..., zone.n_splines + place] = 1
    (mean, sd), draws = posterior.trend_moments(weights), posterior.trend_draws(weights)
    increase = np.where(zone.present, np.mean(draws > 0, axis=0), np.nan)
    found = mean * scale, sd * scale, mean / sd, *central(draws, fit.mass) * scale, increase
    return {name: each.T for name, each in zip(_STATISTICS, found, strict=True)}


def effect(contents: Contents, name: str | None, percent: bool) -> xr.Dataset:
    """The statistics of one control's effect, over (index, *grid)."""
    layout, names = contents.layout, [each.name for each in contents.controls]
    if not names:
        raise ValueError("This fit has no controls. Fit with controls=, or see fit.summary().")
    if name is None and len(names) > 1:
        raise ValueError(f"Name the control whose effect to give: {', '.join(names)}.")
    if contents.covariate and name == contents.covariate.name and name not in names:
        raise ValueError(f"{name!r} is the covariate. Its effect is the trend of fit.summary().")
    place = 0 if name is None else names.index(pick([name], names, "control")[0])
    control = contents.controls[place]
    units = [
        rate_units(percent_units(each, "mean") if percent else each, control.units)
        for each in layout.units
    ]
    sds = [mean_and_sd([control], layout, member)[1] for member in range(layout.n_members)]
    variables = Result(
        partial(_effects, place=place, ratio_scale=ratio_scales(contents) if percent else None),
        joins.on_grid(contents),
        {
            key: contents.output(text, units if "effect" in key else "1")
            for key, text in _STATISTICS.items()
        },
        fields={"sd": np.tile(sds, layout.lat.size)},
    ).of(contents)
    result = contents.dataset(variables, f"Effect of one {control.unit}", units)
    result.attrs.pop("controls")  # where they stand changes no effect
    return with_convergence(result, contents).assign_attrs(
        control=control.name, caution=ASSOCIATION
    )
