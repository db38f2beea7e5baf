"""Files that R, Stata, SPSS, SAS and Arrow's writers make."""

import datetime
import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyome import GLM, ArgumentError, DataError, DataWarning, read_table

pyreadstat = pytest.importorskip("pyreadstat")
for module in "pyarrow", "python_calamine", "rdata":
    pytest.importorskip(module)
pytestmark = pytest.mark.filterwarnings("error::pyome.errors.DataWarning")

BY_R = Path(__file__).parent / "made_by_r"
TRIAL = {
    "y": [2.5, 3.1, None, 5.2],
    "n": [1, 2, 3, 5],
    "dose": ["none", "some", "plenty", "none"],
    "town": ["Köln", "Bonn", None, "Köln"],
    "ok": ["true", "false", None, "true"],
    "day": ["2024-02-05", "2024-02-06", None, "2024-02-08"],
}
DOSES = {1: "placebo", 2: "drug", 10: "both"}


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "table")


def cells(frame):
    return {name: [None if pd.isna(cell) else cell for cell in frame[name]] for name in frame}


@pytest.mark.parametrize(
    "name",
    [
        *("trial.rds", "trial_xz.rds", "trial_ascii.rds", "trial_ascii.RData"),
        *("trial_quoted.txt", "trial_csv2.csv", "trial.xlsx"),
    ],
)
def test_files_from_r(name):
    frame = read_table(BY_R / name)
    assert cells(frame) == TRIAL and frame["n"].dtype == np.int64


def test_a_header_one_name_short_without_quotes_is_read_with_a_warning():
    with pytest.warns(DataWarning, match="one name short"):
        assert cells(read_table(BY_R / "trial_unquoted.txt")) == TRIAL


def test_a_formula_from_openxlsx():
    with pytest.raises(DataError, match="A4 of column 'y' holds a formula"):
        read_table(BY_R / "formula.xlsx")


def test_an_ordered_factor_keeps_its_order():
    expected = pd.CategoricalDtype(["none", "some", "plenty"], ordered=True)
    assert read_table(BY_R / "trial.rds")["dose"].dtype == expected


def test_the_classes_of_r_packages():
    with pytest.warns(DataWarning, match="'nested' is left out"):
        frame = read_table(BY_R / "classes.rds")
    assert cells(frame) == {
        "site": ["30", "10", "20"],
        "answer": ["always", "never", None],
        "long": [7, 2**32, None],
        "scaled": [-1, 0, 1],
        "time": ["2024-02-05 10:30:00"] * 3,
    }
    assert frame["site"].cat.categories.tolist() == ["30", "10", "20"]
    assert frame["answer"].cat.categories.tolist() == ["never", "always"]


def test_r_files_without_one_table():
    with pytest.raises(DataError, match=r"member=.*'trial', 'other'"):
        read_table(BY_R / "two_tables.RData")
    assert cells(read_table(BY_R / "two_tables.RData", member="other")) == {"n": [1, 2]}
    with pytest.raises(DataError, match="no data frame"):
        read_table(BY_R / "vector.rds")


@pytest.mark.parametrize(
    "write",
    [
        *(pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport, pyreadstat.write_por),
        lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
        lambda frame, path: frame.to_stata(path, write_index=False),
        lambda frame, path: frame.to_stata(path, write_index=False, version=118),
        lambda frame, path: frame.to_feather(path),
    ],
)
def test_each_writer_gives_the_same_table(path, write):
    table = {"Y": [2.5, None, -0.125], "N": [1, 2, 5], "G": ["a", None, "bc"]}
    write(pd.DataFrame(table).fillna({"G": ""}), path)
    frame = read_table(path)
    assert cells(frame) == table and frame["N"].dtype == np.int64
    whole = Path(path).read_bytes()
    Path(path).write_bytes(whole[:120] if b"PORT FILE" not in whole else whole[:300])
    with pytest.raises(DataError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_are_in_the_order_of_their_codes(path, write):
    table = pd.DataFrame({"dose": [10, 1, 2], "k": [15, 3, 8]})
    write(table, path, variable_value_labels={"dose": dict(reversed(DOSES.items()))})
    frame = read_table(path)
    assert frame["dose"].dtype == pd.CategoricalDtype(list(DOSES.values()), ordered=True)
    fit = GLM.from_formula("k ~ dose", frame, trials=20).fit(constraints="increasing(dose)")
    np.testing.assert_allclose(fit.predict(), [0.75, 0.15, 0.4], atol=1e-7)
    assert read_table(path, numbers="dose")["dose"].tolist() == [10, 1, 2]
    for absent in "drug", 2:
        assert cells(read_table(path, missing=absent))["dose"] == ["both", "placebo", None]


def test_sas_takes_value_labels_from_a_catalog(tmp_path):
    def unpacked(name):
        packed = BY_R.with_name("made_by_readstat") / f"{name}.gz"
        (tmp_path / name).write_bytes(gzip.decompress(packed.read_bytes()))
        return tmp_path / name

    path = unpacked("trial.sas7bdat")
    assert cells(read_table(path)) == {"dose": [10, 1, 2], "y": [0.5, None, 2.5]}
    unpacked("formats.sas7bcat")
    assert read_table(path)["dose"].dtype == pd.CategoricalDtype(list(DOSES.values()), ordered=True)


def test_declared_missing_values(path):
    table = pd.DataFrame({"dose": [1, 2, 99], "age": [31, -8, 45], "g": ["a", "X", "b"]})
    pyreadstat.write_sav(
        table,
        path,
        variable_value_labels={"dose": DOSES | {99: "refused"}, "age": {-8: "unknown"}},
        missing_ranges={"dose": [99], "age": [{"lo": -9, "hi": -1}], "g": ["X"]},
    )
    expected = {"dose": ["placebo", "drug", None], "age": [31, None, 45], "g": ["a", None, "b"]}
    assert cells(read_table(path)) == expected
    pyreadstat.write_dta(pd.DataFrame({"x": [1.5, "a"]}), path, missing_user_values={"x": ["a"]})
    assert cells(read_table(path)) == {"x": [1.5, None]}


def test_labels_on_only_some_values(path):
    table = pd.DataFrame({"age": [31, 99, 45]})
    pyreadstat.write_sav(table, path, variable_value_labels={"age": {99: "refused"}})
    with pytest.warns(DataWarning, match="99 = refused.*missing="):
        assert read_table(path)["age"].tolist() == [31, 99, 45]
    assert cells(read_table(path, missing=99)) == {"age": [31, None, 45]}
    assert read_table(path, labels="age")["age"].cat.categories.tolist() == ["31", "45", "refused"]


def test_two_codes_with_one_label_stay_apart(path):
    labels = {"g": {1: "other", 2: "other"}}
    pyreadstat.write_sav(pd.DataFrame({"g": [1, 2]}), path, variable_value_labels=labels)
    assert read_table(path)["g"].tolist() == ["other (1)", "other (2)"]


@pytest.mark.parametrize("save", ["to_parquet", "to_feather"])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_factor_of_integers_stays_a_factor(path, save, ordered):
    site = pd.Categorical([10, 2, 30, 2, 10, None], ordered=ordered)
    getattr(pd.DataFrame({"site": site, "y": [1, 4, 2, 3, 5, 8]}), save)(path)
    frame = read_table(path)
    model = GLM.from_formula("y ~ site", frame, family="gaussian")
    assert model.names == ("Intercept", "site[T.10]", "site[T.30]")
    assert frame["site"].cat.ordered == ordered
    assert read_table(path, numbers="site")["site"].sum() == 54
    with pytest.raises(ArgumentError, match="does not apply"):
        read_table(path, sep=";")


def test_times_from_r_and_na_as_a_level():
    expected = {
        "level": ["a", "<NA>", "b"],
        "zoned": ["2020-01-01 00:30:00", "2020-07-01", None],
        "far": ["9999-12-31", "1066-10-14", "Inf"],
        "wait": [1.5, 36, None],
        "period": [330, 86400, 7205],
    }
    assert cells(read_table(BY_R / "times.rds", columns=list(expected))) == expected


@pytest.mark.parametrize(
    ("name", "cause"), [("months", "no fixed length"), ("matrix", "a matrix"), ("code", "a list")]
)
def test_an_unreadable_column_from_r_is_an_error_if_it_is_used(name, cause):
    with pytest.raises(DataError, match=f"Column '{name}' cannot be read.*{cause}"):
        read_table(BY_R / "times.rds", columns=["y", name])


def test_periods_in_parquet_are_not_counts(path):
    pd.DataFrame({"month": pd.period_range("2020-01", periods=2, freq="M")}).to_parquet(path)
    # Writing has registered the type in this process, so only a new one shows the fault.
    script = "import sys, pyome; print(*pyome.read_table(sys.argv[1]).month)"
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert printed.split() == ["2020-01", "2020-02"]


@pytest.mark.parametrize(("absent", "options"), [(None, {}), (-9, {"missing": -9})])
def test_long_identifiers_with_missing_values_stay_apart(path, absent, options):
    pd.DataFrame({"id": pd.array([2**53, 2**53 + 1, absent], "Int64")}).to_parquet(path)
    assert cells(read_table(path, **options)) == {"id": [str(2**53), str(2**53 + 1), None]}


def test_an_unreadable_column_in_parquet_stops_only_its_own_use(path):
    import pyarrow as pa
    import pyarrow.parquet

    pa.parquet.write_table(pa.table({"y": [1], "day": pa.array([2**30], pa.date32())}), path)
    assert cells(read_table(path, columns="y")) == {"y": [1]}
    with pytest.raises(DataError, match="Column 'day' cannot be read"):
        read_table(path, columns="day")


def test_durations_and_dates_from_spss(path):
    day = [datetime.date(2024, 2, 5), None]
    table = pd.DataFrame({"wait": [3600.0, 90000], "day": day, "far": [1e15, 0]})
    pyreadstat.write_sav(table, path, variable_format={"wait": "TIME8", "far": "DATE11"})
    with pytest.warns(DataWarning, match="'far' is left out"):
        assert cells(read_table(path)) == {"wait": [3600, 90000], "day": ["2024-02-05", None]}


@pytest.mark.parametrize(
    "write", [pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport]
)
def test_dates_become_text(path, write):
    table = {"DAY": [datetime.date(2024, 2, 5)], "TIME": [datetime.datetime(2024, 2, 5, 10, 30)]}
    write(pd.DataFrame(table), path)
    assert cells(read_table(path)) == {"DAY": ["2024-02-05"], "TIME": ["2024-02-05 10:30:00"]}
