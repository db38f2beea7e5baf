"""Profile intervals where they are hard: extreme units, local maxima, separation and edges."""

import gc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_profiles import CUT, Case, draw, faults
from scipy import optimize, special

import pyome
from pyome.fitting import refits as refitting
from pyome.inference.intervals.profile import Profile


def logistic_data(seed, rows=60):
    random = np.random.default_rng(seed)
    X = np.column_stack([np.ones(rows), random.normal(size=(rows, 2))])
    return 1.0 * (random.random(rows) < special.expit(X @ [0, 0.3, 0.3])), X


@pytest.fixture
def solves(monkeypatch):
    """The models that the solver is called on, one entry for each solve."""
    models, attempt = [], refitting.attempt

    def counted(problem, *arguments, **named):
        models.append(id(problem.model))
        return attempt(problem, *arguments, **named)

    monkeypatch.setattr(refitting, "attempt", counted)
    return models


@pytest.mark.parametrize(
    ("kind", "seeds"), [("plain", 2), ("separated", 4), ("firth", 3), ("edge", 3)]
)
def test_random_ends_agree_with_another_maximizer(kind, seeds):
    for seed in range(seeds):
        assert faults(draw(kind, seed)) == [], seed


@pytest.mark.parametrize("unit", [1e-9, 1e7, 1e12])
def test_an_end_does_not_move_with_the_units(unit):
    y, X = logistic_data(1)

    def ends(unit):
        fit = pyome.GLM(y, X * [1, unit, 1]).fit(constraints=[f"{unit}*x1 >= x2", "x2 >= 0.1"])
        return fit.conf_int(method="profile").to_numpy() * [[1], [unit], [1]]

    assert_allclose(ends(unit), ends(1), rtol=1e-6)
    assert ends(unit)[1, 0] == pytest.approx(0.1, rel=1e-12)


def test_a_narrow_bound_on_an_uncentred_column(solves):
    """The intercept's free standard error is a million times its interval."""
    y, X = logistic_data(2)
    X[:, 1] += 1e6
    ends = pyome.GLM(y, X).fit(constraints="-1e-7 <= x1 <= 1e-7").conf_int(method="profile")
    assert ends.loc["x1"].tolist() == [-1e-7, 1e-7]
    assert len(solves) <= 8

    def deviance(theta):
        return 2 * np.logaddexp(0, (1 - 2 * y) * (X @ (theta * [1, 1e-7, 1]))).sum()

    def least(intercept):
        box = [intercept, (-1, 1), (None, None)]
        return optimize.minimize(deviance, np.zeros(3), bounds=box, tol=1e-14, jac="3-point").fun

    for end in ends.loc["x0"]:
        assert least((end, end)) - least((None, None)) == pytest.approx(CUT, abs=1e-4)


def test_a_profile_needs_no_solve(solves):
    pyome.GLM(*logistic_data(3, 500)).fit(method="firth").conf_int(method="profile")
    assert not solves


def test_refits_find_the_same_ends_where_newtons_method_fails(monkeypatch):
    fit = pyome.GLM(*logistic_data(3)).fit(constraints="x1 == 2*x2")
    wanted = fit.conf_int(method="profile")

    def fail(*arguments):
        raise pyome.SolverError("Newton's method finds no maximum.")

    monkeypatch.setattr(Profile, "_newton_limit", fail)
    assert_allclose(fit.conf_int(method="profile"), wanted, rtol=1e-6)


def test_a_profile_does_not_keep_the_data():
    fit = pyome.GLM(*logistic_data(4)).fit()
    likelihood = weakref.ref(fit._estimate.spec.likelihood)
    gc.collect()
    gc.disable()
    try:
        fit.conf_int(method="profile")
        del fit
        assert likelihood() is None
    finally:
        gc.enable()


@pytest.mark.filterwarnings("error")
def test_risks_on_the_edge_have_their_closed_forms():
    """With 0 of 10 and 8 of 8, the likelihoods are (1 − p)¹⁰ and p⁸."""
    y, X = np.repeat([0.0, 1.0], [10, 8]), np.repeat(np.eye(2), [10, 8], axis=0)
    with pytest.warns(pyome.ConstraintWarning, match="edge"):
        fit = pyome.GLM(y, X, "binomial", "identity").fit()
    want = [[0, 1 - np.exp(-CUT / 20)], [np.exp(-CUT / 16), 1]]
    assert_allclose(fit.conf_int(method="profile"), want, atol=1e-9)


def test_a_bound_far_out_on_a_flat_likelihood():
    """An ordering and a bound keep separated data finite, but only after ℓ has stopped rising."""
    y, X = np.repeat([0.0, 0, 1, 0, 1], [4, 4, 2, 2, 4]), np.repeat(np.eye(4), 4, axis=0)
    X[:, 0] = 1
    rows = np.array([[0.0, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1], [0, 0, 0, -1]])
    floors = np.array([0.0, 0, 0, -10])
    assert faults(Case("plain", "binomial", "cloglog", y, X, rows, floors, np.ones(4))) == []


def test_a_firth_end_lies_on_the_highest_maximum():
    """The maximum that carries on from the estimate leaves the interval at about x2 = 4.43."""
    random = np.random.default_rng(4)
    size = random.integers(3, 11)
    count = int(size * random.uniform(3, 5))
    X = np.column_stack([np.ones(count), random.standard_t(5, size=(count, size))])
    y = 1.0 * (X[:, 1:] @ random.normal(size=size) > 0)
    fit = pyome.GLM(y, X).fit(method="firth")
    profile, cut = Profile(fit._estimate, fit._refits, 1.0), np.sqrt(CUT)
    end = profile._newton_limit(profile._search(profile.coefficients()[2], 1, cut), cut)
    case = Case("firth", "binomial", "logit", y, X, np.zeros((0, size + 1)), [], [])
    theta = fit._estimate.spec.equations.basis.to_user(end.point)
    assert theta[2] > 4.5
    drop = 2 * (case.loglike(fit.params.to_numpy()) - case.loglike(theta))
    assert drop == pytest.approx(CUT, abs=1e-3)
