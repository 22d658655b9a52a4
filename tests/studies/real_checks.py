"""The fit set against the real data: `python -m tests.studies.real_checks`."""

import os

import numpy as np
import pandas as pd

import xr_mstp
from tests.studies.shuffles import real_noise

if __name__ == "__main__":
    print("Data: GHCNDEX (Donat et al. 2013, from the Climdex website)")
    ds, zones = real_noise(os.environ["XR_MSTP_GHCNDEX"])
    data = ds.to_dataarray("index").groupby("time.year").first()
    for preset in xr_mstp.PRESETS:
        fit = ds.mstp.fit(regions=zones, preset=preset, seed=1)
        level = fit.return_level(10, data.year.values).level.squeeze("period")
        fields = fit.predictive(samples=200).to_dataarray("index")
        check = fit.check_dependence([278 if preset != "paper" else 2.5]).squeeze("distance")
        table = {
            "% over the 10-year level": 100 * (data > level).where(data.notnull()),
            "% predicted below zero": 100 * (fields < 0).where(fields.notnull()),
            "neighbours' chi, observed": check.spatial_observed,
            "neighbours' chi, replicated": check.spatial_replicated,
        }
        rows = {name: x.mean(set(x.dims) - {"index"}).to_pandas() for name, x in table.items()}
        print(f"\n{preset}\n{pd.DataFrame(rows).T.round(2).to_string()}")
        inside = (check.cross_lower <= check.cross_observed) & (
            check.cross_observed <= check.cross_upper
        )
        pairs = inside.values[np.triu_indices(inside.sizes["index"], 1)]
        print(f"Pairs of indexes within the replicates' 95% range: {pairs.mean():.0%}")
