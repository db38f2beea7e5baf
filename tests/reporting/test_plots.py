"""What the plots draw, read back from their artists."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import load, reference
from scipy import stats

import pyome
from pyome.reporting.plots.entropy import CORNERS

Y = np.array(reference("paper")["normal"]["y"])


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    yield
    pyplot.close("all")


def line(ax, start):
    (found,) = [each for each in ax.lines if each.get_label().startswith(start)]
    return found.get_xydata()


def legend(owner):
    box = owner.legends[0] if isinstance(owner, Figure) else owner.get_legend()
    return " | ".join(text.get_text() for text in box.get_texts())


def contours(ax):
    return [each for each in ax.collections if isinstance(each, ContourSet)]


def wools():
    return pyome.GLM.from_formula("breaks ~ 0 + wool", load("warpbreaks"), "poisson")


def test_probabilities_on_ragged_supports():
    fit = pyome.Normal(Y).fit(support={"mu": [0, 1, 5]}, prior={"mu": [1, 2, 5]})
    mu, sigma = fit.plot().axes
    assert_allclose(line(mu, "prior"), [[0, 1 / 8], [1, 2 / 8], [5, 5 / 8]])
    for ax, estimate in ((mu, Y.mean()), (sigma, Y.std())):
        z, p = line(ax, "fitted").T
        assert_allclose([z @ p, line(ax, "estimate")[0, 0]], estimate)


def test_plots_draw_where_they_are_told():
    fit, figure = pyome.Normal(Y).fit(points=3), Figure(layout="constrained")
    left, right = figure.subfigures(1, 2)
    upper, lower = right.subplots(2)
    assert fit.plot("mu", figure=left) is left
    assert fit.plot_simplex("mu", ax=upper) is upper
    assert fit.plot_likelihood(ax=lower) is lower
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("z", [[0, 1, 5], [0, 4, 5]])
def test_the_simplex_line_has_the_mean_and_the_solution_its_most_entropy(z):
    ax = pyome.Normal(Y, 1).fit(support=z).plot_simplex()

    def distributions(xy):
        return np.linalg.solve(np.vstack([CORNERS.T, np.ones(3)]), np.c_[xy, np.ones(len(xy))].T).T

    ends, (solution,) = distributions(line(ax, "score")), distributions(line(ax, "solution"))
    assert_allclose(ends @ z, Y.mean())
    assert_allclose(ends.min(axis=1), 0, atol=1e-12)
    along = np.linspace(*ends, 2001).clip(0)
    assert_allclose(along[stats.entropy(along, axis=1).argmax()], solution, atol=1e-3)


def test_a_penalized_simplex_claims_no_score_constraint():
    ax = pyome.Normal(Y, 1).fit(points=3, method="penalized").plot_simplex()
    assert "score" not in legend(ax)


def test_likelihood_contours_estimates_and_feasible_region():
    data = load("warpbreaks")
    ax = wools().fit(constraints="wool[B] >= wool[A]").plot_likelihood()
    free = np.log(data.groupby("wool")["breaks"].mean().to_numpy())
    assert_allclose(line(ax, "unconstrained")[0], free)
    assert_allclose(line(ax, "constrained")[0], np.log(data["breaks"].mean()))

    def height(theta):
        return stats.poisson.logpmf(data["breaks"], np.exp(theta)[1 * (data["wool"] == "B")]).sum()

    _, lines, _, edge, outside = contours(ax)
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        assert height(path.vertices[0]) - height(free) == pytest.approx(level, abs=0.03)
    assert_allclose(*edge.get_paths()[0].vertices.T)
    assert outside.get_paths()[0].contains_point(free)
    assert not outside.get_paths()[0].contains_point([3.3, 3.4])


def test_under_separation_no_mle_is_marked():
    model = pyome.GLM([0, 0, 1, 1], np.c_[np.ones(4), np.arange(4)])
    fit = model.fit(method="penalized")
    assert "no unconstrained MLE" in legend(fit.plot_likelihood())
    figure = fit.plot_sensitivity("x1")
    assert "exact (missing where the data are separated)" in legend(figure)
    assert np.isnan(line(figure.axes[0], "exact")[:, 1]).all()


def test_exact_estimates_stay_and_penalized_ones_are_real_refits():
    model = pyome.Normal(Y, 1)
    points, width, penalty = model.fit(support=(0, 4)).plot_sensitivity().axes
    settings = {
        points: lambda k: {"support": (0, 4), "points": int(k)},
        width: lambda factor: {"support": (2 - 2 * factor, 2 + 2 * factor)},
        penalty: lambda tau: {"support": (0, 4), "penalty": tau},
    }
    for ax, setting in settings.items():
        assert_allclose(line(ax, "exact")[:, 1], Y.mean())
        values, drawn = line(ax, "penalized").T
        refits = [model.fit(method="penalized", **setting(v)).params["mu"] for v in values]
        assert_allclose(drawn, refits, rtol=1e-7)
        assert np.ptp(drawn) > 0.01


def test_refits_keep_the_prior_and_constraints_added_in_pyomo():
    m = wools().compile(method="penalized", penalty=5, prior=[9, 5, 3, 1, 1, 2, 1])
    m.order = pyo.Constraint(expr=m.theta["wool[B]"] >= m.theta["wool[A]"])
    fit = pyome.solve(m)
    for ax, own in zip(fit.plot_sensitivity("wool[A]").axes, (7, 1, 5), strict=True):
        assert dict(line(ax, "penalized"))[own] == pytest.approx(fit.params["wool[A]"], rel=1e-8)
        assert_allclose(line(ax, "exact")[:, 1], np.log(load("warpbreaks")["breaks"].mean()))


def test_a_nonlinear_constraint_is_drawn_as_a_tangent_and_not_refitted():
    m = wools().compile()
    m.ball = pyo.Constraint(expr=m.theta["wool[A]"] ** 2 + m.theta["wool[B]"] ** 2 <= 21)
    fit = pyome.solve(m)
    assert legend(fit.plot_likelihood()).startswith("tangent of ball | unconstrained")
    with pytest.raises(pyome.ArgumentError, match="nonlinear constraint"):
        fit.plot_sensitivity()


def test_dollars_are_not_mathematics():
    random, name = np.random.default_rng(0), r"$\nosuch{$"
    X = pd.DataFrame(random.normal(size=(20, 2)), columns=[name, "_b"])
    fit = pyome.GLM(random.normal(size=20), X, "gaussian").fit(
        points=3, constraints=f"`{name}` >= 1"
    )
    ax = fit.plot_likelihood()
    for figure in (fit.plot(), fit.plot_sensitivity(), fit.plot_simplex(name).figure, ax.figure):
        figure.draw_without_rendering()
    assert ax.get_xlabel() == r"\$\nosuch{\$"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fit.plot(), "13 parameters.*names="),
        (lambda fit: fit.plot([]), "empty"),
        (lambda fit: fit.plot(["X1"]), "Did you mean 'x1'"),
        (lambda fit: fit.plot("x1", figure=Figure().subplots()), "not Axes"),
        (lambda fit: fit.plot_sensitivity(), "room for 6"),
        (lambda fit: fit.plot_simplex(), "name='x0'"),
        (lambda fit: fit.plot_simplex("x1"), "has 7. Fit with points=3"),
        (lambda fit: fit.plot_likelihood(), "2 parameters, and this one has 13"),
    ],
)
def test_a_plot_that_does_not_apply_says_why(draw, message):
    random = np.random.default_rng(0)
    fit = pyome.GLM(random.normal(size=40), random.normal(size=(40, 13)), "gaussian").fit()
    with pytest.raises(pyome.ArgumentError, match=message):
        draw(fit)
    assert not pyplot.get_fignums()
