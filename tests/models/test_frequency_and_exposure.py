"""Frequency weights against repeated rows, and exposures against offsets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome
from pyome.families import FAMILIES

RISING = "increasing(dose)"


def table():
    random, rows = np.random.default_rng(3), 36
    data = pd.DataFrame(
        {"dose": pd.Categorical(np.arange(rows) % 3), "x": random.normal(size=rows)}
    )
    return data.assign(
        y=1 + random.poisson(3 * random.gamma(2, size=rows) * (1 + (data.dose == 1))),
        count=random.integers(0, 5, rows),
        prior=random.integers(1, 4, rows),
        years=random.uniform(0.5, 3, rows),
        site=random.integers(0, 9, rows),
    )


def both(family, **arguments):
    data = table()
    options = {"weights": "prior", "trials": 80 if "binomial" in family.split("_")[0] else None}
    short = pyome.GLM.from_formula("y ~ dose + x", data, family, freq_weights="count", **options)
    rows = data.loc[data.index.repeat(data["count"])].reset_index()
    long = pyome.GLM.from_formula("y ~ dose + x", rows, family, **options)
    return [model.fit(**arguments) for model in (short, long)]


def assert_same_tests(short, long):
    found, expected = short.test_constraints(), long.test_constraints()
    for ours, theirs in ((found.type_a, expected.type_a), (found.type_b, expected.type_b)):
        assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_frequency_weights_are_repeated_rows(family):
    short, long = both(family, constraints=["dose[T.2] >= dose[T.1]", "x >= 0"])
    for name in ("nobs", "df_resid", "params", "bse", "pvalues", "scale", "deviance", "llf", "bic"):
        assert_allclose(getattr(short, name), getattr(long, name), 1e-6, 1e-10, err_msg=name)
    assert_allclose(short.constraints.multiplier, long.constraints.multiplier, rtol=1e-6)
    assert_same_tests(short, long)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster"])
def test_robust_errors_and_tests_count_repeats(family, kind):
    groups = {"groups": "site"} if kind == "cluster" else None
    short, long = both(family, constraints=RISING, cov_type=kind, cov_kwds=groups)
    assert_allclose(short.cov_params(), long.cov_params(), rtol=1e-6, atol=1e-12)
    assert_same_tests(short, long)


def test_a_billion_repeats_are_never_written_out():
    y, X = [0, 1, 0, 1], [[1, 0], [1, 0], [1, 1], [1, 1]]
    counts = np.array([4, 1, 2, 3]) * 10**9
    fit = pyome.GLM(y, X, freq_weights=counts).fit(constraints="x1 >= 0", cov_type="HC1")
    assert fit.nobs == 10**10
    assert_allclose(fit.params.iloc[1], np.log(6))
    assert_allclose(fit.bse.iloc[1], np.sqrt((1 / counts).sum()), rtol=1e-6)
    assert_allclose(fit.test_constraints().type_a.statistic, fit.tvalues.iloc[1] ** 2, rtol=1e-6)


def test_an_exposure_multiplies_the_mean():
    data = table()
    fit = pyome.GLM.from_formula("y ~ 0 + dose", data, "poisson", exposure="years").fit()
    totals = data.groupby("dose", observed=True)[["y", "years"]].sum()
    rates = (totals.y / totals.years).to_numpy()
    assert_allclose(np.exp(fit.params), rates)
    assert_allclose(fit.predict(), rates[data.dose.astype(int)] * data.years)
    assert_allclose(fit.predict(data), fit.predict())
    assert_allclose(fit.predict(data.head(3), exposure=1), rates)
    with pytest.raises(pyome.DataError, match="a column 'years' or the argument exposure"):
        fit.predict(data[["dose"]])
    with pytest.raises(pyome.DataError, match="without an offset"):
        fit.predict(data, offset=1)


def test_an_exposure_adds_to_an_offset():
    data = table()
    X, total = np.ones((len(data), 1)), data.x + np.log(data.years)
    fit = pyome.GLM(data.y, X, "poisson", offset=data.x, exposure=data.years).fit()
    assert_allclose(fit.params, np.log(data.y.sum() / np.exp(total).sum()))
    assert_allclose(fit.predict(X[:1], "link", offset=2, exposure=np.e), fit.params + 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exposure": [1, 0, 2]}, "must be above 0"),
        ({"exposure": 2, "link": "sqrt"}, "needs the log link"),
        ({"freq_weights": [1, 0.5, 2]}, "count identical rows"),
        ({"freq_weights": [1, -1, 2]}, "cannot be negative"),
        ({"freq_weights": [1, 0, 0], "weights": [0, 1, 1]}, "nothing to fit"),
    ],
)
def test_bad_values_are_named(arguments, message):
    with pytest.raises(pyome.PyomeError, match=message):
        pyome.GLM([1, 2, 3], np.ones((3, 1)), "poisson", **arguments)
