import numpy as np
import pymannkendall
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from xr_mstp.stats.slopes import least_squares, sen_slopes


@given(st.integers(0, 1000), st.integers(8, 70), st.sampled_from([0, 1, 8]), st.floats(0, 0.4))
def test_agrees_with_scipy_and_pymannkendall(seed, length, decimals, gaps):
    rng = np.random.default_rng(seed)
    years = np.sort(rng.choice(np.arange(1900, 2020), length, replace=False))
    values = (rng.normal(size=length) + 0.01 * years).round(decimals)
    known = rng.permutation(length) >= gaps * length
    shuffle = rng.permutation(length)
    result = sen_slopes(np.where(known, values, np.nan)[shuffle], years[shuffle])

    slope = stats.theilslopes(values[known], years[known] / 10)
    test = pymannkendall.original_test(values[known])
    expected = [slope.slope, slope.low_slope, slope.high_slope, test.z, test.p]
    assert_allclose(result, expected, atol=1e-12)


def test_empty_short_and_constant_series():
    values = np.array([[np.nan] * 4, [1, np.nan, 2, np.nan], [5] * 4])
    assert_array_equal(sen_slopes(values, range(4)), [[np.nan] * 5] * 2 + [[0, 0, 0, 0, 1]])


def test_blocks_keep_series_in_place():
    rate = np.random.default_rng(0).normal(size=(3, 100))
    rate[:, ::7] = np.nan
    years = np.arange(1951, 2018)
    assert_allclose(sen_slopes(rate[..., None] * years, years)[..., 0], 10 * rate)


@given(st.integers(0, 1000), st.integers(20, 70), st.floats(-0.3, 0.8))
def test_the_correction_for_persistence_is_pymannkendalls(seed, length, lag):
    rng = np.random.default_rng(seed)
    values = signal.lfilter([1], [1, -lag], rng.normal(size=length)) + 0.02 * np.arange(length)
    with np.errstate(invalid="ignore"):
        expected = pymannkendall.hamed_rao_modification_test(values)
    found = sen_slopes(values, 1950 + np.arange(length), corrected=True)
    assert_allclose(found[[0, 3, 4]], [10 * expected.slope, expected.z, expected.p], atol=1e-9)


def test_least_squares_is_scipys_with_gaps():
    rng, years = np.random.default_rng(0), np.arange(1951, 1991)
    values = np.where(rng.random((40, 2, 1)) < 0.2, np.nan, rng.normal(size=(40, 2, 1)))
    known = ~np.isnan(values[:, 1, 0])
    line = stats.linregress(years[known] / 10, values[known, 1, 0])
    half = stats.t.isf(0.025, known.sum() - 2) * line.stderr
    expected = [line.slope, line.slope - half, line.slope + half, line.pvalue]
    assert_allclose(least_squares(values, years)[:, 1, 0], expected)
