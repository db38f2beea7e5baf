"""Ordinal and multinomial models where the estimate is infinite, extreme, or ruled out."""

import numpy as np
import pytest
from categorical_models import KINDS, from_arrays, housing, simulated
from numpy.testing import assert_allclose
from samples import with_ones
from scipy.optimize import linprog
from scipy.special import log_ndtr

import pyome
from pyome.matrix.base import DenseMatrix
from pyome.matrix.views import InputDifferences

STEPS = np.arange(12.0)[:, None]


def rising_rows(kind, y, X):
    """ℓ rises for ever along d if rows·d ≥ 0, and some row is above 0."""
    unit = np.eye(y.max() + 1)
    if kind == "multinomial":
        pairs = zip(y, with_ones(*X.T), strict=True)
        return np.array([np.kron((unit[k] - e)[1:], x) for k, x in pairs for e in unit])
    above = [[*-x, *unit[k, :-1]] for k, x in zip(y, X, strict=True) if k < y.max()]
    return np.array(above + [[*x, *-unit[k, 1:]] for k, x in zip(y, X, strict=True) if k])


@pytest.mark.filterwarnings("ignore::pyome.SeparationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_separation_against_a_plain_linear_program(kind):
    verdicts = set()
    for seed in range(20):
        y, X = simulated(seed, rows=12, levels=3, signal=5)
        X = X.round() if seed % 2 else X
        rows = rising_rows(kind, y, X)
        gain = -linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1)).fun
        model, separated = from_arrays(kind, y, X), bool(gain > 1e-7)
        assert bool(model.separation()) == separated
        assert model.fit().method == ("penalized" if separated else "exact")
        verdicts.add(separated)
    assert verdicts == {True, False}


def test_separation_is_named():
    model = pyome.Ordinal(np.repeat([1, 2, 3], 4), STEPS)
    found = model.separation()
    assert (found.kind, found.directions) == ("complete", {"x0": 1, "1|2": 1, "2|3": 1})
    with pytest.warns(pyome.SeparationWarning, match="give y exactly in every row"):
        assert np.diff(model.fit().params[1:]) > 0
    with pytest.raises(pyome.SeparationError):
        model.fit(method="exact")
    assert model.fit(constraints="x0 <= 2", method="exact").params["x0"] == pytest.approx(2)


def test_an_empty_cell_separates_a_multinomial_model_only():
    data = {"y": [1, 2, 3, 1, 2, 3, 1, 3], "g": list("aaaaaabb")}
    found = pyome.Multinomial.from_formula("y ~ g", data).separation()
    assert (found.kind, found.directions) == ("quasi-complete", {"y[2]:g[T.b]": -1})
    assert "rule out a level of y in 2 of 8 rows" in found.cause
    assert not pyome.Ordinal.from_formula("y ~ g", data).separation()


def test_hc3_is_refused_where_one_row_determines_a_coefficient():
    y, X = simulated(0, rows=20, levels=3)
    alone = np.arange(20) == np.argmax(y == 1)
    with pytest.raises(pyome.DataError, match=f"row {alone.argmax()} alone"):
        pyome.Ordinal(y, np.c_[X, alone]).fit(cov_type="HC3").bse.sum()


def test_the_rows_of_the_test_multiply_as_their_cells_do():
    random = np.random.default_rng(0)
    source, (plus, minus) = random.integers(0, 5, 9), random.integers(-1, 4, (2, 9))
    rows = InputDifferences(DenseMatrix(random.normal(size=(5, 3))), 2, 2, source, plus, minus)
    cells, right, left = rows.dense(), random.normal(size=(8, 2)), random.random((9, 2))
    assert_allclose(rows.matvec(right), cells @ right, atol=1e-12)
    assert_allclose(rows.rmatvec(left), cells.T @ left, atol=1e-12)
    assert_allclose(rows.gram(left[:, 0]), cells.T * left[:, 0] @ cells, atol=1e-12)
    assert_allclose(rows.rows(slice(2, 6)).columns(slice(4, 7)).dense(), cells[2:6, 4:7])


@pytest.mark.parametrize("text", ["1|2 >= 2|3", "1|2 == 2|3", "1|2 >= 1; 2|3 <= 0"])
def test_constraints_cannot_disorder_the_cuts(text):
    with pytest.raises(pyome.InfeasibleError, match="the cuts must rise"):
        housing("logit").fit(constraints=text)


@pytest.mark.parametrize("link", KINDS[:3])
def test_one_cut_pushes_the_next_ahead_of_it(link):
    cuts = housing(link).fit(constraints="1|2 >= 3").params[-2:]
    assert cuts["1|2"] == pytest.approx(3)
    assert cuts["2|3"] > 3.1


@pytest.mark.parametrize("kind", KINDS)
def test_rows_far_in_the_tails(kind):
    y, X = simulated(0, columns=1, signal=20)
    y[:20] = np.random.default_rng(0).permutation(y[:20])
    fit = from_arrays(kind, y, X).fit()
    far = np.array([[-1e4], [1e4]])
    table = fit.predict(with_ones(*far.T) if kind == "multinomial" else far, interval=True)
    assert_allclose(table["mean"].max(axis=1), 1)
    assert (table["lower"] <= table["mean"] + 1e-12).all(axis=None)
    assert (table["upper"] >= table["mean"] - 1e-12).all(axis=None)
    # A row that is fitted all but exactly changes nothing.
    levels = table["mean"].to_numpy().argmax(axis=1)
    again = from_arrays(kind, np.append(y, levels), np.vstack([X, far])).fit()
    assert_allclose(again.params, fit.params, atol=1e-7)


def test_a_middle_level_keeps_its_digits_in_both_tails():
    response = housing("probit")._likelihood.response
    found = response.row_value(np.ones(2), [np.array([-40.0, 40.0]), -0.5, 0.5])
    assert_allclose(found, log_ndtr(-39.5), rtol=1e-14)


@pytest.mark.parametrize("kind", ["logit", "multinomial"])
def test_a_level_too_rare_for_the_warm_starts_subsample(kind):
    y, X = simulated(0, rows=20_000, levels=2, columns=1)
    y = 2 * y
    y[[1, 2, 3]] = 1
    fit = from_arrays(kind, y, X).fit()
    assert fit.method == "exact"
    assert fit.predict()["1"].sum() == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_gap_too_wide_to_place_a_cut_in_is_separation(link):
    y, X = simulated(0, levels=2, columns=1)
    apart = pyome.Ordinal(np.append(y, [2] * 5), np.append(X, -500 - STEPS[:5]), link=link)
    with pytest.warns(pyome.SeparationWarning, match=r"flat in that cut.* for 1\|2"):
        fit = apart.fit()
    assert_allclose(fit.params, apart.fit(method="penalized").params, rtol=1e-6)


def test_a_failure_names_its_cause():
    y, X = simulated(0, levels=2, columns=1)
    apart = pyome.Ordinal(np.append(y, [2] * 5), np.append(X, -500 - STEPS[:5]))
    with pytest.raises(pyome.SolverError, match=r"below the cut 1\|2 so far from those above"):
        apart.fit(method="exact")
    with pytest.raises(pyome.SolverError, match="cuts must rise"):
        housing("logit").fit(support=(-10, 10), start="uniform")
