"""How often 95% intervals under inequalities hold the truth, for the worst covered coefficient.

Beside `conf_int(method="constrained")` stand the Wald interval, and the constrained estimate ± the
free fit's margin. The data sets are scrambled Sobol points, which vary less than random ones.
Usage: python benchmarks/interval_coverage.py [REPLICATES [part of a scenario's name ...]]
"""

import sys
import warnings
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats
from timing import header, row

import pyome
from pyome.inference.wald_intervals import wald_ends

#: A Gaussian group has this many rows, and a binomial one this many trials.
ROWS, TRIALS = 8, 40
#: The true step in each constraint, in standard errors of one group's mean.
STEPS = {"on": 0.0, "near": 0.5, "far": 3.0}
LEAST_COVERAGE = 0.93


class Cone(NamedTuple):
    #: A row for each group.
    X: np.ndarray
    constraints: list[str]
    #: The slopes, in steps.
    shape: list[float]


def groups(count):
    return np.column_stack([np.ones(count), np.eye(count)[:, 1:]])


def rising(*names):
    return [f"{low} <= {high}" for low, high in pairwise(names)]


def correlated(count):
    """Positive columns that share a factor, so that every constraint pushes the intercept down."""
    random = np.random.default_rng(0)
    columns = 0.5 + 0.3 * (random.normal(size=(20, count)) + random.normal(size=(20, 1)))
    return np.column_stack([np.ones(20), columns])


def positive(count):
    return [f"x{j} >= 0" for j in range(1, count + 1)]


CONES = {
    "simple order of 5": Cone(groups(5), rising(0, "x1", "x2", "x3", "x4"), [1, 2, 3, 4]),
    "tree of 10 arms": Cone(groups(11), positive(10), [1] * 10),
    "umbrella of 5": Cone(
        groups(5), rising(0, "x1", "x2") + rising("x4", "x3", "x2"), [1, 2, 1, 0]
    ),
    "4 signs": Cone(correlated(4), positive(4), [1] * 4),
}


def gaussian(cone, slopes, replicates):
    """Each data set is made from its sufficient statistics: the fitted values and one χ²."""
    X, theta = np.repeat(cone.X, ROWS, axis=0), np.append(0, slopes / np.sqrt(ROWS))
    inside, outside = linalg.orth(X), linalg.null_space(X.T)
    points = stats.qmc.Sobol(len(theta) + 1, seed=0).random(replicates)
    spread = np.sqrt(stats.chi2.ppf(points[:, :1], outside.shape[1]))
    ys = X @ theta + stats.norm.ppf(points[:, 1:]) @ inside.T + spread * outside[:, 0]
    return pyome.GLM(ys[0], X, "gaussian"), theta, ys


def binomial(cone, slopes, replicates):
    """The groups' log odds are centred on −0.5."""
    theta = np.append(0, slopes * 2 / np.sqrt(TRIALS))
    theta[0] = -0.5 - (cone.X @ theta).mean()
    points = stats.qmc.Sobol(len(cone.X), seed=0).random(replicates)
    ys = stats.binom.ppf(points, TRIALS, special.expit(cone.X @ theta))
    return pyome.GLM(ys[0], cone.X, trials=TRIALS), theta, ys


def measure(cone, step, family, replicates):
    """The least coverage of each kind, and the mean and greatest length over the free fit's."""
    model, theta, ys = family(cone, step * np.array(cone.shape, float), replicates)
    # The free fit that the interval is made from is that of the model with no constraints.
    compiled, covered, lengths = model.compile(constraints=cone.constraints, points=3), [], []
    for y in ys:
        fit = pyome.solve(compiled, response=y)
        ours = fit.conf_int(method="constrained").to_numpy()
        free = wald_ends(fit._free, 0.05)
        centred = fit.params.to_numpy()[:, None] + free - free.mean(axis=1, keepdims=True)
        kinds = np.array([fit.conf_int().to_numpy(), centred, ours])
        covered.append((kinds[..., 0] <= theta + 1e-9) & (theta - 1e-9 <= kinds[..., 1]))
        lengths.append(np.ptp(ours, axis=1) / np.ptp(free, axis=1))
    return *np.mean(covered, axis=0).min(axis=1), np.mean(lengths), np.max(lengths)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyome.SeparationWarning)
    replicates, failed = int(sys.argv[1]) if sys.argv[1:] else 512, False
    header(f"{replicates} data sets", "Wald", "Centred", "Constrained", "Length", "Longest")
    for family, cone, place in product((gaussian, binomial), CONES, STEPS):
        name = f"{family.__name__}, {cone}, {place}"
        if any(part in name for part in sys.argv[2:] or [""]):
            found = measure(CONES[cone], STEPS[place], family, replicates)
            row(name, *(f"{value:.3f}" for value in found))
            failed |= found[2] < LEAST_COVERAGE or found[4] > 1 + 1e-9
    if failed:
        sys.exit("A constrained interval covers less than 93%, or is longer than the free one.")
