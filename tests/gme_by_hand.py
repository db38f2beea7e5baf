"""GME solved twice with nothing from pyome: the primal in p and w, and the dual in λ."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, rel_entr, softmax


def primal(y, X, z, v, q=1.0, u=1.0, inequalities=None):
    """θ, p, w and the entropy, by SLSQP. `inequalities` is (A, b), for A·θ ≥ b."""

    def parts(x):
        p, w = x[: z.size].reshape(z.shape), x[z.size :].reshape(len(y), len(v))
        return (p * z).sum(axis=1), p, w

    def equalities(x):
        theta, p, w = parts(x)
        return np.r_[p.sum(axis=1) - 1, w.sum(axis=1) - 1, (X @ theta + w @ v - y) / np.ptp(v)]

    weights = np.r_[(q + 0 * z).ravel(), np.tile(u + 0 * v, len(y))]
    rows = [{"type": "eq", "fun": equalities}]
    if inequalities is not None:
        A, b = inequalities
        rows.append({"type": "ineq", "fun": lambda x: A @ parts(x)[0] - b})
    found = minimize(
        lambda x: rel_entr(x, weights).sum(),
        np.r_[np.full(z.size, 1 / z.shape[1]), np.full(len(y) * len(v), 1 / len(v))],
        jac=lambda x: np.log(x / weights) + 1,
        bounds=[(1e-12, 1)] * len(weights),
        constraints=rows,
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return *parts(found.x), -found.fun


def dual(y, X, z, v, q=1.0, u=1.0):
    """θ, p, w and λ, by minimizing Σ log Σ q·exp(z·Xᵀλ) + Σ log Σ u·exp(v·λ) − yᵀλ."""

    def logits(lam):
        return np.log(q) + z * (lam @ X)[:, None], np.log(u) + np.outer(lam, v)

    def height(lam):
        return sum(logsumexp(each, axis=1).sum() for each in logits(lam)) - y @ lam

    lam = np.zeros(len(y))
    for _ in range(500):
        p, w = (softmax(each, axis=1) for each in logits(lam))
        theta, errors = (p * z).sum(axis=1), w @ v
        slope = X @ theta + errors - y
        if abs(slope).max() < 1e-12 * (np.ptp(v) + abs(y).max()):
            return theta, p, w, lam
        in_p = (p * (z - theta[:, None]) ** 2).sum(axis=1)
        in_w = (w * (v - errors[:, None]) ** 2).sum(axis=1)
        step = np.linalg.solve((X * in_p) @ X.T + np.diag(in_w + 1e-11 * np.ptp(v) ** 2), -slope)
        while height(lam + step) > height(lam) + 1e-11 * (1 + abs(height(lam))):
            step /= 2
        lam = lam + step
    raise ArithmeticError("The dual has no minimum.")
