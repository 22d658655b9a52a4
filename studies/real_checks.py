"""The fit set against the real data: `python -m studies.real_checks`."""

import numpy as np
import pandas as pd

from studies.worlds import CREDIT, world

if __name__ == "__main__":
    print(CREDIT)
    ds, zones = world("US rain")
    data = ds.to_dataarray("index").groupby("time.year").first()
    for options in ({}, {"halo": 0}, {"preset": "calibrated"}):
        fit = ds.mstp.fit(regions=zones, seed=1, **options)
        level = fit.return_level([10, 100], data.year.values).level
        fields = fit.predictive(samples=200).to_dataarray("index")
        check = fit.check_dependence([278]).squeeze("distance")
        passed = 100 * (data > level).where(data.notnull())
        table = {
            "% over the 10-year level": passed.sel(period=10),
            "% over the 100-year level": passed.sel(period=100),
            "% predicted below zero": 100 * (fields < 0).where(fields.notnull()),
            "neighbours' chi, observed": check.spatial_observed,
            "neighbours' chi, replicated": check.spatial_replicated,
        }
        rows = {name: x.mean(set(x.dims) - {"index"}).to_pandas() for name, x in table.items()}
        print(f"\n{options or 'The default'}\n{pd.DataFrame(rows).T.round(2).to_string()}")
        inside = (check.cross_lower <= check.cross_observed) & (
            check.cross_observed <= check.cross_upper
        )
        pairs = inside.values[upper := np.triu_indices(inside.sizes["index"], 1)]
        print(f"Pairs of indexes within the replicates' 95% range: {pairs.mean():.0%}")
        apart = (check.cross_replicated - check.cross_observed).values[upper]
        print(f"Their replicated chi less the observed: {apart.mean():.3f}")
