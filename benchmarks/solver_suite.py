"""Runs the suite with and without assistance, and makes the tables and pictures of solvers.md.

    python benchmarks/solver_suite.py [TIME_LIMIT [FOLDER]]

With a folder, the runs are stored there, and the same command resumes them. The tables and pictures
show iterations and evaluations, which unlike times do not depend on the machine's load.
"""

import sys
from pathlib import Path

import pyome
from pyome.cli.compare import suite_report
from pyome.solvers.registry import installed

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"
COLUMNS = ["solved", "certified", "refuted", "out_of_time", "iterations", "evaluations"]


def main(time_limit=60.0, folder=None):
    for assist, picture in ((True, "solver-profiles"), (False, "solver-unassisted")):
        out = None if folder is None else Path(folder) / picture
        results = pyome.benchmark_solvers(
            installed(), assist=assist, time_limit=float(time_limit), out=out
        )
        table = results.summary()[COLUMNS].sort_values("solved", ascending=False, kind="stable")
        print(suite_report(results), table.round().to_string(), sep="\n\n", end="\n\n", flush=True)
        results.plot(["iterations", "evaluations"]).savefig(IMAGES / f"{picture}.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
