"""The slopes' MSE, bias and coverage in small logistic regressions, for docs/separation.md.

python benchmarks/separation.py [--designs other] [--replicates 100] [--csv FILE]

The exit status is 1 if penalty="auto" misses a limit below, or any fit fails.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import pandas as pd
from separation_baselines import cauchy, firth
from separation_designs import KINDS, designs

import pyome

AUTO, FIXED, FIRTH, CAUCHY = 'penalty="auto"', "penalty=1", "Firth", "Cauchy(2.5)"
OURS = {
    AUTO: {"method": "penalized", "penalty": "auto"},
    FIXED: {"method": "penalized"},
    "median": {"method": "median"},
    "default": {},
}
BASELINES = {FIRTH: firth, CAUCHY: cauchy}
MOST_OF_FIRTH, MOST_OF_CAUCHY, LEAST_COVERAGE, MOST_COST = 0.7, 0.9, 0.93, 5.0
Z = 1.959964


def estimate(name, X, y):
    """The slopes, and the ends of their 95% Wald intervals."""
    if name in BASELINES:
        beta, errors = BASELINES[name](X, y)
        return beta[1:], (beta - Z * errors)[1:], (beta + Z * errors)[1:]
    fit = pyome.GLM(y, X).fit(**OURS[name])
    return fit.params.to_numpy()[1:], *fit.conf_int().to_numpy()[1:].T


def measure(name, samples):
    found, started = [], time.process_time()
    for X, y, truth in samples:
        try:
            found.append((truth, *estimate(name, X, y)))
        except pyome.PyomeError as error:
            print(f"{name} failed: {error}", file=sys.stderr)
    truth, slopes, low, high = np.array(found).transpose(1, 0, 2)
    outward = ((slopes - truth) * np.sign(truth))[truth != 0]
    return {
        "mse": np.square(slopes - truth).mean(),
        # As a share of the slopes' size. Below 0, estimates are too near 0.
        "bias": outward.sum() / abs(truth).sum(),
        "too large": (outward > 0).mean(),
        "coverage": ((low <= truth) & (truth <= high)).mean(),
        "failed": len(samples) - len(found),
        "seconds": time.process_time() - started,
    }


def run(name, replicates, seed, methods):
    rows = []
    for number, design in enumerate(designs(name)):
        random = np.random.default_rng([seed, list(KINDS).index(name), number])
        samples = [design.draw(random) for _ in range(replicates)]
        rows += [design._asdict() | {"method": each} | measure(each, samples) for each in methods]
    return pd.DataFrame(rows)


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean())


def report(results):
    """Print the tables, and say whether every limit holds."""
    table = results.pivot(index=["n", "p", "spread", "kind"], columns="method")
    ratios = table["mse"].div(table["mse"][FIRTH], axis=0)
    summary = pd.DataFrame({"MSE over Firth's": geometric_mean(ratios)})
    for spread, part in ratios.groupby("spread"):
        summary[f"sd {spread:g}"] = geometric_mean(part)
    summary["beats Firth"] = (ratios < 1).sum()
    for column in ("bias", "too large", "coverage"):
        summary[column] = table[column].mean()
    summary["least coverage"], summary["failed"] = table["coverage"].min(), table["failed"].sum()
    print(summary.round(3).to_string())

    auto = pd.DataFrame({name: ratios[AUTO] / ratios[name] for name in BASELINES})
    overall, seconds = geometric_mean(auto), table["seconds"].sum()
    print(f"\nThe MSE of {AUTO} over each baseline's:\n{overall.round(3).to_string()}")
    auto["coverage"] = table["coverage"][AUTO]
    weak = auto[(auto[list(BASELINES)] > 1).any(axis=1) | (auto.coverage < 0.9)]
    print(f"\nWhere it loses, or covers less than 90%:\n{weak.round(2).to_string()}")
    cost = seconds[AUTO] / seconds[FIXED] if FIXED in seconds else np.nan
    print(f"\nIts processor time over that of {FIXED}: {cost:.2f}")
    return bool(
        overall[FIRTH] <= MOST_OF_FIRTH
        and overall[CAUCHY] <= MOST_OF_CAUCHY
        and summary.coverage[AUTO] >= LEAST_COVERAGE
        and not cost > MOST_COST
        and not summary.failed.any()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--designs", choices=list(KINDS), default="main")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only-auto", action="store_true", help="with the two baselines")
    parser.add_argument("--csv", help="write every design's results to this file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pyome.SeparationWarning)
    methods = [*([AUTO] if arguments.only_auto else OURS), *BASELINES]
    results = run(arguments.designs, arguments.replicates, arguments.seed, methods)
    if arguments.csv:
        results.to_csv(arguments.csv, index=False)
    return 0 if report(results) else 1


if __name__ == "__main__":
    sys.exit(main())
