"""Public methods that explain a call whose arguments are in the wrong places."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

from xr_mstp.notices import notify

_YEARS = range(1800, 2301)  # whole numbers that are likelier years than anything else
_TAKE_YEARS = ("start", "end", "year")
_ON_RESULTS = {"index": "index", "indexes": "index", "zone": "zone", "zones": "zone"}


class Explained:
    """The public methods of a subclass say what they take, if they are given something else."""

    def __init_subclass__(cls) -> None:
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, _explained(method))


def _explained(method: Callable[..., Any]) -> Callable[..., Any]:
    name, (_, *parameters) = method.__name__, inspect.signature(method).parameters.values()
    placed = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    named = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    known, open_ended = placed + named, len(placed + named) < len(parameters)

    @functools.wraps(method)
    def call(self: Any, /, *values: Any, **options: Any) -> Any:
        read = dict(zip(placed, values, strict=False))
        if len(values) > len(placed):
            first = f"only {' and '.join(placed)}" if placed else "nothing"
            rest = f" Give the others by name: {', '.join(named)}." * bool(named)
            raise TypeError(
                f"{name}() takes {first} by position, and this call gives {len(values)}.{rest} "
                f"{_about_years(values, read, known)}".strip()
            )
        if unknown := [each for each in options if each not in known and not open_ended]:
            raise TypeError(_no_such(name, unknown[0], known))
        try:
            result = method(self, *values, **options)
        except (TypeError, ValueError) as error:
            if remedy := _about_years(values, read, known):
                error.add_note(f"The call was read as {_spelt(name, read)}. {remedy}")
            raise
        if _is_year(period := read.get("period")):
            notify(
                f"The call was read as {_spelt(name, read)}, which is for the {period}-year event. "
                f"{_about_years(values, read, known)} For that event, write period={period}."
            )
        return result

    return call


def _is_year(value: Any) -> bool:
    return isinstance(value, Integral) and int(value) in _YEARS


def _spelt(name: str, read: Mapping[str, Any]) -> str:
    each = (f"{k}={v!r}" if isinstance(v, str | int) else f"{k}=..." for k, v in read.items())
    return f"{name}({', '.join(each)})"


def _about_years(values: Sequence[Any], read: Mapping[str, Any], known: Sequence[str]) -> str:
    """Say where the years among the `values` belong, if some were taken for something else."""
    years = [each for each in values if _is_year(each)]
    if len(years) == sum(_is_year(read.get(name)) for name in _TAKE_YEARS):
        return ""
    if "start" in known:
        ends = zip(("start", "end"), years, strict=False)
        return f"For years, write {', '.join(f'{end}={year}' for end, year in ends)}."
    if "year" in known and not _is_year(read.get("year")):
        return f"For a year, write year={years[0]}."
    return ""


def _no_such(name: str, option: str, known: Sequence[str]) -> str:
    text = f"{name}() has no argument {option!r}. It takes {', '.join(known) or 'none'}."
    if (dim := _ON_RESULTS.get(option)) and not any(_ON_RESULTS.get(k) == dim for k in known):
        text += f" A result with the dimension {dim!r} is narrowed by .sel({dim}=...)."
    return text
