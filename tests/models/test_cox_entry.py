"""Cox's model with delayed entry and with frequency weights."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logsumexp

import pyome
from pyome.likelihoods.cox import risk_sets

pytestmark = pytest.mark.filterwarnings("ignore:.*weights:pyome.DataWarning")

HEART = pyome.example_data("heart")
FORMULA = "Surv(start, stop, event) ~ age + surgery + transplant"
#: From coxph in R's survival package: the coefficients, their errors and the log-likelihood.
IN_R = {
    "efron": (
        [0.0305363149141718, -0.773327645300477, 0.0160956052965218],
        [0.0138927866308722, 0.359667988110693, 0.30858580422852],
        -292.762025532404,
    ),
    "breslow": (
        [0.0305322105487951, -0.771609995782735, 0.0144196166126607],
        [0.0138981297328093, 0.359675067574759, 0.308515806077075],
        -292.983954845028,
    ),
}


def cohort(seed, size=60):
    random = np.random.default_rng(seed)
    start = random.integers(0, 20, size)
    columns = {"start": start, "stop": start + random.integers(1, 15, size), "id": range(size)}
    columns |= {"dead": random.random(size) < 0.7, "s": random.integers(0, 2, size)}
    columns |= {"w": random.uniform(0.5, 2, size), "f": random.integers(0, 4, size)}
    return pd.DataFrame(columns).assign(x=random.normal(size=size), z=random.normal(size=size))


def by_definition(data, theta, efron):
    """ℓ, U and the information, by a loop over the risk sets."""
    X, value, score, information = data[["x", "z"]].to_numpy(), 0.0, 0.0, 0.0
    start, stop, dead, s, w = (data[c].to_numpy() for c in ("start", "stop", "dead", "s", "w"))
    for t, stratum in set(zip(stop[dead], s[dead], strict=True)):
        at_risk = (start < t) & (t <= stop) & (s == stratum)
        tied = at_risk & dead & (stop == t)
        value, score = value + w[tied] @ X[tied] @ theta, score + w[tied] @ X[tied]
        for k in range(tied.sum()):
            logs = (X @ theta + np.log(w * (1 - efron * tied * k / tied.sum())))[at_risk]
            p, weight = np.exp(logs - logsumexp(logs)), w[tied].mean()
            mean = p @ X[at_risk]
            value, score = value - weight * logsumexp(logs), score - weight * mean
            information += weight * ((X[at_risk] - mean).T * p) @ (X[at_risk] - mean)
    return value, score, information


@pytest.mark.parametrize("ties", IN_R)
@pytest.mark.parametrize("form", ["kernel", "algebraic"])
def test_the_heart_transplants_against_coxph(ties, form):
    fit = pyome.Cox.from_formula(FORMULA, HEART, ties=ties).fit(form=form)
    for found, wanted in zip((fit.params, fit.bse, fit.llf), IN_R[ties], strict=True):
        assert_allclose(found, wanted, rtol=1e-6)


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.booleans(), st.sampled_from([0.5, 30, 1000]), st.integers(20, 90))
def test_against_the_definition_however_far_the_hazards_are_apart(seed, efron, size, rows):
    """Late entrants have the largest hazards, so a sum that subtracted them would keep no digit."""
    data = cohort(seed, rows).assign(x=lambda d: d["x"] / 5 + d["start"] / 10)
    ties, theta = "efron" if efron else "breslow", np.array([size, -0.3])
    formula = "Surv(start, stop, dead) ~ x + z"
    cox = pyome.Cox.from_formula(formula, data, None, "s", ties, "w")._likelihood
    found, to_user = cox.evaluate(cox.basis.to_working(theta)), cox.basis.to_working(np.eye(2))
    value, score, information = by_definition(data, theta, efron)
    assert found.value == pytest.approx(value, rel=1e-11)
    assert_allclose(found.score @ to_user, score, atol=1e-9)
    assert_allclose(to_user.T @ found.information @ to_user, information, atol=1e-9)


def results(fit):
    new = pd.DataFrame({"x": [0, 1], "z": [1, 0], "s": [0, 1]})
    curves = fit.survival(new, [3, 9, 15], interval=True)
    return np.r_[fit.params, fit.bse, fit.llf, fit.bic, curves.to_numpy().ravel()]


@pytest.mark.parametrize("ties", IN_R)
@pytest.mark.parametrize("method", ["exact", "firth"])
def test_splitting_the_follow_up_changes_nothing(ties, method):
    data = cohort(1).assign(start=0)
    cut = np.random.default_rng(0).integers(1, 20, len(data))
    early = data.assign(
        stop=np.minimum(data["stop"], cut), dead=data["dead"] & (data["stop"] <= cut)
    )
    split = pd.concat([early, data.assign(start=cut).query("start < stop")], ignore_index=True)
    options = {"strata": "s", "ties": ties, "weights": "w"}
    models = [
        pyome.Cox.from_formula("stop ~ x + z", data, "dead", **options),
        pyome.Cox.from_formula("stop ~ x + z", split, "dead", entry="start", **options),
    ]
    whole, parts = (model.fit(method=method) for model in models)
    assert_allclose(results(parts), results(whole), rtol=1e-6)
    summed = parts.residuals("martingale").groupby(split["id"]).sum()
    assert_allclose(summed, whole.residuals("martingale"), atol=1e-6)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    whole, parts = (model.fit(method=method, **clusters) for model in models)
    errors = [fit.bse * np.sqrt((fit.nobs - 2) / (fit.nobs - 1)) for fit in (whole, parts)]
    assert_allclose(*errors, rtol=1e-6)


@pytest.mark.parametrize("ties", IN_R)
@pytest.mark.parametrize("entry", [None, "start"])
@pytest.mark.parametrize(
    "settings",
    [
        {"form": "algebraic"},
        {"method": "firth"},
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "id"}},
    ],
)
def test_frequency_weights_equal_repeated_rows(ties, entry, settings):
    data, options = cohort(2), {"strata": "s", "ties": ties, "weights": "w", "entry": entry}
    repeated = data.loc[data.index.repeat(data["f"])].reset_index(drop=True)
    counted, written = (
        pyome.Cox.from_formula("stop ~ x + z", rows, "dead", freq_weights=counts, **options).fit(
            constraints="x >= -0.5", **settings
        )
        for rows, counts in [(data, "f"), (repeated, None)]
    )
    assert counted.nobs == written.nobs
    assert_allclose(results(counted), results(written), rtol=1e-6)
    assert_allclose(counted.residuals()[repeated["id"]], written.residuals(), atol=1e-6)
    tests = [fit.test_constraints().type_a for fit in (counted, written)]
    assert_allclose(*[(test.statistic, test.pvalue) for test in tests], rtol=1e-5)


def test_the_bootstrap_repeats_counted_rows_and_refuses_delayed_entry():
    data = cohort(3).query("f > 0")
    repeated = data.loc[data.index.repeat(data["f"])]
    pvalues = [
        pyome.Cox.from_formula("stop ~ x", rows, "dead", freq_weights=counts)
        .fit(constraints="x >= 0")
        .test_constraints(bootstrap=19)
        for rows, counts in [(data, "f"), (repeated, None)]
    ]
    assert_allclose(*[(each.type_a.pvalue, each.type_b.pvalue) for each in pvalues])
    fit = pyome.Cox.from_formula(FORMULA, HEART).fit(constraints="age >= 0")
    with pytest.raises(pyome.ArgumentError, match="delayed entry"):
        fit.test_constraints(bootstrap=19)


@settings(max_examples=30)
@given(st.integers(0, 10_000))
def test_separation_against_all_pairs(seed):
    data = cohort(seed, 7)
    start, stop, dead, x = (data[name].to_numpy() for name in ("start", "stop", "dead", "x"))
    at_risk = dead[:, None] & (start < stop[:, None]) & (stop[:, None] <= stop)
    gaps = (x[:, None] - x)[at_risk]
    if gaps.any():
        model = pyome.Cox(stop, x, dead, entry=start)
        assert bool(model.separation()) == (gaps.min() >= 0 or gaps.max() <= 0)


def test_a_group_with_no_events_is_separation():
    data = HEART.assign(event=HEART["event"] * (1 - HEART["surgery"]))
    model = pyome.Cox.from_formula(FORMULA, data)
    with pytest.warns(pyome.SeparationWarning, match="surgery"):
        ends = model.fit().conf_int(method="profile")
    assert ends.loc["surgery", "lower"] == -np.inf
    assert -6 < model.fit(method="firth").params["surgery"] < -2


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(start, stop, event) ~ .",
        " Surv(start / 7, stop / 7, 1 - (event == 0)) ~ .",
        "Surv(`start`, event=event > 0, time2=stop) ~ age + surgery + transplant",
    ],
)
def test_ways_to_write_surv_and_save_it(formula):
    file = io.BytesIO()
    pyome.Cox.from_formula(formula, HEART.drop(columns="id")).fit().save(file)
    fit = pyome.load(io.BytesIO(file.getvalue()))
    assert_allclose(fit.params, IN_R["efron"][0], rtol=1e-6)
    assert formula.strip() in str(fit.summary())


def test_a_missing_entry_drops_its_row_and_a_rounding_error_is_a_tie():
    data = HEART.assign(start=HEART["start"] * 0.1, stop=HEART["stop"] / 10)
    data = pd.concat([data, data[:1].assign(start=np.nan)], ignore_index=True)
    for formula in (FORMULA, FORMULA.replace("start", "start + 0")):
        fit = pyome.Cox.from_formula(formula, data).fit()
        assert_allclose(fit.params, IN_R["efron"][0], rtol=1e-6)
        assert "missing values: 1" in str(fit.summary())


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("Surv(stop, start + 1, event) ~ age", {}, "row 0 starts at 50 and ends at 1"),
        ("Surv(stop, stop, event) ~ age", {}, "end after it starts.*172"),
        ("Surv(stop) ~ age", {}, r"Write Surv\(time, event\)"),
        ("Surv(start, stop, event, id) ~ age", {}, r"Write Surv\(time, event\)"),
        ("Surv(stop, event, type='left') ~ age", {}, r"Write Surv\(time, event\)"),
        ("Surv(stop, evnt) ~ age", {}, "no column 'evnt'"),
        (FORMULA, {"entry": "start"}, "gives the entry already"),
        (FORMULA, {"freq_weights": 10**6}, 'ties="breslow"'),
    ],
)
def test_bad_input_is_named(formula, arguments, message):
    with pytest.raises(pyome.PyomeError, match=message):
        pyome.Cox.from_formula(formula, HEART, **arguments)


@pytest.mark.parametrize("groups", [None, {"groups": np.arange(60) % 15}])
def test_robust_tests_of_a_sparse_design_equal_those_of_a_dense_one(groups, monkeypatch):
    monkeypatch.setattr(risk_sets, "MOST_DENSE_CELLS", 50)
    data, cov_type = cohort(4), "cluster" if groups else "HC1"
    X = data[["x", "z"]].clip(lower=0.5).to_numpy() - 0.5
    tests = [
        pyome.Cox(data["stop"], cells, data["dead"], entry=data["start"], freq_weights=data["f"])
        .fit(constraints="x0 >= x1 >= -1", cov_type=cov_type, cov_kwds=groups)
        .test_constraints()
        for cells in (X, sparse.csr_array(X))
    ]
    assert_allclose(*[(each.type_a.statistic, each.type_a.pvalue) for each in tests], rtol=1e-6)
