"""Decide which index each variable of a set of files is."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from xr_mstp.inputs.indexes import catalogue

_PLACEHOLDER = re.compile(
    r"__xarray_dataarray_variable__|(band|layer|var|variable|data|values?|index|unknown|z)_?\d*",
    re.IGNORECASE,
)


class Held(NamedTuple):
    """A variable in a file."""

    path: Path
    variable: str
    attrs: Mapping[str, object]
    years: frozenset[int]


def name_indexes(held: Sequence[Held]) -> list[str]:
    """Name the index of each variable. Those that get one name are periods of one index."""
    names = [catalogue.index_in(h.path.name) if is_annual(h.variable) else h.variable for h in held]
    for positions in _by_name(names):
        if len(positions) > 1 and not catalogue.known_in(names[positions[0]]):
            own = _tell_apart([held[i] for i in positions]) or [names[i] for i in positions]
            for position, name in zip(positions, own, strict=True):
                names[position] = name
    for first, *others in _by_name(names):
        for position in others:
            names[position] = names[first]
    return names


def is_annual(variable: str) -> bool:
    """Whether a variable has the name that Climdex products give every index."""
    return variable.lower() == "ann"


def _by_name(names: Sequence[str]) -> list[list[int]]:
    groups = defaultdict(list)
    for position, name in enumerate(names):
        groups[name.lower()].append(position)
    return list(groups.values())


def _tell_apart(held: Sequence[Held]) -> list[str] | None:
    """Name variables of one name after their files, if these show them to be different indexes.

    Without such a sign they may be members or scenarios, which must not pass as indexes.
    """
    known = [catalogue.known_in(each.path.name) for each in held]
    if all(known):
        return known if len(set(known)) > 1 else None
    years = [year for each in held for year in each.years]
    if len(set(years)) == len(years) or len({each.variable for each in held}) > 1:
        return None
    described = {
        tuple(str(each.attrs.get(key)) for key in ("long_name", "standard_name", "cell_methods"))
        for each in held
    }
    if len(described) == 1 and not _PLACEHOLDER.fullmatch(held[0].variable):
        return None
    # The words that all files share, and their years, say nothing of the index.
    words = [
        [w for w in catalogue.words_in(each.path.name) if not re.fullmatch(r"\d{4}(\d\d){0,2}", w)]
        for each in held
    ]
    common = set(words[0]).intersection(*words)
    own = ["_".join(word for word in each if word not in common) for each in words]
    return [name or held[0].variable for name in own]
