import shutil
import subprocess
import sys

import pytest
from samples import DATA

from pyome.cli.main import main

FORMULA = "Y ~ log(Volume) + log(Rate)"
FINNEY = ["explain", str(DATA / "finney.csv"), FORMULA]


def test_text_follows_the_flags(capsys):
    assert main([*FINNEY, "--constraint", "log(Rate) >= log(Volume)", "--show", "log(Rate)"]) == 0
    text = capsys.readouterr().out
    assert "those that bind: log(Rate) >= log(Volume)" in " ".join(text.split())
    assert "Intercept" not in text


def test_latex(capsys):
    assert main([*FINNEY, "--latex", "--method", "firth"]) == 0
    text = capsys.readouterr().out
    assert text.startswith(r"\documentclass")
    assert r"U^*(\theta) = 0" in text


def test_html_is_written(tmp_path):
    page = tmp_path / "fit.html"
    assert main([*FINNEY, "--html", str(page), "--show", "Intercept"]) == 0
    assert page.read_text(encoding="utf-8").count("<img") == 2


def test_html_never_replaces_the_data(tmp_path, capsys):
    copy = str(shutil.copy(DATA / "finney.csv", tmp_path))
    assert main(["explain", copy, FORMULA, "--html", copy]) == 2
    assert "overwrite the data" in capsys.readouterr().err
    assert (tmp_path / "finney.csv").read_bytes() == (DATA / "finney.csv").read_bytes()


@pytest.mark.parametrize("missing", ["matplotlib.figure", "latex2mathml.converter"])
def test_a_missing_extra_is_named_and_leaves_no_file(missing, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    assert main([*FINNEY, "--html", str(tmp_path / "fit.html")]) == 2
    assert 'pip install ".[plot]"' in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_text_and_latex_load_no_extra():
    code = (
        "import sys; from pyome.cli.main import main;"
        f"assert main({FINNEY}) == main({[*FINNEY, '--latex']}) == 0;"
        "assert not {'matplotlib', 'latex2mathml', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
