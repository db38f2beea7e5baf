"""A likelihood that states only its names, its size and its derivatives is a whole model."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pyome
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.models.base import Model, remembers_call


class LogRates(Likelihood):
    """Two Poisson counts, each with its own log rate."""

    title, names, nobs = "Two counts", ("a", "b"), 2

    def __init__(self, counts):
        self.counts = np.array(counts, float)

    def _evaluate(self, point):
        means = np.exp(point)
        return Evaluation(self.counts @ point - means.sum(), self.counts - means, np.diag(means))


class TwoCounts(Model):
    @remembers_call
    def __init__(self, counts):
        super().__init__(LogRates(counts))


@pytest.mark.parametrize("counts", [[30, 12], [3e7, 1]])
def test_it_fits(counts):
    fit = TwoCounts(counts).fit()
    assert_allclose(fit.params, np.log(counts), atol=1e-7)
    assert_allclose(fit.bse, np.power(counts, -0.5), rtol=1e-6)


def test_it_takes_constraints_and_tests_them():
    fit = TwoCounts([30, 12]).fit(constraints="a <= b")
    assert_allclose(fit.params, np.log(21))
    statistic = 2 * (30 * np.log(30 / 21) + 12 * np.log(12 / 21))
    test = fit.test_constraints().type_b
    assert (test.statistic, test.pvalue) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 1) / 2)
    )
    assert "a <= b" in str(fit.summary())
    assert json.loads(fit.to_json())["params"] == fit.params.to_dict()


def test_it_has_profiles():
    def excess(a):
        return 2 * (30 * (np.log(30) - a) - 30 + np.exp(a)) - stats.chi2.ppf(0.95, 1)

    limits = [optimize.brentq(excess, np.log(30), end) for end in (0, 9)]
    assert_allclose(TwoCounts([30, 12]).fit().conf_int(method="profile").loc["a"], limits, 1e-6)


def test_it_is_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(pyome, "TwoCounts", TwoCounts, raising=False)
    fit = TwoCounts([30, 12]).fit(constraints="a <= b")
    fit.save(tmp_path / "fit")
    assert pyome.load(tmp_path / "fit").to_json() == fit.to_json()
    assert pickle.loads(pickle.dumps(fit)).to_json() == fit.to_json()


def test_what_it_lacks_is_unknown_or_refused():
    assert TwoCounts([30, 12]).separation().kind == "unknown"
    assert TwoCounts([30, 0]).separation().kind == "unknown"
    with pytest.raises(pyome.PyomeError):
        TwoCounts([30, 0]).fit()
    with pytest.raises(pyome.ArgumentError, match="no scores of single observations"):
        TwoCounts([30, 12]).fit(cov_type="HC0").summary()
    with pytest.raises(pyome.ArgumentError, match="no algebraic form"):
        TwoCounts([30, 12]).fit(form="algebraic")
