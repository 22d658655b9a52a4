"""The kind of quantity that an index is, which gives its bounds and says if it has a true zero."""

import math
import re
from typing import NamedTuple

from xr_mstp.inputs.indexes.catalogue import known_in, units_of_known
from xr_mstp.inputs.indexes.units import is_percent

AMOUNT, COUNT, SPELL, SHARE = "an amount", "a count of days", "the length of a spell", "a share"
TEMPERATURE, RANGE, HEIGHT = "a temperature", "a temperature range", "a height above a datum"
DATE, SIGNED, UNKNOWN = "a date", "a quantity of either sign", "a quantity of unknown kind"
EVENTS = "a count of events"

# The phrases that name each quantity. The first match counts.
_PHRASES = (
    (SIGNED, "anomaly, anomalies, anom, tendency, change in, balance, eastward, northward"),
    (DATE, "day of year, day of the year, dayofyear, doy, date"),
    (SPELL, "spell, spells, consecutive, cdd, cwd"),
    (AMOUNT, "integral of air temperature, degree days, speed, gust"),
    (AMOUNT, "wave height, surface wave, significant height, swh, hs"),
    (COUNT, "days"),
    (EVENTS, "number of, count"),
    (SHARE, "fraction, relative humidity, hurs, siconc"),
    (RANGE, "temperature range, dtr, etr"),
    (TEMPERATURE, "temperature, temp, tas, tasmax, tasmin, tmax, tmin, tmean, tavg, t2m, sst"),
    (TEMPERATURE, "tx, tn, tg"),
    (HEIGHT, "sea level, sealevel, water level, lake level, river level, water table, stage"),
    (HEIGHT, "tide, surge, datum, surface height, altitude, elevation, zos, ssh"),
    (HEIGHT, "snow line, snow level"),
    (AMOUNT, "precipitation, precip, prcp, pr, tp, rain, rainfall, snow, snowfall, swe, snd"),
    (AMOUNT, "runoff, evaporation, discharge, flow, streamflow, amount, thickness, depth"),
    (HEIGHT, "height, level"),
)
# What units can measure. The first quantity of each is assumed where names say nothing. Names must
# agree with the units, because xarray hands a temperature's attributes on to a count of hot days.
_QUANTITIES = {
    "time": (COUNT, SPELL, DATE),
    "percent": (SHARE,),
    "temperature": (TEMPERATURE, RANGE),
    "depth": (AMOUNT, HEIGHT),
    "length": (HEIGHT, AMOUNT),
    "amount": (AMOUNT,),
    "number": (UNKNOWN, COUNT, EVENTS, SPELL, SHARE, DATE),
    "other": (UNKNOWN, AMOUNT, EVENTS, DATE),
}
_FIRST_WORDS = {
    "depth": "mm cm in inch inche millimeter millimetre centimeter centimetre",
    "length": "m km ft feet foot meter metre",
    "amount": "kg g mg ug t tonne l litre liter ml gal mgal mgd cubic cfs cumec acre ha hectare "
    "kt kts kn knot mph ppm ppb",
}
_IN_A_DAY = {"month": 12 / 366, "week": 1 / 7, "d": 1, "day": 1, "h": 24, "hr": 24, "hour": 24}
_IN_A_DAY |= {"min": 1440, "minute": 1440, "s": 86400, "second": 86400}
_DEGREES = re.compile(
    r"k|kelvin|℃|℉|(deg(ree)?s?\.?[ _]?|[°º] ?)?(c|f|k|celsius|fahrenheit)", re.IGNORECASE
)
_DEGREE_DAYS = re.compile(rf"({_DEGREES.pattern}|deg(ree)?s?)[ _.*-](d|days?)", re.IGNORECASE)
_MULTIPLIER = re.compile(r"^(\d[\d.e^*+-]*|thousand|million) +", re.IGNORECASE)
_MINIMUM_NAME = re.compile(r"(^|_)t[xng](n|_min)($|_|etccdi)", re.IGNORECASE)
_MINIMUM_LONG_NAME = re.compile(
    r"\b(lowest|coldest)\b|^((annual|yearly|seasonal) )?minimum (of|value|daily)", re.IGNORECASE
)


class Kind(NamedTuple):
    """What an index is taken for, the values that it can take, and what showed it."""

    quantity: str = UNKNOWN
    lower: float = -math.inf
    upper: float = math.inf
    source: str = ""

    @property
    def has_percent(self) -> bool:
        """Whether a change in percent can mean something."""
        return self.quantity not in (TEMPERATURE, RANGE, HEIGHT, DATE, SIGNED)


def kind_of(name: str, units: str, standard_name: str = "", long_name: str = "") -> Kind:
    """Judge by the standard name, then by the name and the long name, and last by the units."""
    known, units = known_in(name), units.strip()
    by_units = _QUANTITIES[_measure(units)]
    usual = _QUANTITIES[_measure(units_of_known(known))][:1] if known else ()
    for source, quantities in (
        ("standard name", _named(standard_name)),
        ("name", (*_named(f"{name} {known}"), *usual)),
        ("long name", _named(long_name)),
        ("units", by_units[:1]),
    ):
        for quantity in quantities:
            if quantity != UNKNOWN and (not units or quantity in (*by_units, SIGNED)):
                return Kind(quantity, *_bounds(quantity, units), source)
    return Kind()


def is_temperature(units: str) -> bool:
    """Whether these are units of temperature."""
    return bool(_DEGREES.fullmatch(units))


def is_minimum(name: str, long_name: str) -> bool:
    """Whether an index is known to be a yearly minimum, whose extremes are its low values."""
    return bool(_MINIMUM_NAME.search(name) or _MINIMUM_LONG_NAME.search(long_name.strip()))


def _named(text: str) -> tuple[str, ...]:
    words = f" {' '.join(re.findall('[a-z0-9]+', text.lower()))} "
    return tuple(
        quantity
        for quantity, phrases in _PHRASES
        if any(f" {phrase} " in words for phrase in phrases.split(", "))
    )


def _first_word(units: str) -> str:
    word = re.split("[^a-z]", units.lower().replace("μ", "u").replace("µ", "u"))[0]
    return word.removesuffix("s") if len(word) > 3 else word


def _measure(units: str) -> str:
    """The key of `_QUANTITIES` for some units."""
    if is_percent(units):
        return "percent"
    if (first := _first_word(units)) in _IN_A_DAY and not units.startswith(f"{first}-"):
        return "time"
    # Only the two above have an upper bound, which a multiplier as in "1e6 km2" would change.
    units = _MULTIPLIER.sub("", units)
    if is_temperature(units):
        return "temperature"
    if _DEGREE_DAYS.fullmatch(units):
        return "amount"
    first = _first_word(units)
    for measure, words in _FIRST_WORDS.items():
        if first in words.split():  # an area, a volume or a rate has a true zero
            return "amount" if re.search(r"^[a-z]+[\d²³^*]|/|-\d|⁻| per ", units) else measure
    return "number" if units == "1" else "other"


def _bounds(quantity: str, units: str) -> tuple[float, float]:
    if quantity == COUNT:  # but a spell can run on from the year before
        return 0.0, 366.0 * _IN_A_DAY.get(_first_word(units), 1)
    if quantity == SHARE:
        return 0.0, 1.0 if units == "1" else 100.0
    return 0.0 if quantity in (AMOUNT, EVENTS, SPELL, RANGE) else -math.inf, math.inf
