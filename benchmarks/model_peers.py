"""The whole default call of each model, from arrays to `fit.params`, against a peer in turn.

Run all rows, or those that match a pattern: python benchmarks/model_peers.py [--cpu] [PATTERN]
"""

import sys
import warnings

import numpy as np
from timing import chosen, describe_machine, duration, header, in_turns, row, verdict

import pyome

AGREEMENT = 1e-6
ROWS, COLUMNS = 100_000, 20


def predictors(random):
    """X, with a column of ones and standard Normal others, and slopes of about length 1/2."""
    X = random.standard_normal((ROWS, COLUMNS))
    X[:, 0] = 1
    return X, random.standard_normal(COLUMNS) / np.sqrt(4 * COLUMNS)


# A workload gives two functions, pyome's and the peer's. Each returns the same estimates.


def negative_binomial(random):
    import statsmodels.api as sm

    X, beta = predictors(random)
    y = random.poisson(np.exp(1 + X @ beta) * random.gamma(2, 1 / 2, ROWS))
    return (
        lambda: pyome.GLM(y, X, "negative_binomial").fit().params,
        # At its default gtol, BFGS stops too early for the estimates to agree.
        lambda: sm.NegativeBinomial(y, X).fit(disp=False, gtol=1e-7, maxiter=200).params,
    )


def tweedie(random):
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    X, beta = predictors(random)
    root = np.exp(X @ beta / 2)
    y = random.gamma(random.poisson(root / 2), 2 * root)  # Power 1.5 and dispersion 4.

    def by_glum():
        peer = GeneralizedLinearRegressor(
            family=TweedieDistribution(1.5), link="log", alpha=0, gradient_tol=1e-8
        )
        peer.fit(X[:, 1:], y)
        return np.append(peer.intercept_, peer.coef_)

    return lambda: pyome.GLM(y, X, pyome.families.Tweedie(1.5)).fit().params, by_glum


def cox(random):
    import pandas as pd
    from lifelines import CoxPHFitter

    X = random.standard_normal((ROWS, COLUMNS))
    beta = random.standard_normal(COLUMNS) / np.sqrt(4 * COLUMNS)
    life, censoring = random.exponential(np.exp(-X @ beta)), random.exponential(2, ROWS)
    # Whole days give ties, with which lifelines is at its fastest.
    days, event = np.ceil(365 * np.minimum(life, censoring)), life < censoring
    table = pd.DataFrame(X).add_prefix("x").assign(days=days, event=event)
    return (
        lambda: pyome.Cox(days, X, event).fit().params,
        lambda: CoxPHFitter().fit(table, "days", "event").params_,
    )


def ordinal(random):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    X, beta = predictors(random)
    X[:, 0] = random.standard_normal(ROWS)  # The cuts stand in for the constant.
    y = np.digitize(X @ beta + random.logistic(size=ROWS), [-1.5, -0.5, 0.5, 1.5])

    def by_statsmodels():
        peer = OrderedModel(y, X, distr="logit")
        # Its default method does not converge here. Its numerical Hessian is left out.
        found = peer.fit(method="bfgs", gtol=1e-7, disp=False, skip_hessian=True).params
        return np.append(found[:COLUMNS], peer.transform_threshold_params(found)[1:-1])

    return lambda: pyome.Ordinal(y, X).fit().params, by_statsmodels


def multinomial(random):
    from sklearn.linear_model import LogisticRegression

    X, _ = predictors(random)
    beta = random.standard_normal((COLUMNS, 5)) / np.sqrt(4 * COLUMNS)
    y = (X @ beta + random.gumbel(size=(ROWS, 5))).argmax(axis=1)

    def by_scikit_learn():
        peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit(X[:, 1:], y)
        found = np.column_stack([peer.intercept_, peer.coef_])
        return (found[1:] - found[0]).ravel()

    return lambda: pyome.Multinomial(y, X).fit().params, by_scikit_learn


CASES = [
    # model, peer, workload, target ratio, repeats
    ("Negative binomial", "statsmodels", negative_binomial, 0.5, 3),
    ("Tweedie", "glum", tweedie, 1.0, 9),
    ("Ordinal, 5 levels", "statsmodels", ordinal, 0.05, 3),
    ("Multinomial, 5 levels", "scikit-learn", multinomial, 1.0, 5),
    ("Cox", "lifelines", cox, 0.5, 3),
]


def measure(model, peer, workload, target, repeats):
    """Prints a row, and tells whether the estimates agree."""
    ours, theirs, ratio, mine, other = in_turns(*workload(np.random.default_rng(0)), repeats)
    gap = abs(np.asarray(mine) - np.asarray(other)).max()
    times = duration(ours), duration(theirs)
    row(model, peer, *times, *verdict(ratio, target), f"{gap:.0e}")
    return gap <= AGREEMENT


def measure_all():
    """Prints the table, and tells whether all estimates agree."""
    cases = [case for case in CASES if chosen(*case[:2])]
    if cases:
        size = f"{ROWS:,} × {COLUMNS}"
        header(size, "Peer", "pyome", "Peer's time", "Ratio", "Target", "Largest gap")
    agreed = [measure(*case) for case in cases]
    return all(agreed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine("numpy", "pyomo", "statsmodels", "glum", "lifelines", "scikit-learn")
    if not measure_all():
        sys.exit(f"Some estimates differ from the peer's by more than {AGREEMENT:g}.")
