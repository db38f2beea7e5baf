import json
import subprocess
import sys

import pytest
from samples import DATA, finney, load, reference

from pyome.cli.main import main

FORMULA = "Y ~ log(Volume) + log(Rate)"
FINNEY = str(DATA / "finney.csv")


@pytest.fixture
def run(capsys):
    def run(*words):
        status = main(["fit", *map(str, words)])
        return status, *capsys.readouterr()

    return run


def test_it_prints_the_summary_or_the_json(run):
    status, out, err = run(FINNEY, FORMULA, "--family", "binomial")
    assert (status, out, err) == (0, f"{finney().fit().summary()}\n", "")
    assert run(FINNEY, FORMULA, "--json")[1] == finney().fit().to_json() + "\n"


def keeps(old, new):
    if isinstance(old, dict):
        return all(key in new and keeps(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(keeps, old, new))
    return new == (pytest.approx(old, rel=1e-6, abs=1e-6) if isinstance(old, float) else old)


def test_format_1_keeps_its_keys_and_values(run):
    stored = reference("fit_format_1")
    words = [FINNEY, FORMULA, "--constraint", "log(Rate) >= log(Volume)", "--json"]
    assert json.loads(run(*words)[1])["interval"] == "constrained"
    # The stored intervals and tests are Wald's, which a binding inequality no longer gets unasked.
    now = json.loads(run(*words, "--interval", "wald")[1])
    for changing in ("pyome_version", "solver", "notes"):
        assert type(now[changing]) is type(stored.pop(changing))
    assert keeps(stored, now)


def test_a_european_file_with_awkward_names(run, tmp_path):
    data = load("finney").assign(Y=lambda d: d.Y.map({0: "No", 1: "YES"}))
    data.columns = ["Volume (l)", "Débit d'air", "Y"]
    path = tmp_path / "sent.csv"
    path.write_text("Study 4\n\n" + data.to_csv(sep=";", decimal=",", index=False), "utf-16")
    formula = "Y ~ log(`Volume (l)`) + `Débit d'air`"
    record = json.loads(run(path, formula, "--constraint", "Débit d'air <= 1", "--json")[1])
    assert record["params"]["Débit d'air"] == 1
    assert record["event"].lower() == "yes"


def test_the_report_flags(run):
    words = ["--trials", "n", "--constraint", "increasing(tobgp)", "--profile", "--ratios"]
    status, out, _ = run(DATA / "esoph.csv", "ncases ~ tobgp", *words, "--test-constraints")
    assert status == 0
    assert all(part in out for part in ("profile likelihood", "odds_ratio", "chi-bar-square"))
    assert (
        "robust (cluster)"
        in run(DATA / "esoph.csv", "ncases ~ tobgp", *words[:2], "--cluster", "agegp")[1]
    )


def test_a_warning_goes_to_standard_error(run, recwarn):
    status, out, err = run(DATA / "endometrial.csv", "HG ~ NV + PI + EH", "--json")
    assert (status, json.loads(out)["method"]) == (0, "penalized")
    assert err.startswith("pyome: warning: Quasi-complete separation")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([FINNEY, "Y ~ Volum"], 2, "Did you mean 'Volume'"),
        (["nowhere.csv", FORMULA], 2, "There is no file"),
        ([FINNEY, FORMULA, "--family", "gausian"], 2, "gaussian"),
        ([FINNEY, FORMULA, "--constraint", "log(Rat) >= 0"], 2, "log(Rate)"),
        ([FINNEY, "Rate ~ Volume"], 2, "Rate is 0.825 in line 2"),
        ([FINNEY, FORMULA, "--option", "nonsense=1"], 2, "nonsense"),
        ([FINNEY, FORMULA, "--support", "3", "1"], 2, "--support"),
        ([FINNEY, FORMULA, "--support", "-1", "1"], 1, "would do"),
        ([FINNEY, FORMULA, "--constraint", "1 <= Intercept <= 0"], 1, "contradict"),
        ([DATA / "iris.csv", "setosa ~ length + width", "--method", "exact"], 1, "separation"),
    ],
)
def test_errors_have_a_status_and_no_traceback(run, words, status, message):
    found, out, err = run(*words)
    assert (found, out) == (status, "")
    assert message in err and "Traceback" not in err


def test_debug_shows_the_exception():
    for words in (["--debug", "fit", FINNEY, "Y ~ Volum"], ["fit", FINNEY, "Y ~ Volum", "--debug"]):
        with pytest.raises(ValueError, match="Volum"):
            main(words)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pyome", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "pyome.cli.main" in imported
    assert not imported & {"pyomo", "pandas", "numpy"}
