import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

from pyome.constraints.feasibility import check_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.shapes.effects import Subjects
from pyome.constraints.text.compile import parse_text
from pyome.errors import ConstraintError, InfeasibleError

LONG = [f"x{i}" for i in range(200)]
CHAIN = " <= ".join(LONG)


def conflict(constraints):
    if isinstance(constraints, str):
        constraints = parse_text(constraints, [*"abcd", *LONG], Subjects({}))
    try:
        check_feasible(constraints)
    except InfeasibleError as error:
        assert error.conflict[0] in str(error) and error.conflict[-1] in str(error)
        return error.conflict
    return ()


@pytest.mark.parametrize(
    "text",
    [
        "a >= b; b >= a; a >= 1",
        "a == 0.1 + 0.2; a == 0.3",
        "a == 0.30000000000000004; a == 0.3",
        "a/3 == b; a == 3*b; a >= 1",
        "0.1*a + 0.3*b == 1; a + 3*b == 10",
        "a + 1e-12*b >= 1; a <= 0; b >= 0",
        "1e-9 <= a <= 2e-9; 1e9 <= b <= 2e9; b >= a",
        f"1 <= {CHAIN} <= 1",
    ],
)
def test_constraints_that_can_hold(text):
    assert conflict(text) == ()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a >= 1e-9; a <= 0", "a >= 1e-9; a <= 0"),
        ("b >= 1e9; a >= 1e-9; b >= a; a <= 0", "a >= 1e-9; a <= 0"),
        ("a <= 1e9; a >= b + 1e-9; b >= a", "a >= b + 1e-9; b >= a"),
        ("a == 1; a == 1.000000001", "a == 1; a == 1.000000001"),
        ("a >= 1e-300; b >= 1e300; a <= 0", "a >= 1e-300; a <= 0"),
        ("1e6 <= a <= b <= c <= 0; 1e-9 <= d <= 0", "1e-9 <= d; d <= 0"),
        (f"1 <= {CHAIN} <= 0; x3 >= x2; x0 <= x199", "1 <= x0; x199 <= 0; x0 <= x199"),
    ],
)
def test_the_smallest_conflict_is_named(text, expected):
    assert conflict(text) == tuple(expected.split("; "))


@pytest.mark.parametrize("extra", ["", "; x7 <= 5; x5 <= x6"])
def test_a_conflict_along_a_whole_ordering(extra):
    assert len(conflict(f"1 <= {CHAIN} <= 0{extra}")) == 201


def test_rows_without_parameters_or_with_infinities():
    rows = LinearConstraints(np.zeros((2, 1)), np.array([1.0, -1]), np.zeros(2, bool), ("u", "v"))
    assert conflict(rows) == ("v",)
    with pytest.raises(ConstraintError, match="v holds a number that is not finite"):
        check_feasible(replace(rows, constant=np.array([0, np.nan])))


def fewest_by_enumeration(rows):
    def can_hold(subset):
        part = rows.take(np.array(subset))
        matrix = np.vstack([-part.matrix, part.matrix[part.equality]])
        bound = np.concatenate([part.constant, -part.constant[part.equality]])
        return linprog(np.zeros(matrix.shape[1]), matrix, bound, bounds=(None, None)).success

    if can_hold(range(len(rows))):
        return [()]
    for size in range(1, len(rows) + 1):
        if found := [s for s in combinations(range(len(rows)), size) if not can_hold(s)]:
            return [tuple(map(str, subset)) for subset in found]


@pytest.mark.parametrize("seed", range(20))
def test_random_systems_in_any_units_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-2, 3, (7, 3)) * (rng.random((7, 3)) < 0.8) * 1.0
    constant = rng.integers(-3, 3, 7) * 1.0
    rows = LinearConstraints(matrix, constant, rng.random(7) < 0.15, tuple("0123456"))
    by_row, by_column = 10 ** rng.uniform(-12, 12, 7), 10 ** rng.uniform(-12, 12, 3)
    scaled = replace(rows, matrix=by_row[:, None] * matrix * by_column, constant=by_row * constant)
    assert {conflict(rows), conflict(scaled)} <= set(fewest_by_enumeration(rows))


@pytest.mark.parametrize("seed", range(100, 120))
def test_badly_scaled_rows_through_a_known_point_do_not_conflict(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 5)) * (rng.random((12, 5)) < 0.5)
    matrix *= 10 ** rng.uniform(-3, 3, (12, 5))
    theta = rng.normal(size=5) * 10 ** rng.uniform(-6, 6, 5)
    tight = rng.random(12) < 0.7
    constant = ~tight * 10 ** rng.uniform(-6, 6, 12) - matrix @ theta
    equality = tight & (rng.random(12) < 0.5)
    assert conflict(LinearConstraints(matrix, constant, equality, tuple("abcdefghijkl"))) == ()


def test_the_usual_cases_load_no_optimizer():
    script = """
import sys, numpy as np
from pyome.constraints.feasibility import LinearConstraints, check_feasible
for matrix, constant in ([[1.], [-1.]], [0., 1.]), ([[1e-20, 0.], [1., 1e20]], [-1., -1.]):
    check_feasible(LinearConstraints(np.array(matrix), np.array(constant), np.zeros(2, bool), "uv"))
assert "scipy.optimize" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
