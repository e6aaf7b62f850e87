"""`correct` and its result."""

from jaxmt.correction.correct import correct
from jaxmt.correction.result import Result

__all__ = ["Result", "correct"]
