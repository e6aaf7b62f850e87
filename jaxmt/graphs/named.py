"""The base of the procedures that know their hypotheses by name, as a `Graph` and `Gatekeeping` do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from jaxmt._host import containers
from jaxmt._host.text import counted
from jaxmt._jax.types import Axis, Data
from jaxmt.graphs import arguments


class NamedHypotheses(ABC):
    """A procedure whose hypotheses have names.

    A plain array of p-values is in the order of its `names`. A labelled one is matched to them.
    """

    names: tuple[str, ...]
    _noun: ClassVar[str]

    @property
    def n(self) -> int:
        """The number of hypotheses."""
        return len(self.names)

    @abstractmethod
    def _with_only(self, places: Sequence[int]) -> Self:
        """The procedure for these hypotheses alone, in this order."""

    def _checked(self) -> Self:
        return self

    def _matched_to(self, p: Data, axis: Axis) -> Self:
        """The procedure with its hypotheses in the order of the p-values along `axis`."""
        shape = p.shape if hasattr(p, "shape") else arguments.as_numbers(p, "p-values").shape
        found = containers.family_axis(p, shape, axis)
        axes = list(range(len(shape))) if found is None else np.ravel(found).tolist()
        labels = [each for each in (arguments.labels_along(p, each) for each in axes) if each is not None]
        if labels and len(axes) > 1:
            raise ValueError(f"a {self._noun}'s names can be matched to the labels of one axis only; give that as axis")
        if labels:
            return self._with_only(arguments.matched(labels[0], self.names, "the p-values", f"the {self._noun}"))
        if (length := int(np.prod([shape[each] for each in axes]))) != self.n:
            raise ValueError(
                f"the {self._noun} has {counted(self.n, 'hypothesis', 'hypotheses')}, but a family has "
                f"{counted(length, 'p-value')}; give one for each, with NaN for any that is missing"
            )
        return self
