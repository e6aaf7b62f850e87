"""How a sample size turns into a model: for a model of statistics, or for a user's own."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import checks
from jaxmt._host.text import counted, listing
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.user_functions import largest_array
from jaxmt.power.models import Factor, Generated, RandomEffect, Shifted
from jaxmt.power.models.effects import Effect, real_effects
from jaxmt.power.models.shifted import Studentized

LARGEST_SAMPLE = 10**12
_SURELY_A_SIZE = 10  # even with a fraction, as a total divided by three has
_LARGEST_PARAMETER, _VALUES_IN_A_REPLICATE = 10**9, 2**20


def _dependence(model: Shifted) -> str:
    if isinstance(model, Factor):
        return f"with {counted(len(model.loadings), 'shared factor')}"
    name, rho = type(model).__name__, model._traits.rho
    kind = "" if name in ("Equicorrelated", "StudentT") else f" ({name})"
    return f"at a correlation of {rho:g}{kind}" if rho is not None else f"with the dependence of {name}"


class Sampling(NamedTuple):
    """Groups of normal observations, whose effects are in standard deviations."""

    model: Shifted
    groups: int
    ratio: Fraction

    @staticmethod
    def of(model: Shifted, groups: int, ratio: float) -> "Sampling":
        checks.one_of(groups, "groups", (1, 2))
        if checks.positive(ratio, "ratio") != 1 and groups == 1:
            raise ValueError("ratio is the size of the second group over the first, so it needs groups=2")
        # In floating point, ⌈1.1 · 10⌉ would be 12.
        return Sampling(model, int(groups), Fraction(float(ratio)).limit_denominator(10**6) or Fraction(float(ratio)))

    @property
    def uses_t_tests(self) -> bool:
        return isinstance(self.model, Studentized)

    @property
    def smallest(self) -> int:
        return 2 if self.uses_t_tests else 1

    @property
    def largest(self) -> int:
        return LARGEST_SAMPLE

    def second_group(self, size: int) -> int:
        return math.ceil(self.ratio * size) if self.groups == 2 else 0

    def noncentrality(self, size: int) -> float:
        """The noncentrality of an effect of one standard deviation."""
        second = self.second_group(size)
        return math.sqrt(size * second / (size + second) if second else size)

    def model_at(self, size: int, effect_size: Effect) -> Shifted:
        scale = self.noncentrality(size)
        effect = effect_size.times(scale) if isinstance(effect_size, RandomEffect) else np.multiply(effect_size, scale)
        df = {"df": float(size + self.second_group(size) - self.groups)} if self.uses_t_tests else {}
        return replace_unchecked(self.model, effect=effect, **df)

    def axis_label(self, size: int) -> str:
        return "observations" + {0: "", size: " in each group"}.get(self.second_group(size), " in the first group")

    def in_words(self, size: int, effect_size: Any, method: str, goal: str) -> str:
        model, second = self.model, self.second_group(size)
        sample = f"{size:,} observations" + (" in each of two groups" if second else "")
        if second not in (0, size):
            sample = f"{size:,} and {second:,} observations in two groups"
        tests = "t tests" if self.uses_t_tests else "tests with a known variance"
        values, _, count = real_effects(effect_size, model.n, model.nulls, model.sides)
        sizes = f"{values[0]:g}" if values.size == 1 else f"{values[0]:g} to {values[-1]:g}"
        is_random = model.nulls is None and isinstance(effect_size, RandomEffect)
        effects = f"{count:,.4g} effects on average" if is_random else counted(round(count), "effect")
        return (
            f"{sample} give {tests} with {method} {goal} for effects of {sizes} standard deviations, "
            f"{_dependence(model)}. It assumes normal data, and {'two' if model.sides == 2 else 'one'}-sided tests of "
            f"{counted(model.n, 'hypothesis', 'hypotheses')} with {effects}."
        )


class SizeParameter(NamedTuple):
    """A `Generated` model, one of whose parameters is the sample size."""

    model: Generated
    name: str
    largest: int

    @staticmethod
    def of(model: Generated, name: str | None) -> "SizeParameter":
        if not isinstance(name, str) or name not in model.parameters:
            raise ValueError(
                "with a Generated model, size must name the parameter that is its sample size, "
                f"one of {listing(list(model.parameters)) or 'none'}; got {name!r}"
            )
        sampling = SizeParameter(model, name, _LARGEST_PARAMETER)
        given = math.ceil(start := checks.positive(model.parameters[name], f"the model's {name}"))
        if start != given and start < _SURELY_A_SIZE:
            raise ValueError(f"size must name a count of observations, but the model's {name} is {start:g}")
        values, doubled = (largest_array(sampling.model_at(size)._traced()) for size in (given, 2 * given))
        if doubled == values:
            return sampling
        # Raw data grow with the sample, so a goal that is out of reach would take hours to give up.
        return sampling._replace(largest=given * max(16, _VALUES_IN_A_REPLICATE // values))

    @property
    def given(self) -> int:
        return math.ceil(self.model.parameters[self.name])

    @property
    def smallest(self) -> int:
        return min(2, self.given)

    def second_group(self, size: int) -> int:
        return 0

    def model_at(self, size: int, effect_size: Effect | None = None) -> Generated:
        """The model at a sample size. A size that is a float stays one, so that all sizes share a compilation."""
        is_whole = isinstance(self.model.parameters[self.name], int | np.integer)
        return self.model.at(**{self.name: size if is_whole else float(size)})

    def axis_label(self, size: int) -> str:
        return self.name

    def in_words(self, size: int, effect_size: Effect | None, method: str, goal: str) -> str:
        model = replace_unchecked(self.model, parameters=self.model.parameters | {self.name: size})
        return f"{self.name} = {size:,} gives {method} {goal}, under the model {model!r}."
