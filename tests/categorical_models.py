"""The ordinal and multinomial models written out plainly, as a check on pyome's."""

import numpy as np
from samples import load, with_ones
from scipy import special, stats

import pyome

KINDS = ["logit", "probit", "cloglog", "multinomial"]
CDFS = {"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf}


def housing(kind, formula="Sat ~ Infl + Type + Cont", data=None, **arguments):
    data = load("housing") if data is None else data
    arguments = {"weights": "Freq"} | arguments
    if kind == "multinomial":
        return pyome.Multinomial.from_formula(formula, data, **arguments)
    return pyome.Ordinal.from_formula(formula, data, kind, **arguments)


def from_arrays(kind, y, X, **arguments):
    if kind == "multinomial":
        return pyome.Multinomial(y, with_ones(*X.T), **arguments)
    return pyome.Ordinal(y, X, kind, **arguments)


def simulated(seed, rows=60, levels=4, columns=2, signal=1.0):
    """Every level occurs."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, columns))
    latent = signal * X @ random.standard_normal(columns) + random.logistic(size=rows)
    return latent.argsort().argsort() * levels // rows, X


def chances(kind, theta, X):
    """Each row's probability of each level."""
    if kind == "multinomial":
        logits = with_ones(*X.T) @ theta.reshape(-1, X.shape[1] + 1).T
        return special.softmax(np.pad(logits, ((0, 0), (1, 0))), axis=1)
    slopes, cuts = np.split(theta, [X.shape[1]])
    return np.diff(CDFS[kind](cuts - (X @ slopes)[:, None]), prepend=0, append=1)


def row_values(kind, theta, y, X):
    return np.log(chances(kind, theta, X)[np.arange(len(y)), y])


def derivative(function, theta, step=1e-5):
    """Central differences, with the parameter as the last index."""
    moves = step * np.eye(len(theta))
    return np.stack([function(theta + m) - function(theta - m) for m in moves], -1) / (2 * step)


def information(kind, theta, X):
    """The expected information by its definition, Σ_i Σ_k ∇π_ik·∇π_ikᵀ/π_ik."""
    slopes = derivative(lambda t: chances(kind, t, X), theta)
    return np.einsum("ika,ikb,ik->ab", slopes, slopes, 1 / chances(kind, theta, X))
