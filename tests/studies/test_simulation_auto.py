"""ME-auto, the estimator that a study may add."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from samples import ROOT

import pyome
from pyome.cli.main import main
from pyome.studies.simulation.design import draw_cell

SMALL = {"n": [12, 20], "p": 1, "replicates": 6, "seed": 3, "workers": 1}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("auto")


@pytest.fixture(scope="module")
def study(out):
    return pyome.simulate(out, **SMALL, add="ME-auto")


def test_it_is_the_fit_that_a_user_gets(study):
    cell, rows = draw_cell(12, 1, 6, 3), study.estimates.query("n == 12 and estimator == 'ME-auto'")
    for y, found in zip(cell.responses, rows[["beta0", "beta1"]].to_numpy(), strict=True):
        fit = pyome.GLM(1.0 * y, cell.X).fit(method="penalized", penalty="auto")
        np.testing.assert_allclose(found, fit.params, atol=1e-7)


def test_a_released_folder_keeps_its_own_four(study, tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "studies" / "simulation_format_1", tmp_path / "old")
    with pytest.raises(pyome.ArgumentError, match="without the estimator ME-auto"):
        pyome.simulate(stored, **SMALL, add="ME-auto")
    four = study.summary[study.summary.estimator != "ME-auto"].reset_index(drop=True)
    pd.testing.assert_frame_equal(pyome.simulate(stored, **SMALL).summary, four, atol=1e-6)
    assert json.loads((stored / "manifest.json").read_text())["format_version"] == 1


def test_its_folder_has_a_newer_format_and_resumes(study, out, capsys):
    assert json.loads((out / "manifest.json").read_text())["format_version"] == 2
    with pytest.raises(pyome.ArgumentError, match="with the estimator ME-auto"):
        pyome.simulate(out, **SMALL)
    next((out / "chunks").iterdir()).unlink()
    flags = [
        "--n",
        "12",
        "20",
        "--p",
        "1",
        "--replicates",
        "6",
        "--seed",
        "3",
        "--workers",
        "1",
        "--penalty",
        "auto",
    ]
    assert main(["simulate", "--out", str(out), *flags]) == 0
    assert str(study) in capsys.readouterr().out


def test_an_unknown_estimator_is_refused(tmp_path):
    with pytest.raises(pyome.ArgumentError, match="ME-auto"):
        pyome.simulate(tmp_path, **SMALL, add="auto")
