"""Return levels and their change at places without a gauge."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.inputs.indexes.units import percent_units
from xr_mstp.labelling import period_coordinate
from xr_mstp.results.core.contents import Arrays, Contents
from xr_mstp.results.core.intervals import central
from xr_mstp.results.core.periods import UNSTATED, Moments, Period
from xr_mstp.results.core.units import ratio_scales
from xr_mstp.results.extremes.levels import LEVEL_CHANGES, LEVELS
from xr_mstp.results.extremes.options import Rules, describe, read_rules, with_tails
from xr_mstp.results.interpolation import years
from xr_mstp.results.interpolation.network import Served, Work, evaluate
from xr_mstp.results.interpolation.places import Places
from xr_mstp.results.interpolation.surface import Local

_READINGS_PER_BATCH = 16


def pooled_rules(contents: Contents, tail: Any, margins: str | None, *others: Any) -> Rules:
    """As `read_rules`, with pooled margins under every preset."""
    if margins == "process":
        raise ValueError(
            "The process's own margins take each series' mean and SD as known, which they are not "
            "at a place without a gauge. Leave out margins."
        )
    return with_tails(contents, read_rules(contents, tail, margins or "pooled", *others))


def _changes(served: Served, when: Moments | Period) -> np.ndarray:
    """The weights (k, L) that give a curve's change since the network's usual year."""
    return years.regressors(served.fit, served.index, when) - served.between.surface.usual


def _levels(served: Served, periods: np.ndarray, when: Moments) -> Arrays:
    """Each (period, when, m)."""

    def work(local: Local) -> Arrays:
        found = [
            [(level, *central(draws, served.fit.mass)) for level, draws in readings]
            for readings in served.between.levels(local, 1 / periods)
        ]
        return dict(zip(LEVELS, np.moveaxis(np.array(found), 2, 0), strict=True))

    rows = _changes(served, when)
    batches = np.array_split(rows, -(-len(rows) // _READINGS_PER_BATCH))
    found = [served.gather(batch, work) for batch in batches]
    return {name: np.concatenate([each[name] for each in found], axis=1) for name in LEVELS}


def _level_changes(
    served: Served, periods: np.ndarray, when: Period, ratio_scale: np.ndarray | None
) -> Arrays:
    """Each (period, m); in percent if `ratio_scale` (P,) says which indexes allow it."""

    def change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        if ratio_scale is None:
            return after - before
        return 100 * (
            after / np.where(ratio_scale[served.index] & (before > 0), before, np.nan) - 1
        )

    def work(local: Local) -> Arrays:
        found = []
        for ends in served.between.levels(local, 1 / periods):
            level, draws = map(change, *ends)
            unknown = np.isnan(draws).any(axis=0)
            found.append([level, *np.where(unknown, np.nan, central(draws, served.fit.mass))])
        return dict(zip(LEVEL_CHANGES, np.swapaxes(found, 0, 1), strict=True))

    return served.gather(_changes(served, when), work)


def _with_years(served: Served, work: Work, when: Moments | Period) -> Arrays:
    fit = served.fit
    return {
        **work(served),
        **when.unstated(years.network(fit.zone), fit.settings.preset, served.index),
    }


def _dataset(
    contents: Contents,
    places: Places,
    rules: Rules,
    work: Work,
    when: Moments | Period,
    names: Mapping[str, str],
    about: tuple[str, Any],
    /,
    **sizes: int,
) -> xr.Dataset:
    """The variables `names`, with a title and units, and a coordinate for each year not given."""
    outputs = {name: contents.output(text, about[1], **sizes) for name, text in names.items()}
    outputs |= {name: contents.output(UNSTATED[name], "1") for name in when.open}
    found = evaluate(contents, places, rules, partial(_with_years, work=work, when=when), outputs)
    result = places.dataset(contents, {name: found[name] for name in names}, *about)
    unstated = {
        name: (found[name].dims, found[name].data, outputs[name].attrs) for name in when.open
    }
    return result.assign_coords(unstated).assign_attrs(describe(rules))


def return_level(
    contents: Contents, places: Places, period: ArrayLike, when: Moments, rules: Rules
) -> xr.Dataset:
    """Levels over (period, [year or at,] index, *places)."""
    periods, about = (
        period_coordinate(period),
        ("Interpolated return levels", contents.layout.units),
    )
    work = partial(_levels, periods=periods.values, when=when)
    result = _dataset(
        contents, places, rules, work, when, LEVELS, about, period=periods.size, when=when.size
    )
    return replace(when, last=years.last_year(contents, when)).label(
        result.assign_coords(period=periods)
    )


def level_change(
    contents: Contents, places: Places, period: ArrayLike, span: Period, percent: bool, rules: Rules
) -> xr.Dataset:
    """The change in levels over (period, index, *places)."""
    periods, ratio_scale = period_coordinate(period), ratio_scales(contents) if percent else None
    units = [percent_units(u, "level") if percent else u for u in contents.layout.units]
    work = partial(_level_changes, periods=periods.values, when=span, ratio_scale=ratio_scale)
    about = "Interpolated change in return levels", units
    result = _dataset(
        contents, places, rules, work, span, LEVEL_CHANGES, about, period=periods.size
    )
    text = span.text(years.for_wording(contents, span))
    return result.assign_coords(period=periods).assign_attrs(span=text)
