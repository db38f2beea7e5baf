from collections import Counter

import numpy as np
import pandas as pd
import pytest

from pyome.studies import comparison_plots, suite

CASES = {case.name: case for case in suite.cases()}


@pytest.fixture
def results():
    index = pd.MultiIndex.from_product(
        [["g"], ["easy", "hard", "hopeless"], ["b", "a"]], names=["group", "problem", "solver"]
    )
    columns = {
        "status": ["optimal", "optimal", "optimal", "optimal", "failed", "time_limit"],
        "certified": [True, True, False, True, False, False],
        "seconds": [1.0, 4.0, 0.5, 6.0, 1.0, 9.0],
    }
    others = ["iterations", "evaluations", "estimate_error", "multiplier_error"]
    return pd.DataFrame(columns | dict.fromkeys(others, 1.0), index)


def test_the_groups():
    assert list(Counter(case.group for case in CASES.values()).values()) == [6] * 10


@pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
@pytest.mark.parametrize("name", list(CASES)[36:])
def test_something_binds_in_each_further_problem(name):
    fit = CASES[name].build().fit(**CASES[name].arguments)
    binding = fit.edges if name.startswith("edges") else fit.constraints
    assert fit.method == "exact" and abs(binding.multiplier).max() > 1e-3


def test_problems_are_seeded_and_as_labelled():
    case = CASES["constraints: 8 ordered"]
    first, second = (case.build().fit(**case.arguments) for _ in range(2))
    np.testing.assert_array_equal(first.params, second.params)
    assert first.constraints.binds.all()
    assert CASES["separation: signal 14"].build().separation().kind == "none"
    assert CASES["separation: signal 1000"].build().separation().kind == "complete"
    assert CASES["method: Firth, separated"].build().separation().kind == "complete"


def test_ratios_count_only_certified_solves(results):
    ratios = suite.ratios(results, "seconds").loc["g"]
    assert ratios.b.to_dict() == {"easy": 1, "hard": np.inf, "hopeless": np.inf}
    assert ratios.a.to_dict() == {"easy": 4, "hard": 1, "hopeless": np.inf}


def test_summary(results):
    summary = suite.summarize(results)
    assert list(summary.index) == ["b", "a"]
    assert summary[["certified", "refuted", "seconds"]].to_numpy().tolist() == [
        [1, 1, 1],
        [2, 0, 5],
    ]


def test_a_profile_is_the_share_within_each_factor(results):
    pytest.importorskip("matplotlib")
    figure = comparison_plots.profiles({"time": suite.ratios(results, "seconds")})
    b, a = (line.get_xydata() for line in figure.axes[0].lines)
    np.testing.assert_allclose(b, [[1, 1 / 3], [6, 1 / 3]])
    np.testing.assert_allclose(a, [[1, 1 / 3], [4, 2 / 3], [6, 2 / 3]])
