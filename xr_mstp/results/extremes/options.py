"""Reading the options that say how extremes are taken: tail, margins, bounds and response."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xr_mstp.arguments import check_choice, pick
from xr_mstp.inputs.indexes.kinds import is_minimum, kind_of
from xr_mstp.results.core import alerts
from xr_mstp.results.core.contents import Contents
from xr_mstp.results.extremes.margins import Rule

Rules = tuple[Rule, ...]


def _by_index(given: Any, names: tuple[str, ...]) -> list[Any]:
    """One value for all indexes, or a mapping for some, as a list with None for the rest."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    if given:
        pick(list(given), names, "index")
    return [given.get(name) for name in names]


def _read_bounds(given: Any) -> dict[str, float]:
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


def read_rules(
    contents: Contents, tail: Any, margins: str | None, bounds: Any, response: Any
) -> Rules:
    """Each index's rule. Its sign is 0 if no tail was asked for; `with_tails` settles that."""
    if margins is None:
        margins = "process" if contents.settings.preset.name == "paper" else "pooled"
    check_choice("value of margins", margins, ("pooled", "process"))
    if margins == "process" and (bounds is not None or response is not None):
        raise ValueError(
            "The process's own margins have no bounds and always shift. Pass margins='pooled', or "
            "leave out bounds and response."
        )
    names, rules = contents.layout.indexes, []
    options = (_by_index(each, names) for each in (tail, bounds, response))
    for name, units, side, ends, how in zip(names, contents.layout.units, *options, strict=True):
        kind, sign = kind_of(name, units), 0
        if side is not None:
            check_choice("tail", side, ("upper", "lower"))
            sign = 1 if side == "upper" else -1
        if ends is not None:
            kind = kind._replace(**_read_bounds(ends))  # type: ignore[arg-type]
        if how is not None:
            check_choice("response", how, ("scale", "shift"))
            kind = kind._replace(scales=how == "scale")
        rules.append(
            Rule(name, margins == "pooled", sign, kind, (ends is not None, how is not None))
        )
    return tuple(rules)


def with_tails(contents: Contents, rules: Rules, used: np.ndarray | None = None) -> Rules:
    """Take the upper tail where none was asked for, and warn if a `used` (P,) one is a minimum."""
    minima = [
        rule.name
        for place, (rule, long_name) in enumerate(
            zip(rules, contents.layout.long_names, strict=True)
        )
        if not rule.sign and (used is None or used[place]) and is_minimum(rule.name, long_name)
    ]
    if minima:
        alerts.tell(
            f"{', '.join(minima)}: this is the upper tail of a yearly minimum, its mild side. For "
            f"the extremes pass tail='lower', or tail={dict.fromkeys(minima, 'lower')}; "
            "tail='upper' keeps this result."
        )
    return tuple(rule._replace(sign=rule.sign or 1) for rule in rules)


def describe(rules: Rules) -> dict[str, str]:
    """The attributes that record the rules."""
    about = {
        "margins": "pooled" if rules[0].pooled else "process",
        "tail": ", ".join(f"{r.name}: {'lower' if r.sign < 0 else 'upper'}" for r in rules),
    }
    if not rules[0].pooled:
        return about | {"comment": "These margins know no bounds, so levels can be impossible."}
    each = (
        f"{name} {'scales' if scales else 'shifts'} within {lower:g} to {upper:g}"
        for name, _, _, (lower, upper, scales), _ in rules
    )
    return about | {"comment": f"Unless a zone's data refute it, {'; '.join(each)}."}
