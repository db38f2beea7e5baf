"""Columns that look like numbers, but name groups."""

import io
import json

import pandas as pd
import pytest

from pyome import GLM, ArgumentError, DataError, DataWarning, read_table
from pyome.cli.main import main

DIAGNOSES = ["250.00", "250.1", "250.10", "38.9"]
POSTCODES = ["02139", "00501", "10001"]


def text(codes, repeats=4):
    rows = [f"{code},{(7 * k * k) % 11}.5" for k, code in enumerate(codes * repeats)]
    return "\n".join(["code,y", *rows])


@pytest.fixture
def fit(tmp_path, capsys):
    def fit(content, formula, *flags):
        (path := tmp_path / "table.csv").write_text(content)
        assert main(["fit", str(path), formula, "--family", "gaussian", "--json", *flags]) == 0
        out, err = capsys.readouterr()
        return json.loads(out), err

    return fit


class TestCommandLine:
    @pytest.mark.parametrize("repeats", [4, 300])
    @pytest.mark.parametrize("term", ["C(code)", "factor( `code` )", "C(code, Sum)"])
    def test_a_factor_keeps_codes_apart(self, fit, term, repeats):
        result, said = fit(text(DIAGNOSES, repeats), f"y ~ {term}")
        assert len(result["params"]) == 4 and "kept as different codes" in said

    def test_flags_settle_it(self, fit):
        for flags, count in (["--labels", "code"], 4), (["--numbers", "code"], 3):
            result, said = fit(text(DIAGNOSES), "y ~ C(code)", *flags)
            assert (len(result["params"]), said) == (count, "")

    def test_clusters_keep_codes_apart(self, fit):
        coded, _ = fit(text(DIAGNOSES), "y ~ 1", "--cluster", "code")
        named, _ = fit(text(list("abcd")), "y ~ 1", "--cluster", "code")
        assert coded["bse"] == pytest.approx(named["bse"])

    def test_a_measurement_may_be_spelt_in_two_ways(self, fit):
        result, said = fit(text(["2.5", "2.50", "3"]), "y ~ code")
        assert (len(result["params"]), said) == (2, "")

    def test_ordinary_levels_are_named_by_their_value(self, fit):
        assert "C(code)[T.1.0]" in fit(text(["0.5", "1"]), "y ~ C(code)")[0]["params"]

    @pytest.mark.parametrize("name", ["C(code)[T.02]", "C(code)[T.2]", "`C(code)[T.2]`", "code[2]"])
    def test_a_padded_level_may_be_written_without_its_zero(self, fit, name):
        result, _ = fit(text(["01", "02", "10"]), "y ~ C(code)", "--constraint", f"{name} == 9")
        assert result["params"]["C(code)[T.02]"] == pytest.approx(9)

    def test_a_level_that_is_spelt_exactly_wins_over_a_padded_one(self, fit):
        flags = "--constraint", "C(code)[T.2] == 9"
        params = fit(text(["01", "02", "2"]), "y ~ C(code)", *flags)[0]["params"]
        assert params["C(code)[T.2]"] == pytest.approx(9) != params["C(code)[T.02]"]

    def test_leading_zeros(self, fit):
        assert "leading zero" in fit(text(POSTCODES), "y ~ code")[1]
        assert fit(text(POSTCODES), "y ~ code", "--numbers", "code")[1] == ""
        result, said = fit(text(POSTCODES), "y ~ code", "--labels", "code")
        assert "code[T.02139]" in result["params"] and said == ""


@pytest.mark.filterwarnings("error::pyome.errors.DataWarning")
@pytest.mark.parametrize("repeats", [4, 400])
def test_with_no_formula_a_merge_is_warned_of(repeats):
    content = text(["250.1", "38.9", "401.9"], repeats) + "\n250.10,1"
    with pytest.warns(DataWarning, match="'250.1' and '250.10'.*labels='code'"):
        assert read_table(io.StringIO(content))["code"].nunique() == 3
    codes = read_table(io.StringIO(content), labels=["code"])["code"]
    assert codes.cat.categories.tolist() == ["38.9", "250.1", "250.10", "401.9"]
    assert read_table(io.StringIO(content), numbers="code")["code"].iloc[-1] == 250.1


def test_a_merge_among_codes_that_never_repeat():
    visits = [f"{patient}.{visit}" for patient in range(1, 120) for visit in range(1, 11)]
    with pytest.warns(DataWarning, match="'1.1' and '1.10'"):
        read_table(io.StringIO(text(visits, 1)))


@pytest.mark.parametrize("count", [5, 2000])
def test_leading_zeros_are_kept_wherever_they_first_occur(count):
    codes = [str(10001 + k) for k in range(count)] + ["02139", "-9", "10001"]
    frame = read_table(io.StringIO(text(codes, 1)), missing=-9)
    assert frame["code"].iloc[-3] == "02139" and frame["code"].isna().sum() == 1
    with pytest.warns(DataWarning, match="leading zero"):
        GLM.from_formula("y ~ code", frame, family="gaussian")


def test_labels_with_decimal_commas_or_typed_numbers():
    codes = read_table(io.StringIO("code;y\n2,1;1\n2,10;2\n;4"), labels="code")["code"]
    assert codes.cat.categories.tolist() == ["2.1", "2.10"] and pd.isna(codes.iloc[-1])


def test_mistaken_names():
    for argument in "labels", "numbers", "columns":
        with pytest.raises(DataError, match=f"'cod', which {argument}=.*Did you mean 'code'"):
            read_table(io.StringIO(text(POSTCODES)), **{argument: "cod"})
    with pytest.raises(ArgumentError, match="both"):
        read_table(io.StringIO(text(POSTCODES)), labels="code", numbers="code")
    with pytest.raises(DataError, match="'a' in line 2"):
        read_table(io.StringIO(text(["a", "1"])), numbers="code")
