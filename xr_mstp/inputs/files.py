"""Open a set of index files as one Dataset on a shared grid and yearly time axis."""

import glob
import gzip
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xr_mstp.inputs import catalogue
from xr_mstp.inputs.cube import own_coordinates
from xr_mstp.inputs.grid import Grid, find_grid
from xr_mstp.inputs.integrity import check_whole
from xr_mstp.inputs.matching import conform
from xr_mstp.inputs.variables import PACKING_ATTRS, REFERENCE_ATTRS, Packing, find_indexes, unpack
from xr_mstp.inputs.years import dataset_years, find_time

EAGER_BYTES = 256 * 2**20  # a larger set of files stays on disk, behind dask

_ENDINGS = (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
_ZARR_MARKERS = ("zarr.json", ".zgroup")

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class _File:
    """One opened file; `indexes` maps each index's name to that of its variable."""

    path: Path
    ds: xr.Dataset
    time: str
    years: np.ndarray
    grid: Grid
    indexes: dict[str, str]

    @property
    def credit(self) -> str:
        """Whom to credit, if both the layout and the name are those of a Climdex product."""
        annual = any(name.lower() == "ann" for name in self.indexes.values())
        return catalogue.credit_for(self.path.name) if annual else ""


def open_indexes(
    paths: PathLike | Iterable[PathLike],
    *,
    lat: str | None = None,
    lon: str | None = None,
    time: str | None = None,
) -> xr.Dataset:
    """Open files of annual climate indexes as one Dataset.

    Parameters
    ----------
    paths : path or iterable of paths
        Each a folder, a glob pattern, a netCDF file (perhaps gzipped) or a zarr store.
    lat, lon, time : str, optional
        Names of the coordinates in the files, if they are not found unaided.

    Returns
    -------
    Dataset
        One variable for each index, with NaN gaps, on the first file's grid. ``time`` holds
        1 January of every year that any file has. Up to 256 MiB is read at once; more than
        that stays on disk, behind dask.
    """
    with ExitStack() as opened:
        files = [_read(path, opened, lat, lon, time) for path in _expand(paths)]
        _check_one_file_each(files)
        size = sum(file.ds[name].nbytes for file in files for name in file.indexes.values())
        ds = _combine(files, lazy=size > EAGER_BYTES)
        if size > EAGER_BYTES:
            ds.set_close(opened.pop_all().close)
    return ds


def _expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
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
                f"a folder that holds files ending in {', '.join(_ENDINGS)} or .nc.gz."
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


def _open(path: Path) -> xr.Dataset:
    """Open with times and gaps undecoded: xarray refuses or misses some of their forms."""
    if path.suffix.lower() == ".gz":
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


def _read(
    path: Path, opened: ExitStack, lat: str | None, lon: str | None, time: str | None
) -> _File:
    check_whole(path)
    try:
        ds = opened.enter_context(_open(path))
    except PermissionError:
        raise
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error) as error:
        raise ValueError(
            f"{path} is truncated, damaged, or not netCDF or zarr. Download or copy it again, "
            f"or leave it out. ({error})"
        ) from error
    try:
        time = find_time(ds, time)
        years = dataset_years(ds, time)
        time_dim = str(ds[time].dims[0])
        grid = find_grid(ds, lat, lon, time_dim)
        names = find_indexes(ds, grid, time_dim)
    except ValueError as error:
        raise ValueError(
            f"{path}: {error} To leave this file out, give a glob pattern or a list of files."
        ) from error
    indexes = {catalogue.index_in(path.name) if n.lower() == "ann" else n: n for n in names}
    return _File(path, ds, time, years, grid, indexes)


def _check_one_file_each(files: list[_File]) -> None:
    holders: dict[str, _File] = {}
    for file in files:
        for index in file.indexes:
            if (first := holders.setdefault(index.lower(), file)) is not file:
                raise ValueError(
                    f"Two files hold the index {index!r}: {first.path} and {file.path}. Give one "
                    "file for each index; join periods or members first, with xr.concat."
                )


def _combine(files: list[_File], lazy: bool) -> xr.Dataset:
    first = files[0]
    years = np.unique(np.concatenate([file.years for file in files]))
    coords = own_coordinates(first.ds, first.grid, first.time, ())
    coords = coords.drop_dims(first.ds[first.time].dims)
    arrays = [_index(file, index, first, years, lazy) for file in files for index in file.indexes]
    try:
        ds = xr.merge(arrays, join="exact", compat="no_conflicts", combine_attrs="override")
    except ValueError as error:
        raise ValueError(
            "The files differ along a dimension beyond time and the grid. Give them the same "
            f"members, or open them separately. ({error})"
        ) from error
    stamps = (years - 1970).astype("datetime64[Y]").astype("datetime64[s]")
    ds = ds.assign_coords(coords.coords)
    ds = ds.assign_coords(time=("time", stamps, {"standard_name": "time", "axis": "T"}))
    _mend_axis_attrs(ds, first.grid)
    ds.attrs = _shared_attrs(files)
    return ds


def _index(file: _File, index: str, first: _File, years: np.ndarray, lazy: bool) -> xr.DataArray:
    """Unpack one index and put it on the first file's grid and on all `years`."""
    name = file.indexes[index]
    time_dim = file.ds[file.time].dims[0]
    stored = file.ds[[name]]
    if lazy:
        chunks = dict.fromkeys(stored[name].dims, "auto")
        stored = stored.chunk(chunks, token=_fingerprint(file.path))
    variable = stored.variables[name]
    packing, dtype = Packing.of(variable), np.result_type(variable.dtype, np.float32)
    if (packing.scale, packing.offset) != (1, 0):
        dtype = np.dtype(np.float64)
    if lazy:
        data = variable.data.map_blocks(unpack, packing, dtype, meta=np.empty((), dtype))
    else:
        data = unpack(variable.values, packing, dtype)
    dropped = (*PACKING_ATTRS, *REFERENCE_ATTRS, "coordinates")
    attrs = catalogue.supplied_attrs(file.path.name, index) if index != name else {}
    attrs |= {key: value for key, value in variable.attrs.items() if key not in dropped}
    extra = [dim for dim in variable.dims if dim not in (time_dim, *file.grid.dims)]
    variable = xr.Variable(["time" if d == time_dim else d for d in variable.dims], data, attrs)
    variable = variable.squeeze([dim for dim in extra if variable.sizes[dim] == 1])
    variable = conform(variable, file.grid, first.grid, f"{file.path} and {first.path} are")
    members = {d: file.ds[d].variable for d in extra if d in variable.dims and d in file.ds.coords}
    array = xr.DataArray(variable, {"time": file.years, **members}, name=index)
    order = {
        dim: first.ds[dim].values
        for dim in members
        if dim in first.ds.coords and set(array[dim].values) == set(first.ds[dim].values.flat)
    }
    array = array.reindex({"time": years, **order}, copy=False)
    return array.transpose(..., "time", *first.grid.dims, missing_dims="ignore")


def _fingerprint(path: Path) -> str:
    """Identify a file's present contents, so that dask's names change when they do."""
    parts = sorted(path.rglob("*")) if path.is_dir() else [path]
    return f"{path.resolve()} {max(part.stat().st_mtime_ns for part in parts)} {len(parts)}"


def _mend_axis_attrs(ds: xr.Dataset, grid: Grid) -> None:
    """Mark latitude and longitude for other tools, undoing the swapped units of HadEX3."""
    for name, axis, units in (
        (grid.lat_name, "latitude", "degrees_north"),
        (grid.lon_name, "longitude", "degrees_east"),
    ):
        attrs = ds.variables[name].attrs
        attrs["standard_name"] = axis
        if not str(attrs.get("units", "")).lower().startswith("rad"):
            attrs["units"] = units


def _shared_attrs(files: list[_File]) -> dict[str, object]:
    """Keep the attributes on which all files agree, and every credit or synthetic mark."""
    each = [{"credit": file.credit, **file.ds.attrs} for file in files]
    attrs = {
        key: value
        for key, value in files[0].ds.attrs.items()
        if all(key in other and np.array_equal(other[key], value) for other in each)
    }
    for key in ("credit", "synthetic"):
        if texts := dict.fromkeys(str(own[key]) for own in each if str(own.get(key, ""))):
            attrs[key] = "; ".join(texts)
    return attrs
