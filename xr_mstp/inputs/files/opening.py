"""Find index files and open them undecoded, or say what else they are."""

import contextlib
import glob
import gzip
import os
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from xr_mstp.inputs.values.packing import PACKING_ATTRS, Packing, unpack
from xr_mstp.inputs.values.truncation import check_whole

_ENDINGS = (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
_ZARR_MARKERS = ("zarr.json", ".zgroup")
_FIT = "and call .mstp.fit() on that"
_OTHER_FORMATS = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): (
        "a GeoTIFF",
        "Open it with rioxarray.open_rasterio(path, masked=True).rename(band='year')"
        f".assign_coords(year=years), {_FIT}.",
    ),
    (b"GRIB",): ("a GRIB file", f"Open it with xr.open_dataset(path, engine='cfgrib'), {_FIT}."),
    (b"PK\3\4", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf"): ("an archive", "Unpack it first."),
    (b"\x0e\3\x13\1",): ("an HDF4 file", "Convert it to netCDF first."),
}
_TABLE = (
    "If it is a table of stations, use pandas.read_csv(path).set_index(['year', 'station'])"
    f".to_xarray(), {_FIT}. Otherwise leave it out."
)

PathLike = str | os.PathLike[str]


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """List the files and zarr stores that folders, glob patterns and paths stand for."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise ValueError("The list of paths is empty. Give a folder, a glob pattern or files.")
    found = []
    for entry in given:
        path = Path(entry).expanduser()
        matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))
        files = [file for match in _sorted(matches) for file in _files_in(match)]
        if not files:
            raise FileNotFoundError(
                f"No index files were found at {str(entry)!r}. Give a file, a glob pattern, or "
                f"a folder that holds files ending in {', '.join(_ENDINGS)} or .nc.gz. "
                "Open other formats with their own libraries, and call .mstp.fit() on the result."
            )
        found += files
    return list({file.resolve(): file for file in found}.values())


def _sorted(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: str(path).lower())


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir() or _is_zarr(path):
        return [path]
    return [
        file
        for file in _sorted(path.iterdir())
        if not file.name.startswith(".")
        if file.name.lower().removesuffix(".gz").endswith(_ENDINGS)
    ]


def _is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in _ZARR_MARKERS)


def open_file(path: Path) -> xr.Dataset:
    """Open with times and gaps undecoded: xarray refuses or misses some of their forms."""
    check_whole(path)
    try:
        return _open(path)
    except PermissionError:
        raise
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error) as error:
        raise ValueError(f"{path} is {_diagnose(path, error)}") from error


def _diagnose(path: Path, error: Exception) -> str:
    """Say what a file that did not open is, and what to do."""
    head = b""
    opener = gzip.open if _is_gzipped(path) else open
    with contextlib.suppress(OSError, EOFError, zlib.error), opener(path, "rb") as file:
        head = file.read(512)
    for marks, (kind, remedy) in _OTHER_FORMATS.items():
        if head.startswith(marks):
            return f"{kind}, not netCDF or zarr. {remedy}"
    if head[257:262] == b"ustar":
        return "an archive, not netCDF or zarr. Unpack it first."
    if re.search(rb"(?i)<(!doctype )?html", head):
        return "a web page, not netCDF or zarr. Log in if the site asks, and download it again."
    if b"\n" in head and not re.search(rb"[\0-\10\16-\37]", head):
        return f"text, not netCDF or zarr. {_TABLE}"
    if not path.is_dir() and len(head) >= 8 and not head.startswith((b"CDF", b"\x89HDF")):
        return f"not netCDF or zarr. Open it with a library for its format, {_FIT}."
    return f"truncated or damaged, or not netCDF or zarr. Download or copy it again. ({error})"


def _is_gzipped(path: Path) -> bool:
    """Go by the content, since browsers unpack a download and keep its name."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _open(path: Path) -> xr.Dataset:
    if _is_gzipped(path):
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, path.stem)
            with gzip.open(path) as source, plain.open("wb") as target:
                shutil.copyfileobj(source, target)
            check_whole(plain)
            with _open(plain) as ds:
                return ds.load()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        raw = xr.open_dataset(path, engine="zarr" if path.is_dir() else "netcdf4", decode_cf=False)
    # Coordinates may be packed too; of the data, only the indexes are unpacked, later.
    ds = xr.decode_cf(raw, mask_and_scale=False, decode_times=False, decode_timedelta=False)
    for name in ds.coords:
        variable, packing = ds.variables[name], Packing.of(ds.variables[name])
        packed = (packing.scale, packing.offset) != (1, 0)
        if packed or (variable.dtype.kind == "f" and packing.fills):
            dtype = np.float64 if packed else variable.dtype
            values = unpack(np.atleast_1d(variable.values), packing, dtype).reshape(variable.shape)
            attrs = {k: v for k, v in variable.attrs.items() if k not in PACKING_ATTRS}
            ds = ds.assign_coords({name: (variable.dims, values, attrs)})
    ds.set_close(raw.close)
    return ds
