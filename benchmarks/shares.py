"""Where the time of a fit goes. A part's share leaves out the parts that it calls.

python benchmarks/shares.py [--cpu]
"""

from collections import Counter

from timing import CLOCK, header, logistic_data, row

import pyome
from pyome.fitting import scale
from pyome.fitting import solve as attempts
from pyome.fitting.plan import Planner
from pyome.formulation.model import Problem
from pyome.inference.intervals.profile import Profile
from pyome.likelihoods.bias_reduction.firth import FirthScore
from pyome.likelihoods.regression import Regression
from pyome.solvers import run as solvers
from pyome.solvers.bridge import Bridge

PARTS = {
    "Checking the data": [(pyome.GLM, "__init__")],
    "Building the ConcreteModel": [(Problem, "__init__")],
    "Reading it back into callbacks": [(Bridge, "__init__"), (Bridge, "program")],
    "Passes over the data": [
        (Regression, "_evaluate"),
        (Regression, "_value_and_score"),
        (FirthScore, "_adjust"),
        (FirthScore, "_adjustment_jacobian"),
    ],
    "Newton's steps and the scaling": [
        (Planner, "plan"),
        (attempts, "run_plan"),
        (Profile, "_newton_limit"),
    ],
    "IPOPT and its callbacks": [(solvers, "_call_adapter")],
    "The certificate and the result": [
        (scale, "run_solver"),
        (attempts, "read_estimate"),
        (attempts, "certify"),
    ],
}
CASES = {
    # rows, columns, method, repeats, whether to profile
    "200 × 6": (200, 6, "auto", 300),
    "5,000 × 200": (5_000, 200, "auto", 10),
    "Firth, 10,000 × 20": (10_000, 20, "firth", 30),
    "Firth's profiles, 2,000 × 12": (2_000, 12, "firth", 10, True),
}
spent, running = Counter(), ["The rest"]


def timed(part, function):
    def call(*arguments, **named):
        running.append(part)
        began = CLOCK()
        try:
            return function(*arguments, **named)
        finally:
            seconds = CLOCK() - began
            spent[running.pop()] += seconds
            spent[running[-1]] -= seconds

    return call


def shares(rows, columns, method, repeats, profiled=False):
    y, X = logistic_data(rows, columns)
    pyome.GLM(y, X).fit(method=method)
    spent.clear()
    began = CLOCK()
    for _ in range(repeats):
        fit = pyome.GLM(y, X).fit(method=method)
        _ = fit.conf_int(method="profile") if profiled else fit.params
    whole = CLOCK() - began
    spent["The rest"] += whole
    return {part: f"{seconds / whole:.0%}" for part, seconds in spent.items()}


if __name__ == "__main__":
    for part, places in PARTS.items():
        for owner, name in places:
            setattr(owner, name, timed(part, getattr(owner, name)))
    found = [shares(*case) for case in CASES.values()]
    header("Part", *CASES)
    for part in [*PARTS, "The rest"]:
        row(part, *(case[part] for case in found))
