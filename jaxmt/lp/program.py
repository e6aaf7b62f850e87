"""An LP as the solvers take it: maximise objective · x subject to K x ≤ limit and 0 ≤ x ≤ cap."""

from typing import Generic, NamedTuple, Protocol, cast

import numpy as np

from jaxmt._jax.arrays import matmul
from jaxmt._jax.types import ArrayT


class Operator(Protocol):
    """A pytree that multiplies by K and by its transpose."""

    def matvec(self, x: ArrayT) -> ArrayT: ...

    def rmatvec(self, y: ArrayT) -> ArrayT: ...


class Dense(NamedTuple):
    matrix: np.ndarray

    def matvec(self, x: ArrayT) -> ArrayT:
        return matmul(self.matrix, x)

    def rmatvec(self, y: ArrayT) -> ArrayT:
        return cast(ArrayT, matmul(y, self.matrix))


class Program(NamedTuple, Generic[ArrayT]):
    operator: Operator
    objective: ArrayT
    limit: ArrayT
    cap: ArrayT


class PrimalDual(NamedTuple, Generic[ArrayT]):
    x: ArrayT
    y: ArrayT
