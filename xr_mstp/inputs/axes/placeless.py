"""Series that have no place, such as area means. They are given one that no result shows."""

import re

import xarray as xr

LAT, LON = "mstp_lat", "mstp_lon"

_OF_PLACES = re.compile(
    r"n?[xyij]c?|[xy](dim|_\w+)|(r|nav_|grid_)?(lat|lon)\w*|rows?|col(umn)?s?"
    r"|south_north|west_east|(north|east)ings?"
    r"|n?_?(station|stn|site|gauge|gage|(grid_?)?(cell|point)|location|place|node|pixel)s?(_?id)?",
    re.IGNORECASE,
)


def lacks_places(ds: xr.Dataset) -> bool:
    """Tell series from a grid or a network that has only lost its latitudes and longitudes."""
    return not any(size > 1 and _OF_PLACES.fullmatch(str(dim)) for dim, size in ds.sizes.items())


def with_stand_in(ds: xr.Dataset) -> xr.Dataset:
    """Put a Dataset at one point."""
    return ds.assign_coords(
        {
            LAT: ((), 0.0, {"standard_name": "latitude"}),
            LON: ((), 0.0, {"standard_name": "longitude"}),
        }
    )
