"""Ordinal and multinomial fits, against R and against their definitions."""

import json

import numpy as np
import pandas as pd
import pytest
from categorical_models import (
    KINDS,
    chances,
    derivative,
    from_arrays,
    housing,
    information,
    row_values,
    simulated,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import load, reference
from scipy import sparse, special

import pyome

R = reference("levels_in_r")
NEW = load("housing").iloc[[0, 19, 43, 71]]
each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
def test_the_housing_data_against_r(kind):
    fit, want = housing(kind).fit(), R[kind]
    assert_allclose(fit.params, want["params"], atol=1e-6)
    assert_allclose(fit.bse, want["bse"], rtol=1e-6)
    assert_allclose([fit.llf, fit.aic], [want["llf"], want["aic"]], rtol=1e-10)
    assert_allclose(fit.predict(NEW), want["mean"], atol=1e-6)
    assert (fit.nobs, list(fit.predict(NEW).columns)) == (1681, ["1", "2", "3"])
    assert json.loads(fit.to_json())["params"] == fit.params.to_dict()


@pytest.mark.parametrize("link", KINDS[:3])
def test_ordinal_intervals_and_offsets_against_r(link):
    fit, want = housing(link).fit(), R[link]
    predicted = fit.predict(NEW, interval=True)
    for part in ("mean", "lower", "upper"):
        assert_allclose(predicted[part], want[part], atol=1e-7)
    assert fit.bic == pytest.approx(want["bic"], rel=1e-10)
    # R interpolates its profiles.
    assert_allclose(fit.conf_int(method="profile")[:-2], want["profile"], atol=1e-5)
    data = load("housing").assign(shift=np.arange(72) % 4 / 5)
    shifted = housing(link, "Sat ~ Infl", data, offset="shift").fit()
    assert_allclose(shifted.params, want["shifted"], atol=1e-8)
    assert_allclose(shifted.predict(data), shifted.predict())


@each_kind
def test_the_expected_information_against_its_definition(kind):
    y, X = simulated(0)
    model = from_arrays(kind, y, X)
    likelihood, theta = model._likelihood, model.fit().params.to_numpy() * 1.1
    mean = 0
    for level, weights in enumerate(chances(kind, theta, X).T):
        data = likelihood.data._replace(y=np.full(len(y), 1.0 * level), weights=weights)
        mean += likelihood.altered(data=data).evaluate(theta).information
    assert_allclose(mean, information(kind, theta, X), rtol=1e-6, atol=1e-7)


@each_kind
def test_robust_errors_against_their_definitions(kind):
    """HC3 is the jackknife in which one Newton step stands for each refit."""
    y, X = simulated(1, rows=30)
    model, groups = from_arrays(kind, y, X), np.arange(30) % 12
    theta = model.fit().params.to_numpy()

    def row_scores(at):
        return derivative(lambda t: row_values(kind, t, y, X), at, 1e-4)

    scores, curvatures = row_scores(theta), -derivative(row_scores, theta, 1e-4)
    whole = curvatures.sum(axis=0)
    steps = np.linalg.solve(whole, scores.T).T
    by_group = np.eye(12)[groups].T @ steps * np.sqrt(12 / 11 * 29 / (30 - len(theta)))
    left_out = np.linalg.solve(whole - curvatures, scores[..., None])[..., 0]
    for cov_type, rows in {"HC0": steps, "cluster": by_group, "HC3": left_out}.items():
        keywords = {"groups": groups} if cov_type == "cluster" else None
        fit = model.fit(cov_type=cov_type, cov_kwds=keywords)
        assert_allclose(fit.bse, np.linalg.norm(rows, axis=0), rtol=1e-5)


@pytest.mark.parametrize("kind", ["logit", "multinomial"])
@pytest.mark.parametrize("cov_type", ["HC1", "HC3", "cluster"])
def test_weights_count_rows(kind, cov_type):
    data = load("housing").assign(group=np.arange(72) % 25)
    keywords = {"groups": "group"} if cov_type == "cluster" else None
    counted, repeated = (
        model.fit(cov_type=cov_type, cov_kwds=keywords)
        for model in (
            housing(kind, data=data),
            housing(kind, data=data.loc[data.index.repeat(data.Freq)], weights=None),
        )
    )
    assert_allclose(counted.bse, repeated.bse, rtol=1e-8)
    assert (counted.df_resid, counted.bic) == (repeated.df_resid, pytest.approx(repeated.bic))


@each_kind
def test_intervals_of_probabilities_are_the_delta_method_on_the_log_odds(kind):
    y, X = simulated(2)
    fit = from_arrays(kind, y, X).fit(cov_type="HC0")
    theta, table = fit.params.to_numpy(), fit.predict(interval=True, alpha=0.1)
    slopes = derivative(lambda t: special.logit(chances(kind, t, X)), theta)
    errors = np.sqrt(np.einsum("ika,ab,ikb->ik", slopes, fit.cov_params(), slopes))
    for part, sign in {"lower": -1, "mean": 0, "upper": 1}.items():
        want = special.logit(chances(kind, theta, X)) + sign * special.ndtri(0.95) * errors
        assert_allclose(table[part], special.expit(want), atol=1e-6)


def test_linear_predictors_and_missing_rows():
    new = NEW.assign(Infl=["Low", None, "High", "High"])
    fit = housing("multinomial", "Sat ~ Infl").fit()
    link, mean = fit.predict(new, "link", interval=True), fit.predict(new)
    assert_allclose(link["link"], np.log(mean[["2", "3"]].div(mean["1"], axis=0)))
    assert mean.isna().all(axis=1).tolist() == [False, True, False, False]
    assert_allclose(link["upper"].iloc[2], fit.conf_int()["upper"].filter(like="Intercept"))
    ordinal = housing("logit", "Sat ~ Infl").fit()
    assert_allclose(ordinal.predict(new, "link"), [ordinal.params["Infl[T.Low]"], np.nan, 0, 0])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(2, 5))
def test_kkt_conditions_under_random_constraints(seed, kind, levels):
    y, X = simulated(seed, rows=120, levels=levels, signal=0.5)
    model, random = from_arrays(kind, y, X), np.random.default_rng(seed)
    inside = 0.7 * from_arrays(kind, random.permutation(y), X).fit().params.to_numpy()
    A = random.integers(-2, 3, (3, len(inside))) + 0.5
    bounds = A @ inside - random.uniform(0, 0.2, 3)
    text = [
        " + ".join(f"{a} * {name}" for a, name in zip(row, model.names, strict=True)) + f" >= {b}"
        for row, b in zip(A, bounds, strict=True)
    ]
    fit = model.fit(constraints=text, method="exact")
    theta, nu = fit.params.to_numpy(), fit.multipliers.constraints.to_numpy()
    score = derivative(lambda t: row_values(kind, t, y, X).sum(), theta)
    assert_allclose(score + nu @ A, 0, atol=1e-4)
    assert (A @ theta - bounds).min() > -1e-8
    assert nu.min() >= 0
    assert_allclose(nu * (A @ theta - bounds), 0, atol=1e-6)


@pytest.mark.parametrize("kind", ["logit", "multinomial"])
def test_a_profile_ends_where_the_likelihood_has_fallen(kind):
    model = housing(kind, "Sat ~ Cont")
    fit, name = model.fit(), model.names[-1]
    for end in fit.conf_int(method="profile").loc[name]:
        held = model.fit(constraints=f"{name} == {end}")
        assert 2 * (fit.llf - held.llf) == pytest.approx(special.ndtri(0.975) ** 2, rel=1e-5)


def test_an_ordering_in_an_ordinal_model_pools_levels():
    data = load("housing")
    shape = "C(Type, levels=['Terrace', 'Apartment', 'Atrium', 'Tower'])"
    assert (
        not housing("logit", f"Sat ~ {shape}")
        .fit(constraints="increasing(Type)")
        .constraints["binds"]
        .any()
    )
    fit = housing("logit", f"Sat ~ {shape}").fit(constraints="decreasing(Type)")
    assert fit.llf == pytest.approx(housing("logit", "Sat ~ 1").fit().llf)
    shares = data.groupby("Sat").Freq.sum().cumsum()[:2] / 1681
    assert_allclose(fit.params[["1|2", "2|3"]], special.logit(shares), atol=1e-8)


def test_a_multinomial_shape_is_about_one_category():
    model = housing("multinomial", "Sat ~ Infl")
    with pytest.raises(pyome.ConstraintError, match="category="):
        model.fit(constraints="decreasing(Infl)")
    slopes = model.fit(constraints="decreasing(Infl, category=3)").params.filter(like="Infl")
    assert_allclose(slopes[2:], 0, atol=1e-9)
    assert abs(slopes[:2]).min() > 0.01


@each_kind
def test_two_levels_make_a_binomial_model(kind):
    y, X = simulated(3, levels=2)
    fit, ones = from_arrays(kind, y, X).fit(), np.column_stack([np.ones(60), X])
    if kind == "multinomial":
        assert_allclose(fit.params, pyome.GLM(y, ones).fit().params, atol=1e-8)
    else:
        cut, *slopes = pyome.GLM(1 - y, ones, link=kind).fit().params
        assert_allclose(fit.params, [*-np.array(slopes), cut], atol=1e-8)


@each_kind
def test_a_column_far_from_zero_changes_no_slope(kind):
    y, X = simulated(4)
    near, far = from_arrays(kind, y, X).fit(), from_arrays(kind, y, X * [1e-3, 1] + [2000, 0]).fit()
    assert_allclose(far.predict(interval=True), near.predict(interval=True), atol=1e-6)
    assert far.params.iloc[1 + (kind == "multinomial")] == pytest.approx(
        near.params.iloc[1 + (kind == "multinomial")], rel=1e-6
    )


def test_a_sparse_matrix_stays_sparse():
    random = np.random.default_rng(0)
    X, y = np.eye(61)[random.integers(0, 61, 4000), 1:], random.integers(0, 3, 4000)
    model = pyome.Ordinal(y, sparse.csr_array(X))
    assert not model._likelihood.X.is_dense
    assert_allclose(model.fit().predict(X[:5]), pyome.Ordinal(y, X).fit().predict(X[:5]), atol=1e-8)


def test_ratios_leave_out_the_cuts():
    fit = housing("logit", "Sat ~ Cont").fit()
    assert fit.ratios()["odds_ratio"].to_dict() == {"Cont[T.Low]": np.exp(fit.params.iloc[0])}
    with pytest.raises(pyome.ArgumentError, match="no ratio"):
        housing("probit").fit().ratios()


@each_kind
def test_drawn_levels_have_the_fitted_probabilities(kind):
    y, X = simulated(5)
    model, copies = from_arrays(kind, y, X), 4000
    likelihood, fit = model._likelihood, model.fit()
    inputs = likelihood.layout.inputs(likelihood.X.rows(np.zeros(copies, int)), fit.params.values)
    drawn = likelihood.response.draw(likelihood.data, inputs, 1.0, np.random.default_rng(0))
    shares = np.bincount(drawn.astype(int), minlength=4) / copies
    assert_allclose(shares, fit.predict().iloc[0], atol=4 * 0.5 / np.sqrt(copies))


def test_a_cluster_test_allows_for_few_treated_clusters_as_the_binomial_one_does():
    """They differ a little, since the binomial test also estimates each row's variance."""
    groups = np.arange(120) // 10
    treated = pd.DataFrame({"treated": 1.0 * (groups < 3)})
    y = np.append(np.tile([0, 1, 1, 1, 1, 1, 0, 1, 1, 1, 1, 0, 1, 1, 0], 2), simulated(0, 90, 2)[0])
    settings = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    ours, binomial = (
        model.fit(constraints="treated >= 0", **settings).test_constraints().type_a.pvalue
        for model in (pyome.Ordinal(y, treated), pyome.GLM(y, treated.assign(one=1.0)))
    )
    assert ours == pytest.approx(binomial, rel=0.05)
