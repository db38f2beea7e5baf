"""Fits against values that R, CVXPY and closed forms gave."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import finney, load, reference, regression

import pyome

FORMS = ["kernel", "algebraic"]
IN_R = reference("glm_in_r")


def label(case):
    return case.get("name") or f"{case['family']}-{case['link']}"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("start", ["auto", "uniform"])
@pytest.mark.parametrize("name", ["normal", "poisson", "gamma", "finney"])
def test_the_papers_examples(name, start, form):
    want = reference("paper")[name]
    model = {
        "normal": lambda: pyome.Normal(want["y"], sigma=1.0),
        "poisson": lambda: pyome.Poisson(want["y"]),
        "gamma": lambda: pyome.Gamma(want["y"]),
        "finney": finney,
    }[name]()
    support = dict(zip(want["names"], want["support"], strict=True))
    fit = model.fit(support=support, start=start, form=form)
    assert list(fit.params.index) == want["names"]
    assert_allclose(fit.params, want["params"], rtol=1e-8)
    assert_allclose(fit.probabilities, want["probabilities"], rtol=1e-7)
    assert_allclose(fit.entropy, want["entropy"], rtol=1e-8)
    assert_allclose(fit.multipliers.score, want["score_multipliers"], rtol=1e-6)
    assert_allclose(fit.multipliers.normalization, want["normalization_multipliers"], rtol=1e-7)


@pytest.mark.parametrize("case", reference("cases"), ids=label)
def test_cases_from_r_and_cvxpy(case):
    model = regression(case["data"].removesuffix(".csv"), case["formula"], **case["model"])
    fit, want = model.fit(**case["fit"]), case["expect"]
    assert fit.method == case["fit"].get("method", "exact")
    assert fit.params.to_dict() == pytest.approx(want["params"], rel=1e-6, abs=1e-7)
    if "bse" in want:
        assert fit.bse.to_dict() == pytest.approx(want["bse"], rel=1e-6)
    for key in want.keys() & {"llf", "deviance"}:
        assert getattr(fit, key) == pytest.approx(want[key], rel=1e-8)
    if "constraint_multipliers" in want:
        assert_allclose(fit.multipliers.constraints, want["constraint_multipliers"], rtol=1e-6)
    if "bse_hc0" in want:
        assert model.fit(cov_type="HC0").bse.to_dict() == pytest.approx(want["bse_hc0"], rel=1e-6)
        ends = fit.conf_int(method="profile")
        assert_allclose(ends, [want["profile_interval"][name] for name in ends.index], rtol=1e-6)


def model_of(case):
    data = load(case["data"])
    row = np.arange(1, len(data) + 1)
    return pyome.GLM.from_formula(
        case["formula"],
        data.assign(cluster=row % 7),
        case["family"],
        case["link"],
        weights=1 + row % 3 / 2 if case.get("weighted") else None,
        offset=row % 4 / 50 if case.get("shifted") else None,
        trials="n" if "n" in data else None,
    )


@pytest.mark.parametrize("case", IN_R["glm"], ids=label)
def test_every_family_and_link_as_in_r(case):
    model = model_of(case)
    fit = model.fit()
    for key in ("params", "bse", "llf", "deviance", "aic", "bic", "scale"):
        assert_allclose(getattr(fit, key), case[key], rtol=1e-6, err_msg=key)
    assert_allclose(fit.pvalues, case["pvalues"], rtol=1e-6)
    for kind, want in case["residuals"].items():
        assert_allclose(fit.residuals(kind)[:3], want, rtol=1e-6, err_msg=kind)
    assert_allclose(fit.predict()[:3], case["fitted"], rtol=1e-6)
    band = fit.predict(which="link", interval=True)[:3]
    quantile = (fit.conf_int()["upper"] - fit.params).iloc[0] / fit.bse.iloc[0]
    assert_allclose((band["upper"] - band["link"]) / quantile, case["link_errors"], rtol=1e-6)
    for kind in ("HC0", "HC1", "HC3"):
        assert_allclose(model.fit(cov_type=kind).bse, case[kind], rtol=1e-6, err_msg=kind)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    assert_allclose(clustered.bse, case["cluster"], rtol=1e-6)


@pytest.mark.parametrize("case", IN_R["glm"], ids=label)
def test_the_two_forms_agree(case):
    model = model_of(case)
    for method in ("exact", "penalized"):
        kernel, algebraic = (model.fit(form=form, method=method) for form in FORMS)
        assert_allclose(algebraic.params, kernel.params, rtol=1e-7)
        assert_allclose(algebraic.probabilities, kernel.probabilities, atol=1e-8)
        assert_allclose(algebraic.multipliers.score, kernel.multipliers.score, rtol=1e-6)


@pytest.mark.parametrize("case", IN_R["firth"], ids=label)
def test_firth_as_in_brglm2(case):
    fit = model_of(case).fit(method="firth")
    assert_allclose(fit.params, case["params"], rtol=1e-6)
    assert_allclose(fit.bse, case["bse"], rtol=1e-6)
