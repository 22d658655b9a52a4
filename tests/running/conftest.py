import signal

import pytest


@pytest.fixture(autouse=True)
def interruptible():
    """A process started in the background inherits an order to ignore Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
