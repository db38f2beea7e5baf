"""`pyome fit --model estimates`."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pyome.cli.main import main

TABLE = "term,b,se,g[a],g[b],g[c]\ng[a],1,1,1,0.5,0\ng[b],0.4,2,0.5,4,0\ng[c],2,1,0,0,1\n"


def run(tmp_path, formula, *flags, table=TABLE):
    (path := tmp_path / "estimates.csv").write_text(table)
    return main(["fit", str(path), formula, "--model", "estimates", *flags])


@pytest.mark.parametrize(("formula", "covariance"), [("b ~ se", 0.0), ("b", 0.5)])
def test_two_estimates_are_pooled_by_their_covariance(formula, covariance, tmp_path, capsys):
    flags = ["--constraint", "g[a] <= g[b] <= g[c]", "--test-constraints"]
    assert run(tmp_path, formula, *flags) == 0
    assert (
        f"{0.36 / (5 - 2 * covariance):.4f}" in capsys.readouterr().out.split("no restriction")[1]
    )
    assert run(tmp_path, formula, *flags[:2], "--json") == 0
    fit = json.loads(capsys.readouterr().out)
    weights = np.linalg.solve([[1, covariance], [covariance, 4]], [1, 1])
    pooled = weights @ [1, 0.4] / weights.sum()
    assert_allclose(list(fit["params"].values()), [pooled, pooled, 2])


def test_degrees_of_freedom_give_t_tests(tmp_path, capsys):
    assert run(tmp_path, "b ~ se", "--df", "5", "--json") == 0
    found = json.loads(capsys.readouterr().out)["pvalues"]["g[c]"]
    assert found == pytest.approx(2 * stats.t.sf(2, 5))


@pytest.mark.parametrize(
    ("formula", "table", "cause"),
    [
        ("beta ~ se", TABLE, "no column of numbers named 'beta'"),
        ("b", "term,b\nu,1\nv,2\n", "no column of numbers named 'u'"),
        ("b ~ se", "term,b,se\nu,1,-1\nv,2,1\n", "must be above 0"),
        ("b", "term,b,u,v\nu,1,1,3\nv,2,3,1\n", "positive definite"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(formula, table, cause, tmp_path, capsys):
    assert run(tmp_path, formula, table=table) == 2
    assert cause in capsys.readouterr().err
