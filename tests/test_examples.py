"""The manual's Python, its commands and the worked models run, and print what the manual shows."""

import re
import runpy
import shlex
import shutil
import warnings
from contextlib import contextmanager

import pytest
from samples import ROOT

from pyome.cli.main import build_parser, main
from pyome.solvers import registry

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
SHELL = re.compile(r"^```sh\n(.*?)^```|^    (pyome [^\n]*\n)", re.MULTILINE | re.DOTALL)
#: These vary with the machine's rounding.
VARYING = re.compile(r"iterations: \d+|score residual \S+")
#: A comment in an example that says which warning it is meant to give.
ANNOUNCED = re.compile(r"#.*?\b(\w+Warning)\b")
#: Commands with one of these words are slow, or read a file that the reader brings.
ONLY_PARSED = {"simulate", "--suite", "--bootstrap", "survey.sav", "export.csv.gz"}


def commands_in(page):
    """The arguments of each `pyome` command, without any redirection."""
    shell = "".join(fenced or indented for fenced, indented in SHELL.findall(page.read_text()))
    lines = re.findall(r"^pyome (.+)$", re.sub(r"\\\n", "", shell), re.MULTILINE)
    split = [shlex.split(line, comments=True) for line in lines]
    return [words[: words.index(">")] if ">" in words else words for words in split]


@contextmanager
def only_announced_warnings(code):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Python hides these from users, and here they come from other libraries.
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        yield
    given = {warning.category.__name__: str(warning.message) for warning in caught}
    assert set(given) == set(ANNOUNCED.findall(code)), given


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    """A solver that a page registers must not join the other tests' comparisons."""
    monkeypatch.setattr(registry, "_SOLVERS", dict(registry._SOLVERS))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_python_in_a_page(page, in_a_clone, capsys):
    namespace = {"__name__": "example"}
    for code, shown in BLOCK.findall(page.read_text()):
        with only_announced_warnings(code):
            exec(compile(code, page.name, "exec"), namespace)
        assert VARYING.sub("", shown) in VARYING.sub("", capsys.readouterr().out)


@pytest.mark.parametrize("page", [p for p in PAGES if commands_in(p)], ids=lambda p: p.name)
def test_the_commands_in_a_page(page, in_a_clone, capsys):
    for arguments in commands_in(page):
        build_parser().parse_args(arguments)
        if ONLY_PARSED.isdisjoint(arguments):
            status, errors = main(arguments), capsys.readouterr().err
            assert status == 0, errors
            assert "warning" not in errors.lower(), arguments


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
        ("insurance_tariff", "Held-out mean deviance with the constraints: 0.593"),
        ("esoph_quasibinomial", "Dispersion"),
        ("cauchy_roots", "Entropy favours"),
        ("lung_performance", "Tested: increasing(ecog)"),
        ("ryegrass_smooth", "s(conc)    EDF 3.60"),
        ("selenium_benchmark_dose", "BMD 28.5, BMDL 24.5"),
        ("trees_gme", "Girth"),
        ("sleepstudy_mixed", "Random effects of Subject"),
    ],
)
def test_a_worked_model(script, shows, in_a_clone, capsys):
    path = ROOT / "models" / f"{script}.py"
    with only_announced_warnings(path.read_text()):
        runpy.run_path(str(path), run_name="__main__")
    assert shows in capsys.readouterr().out
