"""`Rule`: a user's own function from p-values to rejections, for studies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.types import Scalar
from jaxmt._jax.user_functions import TracedFunction, checked_result, trace
from jaxmt.core.rates import Rate, check_criterion


@dataclass(frozen=True)
class Rule:
    """Your own method, for `simulate`, `sweep` and planning. It has no guarantee but what they measure.

    The function is traced anew on every call, so it runs with the present values of all that it reads.

    Attributes:
        function: `function(p, alpha)` gives a boolean for each p-value of one family.
        rate: the error rate to measure.
        name: for results and legends; by default the function's.
        jit: True for JAX code, which is compiled and mapped over the replicates, with `alpha` traced. With False it may
            be any Python, and is called once per replicate, in order, with a float64 NumPy vector and a float.

    Raises:
        ValueError: if `function` cannot be called, or `rate` is none of the error rates.

    Examples:
        >>> import jaxmt
        >>> rule = jaxmt.Rule(lambda p, alpha: p <= alpha / p.size, jaxmt.FWER(), name="mine")
        >>> study = jaxmt.simulate([rule, "bonferroni"], jaxmt.models.Equicorrelated(100, 50, 3), alpha=0.05)
        >>> study.power.round(2)
        array([0.31, 0.31])
    """

    function: Callable[[Any, Any], ArrayLike]
    rate: Rate
    _: KW_ONLY
    name: str | None = None
    jit: bool = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function must map (p, alpha) to rejections, got {self.function!r}")
        check_criterion(self.rate, "up")
        if not isinstance(self.name, str | None):
            raise ValueError(f"name must be None or text, got {self.name!r}")

    @property
    def label(self) -> str:
        """Its name, or else the function's."""
        own = getattr(self.function, "__name__", "")
        return self.name or (own if own.isidentifier() else "rule")

    def _checked(self, p: Any, alpha: Scalar) -> Any:
        wanted = f"the rule {self.label!r} must return a boolean for each p-value"
        return checked_result(self.function(p, alpha), p.shape, "b", wanted, jnp if self.jit else np)

    def traced(self, p: jax.Array | jax.ShapeDtypeStruct, alpha: Scalar | jax.ShapeDtypeStruct) -> TracedFunction:
        """Trace the function as it is now.

        Args:
            p: one family's p-values, or only their shape and dtype.
            alpha: the level, likewise.

        Returns:
            The traced program, with the arrays that it closed over.

        Raises:
            ValueError: if JAX cannot trace it, or it gives no boolean for each p-value.
        """
        remedy = "write it with jax.numpy, or pass jit=False to run NumPy or other Python code"
        return trace(self._checked, p, alpha, what=f"the rule {self.label!r}", remedy=remedy)

    def decide(self, p: Any, alpha: Scalar) -> Any:
        """Run the function on one family.

        Args:
            p: the p-values.
            alpha: the level, strictly between 0 and 1.

        Returns:
            Its rejections.

        Raises:
            ValueError: if it gives no boolean for each p-value.
        """
        if self.jit and checks.is_traced(p):
            return self.traced(p, alpha)(p, alpha)
        return self._checked(p, alpha)
