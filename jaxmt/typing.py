"""The names in jaxmt's signatures, for annotating your own code. Importing them does not start JAX."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from jaxmt._jax.types import (
    Array,
    ArrayT,
    Axis,
    Count,
    Data,
    EnvelopeName,
    File,
    Number,
    PyTree,
    Scalar,
    ScaleName,
    Seed,
    Sides,
    Size,
    Step,
    Subset,
    Values,
    on_first_use,
)
from jaxmt.methods.choice import MethodLike, ProcedureLike
from jaxmt.methods.registry import MethodName

if TYPE_CHECKING:
    from jaxmt.power.models.effects import Effect
else:
    Effect = ArrayLike | on_first_use("models.RandomEffect")

__all__ = [
    "Array",
    "ArrayT",
    "Axis",
    "Count",
    "Data",
    "Effect",
    "EnvelopeName",
    "File",
    "MethodLike",
    "MethodName",
    "Number",
    "ProcedureLike",
    "PyTree",
    "Scalar",
    "ScaleName",
    "Seed",
    "Sides",
    "Size",
    "Step",
    "Subset",
    "Values",
]
