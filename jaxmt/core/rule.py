"""`Rule`: a user's own function from p-values to rejections, for studies."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmt import _checks
from jaxmt._user_functions import TracedFunction, checked_result, trace
from jaxmt.core.rates import Rate, check_criterion
from jaxmt.typing import Scalar


@dataclass(frozen=True)
class Rule:
    """`function(p, alpha)` gives a boolean for each p-value of one family. `rate` is the error rate to measure.

    JAX code is compiled and mapped over the replicates, with `alpha` traced. With `jit=False` the function may be
    any Python: it is called once per replicate, in order, with a float64 NumPy vector and a float.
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
        own = getattr(self.function, "__name__", "")
        return self.name or (own if own.isidentifier() else "rule")

    def _checked(self, p: Any, alpha: Scalar) -> Any:
        wanted = f"the rule {self.label!r} must return a boolean for each p-value"
        return checked_result(self.function(p, alpha), p.shape, "b", wanted, jnp if self.jit else np)

    def traced(self, p: jax.Array | jax.ShapeDtypeStruct, alpha: Scalar | jax.ShapeDtypeStruct) -> TracedFunction:
        """The function as it is now, for arguments of these shapes."""
        remedy = "write it with jax.numpy, or pass jit=False to run NumPy or other Python code"
        return trace(self._checked, p, alpha, what=f"the rule {self.label!r}", remedy=remedy)

    def decide(self, p: Any, alpha: Scalar) -> Any:
        """The function's answer for one family, checked."""
        if self.jit and _checks.is_traced(p):
            return self.traced(p, alpha)(p, alpha)
        return self._checked(p, alpha)
