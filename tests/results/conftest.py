import pytest

from tests.fits import ZONES, quick, small


@pytest.fixture(scope="session")
def ds():
    return small()


@pytest.fixture(scope="session")
def fit(ds):
    return ds.mstp.fit(zones=ZONES, seed=1, draws=1000)


@pytest.fixture(scope="session")
def older_fit(ds):
    """Under the older presets, every summary is exactly that of the draws."""
    return quick(ds, zones=ZONES, preset="calibrated", draws=600, warmup=100)
