"""Why a GME fit has no standard errors: the coverage of the usual large-sample interval.

Its covariance is (XᵀX)⁻¹·mean(λ²)/mean(1/var(v))², with λ and var(v) from each row's w
(as in SAS's PROC ENTROPY, but with n − 3 under Σλ² and Student's t, which both lengthen it).
It allows for the noise, and not for the supports' pull.
Run: python benchmarks/gme_coverage.py [REPLICATES]
"""

import sys

import numpy as np
from scipy import stats

import pyome

TRUTH = np.array([1.0, 2.0, -1.0])
#: Rows, the correlation of the two columns, and the coefficients' support.
DESIGNS = [
    (30, 0.0, None),
    (30, 0.0, (-5, 5)),
    (30, 0.0, (-3, 3)),
    (30, 0.95, (-5, 5)),
    (300, 0.95, (-5, 5)),
]


def covers(rows, correlation, support, random):
    """Whether the 95% intervals of GME and of least squares hold the first slope."""
    columns = random.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], rows)
    X = np.column_stack([np.ones(rows), columns])
    y = X @ TRUTH + random.normal(size=rows)
    fit = pyome.GME(y, X).fit(support=support)
    w = fit.error_probabilities
    v, df = w.columns.to_numpy(), rows - len(TRUTH)
    spread = (fit.multipliers.rows**2).sum() / df / np.mean(1 / (w @ v**2 - (w @ v) ** 2)) ** 2
    least, squares = np.linalg.lstsq(X, y)[:2]
    half = stats.t.ppf(0.975, df) * np.sqrt(np.linalg.inv(X.T @ X)[1, 1])
    misses = abs(np.array([fit.params.iloc[1], least[1]]) - TRUTH[1])
    return misses < half * np.sqrt([spread, squares[0] / df])


def main(replicates=400):
    print("rows  correlation  support    GME  least squares  refused")
    for design in DESIGNS:
        random, found = np.random.default_rng(0), []
        for _ in range(replicates):
            try:
                found.append(covers(*design, random))
            except pyome.SupportError:
                continue
        gme, least = np.mean(found, axis=0)
        rows, correlation, support = design
        print(
            f"{rows:4}  {correlation:11}  {support or 'automatic'!s:9}  {gme:4.0%}  {least:13.0%}"
            f"  {replicates - len(found):7}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
