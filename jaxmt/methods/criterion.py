"""The methods that Döhler's criterion makes valid under any dependence: rescaled, and improved by the LP."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from jaxmt import lp
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, Step
from jaxmt.core.staircase import staircase
from jaxmt.methods import fdr
from jaxmt.methods.fdp import lehmann_romano
from jaxmt.methods.fdr import benjamini_hochberg, benjamini_yekutieli
from jaxmt.methods.record import Family, Method, by_largest_weights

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


def memoised(function: Callable[[Any, Family], T]) -> Callable[[Any, Family], T]:
    """Remember many small results and a few large ones, but none that depends on the clock."""
    small, large, huge = (lru_cache(maxsize=size)(function) for size in (512, 32, 2))

    def choose(key: Any, family: Family) -> T:
        if family.budget.deadline is not None or family.budget.max_iterations is not None:
            return function(key, family)
        return (small if family.n <= 50_000 else large if family.n <= lp.MAX_N else huge)(key, family)

    return choose


@dataclass(frozen=True)
class _Recipe:
    """Constants that are worked out for all n ranks at once."""

    name: str
    start: Callable[[Family, int], np.ndarray]
    rescaled: bool

    def __call__(self, family: Family, count: int) -> Array:
        method, weights = _BY_NAME[self.name], family.largest_weights
        check_size(method, family.n)
        if weights is not None and not method.without_lp:
            # With i nulls, their weights add up to at most `means` times i, and so does row i of the criterion.
            constants = _all_constants(self, family._replace(largest_weights=None))
            bounds, xp = staircase(family.n, family.rate, method.step).matvec(constants), namespace(weights.means)
            constants, bounds = (xp.asarray(table, weights.means.dtype) for table in (constants, bounds))
            return constants[:count] / (weights.means * bounds).max()
        return _all_constants(self, family)[:count]


@memoised
def _all_constants(recipe: _Recipe, family: Family) -> np.ndarray:
    method, budget = _BY_NAME[recipe.name], family.budget
    constants = recipe.start(family, family.n)
    a = staircase(family.n, family.rate, method.step)
    if family.largest_weights is not None:
        a = a.with_rows_times(family.largest_weights.means)
    if recipe.rescaled:
        constants /= a.matvec(constants).max()
    if method.without_lp:
        from jaxmt.lp.improve import default_tolerance, improve_on
        from jaxmt.lp.solvers import Settings

        deadline = budget.deadline or np.inf
        settings = Settings("pdlp", default_tolerance(family.n), budget.max_iterations, deadline, budget.progress)
        constants = improve_on(a, constants, family.rate, method.step, np.ones(family.n), settings).constants
    constants.flags.writeable = False
    return constants


def _method(
    name: str, controls: str, step: Step, summary: str, start: Any, *, rescaled: bool, without_lp: str | None = None
) -> Method:
    recipe = _Recipe(name, start, rescaled)
    weighted = None if controls == "FDR" else by_largest_weights(recipe)
    return Method(
        name, controls, step, summary, constants=recipe, weighted=weighted, without_lp=without_lp, needs_static_n=True
    )


def _rescaled_and_improved() -> list[Method]:
    steps: dict[str, Step] = {"su": "up", "sd": "down"}
    bases = {"bh": ("Benjamini-Hochberg", benjamini_hochberg), "rs": ("Lehmann-Romano", lehmann_romano)}
    return [
        _method(
            f"{prefix}-{base}-{suffix}" + ("-mod" if improved else ""),
            controls,
            step,
            f"{authors} constants, rescaled" + (" and improved by the LP" if improved else ""),
            start,
            rescaled=True,
            without_lp=f"{prefix}-{base}-{suffix}" if improved else None,
        )
        for prefix, controls in (("fdp", "FDP"), ("kfwer", "k-FWER"))
        for suffix, step in steps.items()
        for base, (authors, start) in bases.items()
        for improved in (False, True)
    ]


def _zeros(family: Family, count: int) -> np.ndarray:
    return np.zeros(count)


def _blend(family: Family, count: int) -> np.ndarray:
    free, best = (_BY_NAME[name].constants for name in ("fdp-free-sd", "fdp-bh-sd-mod"))
    assert free and best
    return (free(family, count) + best(family, count)) / 2


Name: TypeAlias = Literal[
    "fdp-bh-su", "fdp-bh-su-mod", "fdp-rs-su", "fdp-rs-su-mod",
    "fdp-bh-sd", "fdp-bh-sd-mod", "fdp-rs-sd", "fdp-rs-sd-mod", "fdp-free-sd", "fdp-blend-sd",
    "kfwer-bh-su", "kfwer-bh-su-mod", "kfwer-rs-su", "kfwer-rs-su-mod",
    "kfwer-bh-sd", "kfwer-bh-sd-mod", "kfwer-rs-sd", "kfwer-rs-sd-mod",
    "fdr-by-su", "fdr-gr-sd",
]  # fmt: skip

METHODS = [
    *_rescaled_and_improved(),
    *(
        _method(name, "FDP", "down", summary, start, rescaled=False, without_lp="fdp-rs-sd")
        for name, summary, start in (
            ("fdp-free-sd", "the LP from zero; starts as Holm", _zeros),
            ("fdp-blend-sd", "between fdp-free-sd and fdp-bh-sd-mod", _blend),
        )
    ),
    Method("fdr-by-su", "FDR", "up", "Benjamini-Yekutieli", constants=benjamini_yekutieli, formula=fdr.by_formula),
    _method("fdr-gr-sd", "FDR", "down", "Guo-Rao", benjamini_hochberg, rescaled=True),
]
_BY_NAME = {method.name: method for method in METHODS}
