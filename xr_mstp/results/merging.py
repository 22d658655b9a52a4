"""Putting results of several kinds into one Dataset, without their labels clashing."""

from collections.abc import Hashable, Mapping

import xarray as xr

# Coordinates that say what one result is in or is for, even where another's happen to agree.
_OWN = ("units", "year", "at", "series_year", "series_start_year", "series_end_year")
_OF_ALL = ("Conventions", "history", "credit", "synthetic")


def merge(**results: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Put several results into one Dataset, each under the name that you give it.

    `xarray.merge` cannot, since each result has its own coordinate ``units``, and several have
    variables called `lower` and `upper`.

    Parameters
    ----------
    **results : DataArray or Dataset
        A DataArray takes its name. A Dataset's variables get it in front, unless they begin with
        it: ``level=`` gives `level`, `level_lower` and `level_upper`.

    Returns
    -------
    Dataset
        A coordinate that is true of only one result gets its name too, as ``level_units`` and
        ``level_year`` do, and the attributes of a Dataset go to its variables. Indexes, periods and
        places that only some results have are NaN in the others. A second set of regions, or of
        unlabelled places, gets a dimension of its own, such as ``states_zone``.

    Examples
    --------
    >>> both = xr_mstp.merge(trend=fit.trend(), level=fit.return_level(100, 2010))
    >>> list(both.data_vars)
    ['trend', 'level', 'level_lower', 'level_upper']
    """
    if not results:
        raise TypeError("Give the results by name, as in merge(trend=fit.trend(), level=...).")
    given = {}
    for key, result in results.items():
        if not isinstance(result, xr.DataArray | xr.Dataset):
            raise TypeError(f"{key} must be a DataArray or a Dataset, not {type(result).__name__}.")
        if isinstance(result, xr.DataArray) and key in result.coords:
            raise ValueError(f"{key!r} is the name of a coordinate. Choose another.")
        given[key] = result.to_dataset(name=key) if isinstance(result, xr.DataArray) else result

    parts: list[xr.Dataset] = []
    for key, part in given.items():
        dims = [dim for dim in part.dims if _is_another_axis(dim, part, parts)]
        own = [name for name in part.coords if _is_own(name, part, given, parts, dims)]
        names = {n: n if f"{n}_".startswith(f"{key}_") else f"{key}_{n}" for n in part.data_vars}
        names |= {name: f"{key}_{name}" for name in (*dims, *own)}
        taken = {name for each in parts for name in (*each.variables, *each.dims)}
        taken |= {name for each in given.values() for name in each.dims}
        if len({*names.values()} - taken) < len(names):
            raise ValueError(
                f"Under the name {key!r}, two variables would be alike. Choose another."
            )
        parts.append(part := _relabelled(part, names))
        for variable in (part.variables[str(names[name])] for name in own):
            if "long_name" in variable.attrs:  # say of which result it is true
                text = f"{variable.attrs['long_name']} ({key})"
                variable.attrs = variable.attrs | {"long_name": text}

    merged = _joined(parts)
    for part in parts:  # else a file would list every result's units and years for each variable
        for name, array in part.data_vars.items():
            sides = (
                c for c in array.coords if c not in (*array.dims, array.attrs.get("grid_mapping"))
            )
            merged[name].encoding["coordinates"] = " ".join(map(str, sides)) or None
    for name in _OF_ALL:
        if lines := [each.attrs[name] for each in results.values() if name in each.attrs]:
            merged.attrs[name] = "\n".join(dict.fromkeys(map(str, lines)))
    return merged


def _is_another_axis(dim: Hashable, part: xr.Dataset, earlier: list[xr.Dataset]) -> bool:
    """Whether a dimension only shares its name with an earlier one. NE is Nebraska too."""
    if (first := next((each for each in earlier if dim in each.dims), None)) is None:
        return False
    if dim not in first.indexes or dim not in part.indexes:
        return first.sizes[dim] != part.sizes[dim]
    labels = [
        name for name in ("zone", "zone_name") if name in first.coords and name in part.coords
    ]
    return dim == "zone" and not all(first[n].variable.equals(part[n].variable) for n in labels)


def _is_own(
    name: Hashable,
    part: xr.Dataset,
    given: Mapping[str, xr.Dataset],
    earlier: list[xr.Dataset],
    own_dims: list[Hashable],
) -> bool:
    """Whether a coordinate of a `part` would clash with the others, or mislabel them."""
    if name in part.dims:
        return False
    coordinate = part[name].reset_coords(drop=True)
    if name in _OWN or {*own_dims} & {*coordinate.dims}:
        return True
    if any(name in each.dims for each in given.values()):
        return True
    others = [each[name].reset_coords(drop=True) for each in earlier if name in each.coords]
    if any(name == each.attrs.get("grid_mapping") for each in part.data_vars.values()):
        return not all(map(coordinate.identical, others))
    if not coordinate.dims:  # it would label every variable
        everywhere = (each.variables.get(name) for each in given.values())
        return not all(map(coordinate.variable.equals, everywhere))
    return not all(
        other.dims == coordinate.dims and xr.DataArray.equals(*xr.align(other, coordinate))
        for other in others
    )


def _relabelled(part: xr.Dataset, names: Mapping[Hashable, Hashable]) -> xr.Dataset:
    """A renamed copy, whose variables have its attributes and point to the new names."""
    about = {key: value for key, value in part.attrs.items() if key not in (*_OF_ALL, "title")}
    part = part.copy().rename(names).drop_attrs(deep=False)
    for array in part.data_vars.values():
        comments = [str(each["comment"]) for each in (array.attrs, about) if "comment" in each]
        array.attrs = about | array.attrs
        if comments:
            array.attrs["comment"] = " ".join(comments).replace("'units'", repr(names.get("units")))
        if (mapping := array.attrs.get("grid_mapping")) in names:
            array.attrs["grid_mapping"] = names[mapping]
    return part


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    """Merge on the union of the labels, in types that a file can hold."""
    merged = xr.merge(parts, compat="no_conflicts", join="outer", combine_attrs="override")
    for name, before in {k: v for part in parts for k, v in part.variables.items()}.items():
        after = merged.variables[name]
        if before.dtype.kind == "b" and after.dtype.kind == "O":
            merged[name] = after.astype(float)
        elif after.dtype.kind == "O" and name not in merged.indexes and after.shape != before.shape:
            merged[name] = after.fillna("")
    if "index" in merged.indexes:  # a union is sorted
        order = (label for part in parts for label in part.indexes.get("index", ()))
        merged = merged.sel(index=list(dict.fromkeys(order)))
    return merged
