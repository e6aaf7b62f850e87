"""The arrangements of a concrete call: a table as (arrangement, sample), whose first row moves nothing.

A large table is not held, but drawn again for each pass, with the same rows.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxmt._jax.arrays import ceil_div
from jaxmt.resampling.schemes import Scheme

MAX_CODES, MAX_RESAMPLES = 2**33, 2**27  # arrangements × samples, which take about a minute to draw
_MOST_HELD = 2**26  # bytes
_MOST_ENUMERATED = 2**30  # codes
_DRAWN_AT_ONCE = 2**20

Reader = Callable[[np.ndarray], np.ndarray]  # from rising numbers, each call's after the last one's, to those rows


def _rows_at_once(scheme: Scheme) -> int:
    """The rows to draw at once: a multiple of 4, since signs come four from a word, and the rest of a word is lost."""
    return 4 * ceil_div(_DRAWN_AT_ONCE // 4, scheme.observed.size)


@dataclass(frozen=True)
class Stream:
    count: int
    states: list[dict[str, object]]  # the generator's, where the draws for each of the scheme's sets of samples begin

    @staticmethod
    def of(scheme: Scheme, count: int, generator: np.random.Generator) -> "Stream":
        states, step = [copy.deepcopy(generator.bit_generator.state)], _rows_at_once(scheme)
        for _, part in scheme.apart()[:-1]:
            for start in range(0, count, step):
                part.drawn(min(step, count - start), generator)
            states.append(copy.deepcopy(generator.bit_generator.state))
        return Stream(count, list(map(dict, states)))

    def __len__(self) -> int:
        return self.count

    def reader(self, scheme: Scheme) -> Reader:
        generators, parts, step = [np.random.default_rng(0) for _ in self.states], scheme.apart(), _rows_at_once(scheme)
        for generator, state in zip(generators, self.states, strict=True):
            generator.bit_generator.state = state
        piece, first = np.empty((step, scheme.observed.size), scheme.observed.dtype), -step

        def read(numbers: np.ndarray) -> np.ndarray:
            nonlocal first
            rows = np.empty((numbers.size, piece.shape[1]), piece.dtype)
            while True:
                is_here = (first <= numbers) & (numbers < first + step)
                rows[is_here] = piece[numbers[is_here] - first]
                if numbers[-1] < first + step:
                    rows[numbers == 0] = scheme.observed
                    return rows
                first += step
                for (samples, part), generator in zip(parts, generators, strict=True):
                    piece[:, samples] = part.drawn(step, generator)

        return read


Table = np.ndarray | Stream


def check_resamples(scheme: Scheme, resamples: int) -> None:
    count, samples = scheme.count(), scheme.observed.size
    most = min((_MOST_ENUMERATED if count <= resamples else MAX_CODES) // samples, MAX_RESAMPLES)
    if min(count, resamples) > most:
        raise ValueError(f"with {samples:,} samples the limit is {most:,} resamples, got {resamples:,}")


def table_for(scheme: Scheme, resamples: int, generator: np.random.Generator) -> Table:
    """Draw the arrangements, or list all that exist if there are no more than `resamples`."""
    check_resamples(scheme, resamples)
    if scheme.count() <= resamples:
        return scheme.enumerated()
    if resamples * scheme.observed.nbytes > _MOST_HELD:
        return Stream.of(scheme, resamples, generator)
    table = scheme.drawn(resamples, generator)
    table[0] = scheme.observed
    return table


def reader_of(table: Table, scheme: Scheme) -> Reader:
    return table.reader(scheme) if isinstance(table, Stream) else table.__getitem__
