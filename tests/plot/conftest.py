import matplotlib
import matplotlib.pyplot as plt
import pytest

import xr_mstp
from tests.plot.drawn import quick_fit

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def west():
    """Two synthetic zones, with longitudes from 0 to 360."""
    options = {"indexes": ["R95p", "SDII"], "zones": ["W", "NW"], "years": range(1981, 2011)}
    ds = xr_mstp.simulate(seed=1, trend=0.4, **options)
    return ds.assign_coords(lon=ds["lon"] % 360).assign_attrs(credit="A. Maker 2020")


@pytest.fixture(scope="session")
def west_fit(west):
    return quick_fit(west)
