"""The checks run in every fit, so no data that can be fitted may trip them."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xr_mstp.model.zone import Zone
from xr_mstp.results.core.findings import examine

FORMS = {
    "normal": lambda x: x,
    "counts": lambda x: np.floor(np.exp(x)),
    "mostly zero": lambda x: 1.0 * (x > 1.2),
    "copies": lambda x: x[:, :1].repeat(x.shape[1], 1),
    "held": lambda x: x[np.arange(len(x)) // 10],
    "a line": lambda x: 0 * x + np.arange(len(x))[:, None, None],
}
GAPS = {
    "none": lambda t, cell, index, luck: luck < 0,
    "many": lambda t, cell, index, luck: luck < 0.6,
    "alternate": lambda t, cell, index, luck: (t + cell) % 2 == 0,
    "no overlap": lambda t, cell, index, luck: (t < t.mean()) == (cell % 2 == 0),
    "short index": lambda t, cell, index, luck: (t < t.mean()) & (index == 1),
    "no index": lambda t, cell, index, luck: index == 0,
}


def examined(values, lat):
    years, (_, count, _) = 1950 + np.arange(len(values)), values.shape
    scale = np.full((count, 2), np.nanmax(abs(values)) + 1e-30)
    zone = Zone(years, years / 10, values, lat, lat[::-1], 0 * scale, scale, 4)
    draws = np.random.default_rng(0).normal(size=(20, count, 4))
    flat = SimpleNamespace(curve_mean=np.zeros((count, 2, 4)), of_index=lambda *_: draws)
    return zone, examine(zone, flat)


@pytest.mark.filterwarnings("error")
@settings(max_examples=80)
@given(
    st.sampled_from(list(FORMS)),
    st.sampled_from(list(GAPS)),
    st.sampled_from([20, 21, 40, 130]),
    st.sampled_from([1, 2, 5, 14]),
    st.sampled_from([1e-12, 1, 1e15]),
)
def test_every_series_gets_a_p_value(form, gaps, length, count, unit):
    rng, shape = np.random.default_rng(0), (length, count, 2)
    values = unit * FORMS[form](rng.normal(size=shape))
    values[GAPS[gaps](*np.indices(shape), rng.random(shape))] = np.nan
    zone, found = examined(values, rng.integers(4, size=count).astype(float))
    chance = found.series["step_p_value"]
    np.testing.assert_array_equal((chance >= 0) & (chance <= 1), zone.present.T)
    assert not any(np.isinf(each).any() for table in found for each in table.values())


def test_units_and_the_order_of_cells_do_not_matter():
    rng = np.random.default_rng(0)
    values, lat = rng.normal(size=(50, 9, 2)), rng.uniform(0, 5, 9)
    values[20:, 2, 1] += 4
    first = examined(values, lat)[1].series
    second = examined(1000 * values[:, ::-1] + 273, lat[::-1])[1].series
    assert first["step_year"][1, 2] == 1970
    np.testing.assert_allclose(second["step_size"][:, ::-1], 1000 * first["step_size"], rtol=1e-4)
    np.testing.assert_allclose(second["step_p_value"][:, ::-1], first["step_p_value"], rtol=1e-3)
