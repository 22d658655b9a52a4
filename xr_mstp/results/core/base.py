"""What the topics of `Fit` stand on."""

from dataclasses import replace

from xr_mstp.results.core.contents import Contents
from xr_mstp.results.core.intervals import read_interval


class Results:
    """The contents of a fit, for the methods of each topic."""

    def __init__(self, contents: Contents, progress: bool | None = None) -> None:
        self._contents, self._progress = contents, progress

    def _holding(self, interval: float) -> Contents:
        """The contents, for a result whose intervals hold that share of the posterior."""
        return replace(self._contents, mass=read_interval(interval))
