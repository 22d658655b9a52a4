"""Real noise with a known trend: the real US years, shuffled, plus a synthetic signal."""

import numpy as np
import xarray as xr

import xr_mstp
from xr_mstp.model import simulation

CASES = {
    "none": "no trend",
    "uniform": "0.1 SD per decade everywhere",
    "pattern": "(0.1 + 0.07 f) SD per decade, f one unit Matérn field (ρ = 5°, ν = 1.5)",
    "patterns": "the same with an independent f for each index",
    "east": "0.2 SD per decade east of 100°W and none west of it",
    "outlier": "no trend, but 6 SD added to the last year in one cell of each zone; those cells",
}


def real_noise(folder):
    """The 138 complete US cells in 1951-2017, and their zones."""
    ds = xr_mstp.open_indexes(folder).sel(
        time=slice("1951", "2017"), lat=slice(25, 50), lon=slice(232, 296)
    )
    zones = ds.mstp.zones()
    zones = zones.where(ds.to_dataarray().notnull().all(["variable", "time"]))
    return ds.where(zones.notnull()), zones


def make_case(ds, zones, case, shuffles):
    """The data over `shuffle`, the true trend in SDs, each series' SD, and the cells to score."""
    data = ds.to_dataarray("index")
    sd, decades = data.std("time"), (data.time.dt.year - 1984) / 10
    members, truths, scored = [], [], []
    for shuffle in shuffles:
        rng = np.random.default_rng(shuffle)
        member = data.isel(time=rng.permutation(data.time.size)).assign_coords(time=data.time)
        truth, cells = _true_trend(rng, sd, case), zones.notnull()
        member = member + truth * sd * decades
        if case == "outlier":
            luck = zones.copy(data=rng.random(zones.shape))
            cells = sum(luck == luck.where(zones == z).max() for z in zones.flag_values) > 0
            member = member + 6 * sd * cells * (decades == decades.max())
        members.append(member)
        truths.append(truth)
        scored.append(cells)
    members, truths, scored = (xr.concat(each, "shuffle") for each in (members, truths, scored))
    return members.to_dataset("index").assign_attrs(synthetic="true"), truths, sd, scored


def _true_trend(rng, sd, case):
    if case in ("none", "outlier", "uniform"):
        return xr.full_like(sd, 0.1 if case == "uniform" else 0.0, float)
    if case == "east":
        return xr.zeros_like(sd, float) + 0.2 * (sd.lon > 260)
    points = np.stack(np.meshgrid(sd.lon, sd.lat), axis=-1).reshape(-1, 2)
    white = rng.standard_normal((len(points), len(sd) if case == "patterns" else 1))
    field = (simulation.spatial_root(points, 5.0, 1.5, 1.0) @ white).T.reshape(-1, *sd.shape[1:])
    return sd.copy(data=np.broadcast_to(0.1 + 0.07 * field, sd.shape))
