"""The whole default call, from arrays to `fit.params`, against other packages in turn.

Run all rows, or those whose first two cells match a pattern, such as "^200 |bootstrap":

    python benchmarks/peers.py [--cpu] [PATTERN]
"""

import sys
import warnings
from functools import partial

import cvxpy
import numpy as np
import pandas as pd
import statsmodels.api as sm
import tariff
from firthmodels import FirthLogisticRegression
from glum import GeneralizedLinearRegressor
from model_peers import measure_all
from scipy.optimize import brentq
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from timing import chosen, describe_machine, duration, header, in_turns, logistic_data, row, verdict

import pyome

AGREEMENT = 1e-6
FIRTH = {"method": "firth"}
ORDERED = " <= ".join(f"x{j}" for j in range(1, 20))


def by_statsmodels(y, X):
    return sm.GLM(y, X, family=sm.families.Binomial()).fit().params


def by_glum(y, X, gradient_tol=1e-8, **settings):
    peer = GeneralizedLinearRegressor(
        family="binomial", alpha=0, gradient_tol=gradient_tol, **settings
    )
    peer.fit(X[:, 1:], y)
    return np.append(peer.intercept_, peer.coef_)


def by_glum_ordered(y, X):
    falls = -np.diff(np.eye(X.shape[1] - 1), axis=0)
    # At gradient_tol=1e-8, its barrier stops 8e-5 from the maximum.
    return by_glum(y, X, 1e-10, A_ineq=falls, b_ineq=np.zeros(len(falls)))


def by_cvxpy_ordered(y, X):
    beta = cvxpy.Variable(X.shape[1])
    gain = y @ X @ beta - cvxpy.sum(cvxpy.logistic(X @ beta))
    cvxpy.Problem(cvxpy.Maximize(gain), [cvxpy.diff(beta[1:]) >= 0]).solve()
    return beta.value


def by_scikit_learn(y, X, solver, tol):
    peer = LogisticRegression(C=np.inf, solver=solver, tol=tol, max_iter=1000).fit(X[:, 1:], y)
    return np.append(peer.intercept_, peer.coef_)


# At the default tol=1e-4, neither agrees to 1e-6.
by_newton_cholesky = partial(by_scikit_learn, solver="newton-cholesky", tol=1e-8)
by_lbfgs = partial(by_scikit_learn, solver="lbfgs", tol=1e-8)


def by_firthmodels(y, X):
    peer = FirthLogisticRegression().fit(X[:, 1:], y)
    return np.append(peer.intercept_, peer.coef_)


def by_firthmodels_profiles(y, X):
    peer = FirthLogisticRegression().fit(X[:, 1:], y)
    return np.roll(peer.conf_int(method="pl"), 1, axis=0)


def estimates(fit):
    return fit.params


def profiles(fit):
    return fit.conf_int(method="profile")


CASES = [
    # name, rows, columns, fit's arguments, peer, target ratio, repeats, what is read
    ("glum", 1_000_000, 20, {}, by_glum, 1.0, 5),
    ("statsmodels", 1_000_000, 20, {}, by_statsmodels, 0.2, 3),
    ("scikit-learn, L-BFGS", 1_000_000, 20, {}, by_lbfgs, None, 5),
    ("statsmodels", 5_000, 200, {}, by_statsmodels, 1.5, 7),
    ("scikit-learn, newton-cholesky", 5_000, 200, {}, by_newton_cholesky, 1.5, 15),
    ("scikit-learn, L-BFGS", 5_000, 200, {}, by_lbfgs, None, 15),
    ("scikit-learn, newton-cholesky", 20_000, 800, {}, by_newton_cholesky, 1.5, 3),
    ("scikit-learn, L-BFGS", 20_000, 800, {}, by_lbfgs, None, 3),
    ("statsmodels", 200, 6, {}, by_statsmodels, 3.0, 201),
    ("glum, ordered slopes", 20_000, 20, {"constraints": ORDERED}, by_glum_ordered, 1.0, 5),
    ("CVXPY, ordered slopes", 20_000, 20, {"constraints": ORDERED}, by_cvxpy_ordered, 0.02, 3),
    ("firthmodels", 10_000, 20, FIRTH, by_firthmodels, 1.2, 51),
    ("firthmodels, profiles", 2_000, 12, FIRTH, by_firthmodels_profiles, 2.0, 9, profiles),
]


# A workload gives pyome's call, the peer's, and the gap between their results.


def logistic(rows, columns, arguments, peer, read=estimates):
    y, X = logistic_data(rows, columns)
    return (
        lambda: read(pyome.GLM(y, X).fit(**arguments)),
        lambda: peer(y, X),
        lambda mine, other: abs(mine.to_numpy() - other).max(),
    )


def bootstrap(draws=299):
    """A test of an ordering, with three maxima for each draw, against one free fit for each."""
    y, X = logistic_data(189, 6)
    fit = pyome.GLM(y, X).fit(constraints="0 <= x1 <= x2 <= x3")
    responses = 1.0 * (np.random.default_rng(0).random((draws, len(y))) < expit(X @ fit.params))

    def gap(tests, _):
        free, null = (sm.GLM(y, Z, sm.families.Binomial()).fit() for Z in (X, X[:, [0, 4, 5]]))
        return abs(tests.type_a.statistic + tests.type_b.statistic - 2 * (free.llf - null.llf))

    return (
        lambda: fit.test_constraints(bootstrap=draws),
        lambda: [by_statsmodels(response, X) for response in responses],
        gap,
    )


def formula():
    y, X = logistic_data(1_000_000, 20)
    data = pd.DataFrame(X[:, 1:], columns=[f"x{j}" for j in range(1, 20)]).assign(y=y)
    text = "y ~ " + " + ".join(data.columns[:-1])
    return (
        lambda: pyome.GLM.from_formula(text, data).fit().params.to_numpy(),
        lambda: pyome.GLM(y, X).fit().params.to_numpy(),
        lambda mine, other: abs(mine - other).max(),
    )


def complete_separation():
    """The default fit, which diagnoses separation and is penalized, against an ordinary one."""
    y, X = logistic_data(100_000, 20)
    separated = 1.0 * (X @ np.linspace(-1, 1, 20) > 0)

    def gap(fit, _):
        """The Newton step that remains for U(θ) = η, where p ∝ exp(ηz) has the mean θ."""
        theta, supports = fit.params.to_numpy(), fit.support.to_numpy()

        def excess(eta, points, mean):
            return softmax(eta * points) @ points - mean

        eta = [brentq(excess, -1e4, 1e4, pair, 1e-14) for pair in zip(supports, theta, strict=True)]
        p, mean = softmax(np.array(eta)[:, None] * supports, axis=1), expit(X @ theta)
        variance = (p * (supports - theta[:, None]) ** 2).sum(axis=1)
        information = X.T * (mean * (1 - mean)) @ X + np.diag(1 / variance)
        return abs(np.linalg.solve(information, (separated - mean) @ X - eta)).max()

    return lambda: pyome.GLM(separated, X).fit(), lambda: pyome.GLM(y, X).fit(), gap


ROWS = [
    # work, peer, workload, target ratio, repeats
    *[
        (f"{n:,} × {p}", name, partial(logistic, n, p, arguments, peer, *read), target, repeats)
        for name, n, p, arguments, peer, target, repeats, *read in CASES
    ],
    ("Bootstrap test, 299 draws, 189 × 6", "299 fits of statsmodels", bootstrap, 3.0, 5),
    ("1,000,000 × 20 from a formula", "the same from arrays", formula, 1.4, 5),
    ("Complete separation, 100,000 × 20", "an ordinary fit", complete_separation, 6.0, 5),
    (
        "Poisson, 100,000 rows, 1,000 ordered levels",
        "glum with no ordering",
        tariff.many_ordered_levels,
        4.0,
        3,
    ),
]


def measure(work, peer, workload, target, repeats):
    """Prints a row, and tells whether the results agree."""
    *calls, difference = workload()
    ours, theirs, ratio, mine, other = in_turns(*calls, repeats)
    gap = difference(mine, other)
    row(work, peer, duration(ours), duration(theirs), *verdict(ratio, target), f"{gap:.0e}")
    return gap <= AGREEMENT


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine(
        "numpy", "pyomo", "statsmodels", "glum", "cvxpy", "firthmodels", "scikit-learn"
    )
    header("Work", "Peer", "pyome", "Peer's time", "Ratio", "Target", "Largest gap")
    agreed = [measure(*each) for each in ROWS if chosen(*each[:2])]
    agreed += [tariff.measure(*case) <= AGREEMENT for case in tariff.CASES if chosen(case[0])]
    agreed.append(measure_all())
    if not all(agreed):
        sys.exit(f"Some estimates differ from the peer's by more than {AGREEMENT:g}.")
