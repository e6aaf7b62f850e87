"""The names in jaxmt's signatures, for annotating your own code. Importing them does not start JAX."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from jaxmt._jax.types import (
    Array,
    ArrayT,
    Axis,
    Column,
    Count,
    Data,
    EnvelopeName,
    EScaleName,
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
from jaxmt.evidence.discrete_laws import Alternative
from jaxmt.linear.analysis import Contrasts, NanPolicy
from jaxmt.linear.direction import Better
from jaxmt.linear.statistics import StatisticName
from jaxmt.linear.transforms import Transform, TransformName
from jaxmt.methods.choice import MethodLike, ProcedureLike
from jaxmt.methods.registry import MethodName
from jaxmt.resampling.errors import Errors
from jaxmt.sequential.spending import SpendingName

if TYPE_CHECKING:
    from jaxmt.power.models.effects import Effect
else:
    Effect = ArrayLike | on_first_use("models.RandomEffect")

__all__ = [
    "Alternative",
    "Array",
    "ArrayT",
    "Axis",
    "Better",
    "Column",
    "Contrasts",
    "Count",
    "Data",
    "EScaleName",
    "Effect",
    "EnvelopeName",
    "Errors",
    "File",
    "MethodLike",
    "MethodName",
    "NanPolicy",
    "Number",
    "ProcedureLike",
    "PyTree",
    "Scalar",
    "ScaleName",
    "Seed",
    "Sides",
    "Size",
    "SpendingName",
    "StatisticName",
    "Step",
    "Subset",
    "Transform",
    "TransformName",
    "Values",
]
