"""The CPU's selection of top scores, against a full sort."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxmt._jax.cpu import selection
from jaxmt.resampling import kernel

COUNT, LANES = 100, 16
HEIGHT = selection.height_for(1000, COUNT)
NOISE = np.random.default_rng(0).normal(size=(HEIGHT, LANES))


def with_the_largest_at(rows):
    return NOISE + 10 * np.isin(np.arange(HEIGHT), rows)[:, None]


@jax.jit
def selected(scores, least, fallback):
    pivot = partial(kernel.fdp_pivots, least_erring=least)
    return selection.from_the_top(scores, COUNT, pivot, lambda all_: pivot(kernel.largest(all_, COUNT)) + fallback)


def least_for_a_pivot_at(rank):
    return np.where(np.arange(1, COUNT + 1) < rank, np.inf, -np.inf)


@pytest.mark.parametrize(
    "scores",
    [
        NOISE,
        NOISE - 10,
        NOISE.round(),
        np.where(np.arange(HEIGHT)[:, None] < 50, NOISE, -np.inf),
        with_the_largest_at(np.arange(0, HEIGHT, HEIGHT // 8)),
        with_the_largest_at(np.arange(0, 12 * 32, 32)),
    ],
    ids=["noise", "negative", "ties", "padding", "in one heat", "in one group"],
)
def test_a_pivot_at_any_rank_is_that_of_a_full_sort(scores):
    for rank in range(1, COUNT + 1):
        np.testing.assert_array_equal(selected(scores, least_for_a_pivot_at(rank), 0), np.sort(scores, axis=0)[-rank])


def test_a_pivot_near_the_top_needs_no_full_selection():
    assert np.isfinite(selected(NOISE, least_for_a_pivot_at(12), np.nan)).all()
