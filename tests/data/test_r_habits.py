"""cbind(), offset() and comparisons in a formula mean what they do in R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pyome

RNG = np.random.default_rng(5)
DATA = pd.DataFrame(
    {
        "n": RNG.integers(5, 30, 40),
        "x": RNG.uniform(1, 3, 40),
        "z": RNG.normal(size=40) / 4,
        "status": RNG.choice(["none", "part", "a~b"], 40),
    }
)
DATA["k"] = RNG.binomial(DATA.n, 0.4)
X = sm.add_constant(DATA[["x"]])
NEW = pd.DataFrame({"x": [1.0, 2.0, 2.0], "n": [10, 1000, np.nan], "z": [0.0, 1.0, 0.0]})


def glm(formula, data=DATA, **arguments):
    return pyome.GLM.from_formula(formula, data, **arguments)


@pytest.mark.parametrize("left", ["cbind(k, n - k)", "cbind(yes=`k`, no=n-k)"])
def test_cbind_counts_successes_and_failures(left):
    counts = np.column_stack([DATA.k, DATA.n - DATA.k])
    expected = sm.GLM(counts, X, sm.families.Binomial()).fit()
    incomplete = pd.concat([DATA[:1].assign(n=np.nan), DATA], ignore_index=True)
    fit = glm(f"{left} ~ .", incomplete[["k", "n", "x"]]).fit()
    assert_allclose([*fit.params, *fit.bse], [*expected.params, *expected.bse], rtol=1e-6)
    assert_allclose(fit.llf, expected.llf)


@pytest.mark.parametrize(
    ("left", "truth"),
    [
        ('status != "none"', DATA.status != "none"),
        ("status == 'a~b'", DATA.status == "a~b"),
        ("(k/n >= 0.4)", DATA.k / DATA.n >= 0.4),
        ("z>-0.1", DATA.z > -0.1),
    ],
)
def test_a_comparison_is_a_binary_response(left, truth):
    missing = pd.concat([DATA, pd.DataFrame({"x": [1.0]})], ignore_index=True)
    fit = glm(f"{left} ~ 1", missing).fit()
    assert fit.nobs == 40
    assert_allclose(fit.predict(), truth.mean())


def test_offsets_add_up_and_are_computed_again(tmp_path):
    offset = np.log(DATA.n) - DATA.z
    expected = sm.GLM(DATA.k, X, sm.families.Poisson(), offset=offset).fit()
    glm("k ~ offset(log(n)) + x + offset(-z)", family="poisson").fit().save(tmp_path / "fit")
    fit = pyome.load(tmp_path / "fit")
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    a, b = fit.params
    assert_allclose(fit.predict(NEW), NEW.n * np.exp(a + b * NEW.x - NEW.z))
    assert fit.predict(NEW[2:]).isna().all()
    with pytest.raises(pyome.DataError, match="cannot be given as well"):
        fit.predict(NEW, offset=0.0)
    with pytest.raises(pyome.DataError, match="no column 'n'"):
        fit.predict(NEW[["x", "z"]])


def test_an_offset_joins_the_arguments_and_may_share_a_terms_column():
    fit = glm("k ~ log(x) + offset(log(x))", family="poisson", offset="z", exposure="n").fit()
    plain = glm("k ~ log(x)", family="poisson", offset="z", exposure="n").fit()
    assert_allclose(fit.params, plain.params - [0, 1], atol=1e-7)
    assert_allclose(fit.predict(NEW, interval=True), plain.predict(NEW, interval=True), rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "left", "arguments"),
    [(pyome.Ordinal, "I(k // 5)", {}), (pyome.Cox, "n", {"event": DATA.k > 4})],
)
def test_offsets_in_other_models(model, left, arguments):
    fit = model.from_formula(f"{left} ~ x + offset(2*z)", DATA, **arguments).fit()
    given = model.from_formula(f"{left} ~ x", DATA, offset=2 * DATA.z, **arguments).fit()
    assert_allclose(fit.params, given.params)
    assert_allclose(fit.predict(NEW), given.predict(NEW, offset=2 * NEW.z))


def test_a_dot_keeps_an_offsets_column_as_in_r():
    assert glm("k ~ . + offset(log(n))", DATA[["k", "n"]], family="poisson").names[1:] == ("n",)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("k ~ x - offset(z)", "taken away"),
        ("k ~ x*offset(z)", "interaction"),
        ("k ~ x + I(offset(z))", "term of its own"),
        ("k ~ offset(x, z)", "one value"),
        ("k ~ offset(status)", "gives labels"),
        ("k ~ offset(poly(x, 2))", "gives 2 columns"),
        ("k ~ offset(log(n - n))", r"row 0, offset\(log\(n - n\)\) is -inf"),
        ("k ~ offset(x^2)", "not a power"),
        ("cbind(k, k - n) ~ x", "row 0, k - n is -.* negative"),
        ("cbind(k, x) ~ z", "whole numbers"),
        ("cbind(k, n, n) ~ x", "two columns"),
        ("cbind(k, status) ~ x", "gives labels"),
        ("k ~ cbind(x, z)", "whole response"),
        ("1 < x < 2 ~ z", "one comparison"),
        ("k > 1 & n > 9 ~ z", "one comparison"),
        ("k & n == 1 ~ z", "one comparison"),
        ("x^2 > 3 ~ z", "not a power"),
        ("status != 'None' ~ x", "True in every row.* 'none'"),
    ],
)
def test_what_would_mean_something_else_is_refused(formula, message):
    with pytest.raises(pyome.DataError, match=message):
        glm(formula)


def test_a_model_refuses_what_it_does_not_take():
    for build, message in [
        (lambda: glm("cbind(k, n - k) ~ x", trials="n"), "already"),
        (lambda: glm("cbind(k, n - k) ~ x", family="poisson"), "binomial"),
        (lambda: pyome.Ordinal.from_formula("cbind(k, n) ~ x", DATA), "binomial"),
        (lambda: pyome.Multinomial.from_formula("status ~ offset(z)", DATA), "no offset"),
    ]:
        with pytest.raises(pyome.DataError, match=message):
            build()


@pytest.mark.parametrize("terms", ["x + z", "x*z"])
def test_effects_compute_the_offset_again(terms):
    fit = glm(f"k ~ {terms} + offset(log(n*x))", family="poisson").fit()
    for column in ("x", "n", "z"):
        expected = [fit.predict(DATA.assign(**{column: at})).mean() for at in (1, 3)]
        assert_allclose(fit.effects(column, at=[1, 3])["mean"], expected)


def test_a_relative_effect_includes_the_offset():
    def effects(terms):
        return pyome.Cox.from_formula(f"n ~ {terms}", DATA, DATA.k > 4).fit().effects("x")

    assert_allclose(effects("x + offset(2*x)"), effects("x"), rtol=1e-6)


def test_a_shape_warns_that_it_leaves_out_the_offset():
    with pytest.warns(pyome.ConstraintWarning, match="not the offset"):
        glm("k ~ x + offset(-x)", family="poisson").fit(constraints="increasing(x)")
