"""Firth's penalty for Cox's model, against closed forms and its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import load

import pyome

DATA = load("lung").dropna()[:60].assign(month=lambda data: data["time"] // 60)
DATA["spared"] = DATA["dead"] == 0


def model(ties="efron"):
    return pyome.Cox.from_formula("month ~ ecog + spared", DATA, "dead", "sex", ties)


def penalized(theta, efron=True):
    """ℓ + ½·log det I, by a loop over the events."""
    X, value, information = DATA[["ecog", "spared"]].to_numpy(float), 0.0, 0.0
    hazard = np.exp(X @ theta)
    for (month, sex), tie in DATA[DATA["dead"] == 1].groupby(["month", "sex"]):
        at_risk = ((DATA["month"] >= month) & (DATA["sex"] == sex)).to_numpy()
        tied = DATA.index.isin(tie.index)
        value += np.log(hazard[tied]).sum()
        for k in range(len(tie)):
            shares = hazard * (at_risk - efron * tied * k / len(tie))
            value -= np.log(shares.sum())
            information += np.cov(X.T, aweights=shares, bias=True)
    return value + np.linalg.slogdet(information)[1] / 2


def score(theta, efron=True):
    moves = 1e-5 * np.eye(2)
    return (
        np.array([penalized(theta + m, efron) - penalized(theta - m, efron) for m in moves]) / 2e-5
    )


def test_matched_pairs_get_half_an_event_each_way():
    pairs = pyome.Cox(np.tile([1, 2], 6), np.tile([1, 0], 6), np.ones(12), np.arange(12) // 2)
    assert pairs.separation().kind == "complete"
    assert pairs.fit(method="firth").params.iloc[0] == pytest.approx(np.log(6.5 / 0.5))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_monotone_likelihood_gets_a_finite_maximum(ties):
    assert model(ties).separation().diverging == ("spared",)
    theta = model(ties).fit(method="firth").params.to_numpy()
    assert_allclose(score(theta, ties == "efron"), 0, atol=1e-6)


def test_a_multiplier_balances_the_penalized_score():
    fit = model().fit(method="firth", constraints="spared >= ecog")
    nu = fit.multipliers.constraints.iloc[0]
    assert nu > 0
    assert_allclose(score(fit.params.to_numpy()), [nu, -nu], atol=1e-6)


def test_a_profile_is_that_of_the_penalized_likelihood():
    fit = model().fit(method="firth")
    for end in fit.conf_int(method="profile").loc["spared"]:
        held = model().fit(method="firth", constraints=f"spared == {end!r}")
        drop = penalized(fit.params.to_numpy()) - penalized(held.params.to_numpy())
        assert 2 * drop == pytest.approx(3.841459, abs=1e-4)


def test_the_information_with_many_events_is_the_slope_of_the_score():
    lung = pyome.Cox.from_formula("time ~ age + ecog", load("lung"), "dead")
    estimate = lung.fit(method="firth")._estimate
    at, point, whitener = estimate.spec.equations.evaluate, estimate.point, estimate.whitened[0]
    slopes = [
        (at(point - move).score - at(point + move).score) / 2e-4 for move in 1e-4 * whitener.T
    ]
    assert_allclose(whitener.T @ at(point).information @ whitener, slopes @ whitener, atol=1e-6)
