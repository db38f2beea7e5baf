"""Time and memory as the rows grow, and the cost of separated data."""

import statistics
import tracemalloc
import warnings

import numpy as np
from timing import duration, header, in_turns, logistic_data, row, seconds

import pyome


def fit(y, X):
    return pyome.GLM(y, X).fit()


def growth():
    header("Rows × 20", "Time", "Per million rows", "Peak memory, as a share of X")
    for rows in (100_000, 1_000_000, 10_000_000):
        y, X = logistic_data(rows, 20)
        tracemalloc.start()
        fit(y, X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        time = statistics.median(seconds(lambda y=y, X=X: fit(y, X))[0] for _ in range(3))
        row(f"{rows:,}", duration(time), duration(time / rows * 1e6), f"{peak / X.nbytes:.2f}")


def separated():
    header("100,000 × 20", "Time", "Ordinary fit", "Ratio")
    y, X = logistic_data(100_000, 20)
    rare = X.copy()
    rare[:, 1] = X[:, 1] > 1.5
    cases = {
        "Complete separation": (X @ np.arange(20.0) > 0, X),
        "Quasi-complete separation": (np.maximum(y, rare[:, 1]), rare),
    }
    for name, data in cases.items():
        ours, plain, ratio, result, _ = in_turns(lambda d=data: fit(*d), lambda: fit(y, X), 5)
        assert result.method == "penalized"
        row(name, duration(ours), duration(plain), f"{ratio:.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyome.SeparationWarning)
    fit(*logistic_data(100, 2))
    growth()
    separated()
