"""Recognise one grid in another's order, names, precision or longitude convention."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_mstp.inputs.axes.grid import TOLERANCE, Grid, wrap

# For each dimension of the other grid: the target's dimension, and the positions to take.
Lookup = dict[Hashable, tuple[Hashable, np.ndarray]]


def conform(variable: xr.Variable, own: Grid, target: Grid, what: str) -> xr.Variable:
    """Reorder and rename a variable on the grid `own` so that it lies on `target`.

    Nothing is interpolated: if the grids are not the same places, the error starts with `what`.
    """
    both_axes = own.rectilinear and target.rectilinear
    lookup = _match_axes(own, target) if both_axes else _match_points(own, target)
    if lookup is None:
        raise ValueError(
            f"{what} on different grids: {own.describe()}, against {target.describe()}. "
            "Select or regrid so that both hold the same points."
        )
    moves = {
        dim: positions
        for dim, (_, positions) in lookup.items()
        if not np.array_equal(positions, np.arange(variable.sizes[dim]))
    }
    variable = variable.isel(moves).squeeze([dim for dim in own.dims if dim not in lookup])
    dims = [lookup[dim][0] if dim in lookup else dim for dim in variable.dims]
    return xr.Variable(dims, variable.data, variable.attrs)


def _match_axes(own: Grid, target: Grid) -> Lookup | None:
    lookup: Lookup = {}
    for have, want in ((own.lat, target.lat), (own.lon, target.lon)):
        positions = _positions(have.values.reshape(-1, 1), want.values.reshape(-1, 1))
        if positions is None:
            return None
        if have.dims and want.dims:
            lookup[have.dims[0]] = want.dims[0], positions
    return lookup


def _match_points(own: Grid, target: Grid) -> Lookup | None:
    if not own.dims or len(own.dims) != len(target.dims):
        return None
    have, want = (np.stack([g.flat(g.lat), g.flat(g.lon)], axis=1) for g in (own, target))
    flat = _positions(have, want)
    if flat is None:
        return None
    # The match must move whole rows and columns, as sorting and transposing do.
    for dims in (target.dims, target.dims[::-1]):
        lookup: Lookup = {}
        indices = np.unravel_index(flat, own.shape)
        for dim, new, index in zip(own.dims, dims, indices, strict=True):
            rows = np.moveaxis(index.reshape(target.shape), target.dims.index(new), 0)
            rows = rows.reshape(len(rows), -1)
            if (rows == rows[:, :1]).all():
                lookup[dim] = new, rows[:, 0]
        if len(lookup) == len(dims):
            return lookup
    return None


def _positions(have: np.ndarray, want: np.ndarray) -> np.ndarray | None:
    """Find each row of `want` in `have`, (n, k) degrees; None unless both hold the same places."""
    have, want = np.nan_to_num(have, nan=180), np.nan_to_num(want, nan=180)
    if have.shape == want.shape and (abs(wrap(have - want)) <= TOLERANCE).all():
        return np.arange(len(want))
    from scipy.spatial import KDTree

    have, want = (have + 360) % 360, (want + 360) % 360
    there, positions = KDTree(have, boxsize=360).query(want, p=np.inf)
    back, _ = KDTree(want, boxsize=360).query(have, p=np.inf)
    # Stations that share a place cannot be told apart once their order differs.
    ambiguous = have.shape[1] > 1 and np.unique(positions).size < len(want)
    return None if ambiguous or max(there.max(), back.max()) > TOLERANCE else positions
