"""What GHCNDEX and HadEX files leave unsaid: which index they hold, and in which units."""

import itertools
import re

# Name: units and long name, as GHCNDEX and HadEX2 define them. Others define some differently.
_INDEXES = {
    "CDD": ("days", "Longest dry spell"),
    "CWD": ("days", "Longest wet spell"),
    "PRCPTOT": ("mm", "Total precipitation on wet days"),
    "R10mm": ("days", "Days with at least 10 mm of precipitation"),
    "R20mm": ("days", "Days with at least 20 mm of precipitation"),
    "R95p": ("mm", "Precipitation on very wet days"),
    "R99p": ("mm", "Precipitation on extremely wet days"),
    "R95pT": ("%", "Share of precipitation from very wet days"),
    "R99pT": ("%", "Share of precipitation from extremely wet days"),
    "R95pTOT": ("%", "Share of precipitation from very wet days"),
    "R99pTOT": ("%", "Share of precipitation from extremely wet days"),
    "Rx1day": ("mm", "Largest one-day precipitation"),
    "Rx5day": ("mm", "Largest five-day precipitation"),
    "SDII": ("mm day-1", "Mean precipitation on wet days"),
    "TXx": ("degC", "Highest daily maximum temperature"),
    "TXn": ("degC", "Lowest daily maximum temperature"),
    "TNx": ("degC", "Highest daily minimum temperature"),
    "TNn": ("degC", "Lowest daily minimum temperature"),
    "DTR": ("K", "Mean daily temperature range"),
    "ETR": ("K", "Extreme temperature range"),
    "TX10p": ("%", "Share of cool days"),
    "TX90p": ("%", "Share of warm days"),
    "TN10p": ("%", "Share of cool nights"),
    "TN90p": ("%", "Share of warm nights"),
    "FD": ("days", "Frost days"),
    "ID": ("days", "Ice days"),
    "SU": ("days", "Summer days"),
    "TR": ("days", "Tropical nights"),
    "GSL": ("days", "Growing season length"),
    "WSDI": ("days", "Warm spell duration"),
    "CSDI": ("days", "Cold spell duration"),
}
_SPELLING = {name.lower(): name for name in _INDEXES}
_GHCNDEX = "GHCNDEX (Donat et al. 2013), from the Climdex website, www.climdex.org"
_HADEX2 = "HadEX2 (Donat et al. 2013), from the Climdex website, www.climdex.org"
_CREDITS = {"ghcnd": _GHCNDEX, "ghcndex": _GHCNDEX, "h2": _HADEX2, "hadex2": _HADEX2}


def index_in(file_name: str) -> str:
    """Name the index of a file whose variable is only called ``Ann``."""
    words = words_in(file_name)
    for before, word in itertools.pairwise(words):
        if before.lower() in (*_CREDITS, "hadex3") and word[0].isalpha():
            return _SPELLING.get(word.lower(), word)
    return known_in(file_name) or _stem(file_name)


def known_in(name: str) -> str:
    """Give the one well-known index that a file's or a variable's name holds, or ""."""
    words = {word.lower().removesuffix("etccdi") for word in words_in(name)}
    known = {_SPELLING[word] for word in words & _SPELLING.keys()}
    return known.pop() if len(known) == 1 else ""


def units_of_known(index: str) -> str:
    """Give the usual units of a name from `known_in`, or ""."""
    return _INDEXES.get(index, ("",))[0]


def credit_for(file_name: str) -> str:
    """Give the credit that a GHCNDEX or HadEX2 file is due, and "" for any other."""
    return next((_CREDITS[word] for word in words_in(file_name.lower()) if word in _CREDITS), "")


def supplied_attrs(file_name: str, index: str) -> dict[str, str]:
    """Give the units and long name of a GHCNDEX or HadEX2 index, and nothing for any other."""
    if not credit_for(file_name) or index not in _INDEXES:
        return {}
    return dict(zip(("units", "long_name"), _INDEXES[index], strict=True))


def words_in(file_name: str) -> list[str]:
    """Split a file's name, without its endings, into words."""
    return re.findall(r"[A-Za-z0-9]+", _stem(file_name))


def _stem(file_name: str) -> str:
    return re.sub(r"(\.(nc4?|cdf|netcdf|zarr|gz))+$", "", file_name, flags=re.IGNORECASE)
