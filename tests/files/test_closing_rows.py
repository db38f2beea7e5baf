import io
import warnings

import numpy as np
import pandas as pd
import pytest
from samples import DATA, load

from pyome import DataError, DataWarning, read_table

pytestmark = pytest.mark.filterwarnings("error::pyome.errors.DataWarning")

TABLE = "id,x,y\np,1,2.5\nq,2,3.1\nr,3,4.9\ns,5,5.2\n"


def read(text, **options):
    return read_table(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("footer", "summary"),
    [
        ("Total,11,15.7\nSource: lab,,\n", "total"),
        ("All,11,15.7\n", "total"),
        (",11,15.7\n", "total"),
        ("Yhteensä,11,15.7\n\nNote: none\n", "total"),
        ("Mean,2.8,3.9\nSD,1.7,1.3\n", "mean"),
        (",2.75,3.925\n", "mean"),
        ("s.d.,1.708,1.328\n", "standard deviation"),
        ("Total (all sites),11,0.35\n", "total"),
        ("Median,2.5,\n", "median"),
        ("N,4,4\nMean,2.75,3.925\n", "count"),
    ],
)
def test_a_summary_is_refused_until_the_last_line_is_given(footer, summary):
    with pytest.raises(DataError, match=rf"\(line 6\) holds the {summary}.*last_line=5"):
        read(TABLE + footer)
    assert read(TABLE + footer, last_line=5).equals(read(TABLE))
    assert len(read(TABLE + footer, last_line=6)) == 5


@pytest.mark.parametrize("summary", ["sum", "mean", "std"])
@pytest.mark.parametrize("name", ["trees", "iris", "insurance", "finney"])
def test_summaries_without_a_label_under_real_tables(name, summary):
    table = load(name)
    closing = table.select_dtypes("number").agg([summary]).round(2)
    with pytest.raises((DataError, DataWarning), match=rf"line {len(table) + 2}\)"):
        read(pd.concat([table, closing]).to_csv(index=False))


def test_a_total_below_a_long_table():
    table = pd.DataFrame(np.random.default_rng(0).normal(5, 1, (3000, 2)).round(3))
    with pytest.raises(DataError, match=r"line 3002\) holds the total"):
        read(pd.concat([table, table.agg(["sum"])]).add_prefix("x").to_csv(index=False))


def test_weak_evidence_gives_a_warning():
    with pytest.warns(DataWarning, match="may hold the total"):
        assert len(read("x\n2.5\n3.1\n4.9\n5.2\n7.5\n9.0\n1.4\n8.8\n42.4\n")) == 9


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1,1\n2,1\n3,2\n",
        "dose,dead\n0,0\n1,1\n2,3\n4,5\n7,8\n",
        "a,b,y\n-1,-1,3.1\n1,-1,4.5\n-1,1,5.2\n1,1,7.9\n0,0,5.6\n",
        "resection,x\ntotal,1\npartial,2\npartial,3\ntotal,6\n",
        "company,x\nShell,12\nBP,9\nEni,4\nTotal,7.5\n",
    ],
)
def test_observations_that_resemble_a_summary(text):
    assert len(read(text)) == text.count("\n") - 1


def test_shuffled_real_rows_are_never_refused():
    tables = [load(path.stem) for path in sorted(DATA.glob("*.csv"))]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for seed in range(15):
            for table in tables:
                rows = table.sample(5 + seed, random_state=seed)
                assert len(read(rows.to_csv(index=False))) == len(rows)
    assert len(seen) <= 1
