import numpy as np
import pytest
from samples import endometrial, finney, regression, with_ones
from scipy.special import expit

import pyome

X = np.arange(20.0)
#: One pair of neighbours is all that keeps these from being separated.
Y = np.array([0] * 9 + [1, 0] + [1] * 9)


def noted(fit):
    return [note for note in fit.summary().notes if "nearly separated" in note]


@pytest.mark.parametrize("x", [X, 1e4 * X + 1e7, X / 1e4])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_one_overlapping_pair_is_noted_in_any_unit(x, cov_type):
    [note] = noted(pyome.GLM(Y, with_ones(x)).fit(cov_type=cov_type))
    assert "estimates of x1," in note
    assert 'penalty="auto"' in note


def test_other_models_are_noted_too():
    x = np.arange(30.0)
    y = np.array([0] * 9 + [1, 0] + [1] * 8 + [2, 1] + [2] * 9)
    assert noted(pyome.Ordinal(y, x[:, None]).fit())
    assert noted(pyome.Multinomial(y, with_ones(x)).fit())
    time = np.array([30.0, 28, 29, *range(27, 0, -1)])
    assert noted(pyome.Cox(time, x[:, None], event=np.ones(30)).fit())


def test_a_fit_that_has_dealt_with_it_is_not():
    model = pyome.GLM(Y, with_ones(X))
    for arguments in ({"method": "firth"}, {"method": "penalized"}, {"constraints": "x1 <= 0.5"}):
        assert not noted(model.fit(**arguments))


def test_ordinary_fits_are_not():
    assert not noted(finney().fit())
    assert not noted(endometrial().fit(constraints="NV <= 3"))
    assert not noted(regression("warpbreaks", "breaks ~ wool * tension", family="poisson").fit())


def test_neither_collinear_columns_nor_a_steep_but_well_known_slope_are():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 5000))
    collinear = pyome.GLM(random.binomial(1, expit(x)), with_ones(x, x + noise / 1000)).fit()
    assert collinear.bse.iloc[1] > 10
    assert not noted(collinear)
    assert not noted(pyome.GLM(random.binomial(1, expit(15 * x)), with_ones(x)).fit())


def test_the_warning_gives_each_direction_and_the_better_choice():
    with pytest.warns(pyome.SeparationWarning, match=r'NV \(runs up\).*penalty="auto" chooses'):
        endometrial().fit()
    with pytest.warns(pyome.SeparationWarning, match=r"x0 \(runs up\), x1 \(runs down\)"):
        pyome.GLM(1 * (X < 10), with_ones(X)).fit()
