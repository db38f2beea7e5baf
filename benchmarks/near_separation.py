"""How often the summary says that logistic data are nearly separated, and how right it is.

python benchmarks/near_separation.py [REPLICATES]
"""

import sys

import numpy as np
import pandas as pd
from separation_designs import designs

import pyome


def main(replicates=25):
    rows, random = [], np.random.default_rng(1)
    for design in designs("main") + designs("other"):
        for _ in range(replicates):
            X, y, truth = design.draw(random)
            try:
                fit = pyome.GLM(y, X).fit(method="exact")
            except pyome.SeparationError:
                continue
            noted = any("nearly separated" in note for note in fit.summary().notes)
            error = np.linalg.norm(fit.params.to_numpy()[1:] - truth) / np.sqrt(design.p)
            rows.append(design._asdict() | {"noted": noted, "error": error})
    table = pd.DataFrame(rows)
    print("The share of exact fits with the note:")
    print(table.pivot_table("noted", ["n", "p"], "spread").round(3).to_string())
    ordinary = table[(table.n >= 10 * table.p) & (table.spread <= 1)]
    print(f"\nWith 10 rows to a slope, and sd at most 1: {ordinary.noted.sum()} of {len(ordinary)}")
    print("\nThe slopes' root mean squared error, without and with the note:")
    print(table.groupby("noted").error.agg(["count", "median"]).round(2).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
