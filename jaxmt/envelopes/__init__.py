"""`posthoc` and its result."""

from jaxmt.envelopes.bound import Bound
from jaxmt.envelopes.post_hoc import SIMES_TESTS, STEP_DOWN, find_envelope, posthoc

__all__ = ["SIMES_TESTS", "STEP_DOWN", "Bound", "find_envelope", "posthoc"]
