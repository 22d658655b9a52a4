"""From a folder of index files to one Dataset."""

from xr_mstp.inputs.files.combining import open_indexes

__all__ = ["open_indexes"]
