"""The labels and their orders are model-labelled."""

import random
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyome
from pyome.data.level_order import declared_order, find_order

EVIDENT = """
5 mg | 10 mg | 100 mg
0 | 2.5mg | 10 MG
500 mg | 1 g | 1.5 g
250 µg/kg | 1 mg/kg | 10 mg/kg
75 mg/m2 | 100 mg/m²
10 nM | 1 µM | 1 mM
0,5 mg | 1,25 mg | 10 mg
.5 mg | 0.75 mg | 1 mg
500 mg | 1,000 mg | 10,000 mg
500 IU | 1 000 IU | 20 000 IU
-10 °C | −5 °C | 0 °C | +5 °C | 20 °C
-2 | -1.5 | 1e-05 | 3 | 10
5% | 10% | 100%
1 cup | 2 cups | 10 cups
1-9 cigs/day | 10+ cigs/day
item9 | item10 | item11
FY18 | FY19 | FY20
D0 | D7 | D14
01 | 02 | 12
<20 | 20-29 | 100+
<18 | 18–64 | ≥65
under 20 | 20 to 29 | 30 - 39 | 40 and over
less than 1 year | 1-5 years | more than 5 years
<6 months | 6 months to 2 years | 2+ years
age 5-9 | age 10-14 | age 15+
0-9g/day | 10-19g/day | 120+g/day
0-39g/day | 40-79 | 80-119 | 120+
-10 to -5 | -5 to 0 | 0 to 5
0-<5 | 5-<10 | >=10
<$10k | $10k-$50k | $50-100k | >$100k
Under $5,000 | $5,000-$19,999 | $20,000 or more
(-inf, -1.5] | (-1.5, 2.0] | (2.0, 10.0] | (10.0, inf]
[0,5) | [5,10) | [10,1e+03)
0 | 1 | 2 | 3+
1+ | 2+ | 10+
0 | <5 | 5-10
<0 | 0 | >0
no children | 1 child | 2-3 children
Low (<5) | Medium (5-10) | High (>10)
500 kg/ha | 1 Mg/ha
placebo | 5 mg | 10 mg
None | 1-2 | 3 or more
Control | low dose | high dose
placebo | drug
week1 | week2 | week10
visit_2 | visit_10
day -7 | day -1 | day 0 | day 14
baseline | day 3 | week 2 | month 6
30 min | 1 hour | 12 hours | 2 days
Q1 | Q2 | Q3 | Q4
Q4 2019 | Q1 2020 | Q2 2020
Dec 2019 | Jan 2020 | Feb 2020
2019-12-31 | 2020-01-02 | 2020-10-01
2019-20 | 2020-21
15.01.2024 | 05.02.2024 | 1.3.2024
05.02.2024 | 05.03.2024 | 01.01.2025
12/31/2023 | 1/15/2024 | 02/01/2024
2024.1.20 | 2024.02.03 | 2024.10.01
20 Jan 2024 | 5 February 2024 | 01-Apr-2024
Jan 20, 2024 | Feb 5, 2024
a0-39 | b40-79 | c80-119 | d120+
A_<5 | B_5-9 | C_10+
a) low | b) medium | c) high
1: 0-9 | 2: 10-19 | 3: 20+
I | II | IV | V | IX
Stage 0 | Stage I | Stage IIA | Stage IIB | Stage IV
T1a | T1b | T2
1st | 2nd | 3rd | 10th
first | second | third | fourth
one | two | three or more
never | once | twice | 3+ times
A | b | C
group a | group b
S | M | L | XL
L | M | H
False | True
no | yes
LOW | Med | high | very_high
small | medium | large | extra-large
none | mild | moderate | severe
no pain | mild pain | severe pain
never | rarely | sometimes | often | always
Strongly disagree | Disagree | Neither agree nor disagree | Agree | Strongly agree
poor | fair | good | very good | excellent
Jan | Feb. | March | April
Mon | Tue | Wed | Thu | Fri | Sat | Sun
"""
NOT_EVIDENT = """
placebo | drug | combination
placebo | control | 5 mg
red | green | blue
F | M
M | L
A | B | O
low | high | unknown
low | medium | moderate
5 mg | 10 ml
5 mg | 10 mg/kg
1000 mg | 1 g
500 mg | 1.000 mg
2 mg | 1,125 mg
A 5 mg | B 10 mg
0-10 | 5-15
<20 | 10-29
800m | 5k
11am | 12pm | 1pm
baseline | day -7 | day 7
placebo | 0 mg | 5 mg
day-1 | day0 | day1
01/02/2020 | 02/01/2020
05.02.2024 | 06.01.2024
13.01.2024 | 01.14.2024
30.02.2024 | 01.03.2024
05.02.24 | 15.02.24
a0-39 | a40-79 | b80+
1/2 | 1/4
1:10 | 1:100
grade I | grade II | grade X
not low | not high
spring | summer | winter
"""
# These suggest an order, which may be the wrong one.
UNCERTAIN = """
15.01 | 20.01 | 13.02
12.2019 | 11.2020 | 10.2021
week-1 | week-2 | week-10
1. Poor | 2. So-so | 3. Great
January | June | December
12pm | 1pm
500 BC | 100 BC
never | 1 year ago | 5 years ago
a40-79 | b0-39 | c80+
a0-39 | b20-79
t-2 | t-1
500 (mg) | 1 (g)
1 (high) | 2 (low)
v1.9 | v1.10
1 = good | 2 = bad | 3 = don't know
1 = yes | 2 = no | 9 = blank
Nov | Dec | Jan | Feb
Sun | Mon | Tue
15.01. | 05.02. | 01.03.
15.1. | 5.2.
15.01 | 05.02
15012024 | 05022024
10² CFU | 500 CFU | 10³ CFU
50 | 10²
½ tablet | 1 tablet | 1½ tablets
FY98 | FY99 | FY00
FY99 | FY10
'98 | '99 | '00
98 | 99 | 00
80s | 90s | 00s
v1.9 | v1.11
1.9 | 1.10 | 1.11
release 2.9 | release 2.11
visit 1.9 | visit 1.11
Q4 | Q1 | Q2
Jan 98 | Jan 03
day-7 | day-1
2 days left | 1 day left
minus 2 | minus 1
10 below | 5 above
5000 BP | 2000 BP
Oct | Feb
"""


def arrangements(line):
    labels = line.split(" | ")
    return [sorted(labels), labels[::-1], random.Random(0).sample(labels, len(labels))]


@pytest.mark.parametrize("line", EVIDENT.strip().splitlines())
def test_evident(line):
    for labels in arrangements(line):
        order = find_order(labels)
        assert (" | ".join(order.levels), order.source) == (line, "evident")


@pytest.mark.parametrize("line", NOT_EVIDENT.strip().splitlines())
def test_not_evident(line):
    for labels in arrangements(line):
        order = find_order(labels)
        assert (list(order.levels), order.source) == (labels, "unknown")


@pytest.mark.parametrize("line", UNCERTAIN.strip().splitlines())
def test_uncertain(line):
    assert all(find_order(labels).is_uncertain for labels in arrangements(line))


@pytest.mark.parametrize("labels", [["FY98", "FY99", "FY00"], ["week 1", "day 10", "visit 3"]])
def test_the_warning_gives_the_order_used_and_a_way_to_state_another(labels):
    data = {"g": labels * 2, "k": [2, 9, 17] * 2, "x": [0, 0, 0, 1, 1, 1]}
    used = ", ".join(map(repr, find_order(sorted(labels)).levels))
    model = pyome.GLM.from_formula("k ~ g", data, trials=20)
    with pytest.warns(pyome.ConstraintWarning, match=f"{used}.*order=.*levels="):
        model.fit(constraints="increasing(g)")
    with pytest.warns(pyome.DataWarning, match=f"{used}.*levels="):
        pyome.Ordinal.from_formula("g ~ x", data)
    with warnings.catch_warnings(action="error"):
        fit = model.fit(constraints=f"increasing(g, order=[{', '.join(labels)}])")
        stated = pyome.Ordinal.from_formula(f"C(g, levels={labels}) ~ x", data).fit()
    assert fit.predict()[:3].tolist() == pytest.approx([0.1, 0.45, 0.85])
    assert list(stated.predict().columns) == labels


@pytest.mark.parametrize(
    ("categories", "ordered", "levels", "source"),
    [
        ("high low mid", False, "low mid high", "evident"),
        ("high low mid", True, "high low mid", "declared"),
        ("high mid low", False, "high mid low", "declared"),
        ("mid high low", False, "mid high low", "disputed"),
        ("placebo drug both", False, "placebo drug both", "declared"),
        ("both Drug placebo", False, "both Drug placebo", "unknown"),
    ],
)
def test_what_a_categorical_declares(categories, ordered, levels, source):
    labels = categories.split()
    order = find_order(labels, declared_order(pd.Categorical(labels, labels, ordered)))
    assert (" ".join(order.levels), order.source) == (levels, source)


PIECES = [*"0159.,-+<( ]'e²٣", "000", " to ", "mg", "g", "inf", "nan", "low", "none", "iv", "2020"]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.sets(st.lists(st.sampled_from(PIECES), max_size=6).map("".join), min_size=1, max_size=3))
def test_any_labels_get_an_order_that_ignores_their_arrangement(labels):
    forward, backward = find_order(sorted(labels)), find_order(sorted(labels, reverse=True))
    assert sorted(forward.levels) == sorted(labels)
    assert forward.source == backward.source
    assert forward.source == "unknown" or forward.levels == backward.levels
