"""Arithmetic on p-values as they are, or on their logarithms, where nothing underflows."""

import math
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from jaxmt._host import checks
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, ArrayT, Scalar, Size

_ROUNDING = 1e-6  # a sum in float32 may pass 1 by this much

Value = TypeVar("Value", bound=Scalar)


@dataclass(frozen=True)
class Scale:
    """A scale of p-values.

    Inside the package a value is p or a logarithm of it, so that smaller always means more significant.
    """

    name: str
    log: str | None = None  # the name of the function, or None for plain p-values
    sign: int = 1  # from the user's values to the inner ones, and back
    factor: int = 1  # of the logarithm

    @property
    def one(self) -> float:
        return 1.0 if self.log is None else 0.0

    @property
    def zero(self) -> float:
        return 0.0 if self.log is None else -np.inf

    @property
    def range(self) -> list[float]:
        """The least and the greatest value that a user may give."""
        return sorted((self.sign * self.zero, self.one))

    def outside(self, values: ArrayT) -> ArrayT:
        """Which of a user's values are no p-values, even allowing for rounding."""
        return (self.flip(values) < self.zero) | (self.flip(values) > self.one + _ROUNDING)

    def check(self, values: np.ndarray) -> np.ndarray:
        """The values, with any that rounding took past p = 1 brought back."""
        low, high = self.range
        if not values.size or (np.fmin.reduce(values, axis=None) >= low and np.fmax.reduce(values, axis=None) <= high):
            return values
        values = np.where(self.outside(values), values, values.clip(low, high))
        checks.within(values, low, high, "p-values" if self.log is None else f"p-values on the {self.name} scale")
        return values

    def clipped(self, inner: ArrayT) -> ArrayT:
        """Bring back what rounding took past p = 1, in a traced call, which has no `check`."""
        return namespace(inner).where(inner > self.one, self.one, inner)

    def flip(self, values: Value) -> Value:
        return values if self.sign == 1 else cast(Value, 0 - values)

    def of(self, p: Value) -> Value:
        if self.log is None:
            return p
        with np.errstate(divide="ignore"):
            return self.factor * getattr(namespace(p), self.log)(p)

    @property
    def per_e(self) -> float:
        """The logarithm of e on this scale."""
        return float(self.of(math.e))

    def to_p(self, values: ArrayT) -> ArrayT:
        if self.log is None:
            return values
        return namespace(values).exp(values) if self.log == "log" else 10.0 ** (values / self.factor)

    def to_log(self, values: ArrayT) -> ArrayT:
        """The natural logarithms of inner values."""
        return SCALES["log"].of(values) if self.log is None else values / self.per_e

    def from_log(self, logarithms: ArrayT) -> ArrayT:
        return namespace(logarithms).exp(logarithms) if self.log is None else logarithms * self.per_e

    def times(self, values: ArrayT, factor: ArrayT) -> ArrayT:
        return values * factor if self.log is None else values + self.of(factor)

    def over(self, values: ArrayT, divisor: ArrayT) -> ArrayT:
        """p / divisor, with 0 / 0 = 0."""
        xp = namespace(values)
        if xp is np and divisor.all():
            with np.errstate(over="ignore"):
                return values / divisor if self.log is None else values - self.of(divisor)
        safe = xp.where(divisor > 0, divisor, 1)  # a NaN behind `where` would still reach the gradient
        with np.errstate(over="ignore"):
            ratio = values / safe if self.log is None else values - self.of(safe)
        return xp.where((divisor > 0) | (values == self.zero) | xp.isnan(values), ratio, xp.inf)

    def text(self, value: float) -> str:
        """An inner value as a plain p-value with any exponent, to the digits that its logarithm fixes."""
        if self.log is None or value == self.zero:
            return "0" if value == self.zero else repr(float(value))
        exponent = value / float(self.of(10.0))
        whole, digits = math.floor(exponent), max(14 - math.ceil(math.log10(1 - exponent)), 1)
        mantissa, _, carry = f"{10 ** (exponent - whole):.{digits - 1}e}".partition("e")
        return f"{float(mantissa):.{digits}g}e{whole + int(carry)}"


class EScale(Scale):
    """E-values or their natural logarithms. The package negates them, so that smaller is more significant."""

    @property
    def one(self) -> float:
        return -self.of_e(1.0)

    @property
    def range(self) -> list[float]:
        return [self.of_e(0.0), np.inf]

    def outside(self, values: ArrayT) -> ArrayT:
        return values < self.of_e(0.0)

    def check(self, values: np.ndarray) -> np.ndarray:
        checks.within(values, self.of_e(0.0), np.inf, "e-values")
        return values

    def clipped(self, inner: ArrayT) -> ArrayT:
        return inner

    def of(self, p: Value) -> Value:
        """The inner value of the e-value 1 / p."""
        return self.flip(self.of_e(cast(Value, 1 / p)))

    def of_e(self, e: Value) -> Value:
        return super().of(e)

    def to_e(self, values: Value) -> Value:
        return values if self.log is None else namespace(values).exp(values)

    def to_log_e(self, values: Array) -> Array:
        return namespace(values).log(values) if self.log is None else values

    def add(self, first: Array, second: Array) -> Array:
        return first + second if self.log is None else namespace(first).logaddexp(first, second)

    def cumulative_sum(self, values: Array) -> Array:
        if self.log is None:
            return values.cumsum()
        if isinstance(values, np.ndarray):
            return np.logaddexp.accumulate(values)
        from jax import lax

        return lax.cumlogsumexp(values)

    def share(self, values: Array, parts: Size, whole: Size) -> Array:
        """e · parts / whole, in the order that keeps a tie of whole numbers exact."""
        return values * parts / whole if self.log is None else values + namespace(values).log(parts / whole)


SCALES = {
    scale.name: scale
    for scale in (
        Scale("p"),
        Scale("log", "log"),
        Scale("log10", "log10"),
        Scale("neglog10", "log10", -1),
        Scale("phred", "log10", -1, 10),
    )
}


E_SCALES = {scale.name: scale for scale in (EScale("e", None, -1), EScale("loge", "log", -1))}
ALL_SCALES: dict[str, Scale] = {**SCALES, **E_SCALES}


def find_scale(name: str, *, or_e_values: bool = False) -> Scale:
    if not or_e_values and isinstance(name, str) and name in E_SCALES:
        raise ValueError(f"this needs p-values, and takes no e-values (the scale {name!r})")
    checks.one_of(name, "scale", tuple(ALL_SCALES if or_e_values else SCALES))
    return ALL_SCALES[name]
