"""The explanation's numbers against the solver's and against references, and its three forms."""

import re
import sys
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import statsmodels.formula.api as smf
import sympy
from numpy.testing import assert_allclose
from samples import load, reference
from sympy.parsing import sympy_parser

import pyome
from pyome._document import Prose, formula_text, latex_text
from pyome.families import FAMILIES
from pyome.families.links import LINKS
from pyome.reporting.explain.case import Case

PAPER = reference("paper")
ORDER = "log(Rate) >= log(Volume)"


def finney(link="logit"):
    return pyome.GLM.from_formula("Y ~ log(Volume) + log(Rate)", load("finney"), link=link)


def endometrial(link="logit"):
    return pyome.GLM.from_formula("HG ~ NV + PI + EH", load("endometrial"), link=link)


def trees(family):
    return pyome.GLM.from_formula("Volume ~ Girth + Height", load("trees"), family, "log")


def normal(sigma=None):
    return pyome.Normal(PAPER["normal"]["y"], sigma)


def with_rule(rule, **arguments):
    m = finney().compile(**arguments)
    m.rule = pyo.Constraint(expr=rule(m))
    return pyome.solve(m)


def ball(m):
    return m.theta["log(Rate)"] ** 2 + m.theta["log(Volume)"] ** 2 <= 16


def unscored(m):
    m.score["log(Rate)"].deactivate()
    return m.theta["log(Rate)"] >= 2


def separated():
    with pytest.warns(pyome.SeparationWarning):
        return endometrial().fit(constraints="EH >= -2")


def cauchy():
    y, centre = sympy.symbols("y centre")
    density = -sympy.log(1 + (y - centre) ** 2)
    return pyome.Custom(density, {centre: None}, [-6.3, -6.0, -5.5, 3.9, 5.2]).fit()


FITS = {
    "known sigma": lambda: normal(1).fit(),
    "ragged prior": lambda: normal().fit(support={"mu": [0, 1, 5]}, prior={"mu": [1, 2, 9]}),
    "ragged": lambda: normal().fit(support={"mu": [0, 1, 5]}),
    "pressed": lambda: normal(1).fit(method="penalized", support=(-3, 1)),
    "poisson": lambda: pyome.Poisson(PAPER["poisson"]["y"]).fit(points=101),
    "gamma": lambda: pyome.Gamma(PAPER["gamma"]["y"]).fit(constraints="shape >= 2.5"),
    "binomial": lambda: pyome.Binomial([1, 3, 0], trials=5).fit(),
    "binding": lambda: finney().fit(constraints=[ORDER, "Intercept <= 9"]),
    "repeated": lambda: finney().fit(constraints=[ORDER, "2*log(Rate) >= 2*log(Volume)"]),
    "equality": lambda: finney("probit").fit(constraints="log(Volume) == log(Rate)"),
    "all fixed": lambda: normal(1).fit(constraints="mu == 3"),
    "dispersion": lambda: trees("gamma").fit(constraints="Height <= 0.01"),
    "penalized": lambda: trees("gaussian").fit(
        method="penalized", penalty=3, constraints="Height <= 0.005", prior=range(1, 8)
    ),
    "separated": separated,
    "firth": lambda: endometrial().fit(method="firth"),
    "firth cloglog": lambda: endometrial("cloglog").fit(method="firth"),
    "firth bound": lambda: endometrial("probit").fit(method="firth", constraints="NV <= 1"),
    "nonlinear": lambda: with_rule(ball),
    "nonlinear penalized": lambda: with_rule(ball, method="penalized"),
    "unscored": lambda: with_rule(unscored),
    "custom": cauchy,
}


@cache
def fitted(name):
    return FITS[name]()


def words(fit):
    return " ".join(str(fit.explain()).split())


@pytest.mark.parametrize("name", FITS)
def test_closed_forms_meet_the_solver(name):
    fit = fitted(name)
    case, duals = Case(fit, None), fit.multipliers
    close = {"rtol": 1e-5, "atol": 1e-7}
    assert_allclose(case.likelihood.basis.to_user(case.newton.point), fit.params, **close)
    assert_allclose(case.closed.p, fit.probabilities.fillna(0), **close)
    assert_allclose(case.closed.eta, duals.expectation, **close)
    assert_allclose(case.closed.normalization, duals.normalization, **close)
    assert_allclose(case.closed.score, duals.score, rtol=1e-5, atol=1e-10)
    if name != "unscored":
        assert_allclose(case.closed.constraints, duals.constraints, **close)


@pytest.mark.parametrize("name", FITS)
def test_every_form_is_whole(name):
    explanation = fitted(name).explain()
    text, latex, html = str(explanation), explanation.latex(), explanation._repr_html_()
    assert not re.search(r"[\\{}$]|%s|\bnan\b", text)
    assert not re.search(r"\\|%s", html)
    assert latex.isascii()
    assert latex.count("{") == latex.count("}")
    assert latex.count(r"\subsection") == html.count("<h4>") == 9


def test_closed_forms_ignore_the_solvers_result():
    fit, paper = normal(1).fit(), PAPER["normal"]
    true = fit._estimate
    wrong = true.duals._replace(score=np.ones(1), expectation=np.ones(1), normalization=np.ones(1))
    fit._estimate = replace(
        true, point=true.point + 1, theta=true.theta + 1, p=true.p[:, ::-1], duals=wrong
    )
    closed = Case(fit, None).closed
    assert_allclose(closed.p, paper["probabilities"], rtol=1e-8)
    assert_allclose(closed.score, paper["score_multipliers"], rtol=1e-8)
    assert_allclose(closed.normalization, paper["normalization_multipliers"], rtol=1e-8)
    assert "mu 4.431667 3.431667" in words(fit)
    assert "the column MLE is 1." in words(fit)


def test_the_free_mle_is_that_of_statsmodels():
    theirs = smf.logit("Y ~ np.log(Volume) + np.log(Rate)", load("finney")).fit(disp=False)
    last_step = str(fitted("binding").explain()).partition("9. The check")[2]
    shown = re.findall(r"^(?:Intercept|log\S+) .* (\S+)$", last_step, re.MULTILINE)
    assert_allclose(np.array(shown, float), theirs.params, rtol=1e-6)


def test_the_stated_prices_are_true():
    """U = ε moves the root of n·(ȳ − μ) as a shift of the data by −ε/n does."""
    y, step = np.array(PAPER["normal"]["y"]), 1e-5
    fit, moved = (pyome.Normal(y - e / len(y), 1).fit(support=(0, 5)) for e in (0, step))
    change, closed = moved.entropy - fit.entropy, Case(fit, None).closed
    assert_allclose(change, -closed.score * step, rtol=1e-4)
    assert_allclose(change, -closed.eta * (moved.params - fit.params), rtol=1e-4)

    fit, looser = (
        finney().fit(method="penalized", penalty=2, constraints=f"log(Rate) <= {2 + e}")
        for e in (0, step)
    )
    gain = looser.llf - fit.llf + 2 * (looser.entropy - fit.entropy)
    assert_allclose(gain, Case(fit, None).closed.constraints * step, rtol=1e-3)
    assert "ℓ + τ H would gain ν_c ε" in words(fit)


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("known sigma", "λ = −I⁻¹ η", "ν"),
        ("ragged prior", "w_jk exp(η_j z_jk)", "Shannon"),
        ("binding", "λ = −Z (Zᵀ I Z)⁻¹ Zᵀ η", "not unique"),
        ("repeated", "not unique", "Firth"),
        ("equality", "g_c(θ) = 0", "for each inequality"),
        ("nonlinear", "(Zᵀ M Z)⁻¹", "edited"),
        ("separated", "estimate exists for NV", "λ = "),
        ("firth", "gradient of ℓ + 1/2 log det F", "Iᵀ"),
        ("firth cloglog", "λ = −(Iᵀ)⁻¹ η", "log det"),
        ("unscored", "deactivated for log(Rate)", "It fixes θ"),
        ("custom", "several roots", "t_i"),
    ],
)
def test_it_follows_the_fit(name, said, unsaid):
    assert said in words(fitted(name))
    assert unsaid not in words(fitted(name))


def test_a_constraint_on_p_shows_as_a_difference():
    fit = with_rule(lambda m: m.p["log(Rate)", 6] <= 0.2)
    gap = finney().fit().probabilities.to_numpy() - fit.probabilities.to_numpy()
    assert "This model was edited" in words(fit)
    assert f"the formula's is {abs(gap).max():.1g}." in words(fit)


def test_a_flat_likelihood_is_not_shown_as_the_mle():
    y, a = sympy.symbols("y a")
    density = y * a - sympy.log(1 + sympy.exp(a))
    separated, mixed = (
        pyome.Custom(density, {a: None}, data).fit(method="penalized", support=(-9, 9))
        for data in ([1, 1, 1], [1, 1, 0])
    )
    assert "No peak of the likelihood was found" in words(separated)
    assert f"{np.log(2):.7f}" in words(mixed)


def as_sympy(formula):
    text = formula_text(formula).translate(str.maketrans({"−": "-", "²": "**2", "³": "**3"}))
    text = re.sub(r"log (μ_i)", r"log(\1)", text).replace("_i", "").replace("^", "**")
    known = {name: sympy.Symbol(name) for name in "yμt"}
    known["Φ"] = lambda t: sympy.erfc(-t / sympy.sqrt(2)) / 2
    rules = (*sympy_parser.standard_transformations, sympy_parser.implicit_multiplication)
    return sympy.parse_expr(text, known, rules)


@pytest.mark.parametrize("name", [name for name in FAMILIES if "identity" in FAMILIES[name].links])
def test_each_written_family_is_the_fitted_one(name):
    term, variance = map(as_sympy, (FAMILIES[name].written_value, FAMILIES[name].written_variance))
    family, at = FAMILIES[name]("identity"), {"y": 0.7, "μ": 0.4}
    assert float(term.diff("μ").subs(at)) == pytest.approx(family.score(0.7, np.float64(0.4)))
    assert float(variance.subs(at)) == pytest.approx(family.variance(0.4))


@pytest.mark.parametrize("name", LINKS)
def test_each_written_link_is_the_fitted_one(name):
    written = as_sympy(LINKS[name].written).subs("t", 0.3)
    assert float(written) == pytest.approx(LINKS[name].mean(0.3))


def test_many_parameters_stay_readable():
    random = np.random.default_rng(0)
    model = pyome.GLM(random.normal(size=400), random.normal(size=(400, 200)), "gaussian")
    fit = model.fit(constraints=[f"x{j} >= 0" for j in range(50)])
    lines = str(fit.explain()).splitlines()
    assert len(lines) < 340  # Five tables have the 20 rows that constrained parameters may take.
    assert max(map(len, lines)) <= 88
    assert "x199" in str(fit.explain(["x199"]))
    with pytest.raises(pyome.ArgumentError, match="Did you mean 'x199'"):
        fit.explain(["X199"])


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


NAMES = ["<script>alert(1)</script>", r"$a_b$ 5% %s \input{x}"]


def test_names_stay_text_and_the_page_needs_no_network():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(20, 2)), columns=NAMES)
    model = pyome.GLM(pd.Series(random.normal(size=20), name=NAMES[1]), X, "gaussian")
    explanation = model.fit(points=3, constraints=f"`{NAMES[0]}` >= 1").explain()
    page, latex = Tags(explanation.html()), explanation.latex()
    assert "script" not in page.tags + Tags(explanation._repr_html_()).tags
    assert all(name in page.text for name in NAMES)
    assert page.tags.count("math") > 40
    assert [link[:11] for link in page.links] == ["data:image/"] * 4
    assert r"\$a\_b\$ 5\% \%s \textbackslash{}input\{x\}" in latex
    assert r"\input" not in latex


def test_a_custom_density_stays_text():
    y, name = sympy.Symbol("y"), sympy.Symbol(r"\input{x}<b>")
    explanation = pyome.Custom(-((y - name) ** 2), {name: None}, [1.0, 2.0]).fit().explain()
    assert r"\input" not in explanation.latex()
    assert "b" not in Tags(explanation._repr_html_()).tags


def test_latex_has_a_way_to_print_any_character():
    assert latex_text("é中θ\n^^5c") == (
        r"é{[}U+4E2D{]}\ensuremath{\theta}\textbackslash{}n\textasciicircum{}\textasciicircum{}5c"
    )


def test_a_notebook_without_the_extra_gets_text(monkeypatch):
    monkeypatch.setitem(sys.modules, "latex2mathml.converter", None)
    assert fitted("known sigma").explain()._repr_html_() is None


@pytest.mark.parametrize("name", [*FITS, "gme"])
def test_each_symbol_is_in_a_sentence_of_the_step_that_first_uses_it(name):
    fit = fitted(name) if name in FITS else gme()
    steps = fit.explain()._sections
    for symbol in "θℓzpHLηλνκτgIZ":
        uses = [
            [
                block
                for block in blocks
                if re.search(rf"(?<![A-Za-z]){symbol}(?![a-z])", block.text())
            ]
            for _, blocks in steps
        ]
        first = next(filter(None, uses), None)
        assert first is None or any(isinstance(block, Prose) for block in first), symbol
    assert not re.search(r"\w=[\[\"]|--[a-z]|\byour?\b", words(fit), re.IGNORECASE)


def gme():
    return pyome.GME.from_formula("Volume ~ Girth", load("trees")).fit(constraints="Girth <= 4")


def test_a_shortened_table_keeps_the_constrained_parameters_and_names_the_rest():
    model = pyome.GLM.from_formula("ncases ~ alcgp + tobgp + agegp", load("esoph"), trials="n")
    text = str(model.fit(constraints="increasing(agegp)").explain())
    tables = re.findall(r"^Parameter .*?\n\n", text, re.MULTILINE | re.DOTALL)
    assert len(tables) == 6 and all("agegp[T.75+]" in table for table in tables)
    shortened = [table for table in tables if "(2 more left out)" in table]
    assert [table.count("agegp") for table in shortened] == [5] * 5
    text = " ".join(text.split())
    assert "leave out tobgp[T.c20-29], tobgp[T.d30+]." in text
    assert "alcgp[T.b40-79] compares (alcgp: b40-79) with (alcgp: a0-39)" in text
