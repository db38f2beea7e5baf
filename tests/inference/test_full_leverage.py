"""Robust errors of levels that have a single row or cluster."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pyome

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.normal(size=40), "y": RANDOM.normal(size=40)})
DATA["site"] = np.repeat(range(10), 4)
DATA["grade"] = np.tile([0, 1, 2, 1], 10)
DATA["last_row"] = ["a"] * 20 + ["b"] * 19 + ["c"]
DATA["first_row"] = ["a"] + ["b"] * 19 + ["c"] * 20
DATA["last_site"] = ["a"] * 20 + ["b"] * 16 + ["c"] * 4
BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def gaussian(terms):
    return pyome.GLM.from_formula(f"y ~ x + {terms}", DATA, "gaussian")


@pytest.mark.parametrize(
    ("terms", "settings", "named"),
    [
        ("last_row", {"cov_type": "HC1"}, r"of last_row\[T.c\] can.*single row"),
        ("first_row", {"cov_type": "HC0"}, r"of Intercept, first_row\[T.b\], first_row\[T.c\] can"),
        ("last_site", BY_SITE, r"of last_site\[T.c\] can.*single cluster"),
        ("C(site)", BY_SITE, r"of Intercept, C\(site\)\[T.1\]"),
    ],
)
def test_the_coefficients_are_named(terms, settings, named):
    with pytest.warns(pyome.DataWarning, match=named):
        fit = gaussian(terms).fit(**settings)
    assert "far too small" in " ".join(str(fit.summary()).split())


def test_in_an_ordinal_model():
    with pytest.warns(pyome.DataWarning, match=r"last_site\[T.c\] can"):
        pyome.Ordinal.from_formula("grade ~ x + last_site", DATA).fit(**BY_SITE)


@pytest.mark.parametrize(
    ("terms", "settings"),
    [("last_row", {}), ("last_site", {"cov_type": "HC1"}), ("C(grade)", BY_SITE)],
)
def test_other_fits_get_no_word(terms, settings):
    with warnings.catch_warnings(action="error"):
        assert "far too" not in " ".join(str(gaussian(terms).fit(**settings).summary()).split())


def test_a_cox_model_finds_the_lone_cluster_whatever_the_order_of_its_times():
    data = DATA.assign(time=np.exp(DATA.y), dead=1)
    with pytest.warns(pyome.DataWarning, match=r"last_site\[T.c\] can"):
        pyome.Cox.from_formula("time ~ x + last_site", data, "dead").fit(**BY_SITE)


def test_two_treated_clusters_are_few_and_the_advice_allows_for_them():
    model = pyome.GLM.from_formula("y ~ treated", DATA.assign(treated=DATA.site // 8), "gaussian")
    # The clusters add 1/2² twice and 1/8² eight times to the variance of the difference.
    effective = (1 / 2 + 1 / 8) ** 2 / (1 / 2**3 + 1 / 8**3)
    with pytest.warns(pyome.DataWarning, match=f"of treated rest on.*in effect {effective:.1f}"):
        free, null = (model.fit(constraints=text, **BY_SITE) for text in (None, "treated == 0"))
    assert null.test_constraints().type_b.pvalue > free.pvalues["treated"]
