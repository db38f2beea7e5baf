"""The baseline: iteratively reweighted least squares, started and stopped as by R's `glm`."""

import numpy as np

from pyome._arrays import Floats

MAX_ITERATIONS = 25
#: The relative change in deviance at which R's `glm` stops.
TOLERANCE = 1e-8
#: Beyond this |η|, R holds the odds and dμ/dη at machine precision.
SATURATED = 30.0
EPSILON = float(np.finfo(float).eps)


def irls(X: Floats, y: Floats) -> tuple[Floats, bool]:
    """The last logistic coefficients, and whether |D − D_before| < 1e-8·(D + 0.1) held there."""
    eta = np.log((y + 0.5) / (1.5 - y))
    mu, slope = _mean_and_slope(eta)
    deviance = _deviance(y, mu)
    for _ in range(MAX_ITERATIONS):
        root = slope / np.sqrt(mu * (1 - mu))
        working = eta + (y - mu) / slope
        beta = np.linalg.lstsq(X * root[:, None], working * root, rcond=EPSILON)[0]
        eta = X @ beta
        mu, slope = _mean_and_slope(eta)
        before, deviance = deviance, _deviance(y, mu)
        if abs(deviance - before) < TOLERANCE * (deviance + 0.1):
            return beta, True
    return beta, False


def _mean_and_slope(eta: Floats) -> tuple[Floats, Floats]:
    odds = np.exp(eta.clip(-SATURATED, SATURATED))
    odds[eta < -SATURATED], odds[eta > SATURATED] = EPSILON, 1 / EPSILON
    return odds / (1 + odds), np.where(abs(eta) > SATURATED, EPSILON, odds / (1 + odds) ** 2)


def _deviance(y: Floats, mu: Floats) -> float:
    return float(-2 * np.log(np.where(y == 1, mu, 1 - mu)).sum())
