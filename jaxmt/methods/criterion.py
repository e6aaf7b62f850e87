"""The methods that Döhler's criterion makes valid under any dependence: rescaled, and improved by the LP."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from jaxmt import lp
from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT, Step
from jaxmt.core.staircase import staircase
from jaxmt.methods.false_discovery_proportion import lehmann_romano
from jaxmt.methods.false_discovery_rate import BH, BenjaminiYekutieli
from jaxmt.methods.family import Family
from jaxmt.methods.kinds import Method, Stepwise, against_largest_weights

MAX_N = 20_000_000
T = TypeVar("T")


def check_size(method: Method, n: int) -> None:
    if method.without_lp and n > lp.MAX_N:
        raise ValueError(
            f"{method.name} needs an LP, which has a limit of n = {lp.MAX_N:,}, got {n:,}; "
            f"use {method.without_lp if n <= MAX_N else 'holm or by'} instead"
        )
    if n > MAX_N:
        raise ValueError(
            f"{method.name} holds all n constants here, with a limit of n = {MAX_N:,}, got {n:,}; "
            "jaxmt.correct with holm, by or bh takes any n"
        )


def memoised(function: Callable[[Any, Family], T]) -> Callable[[object, Family], T]:
    """Remember many small results and a few large ones, but none that depends on the clock."""
    small, large, huge = (lru_cache(maxsize=size)(function) for size in (512, 32, 2))

    def choose(key: object, family: Family) -> T:
        if family.budget.deadline is not None or family.budget.max_iterations is not None:
            return function(key, family)
        return (small if family.n <= 50_000 else large if family.n <= lp.MAX_N else huge)(key, family)

    return choose


@pytree()
@dataclass(frozen=True)
class ByCriterion(Stepwise):
    """A method whose constants meet Döhler's criterion.

    Its constants are worked out for all n ranks at once: from a start, rescaled, and with `without_lp` improved.
    """

    start: Callable[[Family, int], Array]
    is_rescaled: bool = True

    needs_static_n = True

    def constants(self, family: Family, count: int) -> Array:
        check_size(self, family.n)
        weights = family.largest_weights
        if weights is None or self.without_lp:
            return _all_constants(self, family)[:count]
        # With i nulls, their weights add up to at most `means` times i, and so does row i of the criterion.
        constants = _all_constants(self, family._replace(largest_weights=None))
        bounds = staircase(family.n, family.rate, self.step).matvec(constants)
        constants, bounds = (
            namespace(weights.means).asarray(each, weights.means.dtype) for each in (constants, bounds)
        )
        return constants[:count] / (weights.means * bounds).max()

    def weighted_constants(self, family: Family, weights: ArrayT) -> Array:
        return against_largest_weights(self, family._replace(n=weights.shape[-1]), weights)


@memoised
def _all_constants(method: ByCriterion, family: Family) -> np.ndarray:
    constants, budget = np.asarray(method.start(family, family.n)), family.budget
    a = staircase(family.n, family.rate, method.step)
    if family.largest_weights is not None:
        a = a.with_rows_times(family.largest_weights.means)
    if method.is_rescaled:
        constants /= a.matvec(constants).max()
    if method.without_lp:
        from jaxmt.lp.improve import default_tolerance, improve_on
        from jaxmt.lp.solvers import Settings

        deadline = budget.deadline or np.inf
        settings = Settings("pdlp", default_tolerance(family.n), budget.max_iterations, deadline, budget.progress)
        constants = improve_on(a, constants, family.rate, method.step, np.ones(family.n), settings).constants
    constants.flags.writeable = False
    return constants


def _without_weights(family: Family, count: int) -> Array:
    """Lehmann and Romano's constants as a start. The criterion's rows allow for any weights."""
    return lehmann_romano(family._replace(largest_weights=None), count)


def _rescaled_and_improved() -> Iterator[ByCriterion]:
    steps: dict[str, Step] = {"su": "up", "sd": "down"}
    bases = {"bh": ("Benjamini-Hochberg", BH.constants), "rs": ("Lehmann-Romano", _without_weights)}
    for prefix, controls in (("fdp", "FDP"), ("kfwer", "k-FWER")):
        for suffix, step in steps.items():
            for base, (authors, start) in bases.items():
                name, summary = f"{prefix}-{base}-{suffix}", f"{authors} constants, rescaled"
                yield (plain := ByCriterion(name, controls, step, summary, start, takes_weights=True))
                yield replace(plain, name=f"{name}-mod", summary=f"{summary} and improved by the LP", without_lp=name)


def _by_the_lp_alone(name: str, summary: str, start: Callable[[Family, int], Array]) -> ByCriterion:
    return ByCriterion(
        name, "FDP", "down", summary, start, is_rescaled=False, takes_weights=True, without_lp="fdp-rs-sd"
    )


def _zeros(family: Family, count: int) -> np.ndarray:
    return np.zeros(count)


def _blend(family: Family, count: int) -> Array:
    return (_FREE.constants(family, count) + _RESCALED["fdp-bh-sd-mod"].constants(family, count)) / 2


_RESCALED = {method.name: method for method in _rescaled_and_improved()}
_FREE = _by_the_lp_alone("fdp-free-sd", "the LP from zero; starts as Holm", _zeros)

Name: TypeAlias = Literal[
    "fdp-bh-su", "fdp-bh-su-mod", "fdp-rs-su", "fdp-rs-su-mod",
    "fdp-bh-sd", "fdp-bh-sd-mod", "fdp-rs-sd", "fdp-rs-sd-mod", "fdp-free-sd", "fdp-blend-sd",
    "kfwer-bh-su", "kfwer-bh-su-mod", "kfwer-rs-su", "kfwer-rs-su-mod",
    "kfwer-bh-sd", "kfwer-bh-sd-mod", "kfwer-rs-sd", "kfwer-rs-sd-mod",
    "fdr-by-su", "fdr-gr-sd",
]  # fmt: skip

METHODS = [
    *_RESCALED.values(),
    _FREE,
    _by_the_lp_alone("fdp-blend-sd", "between fdp-free-sd and fdp-bh-sd-mod", _blend),
    BenjaminiYekutieli("fdr-by-su", "FDR", "up", "Benjamini-Yekutieli"),
    ByCriterion("fdr-gr-sd", "FDR", "down", "Guo-Rao", BH.constants),
]
