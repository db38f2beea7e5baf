"""Median bias reduction. test_conformance.py checks its Jacobian, weights and multipliers."""

import numpy as np
import pytest
from samples import endometrial, reference, regression, with_ones
from scipy.special import logit

import pyome

IN_R = reference("median_in_r")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separated_binomial_data_against_brglm2(link):
    fit = endometrial(link=link).fit(method="median")
    assert fit.method == "median"
    np.testing.assert_allclose(fit.params, IN_R[link]["params"], rtol=1e-7)
    np.testing.assert_allclose(fit.bse, IN_R[link]["bse"], rtol=1e-6)


@pytest.mark.parametrize("link", ["log", "sqrt", "identity"])
def test_counts_against_brglm2(link):
    model = regression("warpbreaks", "breaks ~ wool + tension", family="poisson", link=link)
    np.testing.assert_allclose(model.fit(method="median").params, IN_R[link]["params"], rtol=1e-7)


@pytest.mark.parametrize("successes", [0, 3, 10])
def test_one_proportion_gains_a_sixth_of_a_success_and_of_a_failure(successes):
    y = np.arange(10) < successes
    fit = pyome.GLM(1.0 * y, np.ones((10, 1)), family="binomial").fit(method="median")
    assert fit.params.iloc[0] == pytest.approx(logit((successes + 1 / 6) / (10 + 1 / 3)))


def test_a_slope_does_not_depend_on_the_basis_that_a_far_origin_calls_for():
    x, y = np.arange(8.0), np.array([0, 0, 0, 1, 0, 1, 1, 1])
    near, far = (pyome.GLM(y, with_ones(each)).fit(method="median") for each in (x, x + 1e6))
    assert far.params.iloc[1] == pytest.approx(near.params.iloc[1], rel=1e-3)


def test_a_constraint_binds_or_leaves_the_root_alone():
    model = endometrial()
    slack, held = (model.fit(method="median", constraints=f"NV <= {top}") for top in (9, 2))
    np.testing.assert_allclose(slack.params, IN_R["logit"]["params"], rtol=1e-7)
    assert held.params["NV"] == pytest.approx(2)
    assert held.constraints.multiplier.iloc[0] > 0


def test_what_it_cannot_do_is_refused():
    with pytest.raises(pyome.ArgumentError, match="binomial and Poisson"):
        regression("trees", "Volume ~ Girth", family="gamma").fit(method="median")
    with pytest.raises(pyome.ArgumentError, match="gradient of none"):
        endometrial().fit(method="median").conf_int(method="profile")
