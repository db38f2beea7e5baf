import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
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
        "dose,n,dead\nlow,20,2\nmid,20,9\nhigh,20,14\nmax,20,19\n",
        "surgery,n,ill\nnone,30,2\npartial,30,5\nsubtotal,30,8\ntotal,30,15\n",
        "state,age,y\nMN,34,1\nND,51,0\nIA,46,1\nNE,29,0\nKS,62,1\nWI,40,0\nSD,57,1\n",
        "dilution\n" + "".join(f"{2**k}\n" for k in range(20)),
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


def test_proportional_columns_are_one_piece_of_evidence():
    # The last standard is the sum of the others, so its absorbance is the sum of theirs.
    assert len(read("conc,absorb\n0,0\n0.5,0.101\n1,0.199\n1.5,0.304\n2,0.398\n5,1.002\n")) == 6


def test_a_respondent_who_always_picks_the_middle_answer():
    answers = np.random.default_rng(0).integers(1, 6, (300, 40))
    answers[-1] = 3
    assert len(read(pd.DataFrame(answers).add_prefix("q").to_csv(index=False))) == 300


def test_unused_columns_give_at_most_a_warning():
    text = "a,b,y\n1.25,20,0.3\n2.5,31,0.9\n3.75,17,0.4\n1.5,44,0.8\n9,112,0.5\n"
    with pytest.raises(DataError, match="holds the total"):
        read(text)
    with pytest.warns(DataWarning, match="may hold the total"):
        assert len(read(text, columns="y")) == 5


def test_a_total_below_subtotals():
    with pytest.raises(DataError, match=r"line 4\) holds the total"):
        read("g,x\na,11\nb,25\nTotal A,36\nc,14\nd,19\nTotal B,33\nTotal,69\n")
    rows = [f"g{k},{k * k}" for k in range(20)]
    with pytest.raises(DataError, match=r"line 24\) holds the total"):
        read("\n".join(["g,x", *rows[:3], "A,5", *rows[3:], "B,2465", "Total,2470"]), header_line=1)


COLUMNS = [
    lambda rng, n: rng.normal(50, 10, n).round(rng.integers(4)),
    lambda rng, n: rng.lognormal(0, 1.5, n).round(2),
    lambda rng, n: np.sort(rng.exponential(9, n)).round(1),
    lambda rng, n: rng.poisson(rng.choice([2, 10, 100]), n),
    lambda rng, n: rng.integers(1, 6, n),
    lambda rng, n: rng.integers(0, 2, n),
    lambda rng, n: np.arange(n),
    lambda rng, n: np.full(n, 20),
]
SHAPES = st.tuples(st.integers(4, 40), st.integers(2, 12))


def random_table(shape, seed):
    """The first column is a measurement, and the others are of any kind."""
    rng = np.random.default_rng(seed)
    kinds = [0, *rng.integers(len(COLUMNS), size=shape[1] - 1)]
    return pd.DataFrame({f"x{j}": COLUMNS[kind](rng, shape[0]) for j, kind in enumerate(kinds)})


@settings(max_examples=100, derandomize=True, deadline=None)
@given(SHAPES, st.integers(0, 2**32), st.sampled_from(["last", "max", "min", "SD"]))
@example((4, 1500), 0, "total")
@example((30, 1500), 1, "last")
@example((1000, 2), 2, "last")
@example((1000, 100), 3, "mean")
def test_clean_tables_are_read_whole(shape, seed, last_label):
    table = random_table(shape, seed).assign(
        id=[*(f"s{k}" for k in range(1, shape[0])), last_label]
    )
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert len(read(table.to_csv(index=False))) == shape[0]


@settings(max_examples=50, derandomize=True, deadline=None)
@given(SHAPES, st.integers(0, 2**32), st.sampled_from(["Total", ""]))
@example((4, 1500), 0, "")
@example((1000, 2), 1, "")
def test_planted_totals_are_refused(shape, seed, label):
    table = random_table(shape, seed)
    totals = table.agg(["sum"]).round(3).assign(id=label)
    table = pd.concat([table.assign(id=[f"s{k}" for k in range(shape[0])]), totals])
    with pytest.raises(DataError, match=rf"line {shape[0] + 2}\) holds the total"):
        read(table.to_csv(index=False))
