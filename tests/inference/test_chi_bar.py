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


def walking():
    """Months at which infants first walked (Zelazo, Zelazo and Kolb 1972)."""
    age = [9, 9.5, 9.75, 10, 13, 9.5, 11, 10, 10, 11.75, 10.5, 15, 13.25, 11.5, 12, 13.5, 11.5]
    return pd.DataFrame({"age": age, "g": ["a"] * 6 + ["b"] * 6 + ["c"] * 5})


def test_an_estimated_dispersion_gives_the_exact_beta_mixture():
    data = walking()
    model = pyome.GLM.from_formula("age ~ g", data, "gaussian")
    fit = model.fit(constraints="increasing(g)")
    tests = fit.test_constraints()
    explained = 1 - fit.deviance / ((data.age - data.age.mean()) ** 2).sum()
    tails = stats.beta.sf(explained, [1 / 2, 1], [15 / 2, 7])
    assert tests.type_a.pvalue == pytest.approx(tests.type_a.weights[1:] @ tails)
    assert tests.type_a.pvalue == pytest.approx(0.0257, abs=5e-5)
    assert tests.type_a.statistic == pytest.approx(-17 * np.log(1 - explained))
    assert "E-bar" in str(tests) and "14 degrees of freedom" in str(tests)


@pytest.mark.parametrize(("sign", "name"), [(">=", "type_a"), ("<=", "type_b")])
def test_one_gaussian_inequality_is_the_one_sided_t_test(sign, name):
    data = walking().query("g != 'b'")
    fit = pyome.GLM.from_formula("age ~ g", data, "gaussian").fit(constraints=f"g[T.c] {sign} 0")
    expected = stats.ttest_ind(data.age[6:], data.age[:6], alternative="greater").pvalue
    assert getattr(fit.test_constraints(), name).pvalue == pytest.approx(expected)


def test_gamma_equalities_give_the_f_test_with_pearsons_dispersion_whatever_the_weights_scale():
    data = walking().assign(w=1000.0)
    free = pyome.GLM.from_formula("age ~ g", data, "gamma").fit()
    model = pyome.GLM.from_formula("age ~ g", data, "gamma", weights="w")
    fit = model.fit(constraints="g[T.b] == g[T.c] == 0")
    ratio = (fit.deviance / 1000 - free.deviance) / 2 / free.scale
    assert fit.test_constraints().type_b.pvalue == pytest.approx(stats.f.sf(ratio, 2, 14))


@pytest.mark.parametrize("y", [[2.0, 1.0], [2.1, 2.1, 1.3, 1.3]])
def test_a_perfect_free_fit_leaves_no_dispersion(y):
    data = pd.DataFrame({"y": y, "x": np.repeat([0, 1], len(y) // 2)})
    fit = pyome.GLM.from_formula("y ~ x", data, "gaussian").fit(constraints="x >= 0")
    with pytest.raises(pyome.DataError, match="no residual"):
        fit.test_constraints()


@pytest.mark.filterwarnings("ignore::pyome.errors.SeparationWarning")
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("empty", ["A", "B"])
def test_a_site_with_no_events_changes_nothing(link, empty):
    data = pd.DataFrame({"site": list("AAAABBBB"), "dose": list("abcd") * 2})
    data = data.assign(n=[20, 30, 25, 40] * 2, k=[2, 9, 5, 19] * 2)
    data.loc[data.site == empty, "k"] = 0
    both, one = (
        pyome.GLM.from_formula(formula, rows, link=link, trials="n")
        .fit(constraints="increasing(dose)")
        .test_constraints()
        for formula, rows in [("k ~ site + dose", data), ("k ~ dose", data[data.site != empty])]
    )
    for found, expected in [(both.type_a, one.type_a), (both.type_b, one.type_b)]:
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-6)
        assert_allclose(found.weights, expected.weights, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize(
    ("events", "pooled"), [([1, 0, 3], [0.5, 0.5, 3]), ([3, 10, 8], [3, 9, 9]), ([0, 5, 10],) * 2]
)
def test_a_cell_on_the_edge_of_a_link(link, events, pooled):
    data = pd.DataFrame({"g": list("abc"), "k": events, "n": 10})
    model = pyome.GLM.from_formula("k ~ g", data, link=link, trials="n")
    tests = model.fit(constraints="increasing(g)").test_constraints()
    null, held, free = (
        stats.binom.logpmf(events, 10, np.divide(means, 10)).sum()
        for means in (np.mean(events), pooled, events)
    )
    assert tests.type_a.statistic == pytest.approx(2 * (held - null))
    assert tests.type_b.statistic == pytest.approx(2 * (free - held), abs=1e-9)
    assert_allclose(tests.type_a.weights, [1 / 3, 1 / 2, 1 / 6])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("needed", "implied"),
    [
        ("a >= {0}; b >= a", "a >= 0"),
        ("a >= {0}; b >= a", "b >= 0; a + b >= -{0}; 2*a >= {0}"),
        ("a == {0}; b >= 0", "a >= 0; a <= 3*{0}"),
        ("a <= 0", "a <= 1e12"),
    ],
)
def test_implied_inequalities_change_no_test_and_no_goric(needed, implied, unit):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(30, 2)), columns=["a", "b"])
    model = pyome.GLM(unit * (X.a / 3 + random.normal(size=30)), X, "gaussian")
    rivals = {"short": needed.format(unit / 10), "long": f"{implied}; {needed}".format(unit / 10)}
    for kind in ("nonrobust", "HC1"):
        short, long = (
            model.fit(constraints=text, cov_type=kind).test_constraints()
            for text in rivals.values()
        )
        assert long.type_a.pvalue == pytest.approx(short.type_a.pvalue)
        assert long.type_b.pvalue == pytest.approx(short.type_b.pvalue)
    table = model.compare_constraints(rivals)
    assert_allclose(table.loc["long"], table.loc["short"])


def test_the_bootstrap_of_implied_inequalities_has_both_tests():
    model = pyome.Binomial([4, 5, 3], trials=8)
    short, long = (
        model.fit(constraints=text).test_constraints(bootstrap=19)
        for text in ("prob >= 0.4", "prob >= 0.2; prob >= 0.4")
    )
    assert_allclose(long.type_a.replicates, short.type_a.replicates)
