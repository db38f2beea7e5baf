"""The projection, judged by its optimality conditions, a linear program and isotonic regression."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression, linprog

from pyome.constraints.projection import project


def random_problem(seed):
    """Small whole numbers make ties, copies, dependent constraints and contradictions common."""
    random = np.random.default_rng(seed)
    size, count = random.integers(1, 7), random.integers(2, 16)
    matrix = random.integers(-1, 2, (count, size)) * 1.0
    matrix[~matrix.any(axis=1), 0] = 1
    constant = random.integers(-(seed % 2), 3, count) * 1.0
    whitener = random.normal(size=(size, size)) * 10 ** random.uniform(-2, 2, size)
    return 3 * random.normal(size=size), matrix, constant, whitener, random


def assert_optimal(found, target, gradients, constant, equality):
    size = 1e-9 * (1 + np.linalg.norm(gradients, axis=1) * (1 + abs(found.point).max()))
    slack = gradients @ found.point + constant
    assert (slack > -size).all() and (abs(slack) < size)[found.binding].all()
    assert (abs(slack) < size)[equality].all() and (found.multipliers[~equality] > -1e-9).all()
    assert not np.delete(found.multipliers, found.binding).any()
    terms = abs(found.multipliers) @ abs(gradients) + abs(target)
    assert_allclose(found.point, target + found.multipliers @ gradients, atol=1e-10 * terms.max())
    assert np.linalg.matrix_rank(gradients[found.binding]) == len(found.binding)


@pytest.mark.parametrize("first", range(0, 600, 200))
def test_random_problems_from_any_start(first):
    outcomes = set()
    for seed in range(first, first + 200):
        target, matrix, constant, whitener, random = random_problem(seed)
        equality = np.zeros(len(matrix), bool)
        guess = np.flatnonzero(random.random(len(matrix)) < 0.5)
        for start in (None, guess):
            found = project(target, matrix, constant, equality, whitener, start)
            if found is None:
                assert linprog(0 * target, -matrix, constant, bounds=(None, None)).status == 2
            else:
                assert_optimal(found, target, matrix @ whitener, constant, equality)
            outcomes.add(found is None)
    assert outcomes == {True, False}


def test_equalities_through_a_known_point():
    for seed in range(200):
        target, matrix, constant, whitener, random = random_problem(2 * seed)
        equality = (constant == 0) & (random.random(len(matrix)) < 0.4)
        constant -= matrix @ random.normal(size=len(target))
        found = project(target, matrix, constant, equality, whitener)
        assert_optimal(found, target, matrix @ whitener, constant, equality)


@pytest.mark.parametrize("outlier", [0, 500])
def test_a_long_ordering_is_isotonic_regression(outlier):
    random = np.random.default_rng(0)
    y, weights = np.linspace(0, 3, 300) + random.normal(size=300), random.uniform(1, 9, 300)
    y[0] += outlier
    steps, root = np.diff(np.eye(300), axis=0), np.sqrt(weights)
    found = project(root * y, steps, np.zeros(299), np.zeros(299, bool), np.diag(1 / root))
    assert_allclose(found.point / root, isotonic_regression(y, weights=weights).x, atol=1e-10)


def test_the_first_of_two_copies_gets_the_multiplier():
    matrix = np.array([[0.0, 1], [0.1, 0.3], [0.3, 0.9], [0.1, 0.3]])
    found = project(np.array([-1.0, 0]), matrix, np.zeros(4), np.zeros(4, bool))
    assert_allclose(found.multipliers, [0, 1, 0, 0], atol=1e-12)
