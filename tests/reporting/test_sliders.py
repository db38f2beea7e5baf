"""What the sliders' positions hold, for each kind of model and constraint. No browser is needed."""

import re
from html import unescape

import numpy as np
import pyomo.environ as pyo
import pytest
from model_examples import EXAMPLES
from numpy.testing import assert_allclose
from samples import load

import pyome
from pyome.reporting.explain.case import Case
from pyome.reporting.explain.sliders import page, section
from pyome.reporting.explain.sliders.bound import bound_panel
from pyome.reporting.explain.sliders.width_and_penalty import penalty_panel, width_panel

#: The page shows five significant digits.
SHOWN = {"rtol": 1e-4, "atol": 1e-8}
SAMPLE = np.array([2.0, 3.5, 4.0, 6.5])


def finney():
    return pyome.GLM.from_formula("Y ~ log(Volume) + log(Rate)", load("finney"))


def endometrial():
    return pyome.GLM.from_formula("HG ~ NV + PI + EH", load("endometrial"))


def linear(kind=pyome.GLM, columns=8, **arguments):
    random = np.random.default_rng(0)
    X = random.normal(size=(40, columns))
    return kind(X @ np.arange(columns) / 4 + random.normal(size=40), X, **arguments)


def slider(build, fit, names=None):
    return build(page.Solves(Case(fit, names)))


def column(panel, name):
    return np.array([float(each.facts[name]) for each in panel.positions if each.facts])


def values(panel):
    return np.array([float(each.value.lstrip("×")) for each in panel.positions if each.facts])


def words(fit):
    return unescape(re.sub("<.*?>", "", "".join(section.sliders(Case(fit, None)))))


def test_the_normal_mean_has_closed_forms():
    """With σ = 1 and a binding bound b, ν = n·|ȳ − b| and ℓ falls by n·(ȳ − b)²/2."""
    fit = pyome.Normal(SAMPLE, 1).fit(support=(-10, 10))
    panel = slider(bound_panel, fit)
    excess = np.maximum(4 - values(panel), 0)
    assert 0 < np.count_nonzero(excess) < len(excess)
    assert_allclose(column(panel, "Multiplier ν"), 4 * excess, **SHOWN)
    assert_allclose(column(panel, "Log-likelihood"), fit.llf - 2 * excess**2, rtol=1e-6)
    assert "an example that is no part of it: mu <= b" in " ".join(
        panel.introduction.text().split()
    )

    path = column(slider(penalty_panel, fit), "Estimate")
    assert (np.diff(path) < 0).all()
    assert_allclose(path[[0, -1]], [4, 0], atol=0.08)


CURVES = {
    "exact": (lambda: finney().fit(constraints="2*log(Rate) <= log(Volume) + 1"), -1),
    "equality": (lambda: finney().fit(constraints="log(Rate) == 3"), 1),
    "dispersion": (lambda: EXAMPLES["gamma-log"]().fit(constraints="x1 >= 0.2"), 1),
    "penalized": (lambda: linear(family="gaussian").fit(method="penalized", penalty=9), -1),
    "firth": (lambda: finney().fit(method="firth"), -1),
    "gme": (lambda: linear(pyome.GME, 3).fit(constraints="x2 <= 0"), -1),
    "abs": (lambda: finney().fit(constraints="abs(log(Rate)) + abs(log(Volume)) <= 12"), -1),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_multiplier_is_the_slope_of_the_curve(name):
    """The curve is concave, so each chord's slope is between the multipliers at its ends."""
    make, side = CURVES[name]
    panel = slider(bound_panel, make())
    height = column(panel, list(panel.positions[panel.start].facts)[2])
    chords, nu = -side * np.diff(height) / np.diff(values(panel)), column(panel, "Multiplier ν")
    assert np.ptp(nu) > 0
    assert (chords >= np.minimum(nu[1:], nu[:-1]) - 1e-3 * np.ptp(nu)).all()
    assert (chords <= np.maximum(nu[1:], nu[:-1]) + 1e-3 * np.ptp(nu)).all()


def test_with_no_likelihood_the_curve_is_the_deviance():
    model = EXAMPLES["quasipoisson-log"]()
    here = slider(bound_panel, model.fit(constraints="x1 >= 0.3"))
    facts = here.positions[here.start].facts
    tight, loose = (model.fit(constraints=f"x1 >= {b}") for b in (0.3, 0.3 - 1e-6))
    assert_allclose(float(facts["−Deviance/2"]), -tight.deviance / 2, rtol=1e-6)
    slope = float(facts["Multiplier ν"]) * float(facts["Dispersion φ"])
    assert_allclose(slope, (tight.deviance - loose.deviance) / 2e-6, rtol=1e-3)


def test_a_long_sum_of_absolute_values_is_moved_whole():
    model, total = linear(family="gaussian", columns=7), "+".join(f"abs(x{j})" for j in range(7))
    fit = model.fit(constraints=[f"{total} <= 3", "x6 <= 9"])
    assert section._obstacle(Case(fit, None)) == ""
    panel = slider(bound_panel, fit)
    for position in (panel.positions[0], panel.positions[-4]):
        direct = model.fit(constraints=f"{total} <= {3 + float(position.value)}")
        assert_allclose(float(position.facts["Log-likelihood"]), direct.llf, rtol=1e-6)
        assert_allclose(
            float(position.facts["Multiplier ν"]), direct.multipliers.constraints, **SHOWN
        )


@pytest.mark.parametrize(
    "name", ["ordinal-logit", "multinomial", "cox-efron", "gamma sample", "custom"]
)
def test_each_kind_of_model_has_all_three(name):
    fit = EXAMPLES[name]().fit()
    page = "".join(section.sliders(Case(fit, None)))
    assert page.count('type="range"') == 3
    assert page.count("This is the fit that the page explains") == 1
    assert not re.search(r"\b(nan|inf)\b|none was found", page)


def test_gme_moves_with_its_support_and_has_no_penalty():
    model = linear(pyome.GME, 3)
    fit = model.fit(support=(-1, 1))
    panel = slider(width_panel, fit, ["x2"])
    direct = [
        model.fit(support={"x0": (-1, 1), "x1": (-1, 1), "x2": (-w, w)})
        for w in values(panel)[[0, -1]]
    ]
    assert_allclose(column(panel, "Estimate")[[0, -1]], [d.params["x2"] for d in direct], **SHOWN)
    assert direct[0].params["x2"] < 0.9 * direct[1].params["x2"]
    assert "The width of a support" in words(fit) and "τ" not in words(fit)


def test_separated_data_have_no_mle_to_start_from():
    with pytest.warns(pyome.SeparationWarning):
        fit = endometrial().fit()
    panel = slider(penalty_panel, fit, ["NV"])
    assert "no maximum-likelihood estimate to start from" in " ".join(
        panel.introduction.text().split()
    )
    assert_allclose(
        float(panel.positions[panel.start].facts["Estimate"]), fit.params["NV"], **SHOWN
    )


def test_a_score_that_is_no_gradient_claims_no_slope():
    panel = slider(bound_panel, finney().fit(method="median"))
    assert list(panel.positions[panel.start].facts) == ["Binds", "Multiplier ν"]
    assert "gradient of no function" in " ".join(panel.introduction.text().split())


def test_a_contradiction_is_named_at_its_own_bound():
    panel = slider(bound_panel, finney().fit(constraints="3 <= log(Rate) <= 4"))
    for position in panel.positions:
        assert bool(position.facts) == (float(position.value) >= 3)
    first = panel.positions[0]
    assert "contradict" in first.remark and first.remark.endswith(f"; {first.setting}")


def test_a_support_stays_within_the_range_and_keeps_its_prior():
    model, prior = pyome.Binomial([1, 1, 1, 0]), [1, 2, 3]
    name = model.names[0]
    panel = slider(width_panel, model.fit(support=[0.5, 0.6, 0.9], prior=prior))
    low, high = map(float, re.findall(r"(?:from|to) (\S+)", panel.positions[-1].setting))
    assert 0 <= low < 0.5 < 0.9 < high <= 1
    direct = model.fit(support={name: [low, low + (high - low) / 4, high]}, prior=prior)
    assert_allclose(column(panel, "Entropy H")[-1], direct.entropy, **SHOWN)


def test_a_mean_far_from_zero_shows_the_digits_that_move():
    panel = slider(penalty_panel, pyome.Normal(1e6 + SAMPLE / 100, 0.01).fit())
    assert np.ptp(column(panel, "Estimate")) == pytest.approx(0.0025, rel=0.1)


def test_large_slow_and_edited_models_get_a_word(monkeypatch):
    assert "It has 31 parameters" in words(linear(family="gaussian", columns=31).fit())
    rules = [
        lambda m: m.p["log(Rate)", 6] <= 0.2,
        lambda m: m.theta["log(Rate)"] ** 2 <= 9,
        lambda m: m.theta["log(Rate)"] <= m.spare,
    ]
    for rule in rules:
        m = finney().compile()
        m.spare = pyo.Var(bounds=(0, 3))
        m.rule = pyo.Constraint(expr=rule(m))
        assert words(pyome.solve(m)).startswith("The sliders are left out, because each position")
    monkeypatch.setattr(page, "MOST_SECONDS", -1)
    assert words(finney().fit()).count("left out, because its solves would take more") == 3


def test_the_sliders_follow_a_parameter_that_can_move():
    fit = linear(pyome.GME, 3).fit(constraints="x2 <= 0")
    assert np.ptp(column(slider(width_panel, fit), "Estimate")) > 0.01
