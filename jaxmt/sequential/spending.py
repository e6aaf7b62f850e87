"""Error-spending functions (Lan and DeMets 1983): the logarithm of the share of α that is spent by a time in (0, 1]."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array
from jaxmt.sequential.normal import log_complement, log_tail, upper_quantile

SpendingName: TypeAlias = Literal["obrien-fleming", "pocock", "hwang-shih-decani", "power"]
"""How α is spent over the looks."""

_NEARLY_LINEAR = 1e-4


def _obrien_fleming(log_alpha: Array, time: Array, _: Array) -> Array:
    return math.log(2) + log_tail(upper_quantile(log_alpha - math.log(2)) / time**0.5) - log_alpha


def _pocock(log_alpha: Array, time: Array, _: Array) -> Array:
    xp = namespace(time)
    return xp.log(xp.log1p((math.e - 1) * time))


def _hwang_shih_decani(log_alpha: Array, time: Array, gamma: Array) -> Array:
    """(1 − e^(−γt)) / (1 − e^(−γ)), in a form that neither overflows nor divides by 0."""
    xp = namespace(time)
    is_linear = xp.abs(gamma) < _NEARLY_LINEAR
    size = xp.where(is_linear, 1, abs(gamma))
    curved = log_complement(-size * time) - log_complement(-size) + xp.minimum(gamma, 0) * (1 - time)
    return xp.where(is_linear, xp.log(time) + gamma * (1 - time) / 2, curved)


def _power(log_alpha: Array, time: Array, rho: Array) -> Array:
    return rho * namespace(time).log(time)


class Spending(NamedTuple):
    title: str
    log_share: Callable[..., Array]
    parameter: str | None = None  # its symbol, if it has one
    least_parameter: float = -math.inf  # which it must exceed


SPENDING: dict[str, Spending] = {
    "obrien-fleming": Spending("O'Brien-Fleming", _obrien_fleming),
    "pocock": Spending("Pocock", _pocock),
    "hwang-shih-decani": Spending("Hwang-Shih-DeCani", _hwang_shih_decani, "gamma"),
    "power": Spending("power", _power, "rho", 0),
}
