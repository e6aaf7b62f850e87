"""The ways to rearrange the samples that leave the data's law alone where there is no effect.

An arrangement has a small integer for each sample. Only the scheme knows its meaning, and applies it to any columns.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host.labels import first_members, members, permuted_within
from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.threefry import Key, threefry
from jaxmt._jax.types import Array, ArrayT
from jaxmt._jax.versions import varying_like
from jaxmt.linear.design import Design

_COUNTLESS, _DRAWN_AT_ONCE = 2**32, 2**16
_RANKED_BY_PAIRS = 128  # up to so many samples, that is quicker than a sort
_JOINTLY = "jointly over the features with no effect"
_SYMMETRIC_ERRORS = f"the linear model's errors symmetric about 0, {_JOINTLY} (the test is approximate)"
_BOOTSTRAP = "alike within each group, with a finite variance (the bootstrap is approximate)"


class Scheme(ABC):
    noun: str  # for its arrangements
    observed: Array  # the arrangement that moves nothing

    @abstractmethod
    def assumes(self, design: Design) -> str:
        """What the scheme assumes, in words."""

    def assumes_of_subjects(self, design: Design, what: str) -> str:
        """What the scheme assumes where each row is a subject's `what`."""
        if design.is_one_sample:
            return f"that the subjects are independent, and their {what} symmetric about 0 {_JOINTLY}"
        rows = f"the linear model's errors for their {what}" if design.covariates else f"their {what}"
        caveat = " (with covariates the test is approximate)" if design.covariates else ""
        within = " within blocks" if design.blocks.any() else ""
        return f"that the subjects are independent, and {rows} exchangeable{within}, {_JOINTLY}{caveat}"

    @abstractmethod
    def move(self, columns: ArrayT, arrangements: ArrayT) -> ArrayT:
        """Rearrange columns.

        From (sample, column) and (..., sample, arrangement) to (..., sample, column, arrangement).
        """

    @abstractmethod
    def shuffled(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Each row, which has an entry for each sample, under a random arrangement of its own."""

    @abstractmethod
    def drawn_in_jax(self, key: Key, numbers: jax.Array, first_sample: int) -> jax.Array:
        """Draw arrangements as (sample, arrangement). The samples are counted from `first_sample`."""

    @abstractmethod
    def log_count(self) -> float:
        """The logarithm of the number of distinct arrangements."""

    @abstractmethod
    def choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each set of samples that is arranged apart from the others, and all its arrangements."""

    def _random_words(self, key: Key, numbers: jax.Array, first_sample: int) -> jax.Array:
        """Draw random words.

        The streams lie far from those that `jax.random` uses, so that one key may serve the data too.
        """
        samples = first_sample + jnp.arange(self.observed.size, dtype=jnp.uint32)
        return threefry(key, ~samples[:, None], numbers[None])[0]

    def count(self) -> int:
        """The number of arrangements, up to more than can be asked for.

        A larger count would take seconds to work out.
        """
        return round(math.exp(min(self.log_count(), math.log(_COUNTLESS))))

    def drawn(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self.shuffled(np.broadcast_to(self.observed, (count, self.observed.size)), generator)

    def enumerated(self) -> np.ndarray:
        """All arrangements as (arrangement, sample), from the observed one."""
        rest = np.arange(self.count())
        table = np.empty((rest.size, self.observed.size), self.observed.dtype)
        for samples, arrangements in self.choices():
            rest, digit = np.divmod(rest, len(arrangements))
            table[:, samples] = arrangements[digit]
        own = (table == self.observed).all(axis=1).argmax()
        table[[0, own]] = table[[own, 0]]
        return table

    def apart(self) -> list[tuple[slice | np.ndarray, "Scheme"]]:
        """The sets of samples for which `drawn` uses the generator, one after the other, each with its own scheme."""
        return [(slice(None), self)]


@pytree("observed")
@dataclass(frozen=True, eq=False)
class SignFlips(Scheme):
    """The sign-flipping test: an arrangement gives each sample a sign."""

    observed: np.ndarray
    noun = "sign flips"

    def assumes(self, design: Design) -> str:
        if design.is_one_sample:
            return f"that the samples are independent (one row for each subject), and symmetric about 0 {_JOINTLY}"
        return f"that the rows are independent (one for each subject), and {_SYMMETRIC_ERRORS}"

    def assumes_of_subjects(self, design: Design, what: str) -> str:
        if design.is_one_sample:
            return super().assumes_of_subjects(design, what)
        return f"that the subjects are independent, and for their {what} {_SYMMETRIC_ERRORS}"

    def move(self, columns: ArrayT, arrangements: ArrayT) -> ArrayT:
        return columns[:, :, None] * arrangements[..., None, :].astype(columns.dtype)

    def shuffled(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return rows * (1 - 2 * generator.integers(0, 2, rows.shape, np.int8))

    def drawn_in_jax(self, key: Key, numbers: jax.Array, first_sample: int) -> jax.Array:
        return 1 - 2 * (self._random_words(key, numbers, first_sample) >> 31).astype(jnp.int32)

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


@pytree("observed", "blocks", "examples")
@dataclass(frozen=True, eq=False)
class Permutations(Scheme):
    """Permutations of the samples within their blocks. An arrangement says which kind of sample stands in each place.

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

    def apart(self) -> list[tuple[slice | np.ndarray, Scheme]]:
        if not self.blocks.any():
            return super().apart()
        return [(own, Permutations(self.observed[own], 0 * own, self.examples)) for own in members(self.blocks)]

    def drawn_in_jax(self, key: Key, numbers: jax.Array, first_sample: int) -> jax.Array:
        """Draw permutations: the samples are ranked by their block, and within it at random."""
        observed, blocks = jnp.asarray(self.observed, jnp.int32), jnp.asarray(self.blocks, jnp.int32)
        samples = observed.size
        noise, places = self._random_words(key, numbers, first_sample), jnp.arange(samples, dtype=jnp.uint32)
        if samples <= _RANKED_BY_PAIRS:
            noise = noise // _RANKED_BY_PAIRS * _RANKED_BY_PAIRS + places[:, None]  # so that none tie

            def count_if_before(ranks: jax.Array, other: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
                """Count one sample into the others' ranks.

                It runs in a loop, or XLA would draw the noise again for every pair.
                """
                is_before = (other[0] < blocks)[:, None] | ((other[0] == blocks)[:, None] & (other[1][None] < noise))
                return ranks + is_before.astype(jnp.uint32), None

            ranks = jax.lax.scan(count_if_before, varying_like(jnp.zeros_like(noise), noise), (blocks, noise))[0]
            return observed[jnp.argsort(blocks)][ranks]
        order = jnp.lexsort([noise, jnp.broadcast_to(blocks[:, None], noise.shape)], axis=0)
        return observed[order[jnp.argsort(jnp.argsort(blocks))]]

    def log_count(self) -> float:
        alike = np.unique(self.blocks.astype(np.int64) * len(self.examples) + self.observed, return_counts=True)[1]
        return sum(map(math.lgamma, np.bincount(self.blocks) + 1)) - sum(map(math.lgamma, alike[alike > 1] + 1))

    def choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((samples, _all_orders(self.observed[samples])) for samples in members(self.blocks))


@pytree("observed", "groups")
@dataclass(frozen=True, eq=False)
class Bootstrap(Scheme):
    """The bootstrap of rows within their groups. An arrangement counts each row's draws; the observed one is all 0."""

    observed: np.ndarray
    groups: Array
    noun = "bootstrap draws"

    def assumes(self, design: Design) -> str:
        return f"that the rows are independent (one for each subject), and {_BOOTSTRAP}"

    def assumes_of_subjects(self, design: Design, what: str) -> str:
        return f"that the subjects are independent, and their {what} {_BOOTSTRAP}"

    def move(self, columns: ArrayT, arrangements: ArrayT) -> ArrayT:
        return columns[:, :, None] * arrangements[..., None, :].astype(columns.dtype)

    def _rows_drawn(self, words: ArrayT) -> ArrayT:
        """From random whole numbers as (sample, arrangement): for each place, a member of its group."""
        xp = namespace(words)
        groups = xp.asarray(self.groups)
        order, seconds = xp.argsort(groups, stable=True), groups.sum(dtype=xp.int32)
        start, size = (
            xp.where(groups == 1, len(groups) - seconds, 0),
            xp.where(groups == 1, seconds, len(groups) - seconds),
        )
        return order[start[:, None] + (words % size[:, None].astype(words.dtype)).astype(xp.int32)]

    def drawn(self, count: int, generator: np.random.Generator) -> np.ndarray:
        counts, samples = np.empty((count, self.observed.size), self.observed.dtype), self.observed.size
        for part in np.array_split(counts, 1 + counts.size // _DRAWN_AT_ONCE):
            rows = self._rows_drawn(generator.integers(0, 2**32, part.shape, np.uint32).T)
            part[:] = np.bincount((rows + samples * np.arange(len(part))).ravel(), minlength=part.size).reshape(
                part.shape
            )
        return counts

    def shuffled(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return rows * self.drawn(len(rows), generator)

    def drawn_in_jax(self, key: Key, numbers: jax.Array, first_sample: int) -> jax.Array:
        rows = self._rows_drawn(self._random_words(key, numbers, first_sample))
        return jnp.zeros_like(rows, jnp.int32).at[rows, jnp.arange(numbers.size)[None]].add(1)

    def log_count(self) -> float:
        return math.inf  # draws are not equally likely, so they are never enumerated

    def choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return iter(())


@pytree("observed", "parts")
@dataclass(frozen=True, eq=False)
class SideBySide(Scheme):
    """The joint scheme of several contrasts.

    Each contrast's samples are arranged independently of the others'. Columns come as a tuple, with each one's.
    """

    observed: np.ndarray
    parts: tuple[Scheme, ...]
    noun = "arrangements"

    @staticmethod
    def of(parts: list[Scheme]) -> Scheme:
        return (
            parts[0] if len(parts) == 1 else SideBySide(np.concatenate([each.observed for each in parts]), tuple(parts))
        )

    def with_samples(self) -> Iterator[tuple[np.ndarray, Scheme]]:
        sizes = [part.observed.size for part in self.parts]
        return zip(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), self.parts, strict=True)

    def assumes(self, design: Design) -> str:
        return self.parts[0].assumes(design)

    def move(self, columns: Any, arrangements: ArrayT) -> Any:
        own = zip(columns, self.with_samples(), strict=True)
        return tuple(part.move(each, arrangements[..., at[0] : at[-1] + 1, :]) for each, (at, part) in own)

    def shuffled(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return np.hstack([part.shuffled(rows[:, samples], generator) for samples, part in self.with_samples()])

    def drawn(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return np.hstack([part.drawn(count, generator) for part in self.parts])

    def assumes_of_subjects(self, design: Design, what: str) -> str:
        return self.parts[0].assumes_of_subjects(design, what)

    def apart(self) -> list[tuple[slice | np.ndarray, Scheme]]:
        return [(samples[some], own) for samples, part in self.with_samples() for some, own in part.apart()]

    def drawn_in_jax(self, key: Key, numbers: jax.Array, first_sample: int) -> jax.Array:
        return jnp.concatenate([part.drawn_in_jax(key, numbers, int(at[0])) for at, part in self.with_samples()])

    def log_count(self) -> float:
        return sum(part.log_count() for part in self.parts)

    def choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((samples[some], each) for samples, part in self.with_samples() for some, each in part.choices())


def scheme_for(design: Design) -> Scheme:
    if design.is_one_sample:
        return SignFlips(np.ones(design.samples, np.int8))
    kinds = design.groups
    if design.predictor is not None or design.covariates or design.is_traced:
        kinds = np.arange(design.samples, dtype=np.min_scalar_type(-design.samples))
    return Permutations(kinds, design.blocks, first_members(kinds))
