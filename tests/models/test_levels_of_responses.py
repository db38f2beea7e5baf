"""How a response's levels are found, ordered, named and refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome

X = np.array([0.3, 1.2, -0.5, 0.8, 0.1, -1.0, 0.4, 2.0, -0.2])
CODES = np.array([0, 1, 2, 2, 0, 1, 1, 0, 2])


def labelled(*labels):
    return np.array(labels, object)[CODES]


def both_forms(kind, y, **arguments):
    yield kind(y, pd.DataFrame({"x": X}), **arguments)
    yield kind.from_formula("y ~ 0 + x", {"y": y, "x": X}, **arguments)


@pytest.mark.parametrize(
    ("y", "cuts"),
    [
        (labelled("low", "medium", "high"), ("low|medium", "medium|high")),
        (labelled("2", "10", "33"), ("2|10", "10|33")),
        (labelled("<5", "5-10", ">10"), ("<5|5-10", "5-10|>10")),
        (CODES - 1.0, ("-1|0", "0|1")),
        (CODES / 2, ("0|0.5", "0.5|1")),
        (
            pd.Categorical(labelled("oak", "ash", "elm"), ["oak", "ash", "elm"], True),
            ("oak|ash", "ash|elm"),
        ),
        (pd.Categorical(labelled("low", "medium", "high")), ("low|medium", "medium|high")),
    ],
)
def test_a_declared_or_evident_order(y, cuts):
    want = pyome.Ordinal(CODES, X).fit().params
    for model in both_forms(pyome.Ordinal, y):
        assert model.names == ("x", *cuts)
        assert_allclose(model.fit().params, want, atol=1e-9)
        held = model.fit(constraints=f"{cuts[1]} - {cuts[0]} >= 3")
        assert np.diff(held.params[1:]) == pytest.approx(3)


@pytest.mark.parametrize("wrap", [np.asarray, pd.Categorical])
def test_labels_with_no_order_are_refused(wrap):
    y = wrap(labelled("oak", "ash", "elm"))
    with pytest.raises(pyome.DataError, match=r"show none.*ordered=True"):
        pyome.Ordinal(y, X)
    with pytest.raises(pyome.DataError, match=r"write C\(y, levels=\['ash', 'elm', 'oak'\]\)"):
        pyome.Ordinal.from_formula("y ~ x", {"y": y, "x": X})
    model = pyome.Ordinal.from_formula("C(y, levels=['oak', 'ash', 'elm']) ~ x", {"y": y, "x": X})
    assert model.names == ("x", "oak|ash", "ash|elm")


def test_an_order_that_the_labels_dispute_is_warned_of():
    y = pd.Categorical(labelled("low", "medium", "high"), ["medium", "low", "high"])
    with pytest.warns(pyome.DataWarning, match="labels suggest another"):
        assert pyome.Ordinal(y, X).names[1] == "medium|low"


@pytest.mark.parametrize("kind", [pyome.Ordinal, pyome.Multinomial])
def test_unused_levels_are_dropped_and_noted(kind):
    want = next(both_forms(kind, 2 * CODES + 1)).fit().params
    for model in both_forms(kind, pd.Categorical(2 * CODES + 1, range(7), ordered=True)):
        fit = model.fit()
        pd.testing.assert_series_equal(fit.params, want)
        assert "no row has them: '0', '2', '4', '6'" in " ".join(fit.summary().notes)
    y, x = np.append(2 * CODES + 1, [2, 4, np.nan]), np.append(X, [0, np.nan, 0])
    fit = kind(y, pd.DataFrame({"x": x}), weights=[1] * 9 + [0, 1, 1]).fit()
    pd.testing.assert_series_equal(fit.params, want)
    assert fit.predict().shape == (10, 3)


def test_the_reference_level():
    data = {"y": labelled("bus", "car", "train"), "x": X}
    first = pyome.Multinomial.from_formula("y ~ x", data).fit()
    other = pyome.Multinomial.from_formula("C(y, Treatment('train')) ~ x", data).fit()
    assert list(other.params.index[:2]) == ["y[bus]:Intercept", "y[bus]:x"]
    assert other.params["y[bus]:x"] == pytest.approx(-first.params["y[train]:x"])
    assert_allclose(other.predict()[["bus", "car", "train"]], first.predict(), atol=1e-9)
    with pytest.raises(pyome.DataError, match="reference level"):
        pyome.Multinomial.from_formula("C(y, Treatment('ship')) ~ x", data)


@pytest.mark.parametrize("kind", [pyome.Ordinal, pyome.Multinomial])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.ones(30), "only the level '1'"),
        (np.linspace(0, 1, 30), "like a measurement"),
        (np.append(np.arange(29) % 3, np.inf), "inf"),
    ],
)
def test_a_response_that_is_no_level(kind, y, message):
    x = np.cos(np.arange(30))
    with pytest.raises(pyome.DataError, match=message):
        kind(y, x)
    with pytest.raises(pyome.DataError, match=message):
        kind.from_formula("y ~ x", {"y": y, "x": x})


def test_the_cuts_stand_in_for_a_constant():
    plain = pyome.Ordinal(CODES, X).fit()
    assert_allclose(pyome.Ordinal(CODES, np.c_[np.ones(9), X]).fit().params, plain.params)
    with pytest.raises(pyome.DataError, match="x1 is 1 in every row, so it repeats the cuts"):
        pyome.Ordinal(CODES, np.c_[X, np.ones(9)])
    assert_allclose(pickle.loads(pickle.dumps(plain)).predict(X), plain.predict())


def test_a_compiled_model_takes_other_labels():
    y = labelled("low", "medium", "high")
    compiled = pyome.Ordinal(y, X).compile()
    again = pyome.solve(compiled, response=y[::-1])
    assert_allclose(again.params, pyome.Ordinal(y[::-1], X).fit().params, atol=1e-8)
    with pytest.raises(pyome.DataError, match="has the level 'medium'"):
        pyome.solve(compiled, response=labelled("low", "low", "high"))
    with pytest.raises(pyome.DataError, match="'top', which is not one of"):
        pyome.solve(compiled, response=labelled("low", "medium", "top"))


def test_wrong_arguments_say_what_to_write():
    with pytest.raises(pyome.ArgumentError, match="logit, probit, cloglog"):
        pyome.Ordinal(CODES, X, link="log")
    with pytest.raises(pyome.ArgumentError, match=r"pyome\.Multinomial"):
        pyome.GLM(CODES, X, family="multinomial")
    notes = pyome.Ordinal(CODES, X, weights=1.5).fit().summary().notes
    assert "weights count rows, 13.5 in all" in " ".join(notes)
