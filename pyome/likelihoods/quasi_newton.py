"""A start for a wide regression, by steps that need no XᵀWX: limited-memory BFGS.

With hundreds of columns, one XᵀWX costs as much as ten passes that give only ℓ and its score.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyome._arrays import Floats
from pyome._rounding import HEIGHT_ROUNDING

#: With fewer columns than this, Newton's steps are the cheaper way.
MANY_COLUMNS = 100
#: If these passes do not suffice, the information is far from the guess, and Newton's steps go on.
MOST_PASSES = 16
#: A step this many standard errors long ends the climb. One Newton step squares what is left.
NEAR = 2e-5


def climb_without_information(
    slopes: Callable[[Floats], tuple[float, Floats]], point: Floats, guess: Floats
) -> Floats | None:
    """The highest point reached. `slopes` gives ℓ and U, and `guess` is about the information."""
    value, score = slopes(point)
    try:
        factor = cho_factor(guess)
    except ValueError:  # Also a LinAlgError.
        return None
    if not np.isfinite(value + score.sum()):
        return None

    def solve(vector: Floats) -> Floats:
        return cho_solve(factor, vector, check_finite=False)

    history: list[tuple[Floats, Floats]] = []
    step = solve(score)
    for _ in range(MOST_PASSES):
        if step @ score < NEAR**2:
            return point + step
        new_value, new_score = slopes(point + step)
        # Near the top, rounding hides the gain.
        if not (new_value > value - HEIGHT_ROUNDING * abs(value) and np.isfinite(new_score).all()):
            step = step / 4
            continue
        if step @ (score - new_score) > 0:
            history.append((step, score - new_score))
        point, value, score = point + step, new_value, new_score
        step = _bfgs_step(score, history, solve)
    return point


def _bfgs_step(
    score: Floats, history: list[tuple[Floats, Floats]], solve: Callable[[Floats], Floats]
) -> Floats:
    """The two-loop recursion, over earlier steps and the fall in the score along each."""
    shares = []
    for step, fall in reversed(history):
        shares.append(step @ score / (step @ fall))
        score = score - shares[-1] * fall
    result = solve(score)
    for step, fall in history[-1:]:
        result *= step @ fall / (fall @ solve(fall))
    for (step, fall), share in zip(history, reversed(shares), strict=True):
        result += (share - fall @ result / (step @ fall)) * step
    return result
