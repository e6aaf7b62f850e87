"""The type aliases that all folders share. `jaxmt.typing` offers them to users. Importing them does not start JAX."""

import os
from collections.abc import Iterable
from types import EllipsisType
from typing import IO, TYPE_CHECKING, Any, ForwardRef, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt

if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
    """A NumPy or a JAX array."""

    # A result's fields are of the caller's kind, which only a call settles. A union would make every use an error, so
    # for a type checker each of these is all of its kinds at once.
    class Values(np.ndarray, jax.Array):  # type: ignore[misc]
        """An array of the input's kind: NumPy's, a Series, a DataFrame or a DataArray, and JAX's in a traced call."""

        def __getattr__(self, name: str) -> Any: ...

    class Count(int, Values):  # type: ignore[misc]
        """An `int` for one concrete family. Otherwise `Values` with one for each family, or a dict by group."""

    class Number(float, Values):  # type: ignore[misc]
        """A `float` for one concrete family. Otherwise `Values` with one for each family, or a dict by group."""

else:
    import jaxmt  # noqa: F401 (`on_first_use` loads its classes through it)

    Array, Values, Count, Number = np.ndarray, np.ndarray, int, float


def on_first_use(name: str) -> object:
    """In an alias, a public class that is loaded only when the alias is resolved, since it would start JAX."""
    return ForwardRef(f"jaxmt.{name}", module=__name__)


ArrayT = TypeVar("ArrayT", np.ndarray, "jax.Array", "Array")
"""For a formula that serves both: NumPy arrays throughout, JAX arrays throughout, or whichever the caller holds."""


class _HasShape(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


Data: TypeAlias = npt.ArrayLike | Iterable[object] | _HasShape
"""Numbers or labels in any container: a list, an array, a Series, a DataFrame, a DataArray, and their kin."""

Column: TypeAlias = Data | None
"""A part of a design, with a value or a row for each sample; None if the design lacks it."""

Subset: TypeAlias = Data | slice | None
"""Some hypotheses: a mask, a slice, positions or labels. None is all of them."""

Axis: TypeAlias = int | str | tuple[int | str, ...] | EllipsisType | None
"""Where the families lie, by number or name. None pools all values."""

Scalar: TypeAlias = float | np.number | Array
"""One number, which may be traced."""

Size: TypeAlias = int | Array
"""The number of hypotheses in a family, which in a traced call is a JAX float."""

Seed: TypeAlias = int | np.integer | Array
"""A whole number, or one JAX key of any kind."""

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
"""A path, a binary stream, or `"-"` for standard input."""

PyTree: TypeAlias = Any
"""Arrays in any nest of containers that JAX knows."""

Step: TypeAlias = Literal["up", "down"]
"""Step-up rejects up to the last rank that meets its threshold, and step-down until the first that fails."""

Sides: TypeAlias = Literal[1, 2]
"""With 1, only large statistics are significant; with 2, large absolute values."""

ScaleName: TypeAlias = Literal["p", "log", "log10", "neglog10", "phred"]
"""Plain p-values, or ln p, log10 p, −log10 p or −10 log10 p."""

EScaleName: TypeAlias = Literal["e", "loge"]
"""E-values, or their natural logarithms."""

EnvelopeName: TypeAlias = Literal[
    "robust", "simes", "fdp-bh-sd", "fdp-bh-sd-mod", "fdp-rs-sd", "fdp-rs-sd-mod", "fdp-free-sd", "fdp-blend-sd"
]
"""What `posthoc` can bound with."""
