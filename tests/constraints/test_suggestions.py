"""A message offers what was meant, and never another model."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome
from pyome.constraints.text import compile as constraint_text
from pyome.errors import did_you_mean

DATA = pd.DataFrame({"k": [1, 2, 2], "n": [3, 3, 7], "x": [0, 1, 2], "years": 2})


def glm(formula="k ~ x", data=DATA, **arguments):
    return pyome.GLM.from_formula(formula, data, **arguments)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("binomal", "binomial"),
        ("gausain", "gaussian"),
        ("yaers", "years"),
        ("Sepal_length", "Sepal.Length"),
        ("dose[high]", "dose[T.high]"),
        ("hc1", "HC1"),
    ],
)
def test_a_misspelling(typed, meant):
    assert did_you_mean(typed, ["other", meant]) == f" Did you mean {meant!r}?"


@pytest.mark.parametrize(
    ("typed", "other"),
    [
        ("normal", "binomial"),
        ("quasipoisson", "poisson"),
        ("robust", "nonrobust"),
        ("log(years)", "years"),
        ("untreated", "treated"),
        ("female", "male"),
        ("HC2", "HC3"),
        ("log2(dose)", "log(dose)"),
        ("x", "y"),
    ],
)
def test_another_word(typed, other):
    assert did_you_mean(typed, [other]) == ""


@pytest.mark.parametrize(
    ("family", "link", "title"),
    [
        ("Normal", "Log", "gaussian family, log link"),
        ("InverseGaussian", "1/mu^2", "inverse_gaussian family, inverse_squared link"),
        ("Gamma", "reciprocal", "gamma family, inverse link"),
    ],
)
def test_synonyms(family, link, title):
    assert title in repr(glm(family=family, link=link))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: glm(family="probit"), 'family="binomial" and link="probit"'),
        (lambda: glm(link="loglog"), "'loglog'. The choices"),
        (lambda: glm(family="poisson", offset="log(years)"), "Compute it first"),
        (lambda: glm(trials="n").fit(cov_type="robust"), "use 'HC0' or 'HC1' or 'HC3'"),
        (lambda: glm(trials="n").fit(method="MLE"), "use 'exact'"),
    ],
)
def test_the_right_choice_is_named(call, message):
    with pytest.raises(pyome.PyomeError, match=message) as caught:
        call()
    assert "Did you mean" not in str(caught.value)


def test_a_rounded_share_and_the_advice():
    data = DATA.assign(share=[0.33, 0.67, 0.29])
    with pytest.raises(pyome.DataError, match=r"3 trials .* 0\.99 successes.*were rounded"):
        glm("share ~ x", data, weights="n")
    with pytest.raises(pyome.DataError, match=r"2\.5 is not a whole number"):
        glm("share ~ x", data, weights=2.5)
    advised = glm("round(share * n) ~ x", data, trials="n")
    assert_allclose(advised.fit().params, glm(trials="n").fit().params)


LONG_SIDE = "+".join(["rate"] * 200)
MANY = ",".join(map(str, range(3000)))


@pytest.mark.parametrize(
    "text",
    [
        f"({LONG_SIDE}, {LONG_SIDE}) >= ({MANY})",
        [f"(rate, 2*rate, 3*rate, 4*rate) >= ({MANY})"] * 2,
    ],
    ids=["characters", "rows"],
)
def test_a_limit_is_met_before_any_row_is_written(text, monkeypatch):
    monkeypatch.delattr(constraint_text, "_compared")
    with pytest.raises(pyome.ConstraintError, match="limit"):
        pyome.Poisson([5, 7]).fit(constraints=text)
