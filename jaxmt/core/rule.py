"""`Rule`: a user's own function from data to rejections, for studies."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import checks
from jaxmt._host.duck_typing import name_of, shape_of
from jaxmt._host.text import listing
from jaxmt._jax.examination import examine
from jaxmt._jax.types import Array, Scalar
from jaxmt._jax.user_functions import TracedFunction, checked_result, trace
from jaxmt.core.rates import Rate, check_criterion


@dataclass(frozen=True)
class Rule:
    """Your own method, for `simulate`, `sweep` and planning. It has no guarantee but what they measure.

    The function is traced anew on every call, so it runs with the present values of all that it reads.

    Attributes:
        function: `function(*inputs, alpha)` gives a boolean for each hypothesis of one replicate, or a `Result`.
        rate: the error rate to measure.
        name: for results and legends; by default the function's.
        jit: True for JAX code, which is compiled and mapped over the replicates, with `alpha` traced. With False it may
            be any Python, and is called once per replicate, in order, with float64 NumPy arrays and a float.
        inputs: the names of what it takes: entries of a `Generated` model's dict, the model's parameters, or "key", a
            JAX key of its own. Every model offers "p", "null" and "key".

    Raises:
        ValueError: if `function` cannot be called, or `rate` is none of the error rates.

    Examples:
        >>> import jaxmt
        >>> rule = jaxmt.Rule(lambda p, alpha: p <= alpha / p.size, jaxmt.FWER(), name="mine")
        >>> study = jaxmt.simulate([rule, "bonferroni"], jaxmt.models.Equicorrelated(100, 50, 3), alpha=0.05)
        >>> study.power.round(2)
        array([0.31, 0.31])
    """

    function: Callable[..., Any]
    rate: Rate
    _: KW_ONLY
    name: str | None = None
    jit: bool = True
    inputs: Sequence[str] = ("p",)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function must map (p, alpha) to rejections, got {self.function!r}")
        check_criterion(self.rate, "up")
        if not isinstance(self.name, str | None):
            raise ValueError(f"name must be None or text, got {self.name!r}")
        inputs = (self.inputs,) if isinstance(self.inputs, str) else self.inputs
        if not isinstance(inputs, list | tuple) or not all(isinstance(each, str) for each in inputs):
            raise ValueError(f"inputs must be a list of names, such as ('p', 'covariate'), got {self.inputs!r}")
        object.__setattr__(self, "inputs", tuple(inputs))

    @property
    def label(self) -> str:
        """Its name, or else the function's."""
        own = name_of(self.function, "")
        return self.name or (own if own.isidentifier() else "rule")

    def _named(self, p: Any, n: int | None) -> tuple[Mapping[str, object], int]:
        given = p if isinstance(p, Mapping) else {"p": p}
        if lacking := [name for name in self.inputs if name not in given]:
            raise ValueError(
                f"the rule {self.label!r} takes {listing(lacking)}, but was given only {listing(list(given))}"
            )
        if n is None and "p" not in given:
            raise ValueError("without p-values, n must say how many hypotheses there are")
        return given, np.shape(given["p"])[-1] if n is None else n

    def _checked(self, given: Mapping[str, object], alpha: Scalar, n: int) -> Array:
        answer = self.function(*(given[name] for name in self.inputs), alpha)
        wanted = f"the rule {self.label!r} must return a boolean for each hypothesis"
        return checked_result(getattr(answer, "reject", answer), (n,), "b", wanted, jnp if self.jit else np)

    def traced(self, p: object, alpha: Scalar | jax.ShapeDtypeStruct, n: int | None = None) -> TracedFunction:
        """Trace the function as it is now.

        Args:
            p: one family's p-values, or only their shape and dtype; or a dict of all its inputs.
            alpha: the level, likewise.
            n: the number of hypotheses, if there are no p-values.

        Returns:
            The traced program, which takes the inputs that are arrays, and α. Any others are fixed in it.

        Raises:
            ValueError: if JAX cannot trace it, or it gives no boolean for each hypothesis.
        """
        given, n = self._named(p, n)

        def call(arrays: Mapping[str, Array], alpha: Scalar) -> Array:
            return self._checked({**given, **arrays}, alpha, n)

        remedy = "write it with jax.numpy, or pass jit=False to run NumPy or other Python code"
        what = f"the rule {self.label!r}"
        again = partial(trace, call, self._arrays(given), alpha, what=what, remedy=remedy)
        examine(traced := again(), self.function, what, again=again)
        return traced

    def _arrays(self, given: Mapping[str, object]) -> dict[str, object]:
        return {name: given[name] for name in self.inputs if shape_of(given[name]) is not None}

    def decide(self, p: object, alpha: Scalar, n: int | None = None) -> Any:
        """Run the function on one family.

        Args:
            p: the p-values, or a dict of all its inputs.
            alpha: the level, strictly between 0 and 1.
            n: the number of hypotheses, if there are no p-values.

        Returns:
            Its rejections.

        Raises:
            ValueError: if it gives no boolean for each hypothesis.
        """
        given, n = self._named(p, n)
        if self.jit and checks.is_traced(list(given.values())):
            return self.traced(given, alpha, n)(self._arrays(given), alpha)
        return self._checked(given, alpha, n)
