import pytest
from categorical_models import housing
from samples import DATA

from pyome.cli.main import main

HOUSING = [str(DATA / "housing.csv"), "Sat ~ Infl + Type + Cont", "--weights", "Freq"]


@pytest.mark.parametrize(
    ("flags", "kind"),
    [
        ("--model ordinal --link probit", "probit"),
        ("--family ordinal", "logit"),
        ("--model Multinomial", "multinomial"),
        ("--model multinomial --family multinomial", "multinomial"),
    ],
)
def test_the_model_is_chosen(flags, kind, capsys):
    assert main(["fit", *HOUSING, *flags.split(), "--json"]) == 0
    assert capsys.readouterr().out == housing(kind).fit().to_json() + "\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model ordinal --family poisson", "--family goes with --model glm,"),
        ("--model multinomial --link probit", "--link goes with --model glm or ordinal,"),
        ("--model ordinal --trials 3", "--trials goes with --model glm,"),
    ],
)
def test_a_flag_of_another_model_is_refused(flags, message, capsys):
    assert main(["fit", *HOUSING, *flags.split()]) != 0
    assert message in capsys.readouterr().err


def test_explain_and_compare(capsys):
    assert main(["explain", *HOUSING, "--model", "ordinal", "--latex"]) == 0
    assert "cuts" in capsys.readouterr().out
    solvers = ["--solver", "slsqp", "--repeats", "1"]
    assert main(["compare", *HOUSING, "--model", "multinomial", *solvers]) == 0
    assert "optimal" in capsys.readouterr().out
