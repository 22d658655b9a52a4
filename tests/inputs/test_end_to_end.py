"""How the data are written does not change a fit: with one seed, not even its noise."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings

from tests.inputs.datasets import REGIONS, YEARS, clean, dates
from tests.inputs.forms import FORMS
from tests.inputs.strategies import rewritings
from xr_mstp.inputs.cube import read_cube

# The chains are far too short to converge, which sameness does not need.
pytestmark = pytest.mark.filterwarnings("ignore::xr_mstp.ConvergenceWarning")


def trends(ds, **options):
    """Fit, and give the trends as (index, point) in the clean Dataset's order."""
    trend = ds.mstp.fit(regions=REGIONS, chains=2, draws=40, warmup=40, seed=1, **options).trend()
    xr.align(ds, trend, join="exact")
    layout = read_cube(clean()).layout
    return np.stack([layout.flatten(field) for field in trend])


@pytest.fixture(scope="module")
def expected():
    found = {preset: trends(clean(), preset=preset) for preset in ("robust", "calibrated", "paper")}
    assert all(np.isfinite(trend).sum() == 2 * (12 + 12) for trend in found.values())
    return found


@pytest.mark.parametrize("preset", ["robust", "calibrated", "paper"])
@settings(max_examples=12)
@given(rewrite=rewritings())
def test_rewriting_the_input_leaves_the_trends(expected, preset, rewrite):
    found = trends(rewrite(clean()), preset=preset)
    np.testing.assert_allclose(found, expected[preset], rtol=1e-9)


@pytest.mark.parametrize("form", ["repeated column", "rotated", "years since", "timedelta"])
def test_other_forms_leave_the_trends(expected, form):
    np.testing.assert_allclose(trends(FORMS[form](clean())), expected["robust"], rtol=1e-9)


def test_an_absent_year_equals_a_year_of_gaps():
    ds = clean()
    gaps = ds.where(ds.time != ds.time[10])
    np.testing.assert_allclose(trends(ds.drop_isel(time=10)), trends(gaps), rtol=1e-9)


def test_other_units_only_rescale_the_trend(expected):
    found = trends(clean().assign(rain=clean().rain / 2**16))  # a power of two rounds nothing
    np.testing.assert_allclose(found * [[2**16], [1]], expected["robust"], rtol=1e-9)


def test_a_rise_of_one_a_year_is_ten_a_decade_on_a_model_calendar():
    ds = clean()[["rain"]] / 1000 + xr.DataArray(YEARS - YEARS[0], dims="time")
    fit = ds.assign_coords(time=dates("360_day")).mstp.fit(regions=REGIONS, zones="G", seed=1)
    # Days counted as if years had 365.25 would give 10.15; the noise is worth about 0.01.
    np.testing.assert_allclose(fit.trend().mean(), 10, atol=0.05)
