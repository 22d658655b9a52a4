import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def _folder(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def ghcndex_folder():
    """The real GHCNDEX files."""
    return _folder("XR_MSTP_GHCNDEX")


@pytest.fixture(scope="session")
def reference_folder():
    """Posteriors from an independent sampler, and the zone of each US cell."""
    return _folder("XR_MSTP_REFERENCE")


@pytest.fixture(scope="session")
def worlds(ghcndex_folder):
    """Skip unless the files of the temperature indexes are there too."""
    _folder("XR_MSTP_GHCNDEX_MORE")


@pytest.fixture(scope="session")
def gauge_file():
    """Real Rx1day at gauges."""
    return _folder("XR_MSTP_GAUGES")
