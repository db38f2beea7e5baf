"""The coefficient table as a DataFrame, CSV, Markdown and LaTeX."""

import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose
from samples import DATA

import pyome
from pyome.cli.main import main

FORMULAS = ["=1+1", "+a", "-1", "@SUM(A1)", " =x", "\t=y"]
MARKUP = [
    "a|b",
    "<b>x</b> &amp;",
    "[a](b)",
    "*a* _b_ `c` ~~d~~",
    "a\\|b",
    "50% $x_1^2 {#}",
    "g[T.1]",
]
RNG = np.random.default_rng(1)
X = pd.DataFrame(RNG.normal(size=(80, 13)), columns=FORMULAS + MARKUP)
Y = RNG.normal(size=80) - X["-1"]


@pytest.fixture(scope="module")
def fit():
    return pyome.GLM(Y, X, "gaussian").fit()


def test_the_frame_is_that_of_least_squares(fit):
    ols = sm.OLS(Y, X).fit()
    expected = np.column_stack([ols.params, ols.bse, ols.tvalues, ols.pvalues, ols.conf_int(0.1)])
    assert_allclose(fit.to_frame(alpha=0.1), expected, rtol=1e-6)


def test_csv_keeps_names_as_text_and_numbers_as_numbers(fit, tmp_path):
    text = fit.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == text
    _, *rows = csv.reader(io.StringIO(text))
    assert [row[0] for row in rows] == [f"'{name}" for name in FORMULAS] + MARKUP
    assert [list(map(float, row[1:])) for row in rows] == fit.to_frame().to_numpy().tolist()
    with pytest.raises(pyome.DataError, match="Cannot write"):
        fit.to_csv(tmp_path / "no" / "table.csv")


def test_markdown_shows_names_as_they_are(fit):
    page = MarkdownIt().enable(["table", "strikethrough"]).render(fit.to_markdown())
    cells = re.findall(r"<td[^>]*>(.*?)</td>", page)
    assert not any("<" in cell for cell in cells)
    assert [html.unescape(cell) for cell in cells[::7]][6:] == MARKUP
    assert_allclose([float(cell) for cell in cells[1::7]], fit.params, rtol=1e-4)


def test_latex_is_escaped(fit):
    lines = fit.to_latex().splitlines()
    assert lines[0] == r"\begin{tabular}{lrrrrrr}" and r"95\% lower" in lines[2]
    assert all(len(re.findall(r"(?<!\\)&", line)) == 6 for line in lines[4:-2])
    assert lines[-4].startswith(r"50\% \$x\_1\textasciicircum{}2 \{\#\} & $")
    assert re.search(r"& \$-\d.* & \$\d\.\d \\times 10\^\{-[1-9]\d*\}\$", lines[6])


def test_a_binding_constraint_is_not_hidden():
    fit = pyome.GLM(Y, X[["-1"]].to_numpy(), "gaussian").fit(constraints="x0 >= 0")
    with pytest.warns(pyome.ConstraintWarning, match="not valid"):
        table = fit.to_frame(interval="constrained")
    assert_allclose(table[["lower", "upper"]], fit.conf_int(method="constrained"))


def test_from_the_command_line(capsys):
    command = ["fit", str(DATA / "esoph.csv"), "cbind(ncases, n - ncases) ~ alcgp", "--table"]
    assert main([*command, "csv", "--ratios"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="term")
    totals = pd.read_csv(DATA / "esoph.csv").groupby("alcgp")[["ncases", "n"]].sum()
    odds = totals.ncases / (totals.n - totals.ncases)
    assert_allclose(table.ratio[1:], odds[1:] / odds.iloc[0], rtol=1e-6)
    for kind, start in [("markdown", "| Term"), ("latex", r"\begin{tabular}{lrrrrrrrrr}")]:
        assert main([*command, kind, "--ratios"]) == 0
        assert capsys.readouterr().out.startswith(start)
    assert main([*command, "csv", "--json"]) == 2
    assert "does not go with --json" in capsys.readouterr().err
