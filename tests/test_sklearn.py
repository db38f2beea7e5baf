"""The scikit-learn estimators."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_estimator,
)

import pyome
from pyome.sklearn import MEClassifier, MERegressor

RNG = np.random.default_rng(4)
X = pd.DataFrame(RNG.normal(size=(150, 2)), columns=["dose", "body mass"])
Y = X["dose"] - X["body mass"] / 2 + RNG.logistic(size=150)
WEIGHTS = RNG.uniform(0.5, 2, 150)


@pytest.mark.filterwarnings("ignore::pyome.SeparationWarning", "ignore::pyome.DataWarning")
@pytest.mark.parametrize("kind", [MEClassifier, MERegressor])
def test_scikit_learns_own_checks(kind, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # One check is skipped without it.
    assert {result["status"] for result in check_estimator(kind())} == {"passed"}
    check_dataframe_column_names_consistency(kind.__name__, kind())


@pytest.mark.filterwarnings("ignore::pyome.SeparationWarning", "ignore::pyome.DataWarning")
@pytest.mark.parametrize(
    "family", ["poisson", "gamma", "inverse_gaussian", pyome.families.Tweedie(1.5)], ids=str
)
def test_scikit_learns_checks_of_families_with_a_positive_response(family, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    results = check_estimator(MERegressor(family=family))
    assert {result["status"] for result in results} == {"passed"}


def test_rates_with_whole_exposures_or_none():
    months = np.arange(150) % 12 + 1
    claims = np.floor(abs(Y) * months)
    fitted = MERegressor(family="poisson").fit(X, claims / months, months)
    counts = pyome.GLM(claims, X.assign(one=1.0), "poisson", exposure=months).fit()
    assert_allclose(fitted.result_.bse.iloc[1:], counts.bse.iloc[:2])
    for weights in (months, None):
        ours = MERegressor(family="poisson").fit(X, abs(Y), weights)
        theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
        assert_allclose(ours.coef_, theirs.fit(X, abs(Y), weights).coef_, atol=1e-7)
        assert "quasipoisson" in ours.result_.summary()


def test_proportions_with_their_trials():
    trials, hits = np.full(150, 8), np.clip(np.floor(4 + Y), 0, 8)
    fitted = MERegressor(family="binomial").fit(X, hits / trials, trials)
    counts = pyome.GLM(hits, X.assign(one=1.0), trials=trials).fit()
    assert_allclose(fitted.coef_, counts.params.iloc[:2])


def test_a_row_that_has_no_mean_is_nan_with_a_warning():
    fitted = MERegressor(family="gamma").fit([[0], [0], [1], [1]], [0.5, 1.5, 1, 3])
    with pytest.warns(pyome.DataWarning, match="1 of 2 rows"):
        assert_allclose(fitted.predict([[1], [3]]), [2, np.nan])


@pytest.mark.parametrize("cuts", [[0], [-1, 1]])
def test_the_classifier_is_logistic_regression(cuts):
    y = np.array(["c", "a", "b"])[np.digitize(Y, cuts)]
    ours = MEClassifier().fit(X, y, WEIGHTS)
    theirs = LogisticRegression(C=1e12, tol=1e-10, solver="newton-cg").fit(X, y, WEIGHTS)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-7)
    assert (ours.predict(X) == theirs.predict(X)).all()


def test_constraints_name_features_and_classes():
    y = np.array(["c", "a", "b"])[np.digitize(Y, [-1, 1])]
    fitted = MEClassifier("y[b]:dose <= 0.1").fit(pl.DataFrame(X.to_dict("list")), y)
    assert_allclose(fitted.coef_[1, 0], 0.1)
    assert fitted.result_.constraints.binds.all()


def test_the_regressor_agrees_with_least_squares_and_poisson():
    positive = MERegressor("x0 >= 0; x1 >= 0", fit_intercept=False).fit(X.to_numpy(), Y)
    assert_allclose(positive.coef_, nnls(X, Y)[0], atol=1e-8)
    counts = np.floor(abs(Y))
    ours = MERegressor(family="poisson").fit(X, counts, WEIGHTS)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, counts, WEIGHTS)
    assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_], atol=1e-7)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)


def test_a_grid_search_over_constraints_in_a_pipeline():
    steps = make_pipeline(StandardScaler().set_output(transform="pandas"), MEClassifier())
    grid = {"meclassifier__constraints": ["dose <= 0", "dose >= 0"]}
    search = GridSearchCV(steps, grid, cv=3, error_score="raise").fit(X, Y > 0)
    assert search.best_params_ == {"meclassifier__constraints": "dose >= 0"}
    assert list(search.best_estimator_[-1].result_.params.index) == ["Intercept", *X]


@pytest.mark.filterwarnings("error")
def test_collinear_columns_are_never_penalized_in_silence():
    dummies = OneHotEncoder().fit_transform(np.digitize(X[["dose"]], [-1, 1]))
    with pytest.warns(pyome.DataWarning, match="collinear"):
        assert MERegressor().fit(dummies, Y).result_.method == "penalized"
    with pytest.raises(pyome.ConstraintError, match="do not determine"):
        MERegressor(method="exact").fit(dummies, Y)
    settled = MERegressor("x0 == 0").fit(dummies, Y)
    expected = LinearRegression().fit(dummies.toarray()[:, 1:], Y)
    assert_allclose(settled.coef_[1:], expected.coef_)


def table_with_text(rows=300):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"band": random.choice(["R1", "R2", "R10"], rows), "y": random.random(rows)})
    X.index = X.index[::-1] + 1000
    return X, random.poisson(np.exp(X.y + X.band.map({"R1": 0.5, "R2": 0, "R10": 1})))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_text_column_is_a_factor_that_takes_an_ordering(dtype):
    X, y = table_with_text()
    found = MERegressor("increasing(band)", family="poisson").fit(X.astype({"band": dtype}), y)
    # The ordering pools the first two bands.
    pooled = X.assign(band=1.0 * (X.band == "R10"))
    expected = MERegressor(family="poisson").fit(pooled, y).predict(pooled)
    assert_allclose(found.predict(X), expected, rtol=1e-7)
    assert list(found.feature_names_in_) == ["band", "y"] and found.coef_.shape == (3,)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_classifier_codes_text_as_dummies(classes, fit_intercept):
    X, y = table_with_text()
    y, dummies = np.minimum(y // 2, classes - 1), pd.get_dummies(X, drop_first=fit_intercept)
    found, expected = (MEClassifier(fit_intercept=fit_intercept).fit(x, y) for x in (X, dummies))
    assert_allclose(found.predict_proba(X[:2]), expected.predict_proba(dummies[:2]), atol=1e-7)


def test_a_table_with_text_loses_no_row_and_runs_no_name():
    X, y = table_with_text()
    with pytest.raises(pyome.DataError, match="'band' of X has missing values"):
        MERegressor().fit(X.assign(band=X.band.where(X.y > 0.1)), y)
    with pytest.raises(pyome.DataError, match="R7"):
        MERegressor().fit(X, y).predict(X.assign(band="R7"))
    odd = X.rename(columns={"band": "1/0 ` + x"})
    assert_allclose(MERegressor().fit(odd, y).predict(odd), MERegressor().fit(X, y).predict(X))
