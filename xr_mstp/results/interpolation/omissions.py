"""Telling the user which places get no result, and which gauges are not used."""

import numpy as np

from xr_mstp.results.core import alerts
from xr_mstp.results.core.contents import Contents
from xr_mstp.results.interpolation.network import FEWEST, Status
from xr_mstp.results.interpolation.places import Places
from xr_mstp.results.interpolation.trends import facts


def check(contents: Contents, places: Places) -> None:
    """Refuse too small a network; and if all is in memory, warn of what is left out."""
    fewest = FEWEST + len(places.predictors)
    most = max(cells.size for cells in contents.zoning.cells.values())
    if not contents.lazy:
        most = max(outcome.fitted.sum() for outcome in contents.outcomes)
    if most < fewest:
        raise ValueError(
            f"Interpolation needs a zone with at least {FEWEST} gauges, and one more for each "
            f"predictor, but the largest has {most}. Fit more gauges or larger zones, as with "
            "regions='all', or read the nearest gauge with fit.at."
        )
    if places.lazy(contents):
        return
    keys = zip(contents.keys, contents.outcomes, strict=True)
    fitted = np.unique(np.concatenate([contents.zoning.cells[z][o.fitted] for (_, z), o in keys]))
    for name, lacking in zip(places.predictors, np.isnan(places.known[fitted]).T, strict=True):
        if lacking.any():
            alerts.tell(
                f"{lacking.sum()} of the {fitted.size} fitted gauges have no {name}, so places are "
                f"kriged without them. One is {contents.layout.point_label(fitted[lacking][0])}."
            )
    status = facts(contents, places)["series_status"].values.reshape(-1, places.layout.lat.size)
    reasons = {
        Status.OUTSIDE_NETWORK: "too far from the gauges (west is negative; see reach=)",
        Status.PREDICTOR_MISSING: "lacking a predictor",
        Status.PREDICTOR_OUT_OF_RANGE: "with a predictor far outside the gauges' range",
        Status.TOO_FEW_GAUGES: f"in a zone with fewer than {fewest} usable gauges",
    }
    counts = {text: np.any(status == reason, axis=0).sum() for reason, text in reasons.items()}
    if found := [f"{count:,} {text}" for text, count in counts.items() if count]:
        some = " for some or all indexes" * bool(np.any(status.any(axis=0) & ~status.all(axis=0)))
        alerts.tell(
            f"{status.any(axis=0).sum():,} of {status.shape[1]:,} places get NaN{some}: "
            f"{'; '.join(found)}. summary()['series_status'] marks them."
        )
