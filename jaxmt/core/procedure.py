"""`Procedure`: critical constants, the direction of stepping, and the error rate that they control."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from operator import attrgetter
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._host.duck_typing import dtype_of
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt._jax.sharding import over_families
from jaxmt._jax.types import Array, Data, Scalar, Step, Values
from jaxmt._jax.versions import Label
from jaxmt.core import stepwise, storage
from jaxmt.core.criterion import as_floats
from jaxmt.core.rates import Rate, check_criterion
from jaxmt.core.scales import SCALES

_SHARED_BY_A_STACK = {field: attrgetter(field) for field in ("n", "rate", "step", "assumes")}


def _decide(p: jax.Array, c: jax.Array, alpha: jax.Array | None, step: Step) -> jax.Array:
    """Rejections at level α, or adjusted p-values if it is None."""
    p = as_floats(p)
    if p.size == 0:
        return jnp.zeros_like(p, p.dtype if alpha is None else bool)
    given = stepwise.Steps(step), p, None, c.astype(p.dtype)
    return stepwise.adjust(*given) if alpha is None else stepwise.reject(*given, alpha)


def check_alpha(alpha: Scalar) -> Scalar:
    """Check α if it is concrete. It is returned as it is, for the sake of its dtype."""
    if not checks.is_traced(alpha):
        plain = checks.level(alpha)
        return alpha if dtype_of(alpha) is not None else plain
    if jnp.ndim(alpha) != 0:
        raise ValueError(f"alpha must be one number, got shape {jnp.shape(alpha)}; map over levels with jax.vmap")
    return alpha


@pytree("constants", wrappers={"name": Label})
@dataclass(frozen=True, eq=False, repr=False)
class Procedure:
    """A step-up or step-down procedure with thresholds α · constants: a pytree whose one leaf is the constants.

    Its methods run under `jit`, `vmap` and `shard_map`, in the precision of `p`. A NaN counts in n, is never rejected,
    and adjusts to NaN. `jaxmt.procedure` builds the named ones.

    Attributes:
        constants: the critical values over α, nondecreasing and not negative.
        rate: the error rate that it controls.
        step: "up" or "down".
        name: for results and legends.
        assumes: what its guarantee assumes, in words. None claims any dependence, which `correct`, `save` and `load`
            check.

    Raises:
        ValueError: if the constants decrease, or are negative or not finite.

    Examples:
        >>> import jaxmt
        >>> holm = jaxmt.Procedure([1 / 3, 1 / 2, 1], jaxmt.FWER(), "down")
        >>> holm.reject([0.01, 0.2, 0.02], alpha=0.05).tolist()
        [True, False, True]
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
        if checks.is_traced(self.constants):
            constants: Array = as_floats(self.constants)
            if constants.ndim != 1:
                raise ValueError(f"constants must be one-dimensional, got shape {constants.shape}")
        else:
            constants = checks.constants(self.constants)
            if dtype_of(self.constants) == np.float32:
                constants = constants.astype(np.float32)
            constants.flags.writeable = False  # `procedure` hands the same object to every caller
        object.__setattr__(self, "constants", constants)

    @property
    def n(self) -> int:
        """The number of hypotheses."""
        return int(np.shape(self.constants)[-1])

    @property
    def label(self) -> str:
        """Its name, or else its step and its rate."""
        return self.name or f"step-{self.step} {self.rate}"

    def __repr__(self) -> str:
        return f"Procedure({self.name!r}, shape={np.shape(self.constants)}, rate={self.rate}, step={self.step!r})"

    @staticmethod
    def stack(procedures: Iterable[Procedure]) -> Procedure:
        """Stack procedures into one whose constants have a leading axis, for `jax.vmap`.

        Args:
            procedures: they must share their n, rate, step and assumption.

        Returns:
            The stack. It has a name only if all share it.

        Raises:
            ValueError: if they differ in one of those, or there are none.

        Examples:
            >>> import jaxmt
            >>> import jax, jaxmt
            >>> both = jaxmt.Procedure.stack([jaxmt.procedure(name, 3) for name in ("fdp-bh-sd", "fdp-bh-sd-mod")])
            >>> jax.vmap(lambda each: each.count([0.01, 0.2, 0.02], 0.05))(both).tolist()
            [2, 2]
        """
        procedures = list(procedures)
        if not procedures or not all(isinstance(each, Procedure) for each in procedures):
            raise ValueError(f"stack needs one or more Procedures, got {procedures!r}")
        first = procedures[0]
        for other in procedures[1:]:
            for field, of in _SHARED_BY_A_STACK.items():
                if of(other) != of(first):
                    raise ValueError(
                        f"procedures stack only if they share their {field}, but {first.label} has "
                        f"{of(first)!r} and {other.label} has {of(other)!r}"
                    )
        constants = [each.constants for each in procedures]
        stacked = (jnp if checks.is_traced(constants) else np).stack(constants)
        name = first.name if all(each.name == first.name for each in procedures) else None
        return replace_unchecked(first, constants=stacked, name=name)

    def check_p(self, p: Data, axis: int) -> Array:
        """Check p-values for this procedure. Their values are checked only where they are on the host.

        Args:
            p: p-values in any batch shape, with n along `axis`.
            axis: where the families lie.

        Returns:
            `p` as an array.

        Raises:
            ValueError: if `p` has another length, or a concrete value is out of range.
        """
        if not isinstance(p, jax.Array):
            if checks.is_traced(p):
                p = jnp.asarray(p)
            else:
                p = np.ma.filled(p.astype(float), np.nan) if np.ma.isMaskedArray(p) else np.asarray(p)
                p = SCALES["p"].check(p)
        checks.axis_of_families(axis, p.shape)
        if p.shape[axis] != self.n:
            raise ValueError(
                f"the procedure has n = {self.n} constants, but p has length {p.shape[axis]} along axis {axis}"
            )
        return p

    def reject(self, p: Data, alpha: Scalar, axis: int = -1) -> jax.Array:
        """Decide at level α. It equals `adjust(p) <= alpha` exactly.

        Args:
            p: p-values in any batch shape, with n along `axis`.
            alpha: the level, strictly between 0 and 1.
            axis: where the families lie.

        Returns:
            Whether each hypothesis is rejected, in the shape of `p`.

        Raises:
            ValueError: if `p` has another length, or a concrete value is out of range.
        """
        return over_families(_decide, self.check_p(p, axis), (self.constants, check_alpha(alpha)), axis, self.step)

    def count(self, p: Data, alpha: Scalar, axis: int = -1) -> jax.Array:
        """Count the rejections at level α.

        Args:
            p: p-values in any batch shape, with n along `axis`.
            alpha: the level, strictly between 0 and 1.
            axis: where the families lie.

        Returns:
            The number in each family.

        Raises:
            ValueError: if `p` has another length, or a concrete value is out of range.
        """
        return self.reject(p, alpha, axis).sum(axis)

    def adjust(self, p: Data, axis: int = -1) -> jax.Array:
        """Adjust p-values. It is differentiable in `p` and the constants.

        Args:
            p: p-values in any batch shape, with n along `axis`.
            axis: where the families lie.

        Returns:
            The least α at which each hypothesis is rejected, at most 1.

        Raises:
            ValueError: if `p` has another length, or a concrete value is out of range.
        """
        return over_families(_decide, self.check_p(p, axis), (self.constants, None), axis, self.step)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the procedure to a JSON file, in one step, to fix it before a study sees data.

        Args:
            path: the file.

        Raises:
            ValueError: if it claims any dependence but does not meet the criterion.
            OSError: if the file cannot be written.
        """
        storage.write(path, storage.SavedProcedure(self.constants, self.rate, self.step, self.name, self.assumes))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Procedure:
        """Read a saved procedure, and check its guarantee again.

        Args:
            path: the file.

        Returns:
            The procedure, bit for bit.

        Raises:
            ValueError: if the file is damaged, altered or from a newer format.
            OSError: if it cannot be read.
        """
        return cls(**storage.read(path)._asdict())


def check_own_reject(procedure: Procedure) -> None:
    """Refuse a subclass with its own `reject`, in callers that read the constants alone."""
    if getattr(procedure.reject, "__func__", None) is not Procedure.reject:
        raise ValueError(
            f"{type(procedure).__name__} has its own reject, which would be ignored here; call it yourself, or "
            "simulate it as jaxmt.Rule(procedure.reject, procedure.rate)"
        )
