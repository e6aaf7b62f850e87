"""The methods that a study compares, each at its level, and the way from one to its `Decision`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxmt._host import checks
from jaxmt._host.text import listing
from jaxmt._jax.types import Array, Scalar
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.core.rates import Rate
from jaxmt.core.rule import Rule
from jaxmt.methods import Method, check_size
from jaxmt.methods.choice import Choice
from jaxmt.methods.family import Family
from jaxmt.methods.kinds import Stepwise
from jaxmt.methods.registry import check_takes_p_alone
from jaxmt.power.models import Model


class ComparedMethod(NamedTuple):
    """A method at its level in a study.

    It has `thresholds` to step through, or an `adaptive` method that looks at the p-values, or a user's `rule`.
    """

    choice: Choice
    alpha: Any  # a float, unless it is traced
    thresholds: Any = None
    adaptive: Method | None = None
    traced_rule: TracedFunction | None = None  # unless the rule runs on the host

    @property
    def name(self) -> str:
        return self.choice.name

    @property
    def rate(self) -> Rate:
        return self.choice.rate

    @property
    def step_up(self) -> bool:
        return self.choice.method.step == "up"

    @property
    def rule(self) -> Rule | None:
        return self.choice.own if self.choice.is_rule else None

    @property
    def is_named(self) -> bool:
        return self.choice.own is None

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("p",) if self.rule is None else tuple(self.rule.inputs)

    @property
    def runs_on_the_host(self) -> bool:
        return self.rule is not None and not self.rule.jit


def check_inputs(choice: Choice, offered: Mapping[str, object]) -> None:
    check_takes_p_alone(choice.method)
    if not choice.is_rule and "p" not in offered:
        raise ValueError(
            f"{choice.name} needs p-values, but the model's dict has no entry 'p'; it offers {listing(list(offered))}"
        )
    if choice.is_rule and (lacking := [name for name in choice.own.inputs if name not in offered]):
        raise ValueError(
            f"the rule {choice.name!r} takes {listing(lacking)}, but the model offers only {listing(list(offered))}"
        )


def check_sides(choice: Choice, model: Model) -> None:
    if choice.method.needs_one_side and model._traits.sides == 2:
        raise ValueError(
            "a parametric test is for one-sided p-values, and would pass alpha with two-sided ones; give the model "
            "sides=1"
        )


def _thresholds(method: Method, family: Family, alpha: Scalar) -> Array | None:
    """A method's thresholds, if a study can use them.

    Only those that are in proportion to α can be traced. For any others the method looks at the p-values.
    """
    if not checks.is_traced([alpha, *jax.tree.leaves(method)]):
        return method.thresholds(family, alpha)  # type: ignore[arg-type]
    return alpha * jax.numpy.asarray(method.constants(family, family.n)) if isinstance(method, Stepwise) else None


def compared_method(choice: Choice, n: int, alpha: Any) -> ComparedMethod:
    """Set a method up for a study. A rule is not traced yet."""
    if choice.is_rule:
        return ComparedMethod(choice, alpha)
    method = choice.method
    choice.check_size(n)
    check_takes_p_alone(method)
    if choice.own is None:
        check_size(method, n)
    thresholds = _thresholds(method, Family(n, choice.rate), alpha)
    adaptive = method.at_level(alpha) if thresholds is None else None
    return ComparedMethod(choice, alpha, thresholds, adaptive)
