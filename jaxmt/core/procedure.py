"""`Procedure`: critical constants, the direction of stepping, and the error rate that they control."""

import os
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmt import _checks
from jaxmt.core import stepwise, storage
from jaxmt.core.criterion import as_floats
from jaxmt.core.pytree import pytree, replace_unchecked
from jaxmt.core.rates import Rate, check_criterion
from jaxmt.core.scales import SCALES
from jaxmt.core.sharding import over_families
from jaxmt.typing import Array, Data, Scalar, Step, Values


def _decide(p: jax.Array, c: jax.Array, alpha: jax.Array | None, step: Step) -> jax.Array:
    """Rejections at level α, or adjusted p-values if it is None."""
    p = as_floats(p)
    if p.size == 0:
        return jnp.zeros_like(p, p.dtype if alpha is None else bool)
    c = c.astype(p.dtype)
    return stepwise.adjust(p, c, step) if alpha is None else stepwise.reject(p, c, alpha, step)


def check_alpha(alpha: Scalar) -> Any:
    """One level: checked if it is concrete, and left as it is for the sake of its dtype."""
    if not _checks.is_traced(alpha):
        plain = _checks.level(alpha)
        return alpha if hasattr(alpha, "dtype") else plain
    if jnp.ndim(alpha) != 0:
        raise ValueError(f"alpha must be one number, got shape {jnp.shape(alpha)}; map over levels with jax.vmap")
    return alpha


@pytree("constants", label="name")
@dataclass(frozen=True, eq=False, repr=False)
class Procedure:
    """A step-up or step-down procedure with thresholds α · constants: a pytree whose one leaf is the constants.

    `assumes=None` claims validity under any dependence, which `jaxmt.correct`, `save` and `load` check. The
    methods compute in the precision of `p`. A NaN counts in n, is never rejected, and adjusts to NaN.
    """

    constants: Values
    rate: Rate
    step: Step
    _: KW_ONLY
    name: str | None = None
    assumes: str | None = None

    if TYPE_CHECKING:  # it takes more than it keeps

        def __init__(
            self, constants: ArrayLike, rate: Rate, step: Step, *, name: str | None = None, assumes: str | None = None
        ) -> None: ...

    def __post_init__(self) -> None:
        check_criterion(self.rate, self.step)
        if self.assumes is not None and not (isinstance(self.assumes, str) and self.assumes.strip()):
            raise ValueError(f"assumes must be None or the assumption in words, got {self.assumes!r}")
        if not isinstance(self.name, str | None):
            raise ValueError(f"name must be None or text, got {self.name!r}")
        if _checks.is_traced(self.constants):
            constants: Array = as_floats(self.constants)
            if constants.ndim != 1:
                raise ValueError(f"constants must be one-dimensional, got shape {constants.shape}")
        else:
            constants = _checks.constants(self.constants)
            if getattr(self.constants, "dtype", None) == np.float32:
                constants = constants.astype(np.float32)
            constants.flags.writeable = False  # `procedure` hands the same object to every caller
        object.__setattr__(self, "constants", constants)

    @property
    def n(self) -> int:
        return int(np.shape(self.constants)[-1])

    @property
    def label(self) -> str:
        return self.name or f"step-{self.step} {self.rate}"

    def __repr__(self) -> str:
        return f"Procedure({self.name!r}, shape={np.shape(self.constants)}, rate={self.rate}, step={self.step!r})"

    @staticmethod
    def stack(procedures: "Iterable[Procedure]") -> "Procedure":
        """One procedure whose constants have a leading axis, for `jax.vmap`. It keeps a name that all share."""
        procedures = list(procedures)
        if not procedures or not all(isinstance(each, Procedure) for each in procedures):
            raise ValueError(f"stack needs one or more Procedures, got {procedures!r}")
        first = procedures[0]
        for other in procedures[1:]:
            for field in ("n", "rate", "step", "assumes"):
                if getattr(other, field) != getattr(first, field):
                    raise ValueError(
                        f"procedures stack only if they share their {field}, but {first.label} has "
                        f"{getattr(first, field)!r} and {other.label} has {getattr(other, field)!r}"
                    )
        constants = [each.constants for each in procedures]
        stacked = (jnp if _checks.is_traced(constants) else np).stack(constants)
        name = first.name if all(each.name == first.name for each in procedures) else None
        return replace_unchecked(first, constants=stacked, name=name)

    def check_p(self, p: Data, axis: int) -> Array:
        """`p` as an array with n values along `axis`. Values are checked only where they are on the host."""
        if not isinstance(p, jax.Array):
            if _checks.is_traced(p):
                p = jnp.asarray(p)
            else:
                p = np.ma.filled(p.astype(float), np.nan) if np.ma.isMaskedArray(p) else np.asarray(p)
                p = SCALES["p"].check(p)
        if not -p.ndim <= axis < p.ndim:
            raise ValueError(f"axis {axis} does not exist in p-values of shape {p.shape}")
        if p.shape[axis] != self.n:
            raise ValueError(
                f"the procedure has n = {self.n} constants, but p has length {p.shape[axis]} along axis {axis}"
            )
        return p

    def reject(self, p: Data, alpha: Scalar, axis: int = -1) -> jax.Array:
        """Which hypotheses fall at level α, in the shape of `p`. It equals `adjust(p) <= alpha` exactly."""
        return over_families(_decide, self.check_p(p, axis), (self.constants, check_alpha(alpha)), axis, self.step)

    def count(self, p: Data, alpha: Scalar, axis: int = -1) -> jax.Array:
        """The number of rejections in each family."""
        return self.reject(p, alpha, axis).sum(axis)

    def adjust(self, p: Data, axis: int = -1) -> jax.Array:
        """The least α at which each hypothesis falls, at most 1. Differentiable in `p` and the constants."""
        return over_families(_decide, self.check_p(p, axis), (self.constants, None), axis, self.step)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the procedure atomically, in the format of docs/saved-procedures.md."""
        storage.write(path, storage.SavedProcedure(self.constants, self.rate, self.step, self.name, self.assumes))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Procedure":
        """Read a saved procedure, and check its guarantee again."""
        return cls(**storage.read(path)._asdict())


def check_own_reject(procedure: Procedure) -> None:
    """For callers that read the constants alone."""
    if getattr(procedure.reject, "__func__", None) is not Procedure.reject:
        raise ValueError(
            f"{type(procedure).__name__} has its own reject, which would be ignored here; call it yourself, or "
            "simulate it as jaxmt.Rule(procedure.reject, procedure.rate)"
        )
