"""What allowing for persistence and bends costs: `python -m tests.studies.persistence`.

The years are independent and the truth is straight, so neither is needed.
"""

from dataclasses import replace

import pandas as pd

import xr_mstp
from tests.studies.real_noise import pooled, run
from tests.studies.worlds import CREDIT, WORLDS

ROUNDS = 10  # widths vary little between shuffles, and both fits get the same ones
PLAIN = replace(xr_mstp.PRESETS["robust"], persistence_sd=0, zone_persistence_sd=0, bend_sd=0)


def growth(name):
    """The default's widths over those without either, for cells and zones."""
    both, row = [run(name, "pattern", ROUNDS, preset=each) for each in ("robust", PLAIN)], {}
    for score in ("width", "zone_width"):
        ours, plain = (pooled(each, score, "zone").sel({"method": "model"}) for each in both)
        row |= {score: (ours / plain).mean(), f"{score}, worst index": (ours / plain).max()}
    return {key: float(value) for key, value in row.items()}


if __name__ == "__main__":
    print(f"{CREDIT}, shuffled; synthetic trends")
    print(pd.DataFrame({name: growth(name) for name in WORLDS}).round(3).to_string())
