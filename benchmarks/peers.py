"""The whole default call, from arrays to `fit.params`, against other packages in turn.

Run all cases, or those whose name holds a word: python benchmarks/peers.py [WORD]
"""

import sys
import warnings
from functools import partial

import cvxpy
import numpy as np
import statsmodels.api as sm
import tariff
from firthmodels import FirthLogisticRegression
from glum import GeneralizedLinearRegressor
from model_peers import measure_all
from sklearn.linear_model import LogisticRegression
from timing import describe_machine, duration, header, in_turns, logistic_data, row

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
    ("scikit-learn, newton-cholesky", 5_000, 200, {}, by_newton_cholesky, 2.0, 15),
    ("scikit-learn, L-BFGS", 5_000, 200, {}, by_lbfgs, None, 15),
    ("scikit-learn, newton-cholesky", 20_000, 800, {}, by_newton_cholesky, 1.5, 3),
    ("scikit-learn, L-BFGS", 20_000, 800, {}, by_lbfgs, None, 3),
    ("statsmodels", 200, 6, {}, by_statsmodels, 3.0, 201),
    ("glum, ordered slopes", 20_000, 20, {"constraints": ORDERED}, by_glum_ordered, 1.0, 5),
    ("CVXPY, ordered slopes", 20_000, 20, {"constraints": ORDERED}, by_cvxpy_ordered, 0.02, 3),
    ("firthmodels", 10_000, 20, FIRTH, by_firthmodels, 1.2, 51),
    ("firthmodels, profiles", 2_000, 12, FIRTH, by_firthmodels_profiles, 5.0, 9, profiles),
]


def measure(name, rows, columns, arguments, peer, target, repeats, read=estimates):
    """Prints a row, and tells whether the estimates agree."""
    y, X = logistic_data(rows, columns)
    ours, theirs, ratio, mine, other = in_turns(
        lambda: read(pyome.GLM(y, X).fit(**arguments)), lambda: peer(y, X), repeats
    )
    gap = abs(mine.to_numpy() - other).max()
    verdict = "none" if target is None else f"{target:g}, {'met' if ratio <= target else 'MISSED'}"
    size = f"{rows:,} × {columns}"
    times = duration(ours), duration(theirs)
    row(size, name, *times, f"{ratio:.3g}", verdict, f"{gap:.0e}")
    return gap <= AGREEMENT


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine(
        "numpy", "pyomo", "statsmodels", "glum", "cvxpy", "firthmodels", "scikit-learn"
    )
    header("Logistic regression", "Peer", "pyome", "Peer's time", "Ratio", "Target", "Largest gap")
    word = "".join(sys.argv[1:])
    agreed = [measure(*case) for case in CASES if word in f"{case[0]} {case[1]}x{case[2]}"]
    agreed += [tariff.measure(*case) <= AGREEMENT for case in tariff.CASES if word in case[0]]
    agreed.append(measure_all(word))
    if not all(agreed):
        sys.exit(f"Some estimates differ from the peer's by more than {AGREEMENT:g}.")
