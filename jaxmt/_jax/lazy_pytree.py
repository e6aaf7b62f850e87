"""Results that are pytrees, in modules that must not import JAX."""

import sys
from functools import cache
from typing import Any, ClassVar


@cache
def _register(cls: Any) -> None:
    from jaxmt._jax.pytree import pytree

    pytree(*cls._LEAVES)(cls)


class LazyPytree:
    """A dataclass that registers itself with the first instance that is made, or unpickled, once JAX is imported."""

    _LEAVES: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        if "jax" in sys.modules:
            cls: Any = type(self)
            _register(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()
