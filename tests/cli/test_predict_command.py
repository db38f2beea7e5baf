"""`pyome fit --save` and `pyome predict`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome
from pyome.cli.main import main

RNG = np.random.default_rng(2)
DATA = pd.DataFrame(
    {
        "k": RNG.poisson(3, 60),
        "n": RNG.integers(10, 30, 60),
        "x": RNG.normal(size=60),
        "code": np.tile(["250.1", "250.10", "007"], 20),
        "grade": RNG.choice(["low", "medium", "high"], 60),
        "dead": RNG.integers(0, 2, 60),
    }
)
NEW = "id,code,x,n\n01,250.10,0.5,10\n=2,250.10,,10\n-3,007,-1,20\n"
ROWS = pd.DataFrame(
    {"code": pd.Categorical(["250.10", "250.10", "007"]), "x": [0.5, None, -1], "n": [10, 10, 20]}
)


@pytest.fixture
def predict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def run(model, *flags, new=NEW, status=0):
        (tmp_path / "new.csv").write_text(new)
        assert not model or main(["fit", "data.csv", *model, "--save", "fit"]) == 0
        capsys.readouterr()
        assert main(["predict", "fit", "new.csv", *flags]) == status
        out, err = capsys.readouterr()
        return out and pd.read_csv(io.StringIO(out), index_col=0, dtype={"id": str}), err

    return run


def test_row_for_row_with_codes_kept_apart(predict):
    model = ["k ~ C(code) + offset(log(n))", "--family", "poisson"]
    table, _ = predict(model, "--keep", "id", "--alpha", "0.3173105078629141")
    totals = DATA.groupby("code")[["k", "n"]].sum().loc[ROWS.code]
    mean = totals.k / totals.n * ROWS.n.to_numpy()
    assert list(table.index) == [2, 3, 4] and list(table.id) == ["01", "'=2", "-3"]
    assert_allclose(table["mean"], mean, rtol=1e-6)
    assert_allclose(table["upper"], mean * np.exp(totals.k**-0.5), rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        ["cbind(k, n - k) ~ x + C(code)"],
        ["k ~ x", "--family", "negative_binomial", "--exposure", "n"],
        ["grade ~ x + C(code)", "--model", "ordinal"],
        ["grade ~ x", "--model", "multinomial"],
        ["n ~ x", "--model", "cox", "--event", "dead"],
    ],
)
def test_every_model(predict, model):
    table, err = predict(model)
    expected = pyome.load("fit").predict(ROWS, interval=True)
    assert table.shape == expected.shape and table.iloc[1].isna().all()
    assert "No prediction for 1 of 3 rows, first in line 3" in err
    for name in expected:
        assert_allclose(table[name if name in table else "{}[{}]".format(*name)], expected[name])


def test_survival_at_given_times(predict):
    model = ["n ~ x", "--model", "cox", "--event", "dead", "--strata", "code"]
    table, _ = predict(model, "--times", "20", "12.5")
    curves = pyome.load("fit").survival(ROWS, [20, 12.5], interval=True)
    assert_allclose(table["survival[12.5]"], curves["survival"].loc[12.5])
    assert_allclose(table["lower[20]"], curves["lower"].loc[20])


def test_a_fit_from_arrays(predict):
    fit = pyome.Ordinal(DATA.grade, DATA[["x", "n"]]).fit()
    fit.save("fit")
    predict(None, "--output", "out.csv")
    assert_allclose(pd.read_csv("out.csv")["mean[low]"], fit.predict(ROWS)["low"])


def test_bad_input_is_named(predict, capsys):
    predict(["k ~ x + C(code)", "--family", "poisson"])
    for new, flags, words in [
        ("x\n1\n", [], "no column 'code', which the fit needs"),
        ("x,code\n1,250.100\n", [], "line 2"),
        ("x,code\n1,007\nlots,007\n", [], "line 3, but the fit needs numbers"),
        (NEW, ["--keep", "ID"], "--keep names"),
        (NEW, ["--times", "1"], "Cox"),
        (NEW, ["--output", "new.csv"], "write over"),
    ]:
        assert words in predict(None, *flags, new=new, status=2)[1]
    for path, words in [("data.csv", "write over"), ("no/fit", "no folder")]:
        assert main(["fit", "data.csv", "dead ~ x", "--save", path]) == 2
        assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("new", "lines"),
    [
        ('x,note\n,\n1,"a\n\nb"\n\n,\n2,c\n,\n', [2, 3, 7, 8, 9]),
        ('x\n""\n1\n\n2\n""\n\n', [2, 3, 4, 5, 6]),
    ],
)
def test_a_row_of_empty_cells_keeps_its_place(predict, new, lines):
    table, _ = predict(["dead ~ x"], new=new)
    assert list(table.index) == lines
    assert list(table["mean"].isna()) == [True, False, True, False, True]


def test_an_empty_row_of_a_workbook_keeps_its_place(predict):
    predict(["dead ~ x"])
    pd.DataFrame({"x": [None, 1, None, 2]}).to_excel("new.xlsx", index=False)
    assert main(["predict", "fit", "new.xlsx", "--output", "out.csv"]) == 0
    assert list(pd.read_csv("out.csv")["mean"].isna()) == [True, False, True, False]


def test_words_are_read_as_the_fit_knows_them(predict):
    words = {"said": np.tile(["Yes", "No", "Maybe"], 20), "land": np.repeat(["NA", "DE"], 30)}
    data = DATA.assign(**words, big=DATA.x > 0)
    fit = pyome.GLM.from_formula("dead ~ said + land + big", data).fit()
    fit.save("fit")
    table, _ = predict(None, new=data[:2].to_csv())
    assert_allclose(table["mean"], fit.predict()[:2])


def test_a_gme_fit_has_no_intervals(predict):
    table, _ = predict(["k ~ x + offset(n/10)", "--model", "gme"])
    fit = pyome.load("fit")
    assert list(table) == ["mean"]
    assert_allclose(table["mean"], fit.params.iloc[0] + fit.params["x"] * ROWS.x + ROWS.n / 10)
    assert fit.to_frame()["estimate"].equals(fit.params) and "| Intercept" in fit.to_markdown()


def test_constrained_intervals(predict):
    fit = pyome.GLM.from_formula("k ~ x", DATA, "poisson").fit(constraints="x >= 1")
    fit.save("fit")
    assert predict(None)[1].count("--interval constrained") == 1
    table, err = predict(None, "--interval", "constrained")
    assert "too narrow" not in err
    assert_allclose(table["lower"], fit.predict(ROWS, interval=True, method="constrained")["lower"])


def fit_line(content, *flags, encoding="utf-8"):
    """Saves the fit of a file in which y = 1 + 2x, but for small errors that do not move it."""
    Path("old").write_text(content, encoding)
    assert main(["fit", "old", "y ~ x", "--family", "gaussian", *flags, "--save", "fit"]) == 0


GERMAN = "y;x\n2,5;1\n3,5;1\n4,5;2\n5,5;2\n9;-999\n"


def test_it_reads_as_the_fit_did_unless_told_otherwise(predict, monkeypatch):
    fit_line(GERMAN, "--missing=-999", "--decimal", ",", "--sep", ";", "--last-line", "6")
    new = "x;z\n1,250;a\n-999;a\n" + "1;a\n" * 6
    assert_allclose(predict(None, new=new)[0]["mean"], [3.5, np.nan] + [3] * 6)
    table, said = predict(None, "--decimal", ".", "--missing", "1", new=new)
    assert_allclose(table["mean"], [2501, -1997] + [np.nan] * 6)
    assert "'-999' no longer counts as missing" in said
    plain = "z,x\na,0.5\na,-999\n"
    table, said = predict(None, new=plain)
    assert_allclose(table["mean"], [2, np.nan])
    assert "--sep and --decimal did not suit" in said
    assert "with the fit's --sep" in predict(None, new="z,x\na,lots\n", status=2)[1]
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(plain.encode())))
    assert main(["predict", "fit", "-", "--output", "out"]) == 0
    assert_allclose(pd.read_csv("out")["mean"], [2, np.nan])


def test_the_fits_names_and_encoding(predict):
    content = "2.5,1,é\n3.5,1,é\n4.5,2,é\n5.5,2,é\n"
    fit_line(content, "--names", "y,x,z", "--encoding", "cp1252", encoding="cp1252")
    for encoding in ("cp1252", "utf-8"):
        Path("new").write_text("0,3,é\n", encoding)
        assert main(["predict", "fit", "new", "--keep", "z", "--output", "out"]) == 0
        assert pd.read_csv("out").loc[0, ["z", "mean"]].tolist() == ["é", pytest.approx(7)]
    for flags in ([], ["--header-line", "1"]):
        assert_allclose(predict(None, *flags, new="x,y,z\n3,0,a\n")[0]["mean"], [7])


@pytest.mark.parametrize("repeats", [1, 400])
def test_kept_columns_come_out_as_they_went_in(predict, repeats):
    fit_line(GERMAN, "--missing=-999")
    cells = {
        "x": ["1,50", "-999", "-2,0", "+3", "NA"],
        "ok": ["Yes", "NA", "No", "TRUE", ""],
        "id": ["007", "1.10", "9007199254740993", "1e5", "-999"],
        "note": ["?", "n/a", "5%", "(3)", "NaN"],
    }
    given = pd.concat([pd.DataFrame(cells)] * repeats, ignore_index=True)
    keep = [f"--keep={name}" for name in cells]
    predict(None, *keep, "--output", "out", new=given.to_csv(sep=";", index=False))
    out = pd.read_csv("out", dtype=str, keep_default_na=False)
    assert out[list(cells)].equals(given)
    assert_allclose(pd.to_numeric(out["mean"])[:5], [4, np.nan, -3, 7, np.nan])


def test_kept_whole_numbers_of_typed_files_stay_whole(predict):
    fit_line(GERMAN)
    given = pd.DataFrame({"x": [1.5, 2, 3], "id": pd.array([7, None, 2**53 - 1], "Int64")})
    given.to_parquet("new.parquet")
    given.to_excel("new.xlsx", index=False)
    for new in ("new.parquet", "new.xlsx"):
        assert main(["predict", "fit", new, "--keep", "id", "--output", "out"]) == 0
        out = pd.read_csv("out", dtype=str, keep_default_na=False)
        assert out["id"].tolist() == ["7", "", "9007199254740991"]
