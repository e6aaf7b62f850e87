"""The ways to rearrange the samples that leave the data's law alone where there is no effect.

An arrangement has a small integer for each sample. Only the scheme knows its meaning, and applies it to any columns.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxmt._host.labels import first_members, members
from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import ArrayT
from jaxmt.linear.design import Design

MAX_CODES = 2**30  # arrangements × samples, at a byte each
_SHUFFLED_AT_ONCE = 2**15
_JOINTLY = "jointly over the features with no effect"


class Scheme(ABC):
    noun: ClassVar[str]  # for its arrangements
    observed: np.ndarray  # the arrangement that moves nothing

    @abstractmethod
    def assumes(self, design: Design) -> str:
        """In words."""

    @abstractmethod
    def move(self, columns: ArrayT, arrangements: ArrayT) -> ArrayT:
        """From (sample, column) and (..., sample, arrangement) to (..., sample, column, arrangement)."""

    @abstractmethod
    def shuffled(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Each row, which has an entry for each sample, under a random arrangement of its own."""

    @abstractmethod
    def log_count(self) -> float:
        """The logarithm of the number of distinct arrangements."""

    @abstractmethod
    def choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each set of samples that is arranged apart from the others, and all its arrangements."""

    def count(self) -> int:
        """Up to about twice what a table can hold. Working out a larger count exactly would take seconds."""
        return round(math.exp(min(self.log_count(), math.log(2 * MAX_CODES))))

    def drawn(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self.shuffled(np.broadcast_to(self.observed, (count, self.observed.size)), generator)

    def enumerated(self) -> np.ndarray:
        rest = np.arange(self.count())
        table = np.empty((rest.size, self.observed.size), self.observed.dtype)
        for samples, arrangements in self.choices():
            rest, digit = np.divmod(rest, len(arrangements))
            table[:, samples] = arrangements[digit]
        own = (table == self.observed).all(axis=1).argmax()
        table[[0, own]] = table[[own, 0]]
        return table

    def table(self, resamples: int, generator: np.random.Generator) -> np.ndarray:
        """As (arrangement, sample), from the observed one: all that exist, if there are no more than `resamples`."""
        count, samples = self.count(), self.observed.size
        if min(count, resamples) * samples > MAX_CODES:
            raise ValueError(
                f"with {samples:,} samples the limit is {MAX_CODES // samples:,} resamples, got {resamples:,}"
            )
        if count <= resamples:
            return self.enumerated()
        table = self.drawn(resamples, generator)
        table[0] = self.observed
        return table


@pytree("observed")
@dataclass(frozen=True, eq=False)
class SignFlips(Scheme):
    """An arrangement gives each sample a sign."""

    observed: np.ndarray
    noun = "sign flips"

    def assumes(self, design: Design) -> str:
        return f"that the samples are independent (one row for each subject), and symmetric about 0 {_JOINTLY}"

    def move(self, columns: ArrayT, arrangements: ArrayT) -> ArrayT:
        return columns[:, :, None] * arrangements[..., None, :].astype(columns.dtype)

    def shuffled(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return rows * (1 - 2 * generator.integers(0, 2, rows.shape, np.int8))

    def log_count(self) -> float:
        return self.observed.size * math.log(2)

    def choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((sample, np.array([[1], [-1]], np.int8)) for sample in np.arange(self.observed.size)[:, None])


def _all_orders(codes: np.ndarray) -> np.ndarray:
    """Each distinct order once: every beginning is continued by each label that it has left."""
    labels, sizes = np.unique(codes, return_counts=True)
    left, steps = sizes[None], []
    for _ in range(codes.size):
        parents, chosen = np.nonzero(left)
        left = left[parents]
        left[np.arange(parents.size), chosen] -= 1
        steps.append((parents.astype(np.int32), labels[chosen]))
    rows, orders = np.arange(len(left)), np.empty((len(left), codes.size), codes.dtype)
    for place, (parents, chosen) in reversed(list(enumerate(steps))):
        orders[:, place], rows = chosen[rows], parents[rows]
    return orders


def permuted_within(rows: np.ndarray, blocks: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    out = np.empty(rows.shape, rows.dtype)
    for samples in members(blocks):
        height = max(_SHUFFLED_AT_ONCE // samples.size, 1)
        for start in range(0, len(rows), height):
            part = rows[start : start + height, samples]
            # NumPy makes the same swaps in any dtype, but twice as fast in words.
            part = part.astype(np.intp if part.dtype.kind == "i" else part.dtype, order="C")
            out[start : start + height, samples] = generator.permuted(part, axis=1, out=part)
    return out


@pytree("observed", "blocks", "examples")
@dataclass(frozen=True, eq=False)
class Permutations(Scheme):
    """Samples change places within their blocks. An arrangement says which kind of sample stands in each place.

    Samples of one kind have the same row of the design, so that swapping them makes no new arrangement.
    """

    observed: np.ndarray
    blocks: np.ndarray
    examples: np.ndarray  # a sample of each kind
    noun = "permutations"

    def assumes(self, design: Design) -> str:
        within = " within blocks" if self.blocks.any() else ""
        rows = "no subject gives several to one group" if within else "one for each subject"
        independent = f"and that the rows are independent ({rows})"
        if design.covariates:
            caveat = "with covariates the test is approximate"
            return f"that the linear model's errors are exchangeable{within}, {_JOINTLY} ({caveat}), {independent}"
        return f"that the samples are exchangeable{within}, {_JOINTLY}, {independent}"

    def move(self, columns: ArrayT, arrangements: ArrayT) -> ArrayT:
        return namespace(columns).swapaxes(columns[self.examples][arrangements], -1, -2)

    def shuffled(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return permuted_within(rows, self.blocks, generator)

    def log_count(self) -> float:
        alike = np.unique(self.blocks.astype(np.int64) * len(self.examples) + self.observed, return_counts=True)[1]
        return sum(map(math.lgamma, np.bincount(self.blocks) + 1)) - sum(map(math.lgamma, alike[alike > 1] + 1))

    def choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((samples, _all_orders(self.observed[samples])) for samples in members(self.blocks))


def scheme_for(design: Design) -> Scheme:
    if design.is_one_sample:
        return SignFlips(np.ones(design.samples, np.int8))
    kinds = design.groups
    if design.predictor is not None or design.covariates:
        kinds = np.arange(design.samples, dtype=np.min_scalar_type(-design.samples))
    return Permutations(kinds, design.blocks, first_members(kinds))
