"""Runs the suite both ways, and makes the tables and pictures of solvers.md.

    python benchmarks/solver_suite.py [TIME_LIMIT]

The pictures show iterations and evaluations, which unlike times do not depend on the machine.
"""

import sys
from pathlib import Path

from pyome.cli.compare_report import suite_report
from pyome.solvers.registry import installed
from pyome.studies import comparison_plots, suite

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"


def main(time_limit=10.0):
    for assist, picture in ((True, "solver-profiles.png"), (False, "solver-unassisted.png")):
        results = suite.run_suite(
            suite.cases(), installed(), repeats=1, time_limit=time_limit, assist=assist
        )
        print(suite_report(results), end="\n\n", flush=True)
        ratios = {cost: suite.ratios(results, cost) for cost in ("iterations", "evaluations")}
        comparison_plots.profiles(ratios).savefig(IMAGES / picture)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
