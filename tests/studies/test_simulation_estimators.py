import numpy as np
import pytest
import statsmodels.api as sm
from samples import load
from scipy.optimize import brentq
from scipy.special import expit, softmax

from pyome.studies.simulation.design import Cell, draw_cell
from pyome.studies.simulation.estimators import Fits, fit_responses, irls
from pyome.studies.simulation.study import summary_rows

NR, NRF, ME, PENALIZED = range(4)
SUPPORT = np.linspace(-10, 10, 7)
LINE = np.column_stack([np.ones(8), np.arange(8.0) - 3.5])
OVERLAPPING = np.array([0, 0, 1, 0, 1, 0, 1, 1], bool)
SEPARATED = np.arange(8) > 3


def firth_score(X, y, beta):
    mu = expit(X @ beta)
    weighted = X * np.sqrt(mu * (1 - mu))[:, None]
    leverage = np.diag(weighted @ np.linalg.pinv(weighted))
    return X.T @ (y - mu + leverage * (0.5 - mu))


def tilt(theta):
    return brentq(lambda eta: SUPPORT @ softmax(eta * SUPPORT) - theta, -30, 30, xtol=1e-14)


def test_baseline_stops_where_r_stops():
    # The NR column of the paper's Table 2, which is R's glm after 25 iterations.
    iris = load("iris")
    X = np.column_stack([np.ones(len(iris)), iris[["length", "width"]]])
    beta, converged = irls(X, iris.setosa.to_numpy(float))
    assert beta == pytest.approx([445.917, -166.637, 140.570], abs=1e-3)
    assert not converged


def test_baseline_claims_convergence_without_events_as_r_does():
    # R 4.2: glm(rep(0, 8) ~ 1, family = binomial).
    beta, converged = irls(np.ones((8, 1)), np.zeros(8))
    assert beta == pytest.approx([-24.56606852], abs=1e-6)
    assert converged


@pytest.mark.parametrize("penalty", [1.0, 0.3])
def test_each_estimator_meets_its_own_equation(penalty):
    responses = np.array([np.zeros(8, bool), OVERLAPPING, SEPARATED])
    fits = fit_responses(LINE, responses, "ipopt", penalty)
    assert fits.separated.tolist() == [True, False, True]
    assert fits.status[:, ME].tolist() == ["penalized", "exact", "penalized"]
    mle = sm.Logit(OVERLAPPING, LINE).fit(disp=0).params
    assert fits.estimate[1, [NR, ME]] == pytest.approx(np.array([mle, mle]), abs=1e-6)
    assert (fits.estimate[[0, 2], ME] == fits.estimate[[0, 2], PENALIZED]).all()
    for y, estimate in zip(responses, fits.estimate, strict=True):
        assert firth_score(LINE, y, estimate[NRF]) == pytest.approx(0, abs=1e-6)
        score = LINE.T @ (y - expit(LINE @ estimate[PENALIZED]))
        assert score == pytest.approx([penalty * tilt(t) for t in estimate[PENALIZED]], abs=1e-6)


def test_roots_outside_the_supports():
    X = LINE * [1, 0.01]
    fits = fit_responses(X, OVERLAPPING[None], "ipopt", 1.0)
    (estimate,) = fits.estimate
    assert not fits.separated[0]
    assert fits.status[0].tolist() == ["converged", "firth", "penalized", "penalized"]
    assert min(estimate[NR, 1], estimate[NRF, 1]) > 10 > estimate[ME, 1]
    assert firth_score(X, OVERLAPPING, estimate[NRF]) == pytest.approx(0, abs=1e-6)


def test_drawn_data_follow_the_procedure():
    wide = draw_cell(401, 400, 2, seed=0)
    assert (wide.X[:, 0] == 1).all()
    assert wide.X[:, 1:].std() == pytest.approx(1, abs=0.01)
    assert wide.beta.std() == pytest.approx(2.5, abs=0.3)
    cell = draw_cell(15, 1, 20_000, seed=0)
    assert cell.responses.mean(axis=0) == pytest.approx(expit(cell.X @ cell.beta), abs=0.015)
    assert (draw_cell(15, 1, 5, seed=0).responses == cell.responses[:5]).all()
    assert (draw_cell(15, 1, 5, seed=1).beta != cell.beta).all()


def test_chunks_hold_each_response_once():
    cell = draw_cell(30, 1, 1000, seed=0)
    distinct = np.concatenate(cell.chunks())
    assert len(cell.chunks()) > 1
    assert len(distinct) == len(np.unique(cell.responses, axis=0)) < 1000
    assert (distinct[cell.distinct_index] == cell.responses).all()


def test_measures_by_hand():
    errors = np.array([[1.0, 1.0], [-1.0, 3.0], [np.nan, np.nan]])
    beta = np.array([5.0, -2.0])
    status = np.array([["not converged"] * 4, ["penalized"] * 4, ["failed"] * 4])
    estimates = (errors + beta)[:, None].repeat(4, axis=1)
    fits = Fits(np.array([True, False, False]), estimates, status, status)
    row = summary_rows(Cell(LINE, beta, np.zeros((3, 8), bool)), fits)[0]
    assert [row[name] for name in ("bias", "variance", "mse")] == [1, 2, 3]
    assert row["mse_se"] == pytest.approx(2)
    assert (row["replicates"], row["failed"], row["nonconvergence_rate"]) == (3, 1, 2 / 3)
    assert row["separation_rate"] == row["penalized_rate"] == 1 / 3
