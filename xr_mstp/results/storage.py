"""Saving and loading fits, as netCDF or zarr."""

import os
import shutil
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.results.formats import FORMAT_VERSION, from_tree, to_tree
from xr_mstp.results.record import Record

_NETCDF_ENDINGS = (".nc", ".nc4", ".netcdf")
_ZARR_MARKERS = ("zarr.json", ".zgroup")


def check_target(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that a fit cannot, or should not, be saved to."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in (*_NETCDF_ENDINGS, ".zarr"):
        raise ValueError(
            f"Cannot tell the format from the name {path.name!r}. End it in .nc or .zarr."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save into. Create it.")
    if path.is_dir():
        store = any((path / name).exists() for name in _ZARR_MARKERS) or not any(path.iterdir())
        if not (store and path.suffix.lower() == ".zarr"):
            raise FileExistsError(
                f"{str(path)!r} is a folder that saving would destroy. Choose another name."
            )
    return path


def save(record: Record, path: Path) -> None:
    """Write a computed fit beside `path`, and only then move it into place."""
    tree, target = to_tree(record), path.resolve()
    tree.attrs["checksum"] = _checksum(tree)
    from_tree(tree)  # what could not be read back must not replace an old fit
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    new, old = scratch / "new", scratch / "old"
    try:
        if path.suffix.lower() == ".zarr":
            tree.to_zarr(new, consolidated=False)
            if target.exists():  # a folder cannot be replaced in one step
                target.rename(old)
        else:
            tree.to_netcdf(new, engine="netcdf4")
        os.replace(new, target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)


def load(path: str | os.PathLike[str]) -> Record:
    """Read a whole fit into memory."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(
            f"There is no file {str(path)!r}. Give the path that fit.save wrote."
        )
    remedy = "Give a file that fit.save wrote; open index files with open_indexes."
    options: dict[str, Any] = {"engine": "netcdf4"}
    if path.is_dir():
        options = {"engine": "zarr", "consolidated": False}
    try:
        tree = xr.open_datatree(path, decode_times=False, decode_timedelta=False, **options)
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(
            f"{str(path)!r} is not a whole netCDF file or zarr store ({error}). {remedy}"
        ) from error
    with tree:
        if "xr_mstp_format" not in tree.attrs:
            raise ValueError(f"{str(path)!r} is not a saved fit. {remedy}")
        if (found := int(tree.attrs["xr_mstp_format"])) > FORMAT_VERSION:
            raise ValueError(
                f"{str(path)!r} has format {found}, from xr_mstp "
                f"{tree.attrs.get('xr_mstp_version', 'of a later date')}, and this release reads "
                f"formats up to {FORMAT_VERSION}. Upgrade xr_mstp."
            )
        try:
            if _checksum(tree.load()) != tree.attrs["checksum"]:
                raise ValueError("its checksum is wrong")
            return from_tree(tree)
        except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
            raise ValueError(
                f"The saved fit {str(path)!r} is damaged ({error!r}). Copy it again, or fit again."
            ) from error


def _checksum(tree: xr.DataTree) -> str:
    """CRC-32 of every array, since zarr reads a lost chunk as fill without a word."""
    total = 0
    for group in sorted(tree.children):
        for name in sorted(map(str, tree[group].variables)):
            values = tree[group].variables[name].values
            little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
            total = zlib.crc32(little_endian.data, total)
    return f"{total:08x}"
