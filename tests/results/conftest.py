import pytest

from tests.fits import ZONES, small


@pytest.fixture(scope="session")
def ds():
    return small()


@pytest.fixture(scope="session")
def fit(ds):
    return ds.mstp.fit(zones=ZONES, seed=1, draws=1000)
