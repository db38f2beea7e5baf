import numpy as np
import pandas as pd
import pytest

from pyome.data.build import design_from_formula, sample
from pyome.errors import DataError


@pytest.fixture(params=["array", "formula"])
def read(request):
    if request.param == "array":
        return sample
    return lambda y, binary: design_from_formula("y ~ 1", {"y": y}, binary=binary)


@pytest.mark.parametrize(
    ("y", "coded", "event"),
    [
        ([0, 1, 1], [0, 1, 1], None),
        (["0", " 1", "1"], [0, 1, 1], None),
        ([False, True], [0, 1], "True"),
        ([False, None, True], [0, 1], "True"),
        (pd.array([True, pd.NA, False], dtype="boolean"), [1, 0], "True"),
        (["well", "ill", np.nan, "well"], [1, 0, 1], "well"),
        (pd.Categorical(["well", "ill"], ["well", "ill"]), [0, 1], "ill"),
        (pd.Categorical(["well", "well"], ["well", "ill"]), [0, 0], "ill"),
        (pd.Categorical(["c", "a"], ["c", "b", "a"]), [0, 1], "a"),
        (pd.Categorical([1, 2, 2]), [0, 1, 1], "2"),
        (["Yes", "no", "YES ", "No"], [1, 0, 1, 0], "YES"),
        (pd.Categorical(["yes", "no"], ["yes", "no"]), [1, 0], "yes"),
        (["Y", "n"], [1, 0], "Y"),
        (["TRUE", "false"], [1, 0], "TRUE"),
        (["yes", "yes"], [1, 1], "yes"),
        (["No", "no"], [0, 0], "yes"),
        (["FALSE"], [0], "true"),
    ],
)
def test_binary_response(read, y, coded, event):
    d = read(y, binary=True)
    assert (d.y.tolist(), d.y.dtype, d.event) == (coded, np.float64, event)


def test_booleans_are_plain_numbers_for_other_families(read):
    d = read([True, False], binary=False)
    assert (d.y.tolist(), d.event) == ([1, 0], None)


@pytest.mark.parametrize(
    ("y", "binary", "message"),
    [
        (["yes", "no", "yes", "no", "maybe"], True, "'y' has 3.*'maybe', first in row 4"),
        (["ill", "ill"], True, "Every row of the response 'y' is 'ill'"),
        (["0", "1", "?"], True, r"'\?' in row 2"),
        ([None, "yes", "no"], False, "'y' holds labels, such as 'yes' in row 1"),
        ([None, None], True, "No rows are left"),
    ],
)
def test_unusable_response(read, y, binary, message):
    with pytest.raises(DataError, match=message):
        read(y, binary=binary)


@pytest.mark.parametrize(
    ("left", "coded", "event"),
    [
        ("I(g == 'a')", [1, 0, 0], "True"),
        ("C(k)", [1, 0, 1], "10"),
        ("I(k / 10)", [1, 0.2, 1], None),
    ],
)
def test_computed_response(left, coded, event):
    d = design_from_formula(f"{left} ~ 1", {"g": list("abc"), "k": [10, 2, 10]}, binary=True)
    assert (d.response, d.y.tolist(), d.event) == (left, coded, event)
