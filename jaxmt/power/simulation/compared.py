"""The things that a study compares, each brought to one of the three forms that the samplers run."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmt._host import checks
from jaxmt._host.text import listing
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.core.rates import Rate
from jaxmt.core.rule import Rule
from jaxmt.methods import Method, check_size
from jaxmt.methods.choice import Choice
from jaxmt.methods.family import Family

NEEDS_CONCRETE = "simulate needs concrete arguments; under jit or grad use jaxmt.exact or jaxmt.soft_reject"


class ComparedMethod(NamedTuple):
    """It has `thresholds` to step through, or an `adaptive` method that looks at the p-values, or a user's `rule`."""

    name: str
    rate: Rate
    alpha: float
    thresholds: np.ndarray | None = None
    step_up: bool = False
    adaptive: Method | None = None
    rule: Rule | None = None
    traced_rule: TracedFunction | None = None  # unless the rule runs on the host
    assumes: str | None = None
    is_named: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("p",) if self.rule is None else tuple(self.rule.inputs)


def check_inputs(choice: Choice, offered: Mapping[str, Any]) -> None:
    if choice.method is not None and "p" not in offered:
        raise ValueError(
            f"{choice.name} needs p-values, but the model's dict has no entry 'p'; it offers {listing(list(offered))}"
        )
    if choice.method is None and (lacking := [name for name in choice.own.inputs if name not in offered]):
        raise ValueError(
            f"the rule {choice.name!r} takes {listing(lacking)}, but the model offers only {listing(list(offered))}"
        )


def check_sides(choice: Choice, model: object) -> None:
    if choice.method is not None and choice.method.needs_one_side and getattr(model, "sides", 1) == 2:
        raise ValueError(
            "a parametric test is for one-sided p-values, and would pass alpha with two-sided ones; give the model "
            "sides=1"
        )


def traced_rule(rule: Rule, offered: Mapping[str, Any], n: int) -> TracedFunction:
    traced = rule.traced(offered, jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float)), n)
    if checks.is_traced(traced.closed_over):
        raise ValueError(NEEDS_CONCRETE)
    return traced


def compared_method(choice: Choice, n: int, alpha: float) -> ComparedMethod:
    """A rule is not traced yet."""
    compared, method = ComparedMethod(choice.name, choice.rate, alpha, assumes=choice.assumes), choice.method
    if method is None:
        return compared._replace(rule=choice.own)
    choice.check_size(n)
    if choice.own is None:
        check_size(method, n)
    elif checks.is_traced(jax.tree.leaves(method)):
        raise ValueError(NEEDS_CONCRETE)
    thresholds = method.thresholds(Family(n, choice.rate), alpha)
    adaptive = method.at_level(alpha) if thresholds is None else None
    return compared._replace(
        thresholds=thresholds, step_up=method.step == "up", adaptive=adaptive, is_named=choice.own is None
    )
