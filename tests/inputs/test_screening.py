import numpy as np
import pytest

from xr_mstp.inputs.screening import (
    Status,
    check_independent,
    check_values,
    screen,
    screen_series,
    telling,
)

YEARS = np.arange(1951, 2001)
NAMES = ("a", "b", "c")


@pytest.fixture
def values():
    return np.random.default_rng(0).gamma(5, 10, (50, 6, 3))


def test_each_reason_for_leaving_a_cell_out(values):
    values[:17, 0, 0] = np.nan  # exactly 66% left
    values[:18, 1, 1] = np.nan
    values[:, 2] = np.nan
    values[:, 3, 2] = 0
    values[:, 4, 0] = (280 + 0.013 * np.arange(50)).astype("float32")
    values[:, 5, 1] = np.nan
    status = screen(values, YEARS, NAMES)
    names = ["FITTED", "TOO_FEW_YEARS", "NO_DATA", "CONSTANT", "CONSTANT", "TOO_FEW_YEARS"]
    assert [Status(code).name for code in status] == names and status.dtype == np.int8
    assert screen(values, YEARS, NAMES, min_coverage=0.5)[1] == Status.FITTED


def test_coverage_is_relative_to_the_zones_record(values):
    values[:25] = np.nan
    assert (screen(values, YEARS, NAMES) == Status.FITTED).all()
    values[:31] = np.nan
    assert (screen(values, YEARS, NAMES) == Status.TOO_FEW_YEARS).all()
    assert (screen(values * np.nan, YEARS, NAMES) == Status.NO_DATA).all()


def test_an_absent_year_is_a_year_of_gaps_in_any_order(values):
    values[10:25], values[30:35, 0] = np.nan, np.nan
    kept = np.r_[0:10, 25:50][::-1]
    expected = [Status.TOO_FEW_YEARS] + 5 * [Status.FITTED]
    assert screen(values, YEARS, NAMES).tolist() == expected
    assert screen(values[kept], YEARS[kept], NAMES).tolist() == expected


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_units_and_close_correlation_do_not_matter(values, scale):
    values[..., 1] = scale * (values[..., 0] + 0.01 * values[..., 1])
    assert (screen(values, YEARS, NAMES) == Status.FITTED).all()
    check_independent(values, YEARS, NAMES)
    assert screen(values[:, :1, :1], YEARS, NAMES[:1]) == Status.FITTED


@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
def test_infinities_are_refused(values, infinity):
    values[0, 0, 2] = infinity
    with pytest.raises(ValueError, match="'c' holds infinities"):
        check_values(values, NAMES)


@pytest.mark.parametrize(
    "copy",
    [
        lambda a: a,
        lambda a: (a / 86_400).astype("float32"),
        lambda a: (273.15 - a).astype("float32"),
        lambda a: a / a.mean(axis=0),
    ],
    ids=["copy", "multiple", "shifted", "share of each cell's mean"],
)
def test_copies_are_refused_whatever_their_gaps(values, copy):
    values[..., 2] = copy(values[..., 0])
    values[:5, :, 0], values[-5:, 1, 2] = np.nan, np.nan
    with pytest.raises(ValueError, match="'a' and 'c' are exact copies or multiples"):
        check_independent(values, YEARS, NAMES)


def test_a_copy_in_one_cell_only_is_accepted(values):
    values[:, 0, 2] = values[:, 0, 0]
    check_independent(values, YEARS, NAMES)


def test_a_linear_combination_is_refused(values):
    values = np.dstack([values, values[..., 0] - values[..., 2]]).astype("float32").astype(float)
    values[7, 1, 0] = np.nan
    with pytest.raises(ValueError, match=r"\['a', 'c', 'range'\] is an exact linear combination"):
        check_independent(values, YEARS, (*NAMES, "range"))


def test_series_judged_alone_are_refused_only_for_a_relation_that_holds_wherever_it_can():
    years, names = np.arange(1971, 2011), ["a", "b", "c", "d"]
    values = np.random.default_rng(0).normal(size=(40, 3, 4))
    values[:, 1:, 3] = np.nan
    values[:, 0, 2] = values[:, 0, 0] + values[:, 0, 1]
    check_independent(values, years, names)
    values[..., 2] = values[..., 0] + values[..., 1]
    with pytest.raises(ValueError, match=r"One of \['a', 'b', 'c'\]"):
        check_independent(values, years, names)
    rare = np.zeros((40, 1, 2))
    rare[::4] = 1, 6
    assert (screen_series(rare, years, names[:2]) == Status.FITTED).all()
    check_independent(telling(rare), years, names[:2])
