"""The named methods. Each is one object of a kind in `kinds`, in the file of the rate that it controls."""

from jaxmt.methods.criterion import MAX_N, check_size
from jaxmt.methods.kinds import Method
from jaxmt.methods.registry import COMPARED_METHODS, DEFAULT_METHOD, METHODS, PAPER_METHODS, find_method, procedure

__all__ = [
    "COMPARED_METHODS",
    "DEFAULT_METHOD",
    "MAX_N",
    "METHODS",
    "PAPER_METHODS",
    "Method",
    "check_size",
    "find_method",
    "procedure",
]
