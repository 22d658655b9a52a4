"""Warn of what was found in an input, wherever it is being read."""

import inspect
import sys
import warnings

from xr_mstp.exceptions import FitWarning


def notify(message: str) -> None:
    """Give a FitWarning at the caller's own line, or on the client if this is a cluster's task."""
    if (distributed := sys.modules.get("distributed")) is not None:
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(message, FitWarning)
            return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("xr_mstp."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)
