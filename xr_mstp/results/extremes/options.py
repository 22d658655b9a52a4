"""Reading the options that say how extremes are taken: tail, margins, bounds and the like."""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.arguments import check_choice, pick
from xr_mstp.exceptions import notify
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.indexes import kinds_of, targets_of
from xr_mstp.inputs.values.supplied import Target, read_supplied
from xr_mstp.results.core.contents import Contents
from xr_mstp.results.core.selection import read_levels
from xr_mstp.results.extremes.margins import Rule
from xr_mstp.running import graph

Rules = tuple[Rule, ...]


def _by_index(given: Any, names: tuple[str, ...]) -> list[Any]:
    """One value for all indexes, or a mapping for some, as a list with None for the rest."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    if given:
        pick(list(given), names, "index")
    return [given.get(name) for name in names]


def _read_bounds(given: Any, target: Target) -> dict[str, float]:
    given = read_supplied(given, "bounds", target)
    try:
        lower, upper = given
        lower, upper = (-np.inf if lower is None else lower), (np.inf if upper is None else upper)
        if float(lower) < float(upper):
            return {"lower": float(lower), "upper": float(upper)}
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"bounds must be (lower, upper) with None for an open end, or such pairs by index, as in "
        f"{{'GSL': (0, 365)}}; not {given!r}."
    )


def _read_response(given: Any) -> str | float:
    if given is None or (isinstance(given, str) and given in ("learned", "scale", "shift")):
        return given or "learned"
    if isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) <= 2:
        return float(given)
    raise ValueError(
        f"Unknown response {given!r}. Choose one of: learned, scale, shift; or give the power of "
        "the mean that the spread follows, from -2 to 2."
    )


def read_rules(
    contents: Contents,
    tail: Any,
    margins: str | None,
    bounds: Any,
    response: Any,
    estimate: str = "predictive",
) -> Rules:
    """Each index's rule. Its sign is 0 if no tail was asked for; `with_tails` settles that."""
    check_choice("estimate", estimate, ("predictive", "median", "0.2"))
    if margins is None:
        paper = contents.settings.preset.name == "paper" and not contents.network
        margins = "process" if paper else "pooled"
    if margins == "process" and contents.network:
        raise ValueError(
            "The process's own margins take each series' mean and SD as known, which they are not "
            "at a place without a gauge. Leave out margins."
        )
    if margins == "process":
        contents.refuse_process("margins")
    check_choice("value of margins", margins, ("pooled", "process"))
    if margins == "process" and (bounds is not None or response is not None):
        raise ValueError(
            "The process's own margins have no bounds and always shift. Pass margins='pooled', or "
            "leave out bounds and response."
        )
    names, rules = contents.layout.indexes, []
    options = (_by_index(each, names) for each in (tail, bounds, response))
    about = kinds_of(contents.layout), targets_of(contents.layout)
    for name, kind, target, side, ends, how in zip(names, *about, *options, strict=True):
        sign = 0
        if side is not None:
            check_choice("tail", side, ("upper", "lower"))
            sign = 1 if side == "upper" else -1
        if ends is not None:
            kind = kind._replace(**_read_bounds(ends, target))  # type: ignore[arg-type]
        pooled, stated = margins == "pooled", ends is not None
        rules.append(
            Rule(name, pooled, sign, kind, _read_response(how), stated, estimate, target.units)
        )
    return tuple(rules)


def with_tails(contents: Contents, rules: Rules, used: np.ndarray | None = None) -> Rules:
    """Take the upper tail where none was asked for, and warn if a `used` (P,) one is a minimum."""
    minima = [
        rule.name
        for place, rule in enumerate(rules)
        if not rule.sign and (used is None or used[place]) and rule.kind.minimum
    ]
    if minima:
        notify(
            f"{', '.join(minima)}: this is the upper tail of a yearly minimum, its mild side. For "
            f"the extremes pass tail='lower', or tail={dict.fromkeys(minima, 'lower')}; "
            "tail='upper' keeps this result."
        )
    return tuple(rule._replace(sign=rule.sign or 1) for rule in rules)


def lazy_levels(contents: Contents, levels: Any) -> tuple[Any, np.ndarray]:
    """As `read_levels`. For a lazy fit, levels that are backed by dask give a task."""
    layout = contents.layout
    by_name = levels if isinstance(levels, Mapping) and not isinstance(levels, xr.Dataset) else None
    given = [levels] if by_name is None else list(by_name.values())
    if not (contents.lazy and any(getattr(each, "chunks", None) for each in given)):
        return read_levels(layout, levels)
    read = partial(_levels_of, layout, list(by_name or ()))
    named = read(*map(_blank, given))[1]  # all but the values can be checked now
    return graph.apply(read, [graph.deferred(each) for each in given], name="levels")[0], named


def _levels_of(layout: Layout, names: list[str], *given: Any) -> tuple[np.ndarray, np.ndarray]:
    return read_levels(layout, dict(zip(names, given, strict=True)) if names else given[0])


def _blank(given: Any) -> Any:
    if not getattr(given, "chunks", None):
        return given
    given = given.drop_vars([name for name, each in given.coords.items() if each.chunks])
    if isinstance(given, xr.Dataset):
        return given.assign({name: _blank(each) for name, each in given.items()})
    return given.copy(data=np.full(given.shape, np.nan))


def describe(rules: Rules) -> dict[str, str]:
    """The attributes that record the rules."""
    about = {
        "margins": "pooled" if rules[0].pooled else "process",
        "estimate": rules[0].estimate,
        "tail": ", ".join(f"{r.name}: {'lower' if r.sign < 0 else 'upper'}" for r in rules),
    }
    if not rules[0].pooled:
        return about | {"comment": "These margins know no bounds, so levels can be impossible."}
    each = (f"{r.name} is {r.kind.quantity} ({r.kind.lower:g} to {r.kind.upper:g})" for r in rules)
    return about | {
        "response": ", ".join(f"{r.name}: {r.response}" for r in rules),
        "comment": f"The fit assumes that {'; '.join(each)}, unless a zone's data show otherwise.",
    }
