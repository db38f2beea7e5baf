"""Firth's method for the multinomial model."""

import numpy as np
import pandas as pd
import pytest
from categorical_models import derivative, from_arrays, housing, information, row_values, simulated
from numpy.testing import assert_allclose
from samples import load

import pyome

#: By brmultinom, of R's brglm2.
BRGLM2 = [
    [0.263012530310074, -0.649393627797192, -0.211146893823283, -0.311240258904252],
    [1.25023892864952, -1.59154084795623, -0.845998870876558, -0.359517153912278],
]


def test_the_housing_data_against_r():
    fit = housing("multinomial", "Sat ~ Infl + Cont").fit(method="firth")
    assert_allclose(fit.params, np.ravel(BRGLM2), atol=1e-7)


def test_a_saturated_table_gains_a_half_in_each_cell():
    counts = np.array([[5, 0, 2, 1], [0, 3, 0, 4]])
    data = pd.DataFrame({"g": np.repeat(["a", "b"], 4), "y": [*"wxyz"] * 2, "n": counts.ravel()})
    fit = pyome.Multinomial.from_formula("y ~ g", data, weights="n").fit(method="firth")
    assert_allclose(fit.predict().iloc[[0, 4]], (counts + 0.5) / [[10], [9]], rtol=1e-8)


def test_two_levels_give_the_binomial_estimate():
    data, formula = load("endometrial"), "HG ~ NV + PI + EH"
    ours = pyome.Multinomial.from_formula(formula, data).fit(method="firth")
    binomial = pyome.GLM.from_formula(formula, data).fit(method="firth")
    assert_allclose(ours.params, binomial.params, rtol=1e-7)
    assert_allclose(ours.bse, binomial.bse, rtol=1e-7)
    assert_allclose(ours.conf_int(method="profile"), binomial.conf_int(method="profile"), rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_kkt_conditions_of_the_penalized_likelihood_under_separation(seed):
    y, X = simulated(seed, rows=20, levels=4, signal=100)
    model = from_arrays("multinomial", y, X)
    assert model.separation()

    def objective(theta):
        volume = np.linalg.slogdet(information("multinomial", theta, X))[1]
        return row_values("multinomial", theta, y, X).sum() + volume / 2

    free = model.fit(method="firth").params.to_numpy()
    assert_allclose(derivative(objective, free, 1e-3), 0, atol=1e-4)
    held = model.fit(method="firth", constraints=f"y[3]:x1 - y[1]:x1 >= {free[7] - free[1] + 1}")
    pull = held.multipliers.constraints.iloc[0] * (np.eye(9)[7] - np.eye(9)[1])
    assert pull[7] > 0
    assert_allclose(derivative(objective, held.params.to_numpy(), 1e-3), -pull, atol=1e-4)


def test_models_that_do_not_take_it():
    with pytest.raises(pyome.ArgumentError, match="multinomial"):
        housing("logit").fit(method="firth")
    y, X = simulated(0, rows=200, levels=20, columns=25)
    with pytest.raises(pyome.ArgumentError, match="up to 400 parameters"):
        from_arrays("multinomial", y, X).fit(method="firth")
