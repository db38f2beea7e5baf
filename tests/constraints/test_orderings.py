"""increasing() on real models. With equal groups, the truth is the mean of the pooled ones."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome
from pyome.errors import ConstraintWarning

pytestmark = pytest.mark.filterwarnings("error::pyome.errors.ConstraintWarning")

DOSES, ARMS = ["5 mg", "10 mg", "100 mg"], ["placebo", "drug", "both"]
POOLED = [0.15, 0.45, 0.45]


def trial(dose, term="dose"):
    data = pd.DataFrame({"dose": dose, "k": [3, 11, 7], "n": 20})
    return pyome.GLM.from_formula(f"k ~ {term}", data, trials="n")


@pytest.mark.parametrize(
    ("dose", "term"),
    [
        (DOSES, "dose"),
        (DOSES, "0 + dose"),
        (DOSES, "factor(dose)"),
        (DOSES, "C(dose, Sum)"),
        (DOSES, "C(`dose`, Treatment('100 mg'))"),
        ([5, 10, 100], "C(dose)"),
        (pd.Series(DOSES).astype("category"), "dose"),
        (pd.Series(DOSES).astype("category"), "C(dose)"),
        (pd.cut([1, 7, 50], [0, 5, 10, 100]).astype(str), "dose"),
        (pd.Categorical(ARMS, ARMS), "dose"),
        (pd.Categorical(ARMS, ["other", *ARMS], ordered=True), "C(dose)"),
        (ARMS, f"C(dose, levels={ARMS})"),
        (["high", "low", "mid"], "C(dose, levels=['high', 'low', 'mid'])"),
        (pd.Categorical(ARMS, ARMS[::-1], ordered=True), f"C(dose, levels={ARMS})"),
    ],
)
def test_the_order_is_followed(dose, term):
    fit = trial(dose, term).fit(constraints="increasing(dose)")
    assert_allclose(fit.predict(), POOLED, atol=1e-7)


def test_only_the_constraints_change():
    model = trial(DOSES)
    assert model.names == ("Intercept", "dose[T.100 mg]", "dose[T.5 mg]")
    assert_allclose(model.fit(constraints="decreasing(dose)").predict(), 0.35, atol=1e-7)


def test_an_ordered_arrow_dictionary():
    arrow = pytest.importorskip("pyarrow")
    chunks = [
        arrow.DictionaryArray.from_arrays(codes, ARMS, ordered=True) for codes in ([0], [1, 2])
    ]
    dose = pd.arrays.ArrowExtensionArray(arrow.chunked_array(chunks))
    for term in ("dose", "C(dose)"):
        model = trial(dose, term)
        assert model.names[1] == f"{term}[T.drug]"
        assert_allclose(model.fit(constraints="increasing(dose)").predict(), POOLED, atol=1e-7)


@pytest.mark.parametrize("dose", [ARMS, pd.Series(ARMS).astype("category")])
def test_a_guess_is_said_once_at_the_users_line(dose):
    with pytest.warns(
        ConstraintWarning, match=r"'both', 'drug', 'placebo'.*C\(dose, lev"
    ) as caught:
        fit = trial(dose).fit(constraints=["increasing(dose)", "increasing(dose)"])
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(fit.predict(), 0.35, atol=1e-7)


def test_a_categorical_against_its_labels_is_followed_and_said():
    levels = ["mid", "high", "low"]
    with pytest.warns(ConstraintWarning, match="labels suggest another"):
        fit = trial(pd.Categorical(levels, levels)).fit(constraints="increasing(dose)")
    assert_allclose(fit.predict(), POOLED, atol=1e-7)


def test_a_computed_factor_is_not_its_column():
    with pytest.raises(pyome.ConstraintError, match=r"factors are: C\(-dose\)"):
        trial([1, 2, 3], "C(-dose)").fit(constraints="increasing(dose)")


def test_the_summary_gives_the_order():
    fit = trial(DOSES).fit(constraints="increasing(dose)")
    for text in (" ".join(str(fit.summary()).split()), fit.to_json()):
        assert "'5 mg', '10 mg', '100 mg' (read from the labels)" in text


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian"])
def test_a_falling_link_is_said_and_the_advice_works(family):
    data = pd.DataFrame({"t": list("aabbcc"), "y": [1.5, 2.5, 3, 5, 5, 7]})
    model, means = pyome.GLM.from_formula("y ~ t", data, family), [2, 2, 4, 4, 6, 6]
    with pytest.warns(ConstraintWarning, match=r'mean fall\..*link="log".*write decreasing\(t\)'):
        assert_allclose(model.fit(constraints="increasing(t)").predict(), 4, rtol=1e-6)
    with pytest.warns(ConstraintWarning, match=r"makes the mean rise"):
        assert_allclose(model.fit(constraints="decreasing(t)").predict(), means, rtol=1e-6)
    logged = pyome.GLM.from_formula("y ~ t", data, family, "log")
    assert_allclose(logged.fit(constraints="increasing(t)").predict(), means, rtol=1e-6)
