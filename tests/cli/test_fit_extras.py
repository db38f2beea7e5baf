"""The flags of `pyome fit` for intervals, effects and other hypotheses."""

import json

import pytest
from numpy.testing import assert_allclose
from samples import DATA, regression

from pyome.cli.main import main

FORMULA = "ncases ~ agegp + alcgp + tobgp"
COMMAND = ["fit", str(DATA / "esoph.csv"), FORMULA, "--trials", "n"]
RISING = ["--constraint", "increasing(agegp)"]


def test_from_a_file_to_a_picture(tmp_path, capsys):
    picture = tmp_path / "age.png"
    flags = ["--interval", "constrained", "--effects", "agegp", "--plot", str(picture)]
    assert main([*COMMAND, *RISING, *flags, "--bootstrap", "19"]) == 0
    page = capsys.readouterr().out
    assert "constrained ones" in page and "bootstrap of 19" in page and "0.36716" in page
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_json_gains_what_was_asked_for(capsys):
    flags = ["--goric", "up: increasing(agegp)", "--effects", "agegp", "--interval", "constrained"]
    flags += ["--lr-test", "ncases ~ agegp + alcgp", "--wald-test", "tobgp[T.d30+] = 0"]
    assert main([*COMMAND, *flags, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    fit = regression("esoph", FORMULA, trials="n").fit()
    assert [row["at"]["hypothesis"] for row in record["goric"]] == ["up", "unconstrained"]
    assert_allclose([row["mean"] for row in record["effects"]], fit.effects("agegp")["mean"])
    assert_allclose(record["wald_test"]["pvalue"], fit.pvalues["tobgp[T.d30+]"])
    assert record["lr_test"]["df_num"] == 3
    assert record["constrained_conf_int"]["Intercept"] == pytest.approx(
        record["conf_int"]["Intercept"]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--plot", "age.png"], "go with --effects"),
        (["--effects", "agegp", "--plot", "age.doc"], ".png, .svg or .pdf"),
        (["--profile", "--interval", "constrained"], "does not go with"),
        (["--goric", "a: Intercept <= 0", "--goric", "a: Intercept >= 0"], "name of its own"),
        ([*RISING, "--bootstrap", "0"], "at least 19"),
    ],
)
def test_bad_flags(flags, message, capsys):
    assert main([*COMMAND, *flags]) == 2
    assert message in capsys.readouterr().err
