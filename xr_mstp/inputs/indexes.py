"""Which variables are indexes, and what kind of quantity each is."""

import itertools
import math
import operator
import re
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.exceptions import notify
from xr_mstp.inputs.axes.grid import Grid
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.axes.years import TIME_NAME
from xr_mstp.inputs.units import is_percent
from xr_mstp.inputs.values.cleaning import ROUNDING
from xr_mstp.inputs.values.decoding import DIFFERENCE, Packing, unpack
from xr_mstp.inputs.values.measures import DAY, HEAT, LENGTH, NUMBER, TIME, measure
from xr_mstp.inputs.values.supplied import Target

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
    (SHARE, "fraction, proportion, prop, relative humidity, hurs, siconc"),
    (RANGE, "temperature range, dtr, etr, vdtr, maxdtr, dtrmax, dtrvar"),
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
# xarray and xclim hand a source's standard name on to its anomaly, range or share, so there the
# index's own names decide.
_NARROWER = {TEMPERATURE: (SIGNED, RANGE), AMOUNT: (SIGNED,), COUNT: (SHARE,)}
_MINIMUM_NAME = re.compile(r"(^|_)t[xng](n|_min)($|_|etccdi)", re.IGNORECASE)
_MINIMUM_LONG_NAME = re.compile(
    r"\b(lowest|coldest)\b|^((annual|yearly|seasonal) )?minimum (of|value|daily)", re.IGNORECASE
)


_TIME_METHOD = re.compile(r"\b(?:time|t|year): (?:\w+: )*(\w+)((?: (?:within|over) \w+)?)")
_SPREADS = ("standard_deviation", "range", "variance")
_PILE = 5  # so many zeros, and so many in a hundred values, are a count's floor


class Kind(NamedTuple):
    """What an index is taken for, the values that it can take, and what showed it."""

    quantity: str = UNKNOWN
    lower: float = -math.inf
    upper: float = math.inf
    source: str = ""
    minimum: bool = False  # whether its extremes are its low values
    counted: bool = False  # whether its name is that of a count, whatever its units are
    year_length: int = 0  # in days, if it is a day of the year

    @property
    def has_percent(self) -> bool:
        """Whether a change in percent can mean something."""
        return self.quantity not in (TEMPERATURE, RANGE, HEIGHT, DATE, SIGNED)

    def given(self, data: np.ndarray) -> "Kind":
        """The guess, less what some `data` of any shape refute."""
        if not (known := data[np.isfinite(data)]).size:
            return self
        least, most = known.min(), known.max()
        slack = ROUNDING * max(abs(least), abs(most))
        if least + slack < self.lower:  # anomalies, whose units say nothing of their bounds
            return self._replace(
                quantity=SIGNED, lower=-math.inf, upper=math.inf, source="negative values"
            )
        if np.isinf(self.lower) and self.quantity != DATE and least >= 0 and not (known % 1).any():
            piled = np.sum(known == 0) >= _PILE * max(1, known.size / 100)
            if piled or self.counted:
                return self._replace(quantity=EVENTS, lower=0.0, source="whole values")
        return self if most - slack <= self.upper else self._replace(upper=math.inf)

    def dated(self, year_length: int) -> "Kind":
        """The kind of a day of the year, if that is declared by a `year_length` other than 0."""
        return Kind(DATE, source="attributes", year_length=year_length) if year_length else self

    def beside(self, values: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Count days of the year (n,) past New Year where their series' `data` (T, n) do."""
        if not self.year_length:
            return values
        moved = values + self.year_length * np.array([0, 1, -1])[:, None]
        apart = np.fmax(np.fmin.reduce(data) - moved, moved - np.fmax.reduce(data)).clip(0)
        apart[1:][~(apart[1:] < self.year_length / 4)] = np.inf
        return np.choose(apart.argmin(axis=0), moved)


def kind_of(
    name: str,
    units: str,
    standard_name: str = "",
    long_name: str = "",
    cell_methods: str = "",
    units_metadata: str = "",
) -> Kind:
    """Judge by the standard name, then by the name and the long name, and last by the units."""
    known, units = known_in(name), units.strip()
    by_units = _QUANTITIES[_measure(units)]
    usual = _QUANTITIES[_measure(units_of_known(known))][:1] if known else ()
    methods = _TIME_METHOD.findall(cell_methods)
    method, over = methods[-1] if methods else ("", "")
    own = _named(f"{name} {known}")
    sources = {
        "cell methods": (RANGE, AMOUNT) if method in _SPREADS else (),
        "standard name": _named(standard_name),
        "name": (*own, *usual),
        "long name": _named(long_name),
        "units": by_units[:1],
    }
    possible = [
        (quantity, source)
        for source, quantities in sources.items()
        for quantity in quantities
        if quantity != UNKNOWN and (not units or quantity in (*by_units, SIGNED))
    ]
    quantity, source = first = possible[0] if possible else (UNKNOWN, "")
    narrower = (each for each in possible if each[0] in _NARROWER.get(first[0], ()))
    quantity, source = next((n for n in narrower if n[0] != SIGNED or n[1] == "name"), first)
    if quantity == TEMPERATURE and units_metadata == DIFFERENCE:
        quantity, source = SIGNED, "attributes"
    # A bare "time: minimum" is often that of daily minima, handed on to whatever was made of them.
    handed_on = len(methods) > 1 or "min" in f"{name} {long_name}".lower() or _days_in(units)
    return Kind(
        quantity,
        *_bounds(quantity, units),
        source,
        minimum=is_minimum(name, long_name)
        or (method == "minimum" and bool(over or not handed_on)),
        counted=bool({COUNT, EVENTS, SPELL} & {*own[:1], *usual}),
    )


def kinds_of(layout: Layout) -> list[Kind]:
    """The kind of quantity that each index is taken for, before its data are seen."""
    about = layout.indexes, layout.units, layout.standard_names, layout.long_names
    methods = layout.cell_methods or [""] * len(layout.indexes)
    kinds = map(kind_of, *about, methods, layout.units_metadata)
    return [kind.dated(days) for kind, days in itertools.zip_longest(kinds, layout.year_lengths)]


def targets_of(layout: Layout) -> list[Target]:
    """For each index, what a level of it is read as."""
    return [
        Target(units, kind.quantity in (RANGE, SIGNED), bounds=kind[1:3])
        for units, kind in zip(layout.units, kinds_of(layout), strict=True)
    ]


def is_minimum(name: str, long_name: str) -> bool:
    """Whether its names show an index to be a yearly minimum."""
    return bool(_MINIMUM_NAME.search(name) or _MINIMUM_LONG_NAME.search(long_name.strip()))


def _named(text: str) -> tuple[str, ...]:
    words = f" {' '.join(re.findall('[a-z0-9]+', text.lower()))} "
    words = re.sub(" (doy|day of (the )?year) (thresh|percentile)", " ", words)
    return tuple(
        quantity
        for quantity, phrases in _PHRASES
        if any(f" {phrase} " in words for phrase in phrases.split(", "))
    )


def _measure(units: str) -> str:
    """The key of `_QUANTITIES` for some units."""
    if is_percent(units):
        return "percent"
    if (found := measure(units)) is None:
        return "other"
    if _days_in(units):
        return "time"
    if found.powers == LENGTH:
        return "depth" if found.scale < 0.1 else "length"
    if found.powers == NUMBER:  # such as ppb, or g kg-1
        return "number" if units == "1" else "amount" if found.scale <= 1e-3 else "other"
    mass, length, time, heat, rest = found.powers
    if heat:
        return {HEAT: "temperature", (0, 0, 1, 1, 0): "amount"}.get(found.powers, "other")  # type: ignore[arg-type]
    # A mass, an area, a volume or a rate of one has a true zero. Pressures and energies may not.
    return "amount" if (mass > 0 or length > 0) and time in (0, -1) and not rest else "other"


def _days_in(units: str) -> float:
    """The length in days of a unit of time, which may be for each year; 0 for other units."""
    found = measure(re.sub(r"( per |/)(year|yr|a)$| (year|yr|a)-1$", "", units))
    return found.scale / DAY if found and found.powers == TIME else 0.0


def _bounds(quantity: str, units: str) -> tuple[float, float]:
    if quantity == COUNT:  # but a spell can run on from the year before
        days = _days_in(units) or 1
        return 0.0, round(366 / days, 0 if days > 28 else 6)
    if quantity == SHARE:
        return 0.0, 1.0 if units == "1" else 100.0
    return 0.0 if quantity in (AMOUNT, EVENTS, SPELL, RANGE) else -math.inf, math.inf


REFERENCE_ATTRS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")

_SIDE_NAME = re.compile(
    r"day_of_.*|.*_(bnds|bounds|flags?|qc)|(.*_|land|ls|sea)?mask|crs"
    r"|(n|num|number_of)_?(obs|observations|stations|stns|gauges|missing)(_.*)?"
    # CDO writes a count of spells beside each index of their length.
    r"|number_of_\w+_periods_with_.*|(heat|cold)_waves_per_time_period"
    r"|\w+_spell_periods_per_time_period",
    re.IGNORECASE,
)
_SIDE_STANDARD_NAME = re.compile(r"(.* )?(number_of_observations|\w+_flag)|.* standard_error")
_BAD_FLAG = re.compile(
    "bad|suspect|fail|invalid|missing|incomplete|erroneous|reject|doubt|question|out_?(side|of)",
    re.IGNORECASE,
)
_GOOD_FLAG = re.compile("^(no|not|none)_|pass|good", re.IGNORECASE)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def find_indexes(
    ds: xr.Dataset, grid: Grid, time_dim: str, wanted: str | Sequence[str] | None = None
) -> list[str]:
    """Name the index variables: those `wanted`, or all that vary over time and the grid."""
    dims = (time_dim, *(dim for dim, size in grid.sizes.items() if size > 1))
    usable = [
        str(name)
        for name, variable in ds.data_vars.variables.items()
        if set(dims) <= set(variable.dims) and variable.dtype.kind in "iufm"
        if name not in (grid.lat_name, grid.lon_name)
    ]
    for name in ds.data_vars:
        if not isinstance(name, str) and str(name) in map(str, wanted or usable):
            raise ValueError(
                f"The name of the variable {name!r} is not a string, as an index's must be. "
                "Rename them with ds.rename({name: str(name) for name in ds})."
            )
    if wanted is not None and usable:
        return pick(wanted, usable, f"index over {dims} named")
    beside = _side_variables(ds) | {grid.lat_name, grid.lon_name}
    annual = any(name.lower() == "ann" for name in usable)
    names = [n for n in usable if n not in beside and not (annual and n.lower() in MONTHS)]
    if len(ds.data_vars) == 1:  # there is nothing that it could lie beside
        names = usable
    if not names:
        found = {name: variable.dims for name, variable in ds.data_vars.variables.items()}
        for name, variable in ds.data_vars.variables.items():
            if set(dims) <= set(variable.dims) and variable.dtype.kind in "OSUT":
                raise ValueError(_as_text(name))
            if set(dims) <= set(variable.dims) and variable.dtype == bool:
                raise ValueError(
                    f"{name!r} holds True and False, and an index must be a quantity. Fit the "
                    "values that were compared, and give the threshold to fit.probability_change."
                )
            if "geometry" in variable.attrs:
                raise ValueError(
                    f"{name!r} belongs to CF geometries, whose nodes are no places of its values. "
                    "Drop those, and give each geometry one latitude and longitude, such as its "
                    "centroid's, with ds.assign_coords."
                )
        raise ValueError(
            f"No index was found: an index is a numeric variable over {dims}, and the variables "
            f"are {found}. Give one these dimensions, or if it has them, name it with indexes=."
        )
    for name, variable in ds.data_vars.variables.items():
        if name not in usable and name not in beside and _resembles_index(variable, dims):
            if set(dims) <= set(variable.dims):
                raise ValueError(_as_text(name))
            raise ValueError(
                f"{name!r} holds {variable.dtype} over {variable.dims}, unlike the indexes, "
                f"which are numbers over {dims}. Make it like them, drop it, or choose the "
                "others with indexes=."
            )
    return names


def _as_text(name: object) -> str:
    return (
        f"{name!r} holds text, and an index must be numbers. Read the table again with its marks "
        "for gaps and decimals, as in pandas.read_csv(path, na_values=['-', 'M'], decimal=','), "
        f"convert it with ds[{name!r}].astype(float), or choose others with indexes=."
    )


def warn_of_attributes(ds: xr.Dataset, names: Sequence[str], where: str = "") -> None:
    """Warn where CF's attributes say that an index's values are not sound yearly values."""
    for name in names:
        variable = ds.variables[name]
        if re.search(r"\bover years\b", methods := str(variable.attrs.get("cell_methods"))):
            notify(
                f"{where}{name!r} has the cell_methods {methods!r}, which make each value one of "
                "several years. It is read as that of one year, so intervals and return periods "
                "would be wrong. Use yearly values, or if these are, delete the attribute."
            )
        for other in str((variable.encoding | variable.attrs).get("ancillary_variables")).split():
            if (flags := ds.variables.get(other)) is None or not set(flags.dims) <= {
                *variable.dims
            }:
                continue
            words = str(flags.attrs.get("flag_meanings", "")).split()
            masks, codes = (flags.attrs.get(key) for key in ("flag_masks", "flag_values"))
            codes = np.ravel(np.asarray(masks if codes is None else codes)).tolist()
            masks = [-1] * len(words) if masks is None else np.ravel(masks).tolist()
            if flags.dtype.kind not in "iuf" or not len(words) == len(codes) == len(masks):
                continue
            stored, bad = flags.fillna(0).astype(np.int64), {}
            for word, code, mask in zip(words, codes, masks, strict=True):
                if _BAD_FLAG.search(word) and not _GOOD_FLAG.search(word):
                    bad[word] = ((stored & int(mask)) == int(code)) & flags.notnull()
            if not bad:
                continue
            known = variable.copy(data=~np.isnan(unpack(variable.values, Packing.of(variable))))
            hit = reduce(operator.or_, bad.values()) & known
            if count := int(hit.sum()):
                seen = np.unique(stored.set_dims(hit.sizes).values[hit.values]).tolist()
                notify(
                    f"{where}{other!r} flags {count} values of {name!r} as {' or '.join(bad)}, and "
                    f"they are read as data. To leave them out, use ds[{name!r}] = "
                    f"ds[{name!r}].where(~ds[{other!r}].isin({seen})); to keep them without this "
                    f"warning, ds.drop_vars({other!r})."
                )


def _resembles_index(variable: xr.Variable, dims: tuple[str, ...]) -> bool:
    """Tell whether passing over a variable could lose an index on other axes."""
    timed = any(dim == dims[0] or TIME_NAME.fullmatch(str(dim)) for dim in variable.dims)
    large = sum(size > 2 for size in variable.shape) >= max(len(dims), 2)
    if not (timed and large):
        return False
    return variable.dtype.kind in "iufm" or (variable.dtype.kind in "OUT" and _is_numbers(variable))


def _is_numbers(variable: xr.Variable) -> bool:
    """Tell numbers that were read as text from a table's names and codes."""
    if variable.chunks is not None:
        return True
    distinct = {str(value) for value in variable.values.flat} - {"nan", "None"}
    numbers = sum(bool(re.fullmatch(r"\s*[-+]?\d*[.,]?\d+\s*", text)) for text in distinct)
    timed = [dim for dim in variable.dims if TIME_NAME.fullmatch(str(dim))]
    places = variable.size // variable.sizes[timed[0]] if timed else 0
    return 2 * numbers > len(distinct) and len(distinct) != places


def _side_variables(ds: xr.Dataset) -> set[str]:
    """Name the variables that only describe others: bounds, masks, flags and the like."""
    names = set()
    for name, variable in ds.variables.items():
        described = _SIDE_STANDARD_NAME.fullmatch(str(variable.attrs.get("standard_name")))
        if _SIDE_NAME.fullmatch(str(name)) or described or "flag_meanings" in variable.attrs:
            names.add(str(name))
        for key in REFERENCE_ATTRS:
            names.update(str(variable.attrs.get(key, variable.encoding.get(key, ""))).split())
    return names
