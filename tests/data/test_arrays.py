import pickle
import subprocess
import sys
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from pyome.data.build import design_from_arrays, sample
from pyome.data.design import MAX_PARAMETERS
from pyome.errors import DataError

Y = np.array([0.0, 1, 1, 0, 1])
X = np.array([[1.0, 2], [3, 5], [4, 1], [7, 0], [2, 2]])
FRAME = pd.DataFrame(X, columns=["dose", "age"], index=list("abcde"))


def design(y=Y, X=X, binary=False, **extras):
    return design_from_arrays(y, X, binary=binary, **extras)


@pytest.mark.parametrize("order", "CF")
def test_float_matrix_is_shared_and_vectors_are_copied(order):
    matrix, weights = np.array(X, order=order), np.ones(5)
    d = design(X=matrix, weights=weights)
    assert d.X.dense() is matrix
    assert not np.shares_memory(d.y, Y) and not np.shares_memory(d.weights, weights)
    assert (d.names, d.response, d.dropped, d.formula) == (("x0", "x1"), "y", 0, None)


@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, pd.DataFrame])
def test_clean_matrix_needs_no_temporary_of_its_size(wrap):
    y, matrix = np.ones(20_000), wrap(np.ones((20_000, 100)))
    tracemalloc.start()
    design(y, matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * y.nbytes


@pytest.mark.parametrize(
    "given",
    [
        X.tolist(),
        X.astype(np.int8),
        X.astype(np.float32),
        X.astype(">f8"),
        X.astype(str),
        X.astype(object),
        np.repeat(X, 2, axis=1)[:, ::2],
        np.ma.array(X),
        FRAME,
        FRAME.astype({"dose": "Int64", "age": str}),
        FRAME.map(Decimal),
        {"dose": X[:, 0], "age": X[:, 1]},
        np.rec.fromarrays(X.T, names="dose,age"),
    ],
)
def test_any_holder_of_numbers_gives_the_same_matrix(given):
    matrix = design(X=given).X.dense()
    assert type(matrix) is np.ndarray and matrix.dtype == np.float64 and matrix.flags.forc
    assert_array_equal(matrix, X)


def test_names_come_from_pandas():
    d = design(pd.Series(Y, FRAME.index, name="died"), FRAME)
    assert (d.names, d.response, d.row(2)) == (("dose", "age"), "died", "row 'c'")
    assert design(X=pd.DataFrame(X)).names == ("0", "1")
    assert design(X=FRAME["age"]).names == ("age",)
    assert design(X=pd.Series(X[:, 0])).names == design(X=X[:, 0]).names == ("x0",)


def test_missing_cells_drop_rows_and_keep_the_rest_aligned():
    n = np.arange(8.0)
    d = design(
        [None, *n[1:]],
        np.ma.masked_equal(n, 1),
        weights=np.where(n == 2, np.nan, 10 * n),
        offset=pd.array([0, -1, -2, pd.NA, -4, -5, -6, -7], dtype="Int64"),
        trials=np.ma.masked_equal(np.arange(8) + 20, 25),
    )
    kept = np.array([4, 6, 7])
    assert (d.dropped, list(d.index), d.row(1)) == (5, [4, 6, 7], "row 6")
    assert_array_equal(
        [d.y, d.X.dense()[:, 0], d.weights, d.offset, d.trials],
        [kept, kept, 10 * kept, -kept, kept + 20],
    )


def test_scalars_are_broadcast_and_zeros_are_kept():
    d = design(weights=[0, 1, 1, 1, 1], offset=np.array(-2), trials=0.1 * 3 * 10)
    assert_array_equal([d.weights, d.offset, d.trials], [[0, 1, 1, 1, 1], [-2] * 5, [3] * 5])


def test_huge_cells_are_not_taken_for_infinite():
    assert design(X=np.full((5, 2), 1e308)).dropped == 0


def test_infinity_in_a_dropped_row_does_not_count():
    assert design([np.nan, 1, 2], [np.inf, 1, 2]).dropped == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": FRAME.replace({7.0: np.inf, 0.0: -np.inf})}, "row 'd', column 'dose' is inf"),
        ({"y": [np.nan, 1, 1, 1, 1], "X": [1, 2, 3, -np.inf, 5]}, "row 3, column 'x0' is -inf"),
        ({"y": [0, 1, np.inf, 1, 1]}, "row 2, the response 'y' is inf"),
        ({"y": [0, 1, 10**400, 1, 1]}, "row 2, the response 'y' is inf"),
        ({"offset": [0, -np.inf, 0, 0, 0]}, "row 1, the offset argument is -inf"),
        ({"weights": [1, 1, -2, 1, -3]}, "row 2, the weights argument is -2. .* negative"),
        ({"weights": np.zeros(5)}, "weights argument is zero"),
        ({"weights": [1]}, "5 rows, but the weights argument has 1"),
        ({"weights": "w"}, "no table"),
        ({"weights": np.nan}, "No rows are left.* weights"),
        ({"trials": [1, -1, 1, 1, 1]}, "row 1, the trials argument is -1"),
        ({"trials": [1, 1, 1, 2.0000001, 1]}, "row 3, .* is 2.0000001. .* whole"),
        ({"X": X[:4]}, "5 rows, but X has 4"),
        ({"y": pd.Series(Y), "X": FRAME}, "index of X differs"),
        ({"X": FRAME, "weights": FRAME["age"][::-1]}, "index of the weights argument differs"),
        ({"X": FRAME.set_axis([1, "1"], axis=1)}, "2 columns named '1'"),
        ({"X": FRAME.assign(g=list("uvuvu"))}, "column 'g' holds labels.* row 'a'.* formula"),
        ({"X": FRAME.astype({"age": "category"})}, "column 'age' holds labels"),
        ({"X": [1, 2, "n/a", 4, 5]}, "column 'x0': 'n/a' in row 2"),
        ({"X": X + 1j}, "column 'x0' holds .* row 0, of type complex"),
        ({"X": np.arange(5).astype("datetime64[ns]")}, "column 'x0' .* Timestamp"),
        ({"X": np.arange(5).astype("timedelta64[ns]")}, "column 'x0' .* Timedelta"),
        ({"X": np.ones((5, 6))}, r"more parameters \(6\) than usable rows \(5\)"),
        ({"X": np.ones((5, MAX_PARAMETERS + 1))}, "limit is 4,000"),
        ({"X": np.ones((5, 0))}, "no columns"),
        ({"X": np.ones((5, 2, 2))}, "shape"),
        ({"X": None}, "shape"),
        ({"X": [[1, 2], [3]]}, "differ in length"),
        ({"y": sparse.csr_array(X[:, :1])}, "toarray"),
        ({"y": [], "X": np.ones((0, 2))}, "no rows"),
        ({"y": X}, r"shape \(5, 2\)"),
        ({"y": X, "binary": True}, "trials"),
        ({"y": "y ~ x"}, "from_formula"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(DataError, match=message):
        design(**arguments)


def test_sample_is_a_column_of_ones():
    d = sample(pd.Series([3, None, 5], name="hits"), trials=[9, 8, 7], binary=True)
    assert_array_equal([d.y, d.X.dense()[:, 0], d.trials], [[3, 5], [1, 1], [9, 7]])
    assert (d.response, d.dropped) == ("hits", 1)
    assert_array_equal(d.new_rows(FRAME).X.dense(), np.ones((5, 1)))


def test_sample_can_be_one_count():
    d = sample(7, trials=10, binary=True)
    assert (d.y.tolist(), d.trials.tolist()) == ([7], [10])


def test_new_rows_are_matched_by_name_when_there_are_names():
    d = pickle.loads(pickle.dumps(design(X=FRAME)))
    new = d.new_rows(FRAME[["age", "dose"]].replace(5.0, np.nan).assign(note="text"))
    assert_array_equal(new.X.dense(), X[[0, 2, 3, 4]])
    assert new.index.equals(FRAME.index) and list(new.complete) == [True, False, True, True, True]
    assert_array_equal(d.new_rows(X).X.dense(), X)
    assert_array_equal(d.new_rows({"age": 2, "dose": 1}).X.dense(), [[1, 2]])
    assert_array_equal(d.new_rows(FRAME.loc["b", ["age", "dose"]]).X.dense(), [[3, 5]])
    with pytest.raises(DataError, match=r"no column 'dose'\. Did you mean 'doses'"):
        d.new_rows(FRAME.rename(columns={"dose": "doses"}))


def test_new_rows_for_unnamed_columns():
    assert_array_equal(design().new_rows(FRAME).X.dense(), X)
    assert_array_equal(design().new_rows({"x1": [1], "x0": [2]}).X.dense(), [[2, 1]])
    assert_array_equal(design().new_rows([8, 9]).X.dense(), [[8, 9]])
    assert_array_equal(design(X=X[:, 0]).new_rows([8, 9]).X.dense(), [[8], [9]])
    with pytest.raises(DataError, match="2 columns, but the new data have 3"):
        design().new_rows(np.ones((4, 3)))
    with pytest.raises(DataError, match="row 1, column 'x1' is inf"):
        design().new_rows([[1, 2], [3, np.inf]])


def test_formulaic_waits_for_a_formula():
    code = "import sys, pyome.data.build, pyome.data.formula; print('formulaic' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
