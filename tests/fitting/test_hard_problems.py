"""Problems that are degenerate, badly scaled or have several maxima, against independent truth."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pyome
from pyome.fitting.newton.step import whitening
from pyome.likelihoods.cox import risk_sets as risk_sets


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


@pytest.mark.parametrize("seed", range(12))
def test_an_ordering_of_columns_whose_scales_differ_by_1e10(seed):
    random = np.random.default_rng(seed)
    X, y = random.normal(size=(50, 4)) * [1e5, 1, 1e-5, 1e5], random.normal(size=50)
    data = pd.DataFrame(X, columns=list("abcd")).assign(y=y)
    model = pyome.GLM.from_formula("y ~ a + b + c + d", data, "gaussian")
    fit = model.fit(constraints="0 <= a <= b <= c <= d")
    # In the increments of the coefficients, this is non-negative least squares.
    X = X - X.mean(axis=0)
    increments = X @ np.tri(4)
    misfit = optimize.nnls(increments / np.linalg.norm(increments, axis=0), y - y.mean())[1]
    assert fit.deviance == pytest.approx(misfit**2, rel=1e-9)
    # Tied coefficients share the standard error of the sum of their columns.
    groups = np.cumsum(~fit.constraints.binds.to_numpy())
    merged = np.eye(5)[groups, 1 : groups[-1] + 1]
    merged /= np.linalg.norm(X @ merged, axis=0)
    covariance = merged @ np.linalg.inv((X @ merged).T @ (X @ merged)) @ merged.T
    assert_allclose(fit.bse[1:], np.sqrt(fit.scale * covariance.diagonal()), rtol=1e-3)


@pytest.mark.parametrize("constraints", ["x <= 1e20", "-1e12 <= x <= 1e100"])
def test_a_bound_that_stands_for_infinity_without_assistance(constraints):
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    model = pyome.GLM.from_formula("y ~ x", {"x": x, "y": y}, "gaussian")
    fit = model.fit(constraints=constraints, assist=False)
    assert_allclose(fit.params, np.polyfit(x, y, 1)[::-1])
    assert not fit.constraints.binds.any()


@pytest.mark.parametrize("size", [4, 5, 6, 20, 1000])
def test_a_normal_sample_without_assistance(size):
    # σ starts at √(size/2) times its estimate, and ℓ has its inflection at √3 times.
    y = np.append([1.0, 5.0], np.full(size - 2, 3.0))
    assert_allclose(pyome.Normal(y).fit(assist=False).params, [y.mean(), y.std()])


def test_huge_exponentials_at_the_uniform_start_without_assistance():
    counts = np.array([3, 5, 4, 9, 12, 9])
    model = pyome.GLM.from_formula("y ~ x", {"x": [0, 0, 0, 4, 4, 4], "y": counts}, "poisson")
    assert_allclose(model.fit((-5, 30), assist=False).params, [np.log(4), np.log(2.5) / 4])


@pytest.mark.parametrize("seed", [230, 232])
def test_a_nearly_separated_multinomial_spline(seed):
    random = np.random.default_rng(seed)
    x = np.exp(random.normal(size=100)).round(2)
    y = np.digitize(np.log(x) + random.logistic(size=100), [-1, 1])
    fit = pyome.Multinomial.from_formula("y ~ bs(x, df=5)", {"x": x, "y": y}).fit()
    # ℓ is concave, so the maximum is where the residuals are orthogonal to the spline's columns.
    columns = np.asarray(formulaic.model_matrix("bs(x, df=5)", pd.DataFrame({"x": x})))
    assert fit.method == "exact"
    assert_allclose(columns.T @ (np.eye(3)[y] - fit.predict().to_numpy()), 0, atol=1e-7)


def test_a_custom_parameter_on_a_bound_beyond_which_the_density_is_undefined():
    sympy = pytest.importorskip("sympy")
    dose, n, k, background, a, b = sympy.symbols("dose n k background a b")
    risk = background + (1 - background) / (1 + 9 * (a / dose) ** b)
    risk = sympy.Piecewise((background, dose <= 0), (risk, True))
    data = pd.DataFrame({"dose": [0, 10, 30, 100, 300], "k": [0, 0, 3, 8, 25]})
    data["n"] = [50, 50, 49, 50, 48]
    ranges = {background: (None, 1), a: (0, None), b: (0, None)}
    model = pyome.Custom(k * sympy.log(risk) + (n - k) * sympy.log(1 - risk), ranges, data)
    fit = model.fit(constraints="b >= 1; background >= 0")
    # With no background risk, this is a logistic regression on the logarithm of the dose.
    logistic = pyome.GLM.from_formula("k ~ log(dose)", data[1:], trials="n").fit()
    intercept, slope = logistic.params
    assert_allclose(fit.params, [0, np.exp(-(intercept + np.log(9)) / slope), slope], rtol=1e-6)
    # The profile of b has to follow the bound on the background risk.
    lower = fit.conf_int(method="profile").iloc[:, 0]
    assert lower["background"] == 0 and lower["b"] == pytest.approx(1)


def highest_on_a_grid(objective, *axes):
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    return optimize.minimize(lambda theta: -objective(theta), max(grid, key=objective)).x


def test_firths_multinomial_fit_is_the_highest_maximum():
    x, y = np.array([-1, 1, -2, -1, -27, 2, 1, -1, 3, 4]), np.array([0, 1, 0, 0, 0, 1, 1, 0, 2, 2])
    X = np.column_stack([np.ones(10), x])

    def objective(theta):
        logs = special.log_softmax(X @ np.vstack([[0, 0], theta.reshape(2, 2)]).T, axis=1)
        rows = zip(np.exp(logs[:, 1:]), X, strict=True)
        information = sum(np.kron(np.diag(p) - np.outer(p, p), np.outer(r, r)) for p, r in rows)
        return logs[np.arange(10), y].sum() + np.linalg.slogdet(information)[1] / 2

    best = highest_on_a_grid(objective, [-1, 0], [0, 0.1, 1, 2], [-4, -2, 0], [0, 0.1, 1, 3])
    assert_allclose(pyome.Multinomial(y, X).fit(method="firth").params, best, atol=1e-4)


def test_firths_cox_fit_is_the_highest_maximum():
    x = np.array([3.0, 2, 1, 0, -1, -2, -60])

    def objective(theta):
        value = information = 0.0
        for i in range(len(x)):
            shares = special.softmax(theta[0] * x[i:])
            value += np.log(shares[0])
            information += shares @ (x[i:] - shares @ x[i:]) ** 2
        return value + np.log(information) / 2

    best = highest_on_a_grid(objective, np.linspace(0, 4, 101))
    fit = pyome.Cox(np.arange(1.0, 8), x[:, None], np.ones(7)).fit(method="firth")
    assert_allclose(fit.params, best, atol=1e-4)
