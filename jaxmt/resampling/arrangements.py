"""The relabellings of the samples, as a table of codes. Its first row is the observed one."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxmt.resampling.design import Design

MAX_CODES = 2**30  # arrangements × samples, at a byte each
_SHUFFLED_AT_ONCE = 2**15


class Arrangements(NamedTuple):
    codes: np.ndarray  # (arrangement, sample)
    complete: bool  # whether these are all that exist


def _orders(sizes: np.ndarray) -> int:
    """The multinomial coefficient."""
    return math.prod(math.comb(int(total), int(size)) for total, size in zip(np.cumsum(sizes), sizes, strict=True))


def _count(design: Design) -> int:
    if design.flips_signs:
        return int(2**design.codes.size)
    return math.prod(_orders(np.bincount(design.codes[samples])) for samples in design.blocks)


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


def _enumerated(design: Design, count: int) -> np.ndarray:
    table, rest = np.empty((count, design.codes.size), design.codes.dtype), np.arange(count)
    for samples in np.arange(design.codes.size)[:, None] if design.flips_signs else design.blocks:
        orders = np.array([[1], [-1]], np.int8) if design.flips_signs else _all_orders(design.codes[samples])
        rest, digit = np.divmod(rest, len(orders))
        table[:, samples] = orders[digit]
    observed = (table == design.codes).all(axis=1).argmax()
    table[[0, observed]] = table[[observed, 0]]
    return table


def shuffled(rows: np.ndarray, design: Design, generator: np.random.Generator) -> np.ndarray:
    """Each row, which has an entry for each sample, under a random arrangement of its own."""
    if design.flips_signs:
        return rows * (1 - 2 * generator.integers(0, 2, rows.shape, np.int8))
    return permuted_within(rows, design.blocks, generator)


def permuted_within(rows: np.ndarray, blocks: list[np.ndarray], generator: np.random.Generator) -> np.ndarray:
    out = np.empty(rows.shape, rows.dtype)
    for samples in blocks:
        # NumPy makes the same swaps in any dtype, but twice as fast in words.
        height = max(_SHUFFLED_AT_ONCE // samples.size, 1)
        for start in range(0, len(rows), height):
            part = rows[start : start + height, samples]
            part = part.astype(np.intp if part.dtype.kind == "i" else part.dtype, order="C")
            out[start : start + height, samples] = generator.permuted(part, axis=1, out=part)
    return out


def arrange(design: Design, resamples: int, generator: np.random.Generator) -> Arrangements:
    count, samples = _count(design), design.codes.size
    if min(count, resamples) * samples > MAX_CODES:
        raise ValueError(f"with {samples:,} samples the limit is {MAX_CODES // samples:,} resamples, got {resamples:,}")
    if count <= resamples:
        return Arrangements(_enumerated(design, count), True)
    table = shuffled(np.broadcast_to(design.codes, (resamples, samples)), design, generator)
    table[0] = design.codes
    return Arrangements(table, False)


def mirror_images(design: Design) -> int:
    """How many arrangements only swap whole groups, or all signs, which a two-sided statistic cannot see."""
    if design.flips_signs:
        return 2
    if design.group_of_row is not None:
        return 1
    sizes = np.stack([np.bincount(design.codes[samples], minlength=design.sizes.size) for samples in design.blocks])
    return math.prod(map(math.factorial, Counter(map(tuple, sizes.T.tolist())).values()))


def repeats_of_observed(design: Design) -> int:
    """How many arrangements only swap rows that are alike in their group or predictor, and in every covariate."""
    if design.group_of_row is None:
        return 1
    variables = (*design.covariates, *([design.predictor] if design.predictor else []))
    rows = np.column_stack([design.groups, *(variable.columns for variable in variables)])
    alike = (np.unique(rows[samples], axis=0, return_counts=True)[1] for samples in design.blocks)
    return math.prod(math.factorial(count) for counts in alike for count in counts)
