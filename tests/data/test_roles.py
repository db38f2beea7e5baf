"""A predictor that has another role too."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import load

import pyome
from pyome.cli.main import main

glm, cox = pyome.GLM.from_formula, pyome.Cox.from_formula
LUNG = load("lung")[["time", "dead", "age", "sex"]].assign(n=1100, id=lambda d: d.index % 9 + 1)
SMALL = LUNG[["time", "age", "id"]]


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: cox("time ~ age + age:log(time)", LUNG, "dead"), r"log\(time\)"),
        (lambda: cox("I(time / 365) ~ age + I(time > 90)", LUNG, "dead"), r"I\(time > 90\)"),
        (lambda: cox("time ~ age + C(dead)", LUNG, "dead"), r"C\(dead\)"),
        (lambda: cox("time ~ age:dead", LUNG, "dead == 1"), "dead"),
        (lambda: cox("time ~ . - n", LUNG, LUNG.dead), "dead"),
        (lambda: cox("time ~ age + copy", LUNG.assign(copy=LUNG.time), "dead"), "copy"),
        (lambda: pyome.Cox(LUNG.time, SMALL, LUNG.dead), "time"),
        (lambda: pyome.Cox(LUNG.time, LUNG[["age", "dead"]].to_numpy(), LUNG.dead), "x1"),
        (lambda: glm("log(time) ~ age + time", LUNG, "gaussian"), "time"),
        (lambda: glm("time ~ age + offset(log(time))", LUNG, "poisson"), "offset.*"),
        (lambda: glm("cbind(time, n - time) ~ sqrt(time)", LUNG), r"sqrt\(time\)"),
        (lambda: glm("time > 200 ~ time", LUNG), "time"),
        (lambda: pyome.GLM(LUNG.dead, LUNG[["age", "dead"]]), "dead"),
        (lambda: pyome.Ordinal.from_formula("C(id) ~ log(id)", LUNG), r"log\(id\)"),
        (lambda: pyome.Multinomial.from_formula("id ~ log(id)", LUNG), r"log\(id\)"),
        (lambda: pyome.GME.from_formula("time ~ log(time)", LUNG), r"log\(time\)"),
    ],
)
def test_the_outcome_among_the_predictors(build, name):
    with pytest.warns(pyome.DataWarning, match=f"predictor {name} comes from the outcome"):
        build()


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(time - age) ~ age", "gaussian"),
        ("cbind(time, age) ~ log(time + age)", "binomial"),
        ("cbind(id, age - id) ~ log(age)", "binomial"),
        ("time ~ . + age + offset(log(age))", "poisson"),
        ("time ~ . - age + offset(log(age))", "poisson"),
    ],
)
def test_a_column_may_have_two_roles_on_purpose(formula, family):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        glm(formula, SMALL, family)
    assert not said


@pytest.mark.parametrize(
    "build",
    [
        lambda: glm("time ~ .", SMALL, "poisson", weights=SMALL.id),
        lambda: glm("time ~ .", SMALL, "poisson", exposure=SMALL.id.to_numpy()),
        lambda: glm("time ~ . + offset(log(id))", SMALL, "poisson"),
        lambda: pyome.solve(
            glm("time ~ .", SMALL, "poisson").compile(),
            cov_type="cluster",
            cov_kwds={"groups": "id"},
        ),
    ],
)
def test_a_dot_that_takes_in_a_column_with_another_role(build):
    with pytest.warns(pyome.DataWarning, match=r"takes in the column 'id'.*\. - id"):
        build()


@pytest.mark.parametrize("groups", ["id", SMALL.id, SMALL.id.to_numpy()])
@pytest.mark.parametrize("right", [".", ". * I(age > 60)"])
def test_a_dot_leaves_out_the_clusters(right, groups, tmp_path):
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    with pytest.warns(pyome.DataWarning, match="'id' gives the clusters"):
        glm(f"time ~ {right}", SMALL, "gaussian").fit(**robust).save(tmp_path / "fit")
    expected = glm(f"time ~ {right.replace('.', 'age')}", SMALL, "gaussian").fit(**robust)
    assert_allclose(pyome.load(tmp_path / "fit").bse, expected.bse)
    assert "id" in glm("time ~ . + id", SMALL, "gaussian").fit(**robust).params


def test_a_dot_leaves_out_the_clusters_on_the_command_line(tmp_path, capsys):
    SMALL.assign(arm=np.sign(SMALL.id - 4.5)).to_csv(file := tmp_path / "a.csv", index=False)
    main(["fit", str(file), "time~.", "--family", "gaussian", "--cluster", "id", "--table", "csv"])
    names = [line.split(",")[0] for line in capsys.readouterr().out.splitlines()[1:]]
    assert names == ["Intercept", "age", "arm"]
