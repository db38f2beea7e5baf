"""What the benchmarks share: seeded data, timing in turns, and the table."""

import os
import platform
import re
import statistics
import sys
import time
from importlib.metadata import version

import numpy as np
from scipy.special import expit

#: With --cpu, times are processor times. With one thread, those suit a machine that is busy.
CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter


def chosen(*words):
    """Whether the regular expression on the command line, if there is one, matches these words."""
    pattern = "|".join(each for each in sys.argv[1:] if each != "--cpu")
    return re.search(pattern, " ".join(map(str, words)), re.IGNORECASE) is not None


def verdict(ratio, target):
    """The cells for a ratio and its target."""
    met = "none" if target is None else f"{target:g}, {'met' if ratio <= target else 'MISSED'}"
    return f"{ratio:.3g}", met


def logistic_data(rows, columns, seed=0):
    """X has a column of ones and standard Normal others. The slopes have about unit length."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, columns))
    X[:, 0] = 1
    beta = random.standard_normal(columns) / np.sqrt(columns)
    return (random.random(rows) < expit(X @ beta)).astype(float), X


def seconds(work):
    began = CLOCK()
    result = work()
    return CLOCK() - began, result


def in_turns(ours, theirs, repeats):
    """Median seconds of each, the median of their ratios, and their last results."""
    ours(), theirs()
    times = []
    for _ in range(repeats):
        (mine, our_result), (peer, their_result) = seconds(ours), seconds(theirs)
        times.append((mine, peer, mine / peer))
    return *map(statistics.median, zip(*times, strict=True)), our_result, their_result


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def describe_machine(*packages):
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in packages))
