import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import pyome
from pyome.constraints.linear import LinearConstraints
from pyome.inference.tests.cone import cone_weights
from pyome.inference.tests.moments import sandwich_moments, weight_variances
from pyome.likelihoods.capabilities import LeastSquares
from pyome.matrix.base import DenseMatrix

separated = pytest.mark.filterwarnings("ignore::pyome.errors.SeparationWarning")


def clustered():
    random = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.repeat(list("abc"), 40), "c": np.arange(120) // 5})
    data["x"] = random.normal(size=120)
    mean = np.repeat([0, 0.9, 0.3], 40) + random.normal(size=24)[data.c] / 2
    return data.assign(y=mean + random.normal(size=120), k=random.poisson(np.exp(mean)))


def robust_tests(formula, data, family, constraints, kind, **arguments):
    model = pyome.GLM.from_formula(formula, data, family, **arguments)
    keywords = {"groups": "c"} if kind == "cluster" else None
    return model.fit(constraints=constraints, cov_type=kind, cov_kwds=keywords).test_constraints()


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster"])
def test_statistics_are_distances_in_the_covariance_of_statsmodels(kind):
    data = clustered()
    keywords = {"groups": data.c} if kind == "cluster" else None
    peer = smf.ols("y ~ g + x", data).fit(cov_type=kind, cov_kwds=keywords)
    steps = np.array([[0, 1, 0, 0], [0, -1, 1, 0]])
    covariance = steps @ peer.cov_params().to_numpy() @ steps.T
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    target = root @ steps @ peer.params.to_numpy()
    to_cone = optimize.nnls(root, target)[1] ** 2
    tests = robust_tests("y ~ g + x", data, "gaussian", "increasing(g)", kind)
    assert tests.type_b.statistic == pytest.approx(to_cone) and to_cone > 0
    assert tests.type_a.statistic == pytest.approx(target @ target - to_cone)
    correlation = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    assert tests.type_a.weights[0] == pytest.approx(np.arccos(correlation) / (2 * np.pi))
    assert all(word in str(tests) for word in ("Wald", "F-bar", kind))


@pytest.mark.parametrize("method", ["exact", "firth"])
def test_one_inequality_has_the_square_of_the_free_fits_z(method):
    model = pyome.GLM.from_formula("k ~ g + x", clustered(), "poisson")
    z = model.fit(method=method, cov_type="HC3").tvalues["g[T.b]"]
    fit = model.fit(constraints="g[T.b] <= 0", method=method, cov_type="HC3")
    tests = fit.test_constraints()
    assert tests.type_b.statistic == pytest.approx(z**2)
    assert (tests.type_a.statistic, tests.type_a.pvalue) == (0, 1)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster"])
def test_a_mean_gets_the_t_test_of_its_rows_or_clusters(kind):
    data = clustered()[:20].assign(y=lambda d: d.y + 1)
    units = data.groupby("c").y.mean() if kind == "cluster" else data.y
    tests = robust_tests("y ~ 1", data, "gaussian", "Intercept >= 0", kind)
    expected = stats.ttest_1samp(units, 0, alternative="greater").pvalue
    assert tests.type_a.pvalue == pytest.approx(expected)


def test_a_custom_mean_gets_the_t_test():
    sympy = pytest.importorskip("sympy")
    y, mu = sympy.symbols("y mu")
    values = [0.3, 2.5, -1.0, 4.2, 1.1, 0.7]
    model = pyome.Custom(-((y - mu) ** 2) / 2, {mu: (None, None)}, values)
    tests = model.fit(constraints="mu >= 0", cov_type="HC0").test_constraints()
    expected = stats.ttest_1samp(values, 0, alternative="greater").pvalue
    assert tests.type_a.pvalue == pytest.approx(expected)


def test_the_scale_of_survey_weights_does_not_matter():
    data = pd.DataFrame({"x": np.repeat([0, 1], 20), "y": np.repeat([1, 0, 1, 0], [8, 12, 10, 10])})
    wald = np.log(1.5) / np.sqrt(1 / 8 + 1 / 12 + 1 / 10 + 1 / 10)
    for weight in (1.0, 1000.0):
        tests = robust_tests(
            "y ~ x", data.assign(w=weight), "binomial", "x >= 0", "HC0", weights="w"
        )
        assert tests.type_a.statistic == pytest.approx(wald**2)
        assert tests.type_a.pvalue == pytest.approx(stats.t.sf(wald * np.sqrt(0.95), 38), abs=1e-4)


def test_moments_are_those_of_simulated_sandwiches():
    random = np.random.default_rng(0)
    Z = np.linalg.qr(random.lognormal(size=(18, 4)))[0]
    variances, clusters = random.lognormal(size=18), np.arange(18) % 7
    totals = sparse.csr_array((random.uniform(1, 2, 18), (clusters, np.arange(18))))
    U = Z[:, :2] @ np.linalg.inv(np.linalg.cholesky(Z[:, :2].T * variances @ Z[:, :2])).T
    residuals = random.normal(size=(100_000, 18)) * np.sqrt(variances) @ (np.eye(18) - Z @ Z.T)
    sums = totals.toarray() @ (residuals[:, :, None] * U)
    sandwiches = sums.swapaxes(1, 2) @ sums
    root = np.linalg.inv(np.linalg.cholesky(sandwiches.mean(axis=0)))
    expected = 2 / (root**2).sum(), 6 / (root @ sandwiches @ root.T).var(axis=0).sum()
    assert_allclose(
        sandwich_moments(DenseMatrix(Z), np.eye(4)[:, :2], variances, totals), expected, rtol=0.02
    )


@pytest.mark.parametrize("survey", [False, True])
def test_weights_are_read_as_the_residuals_suggest(survey):
    random = np.random.default_rng(0)
    weights = random.lognormal(size=200)
    truth = weights if survey else np.ones(200)
    linear = LeastSquares(None, random.normal(size=200) * np.sqrt(truth), weights, False)
    ratio = weight_variances(linear) / truth
    assert_allclose(ratio, ratio[0])


def test_the_hotelling_mixture_holds_its_level_with_a_wishart_covariance():
    orthant = LinearConstraints(np.eye(2), np.zeros(2), np.zeros(2, bool), ("a", "b"))
    random, df, pvalues = np.random.default_rng(0), 4, []
    for _ in range(2000):
        factor = np.linalg.qr(random.normal(size=(df, 2)), mode="r").T * np.sqrt(0.5 / df)
        target = np.linalg.solve(factor, random.normal(size=2))
        b = optimize.nnls(np.linalg.inv(factor), target)[1] ** 2
        mixture = cone_weights(orthant, factor, 100, 0)
        tests = mixture.hotelling(max(target @ target - b, 0), b, 0.5, df)
        pvalues.append([test.pvalue for test in tests])
    assert_allclose(np.mean(np.array(pvalues) < 0.1, axis=0), 0.1, atol=0.02)


@separated
@pytest.mark.parametrize("kind", ["HC0", "HC3"])
def test_a_site_with_no_events_leaves_the_wald_tests_alone(kind):
    data = clustered().assign(site=lambda d: d.index % 3 == 0)
    data["k"] *= ~data.site
    both = robust_tests("k ~ g + site", data, "poisson", "increasing(g)", kind)
    one = robust_tests("k ~ g", data[~data.site], "poisson", "increasing(g)", kind)
    assert both.type_a.statistic == pytest.approx(one.type_a.statistic)
    assert both.type_b.pvalue == pytest.approx(one.type_b.pvalue, rel=1e-4)


@separated
def test_a_tested_level_with_no_events_is_not_overwhelming_evidence():
    data = pd.DataFrame({"x": np.repeat([0, 1], 30), "y": [0] * 58 + [1] * 2, "w": 1000.0})
    tests = robust_tests("y ~ x", data, "binomial", "x >= 0", "HC0", weights="w")
    plain = pyome.GLM.from_formula("y ~ x", data).fit(constraints="x >= 0").test_constraints()
    # One group has its own variance, and the empty one has that of the null model.
    null = data.y.var(ddof=0)
    effect = (data.y[30:].var(ddof=0) + null) / (2 * null) * 30 / 29
    statistic = plain.type_a.statistic / effect
    assert tests.type_a.statistic == pytest.approx(statistic)
    assert tests.type_a.pvalue == pytest.approx(stats.t.sf(np.sqrt(statistic), 29), rel=0.01)
    assert "design effect" in str(tests)


def test_fewer_clusters_than_constraints():
    data = clustered().assign(c=lambda d: d.index % 2)
    tests = robust_tests("y ~ g", data, "gaussian", "increasing(g)", "cluster")
    assert "design effect" in str(tests) and tests.type_a.pvalue > 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(c=d.g), "one cluster each"),
        (lambda d: d[::40], "more rows than parameters"),
    ],
)
def test_what_a_sandwich_cannot_test(change, message):
    with pytest.raises(pyome.DataError, match=message):
        robust_tests(
            "k ~ g",
            change(clustered()).assign(k=lambda d: d.k + 1),
            "poisson",
            "increasing(g)",
            "cluster",
        )


def test_responses_that_do_not_vary_have_no_sandwich():
    data = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "k": [2, 2, 2, 5, 5, 5]})
    with pytest.raises(pyome.DataError, match="do not vary"):
        robust_tests("k ~ x", data, "poisson", "x >= 0", "HC0")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_cell_on_the_edge_is_tested_as_the_logit_tests_its_separation(link):
    data = pd.DataFrame(
        {"g": np.repeat(list("abc"), 10), "y": np.repeat([1, 0, 1, 0], [3, 7, 18, 2])}
    )
    edge, logit = (
        robust_tests("y ~ g", data, "binomial", "increasing(g)", "HC1", link=name)
        for name in (link, "logit")
    )
    assert edge.type_a.pvalue == pytest.approx(logit.type_a.pvalue)
    assert edge.type_b.pvalue == pytest.approx(logit.type_b.pvalue)


def test_a_small_noisy_group_takes_the_degrees_of_freedom_towards_welchs():
    random = np.random.default_rng(0)
    x = np.repeat([0, 1], [40, 20])
    data = pd.DataFrame({"x": x, "y": random.normal(size=60) * (1 + 9 * x)})
    welch = stats.ttest_ind(data.y[:40], data.y[40:], equal_var=False).df
    text = str(robust_tests("y ~ x", data, "gaussian", "x >= 0", "HC1"))
    # Equal variances would give 38.
    assert float(re.search(r"has\s+([\d.]+)\s+degrees", text)[1]) == pytest.approx(welch, rel=0.05)
