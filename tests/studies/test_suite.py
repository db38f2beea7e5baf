from collections import Counter

import numpy as np
import pytest

import pyome

PROBLEMS = pyome.problem_suite()


def fitted(problem):
    model, arguments = problem
    return model.fit(**arguments) if hasattr(model, "fit") else pyome.solve(model)


def test_the_groups():
    assert list(Counter(name.partition(":")[0] for name in PROBLEMS).values()) == [6] * 10
    assert list(pyome.problem_suite(["edges", "size"])) == [*PROBLEMS][:6] + [*PROBLEMS][42:48]
    with pytest.raises(pyome.ArgumentError, match="Did you mean 'size'"):
        pyome.problem_suite("sizes")


@pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
@pytest.mark.parametrize("name", list(PROBLEMS)[36:])
def test_something_binds_in_each_further_problem(name):
    fit = fitted(PROBLEMS[name])
    binding = fit.edges if name.startswith("edges") else fit.constraints
    assert fit.method == "exact" and abs(binding.multiplier).max() > 1e-3


def test_problems_are_seeded_and_as_labelled():
    name = "constraints: 8 ordered"
    first, second = fitted(PROBLEMS[name]), fitted(pyome.problem_suite("constraints")[name])
    np.testing.assert_array_equal(first.params, second.params)
    assert first.constraints.binds.all()
    assert PROBLEMS["separation: signal 14"][0].separation().kind == "none"
    assert PROBLEMS["separation: signal 1000"][0].separation().kind == "complete"
    assert PROBLEMS["method: Firth, separated"][0].separation().kind == "complete"
