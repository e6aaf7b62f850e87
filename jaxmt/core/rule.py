"""`Rule`: a user's own function from p-values to rejections, for studies."""

from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._text import first_line
from jaxmt.core.rates import Rate, check_criterion


@dataclass(frozen=True)
class Rule:
    """`function(p, alpha)` gives a boolean for each p-value of one family. `rate` is the error rate to measure.

    JAX code is compiled and mapped over the replicates, with `alpha` traced. With `jit=False` the function may be
    any Python: it is called once per replicate, in order, with a float64 NumPy vector and a float.
    """

    function: Callable[[Any, Any], Any]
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
        if not isinstance(self.function, Hashable):  # compiled code is looked up by the function
            object.__setattr__(self, "function", partial(self.function))

    @property
    def label(self) -> str:
        own = getattr(self.function, "__name__", "")
        return self.name or (own if own.isidentifier() else "rule")

    def _traced(self, p: jax.Array, alpha: Any) -> Any:
        try:
            return self.function(p, alpha)
        except (TypeError, IndexError, AttributeError, ValueError) as error:
            raise ValueError(
                f"JAX cannot trace the rule {self.label!r} ({type(error).__name__}: {first_line(error)}); "
                "write it with jax.numpy, or pass jit=False to run NumPy or other Python code"
            ) from error

    def decide(self, p: Any, alpha: Any) -> Any:
        """The function's answer for one family, checked."""
        answer = self._traced(p, alpha) if self.jit else self.function(p, alpha)
        wanted = f"the rule {self.label!r} must return a boolean for each p-value"
        try:
            reject = (jnp if self.jit else np).asarray(answer)
        except (TypeError, ValueError):
            raise ValueError(f"{wanted}, in one array, but it returned a {type(answer).__name__}") from None
        if reject.shape != p.shape:
            raise ValueError(f"{wanted}, in shape {p.shape}, but it returned shape {reject.shape}")
        if reject.dtype != bool:
            raise ValueError(f"{wanted}, but it returned dtype {reject.dtype}; compare adjusted p-values with alpha")
        return reject
