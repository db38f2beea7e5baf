"""A script that shortened a flag keeps working when a new flag starts with the same letters."""

import json

from samples import DATA

from pyome.cli.flags import written_out
from pyome.cli.main import main

FINNEY = [str(DATA / "finney.csv"), "Y ~ log(Volume)"]


def test_a_fit_with_shortened_flags(capsys):
    flags = ["--f", "binomial", "--l=probit", "--me", "firth", "--po", "3", "--se", ","]
    assert main(["--debug", "fit", *FINNEY, *flags, "--json"]) == 0
    fit = json.loads(capsys.readouterr().out)
    assert "probit" in fit["model"] and fit["method"] == "firth"


def test_each_command_has_its_own(tmp_path, capsys):
    assert main(["compare", *FINNEY, "--n", str(tmp_path / "m.nl")]) == 0
    assert (tmp_path / "m.nl").exists()
    assert main(["explain", *FINNEY, "--la"]) == 0
    assert "\\sum" in capsys.readouterr().out
    assert written_out(["simulate", "--n", "20"]) == ["simulate", "--n", "20"]


def test_words_after_two_dashes_are_left_alone():
    assert written_out(["fit", "--w=k", "--", "--w"]) == ["fit", "--weights=k", "--", "--w"]
