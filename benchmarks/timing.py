"""What the benchmarks share: seeded data, timing in turns, and the table."""

import os
import platform
import statistics
import time
from importlib.metadata import version

import numpy as np
from scipy.special import expit


def logistic_data(rows, columns, seed=0):
    """X has a column of ones and standard Normal others. The slopes have about unit length."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, columns))
    X[:, 0] = 1
    beta = random.standard_normal(columns) / np.sqrt(columns)
    return (random.random(rows) < expit(X @ beta)).astype(float), X


def seconds(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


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
