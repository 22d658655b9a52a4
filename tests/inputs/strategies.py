"""Random rewritings of a Dataset over (time, lat, lon) that do not change what it says."""

import numpy as np
from hypothesis import strategies as st

from tests.inputs.datasets import dates, with_longitudes_from


@st.composite
def rewritings(draw):
    west = draw(st.sampled_from([-300, -180, 0, 20]))
    dtype = draw(st.sampled_from(["f8", "f4"]))
    calendar = draw(st.sampled_from(["standard", "noleap", "360_day", "julian", None]))
    month = draw(st.integers(1, 12))
    shuffled = draw(st.lists(st.sampled_from(["time", "lat", "lon"]), unique=True))
    seed = draw(st.integers(0, 1000))
    order = draw(st.permutations(["time", "lat", "lon"]))
    chunks = draw(st.none() | st.fixed_dictionaries({dim: st.integers(4, 30) for dim in order}))
    names = {
        "time": draw(st.sampled_from(["time", "year", "valid_time"])),
        "lat": draw(st.sampled_from(["lat", "latitude", "LAT", "nav_lat"])),
        "lon": draw(st.sampled_from(["lon", "Longitude", "nav_lon"])),
    }

    def rewrite(ds):
        years, rng = ds.time.dt.year.values, np.random.default_rng(seed)
        ds = with_longitudes_from(ds, west)
        ds = ds.assign_coords(
            time=dates(calendar, month, years) if calendar else years,
            lat=ds.lat.astype(dtype),
            lon=ds.lon.astype(dtype),
        )
        ds = ds.isel({dim: rng.permutation(ds.sizes[dim]) for dim in shuffled}).transpose(*order)
        return (ds.chunk(chunks) if chunks else ds).rename(names)

    return rewrite
