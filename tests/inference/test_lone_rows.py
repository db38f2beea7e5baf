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
