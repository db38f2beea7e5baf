import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyome.data.build import design_from_formula
from pyome.errors import DataError

TABLE = pd.DataFrame(
    {
        "y": [1, None, 3, 4, 5, 6, 7, 8, 9],
        "x": [1, 100, 2, 3, 4, 5, 6, 7, 12],
        "k": [1, 9, 2, 1, 2, 1, 2, 1, 2],
        "g": list("azbbaabba"),
        "clinic": ["u", None, "v", "v", "w", "w", "u", "u", "u"],
    },
    index=pd.RangeIndex(2, 11, name="line"),
)


def design(right="x", data=TABLE, **extras):
    return design_from_formula(f"y ~ {right}", data, binary=False, **extras)


def test_rows_are_named_in_the_users_terms():
    assert design().row(1) == "line 4"
    assert design().index.equals(TABLE.index.drop(3))
    assert design(data=TABLE.set_index(["g", "k"], drop=False)[:4]).row(1) == "row ('b', 2)"


def test_aligned_labels():
    d = design()
    assert "".join(d.aligned("clinic", "groups")) == "uvvwwuuu"
    assert "".join(d.aligned(list(TABLE.clinic), "groups")) == "uvvwwuuu"
    assert d.aligned(TABLE.k, "groups").tolist() == [1, 2, 1, 2, 1, 2, 1, 2]
    assert len(np.unique(d.aligned([1, 1, "a", "a", 2, 2, 2, 2, 2], "groups"))) == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1] * 8, "9 rows, but groups has 8"),
        ([1, 1, 1, None, 1, 1, 1, 1, 1], "line 5, groups has no value"),
        (TABLE.k[::-1], "index of groups differs"),
        ("clinik", "Did you mean 'clinic'"),
    ],
)
def test_labels_that_cannot_be_aligned(given, message):
    with pytest.raises(DataError, match=message):
        design().aligned(given, "groups")


def test_with_response_shares_all_but_the_response():
    d, y = design(weights="k"), np.arange(8.0)
    other = d.with_response(y)
    assert (
        other.X.dense() is d.X.dense() and other.weights is d.weights and other.row(1) == "line 4"
    )
    assert other.y.tolist() == y.tolist() and not np.shares_memory(other.y, y) and d.y[0] == 1
    assert d.with_response(y > 5).y.tolist() == [0] * 6 + [1] * 2
    with pytest.raises(DataError, match="8 rows, but the new response has 9"):
        d.with_response(np.ones(9))
    with pytest.raises(DataError, match="line 4, the new response is nan"):
        d.with_response([1, np.nan, 1, 1, 1, 1, 1, 1])


def test_new_rows_keep_their_index_and_mark_missing_values():
    data = pd.DataFrame({"x": ["7", None, "1", "2"], "g": ["b", "a", None, " a"]}, list("pqqs"))
    new = design("center(x) + g").new_rows(data)
    assert new.index.equals(data.index) and new.complete.tolist() == [True, False, False, True]
    assert new.X.dense().tolist() == [[1, 2, 1], [1, -3, 0]] and new.offset is None


@pytest.mark.parametrize("x", [[], [None, None]])
def test_no_complete_new_rows(x):
    new = design("poly(x, 2)").new_rows({"x": x})
    assert new.X.shape == (0, 3) and new.complete.tolist() == [False] * len(x)


@pytest.mark.parametrize("k", [[2, 1], [2.0, 1.0], ["2", "1"], pd.Categorical([2, 1], [7, 2, 1])])
@pytest.mark.parametrize("dtype", [int, float, str, "category"])
def test_new_levels_match_by_value(k, dtype):
    d = design("C(k)", TABLE.astype({"k": dtype}))
    assert d.new_rows({"k": k}).X.dense().tolist() == [[1, 1], [1, 0]]


def test_new_labels_keep_the_fitted_order():
    data = TABLE.assign(g=pd.Categorical(TABLE.g, ["z", "b", "a"], ordered=True))
    assert design("I(g > 'b')", data).new_rows({"g": ["a", "z"]}).X.dense()[:, 1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("right", "data", "message"),
    [
        ("g", {"g": ["a", "c"]}, "row 1, column 'g' has the level 'c'"),
        ("g", {"g": ["a", "z"]}, "row 1, column 'g' has the level 'z'.*: 'a', 'b'"),
        ("x:C(k)", {"k": [1, 3], "x": 1}, "row 1, column 'k' has the level '3'"),
        ("C(x // 10)", {"x": [25]}, r"row 0, C\(x // 10\) has the level '2"),
        ("x", {"x": ["a", "b"]}, "column 'x' holds labels"),
        ("log(x)", {"x": [None, 1, -1]}, r"row 2, log\(x\) is nan"),
        ("bs(x, df=4)", {"x": [50]}, r"Cannot compute bs\(x, df=4\)"),
        ("x", {"X": [1]}, "Did you mean 'X'"),
        ("I(x - x.mean())", {"x": [1, 2]}, "depends on the other rows"),
        ("I(x / np.max(x))", {"x": [1, 2]}, "depends on the other rows"),
        ("C(x > x.median())", {"x": [1, 2]}, "depends on the other rows"),
    ],
)
def test_unusable_new_data(right, data, message):
    d = design(right)
    with pytest.raises(DataError, match=message):
        d.new_rows(data)


def test_each_call_of_a_transform_remembers_the_fitted_data():
    assert design("I(center(x) * center(x))").new_rows({"x": [8]}).X.dense().tolist() == [[1, 9]]


def test_offset_for_new_rows():
    d = design(offset="k")
    new = d.new_rows({"x": [1, 2, 3], "k": [4, None, 6]})
    assert new.offset.tolist() == [4, 6] and new.X.dense()[:, 1].tolist() == [1, 3]
    assert d.new_rows({"x": [1, 2], "k": [4, 5]}, offset=0).offset.tolist() == [0, 0]
    with pytest.raises(DataError, match="give a column 'k' or the argument offset"):
        d.new_rows({"x": [1]})
    with pytest.raises(DataError, match="without an offset"):
        design().new_rows(TABLE, offset=1)


def test_a_computed_offset_is_not_taken_from_the_column_it_is_named_after():
    with pytest.raises(DataError, match="give the argument offset"):
        design(offset=np.log(TABLE.k)).new_rows(TABLE)


def test_prediction_in_a_new_process():
    d = design("0 + scale(x):C(g, contr.sum) + poly(x, 2) + bs(x, df=3) + center(log(k))")
    code = (
        "import pickle, sys; design, data = pickle.load(sys.stdin.buffer);"
        " pickle.dump(design.new_rows(data).X.dense(), sys.stdout.buffer)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps((d, TABLE[-2:]))
    )
    assert_allclose(pickle.loads(output), d.X.dense()[-2:], atol=1e-12)


def test_threads_do_not_share_state():
    shared = design("center(x) + g")

    def work(shift):
        own = design("center(x) + g", TABLE.assign(x=TABLE.x + shift))
        return [d.new_rows({"x": shift, "g": "a"}).X.dense()[0, 1] for d in (own, shared)]

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(work, range(24))), [[-5, k - 5] for k in range(24)])
