"""Leverage, Cook's distance and residuals, against statsmodels, refits and simulated data."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import pyome


def simulated(size, seed=0):
    """A response of each kind, for which the model "y ~ x + g" is right."""
    random = np.random.default_rng(seed)
    x, g, w = random.normal(size=size), np.arange(size) % 3, random.integers(1, 5, size)
    eta = 0.5 * x + 0.3 * (g == 1)
    mean, start = np.exp(eta), random.uniform(0, 1, size)
    time, censoring = start + random.exponential([1 / mean, 2 + 0 * x])
    columns = {
        "gaussian": random.normal(eta, 2 / np.sqrt(w)),
        "gamma": random.gamma(2 * w, mean / 2 / w),
        "inverse_gaussian": random.wald(mean, 3 * w),
        "poisson": random.poisson(mean * w) / w,
        "binomial": random.binomial(w, special.expit(eta)) / w,
        "negative_binomial": random.negative_binomial(1, 1 / (1 + 3 * mean)),
        "ordinal": np.digitize(eta + random.logistic(size=size), [-1, 0.5]),
        "multinomial": (np.outer(eta, [0, 1, -1]) + random.gumbel(size=(size, 3))).argmax(axis=1),
        "stop": np.minimum(time, censoring),
    }
    others = {"x": x, "g": np.array(list("abc"))[g], "w": w, "start": start}
    return pd.DataFrame(columns | others | {"dead": time < censoring})


def model(kind, data, terms="x + g", **arguments):
    if kind == "cox":
        return pyome.Cox.from_formula(f"Surv(start, stop, dead) ~ {terms}", data, **arguments)
    if kind in ("ordinal", "multinomial"):
        return getattr(pyome, kind.title()).from_formula(f"{kind} ~ {terms}", data, **arguments)
    link = "log" if kind in ("gamma", "inverse_gaussian") else None
    weights = None if kind == "negative_binomial" else "w"
    return pyome.GLM.from_formula(f"{kind} ~ {terms}", data, kind, link, weights, **arguments)


DATA = simulated(60)
FAMILIES = ["gaussian", "gamma", "inverse_gaussian", "poisson", "binomial", "negative_binomial"]
KINDS = [*FAMILIES, "ordinal", "multinomial", "cox"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", FAMILIES)
def test_against_statsmodels(kind):
    import statsmodels.api as sm

    fit, families, log = model(kind, DATA).fit(), sm.families, sm.families.links.Log()
    family = {
        "gaussian": families.Gaussian(),
        "gamma": families.Gamma(log),
        "inverse_gaussian": families.InverseGaussian(log),
        "poisson": families.Poisson(),
        "binomial": families.Binomial(),
        "negative_binomial": families.NegativeBinomial(alpha=abs(fit.params.iloc[-1])),
    }[kind]
    weights = None if kind == "negative_binomial" else DATA["w"]
    peer = sm.GLM.from_formula(f"{kind} ~ x + g", DATA, family=family, var_weights=weights)
    peer = peer.fit(tol=1e-13)
    influence = peer.get_influence(observed=False)
    hat = influence.hat_matrix_diag
    deviance = peer.resid_deviance / np.sqrt(peer.scale * (1 - hat))
    wanted = [hat, influence.cooks_distance[0], deviance, influence.resid_studentized]
    assert_allclose(fit.diagnostics().iloc[:, :4].T, wanted, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_binding_constraint_gives_the_diagnostics_of_the_smaller_model(kind):
    whole = model(kind, DATA)
    slopes = [name for name in whole.names if name.endswith("x")]
    signs = whole.fit().params[slopes] > 0
    bound = whole.fit(constraints=[f"`{n}` {'<=' if up else '>='} 0" for n, up in signs.items()])
    assert bound.constraints["multiplier"].all()
    assert_allclose(bound.diagnostics(), model(kind, DATA, "g").fit().diagnostics(), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "cov_type"),
    [("gaussian", "HC1"), ("ordinal", "nonrobust"), ("multinomial", "HC0")],
)
def test_cooks_distance_against_a_refit(kind, cov_type):
    """One Newton step is exact for least squares, and otherwise close in a large sample."""
    data = simulated(1000)
    fit = model(kind, data).fit(cov_type=cov_type)
    table = fit.diagnostics()
    assert table["leverage"].sum() == pytest.approx(len(fit.params))
    for row in table["cooks_distance"].sort_values().index[[500, 990]]:
        move = fit.params - model(kind, data.drop(index=row)).fit().params
        wanted = move @ np.linalg.solve(fit.cov_params(), move) / len(move)
        tolerance = 1e-6 if kind == "gaussian" else 0.06
        assert table.loc[row, "cooks_distance"] == pytest.approx(wanted, rel=tolerance)


def test_cooks_distance_of_a_cox_model_is_from_the_derivative_in_a_weight():
    fit, step = model("cox", DATA).fit(), 1e-3
    distances = fit.diagnostics()["cooks_distance"]
    up, down = (
        model("cox", DATA, weights=1 + s * (DATA.index == distances.idxmax())).fit(cov_type="HC0")
        for s in (step, -step)
    )
    move = (up.params - down.params) / (2 * step)
    wanted = move @ np.linalg.solve(fit.cov_params(), move) / len(move)
    assert distances.max() == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_quantile_residuals_are_normal_if_the_model_is_right(kind):
    fit = model(kind, simulated(3000, 1)).fit()
    found = fit.diagnostics(seed=3)["quantile_residual"]
    assert stats.kstest(found, "norm").pvalue > 0.01
    assert found.equals(fit.diagnostics(seed=3)["quantile_residual"])
    is_continuous = kind in FAMILIES[:3]
    assert found.equals(fit.diagnostics(seed=4)["quantile_residual"]) == is_continuous


def test_quantile_residuals_show_overdispersion_and_keep_far_tails():
    fit = pyome.GLM.from_formula("negative_binomial ~ x", simulated(500), "poisson").fit()
    assert fit.diagnostics()["quantile_residual"].std() > 1.4
    fit = pyome.GLM.from_formula("y ~ 1", {"y": [0.0] * 399 + [1]}, "gaussian").fit()
    assert fit.diagnostics()["quantile_residual"].max() == pytest.approx(19.95)
    fit = pyome.GLM.from_formula("negative_binomial ~ x", DATA, "quasipoisson").fit()
    assert "quantile_residual" not in fit.diagnostics()


@pytest.mark.parametrize("kind", ["gamma", "ordinal", "cox"])
def test_a_counted_row_has_the_values_of_one_repeat(kind):
    counts = np.arange(len(DATA)) % 4
    counted = model(kind, DATA, **{"weights" if kind == "ordinal" else "freq_weights": counts})
    rows = DATA.index.repeat(counts)
    found, wanted = counted.fit().diagnostics(), model(kind, DATA.loc[rows]).fit().diagnostics()
    assert_allclose(found.loc[rows].iloc[:, :-1], wanted.iloc[:, :-1], atol=1e-6)
    assert found[counts == 0].isna().all(axis=None)


def test_a_penalty_lowers_the_leverages():
    fit = model("binomial", DATA).fit(method="penalized", support=(-1, 1), penalty=5)
    p, X = fit.predict(), pd.get_dummies(DATA[["x", "g"]], drop_first=True, dtype=float)
    X = np.column_stack([np.ones(len(X)), X])
    wanted = DATA["w"] * p * (1 - p) * ((X @ fit.cov_params().to_numpy()) * X).sum(axis=1)
    assert_allclose(fit.diagnostics()["leverage"], wanted, rtol=1e-6)
    assert wanted.sum() < 3.5


@pytest.mark.parametrize("kind", ["gaussian", "ordinal"])
def test_a_row_that_alone_determines_a_coefficient_has_no_distance(kind):
    row = DATA["ordinal"].eq(1).idxmax()
    table = model(kind, DATA.assign(g=DATA["g"].mask(DATA.index == row, "d"))).fit().diagnostics()
    assert table.index[table["cooks_distance"].isna()].tolist() == [row]


def test_too_few_clusters_give_no_distances_and_say_so():
    fit = model("gaussian", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA.index % 2})
    with pytest.warns(pyome.DataWarning, match="too few clusters"):
        assert fit.diagnostics()["cooks_distance"].isna().all()


@pytest.mark.parametrize(("kind", "panels"), [("poisson", 4), ("multinomial", 4), ("cox", 7)])
def test_the_panels_show_the_table(kind, panels):
    fit = model(kind, DATA).fit()
    axes, table = fit.plot_diagnostics(figure=Figure()).axes, fit.diagnostics()
    assert len(axes) == panels
    assert_allclose(axes[1].collections[0].get_offsets()[:, 1], np.sort(table["quantile_residual"]))
    assert axes[3].texts[0].get_text() == str(table["cooks_distance"].idxmax())
