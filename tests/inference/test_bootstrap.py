"""The bootstraps of test_constraints, against p-values that are known exactly."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import regression, with_ones
from scipy import special, stats

import pyome


def assert_within_chance(pvalue, exact, draws):
    assert abs(pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / draws) + 1 / draws


def test_a_gaussian_model_agrees_with_its_exact_test():
    data = pd.DataFrame({"g": np.repeat(list("abc"), 3), "y": [1, 3, 2, 5, 3, 4.5, 2, 3.5, 3]})
    fit = pyome.GLM.from_formula("y ~ g", data, family="gaussian").fit(constraints="increasing(g)")
    exact, drawn = fit.test_constraints(), fit.test_constraints(bootstrap=299)
    for known, found in [(exact.type_a, drawn.type_a), (exact.type_b, drawn.type_b)]:
        assert_allclose(found.statistic, known.statistic)
        assert_within_chance(found.pvalue, known.pvalue, 299)


def test_small_counts_agree_with_listing_every_table():
    def statistic(a, b):
        def top(k, n):
            return special.xlogy(k, k / n) + special.xlogy(n - k, 1 - k / n)

        return np.where(b > a, 2 * (top(a, 4) + top(b, 4) - top(a + b, 8)), 0.0)

    a, b = np.indices((5, 5))
    chances = stats.binom.pmf(a, 4, 0.5) * stats.binom.pmf(b, 4, 0.5)
    exact = chances[statistic(a, b) >= statistic(1, 3) - 1e-9].sum()
    fit = pyome.GLM([1, 3], with_ones([0, 1]), trials=4).fit(constraints="x1 >= 0")
    tests = fit.test_constraints(bootstrap=299)
    assert_within_chance(tests.type_a.pvalue, exact, 299)
    assert "could not be fitted" not in str(tests)


def test_a_range_is_tested_at_its_nearer_end():
    fit = pyome.Normal([0.9, 2.1, 1.2, 1.8], sigma=1.0).fit(constraints="0 <= mu <= 1")
    with pytest.raises(pyome.ArgumentError, match="bootstrap=999"):
        fit.test_constraints()
    tests = fit.test_constraints(bootstrap=299)
    # The mean is one standard error above the range, which is two standard errors wide.
    assert_allclose(tests.type_b.statistic, 1)
    assert_within_chance(tests.type_b.pvalue, stats.norm.sf(1) + stats.norm.sf(3), 299)
    assert np.isnan(tests.type_a.pvalue) and "no test of type A" in str(tests)


def test_the_seed_fixes_the_draws():
    fit = pyome.Poisson([2, 4, 3]).fit(constraints="rate >= 2")
    one, same, other = (fit.test_constraints(bootstrap=30, seed=s).type_a for s in (1, 1, 2))
    assert one.replicates.tolist() == same.replicates.tolist() != other.replicates.tolist()


@pytest.mark.parametrize(
    ("family", "variance"),
    [
        ("gaussian", 0.2),
        ("poisson", 3),
        ("gamma", 0.2 * 3**2),
        ("inverse_gaussian", 0.2 * 3**3),
    ],
)
@pytest.mark.parametrize("counted", [False, True])
def test_draws_have_the_moments_of_their_family(family, variance, counted):
    rows, repeats = (2, [20_000] * 2) if counted else (40_000, None)
    y, ones = np.tile([2.0, 4.0], rows // 2), np.ones((rows, 1))
    model = pyome.GLM(y, ones, family, "identity", np.full(rows, 2.0), freq_weights=repeats)
    likelihood = model._likelihood
    drawn = likelihood.drawn(
        likelihood.basis.to_working(np.array([3.0])), 0.2, np.random.default_rng(0)
    )
    assert_allclose(drawn.data.weights.sum(), 80_000)
    assert_allclose(np.average(drawn.data.y, weights=drawn.data.weights), 3, rtol=0.01)
    spread = np.average((drawn.data.y - 3) ** 2, weights=drawn.data.weights)
    assert_allclose(spread, variance / 2, rtol=0.05)


@pytest.mark.parametrize(
    ("family", "settings", "count", "message"),
    [
        ("quasipoisson", {}, 99, "draw"),
        ("poisson", {}, 5, "at least 19"),
    ],
)
def test_refusals(family, settings, count, message):
    model = regression("warpbreaks", "breaks ~ wool", family=family)
    with pytest.raises(pyome.ArgumentError, match=message):
        model.fit(constraints="wool[T.B] <= 0", **settings).test_constraints(bootstrap=count)


def test_the_wild_bootstrap_agrees_with_listing_every_sign():
    random, cluster = np.random.default_rng(3), np.repeat(np.arange(8), 5)
    x = 1.0 * (cluster >= 4)
    y = x + random.normal(size=8)[cluster] + random.normal(size=40)
    fit = pyome.GLM(y, with_ones(x), "gaussian").fit(
        constraints="x1 >= 0", cov_type="cluster", cov_kwds={"groups": cluster}
    )
    scores = np.bincount(cluster, (x - x.mean()) * (y - y.mean()))
    flipped = np.array(list(product((1, -1), repeat=8))) @ scores
    tests = fit.test_constraints(bootstrap=999)
    assert_allclose(tests.type_a.statistic, scores.sum() ** 2 / (scores @ scores))
    assert_within_chance(tests.type_a.pvalue, np.mean(flipped >= scores.sum() - 1e-9), 999)
    assert tests.type_b.pvalue == 1 and "wild bootstrap by cluster" in str(tests)


def test_the_wild_bootstrap_gives_each_repeat_its_own_sign():
    y, x, repeats = np.array([1.0, 3, 2, 4]), np.array([0.0, 0, 1, 1]), np.array([9, 7, 8, 6])
    counted = pyome.GLM(y, with_ones(x), "poisson", freq_weights=repeats)
    written = pyome.GLM(np.repeat(y, repeats), with_ones(np.repeat(x, repeats)), "poisson")
    one, other = (
        model.fit(constraints="x1 <= 0", cov_type="HC0").test_constraints(bootstrap=999).type_b
        for model in (counted, written)
    )
    assert_allclose(one.statistic, other.statistic)
    # Each replicate is max(z, 0)² for a z with mean 0 and variance 1.
    assert_allclose([one.replicates.mean(), other.replicates.mean()], 0.5, atol=0.11)


def test_the_wild_bootstrap_tests_a_range_at_its_nearer_end():
    y = np.random.default_rng(0).normal(1.2, 1, 100)
    fit = pyome.GLM(y, np.ones((100, 1)), "gaussian")
    fit = fit.fit(constraints=f"0 <= {fit.names[0]} <= 1.1", cov_type="HC0")
    tests, z = fit.test_constraints(bootstrap=499), (y - 1.1).sum() / np.linalg.norm(y - 1.1)
    assert np.isnan(tests.type_a.pvalue) and tests.type_b.statistic == pytest.approx(z**2)
    assert_within_chance(tests.type_b.pvalue, stats.norm.sf(z), 499)


@pytest.mark.filterwarnings("ignore::pyome.SeparationWarning")
def test_the_wild_bootstrap_takes_no_evidence_from_a_group_with_no_events():
    y, x = np.repeat([1.0, 0, 0], [6, 54, 10]), np.repeat([0.0, 1], [60, 10])
    fit = pyome.GLM(y, with_ones(x)).fit(constraints="x1 <= 0", cov_type="HC0")
    with pytest.raises(pyome.ArgumentError, match="no events"):
        fit.test_constraints(bootstrap=99)
