"""The table for a paper, against ratios computed by hand, and LaTeX through pdfLaTeX."""

import csv
import io
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from model_examples import EXAMPLES
from samples import DATA, load
from scipy import stats

import pyome
from pyome.cli.main import main

DOSES = pd.DataFrame(
    {
        "dose": pd.Categorical(["placebo", "10 mg", "20 mg"], ["placebo", "10 mg", "20 mg"]),
        "k": [10, 30, 25],
        "n": 50,
    }
)
AWKWARD = ["=1+1", r"\input{x} 5% $a_b$ & #", "[1] <b>|*x*", "é中θ ^~"]


def doses(**arguments):
    return pyome.GLM.from_formula("k ~ dose", DOSES, trials="n", **arguments)


def cells(fit, **arguments):
    """The header, the rows by their label, and the notes."""
    header, *rows = csv.reader(io.StringIO(fit.to_csv(style="paper", **arguments)))
    notes = " ".join(row[0] for row in rows if not row[1])
    return header, {row[0]: row[1:] for row in rows if row[1]}, notes


def test_odds_ratios_are_those_of_woolf():
    header, rows, notes = cells(doses().fit(), alpha=0.1)
    assert header == ["Term", "Estimate", "90% CI", "Odds ratio", "90% CI", "p"]
    assert list(rows) == ["Intercept", "dose: placebo", "dose: 10 mg", "dose: 20 mg"]
    assert rows["dose: placebo"] == ["0", "reference", "1", "reference", ""]
    assert rows["Intercept"][2:4] == ["", ""]
    error = np.sqrt(1 / 10 + 1 / 40 + 2 / 25)
    low, high = np.log(4) + stats.norm.ppf([0.05, 0.95]) * error
    assert rows["dose: 20 mg"] == [
        "1.39",
        f"({low:.2f}, {high:.2f})",
        "4.00",
        f"({np.exp(low):.2f}, {np.exp(high):.2f})",
        f"{2 * stats.norm.sf(np.log(4) / error):.3f}",
    ]
    assert rows["dose: 10 mg"][-1] == "<0.001" and "onstraint" not in notes


def test_the_notes_say_what_was_constrained():
    fit = doses().fit(constraints="dose[T.20 mg] >= dose[T.10 mg] >= 0")
    _, rows, notes = cells(fit)
    assert rows["dose: 10 mg"][2] == rows["dose: 20 mg"][2] == f"{55 / 45 * 4:.2f}"
    assert "that bind: [dose: 20 mg] ≥ [dose: 10 mg]." in notes
    assert "do not bind: [dose: 10 mg] ≥ 0." in notes and "allow for the constraints" in notes
    assert "not valid" in cells(fit, interval="wald")[2]


def test_a_link_without_ratios_has_none():
    fit = doses(link="probit").fit()
    assert cells(fit)[0] == ["Term", "Estimate", "95% CI", "p"]
    with pytest.raises(pyome.ArgumentError, match="no ratio"):
        fit.to_markdown(style="paper", ratios=True)
    with pytest.raises(pyome.ArgumentError, match='"plain" or "paper"'):
        fit.to_markdown(style="apa")


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("C(tension, Treatment('M'))", ["Intercept", "tension: M", "tension: H", "tension: L"]),
        ("0 + wool", ["wool: A", "wool: B"]),
        ("C(wool, Sum)", ["Intercept", "C(wool, Sum)[S.A]"]),
    ],
)
def test_only_a_true_reference_level_gets_a_row(formula, labels):
    fit = pyome.GLM.from_formula(f"breaks ~ {formula}", load("warpbreaks"), "poisson").fit()
    _, rows, _ = cells(fit)
    assert list(rows) == labels
    # Without an intercept, exp of a coefficient is a rate and no ratio.
    assert any(row[2] for row in rows.values()) == (formula != "0 + wool")


def test_a_multinomial_has_a_reference_for_each_response():
    model = pyome.Multinomial.from_formula("Sat ~ Infl * Cont", load("housing"), weights="Freq")
    _, rows, _ = cells(model.fit())
    references = [label for label, row in rows.items() if row[1] == "reference"]
    assert references == [f"Sat = {k}, {name}: High" for k in (2, 3) for name in ("Infl", "Cont")]
    assert "Sat = 3, Infl: Low × Cont: Low" in rows


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1, 1e5, 1e12])
def test_the_digits_resolve_the_interval(scale):
    fit = pyome.Normal(scale * (1000 + np.array([2.0, 3.5, 4.0, 6.5])), scale).fit()
    estimate, interval, _ = cells(fit)[1]["mu"]
    shown = np.array([estimate, *interval.strip("()").split(", ")], float) / scale
    np.testing.assert_allclose(shown, 1004 + np.array([0, -0.98, 0.98]), atol=0.051, rtol=0)


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_model_has_the_table(name):
    fit = EXAMPLES[name]().fit()
    _, rows, notes = cells(fit)
    shown = [float(row[0]) for row in rows.values() if "reference" not in row]
    np.testing.assert_allclose(shown, fit.params, rtol=0.01, atol=0.006)
    assert f"Observations: {fit.nobs:,}" in notes


def test_from_the_command_line(capsys):
    command = ["fit", str(DATA / "esoph.csv"), "ncases ~ alcgp", "--trials=n", "--style", "paper"]
    assert main([*command, "--table", "markdown"]) == 0
    assert "| alcgp: a0-39 " in capsys.readouterr().out
    assert main(command) == 2
    assert "go with --table" in capsys.readouterr().err


def awkward():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"=g": np.repeat(AWKWARD, 10), "y": random.poisson(5, 40)})
    model = pyome.GLM.from_formula("y ~ `=g`", data, "poisson")
    return model.fit(constraints=f"`{model.names[1]}` <= 9")


def test_user_text_stays_text():
    fit = awkward()
    assert set(cells(fit)[1]) == {"Intercept", *(f"'=g: {level}" for level in AWKWARD)}
    assert "<b>" not in fit.to_markdown(style="paper")
    assert r"\input" not in fit.to_latex(style="paper")


def compile_latex(text, folder):
    """Run pdfLaTeX, which must report no error and no missing character."""
    if shutil.which("pdflatex") is None:
        report = pytest.fail if os.environ.get("CI") else pytest.skip
        report("No pdflatex. Install texlive-latex-base and texlive-latex-recommended.")
    (folder / "page.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-no-shell-escape", "-halt-on-error", "-interaction=batchmode", "page"]
    status = subprocess.run(command, cwd=folder, capture_output=True).returncode
    log = (folder / "page.log").read_text(errors="replace")
    assert status == 0 and "Missing character" not in log, log[-1500:]


def test_the_tables_compile_with_no_package(tmp_path):
    tiny = pyome.Normal(1e-9 * np.array([2.0, 3.5, 4.0])).fit()
    fits = [awkward(), doses().fit(constraints="dose[T.10 mg] >= 0"), tiny]
    tables = [fit.to_latex(style=style) for fit in fits for style in ("plain", "paper")]
    body = "\n\\bigskip\n".join(tables)
    compile_latex(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", tmp_path)


def test_the_explanation_of_every_model_compiles(tmp_path):
    fits = [awkward(), doses().fit(method="median", constraints="dose[T.10 mg] <= 1")]
    fits += [make().fit() for make in EXAMPLES.values()]
    first, *others = (fit.explain().latex().removesuffix("\\end{document}\n") for fit in fits)
    bodies = [text.partition(r"\begin{document}")[2] for text in others]
    compile_latex("".join([first, *bodies, r"\end{document}"]), tmp_path)
