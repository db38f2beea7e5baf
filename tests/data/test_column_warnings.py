import numpy as np
import pandas as pd
import pytest

from pyome import GLM, DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::pyome.errors.DataWarning")


def names(formula, **columns):
    random = np.random.default_rng(0)
    table = {name: np.resize(np.array(cells, dtype=object), 12) for name, cells in columns.items()}
    data = pd.DataFrame(table | {"y": random.normal(size=12)}).infer_objects()
    return GLM.from_formula(formula, data, family="gaussian").names


@pytest.mark.parametrize("index", ["Unnamed: 0", "Unnamed: 0.1", "...1", ""])
def test_a_dot_leaves_out_a_saved_index(index):
    with pytest.warns(DataWarning, match="leaves out the column"):
        assert names("y ~ .", **{index: range(12)}, x=[1, 5, 2]) == ("Intercept", "x")


def test_an_index_that_the_formula_names_is_the_users_choice():
    columns = {"Unnamed: 0": range(12), "x": [1, 5, 2]}
    assert len(names("y ~ . + `Unnamed: 0`", **columns)) == 3
    assert len(names("y ~ . - `Unnamed: 0`", **columns)) == 2
    assert len(names("y ~ x", **columns)) == 2


@pytest.mark.parametrize("counter", ["X", "index", "ID", "rownames"])
def test_a_dot_warns_of_row_numbers(counter):
    with pytest.warns(DataWarning, match=f"Write . - {counter}"):
        assert counter in names("y ~ .", **{counter: range(1, 13)})
    assert counter in names("y ~ .", **{counter: [1, 5, 2]})


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ C(g)", "y ~ I(g == 'New York')"])
@pytest.mark.parametrize("other", ["new york", "New  York", "New York.", "Ｎew York"])
def test_levels_that_look_alike(formula, other):
    with pytest.warns(DataWarning, match="letter case, spacing") as seen:
        names(formula, g=["New York", other, "Boston"])
    assert len(seen) == 1 and repr(other) in str(seen[0].message)


def test_levels_that_differ_on_purpose_or_are_mended():
    assert len(names("y ~ g", g=["AA", "Aa", "aa"])) == 3
    assert len(names("y ~ C(g.str.lower())", g=["Male", "male", "Female"])) == 2


def test_codes_with_leading_zeros():
    codes = ["02139", "00501", "10001"]
    with pytest.warns(DataWarning, match=r"'02139' has a leading zero.*C\(code\)"):
        names("y ~ code", code=codes)
    assert names("y ~ C(code)", code=codes)[1] == "C(code)[T.02139]"
    assert len(names("y ~ I(code)", code=codes)) == len(names("y ~ x", x=["0", "0.5", "10"])) == 2


@pytest.mark.parametrize("date", ["0{}.02.2024", "{}. 2. 2024", "{}.2.24", "2024.02.0{}"])
def test_dates_with_points_are_labels(date):
    assert len(names("y ~ day", day=[date.format(day) for day in (5, 6, 7)])) == 3


def test_grouped_thousands_are_not_labels():
    with pytest.raises(DataError, match="thousands separator"):
        names("y ~ x", x=["1.234.567", "2.345.678"])
