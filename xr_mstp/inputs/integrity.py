"""Detect truncated classic netCDF files, whose missing part the library reads as zeros."""

import math
import warnings
from pathlib import Path


def check_whole(path: Path) -> None:
    """Raise ValueError if `path` is a classic netCDF file shorter than its header says.

    Other formats pass: their own libraries refuse a truncated file.
    """
    if not path.is_file():
        return
    with path.open("rb") as file:
        magic = file.read(4)
    if magic.startswith(b"CDF") and not (_fits(path) if magic[3:] == b"\x05" else _maps(path)):
        raise ValueError(
            f"{path} is truncated: it has {path.stat().st_size} bytes, fewer than its header "
            "describes. Download or copy it again."
        )


def _maps(path: Path) -> bool:
    """Map every variable into memory, which reads none of them but needs all their bytes."""
    from scipy.io import netcdf_file

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", RuntimeWarning)  # about the map of a half-opened file
        try:
            netcdf_file(file, mmap=True).close()
        except (ValueError, IndexError, TypeError, KeyError):
            return False
    return True


def _fits(path: Path) -> bool:
    """Compare sizes alone, for the 64-bit format that scipy does not read."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        needed = sum(math.prod(v.shape) * v.dtype.itemsize for v in file.variables.values())
    return path.stat().st_size > needed
