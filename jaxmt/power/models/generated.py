"""The model that draws any data, with a truth that may be random."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping
from functools import cache
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import checks
from jaxmt._host.duck_typing import is_array_like, name_of
from jaxmt._host.text import listing
from jaxmt._jax.examination import examine
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.seeds import key_words
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Array
from jaxmt._jax.user_functions import TracedFunction, UserFunctionError, same_computation, trace
from jaxmt.power.models.base import DRAW_WITH_JAX, Model, as_jax_key, refuse_ignored_key
from jaxmt.power.models.random import Key, Stratum

_RESERVED = "alpha", "gamma", "k", "key", "p", "null"


@cache
def key_shape() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jax.eval_shape(lambda: as_jax_key((jnp.uint32(0), jnp.uint32(0)))).dtype)


def as_parameter(value: object) -> Any:
    """A float or an array as an array in JAX's precision, which is traced. Anything else stays, and is static."""
    if checks.is_traced(value):
        return value if isinstance(value, tuple) else jnp.asarray(value)
    if isinstance(value, np.generic) and not isinstance(value, np.floating):
        return value.item()
    if (
        not (isinstance(value, float | list) or is_array_like(value))
        or (array := np.asarray(value)).dtype.kind not in "biuf"
    ):
        return value
    return array.astype(jax.dtypes.canonicalize_dtype(float if isinstance(value, float) else array.dtype))


def is_array(parameter: object) -> bool:
    if isinstance(parameter, np.ndarray):
        return parameter.dtype.kind in "biuf"
    return isinstance(parameter, jax.Array | jax.ShapeDtypeStruct)


def signature_of(parameters: Mapping[str, object]) -> Hashable:
    """A key that is equal for two sets of parameters if one trace serves both."""

    def of(value: Any) -> Any:
        if is_array(value):
            return value.shape, value.dtype
        if isinstance(value, tuple):
            return tuple(
                (float, part) if isinstance(part, float) else id(part) if is_array(part) else of(part) for part in value
            )
        return (type(value), value) if isinstance(value, int | str | None) else id(value)

    return tuple((name, of(value)) for name, value in parameters.items())


def _checked_entries(answer: object) -> dict[str, jax.Array]:
    if not isinstance(answer, Mapping) or "null" not in answer:
        got = f"only {listing(list(map(str, answer)))}" if isinstance(answer, Mapping) else f"a {type(answer).__name__}"
        raise UserFunctionError(
            f"the function must return a dict with an entry 'null', True for each hypothesis with no effect; got {got}"
        )
    if "key" in answer:
        raise UserFunctionError("an entry cannot be called 'key', which is a rule's own random key")
    entries = {str(name): jnp.asarray(value) for name, value in answer.items()}
    null, p = entries["null"], entries.get("p")
    if not null.ndim or not null.size or null.dtype != bool:
        raise UserFunctionError(
            f"'null' must be an array with a boolean for each hypothesis, got {null.dtype} in shape {null.shape}"
        )
    if p is not None and null.shape not in (p.shape, p.shape[:-1]):
        raise UserFunctionError(f"'p' and 'null' must have one shape, but they have {p.shape} and {null.shape}")
    if p is not None and (p.dtype.itemsize < 4 or not jnp.issubdtype(p.dtype, jnp.floating)):
        entries["p"] = p.astype(float)
    in_rows = (name for name in ("p", "null") if name in entries)
    return entries | {name: entries[name].reshape(null.size, *entries[name].shape[null.ndim :]) for name in in_rows}


class Generated(Model):
    """Any data, from your own JAX function, which is traced anew for every study.

    Args:
        function: `function(key, **parameters)` gives a dict of arrays. "null" has a boolean for each hypothesis, True
            where there is no effect, and may be random. "p", if it is there, feeds the named methods, for which NaN
            counts as 1. If these two have several axes, they are one family, row after row.
            For a study with looks, "p" has them along one more axis, as (n, K). Other entries are for a `Rule`.
        **parameters: floats and arrays are traced, so that all their values share one compilation. Integers, booleans,
            text and tuples are static.

    Attributes:
        n: the number of hypotheses, which is the size of "null".
        nulls: None, since each replicate has its own truth.

    Raises:
        ValueError: if the function gives no such dict or draws with NumPy, or a parameter has a reserved name.

    Examples:
        >>> import jax, jaxmt
        >>> def study(key, n, effect):
        ...     null = jax.numpy.arange(n) >= 10
        ...     z = jax.random.normal(key, (n,)) + effect * ~null
        ...     return {"p": jax.scipy.stats.norm.sf(z), "null": null}
        >>> model = jaxmt.models.Generated(study, n=100, effect=3.0)
        >>> jaxmt.simulate("bh", model, alpha=0.05).power.round(1)
        array([0.6])
    """

    function: Callable[..., Mapping[str, Any]]
    parameters: dict[str, Any]
    nulls = None

    def __init__(self, function: Callable[..., Mapping[str, Any]], /, **parameters: Any) -> None:
        if not callable(function):
            raise ValueError(f"function must map a JAX key and parameters to a dict of arrays, got {function!r}")
        if reserved := [name for name in parameters if name in _RESERVED]:
            raise ValueError(
                f"a parameter cannot be called {reserved[0]!r}; these names are reserved: {listing(_RESERVED)}"
            )
        self._set_fields(function=function, parameters=parameters)
        with in_callers_program():
            first, again = self._traced(), self._traced()
        if not checks.is_traced(first.closed_over) and not same_computation(first, again):
            raise ValueError(f"the function gives other values each time for the same key; {DRAW_WITH_JAX}")
        self._set_fields(n=first.result["null"].size)

    def __repr__(self) -> str:
        shown = (
            f"{name}={f'array{np.shape(value)}' if is_array_like(value) and np.ndim(value) else repr(value)}"
            for name, value in self.parameters.items()
        )
        return f"Generated({', '.join([name_of(self.function, 'function'), *shown])})"

    @property
    def built_in(self) -> bool:
        """False, since it runs a user's code."""
        return False

    @property
    def _named_parameters(self) -> dict[str, Any]:
        return self.parameters

    def _arguments(self) -> dict[str, object]:
        return {name: as_parameter(value) for name, value in self.parameters.items()}

    def _traced(self) -> TracedFunction:
        arguments = self._arguments()

        def draw(key: jax.Array, arrays: dict[str, Array]) -> dict[str, jax.Array]:
            return _checked_entries(self.function(key, **arguments | arrays))

        remedy = f"a float is traced, so give a size as an int; and {DRAW_WITH_JAX}"
        arrays = {name: value for name, value in arguments.items() if is_array(value)}
        traced = trace(draw, key_shape(), arrays, what="the model's function", remedy=remedy)
        refuse_ignored_key(self.function, traced)
        examine(traced, self.function, "the model's function")
        return traced

    def _takes(self) -> list[str]:
        """Its parameters, and those that the function has a default for."""
        try:
            declared = list(inspect.signature(self.function).parameters.values())[1:]
        except ValueError:
            declared = []
        named = [each.name for each in declared if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
        return [name for name in dict.fromkeys([*self.parameters, *named]) if name not in _RESERVED]

    def at(self, **parameters: Any) -> Self:
        """Move the model to other values.

        Args:
            **parameters: new values of some.

        Returns:
            The new model.

        Raises:
            ValueError: if the function takes no such parameter.
        """
        if unknown := [name for name in parameters if name not in self.parameters and name not in self._takes()]:
            raise ValueError(
                f"the model has no parameter {unknown[0]!r} to change; it has {listing(self._takes()) or 'none'}"
            )
        moved = replace_unchecked(self, parameters=self.parameters | parameters)
        if signature_of(moved._arguments()) != signature_of(self._arguments()):
            with in_callers_program():
                moved._set_fields(n=moved._traced().result["null"].size)
        return moved

    def noise(self, key: Key, stratum: Stratum | None = None) -> Any:
        """Draw one replicate from a key's two words.

        Args:
            key: two words of 32 bits.
            stratum: ignored.

        Returns:
            The dict.
        """
        return _checked_entries(self.function(as_jax_key(key), **self._arguments()))

    def sample(self, key: jax.Array) -> Any:
        """Draw one replicate. It runs under `jit` and `vmap`, and under `grad` in the parameters.

        Args:
            key: one JAX key.

        Returns:
            The function's dict.

        Raises:
            ValueError: if `key` is not one key.
        """
        with in_callers_program():
            return self.noise(key_words(key))
