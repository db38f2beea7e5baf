"""Many problems given to several solvers, with the summaries that are usual in optimization.

Each run is a row of `compare_solvers`. The runs can be stored in a folder as they end, so that a
later call resumes the benchmark or adds solvers to it. They are summarized by shifted geometric
means, and by the performance profiles of Dolan and Moré (2002).
"""

import hashlib
import json
import os
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo
import pyomo.core as pyo

from pyome._progress import counted
from pyome._version import __version__
from pyome._writing import write_file
from pyome.errors import ArgumentError, DataError, PyomeError, check_choice, warn
from pyome.formulation.model import Problem
from pyome.solvers.program import THRESHOLD, Status
from pyome.solvers.registry import version_of
from pyome.solvers.run import SolverChoice
from pyome.studies import comparison_plots
from pyome.studies.comparison import COLUMNS, ERROR, Comparison, Protocol, Run, read_solvers
from pyome.studies.folder import StudyFolder
from pyome.studies.suite import problem_suite

RUN_COLUMNS = (
    dict.fromkeys(("group", "problem", "label", "solver"), "str")
    | COLUMNS
    | dict.fromkeys(("options", "solver_version", "versions", "machine"), "str")
)
#: The shift of each cost's geometric mean. Differences well below it have little weight.
SHIFTS = {"iterations": 10.0, "evaluations": 10.0, "seconds": 0.01}
#: Two checksums of one problem may differ by this much, since machines round differently.
SAME_CHECKSUM = 1e-6


def benchmark_solvers(
    solvers: str | Sequence[str] | Mapping[str, Any],
    problems: Mapping[str, Any] | None = None,
    *,
    assist: bool = True,
    time_limit: float | None = 30.0,
    out: str | os.PathLike[str] | None = None,
    threshold: float = THRESHOLD,
    repeats: int = 1,
    start: str = "uniform",
    isolate: bool | None = None,
) -> "Benchmark":
    """Give each of many problems to each of several solvers.

    Parameters
    ----------
    solvers : list of str, or dict
        The solvers' names, or a dict from a label to a name or to a pair (name, options). Labels
        let one solver take part under several sets of options.
    problems : dict, optional
        By name: a pyome model, a pair of a model and the arguments that define its problem (such
        as `constraints`), or a compiled Pyomo model. By default, all of `problem_suite()`. A name
        such as "mine: small" puts the problem in the group "mine".
    assist : bool, default True
        False gives each solver all the inequalities, a uniform start and no scaling.
    time_limit : float or None, default 30
        The seconds allowed for one call of a solver.
    out : path, optional
        A folder in which each run is stored as it ends. A later call with the same settings does
        only the runs that are missing or that ended in an error. Its results also include the
        folder's other solvers, if they have been run on all of these problems.
    threshold, repeats, start, isolate
        As in `compare_solvers`, except that each problem is solved only once by default.

    Returns
    -------
    Benchmark
        `runs` has a row for each solve, `summary()` has one for each label, and `plot()` draws
        performance profiles.

    Examples
    --------
    >>> import pyome
    >>> solvers = {"exact": "ipopt", "stopped": ("ipopt", {"max_iter": 1})}
    >>> results = pyome.benchmark_solvers(solvers, pyome.problem_suite("separation"))
    >>> results.summary().solved.to_dict()
    {'exact': 6, 'stopped': 0}
    """
    protocol = Protocol(assist, start, repeats, time_limit, threshold, isolate)
    choices = _read_labels(solvers, protocol)
    problems = problem_suite() if problems is None else problems
    if not (isinstance(problems, Mapping) and problems and all(map(_is_name, problems))):
        raise ArgumentError("problems must be a dict of models by name, as problem_suite() gives.")
    descriptions = {label: _describe(label, choice) for label, choice in choices.items()}
    store = None if out is None else _Store(out, protocol)
    runs = {} if store is None else store.runs(descriptions)
    for name in counted("Running the benchmark", problems):
        try:
            comparison = Comparison(*_model_and_arguments(problems[name]), protocol)
            about: Run = {"group": name.partition(": ")[0] if ": " in name else "", "problem": name}
            if store is not None:
                about["checksum"] = store.checked(name, comparison.problem, runs)
            for label, choice in choices.items():
                if (name, label) not in runs or runs[name, label]["status"] == ERROR:
                    runs[name, label] = about | descriptions[label] | comparison.run(choice)
                    if store is not None:
                        store.save(runs[name, label])
        except PyomeError as error:
            error.add_note(f"The problem was {name!r}.")
            raise
    stored = dict.fromkeys(sorted(label for _, label in runs if label not in choices))
    labels = [*(k for k in stored if all((name, k) in runs for name in problems)), *choices]
    table = pd.DataFrame([runs[name, label] for name in problems for label in labels])
    table = table.reindex(columns=list(RUN_COLUMNS)).astype(RUN_COLUMNS)
    if table.machine.nunique() > 1:
        warn("These runs come from different machines, so their times do not compare.", UserWarning)
    return Benchmark(table, time_limit)


def _is_name(name: Any) -> bool:
    return isinstance(name, str) and name != ""


def _read_labels(solvers: Any, protocol: Protocol) -> dict[str, SolverChoice]:
    if not isinstance(solvers, Mapping) or not solvers:
        solvers = {name: name for name in read_solvers(solvers, None)}
    choices = {}
    for label, solver in solvers.items():
        pair: Any = (solver, {}) if isinstance(solver, str) else solver
        if not (_is_name(label) and isinstance(pair, tuple | list) and len(pair) == 2):
            raise ArgumentError(
                "Give each solver as a label with a name or with (name, options), as in"
                f' {{"loose": ("ipopt", {{"tol": 1e-4}})}}, not as {label!r}: {solver!r}.'
            )
        choices[label] = protocol.choice(*pair)
    return choices


def _model_and_arguments(problem: Any) -> tuple[Any, Mapping[str, Any]]:
    is_pair = isinstance(problem, tuple | list) and len(problem) == 2
    return tuple(problem) if is_pair and isinstance(problem[1], Mapping) else (problem, {})


def _describe(label: str, choice: SolverChoice) -> Run:
    """The columns that say what was run, and where."""
    import scipy

    libraries = {"pyome": __version__, "Python": platform.python_version()}
    libraries |= {"NumPy": np.__version__, "SciPy": scipy.__version__, "Pyomo": pyomo.__version__}
    return {
        "label": label,
        "solver": choice.name,
        "options": json.dumps(dict(choice.options), sort_keys=True, default=_plain),
        "solver_version": version_of(choice.name),
        "versions": ", ".join(f"{name} {version}" for name, version in libraries.items()),
        "machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} × {_processor()}",
    }


def _plain(value: Any) -> Any:
    """What stands in JSON for a value that it cannot hold. It is the same in every process."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if callable(value) or " at 0x" in repr(value):
        return getattr(value, "__qualname__", type(value).__qualname__)
    return repr(value)


def _processor() -> str:
    """The processor's name, which on Linux the `platform` module does not give."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, "") or platform.processor() or "unknown processor"


class _Store(StudyFolder):
    """A benchmark's folder: its manifest, and a JSON file for each run in `runs/`."""

    FORMAT, VERSIONS, RESULTS = "pyome benchmark", (1,), "runs"

    def __init__(self, path: str | os.PathLike[str], protocol: Protocol) -> None:
        super().__init__(path)
        settings = asdict(protocol)
        # Where a solver runs does not change its result.
        del settings["isolate"]
        self.claim(json.loads(json.dumps(settings, default=_plain)))

    def runs(self, descriptions: Mapping[str, Run]) -> dict[tuple[str, str], Run]:
        """The stored runs by problem and label. A label must mean now what it meant then."""
        runs = {}
        for run in map(_load_run, sorted(self.results.glob("*.json"))):
            now = descriptions.get(run["label"], run)
            if (now["solver"], now["options"]) != (run["solver"], run["options"]):
                raise ArgumentError(
                    f"In {self.path}, the label {run['label']!r} stands for {run['solver']} with"
                    f" the options {run['options']}. Choose another label, or another folder."
                )
            runs[run["problem"], run["label"]] = run
        return runs

    def checked(self, name: str, problem: Problem, runs: Mapping[Any, Run]) -> float:
        """The problem's checksum, which must be that of the stored runs under its name."""
        checksum = _checksum(problem)
        stored = [run["checksum"] for run in runs.values() if run["problem"] == name]
        if any(abs(checksum - other) > SAME_CHECKSUM for other in stored):
            raise ArgumentError(
                f"{self.path} holds runs on a different problem with the name {name!r}."
                " Give this one another name, or name another folder."
            )
        return checksum

    def save(self, run: Run) -> None:
        key = hashlib.sha256(json.dumps([run["problem"], run["label"]]).encode()).hexdigest()
        # JSON has no nan or inf, so they are written as the text that `float` reads.
        values = {
            name: str(value) if isinstance(value, float) and not np.isfinite(value) else value
            for name, value in run.items()
        }
        write_file(self.results / f"{key[:20]}.json", json.dumps(values, indent=2, default=_plain))


def _load_run(path: Path) -> Run:
    try:
        run = json.loads(path.read_bytes())
        needed = {"problem", "label", "solver", "options", "status", "solved", "checksum"}
        if needed <= run.keys():
            return run
    except (ValueError, AttributeError):
        pass
    raise DataError(f"{path} is damaged. Delete it, and run the benchmark again.")


def _checksum(problem: Problem) -> float:
    """A weighted sum of the numbers in a newly compiled model, which tells problems apart.

    A hash would not do, because rounding differs between machines.
    """
    model, numbers = problem.model, [problem.penalty]
    for variable in model.component_data_objects(pyo.Var):
        numbers += [variable.value, *variable.bounds]
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        numbers += [pyo.value(constraint.body, exception=False), constraint.lb, constraint.ub]
    likelihood = problem.spec.equations
    theta = np.array([variable.value for variable in problem.theta], float)
    with np.errstate(all="ignore"):
        numbers.append(likelihood.evaluate(likelihood.basis.to_working(theta)).value)
    values = np.nan_to_num(np.array(numbers, float), posinf=0.0, neginf=0.0)
    return float(np.arcsinh(values) @ np.cos(np.arange(len(values))))


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """What `benchmark_solvers` returns. It prints as its summary.

    Attributes
    ----------
    runs : DataFrame
        A row for each problem and label. It has the columns of `compare_solvers`, the `group`,
        `problem`, `label`, `solver` and `options`, and the `solver_version`, `versions` and
        `machine` with which the run was made.
    time_limit : float or None
        The seconds that were allowed for one call of a solver.
    """

    runs: pd.DataFrame
    time_limit: float | None

    def __repr__(self) -> str:
        return self.summary().to_string()

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def summary(self) -> pd.DataFrame:
        """Count each solver's successes, and average its costs.

        A cost's shifted geometric mean is exp(mean log(cost + s)) − s, where the shift s is 10
        for counts and 0.01 for seconds. Problems whose start already passes are left out.

        Returns
        -------
        DataFrame
            A row for each label, with these columns.

            - `problems`, and how many of them are `solved`, `certified` or `out_of_time`.
            - `refuted`: the solver claimed success at a wrong point.
            - `wrong_multipliers`: the point was right, and the solver's multipliers were not.
            - `start_passes`: there was nothing to solve.
            - `iterations` and `evaluations`: means over the problems that all solvers solved, so
              that none gains by failing on hard ones. A solver that solved none is disregarded.
            - `seconds`: the mean over all problems. An unsolved one costs the time limit, or
              without a limit, the longest time of any run.
            - `estimate_error` and `multiplier_error`: the largest over the solved problems.
        """
        runs = self.runs
        counts = {
            "problems": True,
            "solved": runs.solved,
            "certified": runs.certified,
            "refuted": runs.status.isin([Status.OPTIMAL, Status.ACCEPTABLE]) & ~runs.right_point,
            "wrong_multipliers": runs.right_point & ~runs.right_multipliers.fillna(True),
            "out_of_time": runs.status == Status.TIME_LIMIT,
            "start_passes": runs.start_passes,
        }
        summary = pd.DataFrame(counts).groupby(runs.label, sort=False).sum().astype(int)
        solved = self._by_problem("solved").astype(bool)
        by_all = solved.loc[:, solved.any()].all(axis=1)
        for cost, shift in SHIFTS.items():
            costs = self._by_problem(cost)
            if cost == "seconds":
                costs = costs.where(solved, self.time_limit or runs.seconds.max())
            else:
                costs = costs.where(solved)[by_all]
            summary[cost] = np.exp(np.log(costs + shift).mean()) - shift
        errors = runs[runs.solved].groupby("label")[["estimate_error", "multiplier_error"]]
        return summary.join(errors.max())

    def plot(self, costs: str | Sequence[str] = ("seconds", "evaluations")) -> Any:
        """Draw performance profiles.

        A solver's curve at r is the fraction of the problems that it solved within r times the
        cost of the best solver. Problems whose start already passes are left out.

        Parameters
        ----------
        costs : str or list of str, default ("seconds", "evaluations")
            A panel is drawn for each of these: "seconds", "iterations" or "evaluations".

        Returns
        -------
        matplotlib.figure.Figure
        """
        costs = [costs] if isinstance(costs, str) else costs
        for cost in costs or [""]:
            check_choice("cost", cost, SHIFTS)
        if self.runs.start_passes.all():
            raise ArgumentError("The start passes on every problem, so there is nothing to draw.")
        return comparison_plots.profiles({cost: self._ratios(cost) for cost in costs})

    def _ratios(self, cost: str) -> pd.DataFrame:
        """Each cost over the least on that problem, and inf where the problem was not solved.

        A solver that solves problems but never reports this cost has no column.
        """
        costs, solved = self._by_problem(cost), self._by_problem("solved").astype(bool)
        costs = costs.where(solved).loc[:, costs.notna().any() | ~solved.any()]
        # A count can be 0, and no ratio to that exists.
        costs = costs if cost == "seconds" else costs.clip(lower=1)
        return costs.div(costs.min(axis=1), axis=0).fillna(np.inf)

    def _by_problem(self, column: str) -> pd.DataFrame:
        """A column as a table of problems by labels, without the problems whose start passes."""
        runs = self.runs[~self.runs.groupby("problem").start_passes.transform("all")]
        table = runs.pivot(index="problem", columns="label", values=column).astype(float)
        return table.reindex(columns=self.runs.label.unique())
