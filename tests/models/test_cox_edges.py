"""Survival data that are wrong, incomplete, or have no finite estimate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import load
from scipy.optimize import linprog

import pyome

LUNG = load("lung").dropna().assign(one=1.0, status=lambda data: data["dead"] + 1)


def cox(formula="time ~ age + ecog", data=LUNG, event="dead", **arguments):
    return pyome.Cox.from_formula(formula, data, event, **arguments)


EARLY = LUNG.assign(dead=LUNG["dead"] * (LUNG["time"] > 20), early=LUNG["time"] <= 20)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": LUNG.assign(time=LUNG["time"] - 6)}, "time is -1 in row 56.*cannot be negative"),
        ({"event": "status"}, "'status' holds '1', '2'.*status == 2"),
        ({"event": "status == 3"}, "no events.*never '3'"),
        ({"event": np.where(LUNG["dead"], "dead", "alive")}, "holds 'alive', 'dead'"),
        ({"data": LUNG.assign(dead=0)}, "no events.*'dead'"),
        ({"weights": 1 - LUNG["dead"]}, "no events.*with any weight"),
        ({"formula": "time ~ age + sex", "strata": "sex"}, "sex is constant within each stratum"),
        ({"formula": "time ~ sex", "strata": "sex"}, "sex is constant within each stratum"),
        ({"formula": "time ~ age + I(age + sex)", "strata": "sex"}, "combination of age.*stratum"),
        ({"formula": "time ~ age + one"}, "one is constant, so"),
        ({"formula": "time ~ age + early", "data": EARLY}, "early is constant among the rows at"),
        ({"formula": "dead ~ age"}, "is the event itself"),
        ({"formula": "time ~ 1"}, "at least one predictor"),
        ({"formula": "time ~ age + Surv(time, dead)"}, "whole left side"),
        ({"formula": "time ~ age + strata(sex)"}, "strata as an argument"),
        ({"strata": ["sex", "centre"]}, "no column 'centre'"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(pyome.DataError, match=message):
        cox(**arguments)


@pytest.mark.parametrize(
    "event",
    ["status == 2", LUNG["dead"] == 1, LUNG["dead"] * 1.0, np.where(LUNG["dead"], "Yes", "no")],
)
def test_ways_to_give_the_event(event):
    assert_allclose(cox(event=event).fit().params, cox().fit().params)


@pytest.mark.parametrize("method", ["exact", "firth"])
def test_an_equality_settles_columns_that_are_collinear_within_strata(method):
    model = cox("time ~ age + sex + ecog", strata="sex", check_rank=False)
    fit = model.fit(constraints="sex == 1", method=method)
    assert_allclose(fit.params.drop("sex"), cox(strata="sex").fit(method=method).params, rtol=1e-6)
    with pytest.raises(pyome.ConstraintError, match="moving sex"):
        model.fit()


def test_a_dot_leaves_out_the_event_and_the_strata():
    assert cox("time ~ .", load("lung"), strata="sex").names == ("age", "ecog")


def test_several_variables_of_strata_combine():
    both = cox("time ~ age", strata=["sex", "ecog"]).fit()
    joined = cox("time ~ age", strata=10 * LUNG["sex"] + LUNG["ecog"]).fit()
    assert_allclose(both.params, joined.params)
    assert_allclose(both.survival(LUNG[::-1], 100).T[::-1], joined.survival(times=100).T)
    with pytest.raises(pyome.DataError, match="No fitted row is in the stratum"):
        both.survival({"age": [60], "sex": [2], "ecog": [3]})


def test_a_missing_event_or_stratum_drops_its_row_with_a_note():
    data = LUNG.astype(float)
    data.loc[0, "dead"] = data.loc[1, "sex"] = np.nan
    fit = cox(data=data, strata="sex").fit()
    assert_allclose(fit.params, cox(data=LUNG[2:], strata="sex").fit().params)
    assert "Rows dropped for missing values: 2." in str(fit.summary())


def test_times_that_differ_by_rounding_are_tied():
    computed = (LUNG["age"] + LUNG["time"] / 365.25) - LUNG["age"]
    assert computed.nunique() > LUNG["time"].nunique()
    assert_allclose(cox(data=LUNG.assign(time=computed)).fit().params, cox().fit().params)


def test_matched_pairs_give_the_ratio_of_discordant_pairs():
    treated_first = np.arange(3000) < 2000
    time = np.column_stack([2 - treated_first, 1 + treated_first]).ravel()
    pairs = pyome.Cox(time, np.tile([1, 0], 3000), np.ones(6000), np.arange(6000) // 2)
    assert pairs.fit().ratios().iloc[0, 0] == pytest.approx(2)


def test_a_group_without_events_is_named_and_treated_as_separation():
    data = LUNG.assign(spared=(LUNG["dead"] == 0) & (LUNG["age"] < 55))
    model = cox("time ~ age + spared", data)
    assert model.separation().directions == {"spared": -1}
    with pytest.warns(pyome.SeparationWarning, match="monotone.*spared.*firth"):
        assert model.fit().method == "penalized"
    with pytest.raises(pyome.SeparationError, match="monotone"):
        model.fit(method="exact")
    for bound in (-2, -15):
        bounded = model.fit(constraints=f"spared >= {bound}")
        assert (bounded.method, bounded.params["spared"]) == ("exact", pytest.approx(bound))


@settings(max_examples=40)
@given(st.integers(0, 10_000))
def test_monotone_likelihoods_against_all_pairs(seed):
    random = np.random.default_rng(seed)
    X, strata = random.integers(0, 3, (8, 2)), random.integers(0, 2, 8)
    time, event = random.integers(0, 6, 8), random.random(8) < 0.5
    at_risk = event[:, None] & (time[:, None] <= time) & (strata[:, None] == strata)
    pairs = (X[:, None] - X)[at_risk]
    if not pairs.size or np.linalg.matrix_rank(pairs) < 2:
        with pytest.raises(pyome.DataError):
            pyome.Cox(time, pd.DataFrame(X + 1, columns=["a", "b"]), event, strata)
        return
    best = linprog(-pairs.sum(axis=0), -pairs, np.zeros(len(pairs)), bounds=(-1, 1))
    assert bool(pyome.Cox(time, X, event, strata).separation()) == (best.fun < -1e-9)
