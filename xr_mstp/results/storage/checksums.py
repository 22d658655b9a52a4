"""The checksums of a saved fit: one of its arrays, and one of its names and attributes."""

import json
import zlib

import numpy as np
import xarray as xr

_REQUIRED_FROM_FORMAT = 2


def sign(tree: xr.DataTree) -> None:
    """Put both checksums among the attributes of `tree`."""
    tree.attrs["checksum"] = _of_arrays(tree)
    # Named, so that a tool may add its own at the top, as NCO adds a history.
    tree.attrs["checked_attributes"] = " ".join(sorted(map(str, tree.attrs)))
    tree.attrs["attribute_checksum"] = _of_attributes(tree)


def attributes_match(tree: xr.DataTree) -> bool:
    """Whether the groups, variables' names and attributes are as saved; no array is read."""
    if {"attribute_checksum", "checked_attributes"}.isdisjoint(tree.attrs):
        return int(tree.attrs["xr_mstp_format"]) < _REQUIRED_FROM_FORMAT
    return _of_attributes(tree) == tree.attrs.get("attribute_checksum")


def arrays_match(tree: xr.DataTree) -> bool:
    """Whether every array is as saved; zarr reads a lost chunk as fill without a word."""
    return _of_arrays(tree) == tree.attrs.get("checksum")


def _of_arrays(tree: xr.DataTree) -> str:
    total = 0
    for group in sorted(tree.children):
        for name in sorted(map(str, tree[group].variables)):
            values = tree[group].variables[name].values
            little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
            total = zlib.crc32(little_endian.data, total)
    return f"{total:08x}"


def _of_attributes(tree: xr.DataTree) -> str:
    checked = str(tree.attrs.get("checked_attributes")).split()
    groups = {}
    for node in tree.subtree:
        attrs = {name: node.attrs.get(name) for name in checked} if node is tree else node.attrs
        variables = {
            name: [variable.dims, variable.shape, variable.attrs]
            for name, variable in node.to_dataset(inherit=False).variables.items()
        }
        groups[node.path] = [attrs, variables]
    # netCDF gives back NumPy numbers and arrays for Python's numbers and lists.
    text = json.dumps(groups, sort_keys=True, default=lambda value: np.asarray(value).tolist())
    return f"{zlib.crc32(text.encode()):08x}"
