"""Profiles, tests and GORIC under a sum of absolute values too long to be written out."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import pyome

TERMS = 7
TOTAL = " + ".join(f"abs(x{j})" for j in range(1, TERMS + 1))
SIGNS = np.array(list(product((1.0, -1.0), repeat=TERMS)))
CONE = f"{TOTAL} <= x8"


def cone_written_out():
    facets = np.column_stack([np.zeros(len(SIGNS)), -SIGNS, np.ones(len(SIGNS))])
    return optimize.LinearConstraint(facets, 0, np.inf)


@pytest.fixture(scope="module")
def model():
    random = np.random.default_rng(0)
    X = np.column_stack([np.ones(200), random.normal(size=(200, TERMS + 1))])
    eta = X @ [0.2, 0.8, -0.6, 0.5, 0.3, 0, 0, 0, 1]
    return pyome.GLM(1.0 * (random.logistic(size=200) < eta), X)


def test_a_profile_is_that_of_all_facets(model):
    facets = np.column_stack([np.zeros(len(SIGNS)), SIGNS, np.zeros(len(SIGNS))])
    fits = [
        model.fit(constraints=each)
        for each in (f"{TOTAL} <= 1", optimize.LinearConstraint(facets, -np.inf, 1))
    ]
    plain = [fit._profile.limits(1.96, calibrate=False) for fit in fits]
    assert_allclose(*plain, atol=1e-6)
    # The calibration simulates with the nearby facets alone.
    assert_allclose(*(fit.conf_int(method="profile") for fit in fits), atol=0.03)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_tests_of_a_cone_are_those_of_all_facets(model, cov_type):
    long, written = (
        model.fit(constraints=each, cov_type=cov_type).test_constraints(draws=300)
        for each in (CONE, cone_written_out())
    )
    for found, wanted in [(long.type_a, written.type_a), (long.type_b, written.type_b)]:
        assert_allclose(found.statistic, wanted.statistic, rtol=1e-6)
        means = [each.weights @ np.arange(len(each.weights)) for each in (found, wanted)]
        assert_allclose(*means, atol=0.4)  # Four standard errors of the simulation.


def test_goric_of_a_cone_is_that_of_all_facets(model):
    table = model.compare_constraints({"long": CONE, "written": cone_written_out()}, draws=300)
    assert_allclose(table.llf["long"], table.llf["written"])
    assert_allclose(table.penalty["long"], table.penalty["written"], atol=0.4)


def test_a_bound_on_the_sum_is_tested_by_the_bootstrap(model):
    fit = model.fit(constraints=f"{TOTAL} <= 1")
    with pytest.raises(pyome.ArgumentError, match="bootstrap=999"):
        fit.test_constraints()
    test = fit.test_constraints(bootstrap=19).type_b
    assert_allclose(test.statistic, 2 * (model.fit().llf - fit.llf))
    assert np.isfinite(test.replicates).all() and test.pvalue == 1 / 20
