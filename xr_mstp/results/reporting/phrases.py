"""How the methods text spells lists, zones and numbers."""

from collections.abc import Iterable, Sequence
from typing import Any

from xr_mstp.results.core.contents import ZoneFit

_MOST_NAMED = 9  # zones

Fitted = Sequence[ZoneFit]  # each with its member in its label, if there are several


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def named(zones: Sequence[ZoneFit | str]) -> str:
    """Join the likes of "zone S" and "zone W" into "zones S and W"."""
    names = [(z if isinstance(z, str) else z.label).removeprefix("zone ") for z in zones]
    return f"zone{'s' * (len(names) > 1)} {listed(names)}"


def some_of(some: Fitted, fitted: Fitted) -> str:
    """Name `some` of the `fitted` zones, or count them if they are many."""
    return named(some) if len(some) <= _MOST_NAMED else f"{len(some)} of {len(fitted)} zone fits"


def in_some(some: Fitted, fitted: Fitted) -> str:
    """As in " in zone S"; nothing if they are all."""
    return "" if len(some) == len(fitted) else f" in {some_of(some, fitted)}"


def counted(count: Any, noun: str) -> str:
    """As in "1 chain" or "2 chains"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """As in "2.5%"."""
    return f"{100 * share:.4g}%"


def span(values: Iterable[Any]) -> str:
    """As in "7" or "7 to 9"."""
    ordered = sorted(set(values))
    return f"{ordered[0]:,}" + (f" to {ordered[-1]:,}" if len(ordered) > 1 else "")
