"""Intervals of predictions where an inequality binds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome

RANDOM = np.random.default_rng(4)
LEVELS = pd.DataFrame({"dose": ["low", "medium", "high"]})
DATA = pd.DataFrame({"dose": np.tile(LEVELS.dose, 40)})
DATA["z"] = np.tile([0, 1.2, 0.5], 40) + RANDOM.logistic(size=120)
DATA = DATA.assign(grade=np.digitize(DATA.z, [0, 1.5]), time=np.exp(-DATA.z), dead=1)
DATA["sick"] = DATA.grade > 0
RISING = "increasing(dose)"
MODELS = {
    "gaussian": (lambda: pyome.GLM.from_formula("z ~ dose", DATA, "gaussian"), RISING),
    "binomial": (lambda: pyome.GLM.from_formula("sick ~ dose", DATA), RISING),
    "ordinal": (lambda: pyome.Ordinal.from_formula("grade ~ dose", DATA), RISING),
    "multinomial": (
        lambda: pyome.Multinomial.from_formula("grade ~ dose", DATA),
        "`grade[2]:dose[T.medium]` <= 0",
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_wald_limits_warn_and_constrained_ones_are_those_of_the_effects(kind):
    model, constraints = MODELS[kind]
    fit = model().fit(constraints=constraints)
    with pytest.warns(pyome.ConstraintWarning, match='too narrow.*method="constrained"'):
        fit.predict(LEVELS, interval=True)
    with warnings.catch_warnings(action="error"):
        table = fit.predict(LEVELS, interval=True, method="constrained")
    for column in ("mean", "lower", "upper"):
        assert_allclose(np.ravel(table[column]), fit.effects("dose")[column], rtol=1e-7)


def test_pooled_groups_keep_the_length_of_their_own_interval():
    model = MODELS["gaussian"][0]()
    fit = model.fit(constraints=RISING)
    table = fit.predict(LEVELS, interval=True, method="constrained")
    spread = np.sqrt(DATA.groupby("dose").z.var().mean() / 40)
    # 1.980448 is the 97.5% point of t on 117 degrees of freedom.
    assert_allclose(table.upper - table.lower, 2 * 1.980448 * spread, rtol=1e-6)
    with pytest.raises(pyome.ArgumentError, match="add interval=True"):
        fit.predict(method="constrained")


def test_survival_limits_warn_too():
    model = pyome.Cox.from_formula("time ~ dose", DATA, event="dead")
    with pytest.warns(pyome.ConstraintWarning, match="too narrow"):
        model.fit(constraints=RISING).survival(LEVELS, [1], interval=True)
    with warnings.catch_warnings(action="error"):
        model.fit().survival(LEVELS, [1], interval=True)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [({"method": "penalized"}, 'method="exact" has'), ({"cov_type": "HC0"}, "default cov_type")],
)
def test_the_edge_warning_advises_no_interval_that_the_fit_refuses(settings, advice):
    model = pyome.GLM([2, 3, 7, 10, 10], np.c_[np.ones(5), range(5)], link="log", trials=10)
    with pytest.warns(pyome.ConstraintWarning, match=f"on the edge.*{advice}"):
        fit = model.fit(**settings)
    assert 'conf_int(method="profile")' not in str(fit.summary())
