"""What is asked of chi: for which events, from which dependence, and which summary of its draws."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp import labelling
from xr_mstp.arguments import check_choice, check_count
from xr_mstp.results.core.contents import Contents


class Request(NamedTuple):
    """Arrays of chi start with the axes (quantile, period), of length 1 if not asked for."""

    periods: xr.Variable | None
    quantiles: xr.Variable | None
    pooled: bool
    draws: int

    @property
    def chances(self) -> list[float]:
        """The yearly chance of each period's events; 0 stands for the limit."""
        return [0.0] if self.periods is None else (1 / self.periods.values).tolist()

    @property
    def sizes(self) -> dict[str, int]:
        """The two leading axes."""
        count = 1 if self.quantiles is None else self.quantiles.size
        return {"quantile": count, "period": len(self.chances)}

    def summary(self, draws: np.ndarray) -> np.ndarray:
        """The mean or the quantiles (quantile, ...) of `draws` (draw, ...)."""
        if self.quantiles is None:
            return draws.mean(axis=0)[None]
        return np.quantile(draws, self.quantiles.values, axis=0)

    @property
    def asked(self) -> dict[str, xr.Variable]:
        """The coordinates of the leading axes that a result keeps."""
        both = {"quantile": self.quantiles, "period": self.periods}
        return {dim: each for dim, each in both.items() if each is not None}

    def trimmed(self, chi: np.ndarray) -> np.ndarray:
        """Drop the leading axes that were not `asked` for."""
        return chi[tuple(slice(None) if dim in self.asked else 0 for dim in self.sizes)]


def read_request(
    contents: Contents,
    period: ArrayLike | None,
    quantile: ArrayLike | None,
    dependence: str | None,
    draws: int,
) -> Request:
    """Check the arguments that the three methods for chi share."""
    if dependence is None:
        dependence = "pooled" if contents.settings.preset.layered else "process"
    check_choice("value of dependence", dependence, ("pooled", "process"))
    return Request(
        None if period is None else labelling.period_coordinate(period),
        None if quantile is None else _quantile_coordinate(quantile),
        dependence == "pooled",
        check_count("draws", draws, 1),
    )


def _quantile_coordinate(quantile: ArrayLike) -> xr.Variable:
    levels = np.atleast_1d(quantile)
    valid = levels.ndim == 1 and levels.size and levels.dtype.kind in "iuf"
    if not (valid and np.all((levels >= 0) & (levels <= 1))):
        raise ValueError(
            "quantile must be one or more probabilities from 0 to 1, such as [0.025, 0.975] for a "
            f"95% interval, not {quantile!r}."
        )
    return xr.Variable("quantile", levels, {"long_name": "posterior quantile", "units": "1"})
