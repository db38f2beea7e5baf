"""compare_levels, against Dunnett's test, Newcombe's and Fieller's limits, and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep

import pyome
from pyome.cli.main import main

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyome.SeparationWarning"),
    pytest.mark.filterwarnings("ignore:The estimate is on the edge"),
]
LIMITS = ["lower", "upper"]


def gaussian(groups, **more):
    data = {"g": np.repeat(range(len(groups)), list(map(len, groups))), "y": np.concatenate(groups)}
    return pyome.GLM.from_formula("y ~ C(g)", data, "gaussian").fit(**more)


def binomial(events, size, link="logit", **more):
    data = {"g": range(len(events)), "k": events, "n": np.broadcast_to(size, len(events))}
    return pyome.GLM.from_formula("k ~ C(g)", data, trials="n", link=link).fit(**more)


def samples(*means):
    random = np.random.default_rng(0)
    return [random.normal(mean, 1, 6 + 3 * k) for k, mean in enumerate(means)]


def test_gaussian_means_get_dunnetts_test():
    first, control, *rest = groups = samples(5.8, 5, 6, 6.5)
    found = gaussian(groups).compare_levels("g", control=1, alpha=0.1)
    expected = stats.dunnett(first, *rest, control=control, rng=0)
    assert found.index.tolist() == ["0", "2", "3"]
    assert_allclose(found.p_value, expected.pvalue, atol=1e-3)
    assert_allclose(found[LIMITS].T, expected.confidence_interval(0.9), atol=3e-3)


def test_a_ratio_of_gaussian_means_gets_fiellers_limits():
    a, b = groups = samples(2, 3)
    fit = gaussian(groups)
    for ratio in fit.compare_levels("g", scale="ratio")[LIMITS].iloc[0]:
        error = np.sqrt(fit.scale * (1 / len(b) + ratio**2 / len(a)))
        assert abs(b.mean() - ratio * a.mean()) / error == pytest.approx(stats.t.isf(0.025, 13))


@pytest.mark.parametrize("link", ["logit", "probit", "identity"])
@pytest.mark.parametrize("events", [(7, 15), (0, 4), (0, 0), (0, 20), (9, 20)])
def test_two_proportions_get_newcombes_limits(events, link):
    found = binomial(events, [30, 20], link).compare_levels("g")
    expected = confint_proportions_2indep(events[1], 20, events[0], 30, method="newcomb")
    assert_allclose(found[LIMITS].iloc[0], expected, atol=2e-4)


def test_a_control_with_no_events_leaves_a_ratio_no_upper_limit():
    found = binomial([0, 0, 9], 20).compare_levels("g", control=0, scale="ratio")
    assert found.upper.tolist() == [np.inf, np.inf]
    assert (found.lower.iloc[0], found.p_value.iloc[0]) == (0, 1)
    assert found.lower.iloc[1] > 1


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_an_interval_ends_at_no_effect_when_alpha_is_the_p_value(scale, null):
    fit = binomial([3, 9, 8, 14], 25)
    table = fit.compare_levels("g", scale=scale)
    means = fit.effects("g")["mean"].to_numpy()
    assert_allclose(table[scale], means[1:] / means[:-1] if null else np.diff(means))
    again = fit.compare_levels("g", scale=scale, alpha=table.p_value.iloc[0])
    assert again.lower.iloc[0] == pytest.approx(null, abs=1e-4)


@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_an_ordering_steps_down(shape, sign):
    groups = [sign * each for each in samples(0, 1.0, 2.0, 1.9)]
    fit = gaussian(groups, constraints=f"{shape}(g)")
    found, free = (each.compare_levels("g", control=0) for each in (fit, gaussian(groups)))
    top = fit.test_constraints().type_a.pvalue
    first = stats.t.sf(sign * gaussian(groups).tvalues.iloc[1], 38)
    assert_allclose(found.p_value.iloc[[0, 2]], [first, top], rtol=1e-6)
    assert found.attrs["minimum_effective_dose"] == "2"
    assert_allclose(sign * found[LIMITS], np.maximum(sign * free[LIMITS], 0), atol=1e-9)


def test_no_level_has_an_effect_unless_all_above_it_do():
    fit = binomial([5, 13, 8, 5], 40, constraints="increasing(g)")
    found = fit.compare_levels("g", control=0)
    assert stats.fisher_exact([[5, 35], [13, 27]], alternative="less").pvalue < 0.05
    assert found.p_value.is_monotonic_decreasing
    assert found.attrs["minimum_effective_dose"] is None


def test_few_events_step_down_by_the_score_statistic():
    found = binomial([0, 3], 50, constraints="increasing(g)").compare_levels("g", control=0)
    # The likelihood ratio would give 0.02.
    pearson = stats.chi2_contingency([[0, 50], [3, 47]], correction=False)
    assert found.p_value.iloc[0] == pytest.approx(pearson.pvalue / 2)


def test_data_against_the_ordering_are_no_effect_and_warn():
    fit = binomial([30, 5], 40, constraints="increasing(g)")
    with pytest.warns(pyome.ConstraintWarning, match="contradict"):
        assert fit.compare_levels("g").p_value.tolist() == [1]


@pytest.fixture(scope="module")
def cohort():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.tile(["a", "b"], 300), "x": random.normal(size=600), "ended": 1})
    eta = 0.4 * (data.g == "b") + data.x + np.repeat(random.normal(size=30), 20)
    times, counts = random.exponential(np.exp(-eta)), random.poisson(5 * np.exp(eta))
    return data.assign(site=np.repeat(range(30), 20), t=times, k=counts, grade=counts.clip(3, 5))


def test_correlated_means_follow_the_covariance(cohort):
    model = pyome.GLM.from_formula("k ~ g + x", cohort, "poisson")
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    cox = pyome.Cox.from_formula("t ~ g + x", cohort, event="ended").fit()
    for fit in (clustered, cox):
        found = fit.compare_levels("g", scale="ratio").iloc[0, :3]
        # Score limits differ from Wald's in the third order of the standard error, which is 0.18.
        assert_allclose(found, fit.ratios().loc["g[T.b]"], rtol=0.18**3)
    with pytest.raises(pyome.ArgumentError, match='scale="ratio"'):
        cox.compare_levels("g")


def test_an_ordinal_model_has_a_row_for_each_category(cohort):
    fit = pyome.Ordinal.from_formula("grade ~ g + x", cohort).fit()
    means = fit.effects("g")["mean"]
    assert_allclose(fit.compare_levels("g").difference["b"], means["b"] - means["a"])


@pytest.mark.parametrize(
    ("column", "arguments", "message"),
    [
        ("g", {"control": "c"}, "no level of g"),
        ("g", {"control": ["a", "b"]}, "one level"),
        ("g", {"scale": "odds"}, "scale"),
        ("g", {"alpha": 5}, "alpha"),
        ("g", {"scale": "ratio"}, "below 0"),
        ("x", {}, "no levels"),
    ],
)
def test_bad_arguments(cohort, column, arguments, message):
    fit = pyome.GLM.from_formula("y ~ g + x", cohort.assign(y=-cohort.t), "gaussian").fit()
    with pytest.raises(pyome.PyomeError, match=message):
        fit.compare_levels(column, **arguments)


def test_the_command_line(tmp_path, capsys):
    pd.DataFrame({"g": range(3), "k": [2, 3, 15]}).to_csv(path := tmp_path / "d.csv", index=False)
    words = ["fit", str(path), "k ~ C(g)", "--trials", "20", "--constraint", "increasing(g)"]
    words += ["--compare-levels", "g", "--control", "0"]
    assert main(words) == 0
    assert "Minimum effective dose: 2." in capsys.readouterr().out
    assert main([*words, "--scale", "ratio", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["levels"]
    assert_allclose([each["ratio"] for each in rows], [1.5, 7.5], rtol=1e-6)
