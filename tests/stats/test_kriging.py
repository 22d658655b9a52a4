"""Kriging against the textbook's equations, and against fields whose covariance is known."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from tests.montecarlo import FALSE_ALARM, limit
from xr_mstp.stats.kriging import Covariance, Field, Sites

TRUE = Covariance(rough=0.3, smooth=1.0, nugget=0.1, range=60.0, drift=100.0)


def sites(rng, count):
    return Sites(rng.uniform(0, 500, (count, 3)) * [1, 1, 0], rng.standard_normal((count, 1)))


def matern(first, second):
    x = cdist(first.points, second.points) / TRUE.range
    return TRUE.rough * np.exp(-x) + TRUE.smooth * (1 + x) * np.exp(-x)


def textbook(known, places, errors):
    """Universal kriging with Lagrange multipliers: the weights, and the variance without errors."""
    ours, theirs = (np.insert(each.predictors, 0, 1, axis=1) for each in (known, places))
    field, between = matern(known, known) + TRUE.nugget * np.eye(len(ours)), matern(known, places)
    system = np.block([[field + np.diag(errors), ours], [ours.T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.vstack([between, theirs.T]))[:-2]
    return weights, sum(TRUE[:3]) + np.sum(weights * (field @ weights - 2 * between), axis=0)


def kriged(known, field, places):
    weights, sd = np.zeros((len(known.points), len(places.points))), np.empty(len(places.points))
    for chunk, near, (found,) in known.krige([field], places):
        weights[np.ix_(near, chunk)], sd[chunk] = found
    return weights, sd


def test_a_small_network_gives_the_textbooks_weights_and_variance():
    rng = np.random.default_rng(0)
    known, places, errors = sites(rng, 40), sites(rng, 300), rng.uniform(0, 0.3, 40)
    weights, sd = kriged(known, Field(TRUE, errors), places)
    expected, variance = textbook(known, places, errors)
    np.testing.assert_allclose(weights, expected, atol=1e-3)
    np.testing.assert_allclose(sd**2, variance, rtol=1e-2)


def test_neighbourhoods_of_a_large_network_lose_little():
    rng = np.random.default_rng(0)
    known, places, errors = sites(rng, 600), sites(rng, 200), np.full(600, 0.1)
    weights, _ = kriged(known, Field(TRUE, errors), places)
    best, variance = textbook(known, places, errors)
    total = matern(known, known) + np.diag(TRUE.nugget + errors)
    lost = np.sum((weights - best) * (total @ (weights - best)), axis=0)
    growth = np.sqrt(1 + lost / variance)  # of the error's SD
    assert np.count_nonzero(weights, axis=0).max() < 200
    assert growth.mean() < 1.01 and growth.max() < 1.1


def test_a_place_at_a_site_shares_its_nugget_and_one_at_two_sites_half_of_each():
    known = sites(np.random.default_rng(0), 20)
    known.points[1:3], known.predictors[1] = known.points[0], known.predictors[0]
    weights, sd = kriged(known, Field(TRUE, np.zeros(20)), known)
    np.testing.assert_allclose(weights[:, 2:], np.eye(20)[:, 2:], atol=1e-6)
    np.testing.assert_allclose(weights[:2, :2], 0.5, atol=1e-6)
    np.testing.assert_allclose(sd**2, [TRUE.nugget / 2] * 2 + [0] * 18, atol=1e-6)


def test_the_learned_covariance_gives_errors_of_the_stated_size():
    rng = np.random.default_rng(0)
    both, errors = sites(rng, 160), rng.uniform(0.02, 0.2, 150)
    known, places = (Sites(both.points[cut], both.predictors[cut]) for cut in np.s_[:150, 150:])
    root = np.linalg.cholesky(matern(both, both) + TRUE.nugget * np.eye(160))
    fields = 50 + 3 * both.predictors.T + rng.standard_normal((200, 160)) @ root.T
    seen = fields[:, :150] + np.sqrt(errors) * rng.standard_normal((200, 150))
    field = known.learn(seen, errors)
    weights, sd = kriged(known, field, places)
    z = (seen @ weights - fields[:, 150:]) / np.sqrt(sd**2 + errors @ weights**2)
    chances = stats.chi2.cdf(np.sum(z**2, axis=0), 200)
    assert np.all(abs(chances - 0.5) < 0.5 - FALSE_ALARM / 20)
    assert abs(z.mean(axis=0)).max() * np.sqrt(200) < limit(10)


def test_innovations_are_the_covariance_between_like_fields():
    rng = np.random.default_rng(0)
    known, between = sites(rng, 50), np.array([[4.0, -1.0], [-1.0, 1.0]])
    root = np.linalg.cholesky(matern(known, known) + TRUE.nugget * np.eye(50))
    values = 7 + root @ rng.standard_normal((200, 50, 2)) @ np.linalg.cholesky(between).T
    errors = np.sqrt((between**2 + np.outer(*[between.diagonal()] * 2)) / (200 * 48))
    found = known.innovations(Field(TRUE, np.zeros(50)), values)
    assert abs((found - between) / errors).max() < limit(3)
