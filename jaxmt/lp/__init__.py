"""The linear program that improves critical constants. Everything here is float64."""

MAX_N = 2_000_000


class ConvergenceWarning(UserWarning):
    """The LP stopped short of its tolerance. The constants are valid all the same."""
