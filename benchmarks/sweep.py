"""Seeded constrained fits of every family and link, each checked against the KKT conditions.

    python benchmarks/sweep.py [FITS] [FIRST_SEED]

The problems and the check use NumPy and SciPy alone. A problem whose maximum is at infinity is
drawn again, so every fit must succeed. Each is also refitted by Newton's method, which must either
agree with the solver or fail its own check. The exit status is 1 if any fit fails.
"""

import sys
import time
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.interpolate import BSpline
from scipy.optimize import linprog, nnls

import pyome
from pyome.fitting.refits import newton_maximum

#: Each link's inverse μ(η), and its slope.
LINKS = {
    "identity": (lambda e: e, np.ones_like),
    "log": (np.exp, np.exp),
    "sqrt": (np.square, lambda e: 2 * e),
    "inverse": (lambda e: 1 / e, lambda e: -1 / e**2),
    "inverse_squared": (lambda e: e**-0.5, lambda e: -0.5 * e**-1.5),
}
#: For a link that is a distribution function: log μ, log(1 − μ) and log μ′, which keep the tails.
TAILS = {
    "logit": (stats.logistic.logcdf, stats.logistic.logsf, stats.logistic.logpdf),
    "probit": (stats.norm.logcdf, stats.norm.logsf, stats.norm.logpdf),
    "cloglog": (
        lambda e: np.where(e < -40, e, np.log(-np.expm1(-np.exp(e)))),
        lambda e: -np.exp(np.minimum(e, 600)),
        lambda e: e - np.exp(np.minimum(e, 600)),
    ),
}
POWERS = {"gaussian": 0, "poisson": 1, "gamma": 2, "inverse_gaussian": 3}
#: Counts come twice, since they alone have empty and full cells.
MODELS = [
    *[("binomial", link) for link in (*TAILS, "log", "identity")] * 2,
    *[("poisson", link) for link in ("log", "identity", "sqrt")] * 2,
    *[("gaussian", link) for link in ("identity", "log", "inverse", "sqrt")],
    *[("gamma", link) for link in ("inverse", "log", "identity", "sqrt")],
    *[("inverse_gaussian", link) for link in LINKS],
]
#: The limits: in standard errors for the score, and as a slack for constraints and ranges.
STATIONARY, FEASIBLE = 1e-5, 1e-8
#: How far a refit may be from the solver's estimate, in standard errors.
REFIT_GAP = 1e-7


class Case(NamedTuple):
    """The constraints are A·θ + b ≥ 0."""

    family: str
    link: str
    kind: str
    X: np.ndarray
    y: np.ndarray
    trials: np.ndarray
    A: np.ndarray
    b: np.ndarray


def _ordering(columns: int, ordered: int, random: np.random.Generator) -> np.ndarray:
    """The first `ordered` effects, of which the first is the reference, rise, fall or bend."""
    effects = np.eye(columns)[:ordered] * (np.arange(ordered) > 0)[:, None]
    rows = np.diff(effects, n=2 if random.random() < 0.2 else 1, axis=0)
    return rows if random.random() < 0.8 else -rows


def _factors(random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """X, a trend between 0 and 1, and A and b."""
    levels, sites = random.integers(3, 9), random.choice([1, 1, 2, 3])
    repeats = random.integers(2, 6)
    level, site = np.divmod(np.arange(levels * sites).repeat(repeats), sites)
    X = np.column_stack([np.ones(len(level)), np.eye(levels)[level, 1:], np.eye(sites)[site, 1:]])
    if random.random() < 0.3:
        X = np.column_stack([X, random.normal(size=len(X))])
    trend = (np.linspace(0, 1, levels) + random.normal(0, 0.3, levels))[level]
    A = _ordering(X.shape[1], levels, random)
    return X, (trend + random.normal(0, 0.1, sites)[site]).clip(0, 1), A, np.zeros(len(A))


def _spline(random: np.random.Generator) -> tuple[np.ndarray, ...]:
    x, size = random.uniform(0, 1, random.choice([60, 100, 200])).round(2), random.integers(5, 10)
    knots = np.r_[[x.min()] * 3, np.quantile(x, np.linspace(0, 1, size - 2)), [x.max()] * 3]
    X = BSpline.design_matrix(x, knots, 3).toarray()
    X[:, 0] = 1
    trend = special.expit(random.uniform(3, 12) * (x - random.uniform(0.2, 0.9)))
    A = _ordering(size, size, random)
    return X, trend, A, np.zeros(len(A))


def _steep(random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Strong predictors with their own units, under bounds and dominance constraints."""
    count, size = random.choice([20, 40, 100]), random.integers(2, 6)
    Z, units = random.uniform(-1, 1, (count, size)), 10.0 ** random.integers(-2, 3, size)
    trend = special.expit(Z @ random.normal(0, random.choice([2, 6, 15]), size))
    axes = np.eye(size + 1)[1:] * units[:, None]
    A = np.vstack([axes[:-1] - axes[1:], axes[-1], -axes[0]])
    b = np.append(np.zeros(size), random.uniform(0.5, 10))
    kept = random.random(len(A)) < 0.6
    kept[random.integers(len(A))] = True
    return np.column_stack([np.ones(count), Z * units]), trend, A[kept], b[kept]


KINDS = {"factors": _factors, "spline": _spline, "steep": _steep}


def draw(seed: int) -> Case:
    random, (family, link) = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    kind = list(KINDS)[seed // len(MODELS) % len(KINDS)]
    while True:
        X, trend, A, b = KINDS[kind](random)
        trials = np.ones(len(X))
        if family == "binomial":
            trials *= random.choice([1, 1, 5, 20])
            y = random.binomial(trials.astype(int), trend * random.choice([1, 1, 0.5])) / trials
        elif family == "poisson":
            y = 1.0 * random.poisson(trend * random.choice([1, 5, 50]))
        else:
            y = (1 + trend) * random.gamma(30, 1 / 30, len(X)) * 10.0 ** random.integers(-1, 2)
        case = Case(family, link, kind, X, y, trials, A, b)
        if np.linalg.matrix_rank(X) == X.shape[1] and np.ptp(y) and not _runs_off(case):
            return case


def _runs_off(case: Case) -> bool:
    """Whether the constraints allow a direction in which ℓ rises for ever."""
    if case.family not in ("binomial", "poisson") or case.link in ("identity", "sqrt"):
        return False
    signs = 1.0 * (case.y == 1) * (case.link in TAILS) - (case.y == 0)
    scale = abs(case.X).max(axis=0)
    X, A = case.X / scale, case.A / scale
    cone = np.vstack([X * signs[:, None], A / abs(A).max(axis=1, keepdims=True)])
    level = X[signs == 0]
    found = linprog(-signs @ X, -cone, 0 * cone[:, 0], level, 0 * level[:, 0], bounds=(-1, 1))
    return bool(-found.fun > 1e-9)


def fit(case: Case) -> pyome.Fit:
    trials = case.trials if case.family == "binomial" else None
    response = np.rint(case.y * case.trials) if case.family == "binomial" else case.y
    model = pyome.GLM(response, case.X, case.family, case.link, trials=trials)
    constraints = [
        " + ".join(f"{a!r}*{name}" for a, name in zip(row, model.names, strict=True) if a)
        + f" >= {-constant!r}"
        for row, constant in zip(case.A.tolist(), case.b.tolist(), strict=True)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyome.ConstraintWarning)
        return model.fit(constraints=constraints, method="exact")


def multipliers(found: pyome.Fit) -> np.ndarray:
    return found.multipliers.constraints.to_numpy()


def _row_terms(case: Case, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's dℓ/dη in nats, and a weight by which to measure standard errors."""
    y = case.y
    if case.link in TAILS:
        log_mean, log_rest, log_slope = (f(eta) for f in TAILS[case.link])
        up, down = np.exp(log_slope - log_mean), np.exp(log_slope - log_rest)
        return case.trials * (y * up - (1 - y) * down), case.trials * up * down
    mean, slope = (f(eta) for f in LINKS[case.link])
    hits = np.where(y > 0, y / mean, 0)
    if case.family == "binomial":
        score = case.trials * slope * (hits - np.where(y < 1, (1 - y) / (1 - mean), 0))
        return score, case.trials * slope**2 / (mean * (1 - mean)).clip(min=1e-3)
    if case.family == "poisson":
        return slope * (hits - 1), 4 + 0 * y if case.link == "sqrt" else slope**2 / mean.clip(1e-3)
    variance = mean ** POWERS[case.family]
    variance = variance * np.mean((y - mean) ** 2 / variance)
    return (y - mean) * slope / variance, slope**2 / variance


def _range(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The link's range as G·θ + h ≥ 0."""
    X, parts = case.X, []
    if case.family in ("binomial", "poisson") and case.link in ("identity", "sqrt"):
        parts.append(np.column_stack([X, np.zeros(len(X))]))
    if case.family == "binomial" and case.link not in TAILS:
        parts.append(np.column_stack([-X, np.full(len(X), 1.0 * (case.link == "identity"))]))
    table = np.vstack([np.zeros((0, X.shape[1] + 1)), *parts])
    return table[:, :-1], table[:, -1]


def kkt_fault(case: Case, theta: np.ndarray, nu: np.ndarray) -> str:
    """What fails in U + Aᵀν + Gᵀκ = 0, for the given ν ≥ 0 and the best κ ≥ 0. Or ""."""
    G, h = _range(case)
    slack, room = case.A @ theta + case.b, G @ theta + h
    if min(slack.min(), room.min(initial=0)) < -FEASIBLE:
        return "infeasible"
    if nu.min() < 0 or (nu[slack > FEASIBLE] != 0).any():
        return "a multiplier is negative, or belongs to a constraint with slack"
    with np.errstate(all="ignore"):
        scores, weights = _row_terms(case, case.X @ theta)
    # Where fitted values saturate, a standard error is so long that it would magnify rounding.
    root = np.linalg.qr(case.X * np.sqrt(weights + 1e-10 * weights.max())[:, None], mode="r")
    residual, pulls = scores @ case.X + nu @ case.A, G[room < FEASIBLE]
    if case.family not in ("binomial", "poisson"):
        # ν is in units of a dispersion, of which there are several estimates. Any multiple will do.
        residual, pulls = scores @ case.X, (nu @ case.A)[None]
    residual, pulls = np.linalg.solve(root.T, residual), np.linalg.solve(root.T, pulls.T)
    size = nnls(pulls, -residual, maxiter=10_000)[1] if pulls.size else np.linalg.norm(residual)
    return "" if size < STATIONARY else f"the score is {size:.1e} standard errors from balance"


def refit_gap(found: pyome.Fit) -> float | None:
    """The largest difference in standard errors. None if the refit would be handed over."""
    estimate = found._estimate
    refit = newton_maximum(estimate.equations, estimate.stated_constraints)
    gaps = abs(refit.theta - estimate.theta) / estimate.free_errors
    return float(gaps.max()) if refit.certified else None


def main(count: int = 2000, first: int = 0) -> int:
    tally, start, widest = Counter[str](), time.process_time(), 0.0
    for seed in range(first, first + count):
        case = draw(seed)
        try:
            found = fit(case)
        except pyome.PyomeError as error:
            fault = f"{type(error).__name__}: {error}"
        else:
            fault = kkt_fault(case, found.params.to_numpy(), multipliers(found))
            if (gap := refit_gap(found)) is None:
                tally["with a refit that is handed over"] += 1
            elif gap > REFIT_GAP:
                fault = fault or f"the refit is {gap:.1e} standard errors away"
            widest = max(widest, gap or 0.0)
            tally["with a binding constraint"] += bool(found.constraints["binds"].any())
            tally["on an edge"] += len(found.edges) > 0
        tally["failed"] += bool(fault)
        if fault:
            print(f"seed {seed} ({case.family}, {case.link}, {case.kind}): {fault}", flush=True)
    counts = ", ".join(f"{number} {what}" for what, number in tally.items())
    print(f"{count} fits in {time.process_time() - start:.0f} s: {counts}")
    print(f"Refits are within {widest:.1e} standard errors of the solver's estimates.")
    return int(tally["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
