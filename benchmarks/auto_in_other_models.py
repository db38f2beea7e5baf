"""penalty="auto" beyond the logit: the slopes' MSE over the default fit's, and their coverage.

python benchmarks/auto_in_other_models.py [REPLICATES]

There are 40 rows and five standard Normal columns. Replicates take turns with slopes of standard
deviation 0.2, 0.5 and 1, and the ratio is the geometric mean over those three.
"""

import sys
import warnings

import numpy as np
from scipy.special import expit, ndtr

import pyome

ROWS, COLUMNS, SPREADS = 40, 5, (0.2, 0.5, 1.0)


def glm(family, link, draw):
    def build(X, slopes, random):
        y, columns = draw(X @ slopes[0], random), np.column_stack([np.ones(len(X)), X])
        model = pyome.GLM(y, columns, family=family, link=link, check_rank=X.shape[1] < len(X))
        return model, slice(1, X.shape[1] + 1), slopes[0]

    return build


def ordinal(X, slopes, random):
    y = np.digitize(X @ slopes[0] + random.logistic(size=len(X)), [-1, 0, 1])
    return pyome.Ordinal(y, X), slice(COLUMNS), slopes[0]


def multinomial(X, slopes, random):
    y = (np.column_stack([0 * X[:, 0], X @ slopes.T]) + random.gumbel(size=(len(X), 3))).argmax(1)
    chosen = np.arange(2 * COLUMNS + 2) % (COLUMNS + 1) > 0
    return pyome.Multinomial(y, np.column_stack([np.ones(len(X)), X])), chosen, slopes.ravel()


def cox(X, slopes, random):
    death, end = random.exponential(np.exp(-X @ slopes[0])), random.exponential(2, len(X))
    return pyome.Cox(np.minimum(death, end), X, event=death < end), slice(None), slopes[0]


def overdispersed(eta, random):
    return random.poisson(np.exp(eta) * random.gamma(2, 0.5, len(eta)))


LOGIT = glm("binomial", "logit", lambda eta, random: random.binomial(1, expit(eta)))
GAUSSIAN = glm("gaussian", "identity", lambda eta, random: random.normal(eta))
MODELS = {
    "probit": glm("binomial", "probit", lambda eta, random: random.binomial(1, ndtr(eta))),
    "Poisson": glm("poisson", "log", lambda eta, random: random.poisson(np.exp(eta))),
    "negative binomial": glm("negative_binomial", "log", overdispersed),
    "Gaussian": GAUSSIAN,
    "gamma": glm("gamma", "log", lambda eta, random: random.gamma(2, np.exp(eta) / 2)),
    "ordinal": ordinal,
    "multinomial": multinomial,
    "Cox": cox,
}


def measure(build, replicates, columns=COLUMNS):
    random, squares, covered = np.random.default_rng(2), np.zeros((2, len(SPREADS))), []
    for replicate in range(replicates):
        k = replicate % len(SPREADS)
        slopes = SPREADS[k] * random.normal(size=(2, columns)) * np.sqrt(COLUMNS / columns)
        model, chosen, truth = build(random.normal(size=(ROWS, columns)), slopes, random)
        fit = model.fit(method="penalized", penalty="auto")
        low, high = fit.conf_int().to_numpy()[chosen].T
        covered.append(((low <= truth) & (truth <= high)).mean())
        # With more columns than rows there is no default fit, and 0 stands in for it.
        plain = model.fit().params.to_numpy()[chosen] if columns < ROWS else 0.0
        squares[:, k] += [
            np.square(b - truth).sum() for b in (fit.params.to_numpy()[chosen], plain)
        ]
    return np.exp(np.log(squares[0] / squares[1]).mean()), np.mean(covered)


def main(replicates=150):
    warnings.simplefilter("ignore", pyome.SeparationWarning)
    cases = [(name, build, COLUMNS) for name, build in MODELS.items()]
    cases += [("logit, 60 columns", LOGIT, 60), ("Gaussian, 60 columns", GAUSSIAN, 60)]
    for name, build, columns in cases:
        ratio, coverage = measure(build, replicates, columns)
        print(f"{name:22} MSE ratio {ratio:.2f}   coverage {coverage:.3f}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
