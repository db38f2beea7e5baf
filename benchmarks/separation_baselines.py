"""Two estimators of a logistic regression that do not use pyome. X has the constant first."""

import numpy as np
from scipy.special import expit


def _maximize(X, objective):
    """Newton steps with halving. `objective` gives a value, its gradient and a definite matrix."""
    beta = np.zeros(X.shape[1])
    value, gradient, matrix = objective(beta)
    for _ in range(5000):
        step = np.linalg.solve(matrix, gradient)
        if gradient @ step < 1e-12:
            return beta
        step /= max(1.0, abs(X @ step).max() / 5)
        while (trial := objective(beta + step))[0] < value - 1e-12:
            step /= 2
        beta, (value, gradient, matrix) = beta + step, trial
    raise RuntimeError("A baseline did not converge.")


def _logistic(X, y, beta):
    eta = X @ beta
    mu = expit(eta)
    return y @ eta - np.logaddexp(0, eta).sum(), mu, mu * expit(-eta)


def firth(X, y):
    """The maximum of ℓ + ½·log det I (Firth 1993), and the plain standard errors there."""

    def objective(beta):
        value, mu, weights = _logistic(X, y, beta)
        information = (X.T * weights) @ X
        leverage = weights * (X * np.linalg.solve(information, X.T).T).sum(axis=1)
        gradient = X.T @ (y - mu + leverage * (0.5 - mu))
        matrix = (X.T * (weights * (1 + leverage))) @ X
        return value + np.linalg.slogdet(information)[1] / 2, gradient, matrix

    beta = _maximize(X, objective)
    return beta, np.sqrt(np.linalg.inv((X.T * _logistic(X, y, beta)[2]) @ X).diagonal())


def cauchy(X, y):
    """The posterior mode under the prior of Gelman, Jakulin, Pittau and Su (2008).

    Columns are centred, and those with more than two values get a standard deviation of ½. Slopes
    are then Cauchy with scale 2.5, and the intercept with scale 10.
    """
    units = np.array([1.0, *(np.ptp(x) if len(set(x)) == 2 else 2 * x.std() for x in X.T[1:])])
    to_user = np.diag(1 / units)
    to_user[0, 1:] = -X.mean(axis=0)[1:] / units[1:]
    Z, scales = X @ to_user, np.append(10.0, np.full(len(units) - 1, 2.5))

    def objective(beta):
        value, mu, weights = _logistic(Z, y, beta)
        precision = 2 / (scales**2 + beta**2)
        value -= np.log1p((beta / scales) ** 2).sum()
        return value, Z.T @ (y - mu) - precision * beta, (Z.T * weights) @ Z + np.diag(precision)

    beta = _maximize(Z, objective)
    covariance = to_user @ np.linalg.inv(objective(beta)[2]) @ to_user.T
    return to_user @ beta, np.sqrt(covariance.diagonal())
