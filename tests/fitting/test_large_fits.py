"""The shortcuts that only wide or long data take."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from threadpoolctl import threadpool_info, threadpool_limits

import pyome
from pyome._threads import WORTH_SHARING, one_blas_thread, product, threads_for
from pyome.likelihoods.bias_reduction.firth import FirthScore
from pyome.likelihoods.regression import Regression
from pyome.solvers.bridge import ModelTerms


def data(rows, columns, family="binomial", strength=1.0):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1))
    X[:, 0] = 1
    eta = strength * X @ random.normal(size=columns) / np.sqrt(columns)
    y = random.poisson(np.exp(eta / 2)) if family == "poisson" else random.random(rows) < expit(eta)
    return 1.0 * y, X


@pytest.mark.parametrize(
    ("family", "link", "strength", "shift"),
    [
        ("binomial", "Logit", 1, 0),
        ("binomial", "Logit", 4, 0),
        ("binomial", "Logit", 1, 1e3),
        ("binomial", "Probit", 1, 0),
        ("poisson", "Log", 2, 0),
    ],
)
def test_a_wide_fit_agrees_with_statsmodels(family, link, strength, shift):
    y, X = data(1500, 105, family, strength)
    weights, offset = 1.0 + np.arange(len(y)) % 3, np.linspace(-0.5, 0.5, len(y))
    kind = getattr(sm.families, family.capitalize())(getattr(sm.families.links, link)())
    peer = sm.GLM(y, X, kind, offset=offset, var_weights=weights).fit(
        tol=1e-12, tol_criterion="params"
    )
    X[:, 1] += shift
    fit = pyome.GLM(y, X, family, link.lower(), weights, offset).fit()
    assert_allclose([*fit.params[1:], *fit.bse[1:]], [*peer.params[1:], *peer.bse[1:]], atol=1e-8)
    assert fit.solver.iterations >= 1


def test_a_wide_fit_sums_the_information_for_the_solver_alone(monkeypatch):
    evaluate, points = Regression._evaluate, []
    monkeypatch.setattr(Regression, "_evaluate", lambda *a: points.append(a[1]) or evaluate(*a))
    fit = pyome.GLM(*data(3000, 105, strength=0.7)).fit()
    assert len(points) == fit.solver.evaluations


def test_wide_data_that_are_separated_are_found_out():
    y, X = data(1000, 105)
    X[:, 7] = y * (np.arange(len(y)) < 30)
    with pytest.raises(pyome.SeparationError, match="x7"):
        pyome.GLM(y, X).fit(method="exact")


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("rows", [40, 300, 9000])
def test_the_jacobian_of_firths_adjustment_in_each_order_of_work(rows, link):
    y, X = data(rows, 5)
    plain = pyome.GLM(y, X * [1, 1e-9, 1e9, 1, 1], link=link)._likelihood
    firth, units = FirthScore(plain), 1 / np.sqrt((plain.X.dense() ** 2).mean(axis=0))

    def adjustment(point):
        return firth.evaluate(point).score - plain.evaluate(point).score

    point = 0.2 * units
    found = plain.evaluate(point).information - firth.evaluate(point).information
    slopes = [(adjustment(point + h) - adjustment(point - h)) / 2e-4 for h in np.diag(1e-4 * units)]
    assert_allclose(found * units * units[:, None], (slopes * units).T, atol=1e-6)


def test_only_large_products_get_the_users_threads():
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2, "blas"):
        allowed = threads()
        with one_blas_thread(10_000, 100):
            with threads_for(WORTH_SHARING / 2):
                assert threads() == 1
            with threads_for(WORTH_SHARING):
                assert threads() == allowed
            assert threads() == 1
        assert threads() == allowed


@pytest.mark.parametrize("columns", [130, 150, 170])
def test_products_that_skip_zeros(columns):
    random = np.random.default_rng(0)
    full, other = random.normal(size=(140, 150)), random.normal(size=(150, columns))
    few, diagonal = other * (other > 2), other * np.eye(150, columns)
    for left, right in (full, other), (full, few), (full, diagonal), (full * (full > 2), other):
        assert_allclose(product(left, right), left @ right, atol=1e-12)


def test_a_kernel_call_on_other_arguments_is_not_taken_for_the_score():
    m = pyome.GLM(*data(50, 2)).compile()
    a, b = m.theta.values()
    reading = ModelTerms(m, [a, b])
    assert reading._kernel_output(m.U.of([1, a, b])) == 1
    for arguments in [b, a], [a, 2.0], [a, 2 * b]:
        assert reading._kernel_output(m.U.of([1, *arguments])) is None


def test_complete_separation_is_tested_before_many_passes_over_the_data(monkeypatch):
    X = np.random.default_rng(0).normal(size=(20_000, 4))
    model, sizes, evaluate = pyome.GLM(1.0 * (X.sum(axis=1) > 0), X), [], Regression._evaluate
    monkeypatch.setattr(Regression, "_evaluate", lambda *a: sizes.append(a[0].nobs) or evaluate(*a))
    assert model.separation().kind == "complete"
    assert sizes.count(20_000) <= 5
