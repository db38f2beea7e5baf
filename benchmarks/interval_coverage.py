"""How often the 95% limits that pyome prints by default hold the truth, under an ordering.

Each model is fitted to doses with `increasing(dose)`. A row gives the least coverage among the
coefficients, the ratios, the doses' effects, their predictions and their survival curves, and the
greatest rate of p < 0.05 among coefficients that are truly 0. The data sets are scrambled Sobol
points, which vary less than random ones.
Usage: python benchmarks/interval_coverage.py [REPLICATES [part of a scenario's name ...]]
"""

import sys
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import pyome

COLUMNS = ("Coefficients", "Ratios", "Effects", "Predictions", "Survival", "Level")
LEAST_COVERAGE = 0.92
#: The ordinal response's cuts on the scale of the log odds, and the times of the survival curves.
CUTS, TIMES = np.array([0.0, 1.5]), np.array([0.1, 0.5, 1.0])
#: A limit that the constraints put on the truth may miss it by rounding.
ROUNDING = 1e-9


class Doses(NamedTuple):
    #: The log odds of an event at each dose. The other models' truths follow from it.
    logits: np.ndarray
    sizes: np.ndarray


DESIGNS = {
    "steep": Doses(np.linspace(-6, 6, 8), np.full(8, 40)),
    "flat": Doses(np.full(6, -0.5), np.full(6, 20)),
    "flat then rising": Doses(np.array([-1, -1, -1, -1, 0, 1.0]), np.full(6, 20)),
    "sparse": Doses(special.logit([0.01, 0.02, 0.02, 0.06, 0.15]), np.full(5, 30)),
    "unbalanced": Doses(np.array([-1.5, -1, -1, -0.5, -0.5]), np.array([100, 1, 40, 3, 10])),
}


class Scenario(NamedTuple):
    #: The model for a point of the unit cube, whose entries decide each dose's total.
    model: object
    theta: np.ndarray
    means: np.ndarray
    survival: np.ndarray | None = None


def contrasts(eta):
    return np.append(eta[0], eta[1:] - eta[0])


def binomial(doses):
    chances = special.expit(doses.logits)

    def model(point, random):
        events = stats.binom.ppf(point, doses.sizes, chances)
        data = {"dose": range(len(events)), "y": events, "n": doses.sizes}
        return pyome.GLM.from_formula("y ~ C(dose)", data, trials="n")

    return Scenario(model, contrasts(doses.logits), chances)


def rows_of(doses):
    return np.repeat(np.arange(len(doses.sizes)), doses.sizes)


def poisson(doses, link="log"):
    rates, dose = special.expit(doses.logits), rows_of(doses)

    def model(point, random):
        totals = stats.poisson.ppf(point, doses.sizes * rates).astype(int)
        pairs = zip(totals, doses.sizes, strict=True)
        y = np.concatenate([random.multinomial(k, np.full(n, 1 / n)) for k, n in pairs])
        return pyome.GLM.from_formula("y ~ C(dose)", {"dose": dose, "y": y}, "poisson", link)

    return Scenario(model, contrasts(np.log(rates) if link == "log" else rates), rates)


def poisson_identity(doses):
    return poisson(doses, "identity")


def gaussian(doses):
    dose = rows_of(doses)

    def model(point, random):
        noise = random.normal(size=len(dose))
        noise -= (np.bincount(dose, noise) / doses.sizes)[dose]
        means = doses.logits + 2 * stats.norm.ppf(point) / np.sqrt(doses.sizes)
        data = {"dose": dose, "y": means[dose] + 2 * noise}
        return pyome.GLM.from_formula("y ~ C(dose)", data, "gaussian")

    return Scenario(model, contrasts(doses.logits), doses.logits)


def gamma(doses):
    """Exponential times, each dose's total split at random among its rows."""
    means, dose = np.exp(doses.logits / 2), rows_of(doses)

    def model(point, random):
        parts = random.exponential(size=len(dose))
        totals = means * stats.gamma.ppf(point, doses.sizes)
        data = {"dose": dose, "y": parts * (totals / np.bincount(dose, parts))[dose]}
        return pyome.GLM.from_formula("y ~ C(dose)", data, "gamma", "log")

    return Scenario(model, contrasts(np.log(means)), means)


def categorical(doses, kind):
    """Three levels with proportional odds, which a multinomial model on the doses holds too."""
    chances = np.diff(special.expit(np.r_[-np.inf, CUTS, np.inf] - doses.logits[:, None]))
    count = len(chances)

    def model(point, random):
        above = stats.binom.ppf(point, doses.sizes, 1 - chances[:, 0]).astype(int)
        top = np.zeros(count, int)
        # A level that never occurs would make another model.
        while not 0 < top.sum() < above.sum() or above.sum() < 2:
            above = above if above.sum() > 1 else random.binomial(doses.sizes, 1 - chances[:, 0])
            top = random.binomial(above, chances[:, 2] / (1 - chances[:, 0]))
        data = pd.DataFrame({"dose": np.tile(range(count), 3), "y": np.repeat(range(3), count)})
        data["w"] = np.concatenate([doses.sizes - above, above - top, top])
        return kind.from_formula("y ~ C(dose)", data[data.w > 0], weights="w")

    if kind is pyome.Ordinal:
        return Scenario(
            model, np.append(contrasts(doses.logits)[1:], CUTS - doses.logits[0]), chances
        )
    odds = np.log(chances[:, 1:] / chances[:, :1])
    return Scenario(model, np.concatenate([contrasts(each) for each in odds.T]), chances)


def ordinal(doses):
    return categorical(doses, pyome.Ordinal)


def multinomial(doses):
    return categorical(doses, pyome.Multinomial)


def cox(doses):
    """Exponential times, followed up to time 1, by when each dose has its chance of an event."""
    rates, dose = np.logaddexp(0, doses.logits), rows_of(doses)
    chances = special.expit(doses.logits)

    def model(point, random):
        events = stats.binom.ppf(point, doses.sizes, chances)
        events[-1] = max(events[-1], not events.any())
        dead = np.arange(len(dose)) - np.searchsorted(dose, dose) < events[dose]
        time = -np.log1p(-random.random(len(dose)) * chances[dose]) / rates[dose]
        data = {"dose": dose, "time": np.where(dead, time, 1.0), "dead": dead}
        return pyome.Cox.from_formula("time ~ C(dose)", data, "dead")

    return Scenario(model, contrasts(np.log(rates))[1:], rates, np.exp(-np.outer(TIMES, rates)))


MODELS = (gaussian, binomial, poisson, poisson_identity, gamma, ordinal, multinomial, cox)


def holds(table, truth):
    low, high = (np.ravel(table[end]) for end in ("lower", "upper"))
    truth = np.ravel(truth)
    return (low <= truth + ROUNDING * abs(truth)) & (truth - ROUNDING * abs(truth) <= high)


def outcomes(fit, scenario, doses):
    """For each of `COLUMNS`, whether each of its limits held, or each true null was kept."""
    theta, new = scenario.theta, {"dose": range(len(doses.sizes))}
    found = {"Coefficients": holds(fit.conf_int(), theta)}
    try:
        ratios = fit.ratios()
        found["Ratios"] = holds(ratios, np.exp(theta[: len(ratios)]))
    except pyome.ArgumentError:
        pass
    effects = predictions = scenario.means
    if scenario.survival is not None:
        found["Survival"] = holds(fit.survival(new, TIMES, interval=True), scenario.survival)
        effects = effects / np.exp(np.average(np.log(effects), weights=doses.sizes))
        predictions = predictions / predictions[0]
    found["Effects"] = holds(fit.effects("dose"), effects)
    found["Predictions"] = holds(fit.predict(new, interval=True), predictions)
    if (null := abs(theta) < ROUNDING).any():
        found["Level"] = ~(fit.pvalues.to_numpy()[null] < 0.05)
    return found


def measure(make, doses, replicates):
    """The worst figure for each of `COLUMNS` that the model has."""
    scenario, random = make(doses), np.random.default_rng(0)
    shape = "increasing(dose, category=2)" if make is multinomial else "increasing(dose)"
    found = []
    with warnings.catch_warnings(action="ignore"):
        for point in stats.qmc.Sobol(len(doses.sizes), seed=0).random(replicates):
            fit = scenario.model(point, random).fit(constraints=shape)
            found.append(outcomes(fit, scenario, doses))
    worst = {key: np.mean([each[key] for each in found], axis=0).min() for key in found[0]}
    return {key: 1 - value if key == "Level" else value for key, value in worst.items()}


if __name__ == "__main__":
    from timing import header, row

    replicates, failed = int(sys.argv[1]) if sys.argv[1:] else 256, False
    header(f"{replicates} data sets", *COLUMNS)
    for make, design in product(MODELS, DESIGNS):
        name = f"{make.__name__}, {design}"
        if any(part in name for part in sys.argv[2:] or [""]):
            worst = measure(make, DESIGNS[design], replicates)
            row(name, *(f"{worst[key]:.3f}" if key in worst else "" for key in COLUMNS))
            failed |= min(worst["Effects"], worst["Predictions"]) < LEAST_COVERAGE
    if failed:
        sys.exit("A band covers less than 92% at some dose.")
