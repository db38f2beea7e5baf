"""What must hold for every model, link and method, each against its definition."""

from functools import cache

import numpy as np
import pytest
from model_examples import EXAMPLES, REGRESSIONS, ROWS
from numpy.testing import assert_allclose

import pyome
from pyome.families import FAMILIES
from pyome.likelihoods.capabilities import BiasReduction, ErrorSupports
from pyome.likelihoods.methods import METHODS as USUAL_METHODS
from pyome.likelihoods.methods import OWN_METHODS
from pyome.models.base import Model

METHODS = USUAL_METHODS | OWN_METHODS


@cache
def example(name):
    return EXAMPLES[name]()


@cache
def fitted(name, method=None):
    return example(name).fit(method=method or own_method(name) or "exact")


def own_method(name):
    return ErrorSupports.of(example(name)._likelihood).own_method


def errors_of(fit):
    """The standard errors, or for a model that has none, those from its objective's curvature."""
    return fit.bse.fillna(fit._series(fit._estimate.free_errors))


def takes(name, method):
    if own_method(name) or method in OWN_METHODS:
        return method == own_method(name)
    return (
        not METHODS[method].adjusts
        or method in BiasReduction.of(example(name)._likelihood).adjustments
    )


CASES = [(name, method) for name in EXAMPLES for method in METHODS if takes(name, method)]
SCORES = [case for case in CASES if case[1] != "penalized"]
LINKS = [
    f"{name}-{link}"
    for name, family in FAMILIES.items()
    for link in family.links
    if not family.ancillary_names
] + [name for name in EXAMPLES if name.startswith(("tweedie", "negative_binomial-fixed"))]


def near_the_estimate(name):
    """A point half a standard error from the estimate, and short steps along each axis."""
    estimate = fitted(name)._estimate
    whitener = estimate.whitened[0]
    return estimate.point + whitener @ np.full(
        len(whitener), 0.5 / np.sqrt(len(whitener))
    ), whitener


def slopes(function, point, whitener, step=1e-4):
    """Central differences along each column of `whitener`, as the last index."""
    ends = [(function(point + step * axis), function(point - step * axis)) for axis in whitener.T]
    return np.array([(ahead - behind) / (2 * step) for ahead, behind in ends]).T


def test_every_public_model_has_an_example():
    public = [getattr(pyome, name) for name in pyome.__all__]
    models = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Model)}
    assert models == {type(example(name)) for name in EXAMPLES}


@pytest.mark.parametrize(("name", "method"), SCORES)
def test_derivatives_against_differences(name, method):
    equations = METHODS[method].equations(example(name)._likelihood)
    (point, whitener), at = near_the_estimate(name), equations.evaluate
    found, direction = at(point), whitener @ np.linspace(1, 2, len(point))
    close = {"rtol": 1e-5, "atol": 1e-6 * abs(whitener.T @ found.information @ whitener).max()}
    if equations.has_objective:
        assert_allclose(
            found.score @ whitener, slopes(lambda x: at(x).value, point, whitener), **close
        )
    jacobian = slopes(lambda x: at(x).score @ whitener, point, whitener)
    assert_allclose(whitener.T @ found.information @ whitener, -jacobian, **close)
    if not name.startswith(("estimates", "mixed")):  # They have no independent rows to score.
        assert_allclose(
            equations.row_scores(point).sum(axis=0) @ whitener, found.score @ whitener, **close
        )
        assert_allclose(equations.score_matrix(point).dense(), equations.row_scores(point))
    if equations.has_objective:
        bend = slopes(lambda x: -whitener.T @ at(x).information @ direction, point, whitener)
        curvature = whitener.T @ equations.curvature(point, direction) @ whitener
        assert_allclose(curvature, bend, rtol=1e-4, atol=100 * close["atol"])


@pytest.mark.parametrize("name", LINKS)
def test_expected_information_against_its_definition(name):
    """It is Σ w·x·xᵀ·μ′²/V(μ), and the mean of the observed one, which is linear in y."""
    glm, (point, _) = example(name)._likelihood, near_the_estimate(name)
    family, X, data = glm.response, glm.X.dense(), glm.data
    eta = X @ point + data.offset
    mean, step = family.link.mean(eta), 1e-6 * abs(eta).max()
    slope = (family.link.mean(eta + step) - family.link.mean(eta - step)) / (2 * step)
    weights = slope**2 / family.variance(mean) * (1 if data.weights is None else data.weights)
    expected = glm.expected_information(point)
    assert_allclose(expected, (X.T * weights) @ X, rtol=1e-6)
    at_the_mean = glm.altered(data=data._replace(y=mean)).evaluate(point)
    assert_allclose(expected, at_the_mean.information, rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in EXAMPLES if not own_method(name)])
def test_the_score_is_the_gradient_of_llf(name):
    likelihood, (point, whitener) = example(name)._likelihood, near_the_estimate(name)
    score = likelihood.evaluate(point).score / likelihood.dispersion(point)

    def value(at):
        if np.isnan(fitted(name).llf):  # A quasi-likelihood has only a deviance.
            return -likelihood.deviance(at) / 2 / likelihood.dispersion(point)
        return likelihood.llf(at)

    assert_allclose(score @ whitener, slopes(value, point, whitener), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("name", "method"), [c for c in CASES if not METHODS[c[1]].adjusts])
def test_kernel_against_algebraic_form(name, method):
    kernel, algebraic = fitted(name, method), example(name).fit(method=method, form="algebraic")
    errors = errors_of(kernel)
    assert_allclose(algebraic.params / errors, kernel.params / errors, atol=1e-6)
    assert_allclose(algebraic.probabilities, kernel.probabilities, atol=1e-7)
    assert_allclose(algebraic.multipliers.score, kernel.multipliers.score, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("name", "method"), [c for c in SCORES if c[0] in REGRESSIONS])
def test_weights_against_repeated_rows(name, method):
    counts = np.random.default_rng(2).integers(0, 4, ROWS)
    weighted = REGRESSIONS[name](weights=counts).fit(method=method)
    repeated = REGRESSIONS[name](take=np.repeat(np.arange(ROWS), counts)).fit(method=method)
    errors = repeated.bse.to_numpy()
    assert_allclose(weighted.params / errors, repeated.params / errors, atol=1e-6)
    # Prior weights are no repeats for a dispersion, whose degrees of freedom count rows.
    assert_allclose(weighted.bse / weighted.scale**0.5, errors / repeated.scale**0.5, rtol=1e-6)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_a_multiplier_against_a_moved_bound(name, method):
    """ν is the slope of the objective in the bound, or else the score that presses on it."""
    model, free = example(name), fitted(name, method)
    last, error = model.names[-1], errors_of(free).iloc[-1]
    bound, step = free.params.iloc[-1] + error / 2, 1e-3 * error

    def held(level):
        return model.fit(constraints=f"`{last}` >= {level:.17g}", method=method)

    fit = held(bound)
    estimate, nu = fit._estimate, fit.multipliers.constraints.iloc[0]
    equations = estimate.spec.equations

    def objective(other):
        value = equations.evaluate(other._estimate.point).value / estimate.dispersion
        return value + estimate.penalty * other.entropy

    if equations.has_objective:
        gain = (objective(held(bound - step)) - objective(held(bound + step))) / (2 * step)
    else:
        gain = -equations.basis.gradients_to_user(equations.evaluate(estimate.point).score)[-1]
    assert fit.constraints["binds"].all()
    assert nu == pytest.approx(gain, rel=1e-4)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_a_fit_can_be_reported(name, method):
    fit = fitted(name, method)
    for report in (str(fit.summary()), fit.to_json(), str(fit.explain())):
        assert fit.params.index[-1] in report


@pytest.mark.parametrize(("name", "method"), CASES)
def test_a_saved_fit_is_the_same_fit(name, method, tmp_path):
    fitted(name, method).save(tmp_path / "fit")
    assert pyome.load(tmp_path / "fit").to_json() == fitted(name, method).to_json()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_that_takes_zeros_finds_a_group_of_them_separated(family):
    data = {"g": [0, 0, 0, 1, 1, 1], "y": [0, 0, 0, 1, 0, 1]}
    try:
        model = pyome.GLM.from_formula("y ~ g", data, family)
    except (pyome.DataError, pyome.ArgumentError):
        # It takes only positive responses, or it needs a number, as Tweedie's power.
        assert family in ("gamma", "inverse_gaussian", "tweedie")
    else:
        assert bool(model.separation()) == (family != "gaussian")
