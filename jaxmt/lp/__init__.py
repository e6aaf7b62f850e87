"""The linear program that improves critical constants. Everything here is float64."""

from jaxmt.lp.budget import MAX_N, ConvergenceWarning, check_budget

__all__ = ["MAX_N", "ConvergenceWarning", "check_budget"]
