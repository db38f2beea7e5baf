"""An insurance tariff: Poisson counts by formula, with a number and five factors.

`peers.py` runs the comparison with glum. Run this file for growth with the rows and the columns:
python benchmarks/tariff.py
"""

import tracemalloc
from itertools import pairwise

import numpy as np
import pandas as pd
from glum import GeneralizedLinearRegressor
from sklearn.isotonic import isotonic_regression
from timing import duration, header, in_turns, row, seconds, verdict

import pyome

ROWS = 500_000
FACTORS = ("bonus", "age", "region", "vehicle", "fuel")
FORMULA = "claims ~ density + " + " + ".join(FACTORS)
LEVELS_400, LEVELS_60 = (25, 40, 100, 230, 5), (10, 12, 15, 20, 3)
LEVELS_3000 = (25, 40, 500, 2434, 5)
ORDERED = ("bonus", "age")


def tariff(rows, levels, seed=0):
    """The effects of the first two factors rise slowly, so that noise reverses many steps."""
    random = np.random.default_rng(seed)
    table = {"density": random.standard_normal(rows)}
    eta = -1.5 + 0.2 * table["density"]
    for name, count in zip(FACTORS, levels, strict=True):
        codes = random.integers(count, size=rows)
        rising = name in ORDERED
        eta += (np.linspace(0, 0.4, count) if rising else random.normal(0, 0.15, count))[codes]
        labels = [f"L{k:04}" for k in range(count)]
        table[name] = pd.Categorical.from_codes(codes, labels, ordered=rising)
    return pd.DataFrame(table).assign(claims=random.poisson(np.exp(eta)))


def by_pyome(data, ordered=()):
    model = pyome.GLM.from_formula(FORMULA, data, family="poisson")
    return model.fit(constraints=[f"increasing({name})" for name in ordered] or None).params


def by_glum(data, ordered=()):
    names = ["density"]
    names += [f"{name}[T.{level}]" for name in FACTORS for level in data[name].cat.categories[1:]]
    settings = {"gradient_tol": 1e-8}
    if ordered:
        falls = []
        for name in ordered:
            own = [np.equal(names, f"{name}[T.{level}]") for level in data[name].cat.categories]
            falls += [1.0 * lower - higher for lower, higher in pairwise(own)]
        # It stops after its default of 100 steps, far from the maximum. With 600 it ran into nan.
        settings = {"gradient_tol": 1e-10}
        settings |= {"A_ineq": np.array(falls), "b_ineq": np.zeros(len(falls))}
    peer = GeneralizedLinearRegressor(
        family="poisson", alpha=0, formula=FORMULA, drop_first=True, **settings
    )
    peer.fit(data)
    return pd.Series([peer.intercept_, *peer.coef_], ["Intercept", *names])


def gap_with_merged_levels(data, ordered, estimates):
    """An ordered fit is the free fit with its tied levels merged, which glum finds exactly."""
    merged = {}
    for name in ordered:
        effects = np.append(0, estimates[estimates.index.str.startswith(name)])
        groups = np.append(0, np.cumsum(np.diff(effects) > 1e-9))
        merged[name] = pd.Categorical(groups[data[name].cat.codes])
    others = [name for name in estimates.index if not name.startswith(ordered)]
    return abs(by_glum(data.assign(**merged))[others] - estimates[others]).max()


def peak_memory(work):
    """The most megabytes that Python and NumPy hold at once, beyond the data."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


CASES = [
    # name, levels, ordered factors, target ratio, repeats
    ("glum, tariff", LEVELS_400, (), 1.5, 5),
    ("glum, tariff with two factors ordered", LEVELS_400, ORDERED, 0.15, 3),
    ("glum, small tariff", LEVELS_60, (), 0.8, 5),
]


def measure(name, levels, ordered, target, repeats):
    """Prints the case's rows, and returns the largest gap from glum's converged estimates."""
    data, size = tariff(ROWS, levels), f"Poisson, {ROWS:,} rows, {sum(levels)} levels"
    calls = lambda: by_pyome(data, ordered), lambda: by_glum(data, ordered)
    ours, theirs, ratio, mine, other = in_turns(*calls, repeats)
    gap = abs(mine - other).max(skipna=False)
    row(size, name, duration(ours), duration(theirs), *verdict(ratio, target), f"{gap:.0e}")
    if levels == LEVELS_400 and not ordered:
        ours, theirs = map(peak_memory, calls)
        memory = f"{ours:.0f} MB", f"{theirs:.0f} MB"
        row(size, f"{name}, peak memory", *memory, *verdict(ours / theirs, 2), "")
    return gap_with_merged_levels(data, ordered, mine) if ordered else gap


def many_ordered_levels(rows=100_000, levels=1_000):
    """pyome with the ordering and glum without it, and how far pyome is from the true solution."""
    random = np.random.default_rng(0)
    codes, labels = random.integers(levels, size=rows), [f"L{k:04}" for k in range(levels)]
    data = pd.DataFrame({"band": pd.Categorical.from_codes(codes, labels, ordered=True)})
    data["claims"] = random.poisson(np.exp(np.linspace(0, 1, levels)[codes]))

    def ordered():
        model = pyome.GLM.from_formula("claims ~ band", data, family="poisson")
        return model.fit(constraints="increasing(band)").params.to_numpy()

    def by_glum_without_order():
        settings = {"formula": "claims ~ band", "drop_first": True, "gradient_tol": 1e-8}
        return GeneralizedLinearRegressor(family="poisson", alpha=0, **settings).fit(data)

    def gap(estimates, _):
        # With one factor, the maximum is the isotonic regression of the levels' means.
        counts = np.bincount(codes)
        means = np.bincount(codes, data["claims"]) / counts
        logs = np.log(isotonic_regression(means, sample_weight=counts))
        return abs(estimates - np.append(logs[0], logs[1:] - logs[0])).max()

    return ordered, by_glum_without_order, gap


def growth(rows, levels):
    data = tariff(rows, levels)
    time, estimates = seconds(lambda: by_pyome(data))
    memory = peak_memory(lambda: by_pyome(data))
    row(f"{rows:,}", f"{len(estimates):,}", duration(time), f"{memory:,.0f} MB")


if __name__ == "__main__":
    by_pyome(tariff(ROWS // 10, LEVELS_60))
    header("Rows", "Parameters", "Time", "Peak memory")
    growth(ROWS, LEVELS_400)
    growth(10 * ROWS, LEVELS_400)
    growth(ROWS, LEVELS_3000)
