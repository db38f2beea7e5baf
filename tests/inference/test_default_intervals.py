"""What is printed by default where an inequality binds, against exact limits and by simulation."""

import io
import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest
from numpy.testing import assert_allclose
from samples import DATA
from scipy import optimize, special, stats

import pyome
from pyome.cli.main import main

pytestmark = pytest.mark.filterwarnings(
    "ignore::pyome.ConstraintWarning",
    "ignore::pyome.SeparationWarning",
    "ignore::pyome.DataWarning",
)
BENCHMARK = Path(__file__).parents[2] / "benchmarks/interval_coverage.py"
coverage = SimpleNamespace(**runpy.run_path(str(BENCHMARK)))
glm = pyome.GLM.from_formula


def doses(events, trials, shape="increasing(dose)", **model):
    data = {"dose": range(len(events)), "k": events}
    return glm("k ~ C(dose)", data, trials=trials, **model).fit(constraints=shape)


def equal_groups(**settings):
    data = {"g": np.repeat(np.arange(4), 10), "y": np.random.default_rng(1).normal(size=40)}
    return glm("y ~ C(g)", data, "gaussian").fit(constraints="increasing(g)", **settings)


def test_every_table_has_the_constrained_interval_and_says_so():
    fit = doses([9, 14, 11, 20], 40)
    ends = fit.conf_int(method="constrained")
    assert not np.allclose(ends, fit.conf_int(method="wald"))
    with pytest.warns(pyome.ConstraintWarning, match="constrained ones"):
        frame = pd.read_csv(io.StringIO(fit.to_csv()))
    record = json.loads(fit.to_json())
    stored = pd.DataFrame(record["conf_int"]).T
    for table in (fit.conf_int(), np.log(fit.ratios()), frame, stored):
        assert_allclose(table[["lower", "upper"]], ends, atol=1e-12)
    assert record["interval"] == fit.conf_int().attrs["method"] == "constrained"
    assert_allclose([list(record["pvalues"].values()), frame.p_value], [fit.pvalues] * 2)
    for text in (str(fit.summary()), fit.to_markdown(), fit.to_latex()):
        assert "constrained" in text and f"{ends.upper.iloc[1]:.5g}" in text


def test_wald_stays_the_default_where_nothing_binds():
    fit = doses([2, 9, 17], 20)
    assert fit.conf_int().equals(fit.conf_int(method="wald"))
    assert fit.predict(interval=True).equals(fit.predict(interval=True, method="wald"))


@pytest.mark.parametrize(("flags", "method"), [([], "constrained"), (["--interval=wald"], "wald")])
def test_the_command_line_follows_the_default(flags, method, capsys):
    model = ["ncases ~ agegp", "--trials", "n", "--constraint", "increasing(agegp)"]
    assert main(["fit", str(DATA / "esoph.csv"), *model, "--json", *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["interval"] == method
    assert (record["conf_int"]["agegp[T.35-44]"]["lower"] == 0) == (method == "constrained")


FITS = {
    "gaussian": equal_groups,
    "a control with no events": lambda: doses([0, 4, 3, 12], 50),
    "one trial": lambda: doses([8, 24, 0], [50, 50, 1], "decreasing(dose, order=[2, 1])"),
    "contradicted": lambda: doses([12, 0, 19], 20),
}


@pytest.mark.parametrize("method", [None, "wald", "profile"])
@pytest.mark.parametrize("name", FITS)
def test_a_p_value_is_the_level_at_which_its_interval_leaves_out_zero(name, method):
    fit = FITS[name]()
    pvalues = fit.to_frame(interval=method).p_value.dropna()
    levels = [0.05, *(f * p for p in pvalues[pvalues.between(1e-6, 0.8)][-1:] for f in (0.9, 1.1))]
    for alpha in levels:
        ends = fit.conf_int(alpha, method).loc[pvalues.index]
        assert list((ends.lower > 0) | (ends.upper < 0)) == list(pvalues < alpha)


def test_a_bound_that_rules_out_zero_is_no_evidence():
    assert np.isnan(doses([9, 10], 40, "`C(dose)[T.1]` >= 1").pvalues.iloc[1])


def test_rounding_dust_is_zero():
    fit = equal_groups()
    assert (fit.params.iloc[1:3] == 0).all()
    for method in (None, "wald"):
        assert "e-1" not in str(fit.summary(interval=method)).split("Estimate")[1]


def test_alpha_at_zero_reaches_its_likelihood_limit():
    data = {"x": [0] * 4 + [1] * 4, "y": [2, 3, 5, 4, 6, 4, 8, 5]}
    fit = glm("y ~ x", data, "negative_binomial").fit()
    low, high = fit.conf_int().loc["alpha"]
    at_limit = stats.nbinom.logpmf(data["y"], 1 / high, 1 / (1 + high * fit.predict())).sum()
    assert (low, 2 * (fit.llf - at_limit)) == (0, pytest.approx(3.841459, rel=1e-4))


@pytest.mark.parametrize("link", ["logit", "probit", "identity"])
def test_a_group_with_no_events_gets_clopper_and_pearsons_limit(link):
    fit = doses([0, 21, 19, 40], 40, link=link)
    exact = stats.binomtest(0, 40).proportion_ci().high
    for band in (fit.effects("dose"), fit.predict(interval=True)):
        assert_allclose(band[["lower", "upper"]].iloc[0], [0, exact], atol=1e-5)
        assert_allclose(band[["lower", "upper"]].iloc[3], [1 - exact, 1], atol=1e-5)


def test_finite_estimates_are_not_biased_by_the_penalty_on_others():
    band = doses([0, 21, 19, 30], 40).effects("dose").iloc[3]
    half = 1.959964 * np.sqrt(1 / 30 + 1 / 10)
    assert_allclose(
        band[["lower", "upper"]], special.expit(np.log(3) + np.array([-half, half])), 1e-4
    )


@pytest.mark.parametrize("settings", [{}, {"cov_type": "HC0"}], ids=str)
def test_a_ratio_to_a_group_with_no_events_has_no_upper_limit(settings):
    data = pd.DataFrame({"dose": np.repeat(range(3), 30), "y": np.zeros(90, int)})
    data.loc[np.r_[30:42, 60:70], "y"] = 1
    data["time"] = np.where(data.y, np.random.default_rng(0).random(90), 1)
    for model in (glm("y ~ C(dose)", data), pyome.Cox.from_formula("time ~ C(dose)", data, "y")):
        ratio = model.fit(constraints="increasing(dose)", **settings).ratios().iloc[-1]
        assert 1 < ratio.lower < 10 and ratio.upper == np.inf


def test_one_event_gets_the_likelihoods_lower_limit():
    fit = glm("k ~ C(g)", {"g": range(3), "k": [1, 9, 8]}, "poisson").fit(
        constraints="increasing(g)"
    )
    limit = optimize.brentq(lambda mean: 2 * (mean - 1 - np.log(mean)) - 3.841459, 1e-3, 1)
    assert fit.effects("g").lower.iloc[0] == pytest.approx(limit, rel=1e-5)


def test_a_level_with_no_observations_gets_at_least_the_exact_limit():
    data = {"g": [0, 0, 1, 1, 1], "y": [0, 1, 0, 1, 2], "w": [6, 4, 9, 3, 8]}
    fit = pyome.Multinomial.from_formula("y ~ C(g)", data, weights="w").fit()
    low, high = fit.effects("g").loc[("0", "2"), ["lower", "upper"]]
    assert low == 0 and stats.binomtest(0, 10).proportion_ci().high - 1e-6 <= high < 0.7


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_a_level_of_one_row_keeps_the_models_error(cov_type):
    data = {"g": [0] * 6 + [1] + [2] * 6, "y": [0, 1, 2] * 2 + [0.5] + [4, 5, 6] * 2}
    model = glm("y ~ C(g)", data, "gaussian")
    band = model.fit(constraints="increasing(g)", cov_type=cov_type).effects("g").iloc[1]
    assert band.upper - band.lower == pytest.approx(2 * stats.t.ppf(0.975, 10) * np.sqrt(0.8))


def test_effects_where_the_free_fit_gives_some_rows_no_mean():
    data = pd.DataFrame({"g": list("aaabbb"), "x": [0, 1, 2, 2, 3, 4], "y": [2, 11, 20, 3, 12, 21]})
    fit = glm("y ~ g + x", data, "gamma", "identity").fit(constraints="increasing(g)")
    band = fit.effects("g")
    assert_allclose(band["mean"], [fit.predict(data.assign(g=g)).mean() for g in "ab"])
    assert np.isnan(band["free"]["b"]) and (band.lower < 0.9 * band["mean"]).all()


@pytest.mark.parametrize("role", ["exposure", "offset"])
def test_effects_follow_a_column_that_is_also_the_exposure(role):
    data = {"n": [0.5, 1, 2, 3, 4], "y": [10, 19, 33, 62, 110]}
    fit = glm("y ~ log(n)", data, "poisson", **{role: "n"}).fit()
    predicted = fit.predict({"n": [1, 2]}, interval=True)
    assert_allclose(fit.effects("n", at=[1, 2]).iloc[:, :3], predicted)


def test_a_free_fit_with_no_residuals_leaves_the_profile():
    fit = glm("y ~ C(g)", {"g": range(4), "y": [2, 1, 0, 6]}, "gaussian").fit(
        constraints="increasing(g)"
    )
    assert fit.conf_int().equals(fit.conf_int(method="profile")) and "profile" in fit.summary()
    assert (
        fit.predict(interval=True).attrs["method"] == fit.effects("g").attrs["method"] == "profile"
    )


def test_a_fit_with_neither_prints_wald_and_says_why():
    data = {"dose": range(3), "k": [9, 14, 11]}
    model = glm("k ~ C(dose)", data, trials=40).compile(constraints="increasing(dose)")
    model.score["Intercept"].deactivate()
    model.held = pyo.Constraint(expr=model.theta["Intercept"] == -1)
    fit = pyome.solve(model)
    assert fit.conf_int().equals(fit.conf_int(method="wald"))
    assert "score rows were changed" in " ".join(fit.summary().notes)
    with pytest.warns(pyome.ConstraintWarning, match="no constrained ones"):
        fit.effects("dose")


def test_survival_before_the_first_event_is_not_certain():
    time = np.r_[0.5, 0.7, np.ones(38), 0.6, np.ones(19)]
    data = {"dose": np.repeat(range(3), 20), "time": time, "dead": time < 1}
    fit = pyome.Cox.from_formula("time ~ C(dose)", data, "dead").fit(constraints="increasing(dose)")
    curves = fit.survival({"dose": range(3)}, [0, 0.1, 0.5], interval=True)
    assert (curves.loc[0] == 1).all() and (curves["upper"].loc[0.1] == 1).all()
    assert_allclose(curves["lower"].loc[0.1], curves["lower"].loc[0.5])
    # No event among all 60 rows already allows this much.
    assert (curves["lower"].loc[0.1] < stats.binomtest(60, 60).proportion_ci().low).all()


def test_gme_has_effects_without_limits():
    data = {"g": np.repeat(range(3), 4), "y": np.repeat([0, 3, 2], 4) + np.tile([-1, 0, 0, 1], 3)}
    band = pyome.GME.from_formula("y ~ C(g)", data).fit(constraints="increasing(g)").effects("g")
    assert band[["lower", "upper"]].isna().all(axis=None)
    assert band["free"].iloc[1] > band["mean"].iloc[1] == pytest.approx(band["mean"].iloc[2])


def test_the_words_of_interval():
    fit = doses([9, 14, 11], 40)
    for word in ("confidence", "constrained", 1, np.True_, 0.95):
        assert fit.predict(interval=word).equals(fit.predict(interval=True))
    assert fit.predict(interval="wald").equals(fit.predict(interval=True, method="wald"))
    assert fit.predict(interval="none").equals(fit.predict())
    for word in ("prediction", "false", 0.9, [1]):
        with pytest.raises(pyome.ArgumentError, match="interval=True"):
            fit.predict(interval=word)


@pytest.mark.parametrize(("model", "design"), [("binomial", "flat"), ("gamma", "unbalanced")])
def test_a_quick_part_of_the_simulation(model, design):
    """Of 16 Sobol points, one falls in each sixteenth of a dose's distribution."""
    worst = coverage.measure(getattr(coverage, model), coverage.DESIGNS[design], 16)
    assert worst.pop("Level", 0) <= 1 / 16 and min(worst.values()) >= 14 / 16


def test_a_hazard_ratio_to_a_group_with_one_event_gets_the_likelihoods_limits():
    dose, rank = np.repeat([0, 1, 2], 40), np.tile(np.arange(40), 3)
    dead = rank < np.array([1, 14, 12])[dose]
    data = {"dose": dose, "time": np.where(dead, 1 + rank + dose / 3, 50), "dead": dead}
    model = pyome.Cox.from_formula("time ~ C(dose)", data, "dead")
    free, fit = model.fit(), model.fit(constraints="increasing(dose)")
    band = fit.predict({"dose": [1]}, "link", interval=True, method="constrained")
    wald, profile = (free.conf_int(method=each).upper.iloc[0] for each in ("wald", "profile"))
    assert profile > wald + 0.5
    assert band.upper.iloc[0] == pytest.approx(profile, rel=1e-4)
