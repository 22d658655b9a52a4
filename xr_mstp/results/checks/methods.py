"""The methods of `Fit` that set it against its data: signatures and documentation."""

import xarray as xr

from xr_mstp.plot.checks import Panel
from xr_mstp.results.checks import panels, report
from xr_mstp.results.core.base import Results


class CheckMethods(Results):
    """The part of `Fit` that looks for what does not fit."""

    def check(self) -> xr.Dataset:
        """Look for series and zones that do not suit the model. No data are changed.

        A finding is given where its p-value is under 0.01, and is NaN elsewhere, so about one
        sound series in 100 is flagged by each test. A fit warns only of findings that are also
        large, and clear among all of its series.

        Returns
        -------
        Dataset
            Over (index, *grid), each series against its eight nearest neighbours:

            - `step_year`, the first year after a step, and `step_size` in the index's units;
              `step_end_year` if a very large step is later reversed;
            - `spread_year` and `spread_ratio`, the SD after a step in spread over that before;
            - `own_trend`, the trend beyond the neighbours', in the index's units per decade. Where
              the data cannot tell it from a step, both are given.

            Over (index, zone), with sizes in SDs of a series' noise:

            - `odd_year` and `odd_size`, a year that is far off in most series;
            - `zone_step_year` and `zone_step_size`, a step in most series;
            - `curve_miss`, the root mean square by which the curves miss the zone's slow changes;
            - `smooth_in_time`, the autocorrelation of year-to-year changes, which is −0.5 for
              independent years and 0 for a running mean;
            - `smooth_in_space`, the share of a cell's variance that its neighbours leave
              unexplained, on a grid that looks interpolated;
            - `early_exceedance` and `late_exceedance`, how many times as often as it should be the
              10-year level is passed in the first and last third of the record;
            - `first_year` and `last_year` of the record, which are always given.

            The p-values are always given too: `step_p_value`, `spread_p_value`,
            `own_trend_p_value`, `odd_p_value`, `zone_step_p_value`, `curve_miss_p_value`,
            `smooth_in_time_p_value` and `exceedance_p_value`.

        Examples
        --------
        >>> found = fit.check()
        >>> steps = found[["step_year", "step_size"]].to_dataframe().dropna()
        """
        return report.check(self._contents)

    def _check_panels(
        self, names: list[str], place: tuple[float, float, float | None] | None, zone: str | None
    ) -> list[Panel]:
        """What `plot.check` draws, for a computed fit of one member."""
        return panels.chosen(self._contents, names, place, zone)
