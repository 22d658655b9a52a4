"""Arguments that set an amount of work are refused past their limit, before it begins."""

import tracemalloc

import pytest

import xr_mstp
from tests.fits import quick, small
from xr_mstp.arguments import check_count

HUGE = 10**12
CALLS = {
    "predictive": lambda ds, fit: fit.predictive(samples=HUGE),
    "predictive, by size": lambda ds, fit: fit.predictive(range(1971, 2011), samples=10**6),
    "compound": lambda ds, fit: fit.compound_probability({"R95p": 250.0}, samples=HUGE),
    "dependence, by size": lambda ds, fit: fit.check_dependence(samples=10**6),
    "rounds": lambda ds, fit: ds.mstp.validate(HUGE, zones="W"),
    "chains": lambda ds, fit: ds.mstp.fit(chains=HUGE),
    "warmup": lambda ds, fit: ds.mstp.fit(warmup=HUGE),
    "splines": lambda ds, fit: ds.mstp.marginal_fits(HUGE, zones="W"),
    "years": lambda ds, fit: xr_mstp.simulate(years=range(HUGE)),
    "years, by size": lambda ds, fit: xr_mstp.simulate(years=range(9000), resolution=0.25),
}


@pytest.fixture(scope="module")
def fitted():
    ds = small(zones="W")
    return ds, quick(ds, zones="W")


@pytest.mark.parametrize("call", CALLS)
def test_too_much_is_refused_before_it_is_allocated(call, fitted):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            CALLS[call](*fitted)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_the_limit_that_is_stated_is_taken():
    assert check_count("samples", 1_000_000, 1) == 1_000_000
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        check_count("samples", 1_000_001, 1)
    assert check_count("samples", 8000, 1, bytes_each=1e6) == 8000
    with pytest.raises(ValueError, match="at most 8,000"):
        check_count("samples", 8001, 1, bytes_each=1e6)
