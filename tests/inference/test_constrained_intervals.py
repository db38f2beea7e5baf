"""conf_int(method="constrained"), against closed forms and by simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import regression, with_ones
from scipy import stats

import pyome
from pyome.constraints.feasibility import furthest_feasible
from pyome.inference.intervals.constrained import constrained_ends, feasible_ranges

NOISE = np.tile([-1.0, 0.0, 1.0], 3)
#: The t margin of a difference of two groups of three, whose residual variance is 1.
MARGIN = stats.t.ppf(0.975, 6) * np.sqrt(2 / 3)


def groups(*means):
    data = pd.DataFrame({"g": np.repeat(list("abc"), 3), "y": np.repeat(means, 3) + NOISE})
    return pyome.GLM.from_formula("y ~ g", data, family="gaussian")


def test_a_pooled_level_gets_the_free_margin_above_its_estimate():
    fit = groups(1, 0, 9).fit(constraints="increasing(g)")
    assert_allclose(fit.conf_int(method="wald").loc["g[T.b]"], 0, atol=1e-9)
    ends = fit.conf_int(method="constrained")
    assert_allclose(ends.loc["g[T.b]"], [0, MARGIN], atol=1e-8)
    # Nothing is cut from this one, so it must keep all that the free interval holds.
    assert_allclose(ends.loc["g[T.c]"], [8 - MARGIN, 8 + MARGIN])


def test_an_estimate_that_the_data_contradict_is_still_inside():
    fit = groups(0, 20, 10).fit(constraints="increasing(g)")
    ends = fit.conf_int(method="constrained")
    assert ((ends.lower < fit.params) & (fit.params < ends.upper)).all()
    assert_allclose((ends.upper - ends.lower).iloc[1:], 2 * MARGIN)


def test_both_ends_of_a_range_cut():
    ends = groups(0, 0.5, 9).fit(constraints="0.25 <= g[T.b] <= 1").conf_int(method="constrained")
    assert ends.loc["g[T.b]"].tolist() == [0.25, 1]


@pytest.mark.parametrize("constraints", [None, "g[T.b] == g[T.c]"])
def test_with_no_inequality_it_is_the_wald_interval(constraints):
    fit = groups(0, 1, 2).fit(constraints=constraints)
    assert_allclose(fit.conf_int(0.1, "constrained"), fit.conf_int(0.1))


@pytest.mark.parametrize(
    "settings",
    [
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(54) // 2}},
        {"method": "firth"},
        {"method": "penalized", "penalty": 50.0, "support": (-4, 4)},
        {"solver": "slsqp"},
    ],
    ids=str,
)
def test_it_follows_the_settings_of_the_fit(settings):
    model = regression("warpbreaks", "breaks ~ wool + tension", family="poisson")
    fit = model.fit(constraints="tension[T.M] >= tension[T.L] - 0.3", **settings)
    assert fit.constraints.binds.all()
    assert_allclose(fit.conf_int(method="constrained"), model.fit(**settings).conf_int(), atol=1e-6)


def test_the_summary_and_ratios_offer_it():
    fit = regression("esoph", "ncases ~ agegp + alcgp + tobgp", trials="n").fit(
        constraints="increasing(agegp)"
    )
    assert 'conf_int(method="constrained")' in fit.summary()
    assert "constrained ones" in fit.summary(interval="constrained")
    assert fit.ratios(method="constrained").loc["agegp[T.35-44]", "lower"] == 1


def test_a_free_fit_that_is_separated_is_announced():
    data = pd.DataFrame({"g": list("abc"), "k": [4, 0, 9]})
    fit = pyome.GLM.from_formula("k ~ g", data, trials=20).fit(constraints="increasing(g)")
    with pytest.warns(pyome.SeparationWarning, match=r"Without its inequalities.*g\[T.b\]"):
        ends = fit.conf_int(method="constrained")
    assert ends.loc["g[T.b]", "lower"] == 0 < 1 < ends.loc["g[T.b]", "upper"]


def test_no_feasible_value_of_the_free_interval_is_lost():
    random = np.random.default_rng(0)
    free = random.normal(size=(2000, 1)) * 2 + [-1, 1]
    ranges = np.sort(random.normal(size=(2000, 2)) * 3)
    value = random.uniform(*ranges.T)
    ends, needed = (
        constrained_ends(value, free, np.ones(2000, bool), ranges),
        np.clip(free.T, *ranges.T).T,
    )
    assert (ends[:, 0] <= needed[:, 0] + 1e-12).all() and (ends[:, 1] >= needed[:, 1] - 1e-12).all()
    assert (np.ptp(ends, axis=1) <= 2 + 1e-12).all()


def test_an_intercept_that_many_constraints_bias_keeps_its_interval():
    random = np.random.default_rng(1)
    X = with_ones(*(2 + random.normal(size=(70, 200))))
    model = pyome.GLM(random.normal(size=200), X, "gaussian")
    fit = model.fit(constraints=[f"x{j} >= 0" for j in range(1, 71)], points=2)
    free = model.fit(points=2)
    assert fit.params.iloc[0] < free.params.iloc[0] - 2 * free.bse.iloc[0]
    assert_allclose(fit.conf_int(method="constrained").iloc[0], free.conf_int().iloc[0])


@pytest.mark.parametrize(
    "text", ["x1 >= 0; x2 >= x1", "x1 <= 0; x2 == 2*x1; x0 >= x1", "x1 >= 1; x1 + x2 <= 0"]
)
def test_the_quick_ranges_are_those_of_linear_programs(text):
    random = np.random.default_rng(2)
    X = with_ones(*random.normal(size=(2, 30)) * [[1e4], [1e-3]])
    estimate = pyome.GLM(random.normal(size=30), X, "gaussian").fit(constraints=text)._estimate
    rows = estimate.constraints.tangent
    slow = [[furthest_feasible(rows, estimate.theta, j, s) for s in (-1, 1)] for j in range(3)]
    assert_allclose(feasible_ranges(estimate), slow)
