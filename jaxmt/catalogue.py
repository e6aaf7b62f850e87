"""The table of methods, under the name by which programs import it. It lives in `jaxmt.methods`."""

from jaxmt.methods import DEFAULT_METHOD, METHODS, PAPER_METHODS, Method, find_method

__all__ = ["DEFAULT_METHOD", "METHODS", "PAPER_METHODS", "Method", "find_method"]
