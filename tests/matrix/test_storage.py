"""Coded and sparse matrices hold the same cells as the dense one, and multiply alike."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pyome import DataError
from pyome.data.build import design_from_formula
from pyome.data.formula import encode as coded_terms
from pyome.matrix import rank
from pyome.matrix import sparse as sparse_matrix

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {name: RANDOM.choice(list("pqrstu")[:k], 700) for name, k in zip("abc", (2, 3, 6), strict=True)}
    | {name: RANDOM.normal(size=700) for name in "xyz"}
    | {"t": RANDOM.random(700) < 0.5}
)
FACTORS = {
    "a": ["a", "C(a, Sum)"],
    "b": ["b", "C(b, Helmert)", "C(b, Treatment('q'))", "C(b, [[1], [0], [-2.5]])"],
    "c": ["c", "C(c, Poly)", "C(c, Diff)", "C(c, Sum)"],
    "x": ["x", "poly(x, 2)", "bs(x, df=4)", "bs(x, df=4, include_intercept=True)", "cr(x, df=3)"],
    "z": ["z", "center(z)", "I(z**2)"],
    "t": ["t"],
}


def design(formula, *, coded, table=TABLE):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coded_terms, "FEWEST_CELLS", 0 if coded else np.inf)
        patch.setattr(coded_terms, "FEWEST_COLUMNS", 0)
        return design_from_formula(formula, table, binary=False)


@st.composite
def formulas(draw):
    spelt = [draw(st.sampled_from(ways)) for ways in FACTORS.values()]
    term = st.lists(st.sampled_from(spelt), min_size=1, max_size=3, unique=True).map(":".join)
    terms = draw(st.lists(term, min_size=1, max_size=4))
    return "y ~ " + " + ".join([draw(st.sampled_from("01")), *terms])


@given(formulas())
@settings(max_examples=60, deadline=None, derandomize=True)
def test_codes_give_the_names_and_cells_that_formulaic_writes_out(formula):
    coded, dense = design(formula, coded=True), design(formula, coded=False)
    assert coded.names == dense.names
    assert not coded.X.is_dense or not any("C(" in name for name in coded.names)
    assert_allclose(coded.X.dense(), dense.X.dense(), rtol=1e-15, atol=0)
    for name, factor in dense.factors.items():
        assert_array_equal(coded.factors[name].effects, factor.effects)


def test_codes_match_formulaic_called_directly():
    expected = model_matrix("a * c + b:x + z", TABLE)
    found = design("y ~ a * c + b:x + z", coded=True)
    assert found.names == tuple(expected.columns)
    assert_array_equal(found.X.dense(), expected)


def test_only_large_designs_are_coded():
    assert design_from_formula("y ~ b * c", TABLE, binary=False).X.is_dense
    long = pd.concat([TABLE] * 50, ignore_index=True)
    assert not design_from_formula("y ~ b * c", long, binary=False).X.is_dense
    assert design_from_formula("y ~ a + x", long, binary=False).X.is_dense


def test_a_product_that_overflows_is_refused():
    table = TABLE.assign(x=TABLE.x.where(TABLE.index != 5, 1e200), z=1e200)
    with pytest.raises(DataError, match=r"In row 5, column 'c\[.\]:x:z' is inf"):
        design("y ~ c:x:z", coded=True, table=table)


@pytest.fixture(params=["coded", "sparse"])
def stored(request, monkeypatch):
    monkeypatch.setattr(coded_terms, "MOST_COMBINATIONS", 6)
    monkeypatch.setattr(sparse_matrix, "FEWEST_SPARSE_CELLS", 0)
    formula = "y ~ x + a * b + c + C(c, Sum):z + z + t"
    cells = design(formula, coded=False).X.dense()
    if request.param == "sparse":
        return sparse_matrix.from_sparse(sparse.csr_array(cells)), cells
    return design(formula, coded=True).X, cells


@pytest.mark.parametrize("rows", [slice(None), slice(3, None, 7), np.arange(700) % 3 == 0])
@pytest.mark.parametrize("columns", [slice(None), slice(1, None), np.array([9, 1, 0]), slice(1, 2)])
def test_every_operation_matches_the_array(stored, rows, columns):
    X, cells = stored[0].rows(rows).columns(columns), stored[1][rows][:, columns]
    count, size = cells.shape
    random = np.random.default_rng(1)
    w, axes = random.normal(size=count), random.normal(size=(size, 9))
    tall, shares = random.normal(size=(count, 5)), sparse.random_array((4, count), rng=1).tocsr()
    pairs = [
        (X.dense(), cells),
        (X.sparse().toarray(), cells),
        (X.column(size - 1), cells[:, -1]),
        (X.matvec(axes), cells @ axes),
        (X.matvec(axes[:, 0]), cells @ axes[:, 0]),
        (X.rmatvec(w), w @ cells),
        (X.rmatvec(tall), cells.T @ tall),
        (X.gram(), cells.T @ cells),
        (X.gram(w), cells.T * w @ cells),
        (sum(part.gram(w[some]) for some, part in X.blocks()), cells.T * w @ cells),
        (X.quadratic(axes @ axes.T), ((cells @ axes) ** 2).sum(axis=1)),
        (X.row_lengths(axes), np.linalg.norm(cells @ axes, axis=1)),
        (X.absolute_matvec(abs(axes[:, 0])), abs(cells) @ abs(axes[:, 0])),
        (X.combined_rows(shares), shares @ cells),
    ]
    assert X.shape == cells.shape
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-11)
    for j in np.flatnonzero(~np.isnan(X.two_valued())):
        assert len(set(cells[:, j])) <= 2
        assert X.two_valued()[j] == np.ptp(cells[:, j])


def test_row_lengths_that_cancel_keep_their_digits(stored):
    X, cells = stored
    others = np.linalg.svd(cells[:3])[2][3:].T
    assert X.row_lengths(others)[:3].max() < 1e-14


@pytest.mark.parametrize("rows", [4, 30])
def test_dependent_columns_are_those_that_do_not_raise_the_rank(rows):
    cells = np.random.default_rng(0).normal(size=(rows, 8))
    cells[:, 2], cells[:, 5] = cells[:, 0] - 2 * cells[:, 1], cells[:, 3] + cells[:, 2]
    cells /= np.linalg.norm(cells, axis=0)
    ranks = [0, *(np.linalg.matrix_rank(cells[:, : j + 1], 1e-11) for j in range(8))]
    triangle = rank.upper_factor(cells)
    assert list(rank.dependent_columns(triangle)) == np.flatnonzero(np.diff(ranks) == 0).tolist()
    null_vector = rank.first_dependence(triangle)
    assert np.flatnonzero(null_vector).tolist() == [0, 1, 2]
    np.testing.assert_allclose(cells @ null_vector, 0, atol=1e-14)
    assert rank.first_dependence(triangle[:, :2]) is None
