"""The lock around the netCDF library, which crashes if two threads enter it at once.

xarray's own lock covers the reading and writing of values, but not that of names and attributes.
"""

import os
import threading

NETCDF = threading.RLock()

if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that it lacks
    os.register_at_fork(
        before=NETCDF.acquire, after_in_parent=NETCDF.release, after_in_child=NETCDF.release
    )
