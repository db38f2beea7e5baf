"""A script that shortened a flag keeps working when a new flag starts with the same letters."""

import json
from pathlib import Path

from samples import DATA

from pyome.cli.flags import written_out
from pyome.cli.main import build_parser, main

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


def meaning(word, flags):
    """The flag that argparse takes a word for, or None."""
    matches = [word] if word in flags else [flag for flag in flags if flag.startswith(word)]
    return matches[0] if len(matches) == 1 else None


def test_every_abbreviation_that_a_release_took_keeps_its_meaning():
    released = json.loads(Path(__file__).with_name("released_flags.json").read_text())
    commands, lost = build_parser()._subparsers._group_actions[0].choices, {}
    for command, names in (pair for release in released.values() for pair in release.items()):
        flags, now = (
            [f"--{name}" for name in names.split()],
            commands[command]._option_string_actions,
        )
        for flag in flags:
            for word in (flag[:end] for end in range(3, len(flag) + 1)):
                taken = meaning(written_out([command, word])[1], now)
                if meaning(word, flags) == flag != taken:
                    lost.setdefault(command, {})[word] = flag
    assert not lost, f"Add these to SHORT_FLAGS: {lost}"
