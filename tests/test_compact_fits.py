"""A fit on a coded or sparse matrix is the fit on the dense one, and never writes X out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import pyome
from pyome.data import coded_terms, sparse_matrix
from pyome.likelihoods import squared_hat
from pyome.likelihoods.firth import FirthScore


def table(rows=600, levels=12):
    random = np.random.default_rng(3)
    a, b, x = (
        random.integers(0, levels, rows),
        random.integers(0, 4, rows),
        random.normal(size=rows),
    )
    columns = {
        "a": pd.Categorical(a),
        "b": pd.Categorical(b, ordered=True),
        "x": x,
        "year": random.integers(1995, 2005, rows),
        "count": random.poisson(np.exp(0.2 * x + 0.03 * b)),
        "event": (random.random(rows) < 0.4).astype(int),
        "w": random.integers(0, 4, rows),
        "group": random.integers(0, rows // 10, rows),
    }
    return pd.DataFrame(columns)


DATA = table()


def both(formula, data=DATA, **arguments):
    """The model on codes, and on the dense matrix."""
    models = []
    for cells in (0, np.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(coded_terms, "FEWEST_CELLS", cells)
            patch.setattr(coded_terms, "FEWEST_COLUMNS", 0)
            models.append(pyome.GLM.from_formula(formula, data, **arguments))
    return models


def assert_same(coded, dense, tolerance=1e-6):
    assert_allclose(coded.bse, dense.bse, rtol=tolerance)
    assert_allclose((coded.params - dense.params) / (dense.bse + 1e-6), 0, atol=tolerance)


@pytest.mark.parametrize(
    "terms",
    [
        "a + b + x",
        "0 + C(a, Sum) + b:x",
        "a + b + year",
        "0 + year + a + I(year**2)",
        "a * year + b",
        "a * (year + I(year**2))",
        "a + a:year",
    ],
)
def test_fits_agree(terms):
    coded, dense = (m.fit() for m in both(f"count ~ {terms}", family="poisson", weights="w"))
    assert_same(coded, dense)
    assert_allclose(coded.predict(), dense.predict(), rtol=1e-6)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("pair_cost", [0, np.inf])
def test_firth_agrees_in_either_order_of_work(link, pair_cost, monkeypatch):
    monkeypatch.setattr(squared_hat, "PAIR_COST", pair_cost)
    models = both("event ~ a + b + x", link=link, weights="w")
    fits = [m.fit(method="firth") for m in models]
    assert_same(*fits)
    scores = [FirthScore(fit._estimate.spec.likelihood) for fit in fits]
    found, expected = (s.evaluate(fits[1].params.to_numpy()).information for s in scores)
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    "terms", ["a + half", "a + year + I(2 * year + 1)", "a * year + I(year * (a == 3))"]
)
def test_dependent_columns_are_named_alike(terms, monkeypatch):
    data = DATA.assign(half=pd.Categorical(DATA.a.astype(int) // 6))
    monkeypatch.setattr(coded_terms, "FEWEST_COLUMNS", 0)
    messages = []
    for cells in (0, np.inf):
        monkeypatch.setattr(coded_terms, "FEWEST_CELLS", cells)
        with pytest.raises(pyome.DataError, match="linear combination") as error:
            pyome.GLM.from_formula(f"count ~ {terms}", data, family="poisson").fit()
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize("few_cells", [0, np.inf])
def test_a_sparse_matrix_fits_and_predicts_as_statsmodels_does(kind, few_cells, monkeypatch):
    monkeypatch.setattr(sparse_matrix, "FEW_CELLS", few_cells)
    X, y = np.column_stack([pd.get_dummies(DATA.a), DATA.year]), DATA["count"].to_numpy()
    expected = sm.GLM(y, X, family=sm.families.Poisson()).fit(tol=1e-13)
    fit = pyome.GLM(y, kind(X), family="poisson").fit()
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)
    assert_allclose(fit.predict(kind(X[:9])), expected.predict(X[:9]), rtol=1e-7)


def test_flawed_cells_of_a_sparse_matrix():
    X, y = pd.get_dummies(DATA.a).to_numpy(float, copy=True), DATA.event.to_numpy()
    X[7, 2] = np.nan
    assert pyome.GLM(y, sparse.csr_array(X)).fit().nobs == len(y) - 1
    X[9, 3] = np.inf
    with pytest.raises(pyome.DataError, match="In row 9, column 'x3' is inf"):
        pyome.GLM(y, sparse.csr_array(X))
    with pytest.raises(pyome.DataError, match="real numbers"):
        pyome.GLM(y, sparse.csr_array(np.ones((len(y), 1), complex)))
