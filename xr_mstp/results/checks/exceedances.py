"""Whether return levels are passed as often as they should be, early and late in the record."""

import numpy as np

from xr_mstp.results.core.contents import Arrays, ZoneFit
from xr_mstp.results.core.findings import FLAG
from xr_mstp.results.extremes.margins import Rule, margin_of
from xr_mstp.results.extremes.options import Rules
from xr_mstp.stats.rows import count_of, mean_of
from xr_mstp.stats.zone_means import excess_chance

PERIOD = 10  # years. A third of a record passes longer ones too seldom to tell.
_NAMES = ("early_exceedance", "late_exceedance", "exceedance_p_value")


def exceedances(fit: ZoneFit, rules: Rules) -> Arrays:
    """Each index's (P,) two rates over the expected one, and the p-value of the higher."""
    found = np.full((len(_NAMES), len(rules)), np.nan)
    for index in np.flatnonzero(fit.zone.present.any(axis=0)).tolist():
        if (shares := _shares(fit, index, rules[index])).size >= PERIOD:
            third = shares.size // 3
            rates = np.array([shares[:third].mean(), shares[-third:].mean()])
            chances = np.minimum(2 * excess_chance(rates, third, shares, 1 / PERIOD), 1)
            found[:, index] = *np.where(chances < FLAG, PERIOD * rates, np.nan), chances.min()
    return dict(zip(_NAMES, found, strict=True))


def _shares(fit: ZoneFit, index: int, rule: Rule) -> np.ndarray:
    """The share of series that pass their level, in each year with data.

    Moving the data to one year gives the same answer as a level for every year, at less cost.
    """
    clock = fit.zone.clock[count_of(fit.zone.values[..., index]) > 0]
    margin, middle = margin_of(fit, index, rule), np.median(clock)
    ((level, _),) = margin.levels(1 / PERIOD, np.array([middle]))
    beyond = rule.sign * (margin.moved(middle) - level)
    passed = np.where(np.isnan(beyond), np.nan, beyond > 0)
    return mean_of(passed)[count_of(passed) > 0, 0]
