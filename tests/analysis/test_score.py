"""The loss on held-out rows, against deviances and likelihoods that are written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyome

pytestmark = pytest.mark.filterwarnings("ignore:Some weights are not whole")

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.normal(size=90), "g": np.tile(list("abc"), 30), "n": 8})
DATA["w"], DATA["f"] = RANDOM.uniform(0.5, 2, 90), RANDOM.integers(0, 3, 90)
DATA["k"], DATA["t"] = RANDOM.binomial(8, special.expit(DATA.x)), RANDOM.exponential(size=90)
DATA["state"] = np.where(DATA.k + RANDOM.normal(0, 2, 90) > 4, "sick", "healthy")
DATA["grade"], DATA["dead"] = DATA.k // 3, 1 * (DATA.f > 0)
OLD, NEW = DATA[:70], DATA[70:]


@pytest.mark.parametrize(
    ("formula", "family", "arguments"),
    [
        ("k ~ x + g", "binomial", {"trials": "n", "freq_weights": "f"}),
        ("k ~ x", "binomial", {"trials": 8}),
        ("cbind(k, n - k) ~ x", "quasibinomial", {"weights": "w"}),
        ("k > 3 ~ x", "binomial", {}),
        ("k ~ bs(x, df=4) + offset(log(w))", "poisson", {"weights": "f"}),
        ("I(k**2) ~ g", "negative_binomial", {"exposure": "w", "freq_weights": "f"}),
        ("log(t) ~ center(x)", "gaussian", {"offset": "w", "weights": "w"}),
        ("t ~ x", "gamma", {"link": "log"}),
    ],
)
def test_the_fitted_rows_give_the_deviance_over_their_number(formula, family, arguments):
    fit = pyome.GLM.from_formula(formula, DATA, family, **arguments).fit()
    assert fit.score(DATA) == pytest.approx(fit.deviance / fit.nobs)


def test_new_rows_get_their_own_exposure_and_weights():
    model = pyome.GLM.from_formula("k ~ x + g", OLD, "poisson", exposure="t", weights=OLD.w)
    fit = model.fit(constraints="increasing(g)")
    mean = fit.predict(NEW)
    wanted = (2 * NEW.w * (special.xlogy(NEW.k, NEW.k / mean) - NEW.k + mean)).mean()
    assert fit.score(NEW, weights="w") == pytest.approx(wanted)
    assert fit.score(NEW.drop(columns="t"), weights=NEW.w, exposure=NEW.t) == pytest.approx(wanted)
    with pytest.raises(pyome.DataError, match="weights came as an array"):
        fit.score(NEW)
    with pytest.raises(pyome.ArgumentError, match="without trials"):
        fit.score(NEW, weights="w", trials=3)


def test_labels_keep_the_fits_coding_when_the_new_rows_have_only_one():
    by_arrays = pyome.GLM(OLD.state, OLD[["x", "n"]]).fit()
    by_formula = pyome.GLM.from_formula("state ~ x", OLD).fit()
    for state, rows in NEW.groupby("state"):
        risk = by_formula.predict(rows)
        wanted = -2 * np.log(risk if state == "sick" else 1 - risk).mean()
        assert by_formula.score(rows) == pytest.approx(wanted)
        assert by_arrays.score(rows[["x", "n"]], rows.state) == pytest.approx(wanted)
    with pytest.raises(pyome.DataError, match="has several"):
        by_formula.score(NEW.replace({"sick": "ill"}))


@pytest.mark.parametrize("kind", [pyome.Ordinal, pyome.Multinomial])
@pytest.mark.parametrize("weights", ["w", "f"])
def test_categories_give_minus_twice_the_log_probability(kind, weights):
    fit, rows = kind.from_formula("grade ~ x", OLD, weights=weights).fit(), NEW[NEW.grade > 0]
    chances = fit.predict(rows).to_numpy()[np.arange(len(rows)), rows.grade]
    count = rows.f.sum() if weights == "f" else len(rows)
    assert fit.score(rows) == pytest.approx(-2 * rows[weights] @ np.log(chances) / count)


def test_cox_gives_the_partial_likelihood_within_the_new_rows():
    fit = pyome.Cox.from_formula("t ~ x", OLD, event="dead", strata="g").fit()
    t, g, eta = NEW.t.to_numpy(), NEW.g.to_numpy(), fit.params["x"] * NEW.x
    at_risk = (t >= t[:, None]) & (g == g[:, None])
    wanted = -2 * (NEW.dead * (eta - np.log(at_risk @ np.exp(eta)))).mean()
    assert fit.score(NEW) == pytest.approx(wanted)
    by_arrays = pyome.Cox(OLD.t, OLD[["x"]], OLD.dead, OLD.g).fit()
    assert by_arrays.score(NEW[["x"]], NEW.t, event=NEW.dead, strata=NEW.g) == pytest.approx(wanted)
    with pytest.raises(pyome.DataError, match="row 72 of the new data"):
        fit.score(NEW.assign(dead=NEW.dead.drop(72)))


def test_random_effects_score_the_means_that_are_predicted():
    data = DATA.assign(site=np.arange(90) // 8, k=DATA.k + np.arange(90) // 8 % 2 * 6)
    fit = pyome.GLM.from_formula("k ~ x + (1 | site)", data[:70], "poisson").fit()
    k = data.k[70:]
    lost = stats.poisson.logpmf(k, k) - stats.poisson.logpmf(k, fit.predict(data[70:]))
    assert fit.score(data[70:]) == pytest.approx(2 * lost.mean())


@pytest.mark.parametrize("column", ["k", "x", "w", "t"])
def test_no_row_is_dropped(column):
    fit = pyome.GLM.from_formula("k ~ x", OLD, "poisson", weights="w", exposure="t").fit()
    with pytest.raises(pyome.DataError, match="row 75 of the new data"):
        fit.score(NEW.assign(**{column: NEW[column].drop(75)}))


def test_a_response_that_cannot_be_scored_is_refused():
    with pytest.raises(pyome.DataError, match="cannot be negative"):
        pyome.GLM.from_formula("k ~ x", OLD, "poisson").fit().score(NEW.assign(k=-1))
    for response in ("scale(t)", "I(t - t.mean())"):
        with pytest.raises(pyome.DataError, match="depends on the other rows"):
            pyome.GLM.from_formula(f"{response} ~ x", OLD, "gaussian").fit().score(NEW)
