"""A fit on a coded or sparse matrix is the fit on the dense one, and never writes X out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import pyome
from pyome.data.formula import encode as coded_terms
from pyome.likelihoods import separation
from pyome.likelihoods.bias_reduction import firth as squared_hat
from pyome.likelihoods.bias_reduction.firth import FirthScore
from pyome.matrix import sparse as sparse_matrix
from pyome.matrix.coded import CodedMatrix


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
    monkeypatch.setattr(sparse_matrix, "FEWEST_SPARSE_CELLS", few_cells)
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


@pytest.mark.parametrize("kind", ["HC0", "HC3", "cluster"])
@pytest.mark.parametrize(
    ("terms", "method", "extras"),
    [
        ("a + b + year", "exact", {"weights": "w"}),
        ("a + b + x", "exact", {"freq_weights": "w"}),
        ("a + b + x", "firth", {}),
    ],
)
def test_robust_errors_and_tests_agree(kind, terms, method, extras):
    groups = {"groups": "group"} if kind == "cluster" else None
    fits = [
        m.fit(constraints="increasing(b)", method=method, cov_type=kind, cov_kwds=groups)
        for m in both(f"count ~ {terms}", family="poisson", **extras)
    ]
    assert_same(*fits)
    coded, dense = (fit.test_constraints() for fit in fits)
    for found, expected in ((coded.type_a, dense.type_a), (coded.type_b, dense.type_b)):
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-6, abs=1e-9)
        assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-5)


@pytest.mark.parametrize("level", [0, 5])
@pytest.mark.parametrize("terms", ["a + b + x", "a + b + year", "a * x + b"])
def test_separation_agrees_with_the_linear_programs_alone(level, terms, monkeypatch):
    data = DATA.assign(event=DATA.event.where(DATA.a != level, 0))
    coded, dense = both(f"event ~ {terms}", data)
    expected = dense.separation()
    assert expected.kind == "quasi-complete"
    monkeypatch.setattr(separation, "FEW_DIMENSIONS", 0)
    assert coded.separation() == expected
    assert_same(coded.fit(method="penalized"), dense.fit(method="penalized"))


@pytest.mark.parametrize("seed", range(12))
def test_newtons_steps_prove_overlap_only_where_there_is_some(seed, monkeypatch):
    random = np.random.default_rng(seed)
    X = np.column_stack([np.ones(30), random.normal(size=(30, 3)), random.random((30, 6)) < 0.2])
    y = 1.0 * (X @ random.normal(size=10) + random.logistic(size=30) > 0)
    expected = pyome.GLM(y, X).separation()
    monkeypatch.setattr(separation, "FEW_DIMENSIONS", 0)
    assert pyome.GLM(y, X).separation() == expected


@pytest.mark.filterwarnings("ignore:The estimate is on the edge")
@pytest.mark.parametrize("terms", ["a + b", "0 + a + year"])
def test_a_maximum_on_the_edge_of_a_link_agrees(terms):
    data = DATA.assign(event=DATA.event.where(DATA.a != 3, 1))
    coded, dense = (m.fit() for m in both(f"event ~ {terms}", data, link="log"))
    assert coded.predict().max() == 1
    assert_allclose(coded.params, dense.params, atol=1e-6)


def test_nothing_writes_the_design_out(monkeypatch):
    data = table(40_000, 70)
    data.loc[data.a == 0, "event"] = 0
    sizes = []

    def watched(method):
        def call(*arguments):
            found = method(*arguments)
            sizes.append(found.size)
            return found

        return call

    for name in ("dense", "matvec", "_combined"):
        monkeypatch.setattr(CodedMatrix, name, watched(getattr(CodedMatrix, name)))
    model = pyome.GLM.from_formula("count ~ a + b + year", data, family="poisson")
    for robust in ({"cov_type": "HC3"}, {"cov_type": "cluster", "cov_kwds": {"groups": "w"}}):
        assert model.fit(**robust).bse.notna().all()
    assert model.fit(constraints="increasing(b)", cov_type="HC1").test_constraints()
    assert model.fit(method="firth").predict(data).notna().all()
    assert pyome.GLM.from_formula("event ~ a + b + x", data).separation()
    assert max(sizes) < len(data) * 70 / 2
