"""Arguments that ask for too much work, or are in the wrong place, are refused with a remedy."""

import re
import tracemalloc
import warnings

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


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("fit.zone_trend(1981, 2007)", "only weights by position.*write start=1981, end=2007"),
        ("fit.zone_trend(1981)", r"read as zone_trend\(weights=1981\).*write start=1981"),
        ("fit.significant(1981, 2007)", "write start=1981, end=2007"),
        ("fit.at(37.5, -120, 1981, 2007)", "write start=1981, end=2007"),
        ("fit.return_level(2000, 20)", "period=2000, year=20.*write year=2000"),
        ("fit.event(2000, 1980)", "by name: counterfactual"),
        ("fit.chi_cross(10)", "by must be.*period=10"),
        ("fit.trend('R95p')", re.escape(".sel(index=...)")),
        ("fit.zone_trend(zone='W')", "no argument 'zone'.*" + re.escape(".sel(zone=...)")),
        ("fit.series('R95p', 37.5)", "lat and lon come first"),
        ("fit.isel(index=0)", re.escape("fit.trend().isel(index=...)")),
        ("fit.plot.trend(1981, 2007)", "write start=1981, end=2007"),
        ("fit.plot.level(100, 2000)", "write year=2000"),
        ("fit.interpolate(ds).significant(1981, 2007)", "write start=1981, end=2007"),
        ("ds.mstp.fit('R95p', 'CWD')", "only indexes by position"),
        ("ds['R95p'].mstp.fit(start=1981)", "no argument 'start'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*places get NaN")
def test_an_argument_in_the_wrong_place_gets_the_right_call(call, words, fitted):
    with pytest.raises((TypeError, ValueError), match=f"(?s){words}"):
        eval(call, dict(zip(("ds", "fit"), fitted, strict=True)))


def test_a_year_in_the_place_of_a_return_period_is_warned_of(fitted):
    _, fit = fitted
    with pytest.warns(xr_mstp.FitWarning, match="1981-year event.*start=1981, end=2007") as told:
        fit.level_change(1981, 2007)
    assert told[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        fit.return_level(period=2000), fit.return_level([2000]), fit.return_level(1000, 2000)
