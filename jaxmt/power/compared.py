"""The things that a study compares, each brought to one of the three forms that the samplers run."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmt import _checks
from jaxmt._runtime import own_jax_context
from jaxmt._user_functions import TracedFunction
from jaxmt.core.procedure import Procedure
from jaxmt.core.rates import Rate
from jaxmt.core.rule import Rule
from jaxmt.methods import check_size, find_method
from jaxmt.methods.record import Family
from jaxmt.power.models import Model
from jaxmt.power.models.base import check_pair

MethodLike = Procedure | Rule | str
NEEDS_CONCRETE = "simulate needs concrete arguments; under jit or grad use jaxmt.exact or jaxmt.soft_reject"


class ComparedMethod(NamedTuple):
    """One method of a study. It has `thresholds` to step through,
    a method's `cutoff` that depends on the data, or a user's `rule`."""

    name: str
    rate: Rate
    alpha: float
    thresholds: np.ndarray | None = None
    step_up: bool = False
    cutoff: Callable[..., Any] | None = None
    rule: Rule | None = None
    traced_rule: TracedFunction | None = None  # unless the rule runs on the host


def _named(name: str, n: int, alpha: float, gamma: Any, k: Any) -> ComparedMethod:
    record = find_method(name)
    family = Family(n, record.rate(0.05 if gamma is None else gamma, 1 if k is None else k))
    check_size(record, n)
    if record.constants is not None:
        thresholds = alpha * record.constants(family, n)
    else:
        thresholds = None if record.thresholds is None else record.thresholds(family, alpha)
    return ComparedMethod(record.name, family.rate, alpha, thresholds, record.step == "up", record.cutoff)


def _traced(rule: Rule, n: int) -> TracedFunction:
    with own_jax_context():
        dtype = jax.dtypes.canonicalize_dtype(float)
        traced = rule.traced(jax.ShapeDtypeStruct((n,), dtype), jax.ShapeDtypeStruct((), dtype))
    if _checks.is_traced(traced.closed_over):
        raise ValueError(NEEDS_CONCRETE)
    return traced


def _compared(item: Any, model: Model, alpha: float, gamma: Any, k: Any) -> ComparedMethod:
    if isinstance(item, str):
        return _named(item, model.n, alpha, gamma, k)
    if isinstance(item, Rule):
        return ComparedMethod(
            item.label, item.rate, alpha, rule=item, traced_rule=_traced(item, model.n) if item.jit else None
        )
    if not isinstance(item, Procedure):
        hint = "; wrap a function as jaxmt.Rule(function, rate)" if callable(item) else ""
        raise ValueError(f"expected a method's name, a Procedure or a Rule, got {item!r}{hint}")
    check_pair(item, model)
    if _checks.is_traced(item.constants):
        raise ValueError(NEEDS_CONCRETE)
    return ComparedMethod(item.label, item.rate, alpha, alpha * _checks.constants(item.constants), item.step == "up")


def compared_methods(items: Any, model: Model, alpha: Any, gamma: Any = None, k: Any = None) -> list[ComparedMethod]:
    items = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    if not items:
        raise ValueError("procedures is empty; give at least one")
    levels = [_checks.level(level) for level in (alpha if np.ndim(alpha) else [alpha] * len(items))]
    if len(levels) != len(items):
        raise ValueError(f"alpha must be one number or one for each of the {len(items)} procedures, got {len(levels)}")
    return [_compared(item, model, level, gamma, k) for item, level in zip(items, levels, strict=True)]


class Job(NamedTuple):
    """What a sampler needs, apart from the design points."""

    methods: list[ComparedMethod]
    seed: np.ndarray
    strata: int  # replicate r takes its shared factor from stratum r mod this; 1 for plain Monte Carlo
    chunk: int | None
    traced_model: Model | None = None  # in place of a model that runs a user's code
