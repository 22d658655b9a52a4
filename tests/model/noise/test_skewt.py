import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from xr_mstp.model.noise import skewt

skews = st.floats(-30, 30)
dfs = st.floats(0.1, 200) | st.just(np.inf)


def random_field(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size))
    return *rng.normal(size=(2, size)), root @ root.T + np.eye(size)


def field_logpdf(z, v, covariance, df):
    inverse, log_det = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
    forms = z @ inverse @ z, v @ inverse @ z, v @ inverse @ v
    return skewt.field_logpdf(*forms, log_det, len(z), df)


@given(st.integers(0, 1000), st.integers(1, 30), dfs)
def test_field_matches_dense_density(seed, size, df):
    z, v, covariance = random_field(seed, size)
    shape = covariance + np.outer(v, v)
    u = np.linalg.solve(covariance, v)
    slant = u @ z / np.sqrt(1 + u @ v)
    if np.isinf(df):
        expected = stats.multivariate_normal(cov=shape).logpdf(z) + stats.norm.logcdf(slant)
    else:
        slant *= np.sqrt((df + size) / (df + z @ np.linalg.solve(shape, z)))
        expected = stats.multivariate_t(shape=shape, df=df).logpdf(z)
        expected += stats.t.logcdf(slant, df + size)
    assert_allclose(field_logpdf(z, v, covariance, df), np.log(2) + expected, atol=1e-9)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 4), st.floats(2, 30))
def test_field_integrates_the_latent_variables_out(seed, size, df):
    z, v, covariance = random_field(seed, size)
    half, log_sigma = np.linspace(0, 8, 401)[:, None], np.linspace(-3, 8, 301)
    sigma = np.exp(log_sigma)
    errors = z / sigma[:, None] - half[..., None] * v
    joint = stats.multivariate_normal(cov=covariance).pdf(errors) / sigma**size
    joint *= stats.halfnorm.pdf(half) * stats.invgamma.pdf(sigma**2, df / 2, scale=df / 2)
    inner = integrate.simpson(joint * 2 * sigma**2, x=log_sigma)
    expected = np.log(integrate.simpson(inner, x=half[:, 0]))
    assert_allclose(field_logpdf(z, v, covariance, df), expected, atol=1e-5)


@given(st.floats(-50, 50), skews, dfs)
def test_one_value_is_a_field_of_one(x, skew, df):
    expected = skewt.field_logpdf(x**2, skew * x, skew**2, 0, 1, df)
    assert_allclose(skewt.logpdf(x, skew, df), expected, rtol=1e-9)


@given(st.floats(-20, 60), skews)
def test_infinite_df_is_skew_normal(x, skew):
    expected = stats.skewnorm.logpdf(x, skew, scale=np.hypot(1, skew))
    assert_allclose(skewt.logpdf(x, skew, np.inf), expected, rtol=1e-9)


@given(st.floats(-30, 60), skews, dfs)
def test_cdf_integrates_the_density(x, skew, df):
    # Steps that grow geometrically below x follow light and heavy tails alike.
    u = np.concatenate([np.linspace(-25, 6, 30000, endpoint=False), np.linspace(6, 250, 4001)])
    density = np.exp(skewt.logpdf(x - np.exp(u), skew, df) + u)
    assert_allclose(skewt.cdf(x, skew, df), integrate.simpson(density, x=u), rtol=1e-6)


@pytest.mark.filterwarnings("error")
@given(st.floats(-9, np.log10(0.5)), skews, dfs)
def test_ppf_inverts_both_tails(exponent, skew, df):
    q = 10**exponent
    assert_allclose(skewt.cdf(skewt.ppf(q, skew, df), skew, df), q, rtol=1e-6)
    assert_allclose(skewt.cdf(-skewt.ppf(1 - q, skew, df), -skew, df), q, rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("df", [3, np.inf])
@pytest.mark.parametrize("skew", [-2, 0, 2])
def test_ends_and_gaps(skew, df):
    ends = [-np.inf, np.inf, np.nan]
    assert_allclose(skewt.cdf(ends, skew, df), [0, 1, np.nan])
    assert_allclose(skewt.logpdf(ends, skew, df), [-np.inf, -np.inf, np.nan])
    assert_allclose(skewt.ppf([0, 1, np.nan, 1.5], skew, df), [*ends, np.nan])


def test_broadcasts():
    q, skew, df = np.linspace(0.01, 0.99, 600), [[-3], [0], [5]], [[[4]], [[np.inf]]]
    result = skewt.cdf(skewt.ppf(q, skew, df), skew, df)
    assert_allclose(result, np.broadcast_to(q, (2, 3, 600)), rtol=1e-7)


def test_mean_shift():
    expected = [2 * stats.t(df).expect(lb=0) for df in (2.1, 8, 200)]
    assert_allclose(skewt.mean_shift([2.1, 8, 200]), expected, rtol=1e-7)
    assert_allclose(skewt.mean_shift([0.1, 1, np.inf]), [np.inf, np.inf, np.sqrt(2 / np.pi)])
