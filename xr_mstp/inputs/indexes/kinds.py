"""What an index's units or well-known name say of its extremes."""

import math
import re
from typing import NamedTuple

from xr_mstp.inputs.indexes.catalogue import known_in, units_of_known

TEMPERATURE = re.compile(
    r"k|kelvin|℃|℉|(deg(ree)?s?\.?[ _]?|[°º] ?)?(c|f|k|celsius|fahrenheit)", re.IGNORECASE
)
# A depth or a mass of water, or their rate.
_AMOUNT = re.compile(
    r"(mm|cm|m|in|inch(es)?|millimet(er|re)s?|kg[ .*]*(m(\^|\*\*)?-2|/ ?m(\^|\*\*)?2))([ ./*].*)?",
    re.IGNORECASE,
)
_DAYS, _PERCENT = re.compile(r"d|days?", re.IGNORECASE), re.compile(r"%|percent", re.IGNORECASE)
_MINIMUM_NAME = re.compile(r"(^|_)t[xng](n|_min)($|_|etccdi)", re.IGNORECASE)
_MINIMUM_LONG_NAME = re.compile(
    r"\b(lowest|coldest)\b|^((annual|yearly|seasonal) )?minimum (of|value|daily)", re.IGNORECASE
)
_SPELLS = re.compile(r"cdd|cwd|consecutive|spell", re.IGNORECASE)


class Kind(NamedTuple):
    """The values that an index can take, and how its distribution follows its mean."""

    lower: float = -math.inf
    upper: float = math.inf
    scales: bool = False


def kind_of(name: str, units: str) -> Kind:
    """Judge by the units, or where they say nothing by a well-known name."""
    known = known_in(name)
    for each in (units.strip(), units_of_known(known)):
        if _AMOUNT.fullmatch(each):
            return Kind(0.0, scales=True)
        if _DAYS.fullmatch(each):  # a spell can run on from the year before
            return Kind(0.0, math.inf if _SPELLS.search(name) else 366.0)
        if _PERCENT.fullmatch(each):
            return Kind(0.0, 100.0)
        if TEMPERATURE.fullmatch(each):
            return Kind(0.0) if known in ("DTR", "ETR") else Kind()
    return Kind()


def is_minimum(name: str, long_name: str) -> bool:
    """Whether an index is known to be a yearly minimum, whose extremes are its low values."""
    return bool(_MINIMUM_NAME.search(name) or _MINIMUM_LONG_NAME.search(long_name.strip()))
