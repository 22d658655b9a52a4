"""The parameters of each zone's pooled tail, and whether it fits."""

from functools import partial

import numpy as np
import xarray as xr

from xr_mstp.results.core.base import Results
from xr_mstp.results.core.contents import Arrays, ZoneFit, central, with_ends
from xr_mstp.results.core.result import Result, along_zones
from xr_mstp.results.extremes.margins import Margin
from xr_mstp.results.extremes.options import Rules, describe, read_rules, with_tails
from xr_mstp.stats.tails import as_gev, misfit
from xr_mstp.typing import Bounds, Choice, Response

_PARAMETERS = {
    "shape": "GEV shape of the zone's tail, above 0 if heavier than a Gumbel's",
    "scale": "GEV scale of the zone's tail, as a mean over its cells",
    "dispersion": "GEV scale over GEV location of the zone's tail",
    "power": "power of the mean that the spread follows",
}
_ENDS = ("", "_lower", "_upper")


class TailMethods(Results):
    """The part of `Fit` for the tails themselves."""

    def tail(
        self,
        *,
        tail: Choice = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
    ) -> xr.Dataset:
        """The parameters of the pooled tails that levels and events rest on, and a test of fit.

        The most extreme 30% of a zone's residuals follow the tail of a GEV. Its parameters are
        given for the mean climate of the record, as means over the zone's cells.

        Parameters
        ----------
        tail, bounds, response, interval
            As for `return_level`.

        Returns
        -------
        Dataset
            Over (index, zone), each with an interval `…_lower` and `…_upper`: `shape`, which is
            positive for a heavy tail and negative for one with an end; `scale`, in the index's
            units; `dispersion`, the scale over the location, or NaN without a true zero; and
            `power`, which is 1 if the spread grows with the mean and 0 if it stays. Without a true
            zero, the power is the growth of the log spread for each SD that the mean moves. A small
            `p_value` says that the pooled residuals do not have such a tail.

        Examples
        --------
        >>> table = fit.tail().sel(zone="S")[["shape", "power", "p_value"]].to_pandas()
        """
        contents = self._holding(interval)
        rules = with_tails(contents, read_rules(contents, tail, "pooled", bounds, response))
        outputs = {
            key: contents.output(text, contents.layout.units if name == "scale" else "1")
            for name, what in _PARAMETERS.items()
            for key, text in with_ends(name, what).items()
        }
        outputs["p_value"] = contents.output("p-value of the tail's fit to the residuals", "1")
        found = Result(partial(_tails, rules=rules), along_zones(contents), outputs).of(contents)
        result = contents.dataset(found, "Pooled tails", contents.layout.units)
        return result.assign_attrs(describe(rules))


def _tails(fit: ZoneFit, rules: Rules) -> Arrays:
    """Each (P,)."""
    names = [name + end for name in _PARAMETERS for end in _ENDS]
    out = np.full((len(names) + 1, len(rules)), np.nan)
    for index in np.flatnonzero(fit.zone.present.any(axis=0)).tolist():
        estimate, sign = Margin(fit, index, rules[index]).inner.estimate, rules[index].sign
        beyond = estimate.residuals if sign > 0 else estimate.residuals.mirrored()
        location, scale, shape = as_gev(beyond.tails)
        location = estimate.base + sign * (beyond.centres + beyond.spreads * location)
        scale, size = beyond.spreads * scale, location - estimate.kind.lower
        dispersion = scale.mean(axis=1) / size.mean(axis=1)
        dispersion[~(dispersion > 0)] = np.nan
        draws = np.array(
            [shape.mean(axis=1), scale.mean(axis=1), dispersion, estimate.powers[:, 0]]
        ).T
        found = np.array([np.median(draws, axis=0), *central(draws, fit.mass)])
        residuals, weights = estimate.sample
        p_value = misfit(sign * residuals / beyond.spreads.mean(axis=0), weights)
        out[:, index] = *(found + 0 * found[0]).T.ravel(), p_value
    return dict(zip([*names, "p_value"], out, strict=True))
