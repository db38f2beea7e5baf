"""Firth's likelihood can have two local maxima, and a profile may come upon the higher one."""

import re
import warnings

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import pyome

Y = np.array([0, 1, 0, 0, 0, 1, 1, 0])
#: The row at −17 has so much leverage that the penalty makes a maximum at a slope near 0.
X = np.column_stack([np.ones(8), [-1, 1, -2, -1, -17, 2, 1, -1]])


def firth_loss(theta):
    eta = X @ theta
    information = X.T * (expit(eta) * expit(-eta)) @ X
    return -log_expit((2 * Y - 1) * eta).sum() - np.linalg.slogdet(information)[1] / 2


def test_the_fit_is_the_higher_peak():
    fit = pyome.GLM(Y, X).fit(method="firth")
    assert firth_loss(fit.params.to_numpy()) == pytest.approx(minimize(firth_loss, [0, 1.5]).fun)


def test_an_unassisted_solver_that_stops_at_the_lesser_peak_is_refused():
    with pytest.raises(pyome.SolverError, match="not the maximum"):
        pyome.GLM(Y, X).fit(method="firth", assist=False)


def test_a_higher_peak_is_reported_with_a_lower_bound_on_its_height(monkeypatch):
    # With no other starts, the fit stops at the lesser maximum.
    monkeypatch.setattr("pyome.fitting.newton.warm_start.firth_starts", lambda *arguments: [])
    fit = pyome.GLM(Y, X).fit(method="firth")
    excess = firth_loss(fit.params.to_numpy()) - minimize(firth_loss, [0, 1.5]).fun
    with pytest.warns(pyome.DataWarning, match="another peak") as caught:
        fit.conf_int(method="profile")
    reported = float(re.search(r"at least ([\d.]+)\.", str(caught[0].message))[1])
    assert 0.1 < reported <= excess


def test_without_that_row_there_is_no_warning():
    fit = pyome.GLM(np.delete(Y, 4), np.delete(X, 4, axis=0)).fit(method="firth")
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(fit.conf_int(method="profile").to_numpy()).all()
