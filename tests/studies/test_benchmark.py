import doctest
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import finney

import pyome
from pyome.solvers import registry
from pyome.solvers.adapters.ipopt import solve_ipopt
from pyome.studies.benchmark import RUN_COLUMNS, Benchmark

PROBLEMS = {
    "counts: low": (pyome.Poisson([2, 3, 5, 9]), {"support": (1, 8)}),
    "ordered": (finney(), {"constraints": "log(Rate) >= log(Volume)"}),
    "plain": finney(),
}


@pytest.fixture
def calls(monkeypatch):
    """Registers the solver "mine", and lists the options of each of its calls."""
    monkeypatch.setattr(registry, "_SOLVERS", dict(registry._SOLVERS))
    seen = []

    def mine(program, options):
        seen.append(options)
        return solve_ipopt(program, options)

    pyome.register_solver("mine", mine)
    return seen


@pytest.fixture
def results():
    """Runs whose summaries can be worked out by hand."""
    solved = [True, True, False, True, False, False, False, False]
    columns = {
        "problem": np.repeat(["easy", "hard", "hopeless", "free"], 2),
        "label": ["b", "a"] * 4,
        "status": ["optimal"] * 4 + ["failed", "time_limit"] + ["optimal"] * 2,
        "solved": solved,
        "certified": [True, False, *solved[2:6], True, True],
        "right_point": [*solved[:6], True, True],
        "right_multipliers": [True, False] + [None] * 6,
        "start_passes": [False] * 6 + [True] * 2,
        "seconds": [1.0, 4.0, 0.5, 6.0, 1.0, 9.0, 0.1, 0.1],
        "iterations": [3, 30, 1, 500, 2, 2, 0, 0],
    }
    return Benchmark(pd.DataFrame(columns, columns=list(RUN_COLUMNS)).astype(RUN_COLUMNS), 8.0)


@pytest.mark.parametrize("name", ["benchmark_solvers", "compare_solvers", "problem_suite"])
def test_the_example_in_the_docstring(name):
    [example] = doctest.DocTestFinder().find(getattr(pyome, name))
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_summary(results):
    summary = results.summary()
    assert list(summary.index) == ["b", "a"]
    counts = ["solved", "certified", "refuted", "wrong_multipliers", "out_of_time", "start_passes"]
    assert summary[counts].to_numpy().tolist() == [[1, 2, 1, 0, 0, 1], [2, 2, 0, 1, 1, 1]]
    np.testing.assert_allclose(summary.iterations, [3, 30])
    by_hand = np.cbrt([1.01 * 8.01 * 8.01, 4.01 * 6.01 * 8.01]) - 0.01
    np.testing.assert_allclose(summary.seconds, by_hand)


def test_ratios_count_only_solved_problems(results):
    ratios = results._ratios("seconds")
    assert ratios.b.to_dict() == {"easy": 1, "hard": np.inf, "hopeless": np.inf}
    assert ratios.a.to_dict() == {"easy": 4, "hard": 1, "hopeless": np.inf}


def test_a_profile_is_the_fraction_within_each_factor(results):
    pytest.importorskip("matplotlib")
    b, a = (line.get_xydata() for line in results.plot("seconds").axes[0].lines)
    np.testing.assert_allclose(b, [[1, 1 / 3], [6, 1 / 3]])
    np.testing.assert_allclose(a, [[1, 1 / 3], [4, 2 / 3], [6, 2 / 3]])


def test_labels_options_and_problems_of_the_users(calls):
    solvers = {"full": "mine", "short": ("mine", {"max_iter": 1})}
    results = pyome.benchmark_solvers(solvers, PROBLEMS | {"compiled": finney().compile()})
    assert calls == [{}, {"max_iter": 1}] * 4
    assert results.summary().solved.to_dict() == {"full": 4, "short": 0}
    assert results.runs.group.tolist() == ["counts"] * 2 + [""] * 6
    assert pyome.__version__ in results.runs.versions[0]


def test_a_benchmark_with_nothing_to_solve(calls):
    results = pyome.benchmark_solvers(
        "mine", {"centred": (pyome.Poisson([1, 2, 6]), {"support": (1, 5)})}
    )
    assert results.summary()[["solved", "start_passes"]].to_numpy().tolist() == [[0, 1]]
    with pytest.raises(pyome.ArgumentError, match="nothing to draw"):
        results.plot()


def test_an_interrupted_benchmark_resumes_and_takes_new_solvers(calls, tmp_path):
    solvers = {"full": "mine", "short": ("mine", {"max_iter": np.int64(1)})}
    mine = registry.get_adapter("mine")

    def interrupted(program, options):
        if len(calls) == 3:
            raise KeyboardInterrupt
        return mine(program, options)

    pyome.register_solver("mine", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pyome.benchmark_solvers(solvers, PROBLEMS, out=tmp_path)
    pyome.register_solver("mine", mine)
    first = pyome.benchmark_solvers(solvers, PROBLEMS, out=tmp_path)
    assert len(calls) == 6
    added = pyome.benchmark_solvers({"new": "mine"}, PROBLEMS, out=tmp_path).runs
    assert len(calls) == 9
    pd.testing.assert_frame_equal(added[added.label != "new"].reset_index(drop=True), first.runs)


def test_a_run_that_ended_in_an_error_is_done_again(calls, tmp_path):
    mine, problems = registry.get_adapter("mine"), {"plain": finney()}
    pyome.register_solver("mine", lambda program, options: 1 / 0)
    assert pyome.benchmark_solvers("mine", problems, out=tmp_path).runs.status[0] == "error"
    pyome.register_solver("mine", mine)
    assert pyome.benchmark_solvers("mine", problems, out=tmp_path).runs.solved[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"assist": False}, "assist is True there and False here"),
        ({"solvers": {"mine": ("mine", {"tol": 1e-3})}}, "stands for mine with the options {}"),
        ({"problems": {"p": pyome.Poisson([2, 3, 5, 8])}}, "different problem"),
        ({"problems": {"p": (pyome.Poisson([2, 3, 5, 9]), {"points": 5})}}, "different problem"),
        (
            {"problems": {"p": (pyome.Poisson([2, 3, 5, 9]), {"constraints": "rate <= 99"})}},
            "different problem",
        ),
    ],
)
def test_stored_runs_are_not_passed_off_as_others(calls, tmp_path, change, words):
    given = {"solvers": "mine", "problems": {"p": pyome.Poisson([2, 3, 5, 9])}, "out": tmp_path}
    pyome.benchmark_solvers(**given)
    with pytest.raises(pyome.ArgumentError, match=words):
        pyome.benchmark_solvers(**given | change)


@pytest.mark.filterwarnings("ignore:These runs come from different machines")
def test_a_folder_of_version_1_opens(calls, tmp_path):
    out = shutil.copytree(Path(__file__).parent / "benchmark_format_1", tmp_path / "out")
    problems = {"counts: low": (pyome.Poisson([2, 3, 5, 9]), {"support": (1, 20)})}
    run = pyome.benchmark_solvers("mine", problems, out=out).runs.iloc[0]
    assert not calls and run.solved and run.iterations > 1
    [stored] = (out / "runs").iterdir()
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"machine": "another"}))
    with pytest.warns(UserWarning, match="different machines"):
        pyome.benchmark_solvers({"new": "mine"}, problems, out=out)
    stored.write_text("{")
    with pytest.raises(pyome.DataError, match="damaged"):
        pyome.benchmark_solvers("mine", problems, out=out)
    (out / "manifest.json").write_text('{"format": "pyome benchmark", "format_version": 2}')
    with pytest.raises(pyome.ArgumentError, match="Upgrade pyome"):
        pyome.benchmark_solvers("mine", problems, out=out)


@pytest.mark.parametrize(
    "arguments",
    [
        {"solvers": []},
        {"solvers": {}},
        {"solvers": [["ipopt", {}]]},
        {"solvers": {"ipopt": {"tol": 1e-3}}},
        {"solvers": {"a": ("ipopt", 3)}},
        {"problems": {}},
        {"problems": [finney()]},
        {"problems": {"a": 3}},
        {"problems": {"a": (finney(), {"suport": (0, 1)})}},
        {"threshold": 0},
        {"out": ""},
    ],
)
def test_the_callers_faults_are_errors(arguments):
    with pytest.raises(pyome.ArgumentError):
        pyome.benchmark_solvers(**{"solvers": "ipopt", "problems": PROBLEMS} | arguments)
