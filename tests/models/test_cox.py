"""Cox's model against R's survival package, and against its definition."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import DATA, load, reference
from scipy import stats

import pyome
from pyome.cli.main import main

IN_R = reference("cox_in_r")
NEW = pd.DataFrame({"age": [50, 72], "ecog": [0, 2], "sex": [2, 1], "o": [0.1, 0.4]})
TIMES = [0.5, 3, 12.5, 24]


def lung():
    data = load("lung").dropna()
    row = np.arange(1, len(data) + 1)
    month = np.ceil(data["time"] / 30)
    return data.assign(month=month, w=1 + row % 3 / 2, o=row % 4 / 5, id=row % 17)


def model(case, data=None):
    ties, kind = case.split("-")
    extras = {"strata": "sex", "weights": "w", "offset": "o"} if kind == "full" else {}
    data = lung() if data is None else data
    return pyome.Cox.from_formula("month ~ age + ecog", data, "dead", ties=ties, **extras)


def by_definition(theta, time, X, event, strata, efron):
    """ℓ, by a loop over the risk sets."""
    eta, total = X @ theta, 0.0
    for t, s in set(zip(time[event], strata[event], strict=True)):
        at_risk = (time >= t) & (strata == s)
        tied, top = at_risk & event & (time == t), eta[at_risk].max()
        removed = efron * np.arange(tied.sum()) / tied.sum() * np.exp(eta[tied] - top).sum()
        total += (eta[tied] - top).sum() - np.log(np.exp(eta[at_risk] - top).sum() - removed).sum()
    return total


def gradient(function, theta, step=1e-5):
    moves = step * np.eye(len(theta))
    return np.array([function(theta + m) - function(theta - m) for m in moves]) / (2 * step)


@pytest.mark.parametrize("case", IN_R)
def test_fits_and_residuals_against_coxph(case):
    fit, want = model(case).fit(), IN_R[case]
    for name in ("params", "bse", "llf", "aic", "bic"):
        assert_allclose(getattr(fit, name), want[name], rtol=1e-7)
    for kind in ("martingale", "deviance"):
        assert_allclose(fit.residuals(kind)[:12], want[kind], atol=1e-7)


@pytest.mark.parametrize("case", IN_R)
def test_robust_errors_against_coxph(case):
    assert_allclose(model(case).fit(cov_type="HC0").bse, IN_R[case]["robust"], rtol=1e-7)
    fit = model(case).fit(cov_type="cluster", cov_kwds={"groups": "id"})
    # coxph makes no correction for few clusters.
    correction = np.sqrt(17 / 16 * (fit.nobs - 1) / (fit.nobs - 2))
    assert_allclose(fit.bse / correction, IN_R[case]["cluster"], rtol=1e-7)


@pytest.mark.parametrize("case", IN_R)
@pytest.mark.parametrize("origin", [0, 1e6])
def test_curves_against_survfit(case, origin):
    """Far from the origin, exp(η) overflows and age is nearly collinear with a constant."""
    data = lung()
    fit = model(case, data.assign(age=data["age"] + origin)).fit()
    new = NEW.assign(age=NEW["age"] + origin)
    curves = fit.survival(new, TIMES, interval=True)
    for part in ("survival", "lower", "upper"):
        assert_allclose(curves[part].to_numpy().T.ravel(), IN_R[case][part], rtol=1e-6)
    assert fit.survival(new, TIMES).equals(curves["survival"])


def test_a_curve_is_unknown_after_the_last_time_and_for_a_missing_value():
    data, fit = lung(), model("efron-full").fit()
    new = pd.concat([NEW, NEW.assign(sex=np.nan), NEW.assign(age=np.nan)], ignore_index=True)
    curves = fit.survival(new, data.groupby("sex")["month"].max().tolist())
    assert curves.notna().to_numpy().tolist() == [[0, 1, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0]]
    assert_allclose(fit.survival(), fit.survival(data))
    with pytest.raises(pyome.DataError, match="level '3'"):
        fit.survival(NEW.assign(sex=3))
    with pytest.raises(pyome.ArgumentError, match="Cox"):
        pyome.Normal([1.0, 2, 4]).fit().survival()


def test_the_array_form_and_relative_hazards():
    data = lung()
    X = data[["age", "ecog"]].to_numpy()
    arrays = pyome.Cox(data["month"], X, data["dead"], data["sex"], "efron", data["w"], data["o"])
    fit, want = pickle.loads(pickle.dumps(arrays.fit())), IN_R["efron-full"]
    new, extras = NEW[["age", "ecog"]].to_numpy(), {"offset": NEW["o"].to_numpy()}
    assert_allclose(fit.predict(new, **extras), np.exp(new @ want["params"] + NEW["o"]))
    curves = fit.survival(new, TIMES, strata=[2, 1], **extras)
    assert_allclose(curves.to_numpy().T.ravel(), want["survival"])
    assert_allclose(fit.survival(new, TIMES, strata=2, **extras)[0], curves[0])
    with pytest.raises(pyome.DataError, match="argument strata"):
        fit.survival(new, **extras)


@pytest.mark.parametrize("case", ["efron-full", "breslow-full"])
def test_the_algebraic_form(case):
    assert_allclose(model(case).fit(form="algebraic").params, IN_R[case]["params"], rtol=1e-6)


def test_leverages_add_up_to_the_number_of_parameters():
    fit = model("efron-full").fit()
    leverage = fit._likelihood.leverage(fit._estimate.point, fit._estimate.whitened[0])
    assert leverage.min() >= 0
    assert leverage.sum() == pytest.approx(2)


def test_ties_that_span_blocks_of_rows():
    random = np.random.default_rng(0)
    X, strata = random.normal(size=(10_000, 2)), np.zeros(10_000)
    time, event = np.ceil(random.exponential(np.exp(X[:, 0]))).clip(max=4), X[:, 1] < 1.5
    fit = pyome.Cox(time, X, event).fit()

    def score(theta):
        return gradient(lambda b: by_definition(b, time, X, event, strata, True), theta, 1e-4)

    assert_allclose(score(fit.params.to_numpy()), 0, atol=1e-3)
    assert_allclose(np.linalg.inv(fit.cov_params()), -gradient(score, fit.params, 1e-3), rtol=1e-4)


def test_hazards_beyond_the_range_of_numbers():
    """Each event is nearly the highest of its risk set, and η spans more than 2,000."""
    random = np.random.default_rng(1)
    x = np.arange(2000.0)
    time = pd.Series(random.gumbel(size=2000) + 1.5 * x).rank(ascending=False).to_numpy()
    fit, event = pyome.Cox(time, x, np.ones(2000)).fit(), np.ones(2000, bool)
    assert fit.method == "exact"
    assert fit.params.iloc[0] == pytest.approx(1.5, abs=3 * fit.bse.iloc[0])
    assert fit.llf == pytest.approx(by_definition(fit.params, time, x[:, None], event, 0 * x, True))
    with pytest.raises(pyome.DataError, match="Centre the predictors"):
        fit.predict()


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.booleans(), st.integers(1, 4))
def test_kkt_under_random_constraints(seed, efron, count):
    random = np.random.default_rng(seed)
    X, strata = random.normal(size=(50, 3)), random.integers(0, 3, 50)
    time, event = random.integers(0, 12, 50), random.random(50) < 0.7
    A, low = random.normal(size=(count, 3)).round(2), -random.uniform(0, 0.1, count).round(3)
    texts = [f"{a} * x0 + {b} * x1 + {c} * x2 >= {d}" for (a, b, c), d in zip(A, low, strict=True)]
    cox = pyome.Cox(time, X, event, strata, "efron" if efron else "breslow")
    fit = cox.fit(constraints=texts)
    theta, nu = fit.params.to_numpy(), fit.multipliers.constraints.to_numpy()
    score = gradient(lambda b: by_definition(b, time, X, event, strata, efron), theta)
    assert_allclose(score + nu @ A, 0, atol=1e-6)
    assert nu.min() >= 0
    assert (A @ theta - low).min() > -1e-9
    assert_allclose(nu * (A @ theta - low), 0, atol=1e-7)


def test_an_ordering_pools_the_levels_that_break_it():
    data = lung().query("ecog < 3")
    data = data.assign(grade=data["ecog"].map({0: 0, 1: 2, 2: 1}))
    ordered = pyome.Cox.from_formula("time ~ age + C(grade)", data, "dead")
    fit = ordered.fit(constraints="increasing(grade)")
    pooled = pyome.Cox.from_formula("time ~ age + I(grade > 0)", data, "dead").fit()
    assert_allclose(fit.params, pooled.params.iloc[[0, 1, 1]], rtol=1e-6)
    tests = fit.test_constraints()
    assert tests.type_b.statistic == pytest.approx(2 * (ordered.fit().llf - pooled.llf))


def test_a_robust_test_uses_the_robust_error():
    want = IN_R["efron-full"]
    tests = model("efron-full").fit(constraints="ecog >= 0", cov_type="HC0").test_constraints()
    assert tests.type_a.statistic == pytest.approx((want["params"][1] / want["robust"][1]) ** 2)


def test_a_profile_ends_where_the_likelihood_has_fallen_enough():
    cox = model("efron-plain")
    fit = cox.fit()
    for end in fit.conf_int(method="profile").loc["ecog"]:
        drop = fit.llf - cox.fit(constraints=f"ecog == {end!r}").llf
        assert 2 * drop == pytest.approx(3.841459, abs=1e-4)


def test_the_reports_give_hazard_ratios_and_events():
    fit = model("efron-full").fit()
    text = " ".join(str(fit.summary()).split())
    assert "Events: 164 Strata: 2" in text
    assert f"ecog {np.exp(IN_R['efron-full']['params'][1]):.5g}" in text.split("Hazard ratio")[1]
    assert json.loads(fit.to_json())["counts"] == {"events": 164, "strata": 2}
    assert "Efron" in str(fit.explain())


def test_the_command_line_keeps_codes_of_strata_apart(tmp_path, capsys):
    data = lung()
    data = data.assign(code=data["sex"].map({1: "250.1", 2: "250.10"}), status=data["dead"] + 1)
    data.to_csv(tmp_path / "lung.csv", index=False)
    flags = ["--event", "status == 2", "--strata", "code", "--ties", "breslow", "--weights", "w"]
    words = ["fit", str(tmp_path / "lung.csv"), "month ~ age + ecog", "--model", "cox", *flags]
    assert main([*words, "--offset", "o", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["params"]
    assert_allclose(list(found.values()), IN_R["breslow-full"]["params"], rtol=1e-7)
    assert main(["fit", str(DATA / "lung.csv"), "time ~ age", "--model", "cox"]) != 0
    assert "--event" in capsys.readouterr().err


def test_a_test_with_few_clusters_allows_for_their_number():
    """Two arms of three clusters leave about 4 degrees of freedom, as in a t test."""
    random, clusters = np.random.default_rng(3), np.arange(1200) % 6
    time = random.exponential(np.exp(-0.2 * (clusters % 2)))
    cox = pyome.Cox(time, clusters % 2, np.ones(1200))
    fit = cox.fit(constraints="x0 >= 0", cov_type="cluster", cov_kwds={"groups": clusters})
    ratio = fit.tvalues.iloc[0] * np.sqrt(6 / 5 * 4 / 6)
    assert fit.test_constraints().type_a.pvalue == pytest.approx(stats.t.sf(ratio, 4), rel=0.1)
