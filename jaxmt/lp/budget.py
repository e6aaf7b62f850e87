"""The LP's limits, and the warning when a budget runs out."""

from __future__ import annotations

from jaxmt._host import checks

MAX_N = 2_000_000


class ConvergenceWarning(UserWarning):
    """The LP stopped short of its tolerance. The constants are valid all the same."""


def check_budget(max_iterations: int | None, max_seconds: float | None) -> tuple[int | None, float | None]:
    return (
        None if max_iterations is None else min(checks.whole_number(max_iterations, "max_iterations", 0), 2**30),
        None if max_seconds is None else checks.positive(max_seconds, "max_seconds"),
    )
