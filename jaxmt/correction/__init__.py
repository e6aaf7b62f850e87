"""`correct` and its result."""

from jaxmt.correction.front_door import correct
from jaxmt.correction.result import Result

__all__ = ["Result", "correct"]
