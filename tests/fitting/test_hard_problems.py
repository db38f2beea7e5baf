"""Problems that are degenerate, badly scaled or have several maxima, against independent truth."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import pyome
from pyome.fitting.ascent import whitening
from pyome.likelihoods import risk_sets


def test_cox_with_every_coefficient_fixed_gives_the_nelson_aalen_band(monkeypatch):
    lapack = risk_sets.dtbtrs

    def checked(band, columns, **options):
        assert columns.size, "An empty matrix would corrupt the interpreter's memory."
        return lapack(band, columns, **options)

    monkeypatch.setattr(risk_sets, "dtbtrs", checked)
    data = pd.DataFrame({"time": np.arange(1.0, 31), "x": np.cos(np.arange(30))})
    fit = pyome.Cox.from_formula("time ~ x", data, np.ones(30)).fit(constraints="x == 0")
    at_risk = np.arange(30, 15, -1.0)
    hazard, margin = (1 / at_risk).sum(), stats.norm.ppf(0.975) * np.sqrt((at_risk**-2).sum())
    band = fit.survival({"x": [0.3]}, [15], interval=True).to_numpy()[0]
    assert_allclose(band, np.exp([-hazard, -hazard - margin, -hazard + margin]))


def test_an_empty_information_does_not_reach_lapack(capfd):
    assert whitening(np.zeros((0, 0)))[0].shape == (0, 0)
    assert capfd.readouterr() == ("", "")
