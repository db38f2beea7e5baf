"""How the cells of a table are read."""

import unicodedata
from datetime import date
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyome.data.build import design_from_formula
from pyome.errors import DataError


def design(x, right="x", name="x"):
    return design_from_formula(f"y ~ {right}", {"y": np.arange(len(x)), name: x}, binary=False)


@pytest.mark.parametrize(
    "x",
    [
        np.array([10, None, 2, 3], dtype=object),
        [10, pd.NaT, 2, 3],
        [10.0, pd.NA, "2", 3],
        ["10", None, "2", "3"],
        [" 1e1 ", "  ", "\t+2.0", "3\N{NO-BREAK SPACE}"],
        ["10", "nan", "2", "3"],
        [b"10", b"", b"2", b"3"],
        [Decimal(10), Decimal("NaN"), Decimal(2), Fraction(3)],
        np.ma.masked_equal([10, -99, 2, 3], -99),
        pd.arrays.SparseArray([10, np.nan, 2, 3]),
        *(pd.array([10, None, 2, 3], dtype) for dtype in ("Int8", "UInt64", "Float32", "string")),
    ],
)
def test_numbers_are_numbers_however_they_are_held(x):
    d = design(x)
    assert (d.names, d.dropped) == (("Intercept", "x"), 1)
    assert_array_equal([d.y, d.X.dense()[:, 1]], [[0, 2, 3], [10, 2, 3]])


@pytest.mark.parametrize("kind", ["int16", "double", "string", "decimal"])
def test_arrow_numbers(kind):
    pa = pytest.importorskip("pyarrow")
    cells = pa.array([10, None, 2, 3]).cast(pa.decimal128(30, 2) if kind == "decimal" else kind)
    assert design(pd.arrays.ArrowExtensionArray(cells)).X.dense()[:, 1].tolist() == [10, 2, 3]


@pytest.mark.parametrize(
    ("x", "right", "levels"),
    [
        (["75+", "25-34", "75+"], "x", ("25-34", "75+")),
        (["1_2", "2_1", "1_2"], "x", ("1_2", "2_1")),
        (["INF", "Nan", "well"], "x", ("INF", "Nan", "well")),
        (["b ", " b", "", "a"], "x", ("a", "b")),
        (["é", "e\N{COMBINING ACUTE ACCENT}", "a"], "x", ("a", "é")),
        (pd.array(["b", None, "a"], dtype="string"), "x", ("a", "b")),
        (pd.Categorical([10, 2, 10], [10, 5, 2]), "x", ("10", "2")),
        (["10", "2", " 1"], "C(x)", ("1", "2", "10")),
        (["010", "002", "010"], "C(x)", ("002", "010")),
        ([2**60 + 1, 2**60], "C(x)", (str(2**60), str(2**60 + 1))),
        (pd.array([10, None, 2], dtype="Int64"), "C(x)", ("2", "10")),
        ([1, 2, "3+"], "C(x)", ("1", "2", "3+")),
        ([True, False], "C(x)", ("False", "True")),
        ([date(2021, 1, 1), pd.NaT, date(2020, 5, 1)], "C(x)", ("2020-05-01", "2021-01-01")),
        ([25, 7, 21], "C(x // 10)", ("0", "2")),
    ],
)
def test_levels(x, right, levels):
    assert design(x, right).factors[right].levels == levels


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1.5, 2, "n/a", 4, "?"], r"column 'x': 'n/a' in row 2 is not a number.* C\(x\)"),
        (["none", "none", "none", "4"], "'none' in row 0 is not a number, unlike '4' in row 3"),
        ([1, 2, "3+"], r"'3\+' in row 2.* C\(x\)"),
        (["1,5", "2,5", "3,5"], "'1,5' in row 0 of column 'x'"),
        (["900", "1,200", "$5"], "'1,200' in row 1"),
        (["5%", "10%"], "'5%' in row 0"),
        (["1", "-inf", "2"], "row 1, column 'x' is -inf"),
        ([1, 2, np.inf], "row 2, column 'x' is inf"),
        (pd.to_datetime([None, "2020-01-01", "2021-01-01"]), "column 'x' .* row 1.* Timestamp"),
        (pd.to_timedelta([1, 2, 3], unit="D"), "column 'x' .* Timedelta"),
        ([1j, 2, 3], "column 'x' .* complex"),
        (pd.Series([1, [2, 3], 4]), "row 1, column 'x' holds neither"),
        (["a", "a", None], "'x' has only the level 'a'"),
        ([None, None], "column 'x' is missing in 2 of 2 rows, first in row 0"),
        ([], "no rows"),
    ],
)
def test_unusable_column(x, message):
    with pytest.raises(DataError, match=message):
        design(x)


def test_one_number_in_two_spellings_is_neither_merged_nor_split():
    with pytest.raises(DataError, match=r"column 'x': '1\.1', '1\.10'"):
        design(["1.1", "1.10", "2"], "C(x)")


def test_comparison_with_text_reads_labels():
    assert design([1, "3+", 2], "I(x == '3+')").X.dense()[:, 1].tolist() == [0, 1, 0]
    assert design(["01", "02", "01"], "I(x == '01')").X.dense()[:, 1].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("body mass", "`body mass`"),
        (" padded ", "padded"),
        ("âge", unicodedata.normalize("NFD", "âge")),
        (unicodedata.normalize("NFD", "âge"), "âge"),
        (unicodedata.normalize("NFD", "âge moyen"), "`âge moyen`"),
        ("\N{MICRO SIGN}g", "\N{MICRO SIGN}g"),
        ("Sepal.Length", "Sepal.Length"),
        ("dose (mg/kg)", "`dose (mg/kg)`"),
        ("patient's age", "`patient's age`"),
        ("a~b|c", "`a~b|c`"),
        ("yield", "`yield`"),
        ("log", "log"),
        ("C", "C"),
        ("_v7_", "_v7_"),
        (0, "`0`"),
        (1, "`1`"),
        (("a", "b"), "`('a', 'b')`"),
    ],
)
def test_awkward_names(name, written):
    x = np.array([1.0, 2, 4, 8])
    d = design(x, f"{written} + log2({written}) + center({written})", name)
    assert_array_equal(d.X.dense().T, [np.ones(4), x, [0, 1, 2, 3], x - 3.75])
    assert_array_equal(d.new_rows({name: [16]}).X.dense(), [[1, 16, 4, 12.25]])
    assert_array_equal(design(x, ".", name).X.dense().T, [np.ones(4), x])


def test_names_that_python_would_confuse():
    data = {"y": [1, 2], "a b": [1, 3], "a_b": [10, 20], "a b c": [100, 200]}
    d = design_from_formula("y ~ 0 + I(center(`a b`) + a_b + `a b c`)", data, binary=False)
    assert d.names == ("I(center(`a b`) + a_b + `a b c`)",)
    assert d.new_rows({"a b": 7, "a_b": 10, "a b c": 100}).X.dense().tolist() == [[115]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]), "2 columns named 'x'"),
        ({"y": [1, 2], "x": [1, 2, 3]}, "2 rows, but column 'x' has 3"),
        ({"y": pd.Series([1, 2]), "x": pd.Series([1, 2], [1, 2])}, "index of column 'x' differs"),
        (np.ones((3, 2)), "DataFrame or a dict"),
        (None, "DataFrame or a dict"),
    ],
)
def test_unusable_table(data, message):
    with pytest.raises(DataError, match=message):
        design_from_formula("y ~ x", data, binary=False)
