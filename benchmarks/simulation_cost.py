"""A fit of the simulation study against a statsmodels fit: python benchmarks/simulation_cost.py

A call fits the same responses by one method: pyome with the study's compiled model, and
statsmodels by GLM(y, X, Binomial()).fit(). Only the exact fit has an equal there, so the ratios
of the other two are to a fit that does less.
"""

import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm
from timing import describe_machine, duration, header, in_turns, row

from pyome.errors import SeparationError, SupportError
from pyome.studies.simulation.design import PAPER_N, PAPER_P, draw_cell
from pyome.studies.simulation.estimators import Fitter

RESPONSES, REPEATS = 20, 5
METHODS = ("exact", "penalized", "firth")


def ours(fitter, method, responses):
    for y in responses:
        error = fitter.fit(y, method).error
        # Learning that there is no root in the supports is part of the study's work.
        if error is not None and not isinstance(error, SeparationError | SupportError):
            raise error


def theirs(X, responses):
    with warnings.catch_warnings(action="ignore"):
        for y in responses:
            sm.GLM(y, X, sm.families.Binomial()).fit()


def main():
    describe_machine("pyome", "statsmodels")
    header("n, p", "statsmodels", *(f"{method} (ratio)" for method in METHODS))
    totals = np.zeros((len(METHODS), 2))
    for p in PAPER_P:
        for n in PAPER_N:
            cell = draw_cell(n, p, RESPONSES, seed=0)
            fitter, responses = Fitter(cell.X, "ipopt", 1.0), cell.responses.astype(float)
            peer = partial(theirs, cell.X, responses)
            times = [in_turns(partial(ours, fitter, m, responses), peer, REPEATS) for m in METHODS]
            cells = [f"{duration(mine / RESPONSES)} ({ratio:.1f})" for mine, _, ratio, *_ in times]
            row(f"{n}, {p}", duration(times[0][1] / RESPONSES), *cells)
            totals += [time[:2] for time in times]
    means = totals / (RESPONSES * len(PAPER_N) * len(PAPER_P))
    cells = [f"{duration(mine)} ({mine / peer:.1f})" for mine, peer in means]
    row("Mean", duration(means[0, 1]), *cells)


if __name__ == "__main__":
    main()
