"""Random profile intervals, checked by SciPy's SLSQP on likelihoods that are written out here.

pyome gets the columns in odd units, and the check gets them plain. For a longer run than that of
the tests: python -m tests.random_profiles FIRST_SEED LAST_SEED [KIND ...]
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

import pyome
from pyome.inference.intervals.profile import Profile

CUT = stats.chi2.ppf(0.95, 1)
#: How far twice the drop at an end may be from CUT. SLSQP is no closer on separated data.
TOLERANCE = 2e-3
MEANS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "identity": lambda eta: eta,
}
OPEN = [("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log")]
MODELS = {
    "plain": OPEN,
    "separated": OPEN,
    "firth": [OPEN[0], OPEN[0], OPEN[3]],
    "edge": [("binomial", "log"), ("binomial", "identity"), ("poisson", "identity")],
}


@dataclass
class Case:
    """The constraints are rows·θ ≥ floors."""

    kind: str
    family: str
    link: str
    y: np.ndarray
    X: np.ndarray
    rows: np.ndarray
    floors: np.ndarray
    units: np.ndarray

    def fit(self):
        texts = [
            " + ".join(f"{a:.17g}*x{j}" for j, a in enumerate(row * self.units) if a) + f" >= {b}"
            for row, b in zip(self.rows, self.floors, strict=True)
        ]
        model = pyome.GLM(self.y, self.X * self.units, self.family, self.link)
        method = "firth" if self.kind == "firth" else "auto"
        return model.fit(method=method, constraints=[t.replace("+ -", "- ") for t in texts])

    def loglike(self, theta):
        eta, y = self.X @ theta, self.y
        mean = MEANS[self.link](np.minimum(eta, 50))
        if self.link in ("logit", "probit"):
            log_cdf = special.log_expit if self.link == "logit" else special.log_ndtr
            value = log_cdf((2 * y - 1) * eta).sum()
        elif self.link == "cloglog":
            events = np.where(eta < -30, eta, np.log(mean + 1e-300))
            value = np.where(y, events, -np.exp(np.minimum(eta, 50))).sum()
        elif self.family == "binomial":
            value = np.log(np.maximum(np.where(y, mean, 1 - mean), 1e-300)).sum()
        else:
            value = y @ np.log(np.maximum(mean, 1e-300)) - mean.sum()
        if self.kind == "firth":
            weights = mean if self.family == "poisson" else mean * special.expit(-eta)
            value += np.linalg.slogdet(self.X.T * weights @ self.X + 1e-200)[1] / 2
        return max(value, -1e30)

    def domain_constraints(self):
        """The constraints, and those that keep each mean in its range."""
        rows, floors, ones = [self.rows], [self.floors], np.ones(len(self.y))
        if self.link == "identity":
            rows, floors = [*rows, self.X], [*floors, 0 * ones]
        if self.family == "binomial" and self.link in ("log", "identity"):
            rows, floors = [*rows, -self.X], [*floors, -ones * (self.link == "identity")]
        return np.vstack(rows), np.concatenate(floors)

    def highest(self, starts, j=None, level=0.0):
        rows, floors = self.domain_constraints()
        if j is not None:
            unit = np.eye(self.X.shape[1])[j]
            rows, floors = np.vstack([rows, unit, -unit]), np.append(floors, [level, -level])
        domain_constraints = [optimize.LinearConstraint(rows, floors - 1e-11)] if len(rows) else []
        settings = {"method": "SLSQP", "constraints": domain_constraints, "tol": 1e-11}
        best = -np.inf
        for start in starts:
            start = start if j is None else np.where(unit, level, start)
            found = optimize.minimize(lambda theta: -self.loglike(theta), start, **settings)
            if (rows @ found.x > floors - 1e-8).all():
                best = max(best, -found.fun)
        return best

    def limit(self, j, side):
        rows, floors = self.domain_constraints()
        goal = -side * np.eye(self.X.shape[1])[j]
        found = optimize.linprog(goal, -rows, -floors, bounds=(None, None))
        return found.x[j] if found.success else side * np.inf


def draw(kind, seed):
    random = np.random.default_rng(seed)
    family, link = MODELS[kind][seed % len(MODELS[kind])]
    size = random.integers(3, 6)
    count = random.integers(4, 9) * size
    X = np.column_stack([np.ones(count), random.normal(size=(count, size - 1))])
    X[:, 1] = np.arange(count) < count / 3
    eta = X @ random.normal(size=size) * (2 if kind == "firth" and family == "binomial" else 0.5)
    if kind == "edge":
        eta = np.clip(0.5 + eta / 2, 0.01, 0.99)
        eta = np.log(eta) if link == "log" else eta
    mean = MEANS[link](eta)
    y = 1.0 * (random.poisson(mean) if family == "poisson" else random.random(count) < mean)
    if kind == "separated" and family == "binomial" and random.random() < 0.5:
        y = 1.0 * (eta > np.median(eta))
    elif kind in ("separated", "firth"):
        y[X[:, 1] == 1] = 0
    rows = random.integers(-1, 2, size=(random.integers(kind != "firth", 4), size)).astype(float)
    rows[:, 0] = 0
    rows = rows[rows.any(axis=1)]
    floors = -random.choice([0, 0, 0.01, 0.5, 3], len(rows))
    return Case(kind, family, link, y, X, rows, floors, 10.0 ** random.integers(-6, 7, size))


def faults(case):
    """What is wrong with each end of the case's intervals, in words.

    The ends at the usual critical value are checked. Calibration may only move them outwards.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = case.fit()
        calibrated = fit.conf_int(method="profile").to_numpy() * case.units[:, None]
        ends = Profile(fit._estimate, fit._refits, 1.0).limits(np.sqrt(CUT), calibrate=False)
        ends *= case.units[:, None]
        found = list(_faults(case, fit.params.to_numpy() * case.units, ends))
        shorter = ((calibrated - ends) * [-1, 1] < -1e-6).any(axis=1)
        return found + [f"x{j} is shorter once calibrated" for j in np.flatnonzero(shorter)]


def _faults(case, theta, ends):
    level = np.eye(len(theta))[0] * {"identity": 0.5, "log": -1}.get(case.link, 0)
    starts = [theta, level]
    top = case.highest(starts)
    if case.kind == "firth":
        top = case.loglike(theta)
        starts += list(theta * np.random.default_rng(0).uniform(0, 3, (3, len(theta))))
    for (j, column), end in np.ndenumerate(ends):
        side = 2 * column - 1
        limit = case.limit(j, side)
        at = end if np.isfinite(end) else np.clip(theta[j], *ends[j]) + side * 8
        drop = 2 * (top - case.highest(starts, j, at))
        if drop > CUT + TOLERANCE:
            # Any start may show that an end is inside, so SLSQP gets many more tries.
            more = np.random.default_rng(1).normal(theta, 2, (40, len(theta)))
            more *= np.linspace(0.1, 3, len(more))[:, None]
            drop = min(drop, 2 * (top - case.highest(more, j, at)))
        stopped = np.isclose(end, limit, rtol=1e-7, atol=1e-9)
        if not (drop < CUT + TOLERANCE if stopped else abs(drop - CUT) < TOLERANCE):
            yield f"x{j} ends at {end:.6g} with a drop of {drop:.6g}, and may go to {limit:.6g}"


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        for kind in sys.argv[3:] or MODELS:
            try:
                found = faults(draw(kind, seed))
            except pyome.PyomeError as error:
                found = [repr(error)]
            print(kind, seed, *found or ["right"], flush=True)
