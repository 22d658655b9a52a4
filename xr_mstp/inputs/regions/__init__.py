"""Regions as polygons or labels, and the zones into which they divide an input."""

from xr_mstp.inputs.regions.polygons import ar6, karl_koss, us_states

__all__ = ["ar6", "karl_koss", "us_states"]
