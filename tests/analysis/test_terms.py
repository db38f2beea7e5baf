"""Tests of terms, of one ordering among several, of capped shapes, and GORIC's complement."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pyome
from pyome.cli.main import main

YARN, CLAIMS = pyome.example_data("warpbreaks"), pyome.example_data("insurance")
BOTH = "increasing(age); increasing(dose)"


def confounded(age=0.0, dose=0.0, seed=1):
    """The old take higher doses."""
    cells = np.repeat(np.arange(9), [14, 4, 2, 4, 12, 4, 2, 4, 14])
    data = pd.DataFrame({"age": cells // 3, "dose": cells % 3})
    noise = np.random.default_rng(seed).normal(size=60)
    data["y"] = age * data.age + dose * data.dose + noise
    data["k"] = np.random.default_rng(seed).poisson(np.exp(1 + age * data.age + dose * data.dose))
    return data


def poisson(data, terms="C(age) + C(dose)"):
    return pyome.GLM.from_formula(f"k ~ {terms}", data, "poisson")


def test_likelihood_ratios_are_those_of_drop1():
    fit = pyome.GLM.from_formula("breaks ~ wool + tension", YARN, "poisson").fit()
    table = fit.test_terms()
    assert_allclose(table[["statistic", "df"]], [[16.039, 1], [70.942, 2]], atol=1e-3)
    assert_allclose(table.p_value, stats.chi2.sf(table.statistic, table.df))


def test_a_dispersion_gives_f_and_an_interaction_keeps_its_main_effects():
    data = YARN[3:].assign(x=np.cos(np.arange(51)))
    formula = "breaks ~ wool * tension + x"
    table = pyome.GLM.from_formula(formula, data, "gaussian").fit().test_terms()
    wanted = sm.stats.anova_lm(sm.OLS.from_formula(formula, data).fit(), typ=2)
    assert set(table.index) == {"x", "wool:tension"}
    assert_allclose(table, wanted.loc[table.index, ["F", "df", "PR(>F)"]], rtol=1e-6)


def test_other_models_agree_with_their_nested_fits():
    lung = pyome.example_data("lung").dropna()
    builders = {
        lambda x: pyome.Cox.from_formula(f"time ~ {x}", lung, event="dead"): "C(ecog)",
        lambda x: pyome.Multinomial.from_formula(f"ecog ~ {x}", lung[lung.ecog < 3]): "C(sex)",
        lambda x: pyome.Ordinal.from_formula(f"ecog ~ {x}", lung): "poly(time, 2)",
    }
    for build, term in builders.items():
        large, small = build(f"age + {term}").fit(), build("age").fit()
        row = large.test_terms().loc[term]
        assert row.statistic == pytest.approx(2 * (large.llf - small.llf), rel=1e-5)
        assert row.df == len(large.params) - len(small.params)


def test_a_robust_test_of_a_term_is_walds():
    model = poisson(confounded(0.3, 0.2))
    fit = model.fit(cov_type="HC0")
    wald = fit.wald_test("dose[1] == 0, dose[2] == 0", use_f=True)
    assert fit.test_terms().statistic["C(dose)"] == pytest.approx(wald.statistic)
    # An assumed equality makes the model smaller, and the test follows.
    tied = model.fit(constraints="age[1] == age[0]; age[2] == age[0]", cov_type="HC0")
    with pytest.warns(pyome.ConstraintWarning, match=r"no test of 'C\(age\)'"):
        table = tied.test_terms()
    alone = poisson(confounded(0.3, 0.2), "C(dose)").fit(cov_type="HC0").test_terms()
    assert np.isnan(table.p_value["C(age)"]) and table.df["C(dose)"] == 2
    assert table.statistic["C(dose)"] == pytest.approx(alone.statistic["C(dose)"], rel=0.4)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_an_ordered_term_gets_the_test_of_its_ordering(family, cov_type):
    model = pyome.GLM.from_formula("k ~ C(age) + C(dose)", confounded(0, 0.1), family)
    fit = model.fit(constraints=BOTH, cov_type=cov_type)
    wanted = fit.test_constraints(only="increasing(dose)").type_a.pvalue
    assert 0 < wanted < 1 and fit.test_terms().p_value["C(dose)"] == pytest.approx(wanted)


def test_what_a_shape_leaves_free_adds_degrees_of_freedom():
    fit = poisson(confounded(0, 0.2), "C(dose)").fit(constraints="dose[2] >= dose[1]")
    statistic, df, p = fit.test_terms().iloc[0]
    assert df == 2 and p == pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean())


def test_a_confounders_ordering_is_no_evidence_for_the_exposure():
    fit = poisson(data := confounded(age=0.8, seed=2)).fit(constraints=BOTH)
    joint, one = fit.test_constraints(), fit.test_constraints(only="increasing(dose)")
    assert joint.type_a.pvalue < 1e-20 and one.type_a.pvalue > 0.1
    assert "jointly" in str(joint) and "only=" in str(joint) and "jointly" not in str(one)
    # The ages are far apart, so assuming their order changes nothing.
    alone = poisson(data).fit(constraints="increasing(dose)").test_constraints()
    assert one.type_a.pvalue == pytest.approx(alone.type_a.pvalue)
    assert one.type_b.pvalue == pytest.approx(alone.type_b.pvalue)
    with pytest.raises(pyome.ArgumentError, match="not among them"):
        fit.test_constraints(only="decreasing(dose)")


@pytest.mark.parametrize("bootstrap", [0, 19])
def test_the_assumed_inequalities_hold_in_each_fit_that_is_compared(bootstrap):
    data, falling = confounded(age=0.3), "decreasing(age)"
    fit = poisson(data).fit(constraints=[falling, "increasing(dose)"])
    tests = fit.test_constraints(only="increasing(dose)", bootstrap=bootstrap)
    null, relaxed = (
        poisson(data, x).fit(constraints=falling) for x in ("C(age)", "C(age)+C(dose)")
    )
    assert tests.type_a.statistic == pytest.approx(2 * (fit.llf - null.llf))
    assert tests.type_b.statistic == pytest.approx(2 * (relaxed.llf - fit.llf), abs=1e-6)
    assert "were raised" in str(tests)
    assert pickle.loads(pickle.dumps(tests)).type_a.pvalue == tests.type_a.pvalue


def test_a_binding_assumed_inequality_gets_its_known_heavier_tail():
    # With both at 0, the ratio for a ≥ 0 is ½χ²_1 + (arcsin(ρ)/2π)·χ²_2 (Kopylev and Sinha 2011).
    rho = 0.9
    model = pyome.Estimates(pd.Series({"a": 1.0, "b": -1.0}), [[1, rho], [rho, 1]])
    test = model.fit(constraints="a >= 0; b >= 0").test_constraints(only="a >= 0").type_a
    wanted = stats.chi2.sf(test.statistic, [1, 2]) @ [0.5, np.arcsin(rho) / (2 * np.pi)]
    assert test.pvalue == pytest.approx(wanted, rel=0.15)
    assert test.pvalue > 2 * stats.chi2.sf(test.statistic, 1) / 2


def test_a_shape_with_caps_is_tested():
    model = pyome.GLM.from_formula("Claims ~ Group + Age", CLAIMS, "poisson", exposure="Holders")
    fit = model.fit(constraints="increasing(Group, max_step=0.15)")
    flat = model.fit(constraints="Group[g1] == Group[g2] == Group[g3] == Group[g4]")
    tests, free = fit.test_constraints(), model.fit()
    assert tests.type_a.statistic == pytest.approx(2 * (fit.llf - flat.llf))
    assert tests.type_b.statistic == pytest.approx(2 * (free.llf - fit.llf))
    binding = fit.constraints.binds.sum()
    assert tests.type_b.pvalue == pytest.approx(stats.chi2.sf(tests.type_b.statistic, binding))
    assert fit.test_terms().p_value["Group"] == pytest.approx(tests.type_a.pvalue)
    drawn = fit.test_constraints(bootstrap=19).type_a
    assert drawn.statistic == pytest.approx(tests.type_a.statistic) and drawn.pvalue == 1 / 20
    robust = model.fit(constraints="increasing(Group, max_step=0.15)", cov_type="HC1")
    assert robust.test_constraints().type_a.pvalue < 1e-3


@pytest.mark.parametrize("values", [6, 150])
def test_a_smooth_term_is_tested_without_its_penalty(values):
    x, noise = np.arange(150) % values, np.random.default_rng(0).normal(size=150)
    data = pd.DataFrame({"x": x, "g": np.arange(150) // 50, "y": x / values / 2 + noise})
    fit = pyome.GLM.from_formula("y ~ s(x) + C(g)", data, "gaussian").fit()
    rough = "C(x)" if values == 6 else "bs(x, df=11)"
    wanted = sm.stats.anova_lm(sm.OLS.from_formula(f"y ~ {rough} + C(g)", data).fit(), typ=2)
    wanted = wanted.loc[[rough, "C(g)"], ["F", "df", "PR(>F)"]]
    assert_allclose(fit.test_terms().loc[["s(x)", "C(g)"]], wanted, rtol=1e-3, atol=0.01)


def test_a_balanced_mixed_model_gets_the_f_of_the_analysis_of_variance():
    data = pd.DataFrame({"id": np.arange(24) // 3, "g": np.tile(list("abc"), 8)})
    data["y"] = np.random.default_rng(0).normal(size=24) + data.id + (data.g == "c")
    fit = pyome.GLM.from_formula("y ~ g + (1 | id)", data, "gaussian").fit(method="reml")
    wanted = sm.stats.anova_lm(sm.OLS.from_formula("y ~ g + C(id)", data).fit(), typ=2)
    assert_allclose(fit.test_terms(), wanted.loc[["g"], ["F", "df", "PR(>F)"]], rtol=1e-4)


def test_goric_sets_a_hypothesis_against_its_complement():
    def ranked(*values):
        model = pyome.Estimates(pd.Series(values, list("abc")), np.eye(3))
        return model.compare_constraints({"rising": "a <= b <= c"}, complement=True)

    # The nearest point outside pools a and b. No inequality binds with the probability 1/3!.
    inside, outside = ranked(0.0, 1.0, 3.0), ranked(1.0, 0.0, 3.0)
    assert list(inside.index) == ["rising", "complement"]
    assert_allclose(inside.penalty, [1 + 1 / 2 + 1 / 3, 3 - 2 / 6])
    assert_allclose([np.diff(inside.llf), np.diff(outside.llf)], [[-0.25], [0.25]])
    with pytest.raises(pyome.ArgumentError, match="just one"):
        pyome.Poisson([1]).compare_constraints({"a": "rate <= 1", "b": None}, complement=True)


def test_the_flag_only(tmp_path, capsys):
    confounded(age=0.8).to_csv(file := tmp_path / "data.csv", index=False)
    words = ["fit", str(file), "k ~ C(age) + C(dose)", "--family", "poisson", "--constraint", BOTH]
    main([*words, "--test-constraints", "--only", "increasing(dose)"])
    assert "Tested: increasing(dose)" in capsys.readouterr().out
