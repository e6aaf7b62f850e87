"""The named methods. Each is one record, in its family's file; everything else in the package asks the record."""

from jaxmt.methods.criterion import MAX_N, check_size
from jaxmt.methods.record import Method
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
