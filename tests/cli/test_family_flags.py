"""The flags for a family's constant, frequency weights and exposures."""

import json

import pytest
from samples import ROOT, load

import pyome
from pyome.cli.main import main
from pyome.families import NegativeBinomial, Tweedie

COMMAND = ["fit", str(ROOT / "models" / "data" / "insurance.csv"), "Claims ~ Age", "--json"]


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("negative_binomial --exposure Holders", {"family": "negbin", "exposure": "Holders"}),
        ("negative_binomial --nb-alpha 0", {"family": NegativeBinomial(0)}),
        ("Tweedie --power 1.5", {"family": Tweedie(1.5)}),
        (
            "quasipoisson --freq-weights Holders",
            {"family": "quasipoisson", "freq_weights": "Holders"},
        ),
    ],
)
def test_flags_give_the_model_of_python(flags, arguments, capsys):
    assert main([*COMMAND, "--family", *flags.split()]) == 0
    shown = json.loads(capsys.readouterr().out)
    fit = pyome.GLM.from_formula("Claims ~ Age", load("insurance"), **arguments).fit()
    assert shown["bse"] == pytest.approx(fit.bse.to_dict())
    assert shown["nobs"] == fit.nobs


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--family tweedie", "--power 1.5"),
        ("--family poisson --power 1.5", "goes with --family tweedie"),
        ("--nb-alpha 1", "goes with --family negative_binomial"),
    ],
)
def test_a_flag_without_its_family_is_refused(flags, message, capsys):
    assert main([*COMMAND, *flags.split()]) != 0
    assert message in capsys.readouterr().err
