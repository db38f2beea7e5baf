"""The Python in the docs runs and prints what the docs show, and so does every worked model."""

import re
import runpy
import shlex
import shutil

import pytest
from samples import ROOT

import pyome
from pyome.cli.main import build_parser

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
SHELL = re.compile(r"^```sh\n(.*?)^```|^    (pyome [^\n]*\n)", re.MULTILINE | re.DOTALL)
#: These vary with the machine's rounding.
VARYING = re.compile(r"iterations: \d+|score residual \S+")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_python_in_a_page(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "example"}
    for code, shown in BLOCK.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), namespace)
        assert VARYING.sub("", shown) in VARYING.sub("", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shell = "".join(fenced or indented for fenced, indented in SHELL.findall(text))
    for command in re.findall(r"^pyome (.+)$", shell, re.MULTILINE):
        build_parser().parse_args(shlex.split(command.partition(" > ")[0], comments=True))


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*pyome.__all__, *(name for name in dir(pyome.Fit) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []


@pytest.mark.parametrize(
    ("script", "shows"),
    [
        ("normal", "lambda = -0.024874"),
        ("poisson", "H = 1.587"),
        ("gamma", "5.1026"),
        ("finney", "5.1793"),
        ("iris", "[0.045, -0.019, 0.013]"),
        ("esoph_dose_response", "0.39005"),
        ("housing_ordinal", "0.275596"),
        ("housing_multinomial", "111.4410"),
        ("beta", "2.051008  2.051008"),
        ("weibull_censored", "1.664760"),
        ("negative_binomial", "statsmodels se"),
        ("warpbreaks_counts", "Quasi-likelihood-ratio"),
        ("insurance_tariff", "mean_ratio"),
        ("esoph_quasibinomial", "Dispersion"),
        ("cauchy_roots", "Entropy favours"),
    ],
)
def test_a_worked_model(script, shows, capsys):
    runpy.run_path(str(ROOT / "models" / f"{script}.py"), run_name="__main__")
    assert shows in capsys.readouterr().out
