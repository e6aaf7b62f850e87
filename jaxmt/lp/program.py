"""An LP as the solvers take it: maximise objective · x subject to K x ≤ limit and 0 ≤ x ≤ cap."""

from typing import NamedTuple, Protocol

from jaxmt.core.arrays import Array, matmul


class Operator(Protocol):
    """A pytree that multiplies by K and by its transpose."""

    def matvec(self, x: Array) -> Array: ...

    def rmatvec(self, y: Array) -> Array: ...


class Dense(NamedTuple):
    matrix: Array

    def matvec(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def rmatvec(self, y: Array) -> Array:
        return matmul(y, self.matrix)


class Program(NamedTuple):
    operator: Operator
    objective: Array
    limit: Array
    cap: Array


class PrimalDual(NamedTuple):
    x: Array
    y: Array
