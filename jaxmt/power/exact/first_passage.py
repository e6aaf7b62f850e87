"""Where a step-down procedure stops on two independent samples of p-values. docs/mathematics.md has the derivation.

Both samples are taken as Poisson processes, with z marking the alternatives. The chance f_r(z) of first stopping at
rank r solves a triangular system. It is kept to the ranks that matter, and worked through in blocks by loops whose
length follows the number of those ranks, so the budget of ranks costs memory but no time.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, xlog1py, xlogy

from jaxmt._jax.cpu import polynomials
from jaxmt._jax.versions import varying_like

BLOCK = 32
_TINY = 1e-300


class Ranks(NamedTuple):
    """The ranks at which a procedure may stop.

    The first `used` are those at which stopping is not too unlikely. The others repeat the last.
    """

    numbers: jax.Array
    used: jax.Array
    log_factorials: jax.Array  # of 0, 1, ..., n


def likely_ranks(share_within: jax.Array, least: jax.Array, budget: int) -> Ranks:
    """Find the ranks at which stopping is not too unlikely.

    To stop at r, exactly r of the m values must lie within threshold r + 1, which holds this share of them.
    """
    m, share = share_within.size - 1, share_within.clip(0, 1)
    r = jnp.arange(m + 1.0)
    log_factorials = gammaln(r + 1)
    log_choices = log_factorials[-1] - log_factorials - log_factorials[::-1]
    likely = log_choices + xlogy(r, share) + xlog1py(m - r, -share) > jnp.log(least)
    places = jnp.where(likely, jnp.cumsum(likely) - 1, budget)
    numbers = jnp.zeros(budget, jnp.int32).at[places].set(lax.iota(jnp.int32, m + 1), mode="drop")
    return Ranks(lax.cummax(numbers), likely.sum(dtype=jnp.int32), log_factorials)


def _poisson(count: jax.Array, means: jax.Array, z: jax.Array, log_factorials: jax.Array) -> jax.Array:
    """exp(−a − b) · (a + z·b)^count / count! for means (a, b), with z on a new first axis; 0 for a negative count."""
    (a, b), z = jnp.maximum(means, 0), z.reshape(-1, *[1] * count.ndim)
    real, imaginary, power = a + z.real * b, z.imag * b, count.astype(a.dtype)
    square = jnp.maximum(real * real + imaginary * imaginary, _TINY)
    log_size = power / 2 * jnp.log(square) - (a + b + log_factorials[jnp.maximum(count, 0)])
    size = jnp.where(count >= 0, jnp.exp(log_size), 0)
    cosine, sine = polynomials.cosine_and_sine(power * polynomials.angle(real, imaginary, jnp.sqrt(square)))
    return lax.complex(size * cosine, size * sine)


def _with_slopes(count: jax.Array, means: jax.Array, z: jax.Array, log_factorials: jax.Array) -> tuple[jax.Array, ...]:
    """`_poisson` and its slopes in a and in b, which stay right where equal thresholds make both 0."""
    before, z = _poisson(count - 1, means, z, log_factorials), z.reshape(-1, *[1] * count.ndim)
    value = jnp.where(
        count == 0, jnp.exp(-means.sum(axis=0)), before * (means[0] + z * means[1]) / jnp.maximum(count, 1)
    )
    return value, before - value, z * before - value


@jax.custom_jvp
def poisson(count: jax.Array, means: jax.Array, z: jax.Array, log_factorials: jax.Array) -> jax.Array:
    return _poisson(count, means, z, log_factorials)


@poisson.defjvp
def _poisson_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    value, in_a, in_b = _with_slopes(*primals)
    return value, in_a * tangents[1][0] + in_b * tangents[1][1]


def _block(x: jax.Array, number: jax.Array) -> jax.Array:
    return lax.dynamic_slice_in_dim(x, number * BLOCK, BLOCK, axis=-1 % x.ndim)


def _with_block(x: jax.Array, number: jax.Array, values: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(x, values, number * BLOCK, axis=x.ndim - 1)


def _steps(means: jax.Array, ranks: Ranks, row: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The counts and the means between the ranks of two blocks. Only an earlier rank has a count that is not −1."""
    counts = _block(ranks.numbers, row)[:, None] - _block(ranks.numbers, column)
    is_real = row * BLOCK + lax.iota(jnp.int32, BLOCK)[:, None] < ranks.used
    return jnp.where(is_real & (counts > 0), counts, -1), _block(means, row)[:, :, None] - _block(means, column)[
        :, None
    ]


def _substitute(entries: jax.Array, right: jax.Array, *, transposed: bool) -> jax.Array:
    """Solve (I + entries) x = right for each z, where the entries lie below the diagonal."""
    columns = jnp.moveaxis(entries, 1 if transposed else 2, 0)

    def eliminate(x: jax.Array, part: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        column, place = part
        return x - column * lax.dynamic_index_in_dim(x, place, 1), None

    return lax.scan(eliminate, right, (columns, jnp.arange(BLOCK)), reverse=transposed)[0]


@jax.custom_vjp
def first_stops(at_rank: jax.Array, means: jax.Array, z: jax.Array, ranks: Ranks) -> jax.Array:
    """f as (z, rank), from the chance of having exactly r values `at_rank` r, and the (2, rank) means up to there."""

    def solve_row(row: jax.Array, stops: jax.Array) -> jax.Array:
        def take_out(column: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            entries = _poisson(*_steps(means, ranks, row, column), z, ranks.log_factorials)
            return state[0] - (entries * _block(stops, column)[:, None]).sum(axis=2), entries

        # The last block is the diagonal one, whose own stops are still 0.
        start = varying_like((_block(at_rank, row), jnp.zeros((z.size, BLOCK, BLOCK), z.dtype)), means)
        right, diagonal = lax.fori_loop(0, row + 1, take_out, start)
        return _with_block(stops, row, _substitute(diagonal, right, transposed=False))

    return lax.fori_loop(0, _blocks(ranks), solve_row, jnp.zeros_like(at_rank))


def _blocks(ranks: Ranks) -> jax.Array:
    return (jnp.minimum(ranks.used, ranks.numbers.size) + BLOCK - 1) // BLOCK


def _forward(
    at_rank: jax.Array, means: jax.Array, z: jax.Array, ranks: Ranks
) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array, Ranks]]:
    stops = first_stops(at_rank, means, z, ranks)
    return stops, (stops, means, z, ranks)


def _backward(saved: tuple[jax.Array, jax.Array, jax.Array, Ranks], wanted: jax.Array) -> tuple[jax.Array | None, ...]:
    """The transposed system, from the last block. Each block of entries also gives its share of the slopes."""
    stops, means, z, ranks = saved

    def with_column(row: jax.Array, done: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (adjoint, slopes), column = state, row - done
        entries, *in_means = _with_slopes(*_steps(means, ranks, row, column), z, ranks.log_factorials)
        own = _block(adjoint, row)
        own = lax.cond(done == 0, partial(_substitute, transposed=True), lambda _, own: own, entries, own)
        earlier = jnp.where(done == 0, own, _block(adjoint, column) - (entries * own[:, :, None]).sum(axis=1))
        through = own[:, :, None] * _block(stops, column)[:, None]
        shares = jnp.stack([(through * slope).real.sum(axis=0) for slope in in_means])
        slopes = _with_block(slopes, row, _block(slopes, row) - shares.sum(axis=2))
        return _with_block(adjoint, column, earlier), _with_block(
            slopes, column, _block(slopes, column) + shares.sum(axis=1)
        )

    def with_row(done: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        row = _blocks(ranks) - 1 - done
        return lax.fori_loop(0, row + 1, partial(with_column, row), state)

    return *lax.fori_loop(0, _blocks(ranks), with_row, (wanted, jnp.zeros_like(means))), None, None


first_stops.defvjp(_forward, _backward)


def stopping_chances(cdfs: jax.Array, sizes: tuple[int, int], ranks: Ranks, z: jax.Array) -> jax.Array:
    """The stopping terms, as (z, rank). Their mean over the unit circle is in proportion to the chance of stopping.

    `cdfs` is (2, rank): both distribution functions at the threshold after each of the ranks.
    """
    m, totals = sum(sizes), jnp.array(sizes, cdfs.dtype)[:, None]
    counts = jnp.where(jnp.arange(ranks.numbers.size) < ranks.used, jnp.stack([ranks.numbers, m - ranks.numbers]), -1)
    within, beyond = jnp.unstack(
        poisson(counts, jnp.stack([totals * cdfs, totals * (1 - cdfs)], 1), z, ranks.log_factorials), axis=1
    )
    of_total = jnp.exp(xlogy(float(m), float(m)) - m - ranks.log_factorials[m])
    marks = jnp.exp(-1j * sizes[1] * jnp.angle(z))[:, None]
    return first_stops(within, totals * cdfs, z, ranks) * beyond * marks / of_total
