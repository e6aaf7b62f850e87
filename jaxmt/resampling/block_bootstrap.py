"""The studentised circular block bootstrap (Politis and Romano 1992; Götze and Künsch 1996), on whitened series."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import ceil_div, matmul, namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.threefry import Key, threefry
from jaxmt._jax.types import Array, ArrayT
from jaxmt.linear.design import Design
from jaxmt.linear.least_squares import epsilon, safe_divide
from jaxmt.linear.scores import on_common_scale, tie_on_common_scale
from jaxmt.linear.serial import studentised
from jaxmt.resampling.schemes import Scheme


@pytree("observed")
@dataclass(frozen=True, eq=False)
class BlockStarts(Scheme):
    """The circular block bootstrap's scheme.

    An arrangement counts the blocks that start at each row, for all features alike. The observed one is all 0.
    """

    observed: np.ndarray
    length: int
    noun = "draws of a block bootstrap"

    @property
    def blocks(self) -> int:
        return ceil_div(self.observed.size, self.length)

    def assumes(self, design: Design) -> str:
        return (
            "that the rows are equally spaced times of a stationary series, whose dependence dies out within a block "
            f"of {self.length:,} (the bootstrap is approximate)"
        )

    def move(self, columns: ArrayT, arrangements: ArrayT) -> ArrayT:
        return columns[:, :, None] * arrangements[..., None, :].astype(columns.dtype)

    def drawn(self, count: int, generator: np.random.Generator) -> np.ndarray:
        counts = np.zeros((count, self.observed.size), self.observed.dtype)
        starts = generator.integers(0, 2**32, (count, self.blocks), np.uint32) % self.observed.size
        np.add.at(counts.reshape(-1), (starts + self.observed.size * np.arange(count)[:, None]).ravel(), np.int8(1))
        return counts

    def shuffled(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return rows * self.drawn(len(rows), generator)

    def drawn_in_jax(self, key: Key, numbers: jax.Array, first_sample: int) -> jax.Array:
        words = threefry(key, ~jnp.arange(self.blocks, dtype=jnp.uint32)[:, None], numbers[None])[0]
        starts = words % self.observed.size
        counts = jnp.zeros_like(words, jnp.int32, (self.observed.size, numbers.size))
        return counts.at[starts.astype(jnp.int32), jnp.arange(numbers.size)[None]].add(1)

    def log_count(self) -> float:
        return math.inf  # draws are not equally likely, so they are never enumerated

    def choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return iter(())


class BlockSums(NamedTuple):
    sums: Array  # (feature, start), with a length of 1
    observed: Array  # (feature, 1): t


@pytree("by_feature", "columns")
@dataclass(frozen=True)
class BlockScores:
    """The block bootstrap's scores: the mean of a draw's block sums over their own standard error."""

    by_feature: BlockSums
    columns: Array  # ones
    signed: bool
    blocks: int
    is_on_common_scale: bool = True  # or else a score is t·|t|

    multiplications = 0

    @staticmethod
    def of(series: ArrayT, length: int, signed: bool) -> "BlockScores":
        xp, times = namespace(series), series.shape[1]
        sums, se = studentised(series, length)
        t = safe_divide(series.mean(axis=1), xp.where(se > epsilon(se) / times, se, 0))
        by_feature = BlockSums(safe_divide(sums, xp.linalg.norm(sums, axis=1, keepdims=True)), t[:, None])
        return BlockScores(by_feature, xp.ones((times, 1), series.dtype), signed, ceil_div(times, length))

    @property
    def dtype(self) -> np.dtype:
        return self.by_feature.sums.dtype

    @property
    def tie(self) -> float:
        return tie_on_common_scale(self.dtype)

    def floats(self, features: int) -> int:
        return max(len(self.columns), features)

    def for_statistics(self, signed: bool) -> Self:
        return replace(self, signed=signed, is_on_common_scale=False)

    def under(self, arranged: ArrayT) -> Callable[[BlockSums], ArrayT]:
        xp, counts, df = namespace(arranged), arranged[:, 0], len(arranged) - 1
        is_observed = (counts == 0).all(axis=0, keepdims=True)

        def scores(part: BlockSums) -> ArrayT:
            both = matmul(xp.concatenate([part.sums, part.sums * part.sums]), counts)  # one product is quicker than two
            mean, square = xp.split(both / self.blocks, 2)
            variance = xp.maximum(square - mean * mean, epsilon(mean) / len(counts))  # a draw may have none at all
            t = xp.where(is_observed, part.observed, mean * xp.sqrt(self.blocks / variance))
            squares = t * (xp.abs(t) if self.signed else t)
            return on_common_scale(squares / df, df) if self.is_on_common_scale else squares

        return scores
