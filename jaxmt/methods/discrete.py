"""Methods for discrete tests, which know each test's support: the p-values that it can attain.

Under its hypothesis a test has P(p ≤ t) ≤ F(t), the largest point of its support up to t. That is often far below t,
or 0. Each method puts the F of the family where its plain form has t.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxmt._jax.arrays import for_each_family, namespace, scatter_add
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array
from jaxmt.core.rates import FDR, Rate, fewest_errors
from jaxmt.methods.family import Families, Setting
from jaxmt.methods.kinds import BESIDE_ANY_DEPENDENCE, Method
from jaxmt.methods.sorting import from_ratios

_SUPPORTS = (
    "that each null p-value follows its support even given the supports of all tests (for Fisher's, the margins of all "
    "tables)"
)
REACHED = {8: 1e-9, 4: 1e-5}  # by the size of a float: points of two supports that are so close are equal
_VALUES_AT_ONCE = 2**20


class RankedTests(NamedTuple):
    """One family. Tests without a support come last, and add nothing to any sum."""

    p: Array  # sorted
    rank: Array  # of each row of the supports, from 0
    support: Array  # (test, outcome)
    n: Array
    rate: Rate

    @property
    def ranks(self) -> Array:
        return namespace(self.p).arange(1, self.p.size + 1, dtype=self.p.dtype)

    def total(self, of: Callable[[Array], Array] = lambda chance: chance, *, of_the_rest: bool = False) -> Array:
        """At each rank's p-value t, Σ of(F(t)) over all tests, or over those from that rank on.

        Each jump of each F is placed among the sorted p-values, and one cumulative sum adds them all.
        """
        xp, count, (_, width) = namespace(self.p), self.p.size, self.support.shape
        reach, changes = self.p * (1 + REACHED[self.p.dtype.itemsize]), xp.zeros(count + 1, self.p.dtype)
        at_once = max(_VALUES_AT_ONCE // width, count // 16, 1) if xp is np else count
        for start in range(0, count, at_once):
            points, rank = self.support[start : start + at_once], self.rank[start : start + at_once]
            jumps, first = xp.diff(of(xp.nan_to_num(points)), axis=1, prepend=0.0), xp.searchsorted(reach, points)
            if of_the_rest:
                jumps = xp.where(first <= rank[:, None], jumps, 0)
                changes = changes - scatter_add(jumps.sum(axis=1), rank + 1, count + 1)
            changes = changes + scatter_add(jumps.ravel(), first.ravel(), count + 1)
        return xp.cumsum(changes[:-1])


@dataclass(frozen=True, eq=False)
class Discrete(Method):
    support: Array | None = None  # (test, outcome): sorted, and padded with 1; all NaN for a test that was not made

    needs_support = True

    @abstractmethod
    def ratios(self, tests: RankedTests) -> Array:
        """The least level at which each rank meets its own threshold."""

    def adjust(self, families: Families, setting: Setting) -> Array:
        """Compute adjusted p-values.

        A missing p-value beside a support counts as 1, since it may be missing for its outcome.
        """
        xp = namespace(families.values)
        support = xp.asarray(self.support, families.values.dtype)
        is_made = ~xp.isnan(support[:, 0])

        def of_family(p: Array) -> Array:
            order = xp.argsort(values := xp.where(is_made, xp.where(p < 1, p, 1), 2))
            rank, ordered = xp.argsort(order), values[order]
            ratios = self.ratios(RankedTests(ordered, rank, support, is_made.sum().astype(p.dtype), setting.rate))
            adjusted = from_ratios(xp.where(ordered <= 1, ratios, 1), self.step, setting.scale)
            return xp.where(xp.isnan(p), np.nan, adjusted[rank])

        if xp is np:
            return np.reshape([of_family(row) for row in families.values], families.values.shape)
        return for_each_family(of_family, families.values.ndim)(families.values)


@pytree("support")
class DiscreteBonferroni(Discrete):
    """Bonferroni's method for discrete tests (Döhler 2010)."""

    def ratios(self, tests: RankedTests) -> Array:
        return tests.total()


@pytree("support")
class DiscreteHolm(Discrete):
    """Holm's method for discrete tests (Döhler 2010; Zhu and Guo 2019)."""

    def ratios(self, tests: RankedTests) -> Array:
        return tests.total(of_the_rest=True)


@pytree("support")
class DiscreteBY(Discrete):
    """Benjamini and Yekutieli's method for discrete tests (Döhler 2018)."""

    def ratios(self, tests: RankedTests) -> Array:
        harmonic = ((tests.ranks <= tests.n) / tests.ranks).sum()
        return tests.total() * harmonic / tests.ranks


@pytree("support")
class DiscreteLehmannRomano(Discrete):
    """Lehmann and Romano's method for discrete tests (Döhler and Roquain 2020), with a bound for their sum of F."""

    def ratios(self, tests: RankedTests) -> Array:
        assert not isinstance(tests.rate, FDR)
        xp, count = namespace(tests.p), tests.p.size
        errors = xp.asarray(fewest_errors(tests.rate, np.arange(1, count + 1), 1), tests.p.dtype)
        return xp.minimum(tests.total(), (tests.n - tests.ranks + errors) * tests.p) / errors


@pytree("support")
class DiscreteBH(Discrete):
    """The step-down procedure HSD of Döhler, Durand and Roquain (2018)."""

    def ratios(self, tests: RankedTests) -> Array:
        xp, enough = namespace(tests.p), tests.p.size + 1  # with odds of so much, no rank can pass

        def odds(chance: Array) -> Array:
            return chance / xp.maximum(1 - chance, 1 / (enough + 1))

        return tests.total(odds) / tests.ranks


_UNDER_ANY_DEPENDENCE = BESIDE_ANY_DEPENDENCE + _SUPPORTS

# Each is the form of the plain method of that name.
FORMS: dict[str, Discrete] = {
    each.name.removeprefix("discrete "): each
    for each in (
        DiscreteBonferroni("discrete bonferroni", "FWER", "down", "", assumes=_UNDER_ANY_DEPENDENCE),
        DiscreteHolm("discrete holm", "FWER", "down", "", assumes=_UNDER_ANY_DEPENDENCE),
        DiscreteBY("discrete by", "FDR", "up", "", assumes=_UNDER_ANY_DEPENDENCE),
        DiscreteLehmannRomano(
            "discrete lehmann-romano",
            "FDP",
            "down",
            "",
            assumes=f"that the true tests are independent of the false ones, and {_SUPPORTS}",
        ),
    )
}

Name: TypeAlias = Literal["discrete-bh"]

METHODS = [
    DiscreteBH(
        "discrete-bh",
        "FDR",
        "down",
        "Benjamini-Hochberg for discrete tests, with their supports",
        assumes=f"that the tests are independent, and {_SUPPORTS}",
    )
]

# What runs when a call gives that name and a support.
BY_NAME: dict[str, Discrete] = FORMS | {each.name: each for each in METHODS}
