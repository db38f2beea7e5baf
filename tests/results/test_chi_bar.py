import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import endometrial, finney
from scipy import stats

import pyome


def groups(counts):
    data = pd.DataFrame({"g": pd.Categorical(range(len(counts))), "y": counts})
    return pyome.GLM.from_formula("y ~ 0 + g", data, "poisson")


def test_one_inequality():
    tests = finney().fit(constraints="log(Volume) >= log(Rate)").test_constraints()
    statistic = 29.5182329797347 - 29.2273752807059
    assert_allclose([tests.type_a.weights, tests.type_b.weights], [[0.5, 0.5]] * 2)
    assert tests.type_a.statistic == pytest.approx(statistic)
    assert tests.type_a.pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    assert (tests.type_b.statistic, tests.type_b.pvalue) == (0, 1)
    opposite = finney().fit(constraints="log(Volume) <= log(Rate)").test_constraints()
    assert (opposite.type_a.pvalue, opposite.type_b.pvalue) == (
        1,
        pytest.approx(tests.type_a.pvalue),
    )


@pytest.mark.parametrize(
    ("size", "stirling", "error"),
    [(3, [2, 3, 1], 1e-9), (4, [6, 11, 6, 1], 1e-9), (6, [120, 274, 225, 85, 15, 1], 0.015)],
)
def test_equal_ordered_groups_have_stirling_weights(size, stirling, error):
    fit = groups([20, 15, 30, 28, 40, 35][:size]).fit(constraints="increasing(g)")
    tests, weights = fit.test_constraints(), np.array(stirling) / sum(stirling)
    assert_allclose(tests.type_a.weights, weights, atol=error)
    assert_allclose(tests.type_b.weights, weights[::-1], atol=error)
    assert tests.type_a.pvalue == fit.test_constraints().type_a.pvalue


def test_redundant_rows_leave_the_weights_alone():
    fit = groups([20, 15, 30]).fit(constraints="increasing(g); g[2] >= g[0]; g[1] >= g[0]")
    assert_allclose(fit.test_constraints().type_a.weights, [1 / 3, 1 / 2, 1 / 6], atol=0.015)


def test_an_equality_adds_a_degree_of_freedom_to_type_b():
    tests = groups([20, 15, 30]).fit(constraints="g[0] == g[1] <= g[2]").test_constraints()
    assert_allclose(tests.type_a.weights, [0.5, 0.5])
    assert_allclose(tests.type_b.weights, [0, 0.5, 0.5])


def test_the_unrestricted_likelihood_may_have_no_maximum():
    capped = endometrial().fit(constraints="NV <= 3")
    far = endometrial().fit(constraints="NV <= 40")
    assert capped.test_constraints().type_b.statistic == pytest.approx(
        capped.deviance - far.deviance
    )


@pytest.mark.parametrize(
    ("text", "message"), [(None, "no constraints"), ("0 <= log(Rate) <= 1", "equalities")]
)
def test_what_cannot_be_tested(text, message):
    with pytest.raises(pyome.ArgumentError, match=message):
        finney().fit(constraints=text).test_constraints()
