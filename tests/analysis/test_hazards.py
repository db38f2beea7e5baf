"""Schoenfeld's residuals and the test of proportional hazards."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import DATA
from scipy import stats

import pyome
from pyome.cli.main import main

LUNG, HEART = pyome.example_data("lung").dropna(), pyome.example_data("heart")
HEART = HEART.assign(band=pd.cut(HEART["age"], [-50, -5, 3, 50], labels=list("abc")))
TERMS = "Surv(start, stop, event) ~ transplant + band"


def lung(formula="age + sex + ecog", data=LUNG, **arguments):
    return pyome.Cox.from_formula(f"Surv(time, dead) ~ {formula}", data, **arguments)


def test_against_cox_zph():
    """The table that R's survival package prints for this model."""
    table = lung().fit().test_proportional_hazards()
    assert_allclose(table["statistic"], [0.188, 2.305, 2.054, 4.464], atol=5e-4)
    assert table["df"].to_dict() == {"age": 1, "sex": 1, "ecog": 1, "global": 3}


def kaplan_meier(times):
    start, stop, event = (HEART[name].to_numpy() for name in ("start", "stop", "event"))
    steps = {t: event[stop == t].sum() / ((start < t) & (t <= stop)).sum() for t in set(stop)}
    return np.array([1 - np.prod([1 - h for s, h in steps.items() if s < t]) for t in times])


@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
@pytest.mark.parametrize("constraints", [None, "transplant >= 1"])
def test_against_a_model_whose_predictors_change_with_time(transform, constraints):
    """The rows are split at every event, and get the columns x·g(t) with coefficients of 0."""
    fit = pyome.Cox.from_formula(TERMS, HEART, strata="surgery").fit(constraints=constraints)
    ends = HEART.assign(rank=HEART["stop"].rank()).query("event == 1").drop_duplicates("stop")
    t = ends["stop"].to_numpy()
    g = {"km": kaplan_meier(t), "rank": ends["rank"].to_numpy(), "identity": t, "log": np.log(t)}
    split = HEART.merge(pd.DataFrame({"t": t, "g": g[transform]}), how="cross")
    split = split.query("start < t <= stop")
    X = np.column_stack([split["transplant"], split["band"] == "b", split["band"] == "c"])
    event = split["event"] * (split["t"] == split["stop"])
    cells = np.hstack([X, X * split[["g"]].to_numpy()])
    wide = pyome.Cox(split["t"], cells, event, split[["t", "surgery"]])._likelihood
    at = wide.evaluate(wide.basis.to_working(np.append(fit.params, np.zeros(3))))

    def statistic(*added):
        moves = wide.basis.to_working(np.eye(6)[:, [0, 1, 2, *added]])
        score = at.score @ moves
        return score @ np.linalg.solve(moves.T @ at.information @ moves, score)

    wanted = np.array([statistic(3), statistic(4, 5), statistic(3, 4, 5)]) - statistic()
    table = fit.test_proportional_hazards(transform)
    assert_allclose(table["statistic"], wanted, rtol=1e-6)
    assert_allclose(table["p_value"], stats.chi2.sf(wanted, [1, 2, 3]), rtol=1e-6)


def test_the_robust_test_against_its_definition():
    data = LUNG.assign(id=np.arange(len(LUNG)) % 12)
    fit = lung("ecog", data, ties="breslow").fit(cov_type="cluster", cov_kwds={"groups": "id"})
    t, dead, x = (data[name].to_numpy() for name in ("time", "dead", "ecog"))
    p = (t >= t[:, None]) * np.exp(fit.params.iloc[0] * x)
    p /= p.sum(axis=1, keepdims=True)
    gaps = x - (p @ x)[:, None]
    variances = dead * (p * gaps**2).sum(axis=1)
    g = t - variances @ t / variances.sum()
    sums = np.bincount(data["id"], (dead * g) @ ((np.eye(len(t)) - p) * gaps))
    found = fit.test_proportional_hazards("identity").loc["ecog"]
    assert found["statistic"] == pytest.approx(sums.sum() ** 2 / (sums @ sums))
    assert found["p_value"] == pytest.approx(stats.ttest_1samp(sums, 0).pvalue)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_frequency_weights_and_the_origin_change_nothing(cov_type):
    counts = np.arange(len(LUNG)) % 3
    repeated = LUNG.loc[LUNG.index.repeat(counts)].assign(age=lambda d: d["age"] + 1e6)
    fits = [
        model.fit(cov_type=cov_type) for model in (lung(freq_weights=counts), lung(data=repeated))
    ]
    for transform in ("km", "rank"):
        assert_allclose(*[fit.test_proportional_hazards(transform) for fit in fits], rtol=1e-6)


def test_collinear_columns_add_no_degree_of_freedom():
    fit = lung("age + sex + I(2 * sex)", check_rank=False).fit(constraints="sex == 0")
    wanted = lung("age + sex").fit().test_proportional_hazards()
    assert_allclose(fit.test_proportional_hazards(), wanted.iloc[[0, 1, 1, 2]], rtol=1e-6)


def test_schoenfeld_residuals_against_statsmodels():
    from statsmodels.duration.hazard_regression import PHReg

    fit = lung("age + ecog", strata="sex", ties="breslow").fit()
    peer = PHReg(LUNG["time"], LUNG[["age", "ecog"]], LUNG["dead"], strata=LUNG["sex"]).fit()
    found = fit.residuals("schoenfeld")
    assert found.index.get_level_values("time").is_monotonic_increasing
    wanted = peer.schoenfeld_residuals[LUNG["dead"] == 1]
    assert_allclose(found.droplevel("time").sort_index(), wanted, atol=1e-6)


def test_scaled_residuals_average_to_the_estimate():
    fit = pyome.Cox.from_formula(TERMS, HEART).fit()
    plain, scaled = fit.residuals("schoenfeld"), fit.residuals("scaled_schoenfeld")
    assert_allclose(scaled.mean(), fit.params, atol=1e-7)
    assert_allclose(scaled, plain @ fit.cov_params() * len(plain) + fit.params, atol=1e-7)


def test_what_cannot_be_tested_is_named():
    with pytest.raises(pyome.ArgumentError, match="for a Cox model"):
        pyome.Poisson([1, 2]).fit().test_proportional_hazards()
    with pytest.raises(pyome.ArgumentError, match="transform"):
        lung().fit().test_proportional_hazards("sqrt")
    with pytest.raises(pyome.DataError, match="time 0"):
        lung(data=LUNG.assign(time=LUNG["time"] - 5)).fit().test_proportional_hazards("log")
    with pytest.raises(pyome.DataError, match="at one time"):
        lung(data=LUNG.assign(time=7)).fit().test_proportional_hazards()
    with pytest.raises(pyome.DataError, match="more clusters"):
        lung().fit(cov_type="cluster", cov_kwds={"groups": "sex"}).test_proportional_hazards()


def test_the_command_line(capsys, tmp_path):
    words = ["fit", str(DATA / "heart.csv"), "Surv(start, stop, event) ~ age + transplant"]
    words += ["--test-proportional-hazards", "log", "--residuals", "schoenfeld", "--diagnostics"]
    main([*words, "--json", "--plot-diagnostics", str(tmp_path / "checks.png")])
    record = json.loads(capsys.readouterr().out)
    table = pyome.Cox.from_formula(words[2], HEART).fit().test_proportional_hazards("log")
    assert_allclose([row["p_value"] for row in record["proportional_hazards"]], table["p_value"])
    assert (len(record["residuals"]), len(record["diagnostics"])) == (75, 172)
    assert (tmp_path / "checks.png").read_bytes().startswith(b"\x89PNG")


def test_a_smooth_term_is_tested_along_its_curve():
    fit = lung("s(age) + sex").fit()
    splines = fit._likelihood.design.X.dense()[:, 1:-1]
    # The same columns with no penalty, one of which is the curve, and the same linear predictor.
    X = np.column_stack([splines @ fit.params.iloc[:-1], LUNG["sex"], splines[:, 1:]])
    values = [1.0, float(fit.params["sex"])] + [0.0] * (X.shape[1] - 2)
    fixed = [f"x{j} == {value}" for j, value in enumerate(values)]
    same = pyome.Cox(LUNG["time"], X, LUNG["dead"]).fit(constraints=fixed)
    table = fit.test_proportional_hazards()
    assert table["df"].tolist() == [1, 1, 2]
    assert_allclose(table[:2], same.test_proportional_hazards()[:2], rtol=1e-5)
    assert fit.diagnostics()["leverage"].sum() == pytest.approx(fit.edf.sum())


def test_the_level_holds_under_a_constraint_that_is_false():
    random, p_values = np.random.default_rng(0), []
    for _ in range(100):
        x, start = random.normal(size=150), random.uniform(size=150)
        model = pyome.Cox(start + random.exponential(np.exp(-x / 2)), x, np.ones(150), entry=start)
        p_values.append(model.fit(constraints="x0 <= 0.2").test_proportional_hazards().iloc[0, 2])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
