"""Fits that commit 831ec35 pickled open whole, and say what they said then."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import load, regression
from scipy import stats

import pyome
from pyome.reporting.export import to_json

FOLDER = Path(__file__).parent / "released_pickles"
REPORTED = json.loads((FOLDER / "reported.json").read_text())


def correct_for_few_clusters(then, df):
    """That release took its p-values and limits from z, however few the clusters were."""
    record, cut = then["json"], stats.t.ppf(0.975, df)
    for name, value in record["params"].items():
        record["pvalues"][name] = 2 * stats.t.sf(abs(record["tvalues"][name]), df)
        half = cut * record["bse"][name]
        record["conf_int"][name] = {"lower": value - half, "upper": value + half}
    for row in then["predicted"]:
        row[2:] = [row[1] * (end / row[1]) ** (cut / stats.norm.ppf(0.975)) for end in row[2:]]


correct_for_few_clusters(REPORTED["clustered"], df=17)


def assert_holds(found, stored, place=""):
    """Everything stored is still there. Later releases may add keys."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"pyome_version"}:
            assert_holds(found[key], stored[key], f"{place}/{key}")
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair, place)
    elif isinstance(stored, float):
        assert found == pytest.approx(stored, rel=1e-8, abs=1e-12), place
    else:
        assert found == stored, place


@pytest.mark.parametrize("name", REPORTED)
def test_a_released_pickle(name, tmp_path):
    opened, then = pyome.load(FOLDER / f"{name}.pickle"), REPORTED[name]
    opened.save(tmp_path / "fit")
    for fit in (opened, pyome.load(tmp_path / "fit")):
        assert type(fit) is pyome.Fit
        # That release printed Wald's limits even where an inequality binds.
        assert_holds(json.loads(to_json(fit, "wald")), then["json"])
        assert fit.params.index[0] in fit.summary()
        if "predicted" in then:
            predicted = fit.predict(interval=True, method="wald")
            assert_allclose(predicted[:3].reset_index(), then["predicted"])
    if "profile" in then:
        found, stored = opened.conf_int(method="profile").to_numpy(), np.array(then["profile"])
        if name == "constrained":
            # That release kept the Normal critical value, which is too small for two of the limits
            # that the binding inequality affects. They are now further out.
            assert found[2, 1] > stored[2, 1] and found[3, 0] < stored[3, 0]
            fresh = regression("warpbreaks", "breaks ~ C(wool, Sum) + tension", family="poisson")
            now = fresh.fit(constraints="tension[T.M] >= tension[T.L]").conf_int(method="profile")
            stored[2, 1], stored[3, 0] = now.iloc[2, 1], now.iloc[3, 0]
        assert_allclose(found, stored, rtol=1e-4, atol=1e-5)


def test_it_predicts_with_the_transforms_that_it_learned():
    fit = pyome.load(FOLDER / "formula.pickle")
    predicted = fit.predict(load("finney")[:3], interval=True).reset_index()
    assert_allclose(predicted, REPORTED["formula"]["predicted"])


def test_pickle_itself_opens_one_in_a_new_process():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).method)"
    stored = (FOLDER / "firth.pickle").read_bytes()
    assert subprocess.check_output([sys.executable, "-c", code], input=stored).strip() == b"firth"


def test_a_damaged_pickle(tmp_path):
    (tmp_path / "fit").write_bytes((FOLDER / "firth.pickle").read_bytes()[:-300])
    with pytest.raises(pyome.DataError, match="damaged"):
        pyome.load(tmp_path / "fit")
