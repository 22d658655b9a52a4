import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

_FIRST_USE = """
import sys, xr_mstp
ds = xr_mstp.simulate(0, indexes=2, zones="W")
fit = ds.mstp.fit(zones="W", preset=sys.argv[1], chains=1, draws=4, warmup=0)
fit.draws("W"), fit.predictive(samples=1)
"""


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Compile the two sweeps side by side, or each parallel worker would compile both."""
    if getattr(session.config.option, "numprocesses", None):
        command = [sys.executable, "-W", "ignore", "-c", _FIRST_USE]
        for run in [subprocess.Popen([*command, preset]) for preset in ("robust", "calibrated")]:
            run.wait()  # a failure shows in the tests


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
