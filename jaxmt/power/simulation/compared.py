"""The things that a study compares, each brought to one of the three forms that the samplers run."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.core.rates import Rate
from jaxmt.core.rule import Rule
from jaxmt.methods import check_size
from jaxmt.methods.choice import Choice, MethodLike, choose_method
from jaxmt.methods.family import Family
from jaxmt.methods.kinds import Method
from jaxmt.power.models import Model

NEEDS_CONCRETE = "simulate needs concrete arguments; under jit or grad use jaxmt.exact or jaxmt.soft_reject"


class ComparedMethod(NamedTuple):
    """One method of a study. It has `thresholds` to step through,
    an `adaptive` method that looks at the data, or a user's `rule`."""

    name: str
    rate: Rate
    alpha: float
    thresholds: np.ndarray | None = None
    step_up: bool = False
    adaptive: Method | None = None
    rule: Rule | None = None
    traced_rule: TracedFunction | None = None  # unless the rule runs on the host
    assumes: str | None = None


def _traced(rule: Rule, n: int) -> TracedFunction:
    with own_jax_context():
        dtype = jax.dtypes.canonicalize_dtype(float)
        traced = rule.traced(jax.ShapeDtypeStruct((n,), dtype), jax.ShapeDtypeStruct((), dtype))
    if checks.is_traced(traced.closed_over):
        raise ValueError(NEEDS_CONCRETE)
    return traced


def compared_method(choice: Choice, n: int, alpha: float) -> ComparedMethod:
    compared, method = ComparedMethod(choice.name, choice.rate, alpha, assumes=choice.assumes), choice.method
    if method is None:
        return compared._replace(rule=choice.own, traced_rule=_traced(choice.own, n) if choice.own.jit else None)
    choice.check_size(n)
    if choice.own is None:
        check_size(method, n)
    elif checks.is_traced(jax.tree.leaves(method)):
        raise ValueError(NEEDS_CONCRETE)
    thresholds = method.thresholds(Family(n, choice.rate), alpha)
    return compared._replace(
        thresholds=thresholds, step_up=method.step == "up", adaptive=method if thresholds is None else None
    )


def compared_methods(
    items: MethodLike | Iterable[MethodLike],
    model: Model,
    alpha: ArrayLike,
    gamma: float | None = None,
    k: int | None = None,
) -> list[ComparedMethod]:
    items = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    if not items:
        raise ValueError("procedures is empty; give at least one")
    levels = [
        checks.level(level) for level in (list(np.asarray(alpha, object)) if np.ndim(alpha) else [alpha] * len(items))
    ]
    if len(levels) != len(items):
        raise ValueError(f"alpha must be one number or one for each of the {len(items)} procedures, got {len(levels)}")
    return [
        compared_method(choose_method(item, gamma, k), model.n, level)
        for item, level in zip(items, levels, strict=True)
    ]


class Job(NamedTuple):
    """What a sampler needs, apart from the design points."""

    methods: list[ComparedMethod]
    seed: np.ndarray
    strata: int  # replicate r takes its shared factor from stratum r mod this; 1 for plain Monte Carlo
    chunk: int | None
    traced_model: Model | None = None  # in place of a model that runs a user's code
