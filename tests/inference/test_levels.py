"""A quick, seeded part of benchmarks/levels.py."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
REPLICATES = 60


@pytest.mark.parametrize(
    "name", ["HC0, 5% events, groups of 10 and 60", "Clusters: 4 against 12, 7% events"]
)
def test_robust_tests_of_sparse_data_keep_their_level(name, monkeypatch):
    """The small group has no events in many of these data sets."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    levels = runpy.run_path(str(BENCHMARKS / "levels.py"))
    runs = np.array([levels["pvalues"](levels["SCENARIOS"][name], s) for s in range(REPLICATES)])
    assert not np.isnan(runs).any()
    assert (runs < 0.05).sum(axis=0).max() <= stats.binom.ppf(0.995, REPLICATES, 0.05)
